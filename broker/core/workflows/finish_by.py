"""One deadline for a whole batch: gives each of its tasks a deadline and a slot, and revises them.

The policy plans by such a deadline as by any other, but only a task's own is ever judged or charged.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from broker.core.commands import BatchEnd
from broker.core.placement.fleet import Fleet
from broker.core.prediction.work import is_sized, work_of
from broker.core.state.batch import Batch
from broker.core.state.estimate import Estimate
from broker.core.state.node import Slot
from broker.core.state.task import Task
from broker.core.state.transitions import TaskState, Wait
from broker.core.state.waiting import Waiting
from broker.core.workflows.derived import AT_ONCE, Derived, book, derive
from broker.core.workflows.loads import Loads
from broker.scheduling.problem import NOWHERE

# Deadlines are revised once this part of the tasks has ended, so all the revisions together take linear time.
PART_ENDED, PART_ENDED_IF_LARGE = 1 / 32, 1 / 6
PART_OF_TIME_LEFT, LEAST_PART_OF_TIME = 1 / 8, 1 / 100  # or once this much time has passed
CHANGED = 1.3  # or once an estimate has moved by this factor
PAUSE, PAUSE_A_TASK = 0.04, 100e-6  # seconds between revisions: some ten times what one takes


def batch_end(last: Task, now: float, ran: bool) -> BatchEnd | None:
    """Lateness is priced by the task that ends last. As for a task, a cancellation is not charged."""
    if (finish_by := last.batch.finish_by) is None or last.batch.unfinished:
        return None
    time = now - last.received
    return BatchEnd(time, last.violation(time, finish_by) if ran else 0.0)


@dataclass(eq=False)
class _Revision:
    """The last revision of a batch's deadlines, and what it went by."""

    due: float  # the batch's
    turn: int  # rises in arrival order
    wake: float = math.inf  # the time of its one entry among the batches to revise that is not void
    made: float = -math.inf
    unfinished: int = 0
    work: float = 0.0
    stranded: bool = False  # some task fitted no node
    # A task of each function, with its work as it was estimated then, or 0 if it was unknown.
    samples: dict[Estimate, tuple[Task, float]] = field(default_factory=dict)
    outdated: bool = False
    at_once: bool = True  # the next cannot wait for the pause
    steps: Iterator[None] | None = None  # while it is under way


def _known_work(task: Task) -> float:
    return work_of(task) if is_sized(task) else 0.0


