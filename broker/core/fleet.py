"""The nodes present: what fits where, and when each slot will be free."""

import math
from collections import defaultdict
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from broker.core.guests import Guest
from broker.core.model import UNCHECKED, Needs, Node, Reservation, Slot, Task, guest_allowed, tier_allows
from broker.core.shares import Shares
from broker.scheduling.problem import Floats, Slots

LEAD = 0.012  # seconds before a slot is free that its next task is sent
EARLY = 0.15  # the part of its length by which an attempt may well end early
GRACE = 0.04  # seconds past its expected end, plus a part of its length, before an attempt is overdue
MOST_IN_FLIGHT = 700  # attempts on one slot
MOST_UNCHECKED = 10
UNKNOWN_WAIT = 0.5  # seconds more that a slot is taken to be busy while it runs a task of unknown size
LONG_TASK = 10_000.0  # MI; less is not worth planning for a node's leaving
OVERHEAD = 1.0  # MI that handling any task costs its node

NO_CONSENT = "a guest, and the task does not have guests=True"

_STATE = ("busy_until", "wants_at", "watch_at", "idle", "has_plan")


_SETUPS = {
    "checking": "still installing its packages",
    "installing": "still installing its packages",
    "buildable": "has yet to install its packages",
    "failed": "cannot install its packages",
}


def work_of(task: Task) -> float:
    """What is left to do, after any checkpoint."""
    estimate = task.estimate
    work = OVERHEAD + (estimate.work(task.features) if task.work is None else estimate.believed(task.work))
    saved = task.checkpoint and task.portable
    return max(work - saved.work, 0.05 * work) if saved else work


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
    if not guest_allowed(needs, node):
        return "has the owner whose result is to be checked" if needs.guests else NO_CONSENT
    if node.name in needs.excluded:
        return "failed this task before"
    if needs.disk > node.disk:
        return "too little disk"
    if needs.cores > 1 and needs.cores > len(node.working):
        return f"lends fewer than {needs.cores} cores"
    if (state := node.packages.get(needs.environment, UNCHECKED).state) != "ready":
        return _SETUPS.get(state) or f"has no Python {needs.environment and needs.environment.python}"
    if needs.mips > node.mips:
        return "too slow for its timeout"
    if needs.lasting > node.stay * node.mips:
        return "will probably leave before it ends"
    return None


