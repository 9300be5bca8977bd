"""What the model predicts of a plan."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from broker.scheduling.kernels import (
    DEADLINE,
    FREE_AT,
    end_time,
    fits,
    kernel,
    price,
    response_time,
    tables,
    violation,
)
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Problem


@dataclass(frozen=True)
class Outcome:
    """One entry a task. A task that is placed nowhere costs nothing and never responds."""

    start: Floats  # from now
    response: Floats  # from its receipt
    price: Floats  # computation + communication cost
    violation: Floats
    met: NDArray[np.bool_]

    @property
    def total_cost(self) -> float:
        return float(self.price.sum() + self.violation.sum())

    @property
    def deadlines_met(self) -> int:
        return int(np.count_nonzero(self.met))


@kernel
def _follow(
    tasks: Floats, slots: Floats, kind: Indices, ready: Floats, slot: Indices, order: Indices, out: Floats
) -> None:
    for i in range(len(order)):
        t = order[i]
        s = slot[t]
        if s == NOWHERE:
            out[0, t] = out[1, t] = np.inf
            continue
        free, earliest = slots[FREE_AT, s], ready[kind[t], s]
        slots[FREE_AT, s] = end_time(tasks, slots, earliest, free, t, s)
        out[0, t] = free if free > earliest else earliest
        out[1, t] = response_time(tasks, slots, slots[FREE_AT, s], t, s)
        out[2, t] = price(tasks, slots, t, s)
        out[3, t] = violation(tasks, out[1, t], t)


def predict(problem: Problem, plan: Plan) -> Outcome:
    out = np.zeros((4, len(problem.tasks)))
    _follow(*tables(problem), np.array(plan.slot, np.int64), np.array(plan.order, np.int64), out)
    return Outcome(out[0], out[1], out[2], out[3], met=out[1] <= problem.tasks.deadline)


@kernel
def _could_meet(tasks: Floats, slots: Floats, kind: Indices, ready: Floats, met: NDArray[np.bool_]) -> None:
    for t in range(len(met)):
        for s in range(slots.shape[1]):
            if met[t]:
                break
            earliest = ready[kind[t], s]
            end = end_time(tasks, slots, earliest, slots[FREE_AT, s], t, s)
            in_time = response_time(tasks, slots, end, t, s) <= tasks[DEADLINE, t]
            met[t] = in_time & fits(tasks, slots, earliest, t, s)


def could_meet(problem: Problem) -> NDArray[np.bool_]:
    """The tasks that would meet their deadlines if they ran first on some slot."""
    met = np.zeros(len(problem.tasks), np.bool_)
    _could_meet(*tables(problem), met)
    return met
