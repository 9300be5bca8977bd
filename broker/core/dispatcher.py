"""Fills slots as they come free, and starts a second attempt for a task that is running late."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from broker.core.choice import compare, predict_slots
from broker.core.commands import Command, Dispatch
from broker.core.fleet import LEAD, MOST_IN_FLIGHT, Fleet, is_sized, output_of, sure_work, wants_at, work_of
from broker.core.lifecycle import Lifecycle
from broker.core.model import Attempt, CoreConfig, Node, Place, Slot, Task
from broker.core.planner import Planner
from broker.core.waiting import Waiting
from broker.scheduling import costs

# Tasks of up to TINY seconds travel together, within these bounds, so that each does not pay for a Ray task.
TINY, BUNDLE_TIME, BUNDLE_TASKS, BUNDLE_MB = 0.005, 0.07, 300, 1.0
START_SLACK = 0.08  # seconds, beyond twice its expected wait, that a task may sit behind others on a node
OVERRUN = 1.5  # an attempt that is overdue is expected to take this many times what it has taken so far
MOST_BLOBS = 4096  # on one node


class Dispatcher:
    """Decides which waiting task goes to which slot now, following the plan where there is one."""

    def __init__(
        self,
        config: CoreConfig,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        planner: Planner,
        commands: list[Command],
        first_attempt: int,
    ) -> None:
        self._config, self._fleet, self._waiting = config, fleet, waiting
        self._lifecycle, self._planner, self._commands = lifecycle, planner, commands
        self._ids = itertools.count(first_attempt)
        self._bundles: dict[Slot, Dispatch] = {}

    def next_wake(self, now: float) -> float:
        table, waiting = self._fleet.table, self._waiting
        if not table.slots:
            return math.inf
        wants = table.wants_at if waiting.open or waiting.backlog else table.wants_at[table.has_plan]
        return float(min(wants[wants > now].min(initial=math.inf), table.watch_at.min()))

    def fill(self, now: float) -> None:
        """Idle slots get one task each before any slot gets a second."""
        table, waiting = self._fleet.table, self._waiting
        if not table.slots:
            return
        for column in np.flatnonzero(table.watch_at <= now).tolist():
            self._watch(table.slots[column], now)
        if waiting.unsized:
            self._send_unsized(now)
        for column in np.flatnonzero(table.has_plan & (table.wants_at <= now)).tolist():
            slot = table.slots[column]
            while self._has_room(slot, now) and self._send_planned(slot, now):
                pass
        if (waiting.open or waiting.backlog) and not self._planner.behind and not waiting.admitting:
            self._fill_spare(now)
        self._flush(now)

    def _has_room(self, slot: Slot, now: float) -> bool:
        attempts, bundle = slot.attempts, self._bundles.get(slot)
        if not attempts:
            return True
        if attempts[0].blocks or not attempts[-1].sized or len(attempts) >= MOST_IN_FLIGHT:
            return False
        if bundle is None:
            return wants_at(slot) <= now
        return len(bundle.attempts) < BUNDLE_TASKS and bundle.size < BUNDLE_MB

    def _may_follow(self, task: Task, slot: Slot, now: float) -> bool:
        """Whether a task may be sent to wait on the node, where the broker no longer decides if it runs."""
        if not slot.attempts:
            return True
        if wants_at(slot) > now:
            # A bundle's results come back together, so it must be short beside its first task's deadline.
            length = min(BUNDLE_TIME, 0.1 * (self._bundles[slot].attempts[0].task.due - now))
            if work_of(task) > TINY * slot.node.mips or slot.busy_until > now + max(length, 2 * LEAD):
                return False
        return is_sized(task) and _may_wait_on_node(task)

    def _has_memory(self, task: Task, slot: Slot, now: float) -> bool:
        """If not, the node keeps memory free for this task, so that smaller ones cannot starve it.

        They may still use that memory if they will be done before it could start.
        """
        node = slot.node
        needed = node.reserved - slot.reserved + max(slot.reserved, self._fleet.memory_of(task))
        first = node.held_for[1] if node.held_for and node.held_for[0] == node.held_for[1].stamp else None
        if first and first is not task and first.due <= task.due and node.reserved:
            held = self._fleet.memory_of(first)
            end = max(slot.busy_until, now) + work_of(task) / node.mips
            in_between = is_sized(task) and end <= _memory_free_at(node, held)
            return needed + (0.0 if in_between else held) <= node.memory
        if needed > node.memory + 1e-9:
            node.held_for = (task.stamp, task)
            return False
        return True

    def _send_planned(self, slot: Slot, now: float) -> bool:
        task = slot.planned.first()
        if task is None:
            self._fleet.table.has_plan[slot.column] = False
            return False
        if not self._fleet.fits(task, slot.node):
            self._waiting.reconsider(task)
            return True
        if not self._may_follow(task, slot, now) or not self._has_memory(task, slot, now):
            return False
        if slot.attempts and self._precedes_unsized(task, slot):
            return False
        self._send_unless_late(task, slot, now, "planned")
        return True

    def _precedes_unsized(self, task: Task, slot: Slot) -> bool:
        """A slot must fall idle for a more pressing task of unknown size to get it."""
        key = self._waiting.key
        return any(
            (task.deadline is None or key(other) < key(task)) and self._fleet.fits(other, slot.node)
            for other in (self._waiting.first_unsized() if self._waiting.unsized else ())
        )

    def _send_unless_late(self, task: Task, slot: Slot, now: float, why: str) -> None:
        if not task.drop or now + sure_work(task) / slot.node.mips + slot.node.round_trip <= task.due:
            self._send(task, slot, now, why)
        elif rescue := self._rescue(task, now):
            self._send(task, rescue[0], now, "rescue")
        else:
            self._lifecycle.expire(task, now)

    def _send_unsized(self, now: float) -> None:
        """Tasks of unknown size go one to each idle slot, unless a more pressing task is planned there."""
        fleet, waiting = self._fleet, self._waiting
        table = fleet.table
        while table.idle.any():
            for task in waiting.first_unsized():
                if not fleet.fits_somewhere(task):
                    waiting.reconsider(task)
                    break
                if slot := next(self._slots_for_unsized(task, now), None):
                    self._send_unless_late(task, slot, now, "unsized")
                    break
            else:
                return

    def _slots_for_unsized(self, task: Task, now: float) -> Iterator[Slot]:
        """The cheapest that would meet its deadline were it of a common size; failing that, the quickest."""
        table, key = self._fleet.table, self._waiting.key
        seen = predict_slots(task, self._fleet, np.zeros(len(table.slots)), now)
        idle = np.flatnonzero(table.idle & seen.fits)
        late = np.maximum(seen.response[idle] - (task.deadline or math.inf), 0.0)
        for column in idle[np.lexsort((seen.cost[idle], late))].tolist():
            slot = table.slots[column]
            planned = slot.planned.first()
            if (planned is None or key(task) < key(planned)) and self._has_memory(task, slot, now):
                yield slot

    def _fill_spare(self, now: float) -> None:
        """Slots with nothing planned take the backlog if they are enlisted, or tasks without deadlines."""
        fleet, waiting = self._fleet, self._waiting
        table, backlog_slots = fleet.table, self._planner.backlog_slots()
        spare = (table.wants_at <= now) & ~table.has_plan
        opening = waiting.first_open()
        if not opening:
            if backlog_slots is None:
                return
            spare &= backlog_slots
        columns = np.flatnonzero(spare)
        if len(columns) > 1:
            if opening:
                price = predict_slots(opening[0], fleet, np.zeros(len(spare)), now).cost[columns]
            else:
                price = table.columns.cpu_price[columns] / table.columns.mips[columns]
            columns = columns[np.lexsort((price, ~table.idle[columns]))]
        slots, passed_over = columns.tolist(), list[int]()
        progressed = False
        while slots:
            kept = []
            for column in slots:
                slot = table.slots[column]
                if not self._has_room(slot, now):
                    continue
                if self._send_spare(slot, backlog_slots is not None and backlog_slots[column], now):
                    kept.append(column)
                    progressed = True
                elif not waiting.open and not waiting.backlog:
                    return
                elif not slot.attempts:
                    passed_over.append(column)
            slots = kept
            if not slots and progressed:  # other tasks are first now, and may fit them
                slots, passed_over, progressed = passed_over, [], False

    def _send_spare(self, slot: Slot, backlog_slots: bool, now: float) -> bool:
        fleet, waiting = self._fleet, self._waiting
        candidates = waiting.first_open()
        if backlog_slots:
            backlog = sorted(waiting.firsts(waiting.queued), key=waiting.key)
            candidates = backlog + sorted(waiting.firsts(waiting.overdue), key=waiting.key) + candidates
        for task in candidates:
            if not fleet.fits(task, slot.node):
                if not fleet.fits_somewhere(task):
                    waiting.reconsider(task)
                    return True
            elif not self._may_follow(task, slot, now) or (
                slot.attempts and self._precedes_unsized(task, slot)
            ):
                return False
            elif self._has_memory(task, slot, now):
                if task.place is Place.OPEN:
                    waiting.end_turn(task)
                self._send_unless_late(task, slot, now, "open" if task.deadline is None else "backlog")
                return True
        return False

    def _send(self, task: Task, slot: Slot, now: float, why: str) -> None:
        fleet, node = self._fleet, slot.node
        bundle = self._bundles.get(slot)
        leader = bundle.attempts[0] if bundle else None
        if leader and (leader.task.memory != task.memory or leader.task.needs != task.needs):
            leader = None  # its comparison of the nodes would be untrue of this task
        choice = compare(task, fleet, now, why, slot) if self._config.explain and leader is None else None
        if bundle is None:
            bundle = self._bundles[slot] = Dispatch(slot, [], [], [], None)
        staged = 0.0
        for blob in task.blobs:
            if blob.digest in node.holds:
                node.holds.move_to_end(blob.digest)
            else:
                node.holds[blob.digest] = blob.size
                staged += blob.size
                bundle.send.append(blob)
        node.held_size += staged
        bundle.size += task.input
        work, memory, start = work_of(task), fleet.memory_of(task), max(slot.busy_until, now)
        duration = work / node.mips + (task.input + staged + output_of(task)) / node.bandwidth
        attempt = Attempt(
            id=next(self._ids),
            task=task,
            slot=slot,
            sent=now,
            work=work,
            sized=is_sized(task),
            memory=memory,
            input=task.input + staged,
            staging=staged / node.bandwidth,
            duration=duration,
            start=start,
            blocks=task.travels_alone,
            choice=choice,
            leader=leader.id if leader else None,
        )
        if task.predicted_response is None:
            task.predicted_response = start + duration + node.round_trip - task.received
        self._waiting.move(task, Place.SENT)
        task.attempts += (attempt,)
        self._lifecycle.attempts[attempt.id] = attempt
        bundle.attempts.append(attempt)
        slot.attempts.append(attempt)
        slot.busy_until = start + duration
        if memory > slot.reserved:
            node.reserved += memory - slot.reserved
            slot.reserved = memory
        if len(bundle.attempts) == 1:
            fleet.sync(slot)

    def _flush(self, now: float) -> None:
        for slot, bundle in self._bundles.items():
            if len(slot.attempts) > 1:
                bundle.start_timeout = START_SLACK + 2 * (bundle.attempts[-1].start - now)
            if len(bundle.attempts) > 1:
                bundle.hold = 1.5 * (bundle.attempts[-1].start - now) + 0.005
                for attempt in bundle.attempts:
                    attempt.held = bundle.hold
            if bundle.send:
                bundle.forget = _make_room(slot.node)
            self._fleet.retime(slot)
            self._commands.append(bundle)
        self._bundles.clear()

    def _watch(self, slot: Slot, now: float) -> None:
        """The slot's first attempt has taken longer than expected."""
        first = slot.attempts[0]
        if first.ending is None:
            taken = now - slot.node.round_trip - first.held - first.start
            first.overdue = first.blocks = True
            first.duration = max(first.duration, OVERRUN * taken)
            slot.watch_at = now + max(0.02, 0.1 * taken)
            self._planner.stale = True
        self._fleet.retime(slot)
        if first.ending is None:
            self._second_attempt(first, now)

    def reestimate(self, node: Node, now: float) -> None:
        """The node has turned out slower than was thought when its attempts were sent."""
        for slot in node.slots:
            for attempt in slot.attempts:
                attempt.duration = max(attempt.duration, attempt.work / node.mips)
            self._fleet.retime(slot)
            for attempt in slot.attempts[:2]:
                self._second_attempt(attempt, now)
        self._flush(now)  # `fill` may not come until a plan has, by when the node could be gone

    def _second_attempt(self, attempt: Attempt, now: float) -> None:
        task = attempt.task
        if task.deadline is None or not attempt.sized or task.attempts != (attempt,):
            return
        if task.charged >= task.retries or task.batch.stopped:
            return
        response = attempt.start + attempt.duration + attempt.slot.node.round_trip - task.received
        violation = costs.violation_cost(response, task.deadline, task.qos, task.penalty)
        if violation and (rescue := self._rescue(task, now, attempt.slot.node)) and rescue[1] < violation:
            self._send(task, rescue[0], now, "second")

    def _rescue(self, task: Task, now: float, shunned: Node | None = None) -> tuple[Slot, float] | None:
        """The cheapest slot that no deadline needs and that would still meet the task's, and its cost."""
        table = self._fleet.table
        seen = predict_slots(task, self._fleet, table.free_at(now), now)
        usable = table.idle | (_may_wait_on_node(task) & ~table.has_plan & (table.wants_at < math.inf))
        able = np.flatnonzero(usable & seen.fits & (seen.response <= task.due - task.received))
        memory = self._fleet.memory_of(task)
        for column in able[np.argsort(seen.cost[able], kind="stable")].tolist():
            slot = table.slots[column]
            node, spare = slot.node, all(attempt.task.deadline is None for attempt in slot.attempts)
            if spare and node is not shunned and node.reserved - slot.reserved + memory <= node.memory:
                return slot, float(seen.cost[column])
        return None


def _may_wait_on_node(task: Task) -> bool:
    return not task.drop and not task.travels_alone and task.batch.budget is None


def _memory_free_at(node: Node, wanted: float) -> float:
    """When the attempts under way will have left that much."""
    free, when = node.memory - node.reserved, -math.inf
    for slot in sorted(node.slots, key=lambda slot: slot.busy_until):
        if free >= wanted:
            break
        free, when = free + slot.reserved, slot.busy_until
    return when


def _make_room(node: Node) -> list[str]:
    """Drop the blobs least recently used, keeping half of the node's disk for tasks to write to."""
    forgotten: list[str] = []
    if node.held_size > node.disk / 2 or len(node.holds) > MOST_BLOBS:
        used = {blob.digest for slot in node.slots for a in slot.attempts for blob in a.task.blobs}
        for digest in [digest for digest in node.holds if digest not in used]:
            if node.held_size <= node.disk / 2 and len(node.holds) <= MOST_BLOBS * 3 // 4:
                break
            node.held_size -= node.holds.pop(digest)
            forgotten.append(digest)
    return forgotten
