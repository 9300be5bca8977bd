"""TCaS (Nguyen et al. 2019): a genetic search for a short makespan and a low price, blind to deadlines.

A chromosome gives each task's slot. Fitness is `0.5 × least time / makespan + 0.5 × least price / price`.
One step is one generation.
"""

import time
from typing import Any

import numpy as np

from broker.scheduling.kernels import (
    FREE_AT,
    RandomState,
    any_slot,
    chance,
    draw,
    end_time,
    fits,
    helper,
    kernel,
    price,
    random_state,
    tables,
)
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Policy, Problem, Search

POPULATION, GENERATIONS = 100, 1000
CROSSOVER, MUTATION = 0.9, 0.1
_CHILD = POPULATION  # the spare row of the genes, where a child is put together
_GENERATIONS_AT_ONCE = 10  # between looks at the clock

Genes = Any  # individuals × tasks, as 32-bit slot numbers


@helper
def _fitness(
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    genes: Genes,
    i: int,
    ideal: tuple[float, float],
    free: Floats,
) -> float:
    for s in range(len(free)):
        free[s] = slots[FREE_AT, s]
    makespan = total = 0.0
    for t in range(len(kind)):
        s = genes[i, t]
        if s != NOWHERE:
            end = free[s] = end_time(tasks, slots, ready[kind[t], s], free[s], t, s)
            makespan = end if end > makespan else makespan
            total += price(tasks, slots, t, s)
    return 0.5 * (ideal[0] / makespan if makespan else 1.0) + 0.5 * (ideal[1] / total if total else 1.0)


@kernel
def _populate(
    tasks: Floats, slots: Floats, kind: Indices, ready: Floats, genes: Genes, random: RandomState
) -> float:
    """Draw the first generation, and return the sum of each task's least price."""
    least_price = 0.0
    for t in range(len(kind)):
        least = np.inf
        for s in range(slots.shape[1]):
            if fits(tasks, slots, ready[kind[t], s], t, s) and price(tasks, slots, t, s) < least:
                least = price(tasks, slots, t, s)
        for i in range(POPULATION):
            genes[i, t] = any_slot(tasks, slots, ready, kind[t], t, random) if least < np.inf else NOWHERE
        least_price += least if least < np.inf else 0.0
    return least_price


@helper
def _spin(fitness: Floats, random: RandomState) -> int:
    """Roulette, by accepting a random individual with the odds of its fitness, which is at most 1."""
    i = 0
    for _ in range(1000):
        i = draw(random, POPULATION)
        if chance(random) < fitness[i]:
            break
    return i


@kernel
def _evolve(
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    genes: Genes,
    fitness: Floats,
    ideal: tuple[float, float],
    free: Floats,
    random: RandomState,
    generations: int,
) -> None:
    count = len(kind)
    for i in range(POPULATION):
        fitness[i] = _fitness(tasks, slots, kind, ready, genes, i, ideal, free)
    for _ in range(generations):
        elite = 0
        for i in range(POPULATION):
            if chance(random) < CROSSOVER:
                mate, a, b = _spin(fitness, random), draw(random, count + 1), draw(random, count + 1)
                for t in range(count):
                    genes[_CHILD, t] = genes[mate, t] if (t < a) != (t < b) else genes[i, t]
                child = _fitness(tasks, slots, kind, ready, genes, _CHILD, ideal, free)
                if child >= fitness[i]:
                    fitness[i] = child
                    for t in range(count):
                        genes[i, t] = genes[_CHILD, t]
            elite = i if fitness[i] > fitness[elite] else elite
        for i in range(POPULATION):
            if i != elite and chance(random) < MUTATION:
                t = draw(random, count)
                genes[i, t] = any_slot(tasks, slots, ready, kind[t], t, random)
                fitness[i] = _fitness(tasks, slots, kind, ready, genes, i, ideal, free)


def plan(problem: Problem, search: Search) -> Plan:
    began, count = time.perf_counter(), len(problem.tasks)
    order = np.arange(count, dtype=np.int64)
    if not count or not len(problem.slots):
        return Plan(np.full(count, NOWHERE, np.int64), order)
    arrays, random = tables(problem), random_state(search.seed)
    genes, fitness = np.empty((POPULATION + 1, count), np.int32), np.empty(POPULATION)
    least_price = _populate(*arrays, genes, random)
    least_time = float(problem.tasks.work[genes[0] != NOWHERE].sum() / problem.slots.mips.sum())
    free = np.empty(len(problem.slots))
    left = GENERATIONS if search.steps is None else search.steps
    while True:
        generations = left if search.seconds is None else min(left, _GENERATIONS_AT_ONCE)
        _evolve(*arrays, genes, fitness, (least_time, least_price), free, random, generations)
        left -= generations
        if left <= 0 or (search.seconds is not None and time.perf_counter() - began >= search.seconds):
            return Plan(genes[fitness.argmax()].astype(np.int64), order)


POLICY = Policy("tcas", "A genetic search on makespan and price, blind to deadlines", plan)
