"""Nodes as they join, lend more or fewer slots, rest and leave."""

import math
from collections import Counter

from broker.common.messages.attempts import Environment, Holdings, Prepared
from broker.core import events
from broker.core.attempts.outages import Outages
from broker.core.attempts.outcomes import STRIKES, Outcomes
from broker.core.attempts.stragglers import Stragglers
from broker.core.lifecycle import Lifecycle
from broker.core.placement.fleet import Fleet
from broker.core.placement.planner import Planner
from broker.core.prediction import speed
from broker.core.prediction.absence import Stays
from broker.core.specs import CoreConfig, is_among
from broker.core.state.guest import Guest
from broker.core.state.node import Node, Outage, Slot
from broker.core.state.resources import MEMORY
from broker.core.state.transitions import NodeState
from broker.core.state.waiting import Waiting

LONGEST_QUARANTINE = 64  # times the first


class Nodes:
    """Keeps the fleet's table, the plan and the waiting tasks in step with each change in a node."""

    def __init__(
        self,
        config: CoreConfig,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        planner: Planner,
        stragglers: Stragglers,
        outcomes: Outcomes,
        outages: Outages,
    ) -> None:
        self.stays = Stays()
        self.quarantined: dict[str, float] = {}  # until when, by name
        self._drained = frozenset[str]()
        self._quarantines: Counter[str] = Counter()
        self._config, self._fleet, self._waiting, self._lifecycle = config, fleet, waiting, lifecycle
        self._planner, self._stragglers, self._outcomes = planner, stragglers, outcomes
        self._outages = outages

    def join(self, node: Node, holdings: Holdings, now: float) -> None:
        if earlier := self._fleet.nodes.get(node.name):
            self.disconnect(earlier, Outage(now, "it joined again"), False, now)
        self._outages.adopt(earlier := self._fleet.disconnected.get(node.name), node, holdings, now)
        if earlier:
            self._forget(earlier, holdings.restarted, now, stayed=not holdings.restarted)
        self._fleet.nodes[node.name] = node
        self.stays.joined(node, now)
        self._lifecycle.absent.pop(node.name, None)
        for task in self._waiting.blocked.values():
            if task.answers and node.name in task.wants.excluded:  # it may now have what the check needs
                task.wants = task.wants._replace(excluded=task.wants.excluded - {node.name})
        if node.guest:
            self._fleet.of_guest[node.guest].append(node)
        self._set_working([node], now)

    def disconnect(self, node: Node, outage: Outage, blameless: bool, now: float) -> None:
        self._rest([node], NodeState.DISCONNECTED)
        del self._fleet.nodes[node.name]
        if node.guest:
            self._fleet.of_guest[node.guest].remove(node)
        self._lifecycle.absent[node.name] = (now + self._config.rejoin, node)
        self._outages.begin(node, outage, blameless, now)

    def leave(self, name: str, why: str, lost: bool, now: float) -> None:
        if node := self._fleet.nodes.get(name):
            self.disconnect(node, Outage(now, why), not lost, now)
        if node := self._fleet.disconnected.get(name):
            self._forget(node, lost, now)

    def end_leases(self, now: float) -> float:
        """Give up the disconnected nodes and attempts whose time is up. Returns when to do so next."""
        for node in self._outages.look(now) if self._outages.next_wake <= now else ():
            self._forget(node, True, now)
        return self._outages.next_wake if self._fleet.disconnected else math.inf

    def _forget(self, node: Node, lost: bool, now: float, stayed: bool = False) -> None:
        assert node.outage
        node.move(NodeState.GONE)
        if not stayed:
            self.stays.left(node, node.outage.since)
        self._outages.end(node, lost, now)
        self._planner.stale = True

    def drain(self, nodes: list[Node]) -> None:
        self._rest(nodes, NodeState.DRAINING)

    def lend(self, nodes: list[Node], slots: int, leaves_at: float | None, now: float) -> None:
        for node in nodes:
            node.lent = min(slots, len(node.slots))
            node.leaves_at = node.leaves_at if leaves_at is None else leaves_at
        self._set_working(nodes, now)

    def keep_for(self, node: Node, batches: frozenset[str] | None) -> None:
        """Only these batches' tasks go to the node from now on, or with None, any."""
        node.rented_for = batches
        self._fleet.release(node)
        self._fleet.table.forget_needs()
        for task in [task for slot in node.working for task in slot.planned]:
            if batches is not None and task.needs.payer not in batches:
                self._waiting.reconsider(task)
        self._lifecycle.finish_by.nodes_changed()
        self._waiting.unblock()
        self._planner.stale = True

    def allow_more(self, guest: Guest, now: float) -> None:
        """A result of the guest's has been accepted, so it may fill more slots."""
        nodes = self._fleet.of_guest[guest]
        short = [one for one in nodes if one.state is not NodeState.DRAINING and len(one.working) < one.lent]
        if short and self._slots_left(guest) > 0:
            self._set_working(short, now)

    def _slots_left(self, guest: Guest) -> int:
        return guest.most_slots - sum(len(node.working) for node in self._fleet.of_guest[guest])

    def _set_working(self, nodes: list[Node], now: float) -> None:
        """Freeze and thaw slots, until each node works on those that it lends and may fill."""
        slots_left, changes = {}, dict[Node, list[Slot]]()
        for node in nodes:
            usable, partly = node.lent, node.lent < len(node.slots)
            if guest := node.guest:
                if guest not in slots_left:
                    slots_left[guest] = self._slots_left(guest)
                usable = min(usable, max(slots_left[guest] + len(node.working), 0))
            # An attempt of several cores is frozen as soon as any slot is.
            working = [slot for slot in node.slots[:usable] if not (partly and slot.helpers)]
            if guest:
                slots_left[guest] -= len(working) - len(node.working)
            if working != node.working or node.state in (NodeState.JOINING, NodeState.DRAINING):
                changes[node] = working
        if not changes:
            return
        self._rest([node for node in changes if node.state is not NodeState.JOINING], NodeState.PAUSED)
        for node, working in changes.items():
            self._freeze_others(node, working, now)
            node.move(self._state_at_work(node) if working else NodeState.PAUSED)
        self._stragglers.end_duplicates(now)
        self._more_room([node for node in changes if node.working], now)

    def _state_at_work(self, node: Node) -> NodeState:
        """That of a node whose owner lends some of its slots."""
        if is_among(node.name, self._drained):
            return NodeState.DRAINED
        return NodeState.QUARANTINED if node.name in self.quarantined else NodeState.READY

    def set_drained(self, names: frozenset[str], now: float) -> None:
        self._drained, at_work = names, (NodeState.READY, NodeState.QUARANTINED, NodeState.DRAINED)
        nodes = (node for node in self._fleet.nodes.values() if node.state in at_work)
        self._rest(
            changed := [node for node in nodes if node.state is not self._state_at_work(node)],
            NodeState.PAUSED,
        )
        for node in changed:
            node.move(self._state_at_work(node))
        self._more_room(changed, now)

    def _freeze_others(self, node: Node, working: list[Slot], now: float) -> None:
        kept = set(working)
        changed = [slot for slot in node.working if slot not in kept] + [s for s in working if s.frozen]
        node.working = working
        for slot in changed:
            slot.frozen = not slot.frozen
            if not slot.frozen:
                slot.freed = now
            elif slot.attempts:
                slot.attempts[0].suspend(now)
        for slot in changed:
            if slot.attempts:
                self._fleet.retime(slot)

    def quarantine(self, name: str, now: float) -> None:
        if name in self.quarantined:
            return
        length = self._config.quarantine * min(2 ** self._quarantines[name], LONGEST_QUARANTINE)
        self.quarantined[name] = now + length
        self._quarantines[name] += 1
        if (node := self._fleet.nodes.get(name)) and node.state is NodeState.READY:
            self._rest([node], NodeState.QUARANTINED)

    def end_quarantines(self, now: float) -> float:
        """Those that are over. Returns when the next will be."""
        if not self.quarantined:
            return math.inf
        for name in [name for name, until in self.quarantined.items() if until <= now]:
            del self.quarantined[name]
            self._outcomes.strikes[name] = STRIKES - 1  # one more failure sends it back; a success clears it
            if (node := self._fleet.nodes.get(name)) and node.state is NodeState.QUARANTINED:
                node.move(NodeState.READY)
                self._more_room([node], now)
        return min(self.quarantined.values(), default=math.inf)

    def measured(self, node: Node, figures: events.NodeMeasured, now: float) -> None:
        if figures.mips is not None:
            speed.saw_benchmark(node, speed.believed(node, figures.mips, now))
            self._planner.stale = True
        if figures.memory is not None:
            if figures.memory > node.memory:
                self._waiting.unblock()
            node.resources.capacity[MEMORY] = figures.memory
        node.round_trip = figures.round_trip or node.round_trip
        node.bandwidth = figures.bandwidth or node.bandwidth
        self._fleet.remeasured(node)

    def installed(self, node: Node, environment: Environment, prepared: Prepared, now: float) -> None:
        self._lifecycle.setups.answered(node, environment, prepared, now)
        self._lifecycle.finish_by.nodes_changed()
        self._waiting.unblock()
        self._planner.stale = True

    def _more_room(self, nodes: list[Node], now: float) -> None:
        if not nodes:
            return
        self._fleet.changed(nodes)
        for node in nodes:
            if node.state is NodeState.READY:
                self._lifecycle.setups.node_ready(node, now)
        self._waiting.unblock()
        self._planner.stale = True

    def _rest(self, nodes: list[Node], state: NodeState) -> None:
        """They take no more work, and what was planned on them is placed again."""
        if not nodes:
            return
        for node in nodes:
            node.move(state)
            for slot in (slot for slot in node.working if slot.planned.first()):
                for task in list(slot.planned):
                    self._waiting.reconsider(task)
                slot.planned.clear()
        self._fleet.changed(nodes)
        self._planner.stale = True
