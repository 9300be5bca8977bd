"""Min-V (Hoseiny et al. 2021): earliest deadline first, to the cheapest slot that meets the deadline."""

import numpy as np

from broker.scheduling.kernels import (
    DEADLINE,
    FREE_AT,
    TRANSFER,
    end_time,
    first_least,
    fits,
    helper,
    kernel,
    price,
    response_time,
    tables,
    violation,
)
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Policy, Problem, Search


@helper
def _least_violation(tasks: Floats, responses: Floats, t: int) -> int:
    """Violation cost never falls as the response time grows, so the quickest slot has the least.

    An earlier slot may tie with it, as within the QoS tolerance; if any does, the quickest of them does.
    """
    quickest = first_least(responses)
    rival = first_least(responses[: max(quickest, 0)])
    if rival == NOWHERE:
        return quickest
    least = violation(tasks, responses[quickest], t)
    if violation(tasks, responses[rival], t) <= least:
        for s in range(quickest):
            if responses[s] < np.inf and violation(tasks, responses[s], t) <= least:
                return s
    return quickest


@kernel
def _assign(
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    prices: Floats,
    responses: Floats,
    slot: Indices,
) -> None:
    for t in range(len(slot)):
        k, travels = kind[t], tasks[TRANSFER, t] > 0.0
        in_time = 0
        for s in range(len(prices)):
            end = end_time(tasks, slots, ready[k, s], slots[FREE_AT, s], t, s, travels)
            response = response_time(tasks, slots, end, t, s)
            possible = fits(tasks, slots, ready[k, s], t, s)
            meets = possible & (response <= tasks[DEADLINE, t])
            cost = price(tasks, slots, t, s)
            prices[s] = cost if meets else np.inf
            responses[s] = response if possible else np.inf
            in_time += meets
        s = slot[t] = first_least(prices) if in_time else _least_violation(tasks, responses, t)
        if s != NOWHERE:
            slots[FREE_AT, s] = end_time(tasks, slots, ready[k, s], slots[FREE_AT, s], t, s)


def assign(problem: Problem, order: Indices) -> Plan:
    """Min-V's choice of slot for each task, taking them in the given order."""
    tasks, slots, kind, ready = tables(problem)
    chosen, slot = np.empty((2, len(order)), np.int64)
    prices, responses = np.empty((2, len(problem.slots)))
    # Sorting the table first spares the kernel a cache miss for every field of every task.
    _assign(tasks.take(order, axis=1), slots, kind[order], ready, prices, responses, chosen)
    slot[order] = chosen
    return Plan(slot, order)


def plan(problem: Problem, search: Search) -> Plan:
    return assign(problem, (problem.tasks.deadline - problem.tasks.waited).argsort(kind="stable"))


POLICY = Policy("min-v", "Earliest deadline first, the cheapest slot that meets it", plan, replans=True)
