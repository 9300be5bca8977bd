"""One deadline for whole graphs, and workflows in WfFormat."""

import gzip
import json
import random

import pytest

from broker.common.errors import InputError
from broker.core.workflows import finish_by
from broker.model.report import Report
from broker.scheduling.registry import get_policy, policy_names
from broker.simulation.inputs import read_inputs
from broker.simulation.run import simulate
from harness.workflows import NODES, SHAPES, Graph, floor, heft
from tests.cli.test_simulate import broker


def run(scenario, policy="min-v"):
    return simulate(scenario, get_policy(policy))


def test_heft_fills_a_gap_that_an_earlier_task_left():
    one, other = (node.model_copy(update={"mips": 1.0, "cpu_price": 1.0}) for node in NODES[:2])
    assert heft(Graph([4, 5, 5, 3], [[], [0], [0], []]), [one, other]) == (9, 17)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_graph_ends_in_time_at_close_to_the_least_cost(shape):
    graph = SHAPES[shape](random.Random(7))
    deadline = 3 * heft(graph)[0]
    report = run(graph.scenario(deadline, error=0.1))
    assert report["finish_by_met"] and report["violation_cost"] == 0
    assert report["finish_time"] == max(task["response_time"] for task in report["tasks"])
    assert 1 - 1e-9 <= report["total_cost"] / floor(graph, deadline) < 1.15
    assert {(task["deadline"], task["met"]) for task in report["tasks"]} == {(None, None)}


@pytest.mark.parametrize("policy", [name for name in policy_names() if name != "tcas"])  # which is slow
def test_every_policy_gains_it(policy):
    graph = Graph([20_000.0] * 42, [[], *[[0]] * 40, list(range(1, 41))])
    makespan, cost = heft(graph)
    report = run(graph.scenario(2 * makespan, error=0.1), policy)
    assert report["finish_by_met"] and report["total_cost"] < 0.85 * cost


def test_two_batches_that_need_the_same_slots_both_end_in_time():
    graph = SHAPES["pipelines"](random.Random(7))
    scenario = graph.scenario(2.6 * heft(graph)[0], error=0.1)
    again = [
        task.model_copy(update={"id": f"b{task.id}", "after": [f"b{p}" for p in task.after], "arrival": 1.0})
        for task in scenario.tasks
    ]
    assert run(scenario.model_copy(update={"tasks": scenario.tasks + again}))["finish_by_met"]


def test_it_ends_in_time_though_the_cheapest_nodes_leave():
    graph = SHAPES["reduction"](random.Random(7))
    makespan = heft(graph)[0]
    nodes = [n.model_copy(update={"leave": makespan}) if n.mips in (1000, 1200) else n for n in NODES]
    assert run(graph.scenario(3 * makespan, error=0.1, nodes=nodes))["finish_by_met"]


def test_an_impossible_deadline_is_missed_by_little_and_charged_once():
    graph = SHAPES["reduction"](random.Random(7))
    makespan = heft(graph)[0]
    report = run(graph.scenario(makespan / 2))
    assert report["finish_by_met"] is False and report["finish_time"] < 1.15 * makespan
    late = 100 * (report["finish_time"] / report["finish_by"] - 1)
    assert report["violation_cost"] == report["lateness_cost"] == pytest.approx((late - 5) * 0.3)
    assert "missed by" in str(Report(report))


def test_all_the_revisions_together_read_each_task_a_bounded_number_of_times(monkeypatch):
    read, derive = [], finish_by.derive
    monkeypatch.setattr(
        finish_by, "derive", lambda tasks, *rest: read.append(len(tasks)) or derive(tasks, *rest)
    )
    graph = Graph([1000.0] * 600, [[n - 1] * (n > 0) for n in range(600)])
    assert run(graph.scenario(400.0, error=0.1))["finish_by_met"]
    assert sum(read) < 40 * 600


