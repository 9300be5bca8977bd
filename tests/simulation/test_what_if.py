"""From a live batch to a scenario, and the examples that show how."""

import json

import pytest

from broker import Task
from broker.common.benchmark import spin
from tests import docs


def test_a_live_batch_written_as_a_scenario_costs_the_same_when_simulated(pool, client, tmp_path):
    options = [{"deadline": 600, "work": 50, "on_late": "drop"}, {"deadline": 900, "memory": 64}, {}]
    batch = client.submit_batch(
        [Task(spin, (50,), tier=tier, **given) for given in options for tier in ("fog", "cloud")]
    )
    batch.results(60)
    live, path = batch.report().to_dict(), tmp_path / "batch.json"
    pool.run("broker", "report", batch.id, "--scenario", path)
    simulated = pool.json("broker", "simulate", path)

    assert json.loads(path.read_text())["tasks"][0]["estimate"] == 50
    assert [node["name"] for node in simulated["nodes"]] == [node["name"] for node in live["nodes"]]
    speeds = {node["name"]: node["mips"] for node in simulated["nodes"]}
    for real, task in zip(live["tasks"], simulated["tasks"], strict=True):
        for key in ("id", "state", "node", "deadline", "qos", "penalty", "on_late", "met", "memory"):
            assert task[key] == real[key]
        attempt = real["history"][-1]
        assert task["run_time"] * speeds[task["node"]] == pytest.approx(attempt["run_time"] * attempt["mips"])
        assert task["communication_cost"] == pytest.approx(attempt["communication_cost"], rel=0.01)


def test_the_examples_of_simulation_run_and_print_what_the_page_shows(pool, tmp_path):
    printed = docs.run("docs/simulation.md", "sh", tmp_path, pool.environment)
    rows = [line.split() for line in printed.splitlines()]
    (shown,) = docs.blocks("docs/simulation.md", "text")
    for row in map(str.split, shown.text.splitlines()[2:]):
        assert row[:-2] in [other[:-2] for other in rows]  # but for the planning time
    assert ["extra", "cloud"] in [row[:2] for row in rows]
