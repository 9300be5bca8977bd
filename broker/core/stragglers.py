"""Attempts that are running late, or that their node's owner has frozen, and second attempts for them."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from broker.core.choice import SlotPredictions, predict_slots
from broker.core.commands import Abort, Command
from broker.core.fleet import Fleet, is_sized, work_of
from broker.core.lifecycle import Lifecycle, reason
from broker.core.model import Attempt, Node, Slot, Task
from broker.core.planner import Planner
from broker.core.sender import Sender, may_wait_on_node
from broker.core.setups import may_try_elsewhere
from broker.scheduling import costs

OVERRUN = 1.5  # an attempt that is overdue is expected to take this many times what it has taken so far
GUEST_OVERRUN, GUEST_PATIENCE = 3.0, 10.0  # a guest has this many times what is expected, and these seconds
LEAST_PROGRESS = 0.01  # to predict an attempt's end from
RESTART_MARGIN = 1.5  # a frozen task starts again while this many times its run time is left of its deadline


def _patience(attempt: Attempt) -> float:
    task = attempt.task
    return GUEST_PATIENCE + (
        GUEST_OVERRUN * work_of(task) / attempt.slot.node.mips if is_sized(task) else 0.0
    )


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
        self._replaced: list[tuple[Attempt, Attempt]] = []  # a frozen attempt, and the one sent in its place

    def watch(self, slot: Slot, now: float) -> None:
        """The slot's first attempt has taken longer than expected."""
        first = slot.attempts[0]
        if first.ending is None:
            taken = now - slot.node.round_trip - first.held - first.start
            first.overdue = first.blocks = True
            first.duration = max(first.duration, OVERRUN * taken + (OVERRUN - 1) * first.ran)
            slot.watch_at = now + max(0.02, 0.1 * taken)
            self._planner.stale = True
        self._fleet.retime(slot)
        if first.ending is None:
            self._second_attempt(first, now)
            if guest := slot.node.guest:
                ran, sized = first.run_time_at(now), is_sized(first.task)
                if (
                    first.task.timeout
                    and ran >= first.task.timeout + GUEST_PATIENCE + GUEST_OVERRUN * first.staging
                ):
                    self._take_back(first, now, timed_out=True)
                elif ran >= _patience(first) and (sized or not guest.trusted):
                    self._doubt(first, now)

    def watch_stranded(self, now: float) -> None:
        """A guest could sit on those that `watch` never sees: on a node that rests, or behind an aborted one.

        A frozen attempt is first left to `replace_frozen`.
        """
        self.next_look = now + GUEST_PATIENCE
        for attempt in list(self._lifecycle.attempts.values()):
            slot = attempt.slot
            if not slot.node.guest or attempt.ending or (slot.frozen and len(attempt.task.attempts) == 1):
                continue
            unseen = slot.frozen or slot.node.state != "ready" or slot.attempts[0].ending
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
        elsewhere = may_try_elsewhere(task, node, self._fleet)
        if not elsewhere and not timed_out:
            return
        self._lifecycle.abort(attempt, now)
        self._fleet.retime(attempt.slot)
        task.doubted += 1
        task.failed_on += (node.name,)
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
                attempt.duration = max(attempt.duration, attempt.work / node.mips - attempt.ran)
            self._fleet.retime(slot)
            for attempt in slot.attempts[:2]:
                self._second_attempt(attempt, now)
        self._sender.flush(now)  # `fill` may not come until a plan has, by when the node could be gone

    def saw_progress(self, attempt: Attempt, progress: float, now: float) -> None:
        """Its end is predicted from its own rate. One that resumed may not have begun from nothing."""
        slot, ran = attempt.slot, attempt.run_time_at(now)
        if attempt.progress is None and attempt.resumes:
            attempt.first_progress = (ran, progress)
        attempt.progress, (since, first) = progress, attempt.first_progress
        if (
            progress - first < LEAST_PROGRESS
            or attempt.suspended_at is not None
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

    def replace_frozen(self, now: float) -> None:
        """Nobody knows when its owner will be done, so it is treated as a choice between renting and buying.

        An idle slot takes the task once it has lain frozen for as long as the work that would be done again.
        For a deadline it goes sooner: to any spare slot, or else back to the queue.
        """
        table, self.next_wake = self._fleet.table, math.inf
        frozen = [one for slot in self._fleet.suspended if slot.frozen for one in slot.attempts]
        for attempt in frozen:
            task, since = attempt.task, attempt.suspended_at
            if task.attempts != (attempt,) or since is None or task.batch.stopped or attempt.resume_by < now:
                continue
            if task.charged > task.retries:  # its replacements have failed, and it is the last attempt
                continue
            seen = predict_slots(task, self._fleet, np.zeros(len(table.slots)), now)
            if not seen.fits.any():
                continue
            restart = float(seen.response[seen.fits].min()) - (now - task.received)
            saved = (task.checkpoint.work if task.checkpoint else 0) - (
                attempt.resumes.work if attempt.resumes else 0
            )
            worth_at = since + max(attempt.ran - saved / attempt.slot.node.mips, 0.0)
            last_call = (
                task.due - RESTART_MARGIN * restart
                if is_sized(task) and now + restart <= task.due
                else math.inf
            )
            slot = next(self._idle_slots(task, seen), None)
            if now >= last_call and task.wants.cores == 1 and (rescue := self.rescue(task, now)):
                self._replaced.append((attempt, self._sender.send(task, rescue[0], now, "frozen")))
            elif now >= worth_at and slot:
                self._replaced.append((attempt, self._sender.send(task, slot, now, "frozen")))
            elif now >= last_call:
                attempt.resume_by = -math.inf  # so that it is given up only once
                self._commands.append(Abort(attempt.slot.node.name, [attempt.id]))
            else:
                self.next_wake = min(self.next_wake, last_call, worth_at if worth_at > now else math.inf)

    def end_duplicates(self) -> None:
        """Once a frozen attempt and its replacement can both run, only the one that will end first does."""
        pairs, self._replaced = self._replaced, []
        for pair in (pair for pair in pairs if not any(one.ending for one in pair)):
            if any(one.slot.frozen for one in pair):
                self._replaced.append(pair)
            else:
                behind = max(pair, key=lambda one: one.start + one.duration)
                self._commands.append(Abort(behind.slot.node.name, [behind.id]))

    def _idle_slots(self, task: Task, seen: SlotPredictions) -> Iterator[Slot]:
        """Those with nothing planned that could start a second attempt now, the cheapest first."""
        table = self._fleet.table
        return self._with_room(task, table.idle & ~table.has_plan & seen.fits & (task.wants.cores == 1), seen)

    def _with_room(self, task: Task, among: NDArray[np.bool_], seen: SlotPredictions) -> Iterator[Slot]:
        columns, memory = np.flatnonzero(among), self._fleet.memory_of(task)
        for column in columns[np.argsort(seen.cost[columns], kind="stable")].tolist():
            slot = self._fleet.table.slots[column]
            if not slot.reservation and slot.node.reserved - slot.reserved + memory <= slot.node.memory:
                yield slot

    def _second_attempt(self, attempt: Attempt, now: float) -> None:
        task = attempt.task
        if task.deadline is None or not attempt.sized or task.attempts != (attempt,):
            return
        if task.charged >= task.retries or task.batch.stopped or task.wants.cores > 1:
            return
        response = attempt.start + attempt.duration + attempt.slot.node.round_trip - task.received
        violation = costs.violation_cost(response, task.deadline, task.qos, task.penalty)
        if violation and (rescue := self.rescue(task, now, attempt.slot.node)) and rescue[1] < violation:
            self._sender.send(task, rescue[0], now, "second")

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
