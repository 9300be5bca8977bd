"""The nodes present: what fits where, and when each slot will be free."""

import math
from collections import defaultdict
from collections.abc import Iterator

from broker.core.placement.fit import Misfit, why_not
from broker.core.placement.shares import Shares
from broker.core.placement.table import Table
from broker.core.prediction.warmth import Warmth
from broker.core.prediction.work import has_own_pace, is_sized, work_of
from broker.core.state.guest import MOST_DOUBTED, Guest
from broker.core.state.node import Node, Reservation, Slot
from broker.core.state.resources import NO_DEMAND, Demand, combined, demand_for, larger
from broker.core.state.task import Needs, Task
from broker.core.state.transitions import NodeState

GRACE = 0.04  # seconds past its expected end, plus a part of its length, before an attempt is overdue
LONG_TASK = 10_000.0  # MI; less is not worth planning for a node's leaving


def _step(amount: float, steps: int) -> float:
    """Rounded up, with this many steps to a doubling, so that tasks much alike have equal needs."""
    return float(2 ** (math.ceil(steps * math.log2(amount)) / steps))


def avoiding_failures(task: Task) -> Iterator[Needs]:
    """Its needs without the nodes and the guests that it failed on: the strictest first, and then looser."""
    nodes, guests = task.failures.nodes, frozenset(task.failures.doubted)
    strict = task.wants._replace(avoided_nodes=nodes, avoided_guests=guests)
    if len(task.failures.doubted) >= MOST_DOUBTED:  # the next guest's word for a failure would be taken
        yield strict._replace(members_only=True)
        yield task.wants._replace(members_only=True)
    yield strict
    if guests:
        yield task.wants._replace(avoided_guests=guests)
        yield task.wants._replace(avoided_nodes=nodes)


class Fleet:
    """The nodes by name, and the table of the slots of those that take work."""

    def __init__(self, half_life: float) -> None:
        self.nodes: dict[str, Node] = {}
        self.disconnected: dict[str, Node] = {}  # they are not among `nodes`
        self.of_guest: defaultdict[Guest, list[Node]] = defaultdict(list)
        self.shares = Shares(half_life)
        self.warmth = Warmth()
        self.reservations: dict[Node, Reservation] = {}
        self.suspended: dict[Slot, None] = {}  # the slots that hold a suspended attempt
        self.short_staying: list[Node] = []  # the nodes that are not expected to stay for ever
        self.table = Table()
        self.store_full = False  # while it is, nothing is sent to any node

    @property
    def resting(self) -> bool:
        """Whether any node is present but takes no work."""
        return len(self.table.nodes) < len(self.nodes)

    def changed(self, nodes: list[Node]) -> None:
        """These nodes have come, gone, or changed their state or their working slots."""
        for node in nodes:
            self.release(node)
        if held := [node for node in nodes if self.table.holds(node)]:
            self.table = self.table.minus(held)
        if ready := [node for node in nodes if node.state is NodeState.READY]:
            self.table = self.table.plus(ready)
        changed = set(nodes)
        self.short_staying = [node for node in self.short_staying if node not in changed]
        self.short_staying += [node for node in ready if node.stay < math.inf]

    def release(self, node: Node) -> None:
        """Cancel any reservation of its slots."""
        if kept := self.reservations.pop(node, None):
            for slot in kept.slots:
                slot.reservation = None

    def stays_changed(self) -> None:
        self.short_staying = [node for node in self.table.nodes if node.stay < math.inf]
        self.table.forget_needs()

    def needs_of(self, task: Task) -> Needs:
        """What it wants, with each preference that some node can meet."""
        needs, table, memory = task.wants, self.table, task.options.memory or 0.0
        if task.failures.nodes or task.failures.doubted:
            needs = next((one for one in avoiding_failures(task) if table.fits_any(one, memory)), needs)
        if (
            (task.options.timeout is None and not self.short_staying)
            or not is_sized(task)
            or not table.fits_any(needs, memory)
        ):
            return needs
        work = work_of(task)
        if task.options.timeout is not None and not has_own_pace(task):
            speeds = table.columns.mips[table.fitting(needs, memory)]
            if (
                1.1 * work / task.options.timeout > speeds.min()
            ):  # failing all, the fastest have the best chance
                needs = needs._replace(
                    mips=_step(min(1.1 * work / task.options.timeout, speeds.max() / 1.1), 8)
                )
        if (
            not task.saves_checkpoints
            and work > LONG_TASK
            and any(node.stay * node.mips < work for node in self.short_staying)
        ):
            lasting = needs._replace(lasting=_step(work, 4))
            if table.fits_any(lasting, memory) and self._in_time(task, work, lasting):
                needs = lasting
        return needs

    def _in_time(self, task: Task, work: float, needs: Needs) -> bool:
        table, now = self.table, self.shares.now
        ends = (table.free_at(now) + work / table.columns.mips)[table.allowed(needs)]
        return bool(now + ends.min() <= task.due)

    def remeasured(self, node: Node) -> None:
        if node.state is NodeState.READY:
            self.table.remeasure(node)

    def guest_changed(self, guest: Guest) -> None:
        for node in self.of_guest[guest]:
            self.remeasured(node)

    def memory_of(self, task: Task) -> float:
        """What to reserve. An estimate never keeps a task waiting for a larger node than there is."""
        wanted = max(task.failures.least_memory, task.estimate.memory if task.options.memory is None else 0.0)
        return max(task.options.memory or 0.0, min(wanted, self.table.largest(task.needs)))

    def demand_of(self, task: Task) -> Demand:
        return demand_for(self.memory_of(task), task.wants.resources)

    def fits_somewhere(self, task: Task) -> bool:
        return self.table.fits_any(task.needs, task.options.memory or 0.0)

    def why_not(self, task: Task, node: Node) -> Misfit | None:
        return why_not(task.needs, self.memory_of(task), node)

    def fits(self, task: Task, node: Node) -> bool:
        return self.why_not(task, node) is None

    def sync(self, slot: Slot) -> None:
        self.shares.track(slot)
        if slot.node.state is NodeState.READY and not slot.frozen:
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
        peak = kept = last = NO_DEMAND
        for attempt in reversed(slot.attempts):
            if attempt.suspension.since is not None:  # it keeps what it holds while those ahead of it run
                kept, last = combined(kept, attempt.demand), NO_DEMAND
                peak = larger(peak, kept)
            elif attempt.demand is not last:
                peak, last = larger(peak, combined(kept, attempt.demand)), attempt.demand
        slot.busy_until = clock
        node.resources.hold(slot, peak)
        if kept and not node.outage:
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
