"""A plan as one linked list a slot, and the edits that a search makes to it.

An edit takes at most one task out of a queue and puts at most one in. `probe` finds the best place for the
newcomer in one pass, `assess` costs the edited queue exactly, and `take_out` and `put_in` make it.
"""

from typing import Any

import numpy as np

from broker.scheduling.kernels import (
    FREE_AT,
    ROUND_TRIP,
    duration_of,
    fits,
    helper,
    kernel,
    price,
    tables,
)
from broker.scheduling.problem import NOWHERE, Floats, Indices, Plan, Problem

# One entry a task, then one a slot that heads its queue. A head also stands for "no task" in an edit.
ENTRY = np.dtype(
    [
        ("next", np.int64),
        ("slot", np.int64),
        ("waited", np.float64),
        ("deadline", np.float64),
        ("tolerated", np.float64),  # the response time from which a violation is paid
        ("rate", np.float64),  # violation cost a second from then on
        ("ready", np.float64),  # these three hold on the task's present slot
        ("duration", np.float64),
        ("price", np.float64),
        ("violation", np.float64),  # these two are a head's sums over its queue
        ("late", np.int64),
    ]
)
END = -1
Entries = Any  # an array of ENTRY, whose fields Numba reads as attributes


class Queues:
    """An editable plan. Tasks that the plan puts nowhere, or where they do not fit, are in no queue."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        tasks, count = problem.tasks, len(problem.tasks)
        self.tables = tables(problem)
        self.entries = np.zeros(count + len(problem.slots), ENTRY)
        own = self.entries[:count]
        own["waited"] = tasks.waited
        own["deadline"] = tasks.deadline
        own["tolerated"] = tasks.deadline * (2.0 - tasks.qos / 100.0)
        own["rate"] = 100.0 * tasks.penalty / tasks.deadline
        self.entries["deadline"][count:] = np.inf
        self.entries["next"] = END
        self.entries["slot"] = NOWHERE
        _link(*self.tables, self.entries, np.array(plan.slot, np.int64), np.array(plan.order, np.int64))

    def insert(self, newcomers: Indices, charge: float) -> None:
        """Put each task in turn where it adds least to the cost, counting `charge` for each late task."""
        _insert(*self.tables, self.entries, np.array(newcomers, np.int64), float(charge))

    def links(self) -> Indices:
        return np.array(self.entries["next"], np.int64)

    def plan(self, links: Indices | None = None) -> Plan:
        """The plan as it stands, or as it stood when `links` were taken."""
        count = len(self.tables[2])
        slot, order = np.full(count, NOWHERE, np.int64), np.empty(count, np.int64)
        _unlink(self.links() if links is None else links, slot, order)
        return Plan(slot, order)


@helper
def _later(a: float, b: float) -> float:
    return a if a > b else b


@helper
def _fine(task: Any, end: float, round_trip: float, charge: float) -> float:
    response = task.waited + end + round_trip
    fine: float = task.rate * _later(response - task.tolerated, 0.0)
    return fine + (charge if response > task.deadline else 0.0)


@helper
def stage(tasks: Floats, slots: Floats, kind: Indices, ready: Floats, t: int, s: int) -> tuple[float, float]:
    """Task `t`'s earliest start and duration on slot `s`; zeros if `t` is a head."""
    if t >= len(kind):
        return 0.0, 0.0
    return ready[kind[t], s], duration_of(tasks, slots, t, s)


@helper
def least_fine(
    slots: Floats, entries: Entries, s: int, t: int, staged: tuple[float, float], charge: float
) -> float:
    """Task `t`'s violation cost and charge if it ran first on slot `s`."""
    return _fine(entries[t], _later(slots[FREE_AT, s], staged[0]) + staged[1], slots[ROUND_TRIP, s], charge)


@helper
def probe(
    slots: Floats, entries: Entries, s: int, out: int, new: int, staged: tuple[float, float], charge: float
) -> tuple[float, int]:
    """The least violation cost and charges of queue `s` with `new` for `out`, and the entry `new` follows.

    It takes every task behind `new` to be delayed by just its duration, which is exact unless some task
    waits to be ready. Among equal places, it keeps to deadline order.
    """
    earliest, duration = staged
    newcomer = entries[new]
    due = newcomer.deadline - newcomer.waited
    free, round_trip = slots[FREE_AT, s], slots[ROUND_TRIP, s]
    after = len(entries) - slots.shape[1] + s
    least = least_fine(slots, entries, s, new, staged, charge)
    all_delayed = spared = 0.0
    t = entries[after].next
    while t != END:
        task = entries[t]
        if t != out:
            free = _later(free, task.ready) + task.duration
            delayed = _fine(task, free + duration, round_trip, charge)
            all_delayed += delayed
            spared += delayed - _fine(task, free, round_trip, charge)
            here = _fine(newcomer, _later(free, earliest) + duration, round_trip, charge) - spared
            better = (here < least) | ((here == least) & (task.deadline - task.waited <= due))
            least = here if here < least else least
            after = t if better else after
        t = task.next
    return all_delayed + least, after