def workflow():
    tasks = [
        {"id": "split", "name": "s", "parents": [], "children": ["left", "right"], "outputFiles": ["part"]},
        {"id": "left", "name": "l", "parents": ["split"], "children": [], "inputFiles": ["part"]},
        {"id": "right", "name": "r", "parents": [], "children": []},
    ]
    runs = [
        {"id": "left", "runtimeInSeconds": 2.5, "memoryInBytes": 5_000_000},
        {"id": "right", "runtimeInSeconds": 0},
        {"id": "split", "runtimeInSeconds": 1},
    ]
    specification = {"tasks": tasks, "files": [{"id": "part", "sizeInBytes": 3_000_000}]}
    return {
        "schemaVersion": "1.5",
        "workflow": {"specification": specification, "execution": {"tasks": runs}},
    }


@pytest.fixture
def nodes(tmp_path):
    (path := tmp_path / "nodes.yaml").write_text("nodes: [{name: fog-1, mips: 500}]")
    return path


@pytest.mark.parametrize(
    ("name", "pack"), [("w.json", bytes), ("w.json.gz", gzip.compress), ("w.json.gz", bytes)]
)
def test_a_workflow_is_read_with_its_nodes_from_a_second_file(name, pack, nodes, tmp_path):
    (path := tmp_path / name).write_bytes(pack(json.dumps(workflow()).encode()))
    assert [(t.id, t.after, t.work, t.memory, t.input, t.output) for t in read_inputs(path, nodes).tasks] == [
        ("split", [], 1000, 0, 0, 3),
        ("left", ["split"], 2500, 5, 3, 0),
        ("right", ["split"], 0, 0, 0, 0),
    ]
    printed = broker("simulate", path, "--nodes", nodes, "--finish-by", "1min").stdout
    assert "Finish by 60.00 s: met, in 7.00 s" in printed


def test_the_second_file_brings_its_providers(tmp_path):
    (lab := tmp_path / "lab.yaml").write_text(
        "max_rent: 5\nproviders: [{name: shop, slots: 4, mips: 1000, price_per_hour: 1, boot: 10, max: 1}]"
    )
    (path := tmp_path / "w.json").write_text(json.dumps(workflow()))
    report = json.loads(broker("simulate", path, "--nodes", lab, "--json").stdout)
    assert {task["state"] for task in report["tasks"]} == {"succeeded"} and report["rent"] > 0


@pytest.mark.parametrize(("count", "cores"), [(4, 4), (1.5, 2), (0, 1)])
def test_a_recorded_task_takes_its_core_count(count, cores, nodes, tmp_path):
    recorded = workflow()
    recorded["workflow"]["execution"]["tasks"][0]["coreCount"] = count
    (path := tmp_path / "w.json").write_text(json.dumps(recorded))
    assert [task.cores for task in read_inputs(path, nodes).tasks] == [1, cores, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"1.5"', '"1.4"', "only WfFormat 1.5"),
        (
            '"parents": ["split"]',
            '"parents": ["spilt"]',
            r"tasks\[1\].parents\[0\]: there is no task 'spilt'",
        ),
        ('"s", "parents": []', '"s", "parents": ["left"]', "in a cycle"),
        ('"id": "right", "name"', '"id": "left", "name"', "duplicate id 'left'"),
        ('{"id": "right", "runtimeInSeconds": 0}, ', "", "'right' has no run time"),
        ("2.5", "-2.5", "runtimeInSeconds: .* is negative"),
        ('"inputFiles": ["part"]', '"inputFiles": ["other"]', "there is no file 'other'"),
        ('"execution"', '"executed"', "'execution' is missing"),
    ],
)
def test_a_bad_workflow_is_refused_with_the_cause(old, new, message, nodes, tmp_path):
    (path := tmp_path / "w.json").write_text(json.dumps(workflow()).replace(old, new))
    with pytest.raises(InputError, match=message):
        read_inputs(path, nodes)


def test_a_workflow_needs_nodes_a_whole_file_and_a_duration(nodes, tmp_path):
    (path := tmp_path / "w.json.gz").write_bytes(packed := gzip.compress(json.dumps(workflow()).encode()))
    with pytest.raises(InputError, match="add --nodes"):
        read_inputs(path)
    with pytest.raises(InputError, match="no time of day"):
        broker("simulate", path, "--nodes", nodes, "--finish-by", "6pm")
    path.write_bytes(b"")
    with pytest.raises(InputError, match="has no tasks"):
        read_inputs(path, nodes)
    path.write_bytes(packed[:-20])
    with pytest.raises(InputError, match="cut short"):
        read_inputs(path, nodes)
