"""The forecast of tasks that depend on each other, or that share a `finish_by`.

A policy sees a task only once it is ready, so no one plan covers a graph. Instead each task in turn, after
its parents, takes the slot that the broker would be likely to give it.
"""

import copy
import graphlib
import heapq
import math
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from broker.core.fleet import is_sized, output_of
from broker.core.forecast import (
    ClusterSnapshot,
    Forecast,
    computation_of,
    detached,
    expected_work,
    traffic_of,
)
from broker.core.machine import Core
from broker.core.model import Batch, Place, Task
from broker.core.snapshot import snapshot
from broker.scheduling import costs
from broker.scheduling.problem import Floats

STRETCHES_TRIED = 3


@dataclass(frozen=True)
class Ancestors:
    """The unfinished tasks, of earlier batches, that some tasks depend on however indirectly."""

    waiting: list[Task] = field(default_factory=list)
    running: dict[int, float] = field(default_factory=dict)  # seconds until each is expected to end, by id

    @classmethod
    def of(cls, core: Core, parents: Iterable[int], now: float) -> "Ancestors":
        found, left = cls(), list(parents)
        batches = core.lifecycle.batches.values() if left else ()
        unseen = {number: task for batch in batches for number, task in batch.tasks.items()}
        while left:
            if (task := unseen.pop(left.pop(), None)) and task.place is Place.SENT:
                found.running[task.id] = max(min(one.start + one.duration for one in task.attempts) - now, 0)
            elif task:
                found.waiting.append(copy.copy(task))
                left += task.parents
        return found


@dataclass(frozen=True)
class GraphForecast(Forecast):
    """A forecast, with what only a graph has."""

    stranded: int = 0  # tasks that fit no node, or that depend on one that does not
    stranded_deadlines: int = 0
    misses_finish_by: bool = False  # with the planner's margin for error, or since some task would not run


@dataclass
class _Schedule:
    """By row. Times count from now, and `cautious` ones have the planner's margin for error in them."""

    free: Floats  # by slot
    cautiously_free: Floats
    slot: dict[int, int] = field(default_factory=dict)
    end: dict[int, float] = field(default_factory=dict)
    cautious_end: dict[int, float] = field(default_factory=dict)
    fetched: dict[int, float] = field(default_factory=dict)  # MB of its parents' results, from other nodes
    dropped: set[int] = field(default_factory=set)  # for being late, or with a parent that was


