"""What some tasks would cost, and when they would finish, were they submitted now.

`ClusterSnapshot.of` is quick, and is called where the core runs. `forecast` changes nothing, and may run in
a thread. Past a bound, a random sample stands for the tasks, each one sampled for `weight` of them.
"""

import copy
import itertools
import math
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from broker.core.fleet import OVERHEAD, Fleet, is_sized, output_of, work_of
from broker.core.machine import Core
from broker.core.model import Batch, Blob, Node, Place, Task
from broker.core.snapshot import snapshot
from broker.scheduling import costs
from broker.scheduling.outcome import predict
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Policy, Problem, Search, Tasks

MOST_QUEUED, MOST_ASKED = 5000, 20_000  # tasks planned one by one
SEARCH_TIME = 0.5  # seconds, for a policy that searches


@dataclass(frozen=True)
class ClusterSnapshot:
    """The nodes and the queue as they are now, apart from the core."""

    policy: Policy
    now: float
    fleet: Fleet
    free_at: Floats
    queue: list[Task]
    weight: float
    unsized_running: bool

    @classmethod
    def of(cls, core: Core, now: float) -> "ClusterSnapshot":
        table, batches, fleet = core.fleet.table, core.lifecycle.batches.values(), Fleet()
        fleet.nodes = {name: _copy(node) for name, node in core.fleet.nodes.items()}
        fleet.table = fleet.table.plus([fleet.nodes[node.name] for node in table.nodes])
        free_at, placed = table.free_at(now), {Place.SENT}
        if not core.policy.replans:
            free_at += np.array([max(slot.planned_work, 0.0) for slot in table.slots]) / table.columns.mips
            placed.add(Place.PLANNED)
        tasks = list(itertools.chain.from_iterable(batch.tasks.values() for batch in batches))
        sample = random.Random(0).sample(tasks, min(len(tasks), MOST_QUEUED))
        weight = sum(batch.unfinished for batch in batches) / len(sample) if sample else 1.0
        queue = [task for task in sample if task.place not in placed and not task.batch.stopped]
        unsized = any(not slot.attempts[-1].sized for slot in table.slots if slot.attempts)
        return cls(core.policy, now, fleet, free_at, queue, weight, unsized)


@dataclass(frozen=True)
class Forecast:
    """The predicted costs and finish time of some tasks."""

    computation_cost: float = 0.0
    communication_cost: float = 0.0
    violation_cost: float = 0.0
    finish_time: float | None = None  # from now; None if no task would run
    at_risk: float = 0.0  # tasks that are late once the planner's margin for error is added to their work
    dropped: float = 0.0
    queued: float = 0.0  # others' tasks that wait for the same nodes
    queue_guessed: bool = False


def forecast(cluster: ClusterSnapshot, asked: list[Task], weight: float) -> Forecast:
    """Of `asked`, only the tasks that fit some node are counted."""
    fleet = cluster.fleet
    asked = [task for task in asked if fleet.fits_somewhere(task)]
    queue = [detached(task) for task in sorted(cluster.queue, key=lambda task: task.id)]
    queue = [task for task in queue if fleet.fits_somewhere(task)]
    if not asked:
        return Forecast()
    tasks = queue + [detached(task) for task in asked]
    weights = np.repeat([cluster.weight, weight], [len(queue), len(asked)])
    work = np.array([expected_work(task) for task in tasks])
    cores = np.array([task.wants.cores for task in tasks])
    load = work * cores if cores @ weights > len(cluster.free_at) else work  # they count once slots are short
    cautious = _weighted(snapshot(tasks, fleet, cluster.free_at, cluster.now), load, weights)
    likely = replace(cautious, tasks=replace(cautious.tasks, work=load * weights))

    plan = _plan_deadlines(cluster.policy, cautious)
    due = np.isfinite(likely.tasks.deadline)
    dropped = due & ~predict(likely, plan).met & np.array([task.drop for task in tasks])
    plan = Plan(np.where(dropped, NOWHERE, plan.slot), plan.order)
    at_risk = due & ~predict(cautious, plan).met
    if not due[len(queue) :].all():
        plan = _add_open_tasks(likely, plan, _turns(tasks, weights, ~due, len(queue)))
    outcome = predict(likely, plan)

    mine = np.arange(len(tasks)) >= len(queue)
    run = np.flatnonzero(mine & (plan.slot != NOWHERE))
    running, slots, columns = [tasks[row] for row in run], plan.slot[run], fleet.table.columns
    traffic = traffic_of(running, slots, fleet, weight)
    return Forecast(
        computation_cost=weight * computation_of(running, work[run], slots, fleet),
        communication_cost=float(costs.communication_cost(columns.bandwidth_price[slots], traffic).sum()),
        violation_cost=float(outcome.violation[mine & due].sum()),
        finish_time=float(outcome.response[run].max()) if len(run) else None,
        at_risk=weight * int((mine & at_risk).sum()),
        dropped=weight * int((mine & dropped).sum()),
        queued=cluster.weight * len(queue),
        queue_guessed=cluster.unsized_running or not all(map(is_sized, queue)),
    )


