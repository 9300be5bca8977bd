"""The baselines and min-v-plus in a real broker."""

import os
import time

import pytest

from broker import Client, Task
from harness.pool import wait_for

pytestmark = pytest.mark.alone


@pytest.mark.parametrize("policy", ["round-robin", "random", "tcas"])
def test_a_baseline_spreads_real_tasks_over_the_volunteers(policy):
    with Client.local(fog=2, policy=policy) as client:
        batch = client.submit_batch([Task(abs, (-n,), work=1000, deadline=3600) for n in range(40)])
        assert batch.results(60) == list(range(40))
        report = batch.report()
    nodes = [task["node"] for task in report.tasks]
    assert (report.policy, len(set(nodes))) == (policy, 2)
    if policy == "round-robin":
        assert nodes == nodes[:2] * 20


def pass_gate(gate):
    while not os.path.exists(gate):
        time.sleep(0.01)


def test_under_overload_min_v_plus_runs_a_savable_task_first_and_the_lost_ones_after_it(tmp_path):
    with Client.local(fog=1, policy="min-v-plus") as client:
        holder = client.options(work=1, deadline=3600).submit(pass_gate, tmp_path / "gate")
        wait_for(holder.running)
        lost, savable = (
            Task(time.monotonic, work=1e12, deadline=1),
            Task(time.monotonic, work=1, deadline=3600),
        )
        batch = client.submit_batch([lost] * 4 + [savable])
        wait_for(lambda: "planned" in str(batch.status()["reasons"]))
        (tmp_path / "gate").touch()
        *others, saved = batch.results(60)
    assert saved < min(others)