class _Scheduler:
    """Its rows are the tasks asked about, then their ancestors, and then the rest of the queue."""

    def __init__(self, cluster: ClusterSnapshot, asked: list[Task], ancestors: Ancestors) -> None:
        self._cluster, fleet = cluster, cluster.fleet
        linked = {task.id: task for task in (*asked, *ancestors.waiting)}
        parents = {number: [p for p in task.parents if p in linked] for number, task in linked.items()}
        able: dict[int, None] = {}
        for number in graphlib.TopologicalSorter(parents).static_order():
            if all(parent in able for parent in parents[number]) and fleet.fits_somewhere(linked[number]):
                able[number] = None
        self.stranded = [task for task in asked if task.id not in able]
        self.own = range(len(asked) - len(self.stranded))
        rows = {number: row for row, number in enumerate(number for number in linked if number in able)}
        self.queue = [task for task in cluster.queue if task.id not in linked and fleet.fits_somewhere(task)]
        self.tasks = [detached(task) for task in (*(linked[number] for number in rows), *self.queue)]
        self._topological = [rows[number] for number in able]
        self._parents = [[rows[parent] for parent in parents[number]] for number in rows]
        self._children: list[list[int]] = [[] for _ in rows]
        for row, its in enumerate(self._parents):
            for parent in its:
                self._children[parent].append(row)
        self._release = [
            max((ancestors.running.get(parent, 0.0) for parent in linked[number].parents), default=0.0)
            for number in rows
        ]
        if self.own:
            self._problem = snapshot(self.tasks, fleet, cluster.free_at, cluster.now)
            self.work = np.array([expected_work(task) for task in self.tasks])
            self._cautious_work = np.maximum(self._problem.tasks.work, self.work)
            self.due = np.array([task.due - cluster.now for task in self.tasks])
            numbers = {node: number for number, node in enumerate(fleet.table.nodes)}
            self._node = np.array([numbers[slot.node] for slot in fleet.table.slots])

    def longest_first(self) -> list[int]:
        """By the work on the longest chain that starts with each, which puts parents before children."""
        chain = [0.0] * len(self._parents)
        for row in reversed(self._topological):
            chain[row] = self.work[row] + max((chain[child] for child in self._children[row]), default=0.0)
        return sorted(self._topological, key=lambda row: -chain[row])

    def schedule(self, aims: Floats, order: list[int] | None = None, by: float = math.inf) -> _Schedule:
        """Each task aims to end by its time in `aims`. With no `order`, they go as they become ready.

        Queued tasks go ahead of them if they are due before `by` and before the last of their deadlines.
        """
        made = _Schedule(self._cluster.free_at.copy(), self._cluster.free_at.copy())
        weight = self._cluster.weight
        by = min(by, self.due[self.own].max())
        turns: defaultdict[Batch, deque[int]] = defaultdict(deque)
        for row in sorted(range(len(self._parents), len(self.tasks)), key=self.due.__getitem__):
            if math.isinf(self.due[row]):
                turns[self.tasks[row].batch].append(row)
            elif self.due[row] <= by:
                self._place(made, row, self.due[row], weight)
        taken = 0.0
        for row in self._as_ready(made) if order is None else order:
            if math.isinf(aims[row]) and (taken := taken + 1) > 0:  # batches without deadlines take turns
                taken -= weight
                for batch in list(turns):
                    self._place(made, turns[batch].popleft(), math.inf, weight)
                    if not turns[batch]:
                        del turns[batch]
            self._place(made, row, aims[row])
        return made

    def _as_ready(self, made: _Schedule) -> Iterable[int]:
        waits = [len(parents) for parents in self._parents]
        ready = sorted((self._release[row], self.due[row], row) for row, n in enumerate(waits) if not n)
        while ready:
            yield (row := heapq.heappop(ready)[2])
            for child in self._children[row]:
                waits[child] -= 1
                if not waits[child]:
                    heapq.heappush(ready, (self._ready(made.end, child), self.due[child], child))

    def _ready(self, ends: dict[int, float], row: int) -> float:
        if row >= len(self._parents):
            return 0.0
        return max([self._release[row], *(ends.get(parent, 0.0) for parent in self._parents[row])])

    def _place(self, made: _Schedule, row: int, aim: float, weight: float = 1.0) -> None:
        """With no aim it takes the first slot to be free, or else the cheapest in time, or the least late."""
        task, tasks, slots = self.tasks[row], self._problem.tasks, self._problem.slots
        parents = self._parents[row] if row < len(self._parents) else []
        if made.dropped and not made.dropped.isdisjoint(parents):
            return made.dropped.add(row)
        fetched = np.zeros(len(slots))
        for parent in parents if task.takes_inputs else ():
            fetched += output_of(self.tasks[parent]) * (self._node != self._node[made.slot[parent]])
        ready = np.where(slots.memory >= tasks.memory[row], self._problem.ready[tasks.kind[row]], np.inf)
        travel, run_time = (tasks.transfer[row] + fetched) / slots.bandwidth, self.work[row] / slots.mips
        start = np.maximum(made.free, np.maximum(ready, self._ready(made.end, row)))
        cautious_start = np.maximum(
            made.cautiously_free, np.maximum(ready, self._ready(made.cautious_end, row))
        )
        cautious_time = weight * (self._cautious_work[row] / slots.mips + travel)
        cautious_end = cautious_start + cautious_time + slots.round_trip
        good = start == start.min() if math.isinf(aim) else cautious_end <= max(aim, cautious_end.min())
        price = costs.computation_cost(slots.cpu_price, run_time, slots.memory_price, tasks.memory[row])
        price += costs.communication_cost(slots.bandwidth_price, tasks.traffic[row] + fetched)
        best = int(np.where(good, price, np.inf).argmin())

        used, begins, cautiously_begins = [best], start[best], cautious_start[best]
        if task.wants.cores > 1:
            beside = np.flatnonzero(self._node == self._node[best]).tolist()
            used = sorted(beside, key=made.free.__getitem__)[: task.wants.cores]
            begins = max(begins, made.free[used].max())
            cautiously_begins = max(cautiously_begins, made.cautiously_free[used].max())
        free = begins + weight * (run_time[best] + travel[best])
        cautiously_free = cautiously_begins + cautious_time[best]
        if task.drop and free + slots.round_trip[best] > self.due[row]:
            return made.dropped.add(row)
        for column in used:
            made.free[column], made.cautiously_free[column] = free, cautiously_free
        made.slot[row], made.fetched[row] = best, fetched[best]
        made.end[row] = float(free + slots.round_trip[best])
        made.cautious_end[row] = float(cautiously_free + slots.round_trip[best])

    def last(self, ends: dict[int, float]) -> float:
        return max((ends.get(row, 0.0) for row in self.own), default=0.0)

    def schedule_within(self, finish_by: float) -> _Schedule:
        """The quickest schedule that it finds, stretched towards the deadline to use cheaper slots."""
        order, hurried = self.longest_first(), self.due.copy()
        hurried[self.own] = 0.0
        quickest = self.schedule(hurried, order, finish_by)
        if 0 < (length := self.last(quickest.cautious_end)) < finish_by:
            aims, stretch = self.due.copy(), finish_by / length
            for _ in range(STRETCHES_TRIED):
                for row in self.own:
                    aims[row] = min(self.due[row], stretch * quickest.cautious_end.get(row, 0.0))
                if self.last((cheaper := self.schedule(aims, order, finish_by)).cautious_end) <= finish_by:
                    return cheaper
                stretch = math.sqrt(stretch)
        return quickest


