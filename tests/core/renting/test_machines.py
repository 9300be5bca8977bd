"""When a batch gets no more machines, or gets them after all."""

import math
from dataclasses import replace

import pytest

from broker.core import commands, events
from broker.core.specs import ProviderSpec
from broker.core.state.transitions import MachineState
from tests.core.renting.rig import RentingRig

FREE = ProviderSpec("cluster", 1, 1000.0, 8000.0, 0.0, 10.0, 1, stopping=2.0)


def last_reason(rig):
    return rig.issued(commands.RecordDecision)[-1].why


def test_a_task_that_outlasts_two_machines_gets_no_third():
    rig = RentingRig(FREE)
    rig.send(rig.batch(1, max_rent=1), [rig.spec()])
    for _ in range(2):
        rig.wait(10)
        [name] = rig.living
        rig.boot(name, leaves_at=rig.now + 60)
        rig.wait(61)
        assert name not in rig.living
    rig.wait(1000)
    assert (len(rig.lives), rig.living) == (2, {}) and "could not stay for a whole task" in last_reason(rig)


@pytest.mark.parametrize(("tasks", "state"), [(1, MachineState.DRAINING), (4, MachineState.WANTED)])
def test_a_machine_drains_once_the_last_task_has_started_and_stays_until_it_ends(tasks, state):
    rig = RentingRig(FREE)
    rig.send(rig.batch(tasks, max_rent=1), [rig.spec() for _ in range(tasks)])
    rig.wait(10)
    [name] = rig.living
    rig.boot(name)
    rig.wait(100)
    assert list(rig.living) == [name] and rig.core._renter.machines.by_name[name].state is state


def test_a_task_that_fits_no_node_gets_a_machine_once_its_parent_has_ended():
    rig = RentingRig(FREE)
    rig.join("desk")
    parent = rig.spec(has_children=True)
    first, _ = rig.send(rig.batch(2, max_rent=1), [parent, rig.spec(tier="cloud", parents=(parent.id,))])
    rig.wait(100)
    assert not rig.living
    rig.end(first.attempts[0])
    rig.wait(2)
    assert rig.living


def test_a_provider_whose_machine_has_not_come_when_the_money_ends_has_failed():
    cheap = replace(FREE, price=1.0)
    rig = RentingRig(cheap, replace(cheap, name="dear", price=1.1))
    rig.tell = lambda event: isinstance(event, events.MachinesSeen) or RentingRig.tell(rig, event)
    rig.send(rig.batch(1, max_rent=25), [rig.spec()])
    rig.wait(30)
    assert [one.provider.name for one in rig.issued(commands.StartMachine)] == ["cluster", "dear"]


def test_a_machine_that_is_out_of_reach_is_replaced_and_ends_with_its_batch():
    rig = RentingRig(replace(FREE, most=2))
    [task] = rig.send(rig.batch(1, max_rent=1, finish_by=70), [rig.spec(work=10_000)])
    rig.wait(10)
    rig.boot(frozen := next(iter(rig.living)))
    rig.wait(1)
    rig.tell(events.NodeDisconnected(frozen, "it went silent", 0.0, False))
    rig.wait(35)
    [other] = rig.living.keys() - {frozen}
    rig.boot(other)
    rig.wait(1)
    rig.end(next(one for one in task.attempts if one.slot.node.name == other), seconds=10)
    rig.wait(1)
    assert rig.state(task) == "succeeded" and not rig.living


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("deadline", [None, 500])
def test_others_get_only_the_slots_that_a_machines_payer_leaves(cores, deadline):
    rig = RentingRig(replace(FREE, slots=3))
    riders = rig.submit(4, owner="dave", work=1e5, deadline=deadline)
    own = rig.send(rig.batch(4, owner="carol", max_rent=1), [rig.spec(cores=cores) for _ in range(4)])
    rig.wait(10)
    rig.boot(next(iter(rig.living)))
    while any(not task.attempts and not rig.state(task) for task in own):
        assert not any(task.attempts for task in riders) and "rented for" in rig.why_waiting(riders[0])
        rig.end(next(task for task in own if task.attempts).attempts[0], seconds=5)
    assert len(rig.issued(commands.StartMachine)) == 1
    if cores == 1:
        rig.end(next(task for task in own if task.attempts).attempts[0])
        assert riders[0].slot or riders[0].attempts


def test_a_batch_is_told_how_long_the_last_of_its_money_keeps_a_machine():
    rig = RentingRig(replace(FREE, price=1.0))
    rig.send(rig.batch(1, max_rent=1000, rent_allowance=42), [rig.spec()])
    rig.wait(1)
    assert last_reason(rig).endswith("can stay 40.00 s, since its submitter's --max-rent allows no more")


def test_a_rented_node_keeps_its_end_when_its_volunteer_says_what_it_lends():
    rig = RentingRig(FREE)
    rig.send(rig.batch(1, max_rent=1), [rig.spec()])
    rig.wait(10)
    rig.boot(name := next(iter(rig.living)))
    end = (node := rig.core._fleet.nodes[name]).leaves_at
    rig.tell(events.NodesLending([name], 1, math.inf))
    assert node.leaves_at == end < math.inf
