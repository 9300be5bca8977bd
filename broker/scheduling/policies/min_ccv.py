"""Min-CCV (Hoseiny et al. 2021): each task, in arrival order, to the slot where it costs least in total."""

import numpy as np

from broker.scheduling.kernels import (
    FREE_AT,
    TRANSFER,
    end_time,
    first_least,
    fits,
    kernel,
    price,
    response_time,
    tables,
    violation,
)
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Policy, Problem, Search


@kernel
def _assign(
    tasks: Floats, slots: Floats, kind: Indices, ready: Floats, scores: Floats, slot: Indices
) -> None:
    for t in range(len(slot)):
        k, travels = kind[t], tasks[TRANSFER, t] > 0.0
        for s in range(len(scores)):
            end = end_time(tasks, slots, ready[k, s], slots[FREE_AT, s], t, s, travels)
            total = price(tasks, slots, t, s) + violation(tasks, response_time(tasks, slots, end, t, s), t)
            scores[s] = total if fits(tasks, slots, ready[k, s], t, s) else np.inf
        s = slot[t] = first_least(scores)
        if s != NOWHERE:
            slots[FREE_AT, s] = end_time(tasks, slots, ready[k, s], slots[FREE_AT, s], t, s)


def plan(problem: Problem, search: Search) -> Plan:
    slot = np.empty(len(problem.tasks), np.int64)
    _assign(*tables(problem), np.empty(len(problem.slots)), slot)
    return Plan(slot, np.arange(len(slot), dtype=np.int64))


POLICY = Policy("min-ccv", "In arrival order, the slot with the least total cost", plan)
