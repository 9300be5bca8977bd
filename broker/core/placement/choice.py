"""How the nodes compare for one task: for choosing a slot outside the plan, and for `broker explain`."""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from broker.core.placement.fit import PASSING
from broker.core.placement.fleet import Fleet
from broker.core.placement.slot_figures import loads_for, prices_for, speeds_for
from broker.core.placement.snapshot import LARGE_BLOB
from broker.core.placement.table import Table
from broker.core.prediction.work import is_sized, output_of, work_of
from broker.core.state.node import Slot
from broker.core.state.task import Task
from broker.core.state.transitions import NodeState
from broker.scheduling import costs
from broker.scheduling.problem import NOWHERE, Floats, Indices

NODES_SHOWN = 4
NODES_NAMED = 200  # only this many are asked why they are ruled out
_RESTING = {NodeState.QUARANTINED: "quarantined", NodeState.DRAINED: "drained by the operator"}


@dataclass(frozen=True)
class SlotPredictions:
    """For each slot of the table, what would happen to the task there."""

    fits: NDArray[np.bool_]
    response: Floats
    cost: Floats  # computation and communication


def predict_slots(task: Task, fleet: Fleet, wait: Floats, now: float) -> SlotPredictions:
    table = fleet.table
    columns, memory = table.columns, fleet.memory_of(task)
    traffic: float | Floats = task.spec.input + output_of(task)
    for blob in task.blobs:
        if blob.size > LARGE_BLOB:
            traffic = traffic + blob.size * table.spread([blob.digest not in n.holds for n in table.nodes])
    run_time = work_of(task) / speeds_for(task, table)
    if task.options.initializer:
        run_time += loads_for(task, fleet, now)
    return SlotPredictions(
        fits=table.fitting(task.needs, memory),
        response=now - task.received + wait + run_time + traffic / columns.bandwidth + columns.round_trip,
        cost=costs.computation_cost(prices_for(task, table), run_time, columns.memory_price, memory)
        + costs.communication_cost(columns.bandwidth_price, traffic),
    )


def _waits(task: Task, table: Table, now: float) -> Floats:
    """How long the task would wait for each slot, behind the tasks that were planned ahead of it."""
    made = task.round
    if not made or not made.plan or made.turn is None or made.slots is not table.slots:
        return table.free_at(now)
    ahead = made.plan.order[: made.turn[task.row]]
    ahead = ahead[made.plan.slot[ahead] != NOWHERE]
    work = np.bincount(made.plan.slot[ahead], made.problem.tasks.work[ahead], len(table.slots))
    since = now - task.received - made.problem.tasks.waited[task.row]
    waits: Floats = np.maximum(made.problem.slots.free_at + work / table.columns.mips - since, 0.0)
    return waits


def _least(values: Floats, columns: Indices) -> Indices:
    """Enough of the columns with the least values to span the nodes shown, without sorting them all."""
    count = 64 * NODES_SHOWN
    return columns if len(columns) <= count else columns[np.argpartition(values[columns], count)[:count]]


def compare(task: Task, fleet: Fleet, now: float, why: str, chosen: Slot | None) -> dict[str, Any]:
    """The chosen node first, then the best of the others, each by its best slot."""
    table = fleet.table
    waits = _waits(task, table, now)
    if chosen:
        waits[chosen.column] = max(chosen.busy_until - now, 0.0)
    seen = predict_slots(task, fleet, waits, now)
    late = np.maximum(seen.response - task.deadline, 0.0) if task.deadline else np.zeros(len(waits))
    fitting = np.flatnonzero(seen.fits)
    in_time = late[fitting] == 0
    best = np.concatenate([_least(seen.cost, fitting[in_time]), _least(late, fitting[~in_time])])
    ranked = best[np.lexsort((seen.response[best], seen.cost[best], late[best]))]
    options: dict[str, dict[str, Any]] = {}
    for column in ([chosen.column] if chosen else []) + ranked.tolist():
        if len(options) == NODES_SHOWN:
            break
        if (name := table.slots[column].node.name) not in options:
            response = float(seen.response[column])
            violation = task.violation(response, task.own_deadline)
            options[name] = {
                "node": name,
                "response_time": round(response, 5),
                "cost": round(float(seen.cost[column]), 6),
                "violation_cost": round(violation, 6),
            }
    return {
        "why": why,
        "work": round(work_of(task), 1),
        "sized": is_sized(task),
        "memory": round(fleet.memory_of(task), 1),
        "options": list(options.values()),
        "ruled_out": refusals(task, fleet) if len(fitting) < len(waits) or fleet.resting else {},
    }


def refusals(task: Task, fleet: Fleet) -> dict[str, list[str]]:
    """The nodes that cannot take the task, by reason."""
    refused = defaultdict(list)
    for node in itertools.islice(fleet.nodes.values(), NODES_NAMED):
        why = fleet.why_not(task, node)
        if why and (why not in PASSING or node.state is NodeState.READY):
            refused[why.describe(task.needs, node)].append(node.name)
        elif node.state is not NodeState.READY:
            refused[_RESTING.get(node.state, "leaving or pausing")].append(node.name)
    return dict(refused)
