"""Fills slots as they come free."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from broker.core.attempts.sender import Sender, may_wait_on_node
from broker.core.attempts.stragglers import Stragglers
from broker.core.dispatch.reservations import Reservations, may_backfill, open_for
from broker.core.lifecycle import URGENT, Lifecycle
from broker.core.placement.choice import predict_slots
from broker.core.placement.fleet import Fleet
from broker.core.placement.planner import Planner
from broker.core.placement.preselection import is_worth_loading
from broker.core.placement.table import LEAD, is_full, wants_at
from broker.core.prediction.work import is_sized, run_time_of, speed_of, sure_work
from broker.core.state.node import Slot
from broker.core.state.resources import NO_DEMAND
from broker.core.state.task import Task
from broker.core.state.transitions import Wait
from broker.core.state.waiting import Waiting

# Tasks of up to TINY seconds travel together, within these bounds, so that each does not pay for a Ray task.
TINY, BUNDLE_TIME, BUNDLE_TASKS, BUNDLE_MB = 0.005, 0.07, 300, 1.0
# Urgent tasks would wait behind many tiny ones, on the node and then in the broker. So while they are about,
# a slot has one short bundle, and as many more as the broker can handle in the slot's round trip.
SHORT_BUNDLE, SHORT_BUNDLE_TIME = 20, 0.004
BACKFILL_DEPTH = 8  # planned tasks that are tried for a slot that is kept for a task of several cores


class Dispatcher:
    """Decides which waiting task goes to which slot now, following the plan where there is one."""

    def __init__(
        self,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        planner: Planner,
        sender: Sender,
        stragglers: Stragglers,
    ) -> None:
        self._fleet, self._waiting, self._lifecycle, self._planner = fleet, waiting, lifecycle, planner
        self._sender, self._stragglers = sender, stragglers
        self._reservations = Reservations(fleet, waiting, sender)

    def next_wake(self, now: float) -> float:
        table, waiting = self._fleet.table, self._waiting
        if not table.slots:
            return math.inf
        wants = table.wants_at if waiting.open or waiting.backlog else table.wants_at[table.has_plan]
        return float(min(wants[wants > now].min(initial=self._next_look), table.watch_at.min()))

    @property
    def _next_look(self) -> float:
        return self._stragglers.next_look if self._fleet.of_guest and self._lifecycle.attempts else math.inf

    def fill(self, now: float) -> None:
        """Idle slots get one task each before any slot gets a second."""
        table, waiting = self._fleet.table, self._waiting
        if not table.slots:
            return
        for column in (table.watch_at <= now).nonzero()[0].tolist():
            self._stragglers.watch(table.slots[column], now)
        if self._fleet.of_guest and self._stragglers.next_look <= now:
            self._stragglers.watch_stranded(now)
        if waiting.wide or self._fleet.reservations:
            self._reservations.serve(now)
            self._fill_withheld(now)
        if waiting.unsized:
            self._send_unsized(now)
        # A tiny urgent task may follow a bundle at once, and need not wait for its results to come back.
        lead = BUNDLE_TIME if now < self._lifecycle.urgent_until else 0.0
        for column in (table.has_plan & (table.wants_at <= now + lead)).nonzero()[0].tolist():
            slot = table.slots[column]
            while self._wants_more(slot, now, lead) and self._send_planned(slot, now):
                pass
        if (waiting.open or waiting.backlog) and not self._planner.behind and not waiting.admitting:
            self._fill_spare(now)
        if self._fleet.reservations:  # the tasks that went first may have gone elsewhere
            self._sender.flush(now)
            self._reservations.serve(now)
        if self._fleet.suspended:
            self._stragglers.replace_frozen(now)
        self._sender.flush(now)

    def _wants_more(self, slot: Slot, now: float, lead: float = 0.0) -> bool:
        attempts, bundle = slot.attempts, self._sender.bundles.get(slot)
        if not attempts:
            return True
        if is_full(slot):
            return False
        if bundle is None:
            return wants_at(slot) <= now + lead
        most = SHORT_BUNDLE if now < self._lifecycle.urgent_until else BUNDLE_TASKS
        return len(bundle.attempts) < most and bundle.size < BUNDLE_MB

    def _may_follow(self, task: Task, slot: Slot, now: float) -> bool:
        """Whether a task may be sent to wait on the node, where the broker no longer decides if it runs."""
        if not slot.attempts:
            return True
        bundle = self._sender.bundles.get(slot)
        if now < self._lifecycle.urgent_until and task.due > now + URGENT:
            bundles = 1 + slot.node.round_trip // SHORT_BUNDLE_TIME
            if len(slot.attempts) >= bundles * SHORT_BUNDLE:
                return False
            if bundle and bundle.attempts[0].task.due <= now + URGENT:  # whose result would wait for it
                return False
        if wants_at(slot) > now:
            first = bundle.attempts[0].task if bundle else task
            if not bundle and task.due > now + URGENT:
                return False
            if task.batch.owner != first.batch.owner:  # a bundle counts against one share
                return False
            # A bundle's results come back together, so it must be short beside its first task's deadline.
            length = min(BUNDLE_TIME, 0.1 * (first.due - now))
            if run_time_of(task, slot.node) > TINY or slot.busy_until > now + max(length, 2 * LEAD):
                return False
        return is_sized(task) and may_wait_on_node(task)

    def _has_resources(self, task: Task, slot: Slot, now: float) -> bool:
        """If not, the node keeps them free for this task, so that smaller ones cannot starve it.

        Those may still use them if they will be done before it could start.
        """
        node, resources, demand = slot.node, slot.node.resources, self._fleet.demand_of(task)
        first = node.held_for[1] if node.held_for and node.held_for[0] == node.held_for[1].stamp else None
        if first and first is not task and first.due <= task.due and resources.in_use:
            kept = self._fleet.demand_of(first)
            end = max(slot.busy_until, now) + run_time_of(task, node)
            ends = {other: other.busy_until for other in node.slots if other.attempts}
            in_between = is_sized(task) and end <= resources.room_at(kept, ends)
            return resources.has_room(demand, (slot,), NO_DEMAND if in_between else kept)
        if not resources.has_room(demand, (slot,)):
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
        if slot.reservation:
            tasks = itertools.islice(slot.planned, BACKFILL_DEPTH)
            task = next(
                (t for t in tasks if self._fleet.fits(t, slot.node) and may_backfill(t, slot, now)), None
            )
        if task is None or not self._may_follow(task, slot, now) or not self._has_resources(task, slot, now):
            return False
        if slot.attempts and self._precedes_unsized(task, slot):
            return False
        return self._send_fairly(task, slot, now, "planned")

    def _rivals(self, task: Task, slot: Slot, now: float) -> Iterator[Task]:
        """What those who are owed more than the task's submitter could run on the slot."""
        for owner in self._fleet.shares.owed_more_than(task.batch.owner):
            for rival in self._waiting.firsts_of(owner):
                if self._fleet.fits(rival, slot.node) and may_backfill(rival, slot, now):
                    yield rival

    def _send_fairly(self, task: Task, slot: Slot, now: float, why: str) -> bool:
        """A submitter who is owed more takes the slot instead, even if it must first fall idle."""
        for rival in self._rivals(task, slot, now):
            if not self._may_follow(rival, slot, now):
                return False
            if self._has_resources(rival, slot, now):
                self._send_unless_late(rival, slot, now, "share")
                return True
        self._send_unless_late(task, slot, now, why)
        return True

    def _fill_withheld(self, now: float) -> None:
        """Idle slots that a task of several cores must leave to those who are owed more go to them."""
        fleet, table, sent = self._fleet, self._fleet.table, False
        for task in list(self._waiting.firsts(self._waiting.wide)) if len(fleet.shares.active) > 1 else ():
            for column in np.flatnonzero(table.idle & ~table.has_plan & table.allowed(task.needs)).tolist():
                slot = table.slots[column]
                rivals = self._rivals(task, slot, now) if fleet.fits(task, slot.node) else ()
                if rival := next((one for one in rivals if self._has_resources(one, slot, now)), None):
                    self._send_unless_late(rival, slot, now, "share")
                    sent = True
        if sent:  # which may have brought its turn
            self._sender.flush(now)
            self._reservations.serve(now)

    def _precedes_unsized(self, task: Task, slot: Slot) -> bool:
        """A slot must fall idle for a more pressing task of unknown size to get it."""
        key = self._waiting.key
        return any(
            (task.deadline is None or key(other) < key(task)) and self._fleet.fits(other, slot.node)
            for other in (self._waiting.first_unsized() if self._waiting.unsized else ())
        )

    def _send_unless_late(self, task: Task, slot: Slot, now: float, why: str) -> None:
        if task.waits_for is Wait.SPARE_SLOT:
            self._waiting.end_turn(task)
        node = slot.node
        if not task.drop or now + sure_work(task) / speed_of(task, node) + node.round_trip <= task.own_due:
            self._sender.send(task, slot, now, why)
        elif rescue := self._stragglers.rescue(task, now):
            self._sender.send(task, rescue[0], now, "rescue")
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
                    self._send_fairly(task, slot, now, "unsized")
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
            owed = planned and task.batch.owner in self._fleet.shares.owed_more_than(planned.batch.owner)
            first = planned is None or owed or key(task) < key(planned)
            if first and self._may_take(task, slot, now) and self._has_resources(task, slot, now):
                yield slot

    def _may_take(self, task: Task, slot: Slot, now: float) -> bool:
        worth_it = not task.options.initializer or is_worth_loading(task, slot, self._fleet, now)
        return worth_it and may_backfill(task, slot, now)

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
        columns = spare.nonzero()[0]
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
                if not self._wants_more(slot, now):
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
        candidates = open_for(slot, waiting)
        if backlog_slots:
            backlog = sorted(waiting.firsts(waiting.queued), key=waiting.key)
            candidates = backlog + sorted(waiting.firsts(waiting.overdue), key=waiting.key) + candidates
        for task in candidates:
            if not fleet.fits(task, slot.node):
                if not fleet.fits_somewhere(task):
                    waiting.reconsider(task)
                    return True
            elif (task.options.timeout or fleet.short_staying) and task.needs == task.wants != fleet.needs_of(
                task
            ):
                self._lifecycle.admit(task, now)  # its size, or a node's stay, has become known since
                return True
            elif not self._may_take(task, slot, now):
                continue
            elif not self._may_follow(task, slot, now) or (
                slot.attempts and self._precedes_unsized(task, slot)
            ):
                return False
            elif self._has_resources(task, slot, now):
                return self._send_fairly(task, slot, now, "open" if task.deadline is None else "backlog")
        return False
