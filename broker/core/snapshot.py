"""Turns waiting tasks and live nodes into a problem for a policy."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from broker.core.estimator import Estimate
from broker.core.fleet import Fleet, Table, output_of, work_of
from broker.core.model import Blob, Needs, Reservation, Task
from broker.scheduling.problem import NOWHERE, Floats, Problem, Tasks

LARGE_BLOB = 0.25  # MB; the travel of anything smaller is not worth planning for
LEEWAY = 0.1  # of its batch's time left: how late a task may be on its booked slot, and stay there


def snapshot(tasks: Sequence[Task], fleet: Fleet, free_at: Floats, now: float) -> Problem:
    """Every task must have a deadline."""
    table = fleet.table
    users = Counter(blob for task in tasks for blob in task.blobs if blob.size >= LARGE_BLOB)
    kinds: dict[tuple[Needs, tuple[Blob, ...], tuple[Reservation, ...], int, bool], int] = {}
    windows = {kept: (kept.start(now) - now) * node.mips for node, kept in fleet.reservations.items()}  # MI
    rows, margin = [], cache(Estimate.margin)
    needed = [fleet.memory_of(task) for task in tasks]
    offered = _memory_by_slot(table, free_at, max(needed, default=0.0))
    booked = _booked_slots(tasks, fleet, offered, free_at, now)
    for task, memory in zip(tasks, needed, strict=True):
        traffic = task.input + output_of(task)
        shared: tuple[Blob, ...] = ()
        for blob in task.blobs if users else ():
            # A blob of the task's own travels wherever it goes. A shared one travels once to each node.
            if users[blob] > 1 or (users[blob] and _is_held(blob, table)):
                shared += (blob,)
            elif users[blob]:
                traffic += blob.size
        work = work_of(task) * (1 + margin(task.estimate, task.work is not None, task.penalty))
        behind = (
            tuple(kept for kept in windows if work > windows[kept] and not goes_first(task, kept))
            if windows
            else ()
        )
        alike = (task.needs, shared, behind, booked.get(task, NOWHERE), task in booked and task.takes_inputs)
        kind = kinds.setdefault(alike, len(kinds))
        qos = task.qos if task.batch.finish_by is None else 100.0  # or each task would use up the tolerance
        rows.append((work, memory, traffic, task.deadline, qos, task.penalty, now - task.received, kind))
    columns = np.ascontiguousarray(np.array(rows, dtype=np.float64).reshape(-1, 8).T)
    works, memories, traffics, deadlines, levels, penalties, waited, kind_of = columns
    ready = np.empty((len(kinds), len(table.slots)))
    for (needs, blobs, behind, column, takes_inputs), kind in kinds.items():
        ready[kind] = np.where(table.allowed(needs), _travel_time(blobs, table) if blobs else 0.0, np.inf)
        if column != NOWHERE:  # or else a node that holds more of its parents' results
            nearer = takes_inputs & (ready[kind] < ready[kind, column])
            nearer[column] = True
            ready[kind, ~nearer] = np.inf
        for kept in behind:  # too long to fill the time until a task of several cores starts there
            end = kept.start(now) - now + work_of(kept.task) / kept.slots[0].node.mips
            ready[kind, [slot.column for slot in kept.slots]] += end
    return Problem(
        Tasks(
            works,
            memories,
            traffics,
            deadlines,
            levels,
            penalties,
            waited,
            traffics,
            kind_of.astype(np.int64),
        ),
        replace(table.columns, memory=offered, free_at=free_at),
        ready,
    )


def _booked_slots(
    tasks: Sequence[Task], fleet: Fleet, memory: Floats, free_at: Floats, now: float
) -> dict[Task, int]:
    """The policy sees only the slot that a task is booked on, for as long as it would be in time there."""
    table, columns, ends = fleet.table, {}, dict[int, float]()
    for task in sorted((task for task in tasks if task.booking), key=lambda task: task.due):
        assert task.booking and task.batch.finish_by
        slot, column = task.booking.slot, task.booking.slot.column
        if table.slots[column : column + 1] != [slot] or slot.reservation:
            continue
        end = ends.get(column, now + free_at[column]) + work_of(task) / slot.node.mips
        left = task.received + task.batch.finish_by - now
        in_time = end <= min(task.due + LEEWAY * left, task.own_due - slot.node.round_trip)
        if in_time and table.allowed(task.needs)[column] and fleet.memory_of(task) <= memory[column]:
            columns[task], ends[column] = column, end
    return columns


def goes_first(task: Task, kept: Reservation) -> bool:
    """A more pressing task that was already waiting does.

    There are only so many, so none starves the other.
    """
    wide = kept.task
    ahead = task.received <= kept.made and (task.due, task.id) < (wide.due, wide.id)
    return ahead and task.batch.owner == wide.batch.owner


def _is_held(blob: Blob, table: Table) -> bool:
    return any(blob.digest in node.holds for node in table.nodes)


def _travel_time(blobs: tuple[Blob, ...], table: Table) -> Floats:
    missing = [sum(blob.size for blob in blobs if blob.digest not in node.holds) for node in table.nodes]
    return table.spread(missing) / table.columns.bandwidth


def _memory_by_slot(table: Table, free_at: Floats, largest: float) -> Floats:
    """A node's n-th slot offers an n-th of its memory, so a plan uses only as many slots as can run at once.

    Slots that hold more than their share come first, since a large task must wait for them; then the rest,
    soonest free first.
    """
    memory = table.columns.memory
    crowded = np.flatnonzero((table.counts > 1) & (memory[table.first] < largest * table.counts))
    if len(crowded):
        memory = memory.copy()
    for index in crowded:
        node = table.nodes[index]
        share = node.memory / len(node.working)
        ranked = sorted(
            (-(s.reserved > share) * s.reserved, free_at[s.column], s.column) for s in node.working
        )
        for rank, (_, _, column) in enumerate(ranked, 1):
            memory[column] = node.memory / rank
    return memory
