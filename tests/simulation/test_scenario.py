import pytest

from broker.common.errors import InputError
from broker.scheduling.registry import get_policy
from broker.simulation.export import to_scenario, to_text
from broker.simulation.inputs import read_inputs
from broker.simulation.run import simulate
from harness.streams import draw_stream
from tests.scheduling.problems import SCENARIOS

NODES = "nodes:\n  - {name: a, mips: 1}\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="scenario.yaml"):
        (tmp_path / name).write_text(text)
        return read_inputs(tmp_path / name)

    return read


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "nodes: there are none"),
        ("nodes: []\ntasks: [{work: 1}]", "nodes: there are none"),
        (NODES + "  - {name: a, mips: 2}", "line 3: nodes[1]: duplicate name 'a'"),
        (NODES + "  - {name: b, mips: 0}", "line 3: node 'b', nodes[1].mips: must be more than 0"),
        (NODES + "  - {name: b}", "node 'b', nodes[1]: 'mips' is missing"),
        (
            NODES + "  - {name: b, mips: 1, join: 5, leave: 2s}",
            "node 'b', nodes[1]: leave (2 s) must be after",
        ),
        (NODES + "  - {name: b, mips: 1, slots: 0}", "node 'b', nodes[1].slots"),
        (NODES + "tasks: [{id: t, work: 1}, {id: t, work: 1}]", "tasks[1]: duplicate id 't'"),
        (
            NODES + "tasks: [{id: t, work: 1, deadline: 0}]",
            "task 't', tasks[0].deadline: must be more than 0",
        ),
        (NODES + "tasks: [{work: 1, deadline: .nan}]", "tasks[0].deadline: '.nan' is not a duration"),
        (NODES + "tasks: [{work: 1, qos: 101}]", "tasks[0].qos: must be from 0 to 100"),
        (NODES + "tasks: [{work: 1e300}]", "tasks[0].work: must be at most"),
        (NODES + "tasks: [{work: 1, dedline: 1}]", "did you mean 'deadline'?"),
        (NODES + "  - {name: b, mips: 1, stay: 8h}", "line 3: node 'b', nodes[1]: stay needs away"),
        (NODES + "  - {name: b, mips: 1, hold: 1min}", "node 'b', nodes[1]: hold needs stay"),
        (NODES + "  - {name: b, mips: 1, watts: 2kW}", "node 'b', nodes[1].watts"),
        (NODES + "tasks: [{work: 1, submitter: ann}]", "'ann' is not listed under submitters"),
        (NODES + "submitters: [{name: a, share: 0}]", "submitters[0].share: must be more than 0"),
        (
            NODES + "tasks:\n- {id: load, work: 1}\n- {id: b, work: 1, after: [laod]}",
            "line 5: task 'b', tasks[1].after: no task has the id 'laod'; did you mean 'load'?",
        ),
        (
            NODES + "tasks:\n- {id: a, work: 1, after: [b]}\n- {id: b, work: 1, after: [a]}",
            "line 4: task 'a', tasks[0].after: "
            "tasks depend on each other in a cycle: 'a' needs 'b' needs 'a'",
        ),
        (
            NODES + "tasks: [{id: a, work: 1, after: [a]}]",
            "tasks depend on each other in a cycle: 'a' needs 'a'",
        ),
        (
            NODES + "submitters: [{name: x}]\ntasks: [{id: a, work: 1}, {work: 1, submitter: x, after: [a]}]",
            "'a' is another submitter's task",
        ),
        (NODES + "tasks: [7]", "tasks[0]: must be a mapping"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_entry(read, text, message):
    with pytest.raises(InputError) as raised:
        read(text)
    assert message in str(raised.value)
    assert "\n" not in str(raised.value)


def test_amounts_take_units_and_what_is_left_out_takes_the_brokers_defaults(read):
    scenario = read(
        "nodes: [{name: a, tier: Cloud, mips: 1, memory: 2 GB, cpu_price: 0}]\n"
        "tasks: [{id: 007, work: 5, deadline: 250ms, qos: 90%}, {work: 1, arrival: 1m}]"
    )
    (node,), (first, second) = scenario.nodes, scenario.tasks
    assert (node.memory, node.prices().cpu_price, node.prices().memory_price) == (2000, 0, 0.035)
    assert (first.deadline, first.qos, second.arrival, second.qos) == (0.25, 90, 60, 95)
    assert scenario.task_ids() == ["007", "#2"]


def test_an_id_may_be_a_number_in_json(read):
    text = '{"nodes": [{"name": "a", "mips": 1}], "tasks": [{"id": 0, "work": 1}]}'
    assert read(text, "scenario.json").task_ids() == ["0"]


def test_a_report_written_as_a_scenario_gives_the_same_report_again(read):
    report = simulate(read_inputs(SCENARIOS / "paper-toy.yaml"), get_policy("min-v"))
    again = simulate(read(to_text(to_scenario(report))), get_policy("min-v"))
    assert again["total_cost"] == pytest.approx(report["total_cost"])
    assert [task["node"] for task in again["tasks"]] == [task["node"] for task in report["tasks"]]


def test_an_exported_task_keeps_the_tier_that_it_asked_for_and_its_wish_to_be_dropped(read):
    scenario = read(NODES + "tasks: [{work: 1, tier: fog}, {work: 1, deadline: 9, on_late: drop}]")
    again = read(to_text(to_scenario(simulate(scenario, get_policy("min-v")))), "scenario.json")
    assert [(task.tier, task.on_late) for task in again.tasks] == [("fog", "run"), (None, "drop")]


def test_an_exported_task_has_the_work_that_it_was_measured_to_take():
    scenario = draw_stream(1, 9, seed=0)
    exported = to_scenario(simulate(scenario, get_policy("min-v")))
    assert [task["work"] for task in exported["tasks"]] == pytest.approx([t.work for t in scenario.tasks])


def test_a_task_that_never_ran_is_exported_with_the_best_guess_at_its_work():
    attempt = {"node": "a", "outcome": "succeeded", "run_time": 2.0, "mips": 50.0}
    tasks = [
        {"id": "ran", "state": "succeeded", "function": "f", "work": 80.0, "history": [attempt]},
        {"id": "like-it", "state": "expired", "function": "f", "node": None},
        {"id": "stated", "state": "waiting", "function": "g", "work": 7.0, "node": None},
        {"id": "unknown", "state": "waiting", "function": "g", "node": None},
        {"id": "cancelled", "state": "cancelled", "function": "f", "node": None},
    ]
    nodes = [{"name": "a", "mips": 100.0, "bandwidth": float("inf")}, {"name": "joining", "mips": None}]
    assert to_scenario({"nodes": nodes, "tasks": tasks}) == {
        "nodes": [{"name": "a", "mips": 100.0}],
        "tasks": [
            {"id": "ran", "work": 100.0, "estimate": 80.0},
            {"id": "like-it", "work": 100.0},
            {"id": "stated", "work": 7.0},
        ],
    }


def test_the_words_in_which_the_manual_gives_defaults_mean_those_defaults(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "nodes: [{name: a, mips: 1, memory: no limit, bandwidth: no limit, leave: never}]\n"
        "tasks: [{work: 1, deadline: none, tier: either}]"
    )
    (tmp_path / "bare.yaml").write_text("nodes: [{name: a, mips: 1}]\ntasks: [{work: 1}]")
    assert read_inputs(tmp_path / "s.yaml") == read_inputs(tmp_path / "bare.yaml")


def test_an_exported_graph_keeps_its_order(read):
    tasks = "tasks:\n- {id: a, work: 100}\n- {id: b, work: 100, after: [a]}"
    exported = to_scenario(simulate(read(NODES + tasks), get_policy("min-v")))
    assert [task.get("after") for task in exported["tasks"]] == [None, ["a"]]


def test_an_exported_task_has_the_work_of_the_attempts_that_it_resumed(read):
    report = simulate(read(NODES + "tasks: [{id: a, work: 100}]"), get_policy("min-v"))
    last = {"node": "gone", "mips": 10.0, "outcome": "succeeded", "run_time": 1.0, "resumed": True}
    lost = last | {"outcome": "lost", "resumed": False}
    report["tasks"][0]["history"] = [lost | {"run_time": 50.0}, lost | {"run_time": 2.0}, last]
    assert to_scenario(report)["tasks"][0]["work"] == 30.0
