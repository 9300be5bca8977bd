"""Which unfinished tasks look likely to miss their deadlines. A long queue is judged from a sample."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from broker.core.fleet import is_sized, work_of
from broker.core.machine import Core
from broker.core.model import Place, Task
from broker.store.batches import StoredBatch, task_id

TASKS_JUDGED = 1000
BATCHES_JUDGED = 100  # the oldest, and as many of the newest
TASKS_NAMED = 6  # for each batch


class TaskAtRisk(NamedTuple):
    left: float  # seconds until its deadline; negative once that has passed
    id: str
    running: bool
    late_by: float | None  # None if there is no telling when it will end
    stranded: bool  # no present node can take it


@dataclass
class Risk:
    """How many of a batch's tasks may miss their deadlines, and those due soonest."""

    owner: str
    exact: bool
    tasks: float = 0.0
    soonest: list[TaskAtRisk] = field(default_factory=list)


def at_risk(core: Core, now: float) -> dict[str, Risk]:
    """By batch id, leaving out batches with nothing at risk."""
    every = core.lifecycle.batches.values()
    ends = (itertools.islice(every, BATCHES_JUDGED), itertools.islice(reversed(every), BATCHES_JUDGED))
    batches = dict.fromkeys(itertools.chain(*ends))
    weights: dict[Task, float] = {}  # how many tasks each stands for
    room = TASKS_JUDGED
    for done, batch in enumerate(sorted(batches, key=lambda batch: len(batch.tasks))):
        sample = _sample(cast(StoredBatch, batch), room // (len(batches) - done))
        room -= len(sample)
        weights |= {task: len(batch.tasks) / len(sample) for task in sample if task.deadline is not None}

    risks: dict[str, Risk] = {}
    for task, end in _forecast(core, weights, now):
        stranded = task.place is Place.BLOCKED
        due = min(task.own_due, task.received + (task.batch.finish_by or math.inf))
        if stranded or (now if end is None else end) > due:
            batch = cast(StoredBatch, task.batch)
            risk = risks.setdefault(batch.id, Risk(batch.owner, weights[task] == 1))
            risk.tasks += weights[task]
            name, running = task_id(batch.number, task.id - batch.first_task), task.place is Place.SENT
            late_by = None if end is None else end - due
            risk.soonest.append(TaskAtRisk(due - now, name, running, late_by, stranded))
    for risk in risks.values():
        risk.soonest = sorted(risk.soonest, key=lambda task: (task.left, len(task.id), task.id))[:TASKS_NAMED]
    return risks


def _sample(batch: StoredBatch, most: int) -> list[Task]:
    tasks = batch.tasks
    if len(tasks) <= 20 * most:
        return list(itertools.islice(tasks.values(), 0, None, -(-len(tasks) // most) or 1))
    ids = range(batch.first_task, batch.first_task + batch.size, -(-batch.size // most))
    return [tasks[number] for number in ids if number in tasks]


def _forecast(core: Core, weights: dict[Task, float], now: float) -> Iterator[tuple[Task, float | None]]:
    """When each will end: on its own slot if it has one, or else with the queue shared out evenly."""
    table = core.fleet.table
    speed, fastest = float(table.columns.mips.sum()), float(table.columns.mips.max(initial=0.0))
    ahead = float(table.free_at(now) @ table.columns.mips)  # MI
    planned: defaultdict[int, list[Task]] = defaultdict(list)
    for task in sorted(weights, key=core.waiting.key):
        if task.place is Place.SENT:
            ends = (max(a.start + a.duration, now) + a.slot.node.round_trip for a in task.attempts if a.sized)
            yield task, min(ends, default=None)
        elif task.place is Place.BLOCKED or not speed or not is_sized(task):
            yield task, None
        elif task.slot and task.slot.node.state == "ready":
            planned[task.slot.column].append(task)
            ahead += work_of(task) * weights[task]
        else:
            work = work_of(task)
            yield task, now + ahead / speed + work / fastest
            ahead += work * weights[task]
    for column, tasks in planned.items():
        slot = table.slots[column]
        order = {task: n for n, task in enumerate(itertools.islice(slot.planned, 4 * len(tasks)))}
        free = max(slot.busy_until, now)
        for task in sorted(tasks, key=lambda task: order.get(task, len(order))):
            run_time = work_of(task) / slot.node.mips  # as now estimated, which its plan may predate
            yield task, free + run_time + slot.node.round_trip
            free += run_time * weights[task]
