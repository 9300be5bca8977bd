from statistics import fmean

import pytest

from broker.scheduling.registry import get_policy, policy_names
from broker.simulation.draws import draw_scenario
from broker.simulation.inputs import read_inputs
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario
from tests.scheduling.problems import EXPECTED, SCENARIOS

FIGURES = ("computation_cost", "communication_cost", "violation_cost", "total_cost", "makespan")


def run(policy, **scenario):
    return simulate(Scenario(**scenario), get_policy(policy))


@pytest.mark.parametrize(
    ("policy", "nodes", "late", "figures"),
    [
        ("min-v", "1323231311", ["t1", "t8", "t10"], [59.8033, 0.6920, 8.4489, 68.9442, 7.6667]),
        ("min-ccv", "1323231312", ["t7", "t8", "t10"], [58.3700, 0.7080, 376.7500, 435.8280, 7.5333]),
    ],
)
def test_the_papers_worked_example_gives_its_figures(policy, nodes, late, figures):
    report = simulate(read_inputs(SCENARIOS / "paper-toy.yaml"), get_policy(policy))
    names = [node["name"] for node in report["nodes"]]
    assert "".join(str(names.index(task["node"]) + 1) for task in report["tasks"]) == nodes
    assert [task["id"] for task in report["tasks"] if not task["met"]] == late
    assert [report[key] for key in FIGURES] == pytest.approx(figures, abs=5e-5)
    last_result = max(task["response_time"] for task in report["tasks"])
    assert last_result == pytest.approx(report["makespan"] + 0.002)  # fog-1's round trip


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["scenario"])
@pytest.mark.parametrize("policy", ["min-v", "min-ccv"])
def test_the_saved_draws_give_their_expected_figures(policy, row):
    report = simulate(read_inputs(SCENARIOS / f"{row['scenario']}.json"), get_policy(policy))
    column = policy.replace("-", "_")
    assert report["total_cost"] == pytest.approx(float(row[f"{column}_total"]), abs=1e-4)
    assert report["deadlines_met_percent"] == pytest.approx(float(row[f"{column}_met"]), abs=1e-4)


@pytest.mark.parametrize(
    ("policy", "tasks", "fog", "published"),
    [
        *(("min-v", 50, 30, 97), ("min-v", 300, 30, 46), ("min-ccv", 50, 30, 80), ("min-ccv", 300, 30, 39)),
        *(("min-v", 200, 10, 67), ("min-v", 200, 50, 92)),
    ],
)
def test_ten_draws_meet_about_as_many_deadlines_as_was_published(policy, tasks, fog, published):
    reports = [simulate(draw_scenario(tasks, fog, 15, seed), get_policy(policy)) for seed in range(10)]
    assert fmean(report["deadlines_met_percent"] for report in reports) == pytest.approx(published, abs=5)


@pytest.mark.parametrize("policy", policy_names())
@pytest.mark.parametrize("arrival", [0, 1])
def test_a_task_that_fits_no_node_fails_with_the_reason_and_the_rest_run(policy, arrival):
    task = {"work": 100, "deadline": 5, "arrival": arrival}
    tasks = [task | {"memory": 500}, task, task | {"tier": "cloud"}]
    report = run(policy, nodes=[{"name": "a", "mips": 100, "memory": 200}], tasks=tasks)
    assert [(task["state"], task["met"], task["error"]) for task in report["tasks"]] == [
        ("failed", False, "it fits no node: it needs 500 MB of memory, and the largest has 200 MB"),
        ("succeeded", True, None),
        ("failed", False, "it fits no node: there is no cloud node"),
    ]


@pytest.mark.parametrize("policy", policy_names())
@pytest.mark.parametrize("slots", [1, 2])
def test_no_tasks_give_an_empty_report(policy, slots):
    report = run(policy, nodes=[{"name": "a", "mips": 100, "slots": slots}])
    assert (report["tasks"], report["total_cost"], report["makespan"]) == ([], 0, 0)
