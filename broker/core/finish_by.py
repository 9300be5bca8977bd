"""One deadline for a whole batch: gives each of its tasks a deadline, and revises them as things change.

The policy plans by these as by any other, but only a task's own deadline is ever judged or charged.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from broker.core.commands import BatchEnd
from broker.core.estimator import Estimate, is_plausible
from broker.core.fleet import Fleet, Table, is_sized, output_of, work_of
from broker.core.model import Batch, Booking, Needs, Node, Place, Slot, Task
from broker.core.waiting import Waiting
from broker.scheduling import costs
from broker.scheduling.problem import NOWHERE, Floats, Indices, Problem, Tasks
from broker.scheduling.subdeadlines import Steps, Subdeadlines, Workflow, subdeadlines

AT_ONCE = 2000  # tasks read or given deadlines in one event
# Deadlines are revised once this part of the tasks has ended, so all the revisions together take linear time.
PART_ENDED, PART_ENDED_IF_LARGE = 1 / 32, 1 / 6
PART_OF_TIME_LEFT, LEAST_PART_OF_TIME = 1 / 8, 1 / 100  # or this much time has passed
PAUSE_A_TASK = 200e-6  # seconds between revisions: some ten times what one takes
LEAST_MARGIN = 0.125
STEADY=0.7
PADDING = 0.5  # the part of the policy's margin that is added to every task's work
MOST_BOOKED = 1024  # slots; with more, the policy's problem would be too large
DOUBT = 1.8  # the overrun of any one task that a schedule can absorb, in the policy's margins
KEPT_FOR_UNKNOWN = 0.5  # the part of the time that is kept for later tasks of unknown size
CHANGED = 1.3  # the factor by which an estimate must move to be worth a revision


def derive(
    tasks: Sequence[Task], fleet: Fleet, now: float, finish_by: float, others: float = 0.0
) -> Steps[tuple[list[Task], Subdeadlines, float]]:
    """Those of a batch's tasks that have yet to be sent, their schedule from now, and the work that they come to.

    `others` is the work that other batches need done in the same time.
    """
    table, margin_of = fleet.table, cache(Estimate.margin)
    slots, free_at = replace(table.columns, mips=table.spread([_steady_speed(n) for n in table.nodes])), table.free_at(now)
    ready, kinds = list[Floats](), dict[Needs, int]()
    waiting, rows, edges, ends = list[Task](), list[Floats](), list[Floats](), dict[int, float]()
    for part in _stretches(tasks):
        if rows:
            yield
        lines, links = [], list[tuple[int, int]]()
        for task in part:
            margin = max(margin_of(task.estimate, task.work is not None, task.penalty), LEAST_MARGIN)
            if task.place is Place.SENT:
                ends[task.id] = min(
                    one.start + one.duration + one.slot.node.round_trip for one in task.attempts
                )
            elif task.place is not Place.DONE:
                if (kind := kinds.setdefault(task.needs, len(kinds))) == len(ready):
                    ready.append(np.where(table.allowed(task.needs), 0.0, np.inf))
                sizes = (work_of(task) * (1 + PADDING * margin), fleet.memory_of(task), task.input + output_of(task))
                unknown = bool(task.waits) and not is_sized(task)
                lines.append((task.id, *sizes, kind, task.own_due, margin, task.wants.cores, unknown))
                waiting.append(task)
                links += [(parent, task.id) for parent in task.parents] if task.waits else ()
        rows.append(np.array(lines, np.float64).reshape(-1, 9))
        edges.append(np.array(links, np.float64).reshape(-1, 2))
    if not waiting or not len(slots):
        due = np.array([task.received + finish_by - now for task in waiting])
        return waiting, Subdeadlines(due, np.full(len(due), NOWHERE), due, np.arange(len(due)), 0.0), 0.0
    ids, work, memory, traffic, kind_of, own_due, margins, cores, unknowns = np.concatenate(rows).T
    parents, children = np.concatenate(edges).T
    children, release = _rows_of(children, ids), np.zeros(len(ids))
    if ends:
        sent = _rows_of(parents, np.array(list(ends), np.float64))
        np.maximum.at(release, children[sent >= 0], np.array(list(ends.values()))[sent[sent >= 0]] - now)
    parents = _rows_of(parents, ids)

    age = now - waiting[0].received
    left = finish_by * (1 - KEPT_FOR_UNKNOWN * unknowns.any()) - age
    left -= (others + float(work @ (cores - 1))) / float(slots.mips.sum())
    unused = np.zeros(len(ids))
    problem = Problem(
        Tasks(work, memory, traffic, unused, unused, unused, unused, traffic, kind_of.astype(np.int64)),
        replace(slots, free_at=free_at),
        np.array(ready),
    )
    links_within = np.column_stack([parents, children])[parents >= 0]
    due = np.minimum(own_due - now, left)
    found = yield from subdeadlines(Workflow(problem, links_within, release, due, DOUBT * margins))
    # Those that cannot be in time are all due at the end, and keep their order.
    last = finish_by * (1 - 1e-6 * (1 - found.due / max(found.due.max(), 1e-9)))
    return waiting, replace(found, due=np.minimum(found.due, last - age)), float(work @ cores)


def _steady_speed(node: Node) -> float:
    """A node's speed follows its last few tasks. Unless it has really changed, its benchmark lasts better."""
    change = node.mips / node.benchmark
    return float(node.mips / change**STEADY) if is_plausible(math.log(change)) else node.mips