def _copy(node: Node) -> Node:
    copied = replace(node, packages=dict(node.packages))
    for slot, original in zip(copied.slots, node.slots, strict=True):
        slot.frozen = original.frozen
    return copied


def detached(task: Task) -> Task:
    """A copy that the core will not change, with an infinite deadline in place of none."""
    task = copy.copy(task)
    task.deadline = task.deadline or math.inf
    return task


def expected_work(task: Task) -> float:
    return work_of(task) if task.work is None else OVERHEAD + task.estimate.corrected(task.work)[0]


def _expected_memory(task: Task) -> float:
    """What is charged is the peak, which is less than what is reserved."""
    peak = task.estimate.usual_peak()
    return peak if peak is not None else 0.0 if task.memory else task.estimate.memory


def _weighted(problem: Problem, least_work: Floats, weights: Floats) -> Problem:
    """Each task grown to the size of all that it stands for."""
    tasks, slots = problem.tasks, problem.slots
    grown = replace(
        tasks,
        work=np.maximum(tasks.work, least_work) * weights,
        traffic=tasks.traffic * weights,
        transfer=tasks.transfer * weights,
        penalty=tasks.penalty * weights,
    )
    return Problem(grown, replace(slots, memory_price=slots.memory_price * weights[-1]), problem.ready)


def _plan_deadlines(policy: Policy, problem: Problem) -> Plan:
    """The policy's plan for the tasks that have deadlines. The others are placed nowhere."""
    due = np.isfinite(problem.tasks.deadline)
    rows, slot = np.flatnonzero(due), np.full(len(due), NOWHERE, np.int64)
    if not len(rows):
        return Plan(slot, np.arange(len(due), dtype=np.int64))
    tasks = Tasks(*(getattr(problem.tasks, column.name)[rows] for column in fields(Tasks)))
    search = Search(steps=0 if policy.improves else None, seconds=SEARCH_TIME, live=True)
    made = policy.plan(replace(problem, tasks=tasks), search)
    slot[rows] = made.slot
    return Plan(slot, np.concatenate([rows[made.order], np.flatnonzero(~due)]))


def _turns(tasks: list[Task], weights: Floats, is_open: NDArray[np.bool_], first_asked: int) -> list[int]:
    """The tasks without deadlines as batches take turns, up to the last of those asked about."""
    taken: defaultdict[Batch, float] = defaultdict(float)
    turns = []
    for row in np.flatnonzero(is_open).tolist():
        turns.append((taken[tasks[row].batch], row))
        taken[tasks[row].batch] += weights[row]
    rows = [row for _, row in sorted(turns)]
    while rows[-1] < first_asked:
        rows.pop()
    return rows


def _add_open_tasks(problem: Problem, plan: Plan, rows: list[int]) -> Plan:
    """Each takes the first slot that no deadline needs any more, and of those the cheapest."""
    tasks, slots, slot = problem.tasks, problem.slots, plan.slot.copy()
    free, placed = slots.free_at.copy(), np.flatnonzero(slot != NOWHERE)
    ends = predict(problem, plan).response[placed] - tasks.waited[placed] - slots.round_trip[slot[placed]]
    np.maximum.at(free, slot[placed], ends)
    for row in rows:
        ready = problem.ready[tasks.kind[row]]
        able = np.where(np.isfinite(ready) & (slots.memory >= tasks.memory[row]), free, np.inf)
        first = np.flatnonzero(able == able.min())
        run_time = tasks.work[row] / slots.mips[first]
        price = costs.computation_cost(
            slots.cpu_price[first], run_time, slots.memory_price[first], tasks.memory[row]
        )
        best = int(price.argmin())
        column = slot[row] = first[best]
        travel = tasks.transfer[row] / slots.bandwidth[column]
        free[column] = max(free[column], ready[column]) + run_time[best] + travel
    last = np.array(rows, np.int64)
    return Plan(slot, np.concatenate([plan.order[~np.isin(plan.order, last)], last]))


def computation_of(tasks: list[Task], work: Floats, slots: Indices, fleet: Fleet) -> float:
    """The computation cost of them all, each on its slot."""
    columns = fleet.table.columns
    memory = np.array([max(task.memory or 0.0, _expected_memory(task)) for task in tasks])
    run_time = work / columns.mips[slots] * [task.wants.cores for task in tasks]
    each = costs.computation_cost(columns.cpu_price[slots], run_time, columns.memory_price[slots], memory)
    return float(each.sum())


def traffic_of(tasks: list[Task], slots: Indices, fleet: Fleet, weight: float) -> Floats:
    """The MB that each task would be charged for. A blob travels once to a node that lacks it."""
    users = Counter(blob for task in tasks for blob in task.blobs)
    sent: set[tuple[str, Blob]] = set()
    traffic = []
    for task, column in zip(tasks, slots.tolist(), strict=True):
        node, size = fleet.table.slots[column].node, weight * (task.input + output_of(task))
        for blob in task.blobs:
            if blob.digest not in node.holds and (node.name, blob) not in sent:
                sent.add((node.name, blob))
                size += blob.size * (weight if users[blob] == 1 else 1.0)
        traffic.append(size)
    return np.array(traffic)
