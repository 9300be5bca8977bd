"""Simulated annealing over queues, which keeps the best plan it passes that is within two limits.

It minimises total cost plus a charge for each late task. A step moves a task or swaps two, each to its best
place in the queue. How much worse the step may be is drawn first, so many are refused before a queue is read.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from broker.scheduling.kernels import RandomState, chance, draw, fits, helper, kernel, price, random_state
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Problem
from broker.scheduling.queues import END, Entries, Queues, assess, least_fine, probe, put_in, stage, take_out

_ROUNDS = 48  # the temperature, the charge and the clock are looked at between rounds
_LEAST_STRIDE = 200  # steps in a round
_HOT, _COLD = 0.25, 0.012  # as shares of a task's mean cost and of the charge
_NEAR = 24  # half the time, a task's partner is among this many on either side of it, by work
_THOROUGH = 2000  # steps a task; a shorter search starts cooler, as it has no time to recover from the heat

_STATE = np.dtype(
    [(name, np.float64) for name in ("cost", "most_cost", "charge", "best")]
    + [(name, np.int64) for name in ("late", "most_late")]
)


@dataclass(frozen=True)
class Goal:
    """Minimise `cost + charge × late` among plans with at most `most_cost` and `most_late`."""

    charge: float
    most_cost: float
    most_late: int


def anneal(problem: Problem, start: Plan, goal: Goal, seed: int, steps: int, seconds: float | None) -> Plan:
    """The best plan found from `start`, which must be within the goal's limits."""
    began = time.perf_counter()
    queues = Queues(problem, start)
    placed = np.flatnonzero(start.slot != NOWHERE)
    by_work = placed[problem.tasks.work[placed].argsort(kind="stable")]
    cost = float(queues.entries["price"].sum() + queues.entries["violation"].sum())
    late = int(queues.entries["late"].sum())
    state = np.array(
        [(cost, goal.most_cost, goal.charge, cost + goal.charge * late, late, goal.most_late)], _STATE
    )
    best, random = queues.links(), random_state(seed)

    cold = _COLD * goal.charge
    thoroughness = min(1.0, steps / len(placed) / min(_THOROUGH, 50 * len(placed)))
    hot = max(cold, _HOT * max(cost / len(placed), goal.charge) * thoroughness)
    charge, done, progress = goal.charge, 0, 0.0
    while progress < 1.0:
        stride = min(max(steps // _ROUNDS, _LEAST_STRIDE), steps - done)
        if seconds is not None:
            spent = time.perf_counter() - began
            stride = min(stride, max(_LEAST_STRIDE, int(done * seconds / _ROUNDS / spent)))
        temperature = hot * (cold / hot) ** progress
        _walk(*queues.tables, queues.entries, by_work, state, best, random, stride, temperature, charge)
        done += stride
        progress = done / steps
        if seconds is not None:
            progress = max(progress, (time.perf_counter() - began) / max(seconds, 1e-9))
        charge = _steer(charge, goal, state[0])
    return queues.plan(best)


def _steer(charge: float, goal: Goal, state: Any) -> float:
    """The next charge: higher while too many tasks are late, so that the walk returns within the limit."""
    if state["late"] > goal.most_late:
        return min(charge * 3.0, 1e12 * goal.charge)
    return max(goal.charge, charge / 1.2)


@helper
def _propose(entries: Entries, by_work: Indices, count: int, random: RandomState) -> tuple[int, int, int]:
    """A task, the slot it goes to, and the task that it swaps with there, or else that slot's head."""
    rank, move = draw(random, len(by_work)), draw(random, 16 * (2 * _NEAR + 1))
    near, move = rank + (move >> 4) - _NEAR, move & 15
    if move < 2:
        s = draw(random, len(entries) - count)
        return by_work[rank], s, count + s
    anyone = draw(random, len(by_work))
    u = by_work[near if (move >= 8) & (near >= 0) & (near < len(by_work)) else anyone]
    return by_work[rank], entries[u].slot, u


@helper
def _price(tasks: Floats, slots: Floats, kind: Indices, ready: Floats, t: int, s: int) -> float:
    if t >= len(kind):
        return 0.0
    cost = price(tasks, slots, t, s)
    return cost if fits(tasks, slots, ready[kind[t], s], t, s) else np.inf


@helper
def _stray(entries: Entries, head: int, out: int, after: int, random: RandomState) -> int:
    """Usually `after`, but now and then any place in the queue, so that every order can be reached."""
    if draw(random, 16) != 0:
        return after
    after, seen, t = head, 1, entries[head].next
    while t != END:
        if t != out:
            seen += 1
            after = t if draw(random, seen) == 0 else after
        t = entries[t].next
    return after


@kernel
def _walk(
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    entries: Entries,
    by_work: Indices,
    states: Any,
    best: Indices,
    random: RandomState,
    steps: int,
    temperature: float,
    charge: float,
) -> None:
    """In each step, task `t` goes from slot `a` to slot `b`, and `u` from `b` to `a`."""
    count, state = len(kind), states[0]
    for step in range(steps):
        t, b, u = _propose(entries, by_work, count, random)
        a = entries[t].slot
        head_a, head_b = entries[count + a], entries[count + b]
        old_violation, old_late = head_b.violation, head_b.late
        if a == b:
            u, leaves_b = count + a, t
        else:
            leaves_b = u
            old_violation += head_a.violation
            old_late += head_a.late

        t_price, u_price = _price(tasks, slots, kind, ready, t, b), _price(tasks, slots, kind, ready, u, a)
        repriced = (t_price - entries[t].price) + (u_price - entries[u].price)
        # What the queues may cost in violations and charges, if the step is to be taken.
        room = old_violation + charge * old_late - repriced - temperature * math.log(chance(random))
        t_staged, u_staged = stage(tasks, slots, kind, ready, t, b), stage(tasks, slots, kind, ready, u, a)
        fine_a = least_fine(slots, entries, a, u, u_staged, charge)
        if not fine_a + least_fine(slots, entries, b, t, t_staged, charge) <= room:
            continue
        fine_b, t_after = probe(slots, entries, b, leaves_b, t, t_staged, charge)
        if fine_a + fine_b > room:
            continue
        violation_a, late_a, u_after = 0.0, 0, END
        if a != b:
            fine_a, u_after = probe(slots, entries, a, t, u, u_staged, charge)
            if fine_a + fine_b > room:
                continue
            u_after = _stray(entries, count + a, t, u_after, random)
            violation_a, late_a = assess(slots, entries, a, t, u, u_staged, u_after)
        t_after = _stray(entries, count + b, leaves_b, t_after, random)
        violation_b, late_b = assess(slots, entries, b, leaves_b, t, t_staged, t_after)
        if not violation_a + violation_b + charge * (late_a + late_b) <= room:
            continue

        take_out(entries, count + a, t)
        if u < count:
            take_out(entries, count + b, u)
            put_in(entries, a, u, u_staged, u_price, u_after)
        put_in(entries, b, t, t_staged, t_price, t_after)
        head_a.violation, head_a.late = violation_a, late_a
        head_b.violation, head_b.late = violation_b, late_b
        state.cost += repriced + (violation_a + violation_b - old_violation)
        state.late += late_a + late_b - old_late

        objective = state.cost + state.charge * state.late
        within = (state.cost <= state.most_cost) & (state.late <= state.most_late)
        # Copying a large plan at every gain would take longer than the search.
        if within and objective < state.best * (1.0 - 1e-9) and step % (1 + count // 1024) == 0:
            state.best = objective
            for i in range(len(entries)):
                best[i] = entries[i].next
