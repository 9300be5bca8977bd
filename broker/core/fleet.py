"""The nodes present: what fits where, and when each slot will be free."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from broker.core.model import INSTALLED, INSTALLING, Needs, Node, Slot, Task, tier_allows
from broker.scheduling.problem import Floats, Slots

LEAD = 0.012  # seconds before a slot is free that its next task is sent
GRACE = 0.04  # seconds past its expected end, plus a part of its length, before an attempt is overdue
MOST_IN_FLIGHT = 700  # attempts on one slot
OVERHEAD = 1.0  # MI that handling any task costs its node


def work_of(task: Task) -> float:
    return OVERHEAD + (task.estimate.work(task.features) if task.work is None else task.work)


def is_sized(task: Task) -> bool:
    return task.work is not None or task.estimate.covers(task.features)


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


class Table:
    """The slots that take work, as arrays. Made anew when a node comes or goes."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.slots = slots = [slot for node in nodes for slot in node.slots]
        self.counts = np.array([node.slot_count for node in nodes], dtype=np.int64)
        self.first = np.cumsum(self.counts) - self.counts  # each node's first column
        self.columns = Slots(
            mips=self.spread([node.mips for node in nodes]),
            memory=self.spread([node.memory for node in nodes]),
            round_trip=self.spread([node.round_trip for node in nodes]),
            bandwidth=self.spread([node.bandwidth for node in nodes]),
            cpu_price=self.spread([node.prices.cpu_price for node in nodes]),
            memory_price=self.spread([node.prices.memory_price for node in nodes]),
            bandwidth_price=self.spread([node.prices.bandwidth_price for node in nodes]),
            free_at=np.zeros(len(slots)),
        )
        self.busy_until = np.empty(len(slots))
        self.wants_at = np.empty(len(slots))  # when it should be sent more
        self.watch_at = np.empty(len(slots))
        self.idle = np.empty(len(slots), dtype=bool)
        self.has_plan = np.array([slot.planned.first() is not None for slot in slots], dtype=bool)
        self._allowed: dict[Needs, NDArray[np.bool_]] = {}
        self._largest: dict[Needs, float] = {}
        for column, slot in enumerate(slots):
            slot.column = column
            self.sync(slot)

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
            self.wants_at[column] = slot.busy_until - LEAD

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
    def __init__(self) -> None:
        self.nodes: dict[str, Node] = {}
        self._table: Table | None = None

    @property
    def table(self) -> Table:
        if self._table is None:
            self._table = Table([node for node in self.nodes.values() if node.state == "ready"])
        return self._table

    @property
    def resting(self) -> bool:
        """Whether any node is present but takes no work."""
        return len(self.table.nodes) < len(self.nodes)

    def changed(self) -> None:
        """A node has come, gone, or changed its state."""
        self._table = None

    def remeasured(self, node: Node) -> None:
        if self._table and node.state == "ready":
            self._table.remeasure(node)

    def memory_of(self, task: Task) -> float:
        """What to reserve. An estimate never keeps a task waiting for a larger node than there is."""
        wanted = max(task.least_memory, task.estimate.memory if task.memory is None else 0.0)
        return max(task.memory or 0.0, min(wanted, self.table.largest(task.needs)))

    def fits_somewhere(self, task: Task) -> bool:
        return (task.memory or 0.0) <= self.table.largest(task.needs)

    def fits(self, task: Task, node: Node) -> bool:
        return self.memory_of(task) <= node.memory and ruled_out(task.needs, node) is None

    def sync(self, slot: Slot) -> None:
        if self._table and slot.node.state == "ready":
            self._table.sync(slot)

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