class FinishBy:
    """Keeps the schedule of each batch that has a `finish_by` up to date."""

    def __init__(self, fleet: Fleet, waiting: Waiting) -> None:
        self.batches: dict[Batch, _Revision] = {}
        self._fleet, self._waiting = fleet, waiting
        self._table, self._loads, self._turns = fleet.table, Loads(), itertools.count()
        # Two heaps of batches: by the time of their next revision, and once that has come, by their size.
        self._later: list[tuple[float, int, Batch]] = []
        self._due: list[tuple[int, int, Batch]] = []
        self._kept_back: set[Task] = set()
        self._starts: list[tuple[float, int, int, Task]] = []  # a heap of those, with their stamps

    @property
    def next_wake(self) -> float:
        if self._due:
            return self._fleet.shares.now
        return min(heap[0][0] if heap else math.inf for heap in (self._later, self._starts))

    def add(self, batch: Batch, tasks: Sequence[Task]) -> None:
        if batch.finish_by is not None and batch.unfinished and tasks:
            first = _Revision(tasks[0].received + batch.finish_by, next(self._turns))
            self.batches.setdefault(batch, first).at_once = True
            self._consider(batch)

    def ended(self, task: Task, children: Iterable[Task]) -> None:
        if not self.batches:
            return
        for batch in {child.batch for child in children if child.batch is not task.batch}:
            if batch in self.batches:
                self.batches[batch].outdated = True
                self._consider(batch)
        if (last := self.batches.get(task.batch)) is None:
            return
        self._kept_back.discard(task)
        if task.booking:
            self._release(task.booking.next)
            task.booking = None
        if not task.batch.unfinished:
            del self.batches[task.batch]
            self._loads.remove(task.batch)
            if len(self._later) > 2 * len(self.batches):
                self._later = sorted(entry for entry in self._later if entry[2] in self.batches)
            return
        if sample := last.samples.get(task.estimate):
            last.outdated |= not sample[1] / CHANGED <= _known_work(sample[0]) <= sample[1] * CHANGED
        self._consider(task.batch)

    def nodes_changed(self) -> None:
        for batch, last in self.batches.items():
            last.outdated = True
            last.at_once |= last.stranded and batch.unfinished <= AT_ONCE
            self._consider(batch)

    def keeps_back(self, task: Task, now: float) -> bool:
        """A task that could run must not take the slot from one booked ahead of it, which cannot yet.

        If so it is held, but no longer than until its own booked start.
        """
        booking = task.booking
        assert booking
        if booking.follows and booking.follows.state is TaskState.HELD and now < booking.start:
            self._waiting.wait(task, Wait.TURN)
            self._kept_back.add(task)
            heapq.heappush(self._starts, (booking.start, task.id, task.stamp, task))
            return True
        self._kept_back.discard(task)
        self._release(booking.next)
        return False

    def _release(self, task: Task | None) -> None:
        """And those that were kept back behind it."""
        while task and task in self._kept_back:
            self._kept_back.remove(task)
            self._waiting.reconsider(task)
            task = task.booking.next if task.booking else None

    def revise(self, now: float) -> bool:
        """Does a stretch of what is due, the smallest batch first. Returns whether the plan is now stale."""
        starts = self._starts
        while starts and (starts[0][0] <= now or starts[0][2] != starts[0][3].stamp):
            _, _, stamp, task = heapq.heappop(starts)
            if stamp == task.stamp:
                self._release(task)
        if self._table is not self._fleet.table:
            self._table = self._fleet.table
            self.nodes_changed()
        while self._later and self._later[0][0] <= now:
            wake, turn, batch = heapq.heappop(self._later)
            if (last := self.batches.get(batch)) and last.wake == wake:
                last.wake = -math.inf
                heapq.heappush(self._due, (batch.unfinished, turn, batch))
        while self._due:
            if last := self.batches.get(batch := heapq.heappop(self._due)[2]):
                last.wake, again = math.inf, last.made > -math.inf  # a first revision only makes arrivals
                if due := self._next_revision(batch) <= now:
                    last.steps = last.steps or self._revision(batch, last, now)
                    if next(last.steps, True):
                        last.steps, last.made = None, now
                self._consider(batch)
                if due:
                    return again
        return False

    def _consider(self, batch: Batch) -> None:
        last, wake = self.batches[batch], max(self._next_revision(batch), self._fleet.shares.now)
        if wake < last.wake:
            last.wake = wake
            heapq.heappush(self._later, (wake, last.turn, batch))

    def _next_revision(self, batch: Batch) -> float:
        assert batch.finish_by is not None
        last = self.batches[batch]
        if batch.stopped or len(batch.tasks) < batch.unfinished:  # some have yet to arrive
            return math.inf
        if last.steps or last.at_once:
            return -math.inf
        rested = last.made + PAUSE + PAUSE_A_TASK * last.unfinished
        part = PART_ENDED if last.unfinished <= AT_ONCE else PART_ENDED_IF_LARGE
        if last.outdated or batch.unfinished <= last.unfinished * (1 - part):
            return rested
        if last.made >= last.due or not last.work:
            return math.inf
        wait = max(PART_OF_TIME_LEFT * (last.due - last.made), LEAST_PART_OF_TIME * batch.finish_by)
        return max(rested, last.made + wait)

    def _revision(self, batch: Batch, last: _Revision, now: float) -> Iterator[None]:
        assert batch.finish_by is not None
        last.unfinished, last.outdated, last.at_once = batch.unfinished, False, False
        slots, others = self._fleet.table.slots, self.work_of_others(batch, last.due, now)
        derived = yield from derive(
            list(batch.tasks.values()), self._fleet, now, batch.finish_by - batch.spare_time, others
        )
        last.work, last.samples, last.stranded = derived.work, {}, NOWHERE in derived.schedule.slot
        self._loads.set(batch, last.due, last.work)
        for count, task in enumerate(self._book(derived, slots, now, batch.finish_by), 1):
            if task.estimate not in last.samples:
                last.samples[task.estimate] = (task, _known_work(task))
            if count % AT_ONCE == 0:
                yield

    def _book(self, derived: Derived, slots: list[Slot], now: float, finish_by: float) -> Iterator[Task]:
        for task, deadline in book(derived, slots, now, finish_by):
            self._waiting.change_deadline(task, deadline)
            ahead = task.booking.follows if task.booking else None
            may_be_kept = ahead and ahead.state in (TaskState.HELD, TaskState.ADMITTING)
            stands = not self._waiting.by_deadline  # such a policy would not look at it again
            if task in self._kept_back or (task.state is TaskState.PLANNED and (may_be_kept or stands)):
                self._kept_back.discard(task)
                self._waiting.reconsider(task)
            yield task

    def work_of_others(self, batch: Batch, due: float, now: float) -> float:
        """What is planned to be done by then."""
        planned = self._waiting.horizon.values()
        work = sum(task.booked for task in planned if task.due <= due and task.batch.finish_by is None)
        return work + self._loads.of_others(batch, due, now)
