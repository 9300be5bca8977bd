"""Turns waiting tasks and live nodes into a problem for a policy."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from broker.core.estimator import Estimate
from broker.core.fleet import Fleet, Table, output_of, work_of
from broker.core.model import Blob, Needs, Reservation, Task
from broker.scheduling.problem import Floats, Problem, Tasks

LARGE_BLOB = 0.25  # MB; the travel of anything smaller is not worth planning for


def snapshot(tasks: Sequence[Task], fleet: Fleet, free_at: Floats, now: float) -> Problem:
    """Every task must have a deadline."""
    table = fleet.table
    users = Counter(blob for task in tasks for blob in task.blobs if blob.size >= LARGE_BLOB)
    kinds: dict[tuple[Needs, tuple[Blob, ...], tuple[Reservation, ...]], int] = {}
    windows = {kept: (kept.start(now) - now) * node.mips for node, kept in fleet.reservations.items()}  # MI
    rows, margin = [], cache(Estimate.margin)
    for task in tasks:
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
        kind = kinds.setdefault((task.needs, shared, behind), len(kinds))
        memory = fleet.memory_of(task)
        rows.append((work, memory, traffic, task.deadline, task.qos, task.penalty, now - task.received, kind))
    columns = np.ascontiguousarray(np.array(rows, dtype=np.float64).reshape(-1, 8).T)
    works, memories, traffics, deadlines, qos, penalties, waited, kind_of = columns
    ready = np.empty((len(kinds), len(table.slots)))
    for (needs, blobs, behind), kind in kinds.items():
        ready[kind] = np.where(table.allowed(needs), _travel_time(blobs, table) if blobs else 0.0, np.inf)
        for kept in behind:  # too long to fill the time until a task of several cores starts there
            end = kept.start(now) - now + work_of(kept.task) / kept.slots[0].node.mips
            ready[kind, [slot.column for slot in kept.slots]] += end
    offered = _memory_by_slot(table, free_at, float(memories.max(initial=0.0)))
    return Problem(
        Tasks(
            works, memories, traffics, deadlines, qos, penalties, waited, traffics, kind_of.astype(np.int64)
        ),
        replace(table.columns, memory=offered, free_at=free_at),
        ready,
    )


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
