"""The slots that take work, as arrays, and when each wants its next task."""

import itertools
import math
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from broker.core.placement.fit import why_not
from broker.core.state.node import Node, Slot
from broker.core.state.task import Needs
from broker.scheduling.problem import NOWHERE, Floats, Slots

LEAD = 0.012  # seconds before a slot is free that its next task is sent
EARLY = 0.15  # the part of its length by which an attempt may well end early
MOST_IN_FLIGHT = 700  # attempts on one slot
UNKNOWN_WAIT = 0.5  # seconds more that a slot is taken to be busy while it runs a task of unknown size

# The arrays that follow each slot's state, with their values for a slot that has never been used.
_UNUSED = {
    "busy_until": -math.inf,
    "wants_at": -math.inf,
    "watch_at": math.inf,
    "idle": True,
    "has_plan": False,
}


def is_full(slot: Slot) -> bool:
    """Whether a slot that has attempts can be sent no more."""
    return slot.attempts[0].blocks or not slot.attempts[-1].sized or len(slot.attempts) >= MOST_IN_FLIGHT


def wants_at(slot: Slot) -> float:
    """When to send a busy slot its next task. If its last ends early, it idles for up to a round trip."""
    return slot.busy_until - LEAD - min(EARLY * slot.attempts[-1].duration, 2 * slot.node.round_trip)


def uncertainty(slot: Slot, now: float) -> float:
    """How much longer than expected the slot may well be busy."""
    attempts = (slot.helping or slot).attempts
    unknown = [one for one in (attempts[:1] + attempts[-1:]) if one.overdue or not one.sized]
    return max((2 * one.run_time_at(now) + UNKNOWN_WAIT * (not one.sized) for one in unknown), default=0.0)


def _row(node: Node) -> list[float]:
    """In the order of `Slots`."""
    prices = node.prices
    measured = [node.planned_mips, node.memory, node.round_trip, node.bandwidth]
    return [*measured, node.price_a_second, prices.memory_price, prices.bandwidth_price, 0.0]


