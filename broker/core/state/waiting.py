"""Where tasks wait. A task is in one queue at a time, and only `move` changes its state."""

import math
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator

from broker.core.state.batch import Batch
from broker.core.state.estimate import Estimate
from broker.core.state.node import Slot
from broker.core.state.queues import Fifo, Heap
from broker.core.state.task import Needs, Task
from broker.core.state.transitions import TASK_MOVES, WAITS_IN, IllegalMove, TaskState, Wait

# Tasks that are much alike: their needs, the scale of their memory, and their owner.
Sort = tuple[Needs, int, str]


def sort_of(task: Task) -> Sort:
    """Memory counts in steps of 9%, so a node seldom idles behind a task that is too large for it."""
    return (
        task.needs,
        math.ceil(8 * math.log2(max(task.options.memory or 0.0, task.failures.least_memory, 32.0))),
        task.batch.owner,
    )


def _due_step(task: Task) -> float:
    """Its due time, rounded down to a sixteenth or so of its deadline."""
    assert task.deadline is not None
    step = math.ldexp(1.0, math.frexp(task.deadline)[1] - 5)
    return task.due - task.due % step


class Waiting:
    """The queues of all the tasks that are not on a node."""

    def __init__(self, by_deadline: bool) -> None:
        self.by_deadline = by_deadline  # the policy plans again each round, earliest deadline first
        self.admitting: deque[tuple[int, Task]] = deque()
        self.blocked: dict[int, Task] = {}
        self.unsized: dict[tuple[Estimate, Sort], Heap[Task]] = {}
        self.open: OrderedDict[Sort, OrderedDict[Batch, Fifo[Task]]] = OrderedDict()  # in order of turn
        self.queued: defaultdict[Sort, Heap[Task]] = defaultdict(Heap)
        self.overdue: defaultdict[Sort, Heap[Task]] = defaultdict(Heap)  # queued, and past their deadlines
        self.wide: defaultdict[Sort, Heap[Task]] = defaultdict(Heap)
        self._planned: defaultdict[str, Heap[Task]] = defaultdict(Heap)  # by owner
        self.horizon: dict[int, Task] = {}  # planned, and to be planned again
        self.backlog: dict[Needs, dict[float, list[float]]] = {}  # [work, tasks] queued, by due time
        self.newly_stranded = False  # whether a task that may rent has found no node since the renter looked
        self.arrivals = False  # whether a task has been queued since the last round began
        self.first_arrival_due = math.inf  # of those

    def move(self, task: Task, state: TaskState, waits_for: Wait | None = None) -> None:
        """Take the task out of its queue, and give it its new state."""
        if state not in TASK_MOVES[task.state]:
            raise IllegalMove(f"task {task.name}", task.state, state)
        if task.waits_for is Wait.NODE:
            del self.blocked[task.id]
        elif task.waits_for is Wait.PLAN and self.by_deadline:
            self._unbook(task)
        elif task.state is TaskState.PLANNED:
            self.horizon.pop(task.id, None)
            self.assign(task, None)
            task.round = None
        task.state, task.waits_for = state, waits_for
        task.stamp += 1
        if state is TaskState.PLANNED:
            (heap := self._planned[task.batch.owner]).first()  # which drops void entries
            heap.add(self.key(task), task)

    def wait(self, task: Task, waits_for: Wait) -> None:
        self.move(task, WAITS_IN[waits_for], waits_for)

    def firsts_of(self, owner: str) -> list[Task]:
        """The submitter's most pressing one-core task in each queue, most pressing first."""
        firsts = [
            *self.firsts(self.queued),
            *self.firsts(self.overdue),
            *self.first_open(),
            *self.first_unsized(),
        ]
        own = [task for task in (*firsts, self._planned[owner].first()) if task and task.batch.owner == owner]
        return sorted(own, key=lambda task: (task.deadline is None, self.key(task)))

    def queue_wide(self, task: Task) -> None:
        self.wait(task, Wait.CORES)
        self.wide[sort_of(task)].add(self.key(task), task)

    def assign(self, task: Task, slot: Slot | None) -> None:
        if task.slot:
            task.slot.planned_work -= task.booked
        if slot:
            slot.planned_work += task.booked
        task.slot = slot

    def reconsider(self, task: Task) -> None:
        self.move(task, TaskState.ADMITTING)
        self.admitting.append((task.stamp, task))

    def change_deadline(self, task: Task, deadline: float) -> None:
        """A task that is queued by its deadline leaves the queue first, as does one that had none."""
        queued = task.waits_for in (Wait.PLAN, Wait.SIZE)
        if deadline != task.deadline and (
            queued
            or (
                task.deadline is None
                and not task.dependencies.unfinished
                and task.state is not TaskState.SENT
            )
        ):
            self.reconsider(task)
        task.deadline, task.due = deadline, task.received + deadline

    def block(self, task: Task) -> None:
        self.wait(task, Wait.NODE)
        self.blocked[task.id] = task
        self.newly_stranded |= bool(task.batch.spec.max_rent)

    def unblock(self) -> None:
        for task in list(self.blocked.values()):
            self.reconsider(task)

    def key(self, task: Task) -> float:
        """The order in which the policy takes tasks."""
        if self.by_deadline:
            return task.due
        if task.booking and task.deadline and task.batch.finish_by:  # as if they had arrived in booked order
            return task.received + 1e-3 * task.deadline / task.batch.finish_by
        return task.received

    def queue_unsized(self, task: Task) -> None:
        self.wait(task, Wait.SIZE)
        group = (task.estimate, sort_of(task))
        if group not in self.unsized:
            self.unsized[group] = Heap()
        self.unsized[group].add(self.key(task), task)

    def release_unsized(self, estimate: Estimate) -> None:
        for group in [group for group in self.unsized if group[0] is estimate]:
            for task in sorted(self.unsized.pop(group), key=self.key):
                self.reconsider(task)

    def first_unsized(self) -> list[Task]:
        """The most pressing task of each kind, most pressing first."""
        firsts = []
        for group, heap in list(self.unsized.items()):
            if task := heap.first():
                firsts.append(task)
            else:
                del self.unsized[group]
        return sorted(firsts, key=self.key)

    def queue_open(self, task: Task) -> None:
        self.wait(task, Wait.SPARE_SLOT)
        sort = sort_of(task)
        if sort not in self.open:
            self.open[sort] = OrderedDict()
        lines = self.open[sort]
        if task.batch not in lines:
            lines[task.batch] = Fifo()
        if task.predicted.when_sent is None:
            lines[task.batch].add(task)
        else:
            lines[task.batch].put_back(task)

    def first_open(self) -> list[Task]:
        """For each sort of task without a deadline, the first of the batch whose turn it is."""
        firsts = []
        for sort, lines in list(self.open.items()):
            while lines and (task := next(iter(lines.values())).first()) is None:
                lines.popitem(last=False)
            if lines and task:
                firsts.append(task)
            else:
                del self.open[sort]
        return firsts

    def end_turn(self, task: Task) -> None:
        sort = sort_of(task)
        self.open.move_to_end(sort)
        self.open[sort].move_to_end(task.batch)

    def queue(self, task: Task, work: float, overdue: bool = False) -> None:
        self.wait(task, Wait.PLAN)
        task.booked = work
        (self.overdue if overdue else self.queued)[sort_of(task)].add(self.key(task), task)
        if self.by_deadline:
            entry = self.backlog.setdefault(task.needs, {}).setdefault(_due_step(task), [0.0, 0])
            entry[0] += work
            entry[1] += 1

    def _unbook(self, task: Task) -> None:
        steps, step = self.backlog[task.needs], _due_step(task)
        entry = steps[step]
        entry[0] -= task.booked
        entry[1] -= 1
        if not entry[1]:
            del steps[step]
            if not steps:
                del self.backlog[task.needs]

    def firsts(self, heaps: dict[Sort, Heap[Task]]) -> Iterator[Task]:
        for sort, heap in list(heaps.items()):
            if task := heap.first():
                yield task
            else:
                del heaps[sort]

    def first_of(self, heaps: dict[Sort, Heap[Task]]) -> Task | None:
        if len(heaps) == 1:
            return next(self.firsts(heaps), None)
        return min(self.firsts(heaps), key=lambda task: (self.key(task), task.id), default=None)
