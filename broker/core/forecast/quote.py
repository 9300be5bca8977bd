"""What a forecast says of a proposed batch: its cost, its finish and its deadlines at risk."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from broker.core import billing
from broker.core.forecast.sample import Sample
from broker.core.specs import Blob
from broker.core.state.task import Task
from broker.scheduling import costs
from broker.scheduling import list_schedule as rules
from broker.scheduling.problem import NOWHERE, Floats, Indices


@dataclass(frozen=True)
class Quote:
    """Counts are of tasks, and are scaled up where a sample stood for them."""

    computation_cost: float
    communication_cost: float
    violation_cost: float
    finish_time: float | None  # from now; None if no task would run
    at_risk: float  # that would miss their own deadlines, with the planner's margin for error
    unknown: float  # others whose own deadlines rest on a guess
    finish_guessed: bool
    misses_finish_by: bool  # likewise, or since some task would not run
    dropped: float
    timed_out: float  # that would run past their timeouts, or depend on one that would
    stranded: float  # that fit no node, or depend on one that does not
    uncheckable: float  # those of them that would run on a guest, and that nobody present could check
    unsized: float
    unknown_memory: float
    queued: float  # others' tasks that wait for the same nodes
    queue_sampled: bool
    queue_guessed: bool


def read_quote(sample: Sample, schedule: Floats) -> Quote:
    count = len(sample.proposed)
    rows, own, weight = (
        sample.rows[:count],
        schedule[:, :count],
        float(sample.rows["weight"][:count].max(initial=1)),
    )
    placed, run = own[rules.FATE] != rules.STRANDED, np.flatnonzero(own[rules.SLOT] != NOWHERE)
    tasks, ends = [sample.proposed[row] for row in run], own[rules.END, run].tolist()
    # A task that is checked is paid for twice.
    checked = np.flatnonzero(own[rules.FIRST_RUN] != NOWHERE)
    runs = np.concatenate([run, checked])
    slots = np.concatenate([own[rules.SLOT, run], own[rules.FIRST_RUN, checked]]).astype(np.int64)
    columns, billed = sample.columns, [sample.proposed[row] for row in runs]
    run_time = (rows["work"] * rows["cores"])[runs] / sample.slots[rules.SPEED, slots]
    memory = np.array([_billed_memory(task) for task in billed])
    computation = costs.computation_cost(
        columns.cpu_price[slots], run_time, columns.memory_price[slots], memory
    )
    for row, task in enumerate(billed):
        if task.options.gpu_count:
            price = billing.gpu_price_a_second(task.options, sample.nodes[slots[row]])
            computation[row] += price * run_time[row] / task.wants.cores
    traffic = weight * (rows["traffic"] + own[rules.FETCHED])[runs] + _staged(sample, billed, slots, weight)
    violation = weight * sum(
        task.violation(end, task.own_deadline) for task, end in zip(tasks, ends, strict=True)
    )
    finish_by = sample.proposed[0].batch.finish_by if count else None
    if tasks:  # the last to end prices the batch's lateness
        violation += tasks[int(np.argmax(ends))].violation(max(ends), finish_by)

    cautious_end = np.where(
        (own[rules.SLOT] == NOWHERE) | (own[rules.FATE] != rules.RUNS), np.inf, own[rules.CAUTIOUS_END]
    )
    deadlines = np.array([task.own_deadline or np.inf for task in sample.proposed])
    guessed = own[rules.GUESSED] > 0
    able = list(itertools.compress(sample.proposed, placed))
    queue = sample.rows[count:][schedule[rules.FATE, count:] != rules.STRANDED] if able else rows[:0]
    return Quote(
        computation_cost=weight * float(computation.sum()),
        communication_cost=float(costs.communication_cost(columns.bandwidth_price[slots], traffic).sum()),
        violation_cost=violation,
        finish_time=max(ends, default=None),
        at_risk=weight * int((cautious_end > deadlines).sum()),
        unknown=weight * int((guessed & (cautious_end <= deadlines) & (deadlines < np.inf)).sum()),
        finish_guessed=bool((guessed & placed).any()),
        misses_finish_by=bool((cautious_end > (finish_by or np.inf)).any()),
        dropped=weight * int((own[rules.FATE] == rules.DROPPED).sum()),
        timed_out=weight * int((own[rules.FATE] == rules.TIMES_OUT).sum()),
        stranded=weight * (count - len(able)),
        uncheckable=weight * int((~placed[checked]).sum()),
        unsized=weight * int((~rows["sized"] & placed).sum()),
        unknown_memory=weight
        * sum(not task.options.memory and task.estimate.usual_peak() is None for task in able),
        queued=float(queue["weight"].sum()),
        queue_sampled=bool((queue["weight"] > 1).any()),
        queue_guessed=bool(able and (sample.slots[rules.UNCERTAIN].any() or not queue["sized"].all())),
    )


def _billed_memory(task: Task) -> float:
    """What is stated, or the peak if that is more. The peak is less than what is reserved for it."""
    stated, peak = task.options.memory, task.estimate.usual_peak()
    return max(stated or 0.0, peak) if peak is not None else stated or task.estimate.memory


def _staged(sample: Sample, tasks: list[Task], slots: Indices, weight: float) -> Floats:
    """The MB of blobs that each task would be charged for. A blob travels once to a node that lacks it."""
    users, sent = Counter(blob for task in tasks for blob in task.blobs), set[tuple[int, Blob]]()
    nodes = np.unique(sample.slots[rules.FIRST], return_inverse=True)[1][slots].tolist()
    sizes = np.zeros(len(tasks))
    for row, (task, node) in enumerate(zip(tasks, nodes, strict=True)):
        for blob in task.blobs:
            if blob.digest not in sample.holds[node] and (node, blob) not in sent:
                sent.add((node, blob))
                sizes[row] += blob.size * (weight if users[blob] == 1 else 1.0)
    return sizes
