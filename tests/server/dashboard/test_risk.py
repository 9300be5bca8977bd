"""Which tasks the dashboard calls at risk. The one node runs 1,000 MI a second."""

import pytest

from broker.common.messages.jobs import Environment
from broker.core.events import TasksArrived
from broker.core.model import Task
from broker.server.dashboard.risk import at_risk
from broker.store.batches import StoredBatch
from tests.core.rig import Rig


def queued(count, **options):
    rig = Rig()
    rig.join("desk")
    stored = {"owner": "operator", "channel": None, "received": 0.0, "code": None, "json": False}
    stored |= {"environment": Environment(), "own_folder": False, "seed": 0}
    batch = StoredBatch("b1", count, number=1, first_task=0, size=count, **stored)
    estimate = rig.core.estimator.of("function")
    rig.tell(TasksArrived(batch, [Task(n, batch, estimate, 0.0, **options) for n in range(count)]))
    return rig.core


def test_only_the_tasks_that_the_queue_pushes_past_their_deadline_are_at_risk():
    risk = at_risk(queued(10, work=1000, deadline=7.5), 0.0)["b1"]
    assert (risk.tasks, risk.exact) == (3, True)
    assert sorted(task.late_by for task in risk.soonest) == pytest.approx([0.5, 1.5, 2.5], abs=0.05)
    assert not at_risk(queued(10, work=1000, deadline=11), 0.0)
    assert not at_risk(queued(10, work=1000), 0.0)


def test_a_task_of_unknown_size_is_at_risk_only_once_its_deadline_has_passed():
    core = queued(2, deadline=0.1)
    assert not at_risk(core, 0.05)
    assert at_risk(core, 0.2)["b1"].tasks == 2


def test_a_long_queue_is_judged_from_a_sample():
    risk = at_risk(queued(5000, work=1000, deadline=4000), 0.0)["b1"]
    assert (risk.tasks, risk.exact) == (pytest.approx(1000, rel=0.05), False)
