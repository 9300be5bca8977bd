"""Lets a task that would otherwise be late go ahead of attempts that can afford to wait for it.

An attempt can afford it if it still meets its deadline, or has none, or is late anyway and loses less by the
wait than the urgent task gains. The policy plans as if nothing could be suspended, and this corrects the
plan.
"""

import math

import numpy as np

from broker.core.attempts.sender import Sender
from broker.core.commands import Abort, Command, Resume
from broker.core.dispatch.reservations import may_backfill
from broker.core.placement.choice import predict_slots
from broker.core.placement.fleet import Fleet
from broker.core.placement.table import UNKNOWN_WAIT, uncertainty
from broker.core.prediction.work import is_sized, margin_of
from broker.core.state.attempt import Attempt
from broker.core.state.node import Slot
from broker.core.state.task import Task
from broker.core.state.transitions import TaskState
from broker.core.state.waiting import Waiting
from broker.scheduling.overload import STARVATION_LIMIT

LONGEST_WAIT = 600.0  # seconds that an attempt is suspended in all, beyond the time that it has run
LEAST_TURN = 60.0  # seconds that an attempt runs before another's long wait suspends it
WIDE_WAIT = 1.0  # as LONGEST_WAIT, with several cores, which lie idle; beyond its run time ÷ their number
SLOTS_TRIED = 16  # for each task, the most promising
LEAST_GAIN = 0.02  # seconds; less is lost again in suspending and resuming
STAY_RISKED = 0.1  # the part of its node's predicted stay that an attempt without checkpoints may wait


def _violation(task: Task, response: float) -> float:
    return task.violation(response, task.deadline)


def _rate(task: Task) -> float:
    """In proportion to what each second of lateness costs."""
    return task.options.penalty / task.deadline if task.deadline else -1.0


def _longest_suspension(task: Task, ran: float) -> float:
    cores = task.wants.cores
    return LONGEST_WAIT + ran if cores == 1 else WIDE_WAIT + ran / cores


