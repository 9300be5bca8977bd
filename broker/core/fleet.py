"""The nodes present: what fits where, and when each slot will be free."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from broker.core.model import INSTALLED, INSTALLING, Needs, Node, Slot, Task, tier_allows
from broker.scheduling.problem import Floats, Slots

LEAD = 0.012  # seconds before a slot is free that its next task is sent
EARLY = 0.15  # the part of its length by which an attempt may well end early
GRACE = 0.04  # seconds past its expected end, plus a part of its length, before an attempt is overdue
MOST_IN_FLIGHT = 700  # attempts on one slot
MOST_UNCHECKED = 10
OVERHEAD = 1.0  # MI that handling any task costs its node

_STATE = ("busy_until", "wants_at", "watch_at", "idle", "has_plan")


def work_of(task: Task) -> float:
    estimate = task.estimate
    return OVERHEAD + (estimate.work(task.features) if task.work is None else estimate.believed(task.work))


def is_sized(task: Task) -> bool:
    return task.work is not None or task.estimate.covers(task.features)


def sure_work(task: Task) -> float:
    """The work to go by in dropping a task, or 0. Dropped tasks teach nothing, so now and then one runs."""
    estimate = task.estimate
    trusted = task.work is not None or (estimate.count >= 3 and estimate.unchecked < MOST_UNCHECKED)
    return work_of(task) if trusted and is_sized(task) else 0.0


def output_of(task: Task) -> float:
    return task.estimate.output if task.output is None else task.output


def ruled_out(needs: Needs, node: Node) -> str | None:
    """Why a node cannot run such a task, memory aside."""
    if not tier_allows(needs, node):
        return f"not in the {needs.tier} tier"
    if node.name in needs.excluded:
        return "failed this task before"
    if needs.disk > node.disk:
        return "too little disk"
    if (packages := node.packages.get(needs.pip, INSTALLING)) != INSTALLED:
        return "still installing its packages" if packages == INSTALLING else "cannot install its packages"
    return None


def wants_at(slot: Slot) -> float:
    """When to send a busy slot its next task. If its last ends early, it idles for up to a round trip."""
    return slot.busy_until - LEAD - min(EARLY * slot.attempts[-1].duration, 2 * slot.node.round_trip)


def _row(node: Node) -> list[float]:
    """In the order of `Slots`."""
    prices = node.prices
    measured = [node.mips, node.memory, node.round_trip, node.bandwidth]
    return [*measured, prices.cpu_price, prices.memory_price, prices.bandwidth_price, 0.0]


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

    def holds(self, node: Node) -> bool:
        column = node.slots[0].column
        return 0 <= column < len(self.slots) and self.slots[column].node is node

    def plus(self, nodes: list[Node]) -> "Table":
        slots = [slot for node in nodes for slot in node.slots]
        counts = np.array([node.slot_count for node in nodes], dtype=np.int64)

        def longer(array: NDArray[Any], by_node: ArrayLike) -> NDArray[Any]:
            return np.concatenate([array, np.repeat(np.asarray(by_node, array.dtype), counts)])

        table = Table()
        table.nodes, table.slots = self.nodes + nodes, self.slots + slots
        table.counts = np.concatenate([self.counts, counts])
        table.first = np.cumsum(table.counts) - table.counts
        rows = np.array([_row(node) for node in nodes]).reshape(-1, len(fields(Slots)))
        table.columns = Slots(*map(longer, vars(self.columns).values(), rows.T))
        for name in _STATE:
            setattr(table, name, longer(getattr(self, name), [0] * len(nodes)))
        for needs, allowed in self._allowed.items():
            table._allowed[needs] = longer(allowed, [ruled_out(needs, node) is None for node in nodes])
        for column, slot in enumerate(slots, len(self.slots)):
            slot.column = column
            table.has_plan[column] = slot.planned.first() is not None
            table.sync(slot)
        return table

    def minus(self, node: Node) -> "Table":
        start = node.slots[0].column
        where, index = slice(start, start + node.slot_count), int(np.searchsorted(self.first, start))
        table = Table()
        table.nodes = self.nodes[:index] + self.nodes[index + 1 :]
        table.slots = self.slots[:start] + self.slots[where.stop :]
        table.counts = np.delete(self.counts, index)
        table.first = np.cumsum(table.counts) - table.counts
        table.columns = Slots(*(np.delete(column, where) for column in vars(self.columns).values()))
        for name in _STATE:
            setattr(table, name, np.delete(getattr(self, name), where))
        table._allowed = {needs: np.delete(allowed, where) for needs, allowed in self._allowed.items()}
        for slot in table.slots[start:]:
            slot.column -= node.slot_count
        return table

    def spread(self, by_node: list[float]) -> Floats:
        """One value a node, as one a slot."""
        return np.repeat(np.array(by_node, dtype=np.float64), self.counts)

    def sync(self, slot: Slot) -> None:
        column, attempts = slot.column, slot.attempts
        self.busy_until[column] = slot.busy_until
        self.watch_at[column] = slot.watch_at
        self.idle[column] = not attempts
        if not attempts:
            self.wants_at[column] = -math.inf
        elif attempts[0].blocks or not attempts[-1].sized or len(attempts) >= MOST_IN_FLIGHT:
            self.wants_at[column] = math.inf
        else:
            self.wants_at[column] = wants_at(slot)

    def remeasure(self, node: Node) -> None:
        """Replaces the arrays rather than changing them: a plan may be in the making on the old ones."""
        where = slice(node.slots[0].column, node.slots[-1].column + 1)
        changed = {}
        for name in ("mips", "memory", "round_trip", "bandwidth"):
            column = getattr(self.columns, name)
            if column[where.start] != getattr(node, name):
                changed[name] = column = column.copy()
                column[where] = getattr(node, name)
        self.columns = replace(self.columns, **changed)
        if "memory" in changed:
            self._largest.clear()

    def forget_needs(self) -> None:
        self._allowed.clear()
        self._largest.clear()

    def allowed(self, needs: Needs) -> NDArray[np.bool_]:
        if needs not in self._allowed:
            if len(self._allowed) > 1000:
                self.forget_needs()
            self._allowed[needs] = self.spread([ruled_out(needs, node) is None for node in self.nodes]) > 0
        return self._allowed[needs]

    def largest(self, needs: Needs) -> float:
        """The most memory on any node that could run such a task; negative if there is none."""
        if needs not in self._largest:
            self._largest[needs] = float(self.columns.memory[self.allowed(needs)].max(initial=-1.0))
        return self._largest[needs]

    def free_at(self, now: float) -> Floats:
        return np.maximum(self.busy_until - now, 0.0)


class Fleet:
    """The nodes by name, and the table of the slots of those that take work."""

    def __init__(self) -> None:
        self.nodes: dict[str, Node] = {}
        self.table = Table()

    @property
    def resting(self) -> bool:
        """Whether any node is present but takes no work."""
        return len(self.table.nodes) < len(self.nodes)

    def changed(self, node: Node) -> None:
        """The node has come, gone, or changed its state."""
        if (held := self.table.holds(node)) != (node.state == "ready"):
            self.table = self.table.minus(node) if held else self.table.plus([node])

    def remeasured(self, node: Node) -> None:
        if node.state == "ready":
            self.table.remeasure(node)

    def memory_of(self, task: Task) -> float:
        """What to reserve. An estimate never keeps a task waiting for a larger node than there is."""
        wanted = max(task.least_memory, task.estimate.memory if task.memory is None else 0.0)
        return max(task.memory or 0.0, min(wanted, self.table.largest(task.needs)))

    def fits_somewhere(self, task: Task) -> bool:
        return (task.memory or 0.0) <= self.table.largest(task.needs)

    def fits(self, task: Task, node: Node) -> bool:
        return self.memory_of(task) <= node.memory and ruled_out(task.needs, node) is None

    def sync(self, slot: Slot) -> None:
        if slot.node.state == "ready":
            self.table.sync(slot)

    def retime(self, slot: Slot) -> None:
        """Work out the slot's future again, after attempts have left it or one's length has changed."""
        node, clock, reserved = slot.node, slot.freed, 0.0
        for attempt in slot.attempts:
            clock = max(clock, attempt.sent)
            if attempt.ending is None:
                attempt.start = clock
                clock += attempt.duration
            reserved = max(reserved, attempt.memory)
        slot.busy_until, slot.reserved = clock, reserved
        node.reserved = sum(other.reserved for other in node.slots)
        if not slot.attempts or slot.attempts[0].ending:
            slot.watch_at = math.inf
        elif not (first := slot.attempts[0]).overdue:
            slot.watch_at = first.start + 1.1 * first.duration + first.held + node.round_trip + GRACE
        self.sync(slot)
