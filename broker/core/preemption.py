"""Lets a task that would otherwise be late go ahead of attempts that can afford to wait for it.

An attempt can afford it if it still meets its deadline, or has none, or is late anyway and loses less by the
wait than the urgent task gains. The policy plans as if nothing could be suspended, and this corrects the
plan.
"""

import math

import numpy as np

from broker.core.choice import predict_slots
from broker.core.commands import Command, Resume
from broker.core.fleet import UNKNOWN_WAIT, Fleet, is_sized, uncertainty
from broker.core.model import Attempt, Place, Slot, Task
from broker.core.sender import Sender
from broker.core.waiting import Waiting
from broker.scheduling import costs

LONGEST_WAIT = 600.0  # seconds that an attempt is suspended in all, beyond the time that it has run
SLOTS_TRIED = 16  # for each task, the most promising
LEAST_GAIN = 0.02  # seconds; less is lost again in suspending and resuming


def _violation(task: Task, response: float) -> float:
    return costs.violation_cost(response, task.deadline, task.qos, task.penalty) if task.deadline else 0.0


class Preemption:
    """Suspends attempts for urgent tasks, and sees that none stays suspended for too long."""

    def __init__(self, fleet: Fleet, waiting: Waiting, sender: Sender, commands: list[Command]) -> None:
        self._fleet, self._waiting, self._sender, self._commands = fleet, waiting, sender, commands

    def serve_planned(self, late: list[tuple[Task, float]], now: float) -> bool:
        """Each comes with its response time under the plan. Returns whether any has gone ahead."""
        return (
            sum(self._try(task, response, now) for task, response in late if task.place is Place.PLANNED) > 0
        )

    def serve_unsized(self, now: float) -> None:
        """One task of a function whose size is unknown goes ahead, if it could not wait for a slot."""
        table = self._fleet.table
        for task in self._waiting.first_unsized():
            assert task.deadline is not None
            allowed = np.flatnonzero(table.allowed(task.needs))
            if not len(allowed) or task.due < now or table.idle[allowed].any():
                continue
            soonest = allowed[np.argsort(table.busy_until[allowed])[:SLOTS_TRIED]].tolist()
            slots = [table.slots[column] for column in soonest]
            wait = min(max(slot.busy_until - now, 0.0) + uncertainty(slot, now) for slot in slots)
            tried = (one.task for slot in self._fleet.suspended for one in slot.attempts[:1])
            if wait > (task.due - now) / 2 and all(other.estimate is not task.estimate for other in tried):
                self._try(task, max(now - task.received + wait, 2 * task.deadline), now)

    def _try(self, task: Task, otherwise: float, now: float) -> bool:
        table, deadline, best = self._fleet.table, task.deadline, None
        assert deadline is not None
        seen = predict_slots(task, self._fleet, np.zeros(len(table.slots)), now)
        sized, age = is_sized(task), now - task.received
        able = np.flatnonzero(
            seen.fits & ~table.idle & (seen.response < otherwise - LEAST_GAIN if sized else True)
        )
        order = np.lexsort((seen.cost[able], np.maximum(seen.response[able] - deadline, 0.0)))
        margin = 1 + task.estimate.margin(task.work is not None, task.penalty)
        for column in able[order[:SLOTS_TRIED]].tolist():
            slot = table.slots[column]
            alone = max(seen.response[column] - age - slot.node.round_trip, 0.0)
            length = alone * margin if sized else min(deadline - age, max(alone, UNKNOWN_WAIT))
            for place in self._places(task, slot):
                start = slot.attempts[place].start if place else now
                response = age + max(start - now, 0.0) + (length if sized else 0.0) + slot.node.round_trip
                if place and (slot.attempts[0].overdue or not slot.attempts[0].sized):
                    response += UNKNOWN_WAIT
                if response > deadline and (task.drop or response > otherwise - LEAST_GAIN):
                    continue
                harm = sum(self._harm(behind, length, now) for behind in slot.attempts[place:])
                gain = _violation(task, otherwise) - _violation(task, response)
                rank = (response > deadline, harm + seen.cost[column] - gain, -place)
                if (
                    (harm == 0 or harm < gain)
                    and (response <= deadline or gain > harm)
                    and (not best or rank < best[0])
                ):
                    best = (rank, slot, place)
        if best:
            _, slot, place = best
            self._sender.send_ahead(task, slot, place, now)
            for attempt in slot.attempts:
                if attempt.suspended_at is not None:
                    attempt.resume_by = max(self._latest_resumption(attempt), attempt.start + LEAST_GAIN)
        return best is not None

    def _places(self, task: Task, slot: Slot) -> list[int]:
        """Ahead of the attempt that runs, or of the first that is suspended already."""
        attempts, node = slot.attempts, slot.node
        if not attempts or node.reserved + self._fleet.memory_of(task) > node.memory:
            return []
        if task.paced and any(one.task.batch.finish_by for one in attempts):
            return []  # it would upset one schedule to keep another
        first = attempts[0]
        owed = self._fleet.shares.owed_more_than(task.batch.owner)
        if any(one.task.batch.owner in owed for one in attempts) or any(map(self._waiting.firsts_of, owed)):
            return []  # it would take another's share
        places = [0] if first.task.preemptible and first.ending is None else []
        if slot in self._fleet.suspended:
            places += [n for n, attempt in enumerate(attempts) if n and attempt.suspended_at is not None][:1]
        return places

    def _harm(self, attempt: Attempt, delay: float, now: float) -> float:
        """What it would cost the attempt to be this much later; infinite if it cannot afford it."""
        task = attempt.task
        if attempt.ending is not None:
            return 0.0
        suspended = sum(length for _, length in attempt.suspensions)
        suspended += 0.0 if attempt.suspended_at is None else attempt.start - attempt.suspended_at
        if suspended + delay > LONGEST_WAIT + attempt.run_time_at(now):
            return math.inf
        if task.deadline is None:
            return 0.0
        response = max(attempt.start + attempt.duration, now) + attempt.slot.node.round_trip - task.received
        if response <= task.deadline:
            doubt = task.estimate.margin(task.work is not None, task.penalty) if attempt.sized else 1.0
            return 0.0 if response + delay + doubt * attempt.duration / 2 <= task.deadline else math.inf
        return max(_violation(task, response + delay) - _violation(task, response), 1e-9)

    def _latest_resumption(self, attempt: Attempt) -> float:
        assert attempt.suspended_at is not None
        allowance = LONGEST_WAIT + attempt.ran - sum(length for _, length in attempt.suspensions)
        for_deadline = attempt.task.due - attempt.duration - attempt.slot.node.round_trip
        return min(
            attempt.suspended_at + allowance, for_deadline if for_deadline >= attempt.start else math.inf
        )

    def resume_due(self, now: float) -> float:
        """Where an urgent task has outrun its estimate, the one that it suspended goes first again.

        Returns when to do so next.
        """
        wake = math.inf
        for slot in [slot for slot in self._fleet.suspended if not slot.frozen]:
            first = slot.attempts[0]
            for attempt in [
                one for one in slot.attempts[1:] if one.suspended_at is not None and not one.ending
            ]:
                if attempt.resume_by > now:
                    wake = min(wake, attempt.resume_by)
                elif (
                    first.overdue
                    and first.task.preemptible
                    and first.ending is None
                    and first is slot.attempts[0]
                ):
                    first.suspend(now)
                    slot.attempts.remove(attempt)
                    slot.attempts.insert(0, attempt)
                    slot.freed = now
                    self._fleet.retime(slot)
                    self._commands.append(Resume(slot.node.name, attempt.id))
        return wake
