"""A deadline for each task of a graph, from a cheap schedule that finishes the whole graph in time.

The first schedule is HEFT's, without insertion, on as few of the cheapest slots as will do. Each pass then
pushes every task as late as it can go, and pulls each forward again to the cheapest slot where it delays no
other. So no pass makes the schedule late, and noise in the early passes lets tasks trade places.

All times count from now. The work is done in a generator, which yields whenever it has done a stretch of it.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from broker.scheduling.kernels import (
    FREE_AT,
    ROUND_TRIP,
    RandomState,
    chance,
    duration_of,
    fits,
    kernel,
    price,
    random_state,
    tables,
)
from broker.scheduling.problem import NOWHERE, Floats, Indices, Problem

T = TypeVar("T")
Steps = Generator[None, None, T]

STRETCH = 1_500_000  # pairs of a task and a slot, or of a task and a child, between yields
MOST_PASSES, PAIRS_A_SEARCH = 60, 1_000_000
NOISE = 0.7  # of a task's mean price, in the first pass

# The rows of a schedule, which has a column for each task.
RELEASE, DUE, DOUBT, LIMIT, PRIORITY, READY, START, END, LATEST_START, LATEST_END, PRICE = range(11)
SLOT, NEXT = range(2)  # of its placing: a task's slot, and the task after it there


@dataclass(frozen=True)
class Workflow:
    """Tasks and their order. Of the problem, the deadlines are not used."""

    problem: Problem
    edges: Indices  # a row for each dependency: the parent and the child
    release: Floats  # the earliest start
    due: Floats
    doubt: Floats  # the part of its length by which a task may yet overrun, and the rest still end in time


@dataclass(frozen=True)
class Subdeadlines:
    """Each task's deadline, and its place in the schedule that gave it."""

    due: Floats
    slot: Indices  # NOWHERE if it fits none
    start: Floats
    order: Indices  # every task once: parents before children, and each slot's in turn


@kernel
def _sort(first: Indices, children: Indices, waits: Indices, order: Indices, count: int) -> None:
    """Parents before children. `order` begins with the `count` tasks that have no parents."""
    for position in range(len(order)):
        t = order[position]
        for edge in range(first[t], first[t + 1]):
            waits[children[edge]] -= 1
            if not waits[children[edge]]:
                order[count] = children[edge]
                count += 1


@kernel
def _rank(
    order: Indices,
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    first: Indices,
    children: Indices,
    times: Floats,
) -> None:
    """Children first. The limit is the latest end, were all that follows run on the quickest slots."""
    for t in order:
        quickest, total, count = np.inf, 0.0, 0
        for s in range(slots.shape[1]):
            if fits(tasks, slots, ready[kind[t], s], t, s):
                length = duration_of(tasks, slots, t, s) + slots[ROUND_TRIP, s]
                quickest, total, count = min(quickest, length), total + length, count + 1
        limit = priority = times[DUE, t]
        for edge in range(first[t], first[t + 1]):
            limit = min(limit, times[LATEST_START, children[edge]])
            priority = min(priority, times[PRIORITY, children[edge]])
        times[LIMIT, t], times[LATEST_START, t] = limit, limit - (quickest if count else 0.0)
        times[PRIORITY, t] = priority - total / max(count, 1)


@kernel
def _place(
    order: Indices,
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    first: Indices,
    children: Indices,
    times: Floats,
    placing: Indices,
    free: Floats,
    heads: Indices,
    shunned: Floats,
    noise: float,
    random: RandomState,
) -> None:
    """Parents first. A task without a slot goes where it ends soonest, counting `shunned` against each.

    One with a slot moves to the cheapest where it ends before the latest start of its children, and of the
    slot's head, which is the first task there that has yet to be moved.
    """
    for t in order:
        own, bound = placing[SLOT, t], np.inf
        if own != NOWHERE:
            heads[own] = placing[NEXT, t]
            for edge in range(first[t], first[t + 1]):
                bound = min(bound, times[LATEST_START, children[edge]])
        best, least, begins, ends = NOWHERE, np.inf, times[READY, t], times[READY, t]
        for s in range(len(free)):
            if not fits(tasks, slots, ready[kind[t], s], t, s):
                continue
            start, length = max(free[s], times[READY, t], ready[kind[t], s]), duration_of(tasks, slots, t, s)
            end = start + length + slots[ROUND_TRIP, s]
            if own == NOWHERE:
                score = end + shunned[s]
            elif s == own or (
                end <= min(bound, times[LIMIT, t] - times[DOUBT, t] * length)
                and (heads[s] == NOWHERE or start + length <= times[LATEST_START, heads[s]])
            ):
                score = price(tasks, slots, t, s) + noise * chance(random) + 1e-9 * end
            else:
                continue
            if score < least:
                best, least, begins, ends = s, score, start, end
        placing[SLOT, t], times[START, t], times[END, t] = best, begins, ends
        if best != NOWHERE:
            free[best], times[PRICE, t] = ends - slots[ROUND_TRIP, best], price(tasks, slots, t, best)
        for edge in range(first[t], first[t + 1]):
            times[READY, children[edge]] = max(times[READY, children[edge]], ends)


