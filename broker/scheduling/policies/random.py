"""Random: each task to any slot that it fits."""

import numpy as np

from broker.scheduling.kernels import RandomState, any_slot, kernel, random_state, tables
from broker.scheduling.problem import Floats, Indices, Plan, Policy, Problem, Search


@kernel
def _assign(
    tasks: Floats, slots: Floats, kind: Indices, ready: Floats, random: RandomState, slot: Indices
) -> None:
    for t in range(len(slot)):
        slot[t] = any_slot(tasks, slots, ready, kind[t], t, random)


def plan(problem: Problem, search: Search) -> Plan:
    slot = np.empty(len(problem.tasks), np.int64)
    _assign(*tables(problem), random_state(search.seed), slot)
    return Plan(slot, np.arange(len(slot), dtype=np.int64))


POLICY = Policy("random", "Any slot that fits", plan)
