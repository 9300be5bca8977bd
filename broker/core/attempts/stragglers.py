"""Attempts that are running late, frozen or starved of the CPU, and second attempts for them."""

import math
from collections.abc import Container, Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from broker.common.messages.attempts import LONGEST_LOAD, Update
from broker.core.attempts import stakes
from broker.core.attempts.sender import Sender, may_wait_on_node
from broker.core.commands import Abort, Command, Measure
from broker.core.lifecycle import Lifecycle, reason
from broker.core.placement.choice import SlotPredictions, predict_slots
from broker.core.placement.fleet import Fleet
from broker.core.placement.planner import Planner
from broker.core.prediction.work import is_sized, run_time_of, speed_of
from broker.core.state.attempt import Attempt, Progress
from broker.core.state.guest import Guest
from broker.core.state.node import Node, Slot
from broker.core.state.task import Task
from broker.core.state.transitions import NodeState
from broker.core.trust.claims import may_try_elsewhere

OVERRUN = 1.5  # an attempt that is overdue is expected to take this many times what it has taken so far
GUEST_OVERRUN, GUEST_PATIENCE = 3.0, 10.0  # a guest has this many times what is expected, and these seconds
DELAY_PATIENCE = 600.0  # further seconds that it has while it is uploading or installing
LEAST_PROGRESS = 0.01  # to predict an attempt's end from
LEAST_STARVED = 5.0  # seconds; an owner's burst of work that is shorter moves no task without a deadline
STARVED_MEMORY = 30.0  # seconds for which a node that starved a task is no refuge for another


def _patience(attempt: Attempt) -> float:
    task = attempt.task
    run_time = run_time_of(task, attempt.slot.node) if is_sized(task) else 0.0
    return GUEST_PATIENCE + GUEST_OVERRUN * (run_time + attempt.loading)


def _lag(attempt: Attempt, others: Iterable[Attempt], now: float) -> tuple[float, int]:
    """Greatest for that of a task's attempts which will end last or, failing predictions, has done least."""
    if all(one.sized and not one.overdue for one in others):
        return attempt.start + attempt.duration, attempt.id
    done = (attempt.run_time_at(now) - attempt.starved) * speed_of(attempt.task, attempt.slot.node)
    return -done - (attempt.resumes.work if attempt.resumes else 0.0), attempt.id


def _trust(node: Node) -> int:
    return int(node.guest.trusted) if node.guest else 2


