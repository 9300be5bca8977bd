"""Round robin: the next slot in turn that could run the task within its deadline, were the slot idle."""

import numpy as np

from broker.scheduling.kernels import DEADLINE, MIPS, WORK, fits, kernel, tables
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Policy, Problem, Search


@kernel
def _assign(tasks: Floats, slots: Floats, kind: Indices, ready: Floats, last: int, slot: Indices) -> None:
    count = slots.shape[1]
    for t in range(len(slot)):
        slot[t] = NOWHERE
        for turn in range(count):
            s = (last + 1 + turn) % count
            if not fits(tasks, slots, ready[kind[t], s], t, s):
                continue
            if tasks[WORK, t] / slots[MIPS, s] < tasks[DEADLINE, t]:
                slot[t] = s
                break
            if slot[t] == NOWHERE:
                slot[t] = s
        if slot[t] != NOWHERE:
            last = slot[t]


def plan(problem: Problem, search: Search) -> Plan:
    slot = np.empty(len(problem.tasks), np.int64)
    _assign(*tables(problem), int(search.last_slot), slot)
    return Plan(slot, np.arange(len(slot), dtype=np.int64))


POLICY = Policy("round-robin", "The next slot in turn that is fast enough for the deadline", plan)