def _stretches(tasks: Sequence[Task]) -> Iterator[Sequence[Task]]:
    start, size = 0, 0.0
    for end, task in enumerate(tasks, 1):
        size += 1 + len(task.parents) / 20
        if size >= AT_ONCE or end == len(tasks):
            yield tasks[start:end]
            start, size = end, 0.0


def _rows_of(wanted: Floats, ids: Floats) -> Indices:
    """Where each is among the ids, or -1."""
    order = np.argsort(ids, kind="stable")
    rows = order[np.minimum(np.searchsorted(ids[order], wanted), len(ids) - 1)]
    return np.where(ids[rows] == wanted, rows, -1)


def batch_end(last: Task, now: float, ran: bool) -> BatchEnd | None:
    """Lateness is priced by the task that ends last. As for a task, a cancellation is not charged."""
    if (finish_by := last.batch.finish_by) is None or last.batch.unfinished:
        return None
    time = now - last.received
    return BatchEnd(time, costs.violation_cost(time, finish_by, last.qos, last.penalty) if ran else 0.0)


@dataclass(eq=False)
class _Revision:
    """The last revision of a batch's deadlines, and what it went by."""

    due: float  # the batch's
    made: float = -math.inf
    unfinished: int = 0
    table: Table | None = None
    work: float = 0.0
    # A task of each function, with its work as it was estimated then, or 0 if it was unknown.
    samples: dict[Estimate, tuple[Task, float]] = field(default_factory=dict)
    outdated: bool = False
    steps: Iterator[None] | None = None  # while it is under way


def _known_work(task: Task) -> float:
    return work_of(task) if is_sized(task) else 0.0


