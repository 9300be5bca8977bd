"""The one function that changes the broker's state: `Core.handle`."""

import math
from collections import Counter
from typing import Literal

from broker.core import events, speed
from broker.core.commands import Command
from broker.core.dispatcher import Dispatcher
from broker.core.estimator import Estimator
from broker.core.fleet import Fleet
from broker.core.lifecycle import ANY_NODE, Lifecycle, reason
from broker.core.model import INSTALLED, INSTALLING, CoreConfig, Node, Place
from broker.core.outcomes import STRIKES, Outcomes
from broker.core.planner import Planner
from broker.core.waiting import Waiting
from broker.scheduling.problem import Policy

LONGEST_QUARANTINE = 64  # times the first


class Core:
    """The scheduler's state machine: events and the time in, commands out."""

    def __init__(self, policy: Policy, config: CoreConfig, first_attempt: int = 1) -> None:
        self.policy, self.config = policy, config
        self.next_wake = math.inf  # send `Tick` at this time
        self._commands: list[Command] = []
        self.estimator = Estimator()
        self.fleet = fleet = Fleet()
        self.waiting = waiting = Waiting(by_deadline=policy.replans)
        self.lifecycle = lifecycle = Lifecycle(fleet, waiting, self._commands)
        self._planner = Planner(policy, config, fleet, waiting, self._commands)
        self._dispatcher = Dispatcher(
            config, fleet, waiting, lifecycle, self._planner, self._commands, first_attempt
        )
        self._outcomes = Outcomes(fleet, waiting, lifecycle, self._commands)
        self.quarantined: dict[str, float] = {}  # until when, by name
        self._quarantines: Counter[str] = Counter()

    def handle(self, event: events.Event, now: float) -> list[Command]:
        match event:
            case events.AttemptsEnded():
                self._on_attempts_ended(event, now)
            case events.PlanMade():
                self._planner.adopt(event.round, event.plan, event.seconds, now)
            case events.TasksArrived():
                self._on_tasks_arrived(event, now)
            case events.CancelRequested():
                self._on_cancel_requested(event, now)
            case events.NodeJoined():
                self._on_node_joined(event.node, now)
            case events.Resumed():
                self.lifecycle.absent[ANY_NODE] = (now + self.config.rejoin, None)
            case events.Tick():
                pass
            case _ if event.name not in self.fleet.nodes:
                pass
            case events.NodeMeasured():
                self._on_node_measured(event)
            case events.NodeDraining():
                self._rest(self.fleet.nodes[event.name], "draining")
            case events.NodeLeft():
                self._on_node_left(self.fleet.nodes[event.name], event.reason, event.lost, now)
            case events.PackagesInstalled():
                self._on_packages_installed(event)
        self._settle(now, adopted=isinstance(event, events.PlanMade))
        commands = self._commands.copy()
        self._commands.clear()
        return commands

    def _settle(self, now: float, adopted: bool) -> None:
        for name in [name for name, until in self.quarantined.items() if until <= now]:
            self._end_quarantine(name)
        lifecycle, planner = self.lifecycle, self._planner
        absent_until = lifecycle.give_up_on_absent(now) if lifecycle.absent else math.inf
        lifecycle.admit_some(now)
        lifecycle.expire_due(now)
        # A plan that has just come is acted on before the next is asked for, so rounds cannot starve slots.
        if not adopted:
            planner.consider(now)
        if not planner.brief:
            self._dispatcher.fill(now)
            was_behind = planner.behind
            planner.consider(now)
            if was_behind and not planner.behind:
                self._dispatcher.fill(now)
        planner.consider_search(now)
        self.next_wake = min(
            now if self.waiting.admitting else math.inf,
            planner.next_round,
            math.inf if planner.brief else self._dispatcher.next_wake(now),
            lifecycle.expiries[0][0] if lifecycle.expiries else math.inf,
            min(self.quarantined.values(), default=math.inf),
            absent_until if self.waiting.blocked else math.inf,
        )

    def _on_tasks_arrived(self, event: events.TasksArrived, now: float) -> None:
        batch = event.batch
        if batch.unfinished:
            if batch.id not in self.lifecycle.batches and event.tasks and event.tasks[0].wants.pip:
                self._retry_failed_installs(event.tasks[0].wants.pip)
            self.lifecycle.batches[batch.id] = batch
            self.lifecycle.check_budget(batch)
        self.lifecycle.accepted.add(event.tasks, now)
        for task in event.tasks:
            batch.tasks[task.id] = task
            self.lifecycle.admit(task, now)

    def _retry_failed_installs(self, pip: tuple[str, ...]) -> None:
        """A new batch gets a new try where an install failed, since the cause may have passed."""
        for node in self.fleet.nodes.values():
            if node.packages.get(pip, INSTALLED) not in (INSTALLED, INSTALLING):
                del node.packages[pip]
        self.lifecycle.install_where_missing()

    def _on_cancel_requested(self, event: events.CancelRequested, now: float) -> None:
        batch = self.lifecycle.batches.get(event.batch)
        if batch is None:
            return
        if event.tasks is None:
            self.lifecycle.stop(batch, event.reason)
            tasks = [task for task in batch.tasks.values() if task.place is Place.SENT]
        else:
            tasks = [batch.tasks[number] for number in dict.fromkeys(event.tasks) if number in batch.tasks]
        for task in tasks:
            if event.running_too or task.place is not Place.SENT:
                self.lifecycle.finish(task, "cancelled", now, reason("Cancelled", event.reason))
        self._planner.stale = True

    def _on_attempts_ended(self, event: events.AttemptsEnded, now: float) -> None:
        outcomes = self._outcomes
        outcomes.ended(event.outcomes, now)
        self._planner.stale = True
        while outcomes.slowed:
            self._dispatcher.reestimate(outcomes.slowed.pop(), now)
        for name in sorted(outcomes.suspects - self.quarantined.keys()):
            length = self.config.quarantine * min(2 ** self._quarantines[name], LONGEST_QUARANTINE)
            self.quarantined[name] = now + length
            self._quarantines[name] += 1
            if (node := self.fleet.nodes.get(name)) and node.state == "ready":
                self._rest(node, "quarantined")
        outcomes.suspects.clear()

    def _end_quarantine(self, name: str) -> None:
        del self.quarantined[name]
        self._outcomes.strikes[name] = STRIKES - 1  # one more failure sends it back; one success clears it
        if (node := self.fleet.nodes.get(name)) and node.state == "quarantined":
            node.state = "ready"
            self._more_room(node)

    def _on_node_joined(self, node: Node, now: float) -> None:
        if earlier := self.fleet.nodes.get(node.name):
            self._on_node_left(earlier, "it joined again", True, now)
        if node.name in self.quarantined:
            node.state = "quarantined"
        self.fleet.nodes[node.name] = node
        self.lifecycle.absent.pop(node.name, None)
        self._more_room(node)

    def _more_room(self, node: Node) -> None:
        self.fleet.changed(node)
        self.lifecycle.install_where_missing()
        self.waiting.unblock()
        self._planner.stale = True

    def _on_node_measured(self, event: events.NodeMeasured) -> None:
        node = self.fleet.nodes[event.name]
        if event.mips is not None:
            speed.saw_benchmark(node, event.mips)
            self._planner.stale = True
        if event.memory is not None:
            if event.memory > node.memory:
                self.waiting.unblock()
            node.memory = event.memory
        node.round_trip = event.round_trip or node.round_trip
        node.bandwidth = event.bandwidth or node.bandwidth
        self.fleet.remeasured(node)

    def _rest(self, node: Node, state: Literal["draining", "quarantined", "gone"]) -> None:
        node.state = state
        self.fleet.changed(node)
        for slot in node.slots:
            for task in list(slot.planned):
                self.waiting.reconsider(task)
            slot.planned.clear()
        self._planner.stale = True

    def _on_node_left(self, node: Node, why: str, lost: bool, now: float) -> None:
        self._rest(node, "gone")
        del self.fleet.nodes[node.name]
        self.lifecycle.absent[node.name] = (now + self.config.rejoin, node)
        self._outcomes.abandon(node, why, lost, now)

    def _on_packages_installed(self, event: events.PackagesInstalled) -> None:
        self.fleet.nodes[event.name].packages[event.pip] = event.error or INSTALLED
        self.fleet.table.forget_needs()
        self.waiting.unblock()
        self._planner.stale = True