@helper
def assess(
    slots: Floats, entries: Entries, s: int, out: int, new: int, staged: tuple[float, float], after: int
) -> tuple[float, int]:
    """The violation cost and the late tasks of queue `s`, without `out` and with `new` behind `after`."""
    count = len(entries) - slots.shape[1]
    free, round_trip = slots[FREE_AT, s], slots[ROUND_TRIP, s]
    violation, late = 0.0, 0
    t = count + s
    while t != END:
        task = entries[t]
        if t != out and t < count:
            free = _later(free, task.ready) + task.duration
            violation += _fine(task, free, round_trip, 0.0)
            late += task.waited + free + round_trip > task.deadline
        if t == after:
            free = _later(free, staged[0]) + staged[1]
            violation += _fine(entries[new], free, round_trip, 0.0)
            late += entries[new].waited + free + round_trip > entries[new].deadline
        t = task.next
    return violation, late


@helper
def take_out(entries: Entries, head: int, t: int) -> None:
    before = head
    while entries[before].next != t:
        before = entries[before].next
    entries[before].next = entries[t].next


@helper
def put_in(entries: Entries, s: int, t: int, staged: tuple[float, float], cost: float, after: int) -> None:
    task = entries[t]
    task.slot, task.ready, task.duration, task.price = s, staged[0], staged[1], cost
    task.next = entries[after].next
    entries[after].next = t


@kernel
def _link(
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    entries: Entries,
    slot: Indices,
    order: Indices,
) -> None:
    count = len(kind)
    for i in range(len(order)):
        t = order[len(order) - 1 - i]
        s = slot[t]
        if 0 <= s < slots.shape[1] and fits(tasks, slots, ready[kind[t], s], t, s):
            staged = stage(tasks, slots, kind, ready, t, s)
            put_in(entries, s, t, staged, price(tasks, slots, t, s), count + s)
    for s in range(slots.shape[1]):
        head = count + s
        entries[head].violation, entries[head].late = assess(slots, entries, s, head, head, (0.0, 0.0), head)


@kernel
def _insert(
    tasks: Floats,
    slots: Floats,
    kind: Indices,
    ready: Floats,
    entries: Entries,
    newcomers: Indices,
    charge: float,
) -> None:
    count = len(kind)
    for i in range(len(newcomers)):
        t = newcomers[i]
        if entries[t].slot != NOWHERE:
            continue
        least, best = np.inf, (NOWHERE, END, 0.0, 0)
        for s in range(slots.shape[1]):
            cost = price(tasks, slots, t, s)
            if cost >= least or not fits(tasks, slots, ready[kind[t], s], t, s):
                continue
            head = count + s
            staged = stage(tasks, slots, kind, ready, t, s)
            after = probe(slots, entries, s, head, t, staged, charge)[1]
            while after != END:
                violation, late = assess(slots, entries, s, head, t, staged, after)
                added = cost + (violation - entries[head].violation) + charge * (late - entries[head].late)
                if added < least:
                    least, best = added, (s, after, violation, late)
                # A newcomer that waits to be ready delays others by more than the probe allowed for.
                after = entries[after].next if staged[0] > slots[FREE_AT, s] else END
        s, after, violation, late = best
        if s != NOWHERE:
            put_in(entries, s, t, stage(tasks, slots, kind, ready, t, s), price(tasks, slots, t, s), after)
            entries[count + s].violation, entries[count + s].late = violation, late


@kernel
def _unlink(links: Indices, slot: Indices, order: Indices) -> None:
    count, listed = len(slot), 0
    for head in range(count, len(links)):
        t = links[head]
        while t != END:
            slot[t], order[listed] = head - count, t
            listed += 1
            t = links[t]
    for t in range(count):
        if slot[t] == NOWHERE:
            order[listed] = t
            listed += 1
