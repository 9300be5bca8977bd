"""Estimates and explanations of tasks that depend on each other."""

import json

import pytest

from broker import InputError, Task
from harness.pool import wait_for
from tests.system.gates import Gate


def never(*_):
    raise AssertionError


def chain(length, *first, **options):
    tasks = [Task(never, first, work=100_000, **{"memory": 50, **options})]
    for _ in range(length - 1):
        tasks.append(Task(never, (tasks[-1],), work=100_000, memory=50))
    return tasks


def test_a_chain_is_estimated_to_run_one_task_at_a_time(client):
    estimate, speeds = client.estimate(chain(10)[::-1]), [node["mips"] for node in client.nodes()]
    assert 0.8e6 / max(speeds) < estimate.finish_time < 1.3e6 / min(speeds)
    assert (estimate.size, estimate.unplaced) == (10, 0)


def test_what_depends_on_a_task_that_fits_nowhere_or_has_failed_is_left_out(client):
    stuck = client.estimate(chain(3, memory="900GB"))
    assert (stuck.unplaced, stuck.finish_time, stuck.total_cost) == (3, None, 0)
    assert "2 tasks would wait for a task that fits no node." in stuck.notes
    failed, fine = client.submit(divmod, 1, 0), client.submit(abs, 1)
    assert failed.exception(60) and fine.result(60)
    doomed = client.estimate(chain(3, failed, deadline=1e6))
    assert (doomed.finish_time, doomed.deadlines_at_risk) == (None, 1)
    assert any("3 tasks would fail at once" in note for note in doomed.notes)
    assert client.estimate(chain(3, fine)).finish_time


def test_an_estimate_refuses_a_cycle_and_another_submitters_task(pool, client):
    loop = []
    loop += chain(2, loop)[1:]
    with pytest.raises(InputError, match="cycle"):
        client.estimate([*loop, *loop[0].args])
    other = pool.client(pool.api("POST", "/v1/invitations", json={"role": "submitter"}).json()["ticket"])
    with pytest.raises(InputError, match="not one of submitter-"):
        other.estimate(chain(1, client.submit(abs, 1)))


@pytest.mark.parametrize(("finish_by", "at_risk"), [(0.01, 1), (1e7, 0)])
def test_finish_by_counts_as_one_deadline(pool, finish_by, at_risk):
    task = {"function": {"name": "f", "key": "unrun", "pickle": ""}, "call": "", "options": {"work": 1e5}}
    lines = [{"key": "estimate", "size": 2, "finish_by": finish_by}, task, task]
    seen = pool.api("POST", "/v1/estimates", content="\n".join(map(json.dumps, lines))).json()
    assert (seen["deadlines"], seen["deadlines_at_risk"], seen["violation_cost"] > 0) == (1, at_risk, at_risk)


def test_explain_names_what_a_task_waits_for_and_counts_that_time_apart(pool, client, tmp_path):
    gate, done = Gate(tmp_path), client.submit(abs, -1)
    done.result(60)
    slow = gate.task(1)
    held = [Task(int, (slow,)) for _ in range(7)]
    batch = client.submit_batch([slow, *held, Task(max, (done, slow, *held), after=[slow])])
    gate.wait_for_starts(1)
    said = pool.run("broker", "explain", last := batch.futures[-1].id).stdout
    assert f"It waits for {batch.id}.0 (" in said and f"running), {batch.id}.1 (int, waiting)" in said
    assert "and 3 more waiting. Of the 9 tasks that it depends on, 1 succeeded." in said
    assert "At best" not in said
    gate.open()
    wait_for(batch.futures[-1].done)
    seen, tasks = pool.api("GET", f"/v1/tasks/{last}/explanation").json(), batch.report().tasks
    assert [parent["state"] for parent in seen["after"]] == ["succeeded"] * 9
    assert seen["time"]["dependencies"] >= tasks[0]["run_time"]
    assert sum(seen["time"].values()) == pytest.approx(tasks[-1]["response_time"])
