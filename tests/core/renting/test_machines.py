"""When a batch gets no more machines, or gets them after all."""

from broker.core import commands
from broker.core.specs import ProviderSpec
from tests.core.renting.rig import RentingRig

FREE = ProviderSpec("cluster", 1, 1000.0, 8000.0, 0.0, 10.0, 1, stopping=2.0)


def last_reason(rig):
    return [one for one in rig.commands if isinstance(one, commands.RecordDecision)][-1].why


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
