"""What must be true of the core after every event."""

import math
from collections import Counter

from broker.core.model import Place

SLACK = 1e-6


def check(core):
    tasks = [task for batch in core.lifecycle.batches.values() for task in batch.tasks.values()]
    _check_places(core, tasks)
    _check_slots(core)
    _check_graph(core, tasks)
    for batch in core.lifecycle.batches.values():
        assert len(batch.tasks) <= batch.unfinished > 0
        assert batch.budget is None or batch.spent < batch.budget or batch.stopped


def _members(core):
    """The ids in each place's queues."""
    waiting = core.waiting
    return {
        Place.ADMITTING: [task.id for stamp, task in waiting.admitting if stamp == task.stamp],
        Place.BLOCKED: list(waiting.blocked),
        Place.UNSIZED: [task.id for heap in waiting.unsized.values() for task in heap],
        Place.OPEN: [task.id for lines in waiting.open.values() for line in lines.values() for task in line],
        Place.QUEUED: [t.id for heap in (*waiting.queued.values(), *waiting.overdue.values()) for t in heap],
        Place.WIDE: [task.id for heap in waiting.wide.values() for task in heap],
        Place.SENT: list({a.task.id for a in core.lifecycle.attempts.values() if a.ending is None}),
    }


def _check_places(core, tasks):
    members, waiting = _members(core), core.waiting
    for place, ids in members.items():
        assert sorted(ids) == sorted(task.id for task in tasks if task.place is place), place
    if waiting.by_deadline:
        booked = sum(count for steps in waiting.backlog.values() for _, count in steps.values())
        assert booked == len(members[Place.QUEUED])
        assert set(waiting.horizon) == {task.id for task in tasks if task.place is Place.PLANNED}
    for task in tasks:
        assert task.place is not Place.DONE
        assert bool(task.attempts) == (task.place is Place.SENT)
        assert len(task.attempts) <= 2
        if task.place is Place.BLOCKED:
            assert not core.fleet.fits_somewhere(task), "parked beside a node that it fits"
        if task.slot:
            assert task.place is Place.PLANNED
            assert task.slot.node.state == "ready"
            assert sum(other is task for other in task.slot.planned) == 1


def _check_graph(core, tasks):
    waits = Counter(child for children in core.lifecycle.graph.children.values() for child in children)
    unfinished = {task.id for task in tasks}
    for task in tasks:
        assert task.waits == waits[task] >= len(unfinished.intersection(task.parents))
        if task.waits or task.doom or (task.takes_inputs and task.inputs is None):
            assert task.place in (Place.HELD, Place.ADMITTING), "in a policy's sight too soon"
            assert not (task.doom and task.place is Place.HELD), "held, though it can never run"
        else:
            assert task.place is not Place.HELD or task.batch.finish_by or task.answers, "held for nothing"


def _check_slots(core):
    sent = {}
    for node in core.fleet.nodes.values():
        assert math.isclose(node.reserved, sum(slot.reserved for slot in node.slots), abs_tol=SLACK)
        for slot in node.slots:
            suspended = [attempt.memory for attempt in slot.attempts if attempt.suspended_at is not None]
            largest = max((attempt.memory for attempt in slot.attempts), default=0.0)
            running = sum(one.memory for one in slot.attempts[:1] if one.suspended_at is None)
            assert max(largest, running + sum(suspended)) - SLACK <= slot.reserved
            assert slot.reserved <= largest + sum(suspended) + SLACK
            assert (slot in core.fleet.suspended) == bool(suspended)
            assert not slot.attempts or slot.frozen or slot.attempts[0].suspended_at is None
            assert not (slot.helping and slot.attempts), "a core lent twice"
            wide = [attempt.task.wants.cores for attempt in slot.attempts if attempt.task.wants.cores > 1]
            assert len(slot.helpers) == sum(cores - 1 for cores in wide)
            assert math.isclose(slot.planned_work, sum(task.booked for task in slot.planned), abs_tol=1e-3)
            sent |= {attempt.id: attempt for attempt in slot.attempts}
    assert sent == core.lifecycle.attempts
    table = core.fleet.table
    assert set(table.nodes) == {node for node in core.fleet.nodes.values() if node.state == "ready"}
    assert table.slots == [slot for node in table.nodes for slot in node.working]
    assert table.columns.mips.tolist() == [slot.node.planned_mips for slot in table.slots]
    for column, slot in enumerate(table.slots):
        assert slot.column == column
        assert table.idle[column] == (not slot.attempts and not slot.helping)
        assert table.has_plan[column] or slot.planned.first() is None


def check_at_rest(core):
    """When no plan is being made and no tick is due: nothing is stranded, and no slot idles beside work."""
    waiting, fleet = core.waiting, core.fleet
    tasks = [task for batch in core.lifecycle.batches.values() for task in batch.tasks.values()]
    assert all(task.slot for task in tasks if task.place is Place.PLANNED), "planned on no slot"
    if not core.lifecycle.attempts and core.next_wake == math.inf:
        stranded = [task for task in tasks if task.place is not Place.HELD and fleet.fits_somewhere(task)]
        assert not stranded, [(task.id, task.place) for task in stranded]
    if waiting.arrivals:  # a round is due shortly
        return
    for slot in fleet.table.slots:
        if not slot.attempts and not slot.node.reserved and not slot.reservation:
            assert slot.planned.first() is None, "idle with a plan"
            for task in (*waiting.first_open(), *waiting.first_unsized()):
                assert not fleet.fits(task, slot.node), f"idle beside task {task.id} ({task.place})"


def check_empty(core):
    assert not core.lifecycle.graph.children
    assert not core.lifecycle.batches and not core.lifecycle.attempts
    assert not core.fleet.reservations and not core.fleet.suspended and not core.fleet.shares.active
    assert not core.lifecycle.finish_by.batches
    assert not any(_members(core).values())
    assert not core.waiting.horizon and not core.waiting.backlog and not core.lifecycle.expiries
    for node in core.fleet.nodes.values():
        assert abs(node.reserved) < SLACK
        assert not any(slot.attempts or slot.planned.first() for slot in node.slots)