class Stragglers:
    """Corrects what is expected of attempts, and starts a task again elsewhere when that is worth it."""

    def __init__(
        self, fleet: Fleet, lifecycle: Lifecycle, planner: Planner, sender: Sender, commands: list[Command]
    ) -> None:
        self.next_wake = math.inf
        self.next_look = -math.inf  # when `watch_stranded` is due
        self._lifecycle = lifecycle
        self._fleet, self._planner, self._sender, self._commands = fleet, planner, sender, commands
        self._replaced: list[tuple[Attempt, Attempt]] = []  # a stalled attempt, and the one sent in its place

    def watch(self, slot: Slot, now: float) -> None:
        """The slot's first attempt has taken longer than expected."""
        first = slot.attempts[0]
        if first.ending is None:
            taken = now - slot.node.round_trip - first.held - first.start
            first.overdue = first.blocks = True
            first.duration = max(first.duration, OVERRUN * taken + (OVERRUN - 1) * first.suspension.ran)
            slot.watch_at = now + max(0.02, 0.1 * taken)
            self._planner.stale = True
        self._fleet.retime(slot)
        if first.ending is None:
            self._second_attempt(first, now)
            if guest := slot.node.guest:
                self._watch_guest(first, guest, now)

    def _watch_guest(self, attempt: Attempt, guest: Guest, now: float) -> None:
        """Time spent uploading or installing is not run time, and the broker cannot measure it."""
        ran, timeout = attempt.run_time_at(now), attempt.task.options.timeout or math.inf
        timeout += 2 * LONGEST_LOAD if attempt.task.options.initializer else 0.0
        timed_out = ran >= timeout + GUEST_PATIENCE + GUEST_OVERRUN * attempt.staging
        doubts = is_sized(attempt.task) or not guest.trusted
        if now < guest.delayed_at + GUEST_PATIENCE:
            if ran >= min(timeout, _patience(attempt) if doubts else math.inf) + DELAY_PATIENCE:
                self._doubt(attempt, now)
        elif timed_out:
            self._take_back(attempt, now, timed_out=True)
        elif ran >= _patience(attempt) and doubts:
            self._doubt(attempt, now)

    def watch_stranded(self, now: float) -> None:
        """A guest could sit on those that `watch` never sees: on a node that rests, or behind an aborted one.

        A frozen attempt is first left to `replace_frozen`.
        """
        self.next_look = now + GUEST_PATIENCE
        for attempt in list(self._lifecycle.attempts.values()):
            slot = attempt.slot
            if not slot.node.guest or attempt.ending or attempt.loss:
                continue
            if slot.frozen and len(attempt.task.attempts) == 1:
                continue
            unseen = slot.frozen or slot.node.state is not NodeState.READY or slot.attempts[0].ending
            if unseen and now - attempt.sent >= _patience(attempt):
                self._doubt(attempt, now)

    def _doubt(self, attempt: Attempt, now: float) -> None:
        if attempt.task.wants.cores == 1:
            self._back_up(attempt.task, now)
        elif is_sized(attempt.task):  # a second attempt would need a reservation
            self._take_back(attempt, now, timed_out=False)

    def _take_back(self, attempt: Attempt, now: float, timed_out: bool) -> None:
        """As when a guest says that a task failed, other nodes try it. Failing those, a timeout stands."""
        task, node = attempt.task, attempt.slot.node
        elsewhere = may_try_elsewhere(task, node, self._fleet.nodes.values())
        if not elsewhere and not timed_out:
            return
        self._lifecycle.abort(attempt, now)
        self._fleet.retime(attempt.slot)
        task.note_failure(node.name, node.guest.key if node.guest else None)
        if elsewhere and not task.attempts:
            self._lifecycle.admit(task, now)
        elif not task.attempts:
            message = "it ran past its timeout, and its guest did not stop it"
            self._lifecycle.finish(task, "failed", now, reason("TimeoutError", message), node.name)

    def _back_up(self, task: Task, now: float) -> None:
        """A guest may be sitting on the task, deadline or none, so an idle slot starts it too.

        A member's goes first. If a second guest sits on it too, a more trusted node takes its place.
        """
        table, owners = self._fleet.table, [attempt.slot.node.guest for attempt in task.attempts]
        second = task.attempts[1] if len(owners) > 1 else None
        if task.batch.stopped or not all(owners) or (second and now - second.sent < _patience(second)):
            return
        seen = predict_slots(task, self._fleet, np.zeros(len(table.slots)), now)
        able = (slot for slot in self._idle_slots(task, seen) if slot.node.guest not in owners)
        best = max(able, key=lambda s: s.node.guest.streak if s.node.guest else math.inf, default=None)
        if best is None or (second and _trust(best.node) <= _trust(second.slot.node)):
            return
        if second:
            self._lifecycle.abort(second, now)
        self._sender.send(task, best, now, "second")

    def reestimate(self, node: Node, now: float) -> None:
        """The node has turned out slower than was thought when its attempts were sent."""
        for slot in node.slots:
            for attempt in slot.attempts:
                length = attempt.work / speed_of(attempt.task, node)
                attempt.duration = max(attempt.duration, length - attempt.suspension.ran)
            self._fleet.retime(slot)
            for attempt in slot.attempts[:2]:
                self._second_attempt(attempt, now)
        self._sender.flush(now)  # `fill` may not come until a plan has, by when the node could be gone

    def saw_progress(self, attempt: Attempt, progress: float, now: float) -> None:
        """Its end is predicted from its own rate. One that resumed may not have begun from nothing."""
        slot, ran = attempt.slot, attempt.run_time_at(now)
        if attempt.progress.fraction is None and attempt.resumes:
            attempt.progress = Progress(progress, ran, progress)
        attempt.progress = attempt.progress._replace(fraction=progress)
        _, since, first = attempt.progress
        if (
            progress - first < LEAST_PROGRESS
            or attempt.suspended
            or slot.attempts[0] is not attempt
            or (slot.node.guest and not slot.node.guest.trusted)
        ):
            return
        left = (ran - since) * (1 - progress) / (progress - first)
        attempt.duration, attempt.sized, attempt.overdue = max(now - attempt.start, 0.0) + left, True, False
        attempt.blocks = self._planner.stale = True
        self._fleet.retime(slot)
        self._second_attempt(attempt, now)
        self._sender.flush(now)

    def saw_cpu(self, attempt: Attempt, update: Update, now: float) -> None:
        """While an attempt is starved its node says so every second or two, so no timer is needed."""
        node, was_starving = attempt.slot.node, attempt.starved_since is not None
        attempt.starved = min(attempt.starved + update.starved, attempt.run_time_at(now))
        if not update.starving:
            attempt.starved_since = None
            return self.end_duplicates(now) if was_starving else None
        if attempt.starved_since is None:
            attempt.starved_since = max(now - update.starved, attempt.sent)
            self._commands.append(Measure(node.name))
        node.starved_at = now
        if not self._fleet.store_full and attempt.task.wants.cores == 1:
            wait = max(stakes.at_stake(attempt, now), LEAST_STARVED)
            self._replace(attempt, attempt.starved_since + wait, "starved", now)
            self._sender.flush(now)

    def replace_frozen(self, now: float) -> None:
        self.next_wake = math.inf
        frozen = [one for slot in self._fleet.suspended if slot.frozen for one in slot.attempts]
        for attempt in frozen:
            if (since := attempt.suspension.since) is not None:
                wake = self._replace(attempt, since + stakes.at_stake(attempt, now), "frozen", now)
                self.next_wake = min(self.next_wake, wake)

    def _replace(self, attempt: Attempt, worth_at: float, why: str, now: float) -> float:
        """From `worth_at` on, an idle slot starts its task again. Returns when to weigh that next.

        For a deadline it goes sooner: to any spare slot, or else, if it is frozen, back to the queue.
        """
        task = attempt.task
        if task.attempts != (attempt,) or task.batch.stopped or attempt.suspension.resume_by < now:
            return math.inf
        if task.retries_left < 0:  # its replacements have failed, and it is the last attempt
            return math.inf
        seen = predict_slots(task, self._fleet, np.zeros(len(self._fleet.table.slots)), now)
        if not seen.fits.any():
            return math.inf
        last_call, own = stakes.last_call(task, seen, now), attempt.slot.node if why == "starved" else None
        idle = self._idle_slots(task, seen)
        slot = next((one for one in idle if not own or one.node.starved_at < now - STARVED_MEMORY), None)
        if now >= last_call and task.wants.cores == 1 and (rescue := self.rescue(task, now, own)):
            self._replaced.append((attempt, self._sender.send(task, rescue[0], now, why)))
        elif now >= worth_at and slot:
            self._replaced.append((attempt, self._sender.send(task, slot, now, why)))
        elif now >= last_call and not own:
            attempt.resume_by(-math.inf)  # so that it is given up only once
            self._commands.append(Abort(attempt.slot.node.name, [attempt.id]))
        else:
            return min(last_call, worth_at if worth_at > now else math.inf)
        return math.inf

    def came_back(self, attempt: Attempt, ended: bool, now: float) -> None:
        """Its task may have started again meanwhile. If it has ended, its outcome will settle that."""
        task = attempt.task
        if len(task.attempts) > 2:
            others = [one for one in task.attempts if one is not attempt]
            self._lifecycle.abort(last := max(others, key=lambda one: _lag(one, others, now)), now)
            self._fleet.retime(last.slot)
        if len(task.attempts) == 2 and not ended:
            self._replaced.append((task.attempts[0], task.attempts[1]))

    def end_duplicates(self, now: float) -> None:
        """Once a stalled attempt and its replacement can both run, only the one that will end first does."""
        pairs, self._replaced = self._replaced, []
        for pair in (pair for pair in pairs if not any(one.ending for one in pair)):
            if any(one.slot.frozen or one.starved_since is not None for one in pair):
                self._replaced.append(pair)
            else:
                behind = max(pair, key=partial(_lag, others=pair, now=now))
                self._commands.append(Abort(behind.slot.node.name, [behind.id]))

    def _idle_slots(self, task: Task, seen: SlotPredictions) -> Iterator[Slot]:
        """Those with nothing planned that could start a second attempt now, the cheapest first."""
        table = self._fleet.table
        return self._with_room(task, table.idle & ~table.has_plan & seen.fits & (task.wants.cores == 1), seen)

    def _with_room(self, task: Task, among: NDArray[np.bool_], seen: SlotPredictions) -> Iterator[Slot]:
        columns, demand = np.flatnonzero(among), self._fleet.demand_of(task)
        for column in columns[np.argsort(seen.cost[columns], kind="stable")].tolist():
            slot = self._fleet.table.slots[column]
            if not slot.reservation and slot.node.resources.has_room(demand, after=(slot,)):
                yield slot

    def _second_attempt(self, attempt: Attempt, now: float) -> None:
        task = attempt.task
        if task.deadline is None or not attempt.sized or task.attempts != (attempt,):
            return
        if task.retries_left <= 0 or task.batch.stopped or task.wants.cores > 1 or self._fleet.store_full:
            return
        response = attempt.start + attempt.duration + attempt.slot.node.round_trip - task.received
        violation = task.violation(response, task.deadline)
        if violation and (rescue := self.rescue(task, now, attempt.slot.node)) and rescue[1] < violation:
            self._sender.send(task, rescue[0], now, "second")

    def hurry(self, task: Task, nodes: Container[str], now: float) -> None:
        """Start a task that would be late again, if an idle slot of these nodes would end it sooner."""
        if len(task.attempts) != 1 or task.retries_left <= 0 or self._fleet.store_full:
            return
        first = task.attempts[0]
        end = math.inf if first.suspended else first.start + first.duration
        seen = predict_slots(task, self._fleet, np.zeros(len(self._fleet.table.slots)), now)
        for slot in self._idle_slots(task, seen):
            if slot.node.name in nodes and task.received + seen.response[slot.column] < end:
                self._sender.send(task, slot, now, "second")
                return self._sender.flush(now)

    def rescue(self, task: Task, now: float, shunned: Node | None = None) -> tuple[Slot, float] | None:
        """The cheapest slot that no deadline needs and that would still meet the task's, and its cost."""
        table = self._fleet.table
        seen = predict_slots(task, self._fleet, table.free_at(now), now)
        usable = table.idle | (may_wait_on_node(task) & ~table.has_plan & (table.wants_at < math.inf))
        due = task.own_due if task.drop and task.own_deadline else task.due
        for slot in self._with_room(task, usable & seen.fits & (seen.response <= due - task.received), seen):
            spare = all(attempt.task.deadline is None for attempt in slot.attempts)
            if spare and slot not in self._fleet.suspended and slot.node is not shunned:
                return slot, float(seen.cost[slot.column])
        return None
