"""The one function that changes the broker's state: `Core.handle`."""

import math
from collections import Counter
from typing import Literal

from broker.core import events, speed
from broker.core.absence import Stays
from broker.core.commands import Command
from broker.core.dispatcher import Dispatcher
from broker.core.estimator import Estimator
from broker.core.fleet import Fleet
from broker.core.guests import FASTEST_CORE
from broker.core.lifecycle import ANY_NODE, Lifecycle, reason
from broker.core.model import Attempt, CoreConfig, Node, Place
from broker.core.outcomes import STRIKES, Outcomes
from broker.core.planner import Planner
from broker.core.preemption import Preemption
from broker.core.sender import Sender
from broker.core.stragglers import Stragglers
from broker.core.verification import Verification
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
        self.stays = Stays()
        self.fleet = fleet = Fleet(config.half_life)
        self.waiting = waiting = Waiting(by_deadline=policy.replans)
        self.lifecycle = lifecycle = Lifecycle(config, fleet, waiting, self._commands)
        self._planner = planner = Planner(policy, config, fleet, waiting, self._commands)
        sender = Sender(config, fleet, waiting, lifecycle, self._commands, first_attempt)
        self._stragglers = Stragglers(fleet, lifecycle, planner, sender, self._commands)
        self._preemption = Preemption(fleet, waiting, sender, self._commands)
        self._dispatcher = Dispatcher(fleet, waiting, lifecycle, planner, sender, self._stragglers)
        self.verification = Verification(config, fleet, waiting, lifecycle, self._commands)
        self._outcomes = Outcomes(fleet, waiting, lifecycle, self.verification, self._commands)
        self.quarantined: dict[str, float] = {}  # until when, by name
        self._quarantines: Counter[str] = Counter()

    def handle(self, event: events.Event, now: float) -> list[Command]:
        self.fleet.shares.now = now
        if self.stays.predict(self.fleet.nodes.values(), now):
            self.fleet.stays_changed()
        match event:
            case events.AttemptsEnded():
                self._on_attempts_ended(event, now)
            case events.PlanMade():
                self._planner.adopt(event.round, event.plan, event.seconds, now)
            case events.TasksArrived():
                self.lifecycle.receive(event.batch, event.tasks, now)
            case events.InputsFound():
                self.lifecycle.inputs_found(event.task, event.blobs, event.inputs, now)
            case events.Compared():
                self.verification.compared(event.task, event.answers, event.matches, now)
                self._after_outcomes(now)
            case events.CheckpointSaved():
                self._on_checkpoint_saved(event)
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
                self._on_node_measured(event, now)
            case events.NodeDraining():
                self._rest(self.fleet.nodes[event.name], "draining")
            case events.NodeLeft():
                self._on_node_left(self.fleet.nodes[event.name], event.reason, event.lost, now)
            case events.PackagesInstalled():
                self._on_packages_installed(event, now)
            case events.NodeLending():
                self._on_node_lending(self.fleet.nodes[event.name], event.slots, now)
            case events.AttemptsUpdated():
                self._on_attempts_updated(event, now)
        if not (isinstance(event, events.TasksArrived) and event.more):
            self._settle(now, adopted=isinstance(event, events.PlanMade))
        commands = self._commands.copy()
        self._commands.clear()
        return commands

    def _settle(self, now: float, adopted: bool) -> None:
        for name in [name for name, until in self.quarantined.items() if until <= now]:
            self._end_quarantine(name, now)
        lifecycle, planner = self.lifecycle, self._planner
        absent_until = lifecycle.give_up_on_absent(now) if lifecycle.absent else math.inf
        planner.stale |= lifecycle.finish_by.revise(now)
        lifecycle.admit_some(now)
        lifecycle.expire_due(now)
        if lifecycle.setups.next_wake <= now:
            lifecycle.setups.consider(now)
        if planner.late:
            late, planner.late = planner.late, []
            planner.stale |= self._preemption.serve_planned(late, now)
        # A plan that has just come is acted on before the next is asked for, so rounds cannot starve slots.
        if not adopted:
            planner.consider(now)
        if not planner.brief:
            self._dispatcher.fill(now)
            was_behind = planner.behind
            planner.consider(now)
            if was_behind and not planner.behind:
                self._dispatcher.fill(now)
        if self.waiting.unsized and self.config.preempt and not planner.brief:
            self._preemption.serve_unsized(now)
        resume_at = self._preemption.resume_due(now) if self.fleet.suspended else math.inf
        planner.consider_search(now)
        self.next_wake = min(
            now if self.waiting.admitting else math.inf,
            planner.next_round,
            resume_at,
            lifecycle.finish_by.next_wake,
            lifecycle.setups.next_wake,
            self._stragglers.next_wake
            if self.fleet.suspended and self.fleet.table.slots and not planner.brief
            else math.inf,
            math.inf if planner.brief else self._dispatcher.next_wake(now),
            lifecycle.expiries[0][0] if lifecycle.expiries else math.inf,
            min(self.quarantined.values(), default=math.inf),
            absent_until if self.waiting.blocked else math.inf,
        )

    def live_attempt(self, node: str, number: int) -> Attempt | None:
        """If it is under way, and on this node."""
        attempt = self.lifecycle.attempts.get(number)
        return attempt if attempt and attempt.ending is None and attempt.slot.node.name == node else None

    def checkpoint_work(self, attempt: Attempt, run_time: float, now: float = math.inf) -> float | None:
        """The work that a checkpoint holds; None if another attempt's, which is kept, holds more.

        A guest's never takes the place of a member's, and a member's always takes the place of a guest's.
        """
        node, kept = attempt.slot.node, attempt.task.checkpoint
        run_time = min(run_time, now - attempt.sent) if node.guest else run_time
        work = (attempt.resumes.work if attempt.resumes else 0.0) + run_time * node.mips
        if kept and (kept.guest is None) != (node.guest is None):
            return None if node.guest else work
        own = kept is attempt.resumes or kept is attempt.saved
        return work if kept is None or own or work > kept.work else None

    def _on_checkpoint_saved(self, event: events.CheckpointSaved) -> None:
        attempt = self.lifecycle.attempts[event.attempt]
        task, attempt.saved = attempt.task, event.state
        own = task.blobs[: len(task.blobs) - len(task.portable.blobs)] if task.portable else task.blobs
        task.checkpoint, task.estimate.checkpoints = event.state, True
        task.blobs = own + event.state.blobs if task.portable else own

    def _on_attempts_updated(self, event: events.AttemptsUpdated, now: float) -> None:
        self.fleet.nodes[event.name].holds.difference_update(event.evicted)
        for update in event.updates:
            attempt = self.live_attempt(event.name, update.id)
            if attempt and update.progress not in (None, attempt.progress):
                assert update.progress is not None
                self._stragglers.saw_progress(attempt, update.progress, now)

    def _on_node_lending(self, node: Node, lent: int, now: float) -> None:
        """An attempt of several cores is frozen as soon as any slot is."""
        self._rest(node, "paused")
        node.lent, usable = lent, min(lent, self._slots_allowed(node))
        for slot in node.slots:
            wide = bool(slot.helpers) and lent < node.slot_count
            was_frozen, slot.frozen = slot.frozen, slot.number >= usable or wide
            if slot.frozen and slot.attempts:
                slot.attempts[0].suspend(now)
            elif was_frozen and not slot.frozen:
                slot.freed = now
        for slot in node.slots:
            self.fleet.retime(slot)
        self._stragglers.end_duplicates()
        if node.working:
            node.state = "quarantined" if node.name in self.quarantined else "ready"
            self._more_room(node, now)

    def _slots_allowed(self, node: Node) -> int:
        if not node.guest:
            return node.slot_count
        others = (other for other in self.fleet.of_guest[node.guest] if other is not node)
        return max(node.guest.most_slots - sum(len(other.working) for other in others), 0)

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
        self._outcomes.ended(event.outcomes, event.node, now)
        self._after_outcomes(now)

    def _after_outcomes(self, now: float) -> None:
        outcomes, self._planner.stale = self._outcomes, True
        if self.verification.accepted:
            for guest in dict.fromkeys(node.guest for node in outcomes.learn_from_accepted() if node.guest):
                for node in self.fleet.of_guest[guest]:
                    if (
                        node.state != "draining"
                        and len(node.working) < node.lent
                        and len(node.working) < self._slots_allowed(node)
                    ):
                        self._on_node_lending(node, node.lent, now)
        while outcomes.slowed:
            self._stragglers.reestimate(outcomes.slowed.pop(), now)
        for name in sorted(outcomes.suspects - self.quarantined.keys()):
            length = self.config.quarantine * min(2 ** self._quarantines[name], LONGEST_QUARANTINE)
            self.quarantined[name] = now + length
            self._quarantines[name] += 1
            if (suspect := self.fleet.nodes.get(name)) and suspect.state == "ready":
                self._rest(suspect, "quarantined")
        outcomes.suspects.clear()

    def _end_quarantine(self, name: str, now: float) -> None:
        del self.quarantined[name]
        self._outcomes.strikes[name] = STRIKES - 1  # one more failure sends it back; one success clears it
        if (node := self.fleet.nodes.get(name)) and node.state == "quarantined":
            node.state = "ready"
            self._more_room(node, now)

    def _on_node_joined(self, node: Node, now: float) -> None:
        if earlier := self.fleet.nodes.get(node.name):
            self._on_node_left(earlier, "it joined again", True, now)
        if node.name in self.quarantined:
            node.state = "quarantined"
        self.fleet.nodes[node.name] = node
        self.stays.joined(node, now)
        self.lifecycle.absent.pop(node.name, None)
        if node.guest:
            node.guest = self.verification.known(node.guest)
            node.mips = node.benchmark = min(node.mips, FASTEST_CORE)
            self.fleet.of_guest[node.guest].append(node)
        if self._slots_allowed(node) < node.slot_count:
            self._on_node_lending(node, node.lent, now)
        else:
            self._more_room(node, now)

    def _more_room(self, node: Node, now: float) -> None:
        self.fleet.changed(node)
        if node.state == "ready":
            self.lifecycle.setups.node_ready(node, now)
        self.waiting.unblock()
        self._planner.stale = True

    def _on_node_measured(self, event: events.NodeMeasured, now: float) -> None:
        node = self.fleet.nodes[event.name]
        if event.mips is not None:
            speed.saw_benchmark(node, speed.believed(node, event.mips, now))
            self._planner.stale = True
        if event.memory is not None:
            if event.memory > node.memory:
                self.waiting.unblock()
            node.memory = event.memory
        node.round_trip = event.round_trip or node.round_trip
        node.bandwidth = event.bandwidth or node.bandwidth
        self.fleet.remeasured(node)

    def _rest(self, node: Node, state: Literal["draining", "paused", "quarantined", "gone"]) -> None:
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
        self.stays.left(node, now)
        if node.guest:
            self.fleet.of_guest[node.guest].remove(node)
        self.lifecycle.absent[node.name] = (now + self.config.rejoin, node)
        self._outcomes.abandon(node, why, lost, now)

    def _on_packages_installed(self, event: events.PackagesInstalled, now: float) -> None:
        self.lifecycle.setups.answered(self.fleet.nodes[event.name], event.environment, event.prepared, now)
        self.lifecycle.finish_by.nodes_changed()
        self.waiting.unblock()
        self._planner.stale = True