@kernel
def _delay(
    order: Indices,
    slots: Floats,
    first: Indices,
    children: Indices,
    times: Floats,
    placing: Indices,
    heads: Indices,
) -> None:
    """Last first: how late each task could run on its slot."""
    for t in order:
        s, length = placing[SLOT, t], times[END, t] - times[START, t]
        end = times[LIMIT, t] - times[DOUBT, t] * length
        for edge in range(first[t], first[t + 1]):
            end = min(end, times[LATEST_START, children[edge]])
        if s != NOWHERE:
            if heads[s] != NOWHERE:
                end = min(end, times[LATEST_START, heads[s]] + slots[ROUND_TRIP, s])
            placing[NEXT, t], heads[s] = heads[s], t
        times[LATEST_END, t] = max(end, times[END, t])
        times[LATEST_START, t] = times[LATEST_END, t] - length


@dataclass
class _Schedule:
    times: Floats
    placing: Indices
    order: Indices  # in which it was made

    def copy(self) -> "_Schedule":
        return _Schedule(self.times.copy(), self.placing.copy(), self.order)

    def price(self) -> float:
        return float(self.times[PRICE].sum())

    def overrun(self) -> float:
        times = self.times
        worst = times[END] + times[DOUBT] * (times[END] - times[START])
        return float(np.maximum(worst - times[LIMIT], 0.0).sum())


class _Search:
    def __init__(self, workflow: Workflow) -> None:
        self._tables, self._random = tables(workflow.problem), random_state(0)
        self._slots, count = self._tables[1], len(workflow.due)
        parents, children = workflow.edges[np.argsort(workflow.edges[:, 0], kind="stable")].T
        first = np.searchsorted(parents, np.arange(count + 1)).astype(np.int64)
        self._graph = (first, np.ascontiguousarray(children))
        self._pairs = count * self._slots.shape[1] + len(parents)
        self._done = 0.0  # pairs since the last yield
        waits, self._sorted = np.bincount(children, minlength=count), np.zeros(count, np.int64)
        roots = np.flatnonzero(waits == 0)
        self._sorted[: len(roots)] = roots
        _sort(*self._graph, waits, self._sorted, len(roots))
        self._times = np.zeros((PRICE + 1, count))
        self._times[[RELEASE, DUE, DOUBT]] = workflow.release, workflow.due, workflow.doubt

    def _in_stretches(self, function: Any, order: Indices, *arguments: Any) -> Iterator[None]:
        size = max(1, STRETCH * len(order) // self._pairs)
        for start in range(0, len(order), size):
            function(part := np.ascontiguousarray(order[start : start + size]), *arguments)
            self._done += len(part) / size
            if self._done >= 1:
                self._done = 0.0
                yield

    def _by(self, key: Floats) -> Indices:
        """Where keys tie, parents still come first."""
        return self._sorted[np.argsort(key[self._sorted], kind="stable")]

    def _place(self, made: _Schedule, heads: Indices, shunned: Floats, noise: float) -> Iterator[None]:
        made.times[READY] = made.times[RELEASE]
        state = (made.times, made.placing, self._slots[FREE_AT].copy(), heads, shunned, noise, self._random)
        return self._in_stretches(_place, made.order, *self._tables, *self._graph, *state)

    def _delay(self, made: _Schedule) -> Steps[Indices]:
        """Returns the first task of each slot."""
        heads = np.full(self._slots.shape[1], NOWHERE, np.int64)
        state = (made.times, made.placing, heads)
        yield from self._in_stretches(_delay, made.order[::-1], self._slots, *self._graph, *state)
        return heads

    def _soonest(self, order: Indices, unused: Indices) -> Steps[_Schedule]:
        """Those slots get only the tasks that fit no other."""
        made = _Schedule(self._times.copy(), np.full((2, len(order)), NOWHERE, np.int64), order)
        shunned = np.zeros(self._slots.shape[1])
        shunned[unused] = 1e9
        yield from self._place(made, np.empty(0, np.int64), shunned, 0.0)
        return made

    def run(self, by_price: Indices) -> Steps[_Schedule]:
        yield from self._in_stretches(_rank, self._sorted[::-1], *self._tables, *self._graph, self._times)
        order = self._by(self._times[PRIORITY])
        best = yield from self._soonest(order, by_price[:0])
        allowed, too_few, enough = best.overrun(), 0, len(by_price)
        while enough - too_few > 1 + enough // 16:
            count = (too_few + enough) // 2
            made = yield from self._soonest(order, by_price[count:])
            if made.overrun() > allowed:
                too_few = count
            else:
                enough, best = count, min(made, best, key=_Schedule.price)
        made, scale = best.copy(), NOISE * best.price() / len(order)
        passes = min(max(PAIRS_A_SEARCH // self._pairs, 2), 4 * len(order), MOST_PASSES)
        for number in range(passes):
            heads = yield from self._delay(made)
            made.order = self._by(made.times[LATEST_START])
            noise = scale * max(1 - (number + 3) / passes, 0.0) ** 2
            yield from self._place(made, heads, np.empty(0), noise)
            if made.price() <= best.price() * (1 + 1e-9):  # at the same price, a later pass ends sooner
                best = made.copy()
        yield from self._delay(best)
        return best


def subdeadlines(workflow: Workflow) -> Steps[Subdeadlines]:
    """There must be a task and a slot, and no cycle."""
    slots = workflow.problem.slots
    by_price = np.lexsort((-slots.mips, slots.cpu_price / slots.mips))
    made = yield from _Search(workflow).run(by_price)
    # Time to spare is shared out along the schedule, so that the first tasks cannot use it all up.
    end, latest = made.times[END], made.times[LATEST_END]
    stretch = max(float(latest.max()) / max(float(end.max()), 1e-9), 1.0)
    due = np.where(made.placing[SLOT] == NOWHERE, latest, np.minimum(end * stretch, latest))
    return Subdeadlines(due, made.placing[SLOT], made.times[START], made.order)