def _step(amount: float, steps: int) -> float:
    """Rounded up, with this many steps to a doubling, so that tasks much alike have equal needs."""
    return float(2 ** (math.ceil(steps * math.log2(amount)) / steps))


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

    def _columns_of(self, node: Node) -> slice:
        start = self._starts[node].column
        return slice(start, start + int(self.counts[np.searchsorted(self.first, start)]))

    def plus(self, nodes: list[Node]) -> "Table":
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
        where = self._columns_of(node)
        start, index = where.start, int(np.searchsorted(self.first, where.start))
        table = Table()
        table._starts = dict(self._starts)
        del table._starts[node]
        table.nodes = self.nodes[:index] + self.nodes[index + 1 :]
        table.slots = self.slots[:start] + self.slots[where.stop :]
        table.counts = np.delete(self.counts, index)
        table.first = np.cumsum(table.counts) - table.counts
        table.columns = Slots(*(np.delete(column, where) for column in vars(self.columns).values()))
        for name in _STATE:
            setattr(table, name, np.delete(getattr(self, name), where))
        table._allowed = {needs: np.delete(allowed, where) for needs, allowed in self._allowed.items()}
        for slot in table.slots[start:]:
            slot.column -= where.stop - start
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
        elif attempts[0].blocks or not attempts[-1].sized or len(attempts) >= MOST_IN_FLIGHT:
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

    def __init__(self, half_life: float = math.inf) -> None:
        self.nodes: dict[str, Node] = {}
        self.of_guest: defaultdict[Guest, list[Node]] = defaultdict(list)
        self.shares = Shares(half_life)
        self.reservations: dict[Node, Reservation] = {}
        self.suspended: dict[Slot, None] = {}  # the slots that hold a suspended attempt
        self.brief: list[Node] = []  # the nodes that are not expected to stay for ever
        self.table = Table()

    @property
    def resting(self) -> bool:
        """Whether any node is present but takes no work."""
        return len(self.table.nodes) < len(self.nodes)

    def changed(self, node: Node) -> None:
        """The node has come, gone, or changed its state."""
        self.release(node)
        if self.table.holds(node):
            self.table = self.table.minus(node)
        if node.state == "ready":
            self.table = self.table.plus([node])
        self.brief = [other for other in self.brief if other is not node]
        if node.state == "ready" and node.stay < math.inf:
            self.brief.append(node)

    def release(self, node: Node) -> None:
        """Cancel any reservation of its slots."""
        if kept := self.reservations.pop(node, None):
            for slot in kept.slots:
                slot.reservation = None

    def stays_changed(self) -> None:
        self.brief = [node for node in self.table.nodes if node.stay < math.inf]
        self.table.forget_needs()

    def needs_of(self, task: Task) -> Needs:
        """What it wants, with each preference that some node can meet."""
        needs, table, memory = task.wants, self.table, task.memory or 0.0
        if task.failed_on and memory <= table.largest(others := needs.without(task.failed_on)):
            needs = others
        if (task.timeout is None and not self.brief) or not is_sized(task) or memory > table.largest(needs):
            return needs
        work = work_of(task)
        if task.timeout is not None:
            speeds = table.columns.mips[table.allowed(needs) & (table.columns.memory >= memory)]
            if 1.1 * work / task.timeout > speeds.min():  # failing all, the fastest have the best chance
                needs = needs._replace(mips=_step(min(1.1 * work / task.timeout, speeds.max() / 1.1), 8))
        saves = task.checkpoint_every is not None or task.estimate.checkpoints
        if not saves and work > LONG_TASK and any(node.stay * node.mips < work for node in self.brief):
            lasting = needs._replace(lasting=_step(work, 4))
            if memory <= table.largest(lasting) and self._in_time(task, work, lasting):
                needs = lasting
        return needs

    def _in_time(self, task: Task, work: float, needs: Needs) -> bool:
        table, now = self.table, self.shares.now
        ends = (table.free_at(now) + work / table.columns.mips)[table.allowed(needs)]
        return bool(now + ends.min() <= task.due)

    def remeasured(self, node: Node) -> None:
        if node.state == "ready":
            self.table.remeasure(node)

    def guest_changed(self, guest: Guest) -> None:
        for node in self.of_guest[guest]:
            self.remeasured(node)

    def memory_of(self, task: Task) -> float:
        """What to reserve. An estimate never keeps a task waiting for a larger node than there is."""
        wanted = max(task.least_memory, task.estimate.memory if task.memory is None else 0.0)
        return max(task.memory or 0.0, min(wanted, self.table.largest(task.needs)))

    def fits_somewhere(self, task: Task) -> bool:
        return (task.memory or 0.0) <= self.table.largest(task.needs)

    def fits(self, task: Task, node: Node) -> bool:
        return self.memory_of(task) <= node.memory and ruled_out(task.needs, node) is None

    def sync(self, slot: Slot) -> None:
        self.shares.track(slot)
        if slot.node.state == "ready" and not slot.frozen:
            self.table.sync(slot)

    def retime(self, slot: Slot) -> None:
        """Work out the slot's future again, after its attempts or their lengths have changed."""
        node, clock = slot.node, slot.freed
        if slot.attempts and not slot.frozen:
            slot.attempts[0].resume(slot.freed)
        for attempt in slot.attempts:
            clock = max(clock, attempt.sent)
            if attempt.ending is None:
                attempt.start = clock
                clock += attempt.duration
        peak, kept, suspended = 0.0, 0.0, False
        for attempt in reversed(slot.attempts):
            peak = max(peak, kept + attempt.memory)
            if attempt.suspended_at is not None:  # it keeps its memory while those ahead of it run
                kept, suspended = kept + attempt.memory, True
        slot.busy_until, slot.reserved = clock, peak
        node.reserved = sum(other.reserved for other in node.slots)
        if suspended:
            self.suspended[slot] = None
        else:
            self.suspended.pop(slot, None)
        if not slot.attempts or slot.attempts[0].ending or slot.frozen:
            slot.watch_at = math.inf
        elif not (first := slot.attempts[0]).overdue:
            slot.watch_at = first.start + 1.1 * first.duration + first.held + node.round_trip + GRACE
        self.sync(slot)
        if slot.helpers:
            self._retime_helpers(slot)

    def _retime_helpers(self, slot: Slot) -> None:
        helpers, needed = slot.helpers, any(attempt.task.wants.cores > 1 for attempt in slot.attempts)
        slot.helpers = helpers if needed else ()
        for helper in helpers:
            helper.helping = slot if needed else None
            helper.busy_until = slot.busy_until if needed else slot.freed
            self.sync(helper)
