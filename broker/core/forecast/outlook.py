"""What a forecast says of each unfinished batch: when it will end, and which of its deadlines are at risk."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from broker.core.forecast.sample import Sample, Timing
from broker.core.specs import BatchSpec
from broker.scheduling import list_schedule as rules
from broker.scheduling.problem import NOWHERE, Floats

TASKS_NAMED = 6  # for each batch


class TaskAtRisk(NamedTuple):
    """A task that may well miss its deadline, or its batch's."""

    left: float  # seconds until that; negative once it has passed
    id: str
    running: bool
    late_by: float | None  # None if there is no telling when it will end; 0 if only the margin is too small
    stranded: bool  # no present node can take it, or a task that it waits for
    times_out: bool  # it, or a task that it waits for


@dataclass
class BatchOutlook:
    """Tasks without any deadline are neither at risk nor unknown."""

    owner: str
    finish: float | None = 0.0  # seconds from its receipt; None while that is unknown
    exact: bool = True  # otherwise the counts are scaled up from a sample
    at_risk: float = 0.0
    overdue: float = 0.0  # of those at risk
    unknown: float = 0.0  # tasks of which it cannot be said whether they will be in time
    soonest: list[TaskAtRisk] = field(default_factory=list)  # of those at risk


Outlook = dict[str, BatchOutlook]  # by batch


def read_outlook(sample: Sample, schedule: Floats) -> Outlook:
    outlook = {spec.id: BatchOutlook(spec.owner) for spec in sample.batches}
    for spec, number, weight, fate, task in _tasks(sample, schedule):
        seen = outlook.setdefault(spec.id, BatchOutlook(spec.owner))
        known = not task.guessed and fate != rules.STRANDED
        seen.exact &= weight == 1
        if seen.finish is not None:
            seen.finish = max(seen.finish, sample.now + task.end - spec.received) if known else None
        if task.due == math.inf:
            continue
        if (
            task.due < 0
            or fate == rules.STRANDED
            or (known and (fate != rules.RUNS or task.cautious_end > task.due))
        ):
            seen.at_risk += weight
            seen.overdue += weight * (task.due < 0)
            late_by = max(task.end - task.due, 0.0) if known else None
            named = (spec.task_name(number), number in sample.running, late_by)
            seen.soonest.append(TaskAtRisk(task.due, *named, fate == rules.STRANDED, fate == rules.TIMES_OUT))
        elif not known:
            seen.unknown += weight
    for seen in outlook.values():
        seen.soonest = sorted(seen.soonest, key=lambda task: (task.left, len(task.id), task.id))[:TASKS_NAMED]
    for name in sample.unread:
        outlook[name].finish = None
    return outlook


def _tasks(sample: Sample, schedule: Floats) -> Iterator[tuple[BatchSpec, int, float, float, Timing]]:
    """Those that run and then those that wait: the batch, the id, the weight, the fate and the times."""
    to_check = set(sample.rows["id"][sample.rows["apart"] != NOWHERE].tolist())
    for number, (batch, timing) in sample.running.items():
        if number not in to_check:
            yield (
                batch.spec,
                number,
                1.0,
                rules.TIMES_OUT if number in sample.too_long else rules.RUNS,
                timing,
            )
    given = sample.rows[["batch", "id", "weight", "due"]].tolist()
    found = schedule[[rules.FATE, rules.END, rules.CAUTIOUS_END, rules.GUESSED]].T.tolist()
    for (index, number, weight, due), (fate, *times) in zip(given, found, strict=True):
        yield sample.batches[index], number, weight, fate, Timing(due, *times)