class Table:
    """The slots that take work, as arrays. When a node comes or goes, a new table takes this one's place."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.slots: list[Slot] = []
        self.counts = np.empty(0, dtype=np.int64)
        self.first = np.empty(0, dtype=np.int64)  # each node's first column
        self.columns = Slots(*np.empty((len(fields(Slots)), 0)))
        self.busy_until = np.empty(0)
        self.wants_at = np.empty(0)  # when it should be sent more
        self.watch_at = np.empty(0)
        self.idle = np.empty(0, dtype=bool)
        self.has_plan = np.empty(0, dtype=bool)
        self._allowed: dict[Needs, NDArray[np.bool_]] = {}
        self._largest: dict[Needs, float] = {}
        self._starts: dict[Node, Slot] = {}  # the first slot of each

    def holds(self, node: Node) -> bool:
        return node in self._starts

    def column_of(self, slot: Slot) -> int:
        """NOWHERE if it takes no work."""
        column = slot.column
        return column if 0 <= column < len(self.slots) and self.slots[column] is slot else NOWHERE

    def _columns_of(self, node: Node) -> slice:
        start = self._starts[node].column
        return slice(start, start + int(self.counts[np.searchsorted(self.first, start)]))

    def plus(self, nodes: list[Node]) -> "Table":
        """Nothing is planned on these nodes, since they have been out of the table."""
        slots = [slot for node in nodes for slot in node.working]
        counts = np.array([len(node.working) for node in nodes], dtype=np.int64)

        def longer(array: NDArray[Any], by_node: ArrayLike) -> NDArray[Any]:
            return np.concatenate([array, np.repeat(np.asarray(by_node, array.dtype), counts)])

        table = Table()
        table.nodes, table.slots = self.nodes + nodes, self.slots + slots
        table._starts = self._starts | {node: node.working[0] for node in nodes}
        table.counts = np.concatenate([self.counts, counts])
        table.first = np.cumsum(table.counts) - table.counts
        rows = np.array([_row(node) for node in nodes]).reshape(-1, len(fields(Slots)))
        table.columns = Slots(*map(longer, vars(self.columns).values(), rows.T))
        for name, unused in _UNUSED.items():
            setattr(table, name, longer(getattr(self, name), [unused] * len(nodes)))
        table.busy_until[len(self.slots) :] = [slot.busy_until for slot in slots]
        for needs, allowed in self._allowed.items():
            table._allowed[needs] = longer(allowed, [why_not(needs, 0.0, node) is None for node in nodes])
        for column, slot in enumerate(slots, len(self.slots)):
            slot.column = column
            if slot.attempts or slot.helping:
                table.sync(slot)
        return table

    def minus(self, nodes: list[Node]) -> "Table":
        kept, table = np.ones(len(self.slots), dtype=bool), Table()
        table._starts, spans = dict(self._starts), [self._columns_of(node) for node in nodes]
        for node, span in zip(nodes, spans, strict=True):
            kept[span] = False
            del table._starts[node]
        start = min(span.start for span in spans)
        table.nodes = list(table._starts)
        table.slots = self.slots[:start] + list(itertools.compress(self.slots[start:], kept[start:].tolist()))
        table.counts = self.counts[kept[self.first]]
        table.first = np.cumsum(table.counts) - table.counts
        table.columns = Slots(*(column[kept] for column in vars(self.columns).values()))
        for name in _UNUSED:
            setattr(table, name, getattr(self, name)[kept])
        table._allowed = {needs: allowed[kept] for needs, allowed in self._allowed.items()}
        for column, slot in enumerate(table.slots[start:], start):
            slot.column = column
        return table

    def spread(self, by_node: list[float]) -> Floats:
        """One value a node, as one a slot."""
        return np.repeat(np.array(by_node, dtype=np.float64), self.counts)

    def sync(self, slot: Slot) -> None:
        column, attempts = slot.column, slot.attempts
        self.busy_until[column] = slot.busy_until
        self.watch_at[column] = slot.watch_at
        self.idle[column] = not attempts and not slot.helping
        if slot.helping:
            self.wants_at[column] = math.inf
        elif not attempts:
            self.wants_at[column] = -math.inf
        elif is_full(slot):
            self.wants_at[column] = math.inf
        else:
            self.wants_at[column] = wants_at(slot)

    def remeasure(self, node: Node) -> None:
        """Replaces the arrays rather than changing them: a plan may be in the making on the old ones."""
        where = self._columns_of(node)
        changed = {}
        for name in ("mips", "memory", "round_trip", "bandwidth"):
            column = getattr(self.columns, name)
            value = getattr(node, "planned_mips" if name == "mips" else name)
            if column[where.start] != value:
                changed[name] = column = column.copy()
                column[where] = value
        self.columns = replace(self.columns, **changed)
        if "mips" in changed and any(needs.mips or needs.lasting for needs in self._allowed):
            self.forget_needs()
        if "memory" in changed:
            self._largest.clear()

    def forget_needs(self) -> None:
        self._allowed.clear()
        self._largest.clear()

    def allowed(self, needs: Needs) -> NDArray[np.bool_]:
        """`why_not` for each slot, leaving memory aside."""
        if needs not in self._allowed:
            if len(self._allowed) > 1000:
                self.forget_needs()
            self._allowed[needs] = self.spread([not why_not(needs, 0.0, node) for node in self.nodes]) > 0
        return self._allowed[needs]

    def fitting(self, needs: Needs, memory: float) -> NDArray[np.bool_]:
        """`why_not` for each slot."""
        return self.allowed(needs) & (self.columns.memory >= memory)

    def fits_any(self, needs: Needs, memory: float) -> bool:
        return memory <= self.largest(needs)

    def largest(self, needs: Needs) -> float:
        """The most memory on any node that could run such a task; negative if there is none."""
        if needs not in self._largest:
            self._largest[needs] = float(self.columns.memory[self.allowed(needs)].max(initial=-1.0))
        return self._largest[needs]

    def free_at(self, now: float) -> Floats:
        return np.maximum(self.busy_until - now, 0.0)