class FinishBy:
    """Keeps the deadlines of the tasks of each batch that has a `finish_by` up to date."""

    def __init__(self, fleet: Fleet, waiting: Waiting) -> None:
        self._revise_at = math.inf
        self.batches: dict[Batch, _Revision] = {}
        self._fleet, self._waiting = fleet, waiting
        self._kept_back: set[Task] = set()
        self._starts: list[tuple[float, int, int, Task]] = []  # a heap of those, with their stamps

    @property
    def next_wake(self) -> float:
        return min(self._revise_at, self._starts[0][0] if self._starts else math.inf)

    def keeps_back(self, task: Task, now: float) -> bool:
        """A task that could run must not take the slot from one booked ahead of it, which cannot yet.

        It waits no longer than its own booked start.
        """
        booking = task.booking
        assert booking
        if booking.follows and booking.follows.place is Place.HELD and now < booking.start:
            self._kept_back.add(task)
            heapq.heappush(self._starts, (booking.start, task.id, task.stamp + 1, task))
            return True
        self._release(booking.next)
        return False

    def _release(self, task: Task | None) -> None:
        """And those that were kept back behind it."""
        while task and task in self._kept_back:
            self._kept_back.remove(task)
            self._waiting.reconsider(task)
            task = task.booking and task.booking.next

    def add(self, batch: Batch, tasks: Sequence[Task]) -> None:
        if batch.finish_by is not None and tasks and batch not in self.batches:
            self.batches[batch] = _Revision(tasks[0].received + batch.finish_by)

    def ended(self, task: Task) -> None:
        if (last := self.batches.get(task.batch)) is None:
            return
        self._kept_back.discard(task)
        if task.booking:
            self._release(task.booking.next)
            task.booking = None
        if not task.batch.unfinished:
            del self.batches[task.batch]
        elif sample := last.samples.get(task.estimate):
            before, work = sample[1], _known_work(sample[0])
            last.outdated |= not before / CHANGED <= work <= before * CHANGED

    def revise(self, now: float) -> bool:
        """Does a stretch of what is due, the smallest batch first. Returns whether there was any."""
        starts = self._starts
        while starts and (starts[0][0] <= now or starts[0][2] != starts[0][3].stamp):
            _, _, stamp, task = heapq.heappop(starts)
            if stamp == task.stamp:
                self._release(task)
        times = {batch: self._next_revision(batch, last) for batch, last in self.batches.items()}
        due = [batch for batch, time in times.items() if time <= now]
        self._revise_at = now if due else min(times.values(), default=math.inf)
        if not due:
            return False
        batch = min(due, key=lambda batch: batch.unfinished)
        last = self.batches[batch]
        last.steps = last.steps or self._revision(batch, last, now)
        if next(last.steps, True):
            last.steps, last.made = None, now
        return True

    def _next_revision(self, batch: Batch, last: _Revision) -> float:
        assert batch.finish_by is not None
        if batch.stopped or len(batch.tasks) < batch.unfinished:  # some have yet to arrive
            return math.inf
        if last.steps or last.table is None:
            return -math.inf
        rested = last.made + PAUSE_A_TASK * last.unfinished
        part = PART_ENDED if last.unfinished <= AT_ONCE else PART_ENDED_IF_LARGE
        progressed = batch.unfinished <= last.unfinished * (1 - part)
        if progressed or last.outdated or last.table is not self._fleet.table:
            return rested
        if last.made >= last.due or not last.work:
            return math.inf
        wait = max(PART_OF_TIME_LEFT * (last.due - last.made), LEAST_PART_OF_TIME * batch.finish_by)
        return max(rested, last.made + wait)

    def _revision(self, batch: Batch, last: _Revision, now: float) -> Iterator[None]:
        assert batch.finish_by is not None
        last.unfinished, last.table, last.outdated = batch.unfinished, self._fleet.table, False
        others = self._work_of_others(batch, last.due, now)
        slots = self._fleet.table.slots
        tasks, found, last.work = yield from derive(
            list(batch.tasks.values()), self._fleet, now, batch.finish_by, others
        )
        last.samples = {}
        latest: dict[Slot, Task] = {}
        dues, columns, starts = found.due.tolist(), found.slot.tolist(), found.start.tolist()
        for count, row in enumerate(found.order.tolist(), 1):
            if (task := tasks[row]).place is not Place.DONE:
                task.booking = None
                if columns[row] != NOWHERE and len(slots) <= MOST_BOOKED:
                    ahead = latest.get(slot := slots[columns[row]])
                    task.booking, latest[slot] = Booking(slot, now + starts[row], ahead), task
                    if ahead and ahead.booking:
                        ahead.booking.next = task
                deadline = max(now + dues[row] - task.received, 1e-6 * batch.finish_by)
                self._waiting.change_deadline(task, min(deadline, task.own_deadline or math.inf))
                self._admit_again(task)
                if task.estimate not in last.samples:
                    last.samples[task.estimate] = (task, _known_work(task))
            if count % AT_ONCE == 0:
                yield

    def _admit_again(self, task: Task) -> None:
        """If its new booking may keep it back, or no longer."""
        ahead = task.booking and task.booking.follows
        behind = ahead and ahead.place in (Place.HELD, Place.ADMITTING)
        if task in self._kept_back or (behind and task.place is Place.PLANNED) or (task.place is Place.PLANNED and not self._waiting.by_deadline):
            self._kept_back.discard(task)
            self._waiting.reconsider(task)

    def _work_of_others(self, batch: Batch, due: float, now: float) -> float:
        """What is planned to be done by then. A batch that is due later is taken to go at an even pace."""
        planned = self._waiting.horizon.values()
        work = sum(task.booked for task in planned if task.due <= due and task.batch.finish_by is None)
        for other, last in self.batches.items():
            if other is not batch:
                work += last.work * (1.0 if last.due <= max(due, now) else max(due - now, 0) / (last.due - now))
        return work
