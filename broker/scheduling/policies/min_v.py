"""Min-V (Hoseiny et al. 2021): earliest deadline first, to the cheapest slot that meets the deadline."""

import numpy as np

from broker.scheduling.kernels import (
    DEADLINE,
    FREE_AT,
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
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    prices: Floats,
    violations: Floats,
    slot: Indices,
) -> None:
    for t in range(len(slot)):
        k = kind[t]
        in_time = 0
        for s in range(len(prices)):
            end = end_time(tasks, slots, ready[k, s], slots[FREE_AT, s], t, s)
            response = response_time(tasks, slots, end, t, s)
            possible = fits(tasks, slots, ready[k, s], t, s)
            meets = possible & (response <= tasks[DEADLINE, t])
            cost, fine = price(tasks, slots, t, s), violation(tasks, response, t)
            prices[s] = cost if meets else np.inf
            violations[s] = fine if possible else np.inf
            in_time += meets
        s = slot[t] = first_least(prices if in_time else violations)
        if s != NOWHERE:
            slots[FREE_AT, s] = end_time(tasks, slots, ready[k, s], slots[FREE_AT, s], t, s)


def assign(problem: Problem, order: Indices) -> Plan:
    """Min-V's choice of slot for each task, taking them in the given order."""
    tasks, slots, kind, ready = tables(problem)
    chosen, slot = np.empty((2, len(order)), np.int64)
    prices, violations = np.empty((2, len(problem.slots)))
    # Sorting the table first spares the kernel a cache miss for every field of every task.
    _assign(tasks.take(order, axis=1), slots, kind[order], ready, prices, violations, chosen)
    slot[order] = chosen
    return Plan(slot, order)


def plan(problem: Problem, search: Search) -> Plan:
    return assign(problem, (problem.tasks.deadline - problem.tasks.waited).argsort(kind="stable"))


POLICY = Policy("min-v", "Earliest deadline first, the cheapest slot that meets it", plan, replans=True)