class Preemption:
    """Suspends attempts for urgent tasks, and sees that none stays suspended for too long."""

    def __init__(self, fleet: Fleet, waiting: Waiting, sender: Sender, commands: list[Command]) -> None:
        self._fleet, self._waiting, self._sender, self._commands = fleet, waiting, sender, commands

    def serve_planned(self, late: list[tuple[Task, float]], now: float) -> bool:
        """Each comes with its response time under the plan. Returns whether any has gone ahead."""
        return (
            sum(self._try(task, response, now) for task, response in late if task.state is TaskState.PLANNED)
            > 0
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
        margin = 1 + margin_of(task)
        for column in able[order[:SLOTS_TRIED]].tolist():
            slot = table.slots[column]
            if not may_backfill(task, slot, now):
                continue
            alone = max(seen.response[column] - age - slot.node.round_trip, 0.0)
            length = alone * margin if sized else min(deadline - age, max(alone, UNKNOWN_WAIT))
            for place in self._places(task, slot):
                start = slot.attempts[place].start if place else now
                response = age + max(start - now, 0.0) + (length if sized else 0.0) + slot.node.round_trip
                if place and (slot.attempts[0].overdue or not slot.attempts[0].sized):
                    response += UNKNOWN_WAIT
                if response > deadline and (task.drop or response > otherwise - LEAST_GAIN):
                    continue
                if response > deadline and any(_rate(b.task) >= _rate(task) for b in slot.attempts[place:]):
                    continue  # late anyway, so it would only pass its lateness on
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
                if attempt.suspended:
                    attempt.resume_by(max(self._latest_resumption(attempt), attempt.start + LEAST_GAIN))
        return best is not None

    def _places(self, task: Task, slot: Slot) -> list[int]:
        """Ahead of the attempt that runs, or of the first that is suspended already."""
        attempts, node = slot.attempts, slot.node
        if not attempts or not node.resources.has_room(self._fleet.demand_of(task)):
            return []
        if task.paced and any(one.task.batch.finish_by for one in attempts):
            return []  # it would upset one schedule to keep another
        first = attempts[0]
        owed = self._fleet.shares.owed_more_than(task.batch.owner)
        if any(one.task.batch.owner in owed for one in attempts) or any(map(self._waiting.firsts_of, owed)):
            return []  # it would take another's share
        if slot.reservation and slot.reservation.task.batch.owner in owed:
            return []
        if any(one.overdue and one.sized and one.task.estimate is task.estimate for one in attempts):
            return []  # it is likely to outrun its estimate as well
        places = [0] if first.task.options.preemptible and first.ending is None else []
        if slot in self._fleet.suspended:
            places += [n for n, attempt in enumerate(attempts) if n and attempt.suspended][:1]
        # The first may have ended unheard, and then it is a later one that runs.
        return [place for place in places if all(one.task.options.preemptible for one in attempts[place:])]

    def _harm(self, attempt: Attempt, delay: float, now: float) -> float:
        """What it would cost the attempt to be this much later; infinite if it cannot afford it."""
        task = attempt.task
        if attempt.ending is not None:
            return 0.0
        if not task.saves_checkpoints and delay > STAY_RISKED * attempt.slot.node.stay:
            return math.inf  # its node may leave meanwhile, and take its work along
        since = attempt.suspension.since
        suspended = attempt.suspension.total + (0.0 if since is None else attempt.start - since)
        if suspended + delay > _longest_suspension(task, attempt.run_time_at(now)):
            return math.inf
        if task.deadline is None:
            return 0.0
        response = max(attempt.start + attempt.duration, now) + attempt.slot.node.round_trip - task.received
        if response <= task.deadline:
            doubt = margin_of(task) if attempt.sized else 1.0
            return 0.0 if response + delay + doubt * attempt.duration / 2 <= task.deadline else math.inf
        if attempt.sent - task.received > STARVATION_LIMIT * task.deadline:
            return math.inf  # it has given way for long enough in the queue
        return max(_violation(task, response + delay) - _violation(task, response), 1e-9)

    def _end_of_patience(self, attempt: Attempt) -> float:
        """When it will have been suspended for as long as any attempt may be."""
        suspension = attempt.suspension
        assert suspension.since is not None
        return suspension.since + (_longest_suspension(attempt.task, suspension.ran) - suspension.total)

    def _latest_resumption(self, attempt: Attempt) -> float:
        for_deadline = attempt.task.due - attempt.duration - attempt.slot.node.round_trip
        return min(
            self._end_of_patience(attempt), for_deadline if for_deadline >= attempt.start else math.inf
        )

    def resume_due(self, now: float) -> float:
        """Where an urgent task has outrun its estimate, the one that it suspended goes first again.

        One that has waited its longest behind a task that cannot be suspended is handed back instead.
        Returns when to do so next.
        """
        wake = math.inf
        for slot in [slot for slot in self._fleet.suspended if not slot.frozen]:
            for attempt in [one for one in slot.attempts if one.suspended and not one.ending]:
                first = slot.attempts[0]
                if first.ending or attempt.suspension.resume_by == -math.inf:
                    continue
                due = max(self._end_of_patience(attempt), first.start + LEAST_TURN)
                if first.task.options.preemptible and (first.overdue or first.progress.fraction is not None):
                    due = min(due, attempt.suspension.resume_by)
                if due > now:
                    wake = min(wake, due)
                elif first.task.options.preemptible:
                    first.suspend(now)
                    slot.attempts.remove(attempt)
                    slot.attempts.insert(0, attempt)
                    slot.freed = now
                    self._fleet.retime(slot)
                    self._commands.append(Resume(slot.node.name, attempt.id))
                    wake = min(wake, now + LEAST_TURN)
                    break
                else:
                    attempt.resume_by(-math.inf)  # so that it is given up only once
                    self._commands.append(Abort(slot.node.name, [attempt.id]))
        return wake