def forecast_graph(
    cluster: ClusterSnapshot, asked: list[Task], ancestors: Ancestors, finish_by: float | None
) -> GraphForecast:
    """The ids of `asked` must differ from all that the core has."""
    scheduler = _Scheduler(cluster, asked, ancestors)
    stranded, fleet = scheduler.stranded, cluster.fleet
    stranded_deadlines = sum(task.deadline is not None for task in stranded)
    if not scheduler.own:
        return GraphForecast(
            stranded=len(stranded), stranded_deadlines=stranded_deadlines, misses_finish_by=bool(stranded)
        )
    made = scheduler.schedule_within(finish_by) if finish_by else scheduler.schedule(scheduler.due)

    rows, columns = [row for row in scheduler.own if row in made.slot], fleet.table.columns
    tasks = [scheduler.tasks[row] for row in rows]
    slots = np.array([made.slot[row] for row in rows], np.int64)
    traffic = traffic_of(tasks, slots, fleet, 1.0) + [made.fetched[row] for row in rows]
    violation = sum(
        costs.violation_cost(made.end[row], scheduler.due[row], task.qos, task.penalty)
        for row, task in zip(rows, tasks, strict=True)
        if made.end[row] > scheduler.due[row]
    )
    at_risk = sum(made.cautious_end.get(row, math.inf) > scheduler.due[row] for row in scheduler.own)
    finish_time = scheduler.last(made.end) if rows else None
    if finish_by and finish_time:
        last = scheduler.tasks[max(rows, key=made.end.__getitem__)]  # which prices the batch's lateness
        violation += costs.violation_cost(finish_time, finish_by, last.qos, last.penalty)
    late = scheduler.last(made.cautious_end) > (finish_by or math.inf)
    return GraphForecast(
        computation_cost=computation_of(tasks, scheduler.work[rows], slots, fleet),
        communication_cost=float(costs.communication_cost(columns.bandwidth_price[slots], traffic).sum()),
        violation_cost=float(violation),
        finish_time=finish_time,
        at_risk=int(at_risk),
        dropped=len(scheduler.own) - len(rows),
        queued=cluster.weight * len(scheduler.queue),
        queue_guessed=cluster.unsized_running or not all(map(is_sized, scheduler.queue + ancestors.waiting)),
        stranded=len(stranded),
        stranded_deadlines=stranded_deadlines,
        misses_finish_by=late or len(rows) < len(asked),
    )
