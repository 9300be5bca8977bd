import random

import pytest

from benchmarks import lying_guests
from broker.common.errors import InputError
from broker.model.report import Report
from broker.scheduling.registry import get_policy
from broker.simulation.inputs import read_inputs
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario
from tests.cli.test_simulate import broker

MEMBER = {"name": "member", "mips": 1000}
TASK = {"work": 1000, "guests": True}
TURNCOAT = {"wrong": 1, "only_once_trusted": True}


def guest(name, **keys):
    return {"name": name, "mips": 1000, "guest": True, **keys}


def run(nodes, tasks, seed=0, policy="min-v", **keys):
    return simulate(Scenario(nodes=nodes, tasks=tasks, **keys), get_policy(policy), seed)


def outcomes(task):
    return [attempt["outcome"] for attempt in task["history"]]


def retracted(report):
    return [task for task in report["tasks"] if "retracted" in outcomes(task)]


def test_an_honest_pool_runs_under_1_1_attempts_a_task():
    report = simulate(lying_guests.to_scenario(10, [], 2000, 2000, 0), get_policy("min-v"))
    assert 1.02 < lying_guests.attempts_a_task(report) < 1.1
    assert {(task["checked"], task["wrong"]) for task in report["tasks"]} == {
        ("confirmed", False),
        ("unchecked", False),
    }


def test_a_guest_that_always_lies_gets_nothing_accepted_and_is_excluded_unpaid():
    report = run([guest("liar", wrong=1), guest("a"), guest("b")], [TASK] * 100)
    liar = report["nodes"][0]
    assert {(task["state"], task["wrong"]) for task in report["tasks"]} == {("succeeded", False)}
    assert (liar["tasks"], liar["total_cost"], liar["guest"]["excluded"]) == (0, 0, True)
    assert liar["attempts"] < 10


def test_unchecked_results_of_an_unfinished_batch_are_run_again_and_checked():
    report = run([guest("liar", **TURNCOAT), guest("a"), MEMBER], [TASK] * 300, finish_by=10)
    assert retracted(report) and not any(task["wrong"] for task in report["tasks"])
    assert {task["checked"] for task in retracted(report)} <= {"confirmed", None}
    assert all(outcomes(task).count("succeeded") == 1 for task in report["tasks"])
    assert report["violation_cost"] == pytest.approx(report["lateness_cost"])


@pytest.mark.parametrize("policy", ["min-v", "min-ccv"])
def test_tasks_with_deadlines_are_run_again_too_and_the_same_seed_gives_the_same_report(policy):
    nodes = [guest("liar", cpu_price=0.01, **TURNCOAT), guest("a"), guest("b")]
    first, second = (run(nodes, [TASK | {"deadline": 100}] * 150, 1, policy) for _ in range(2))
    assert retracted(first) and not any(task["wrong"] for task in first["tasks"])
    assert first["tasks"] == second["tasks"]


def test_those_of_finished_batches_are_only_flagged():
    tasks = [TASK | {"arrival": 10 * n} for n in range(200)]
    report = run([guest("liar", cpu_price=0.01, **TURNCOAT), guest("a"), guest("b")], tasks)
    wrong = [task["checked"] for task in report["tasks"] if task["wrong"]]
    assert set(wrong) == {"suspect"} and not retracted(report)
    assert f"Wrong in truth: {len(wrong)}, of which {len(wrong)} suspect." in str(Report(report))


@pytest.mark.parametrize(
    ("shared", "checkers", "fooled"),
    [
        ({}, "anyone", True),
        ({}, "members", False),
        ({"ticket": "t"}, "anyone", False),
        ({"address": 1}, "anyone", False),
    ],
)
def test_liars_confirm_each_other_only_where_they_may_check_each_other(shared, checkers, fooled):
    liars = [guest(name, wrong=1, colludes=True, **shared) for name in "xy"]
    report = run([*liars, MEMBER], [TASK | {"verify": "always"}] * 60, checkers=checkers)
    assert {task["state"] for task in report["tasks"]} == {"succeeded"}
    assert any(task["wrong"] for task in report["tasks"]) == fooled


def test_liars_that_do_not_collude_never_agree():
    (task,) = run([guest(name, wrong=1) for name in "xyz"], [TASK])["tasks"]
    assert "not repeatable" in task["error"] and outcomes(task) == ["unconfirmed"] * 3


def test_a_lone_guest_finishes_only_what_allows_it_and_needs_no_check():
    tasks = [TASK | {"verify": "never"}, TASK, {"work": 1000}]
    taken, waiting, kept = run([guest("liar", wrong=1)], tasks)["tasks"]
    assert (taken["checked"], taken["wrong"]) == ("unchecked", True)
    assert "no node was left that could check it" in waiting["error"]
    assert "lacks guests: true" in kept["error"] and not kept["history"]


def test_a_guests_checkpoint_goes_back_only_to_it():
    tasks = [{"work": 100_000, "guests": True, "verify": "never", "checkpoint_every": 10}]
    (back,) = run([guest("a", stay=60, away=10)], tasks)["tasks"]
    (moved,) = run([guest("a", leave=60), guest("b", join=70)], tasks)["tasks"]
    assert (back["history"][-1]["resumed"], moved["history"][-1]["resumed"]) == (True, False)


@pytest.mark.parametrize("seed", range(8))
def test_with_any_mix_of_options_each_task_counts_one_result_and_a_lone_liar_is_never_confirmed(seed):
    rng = random.Random(seed)
    absences = [{}, {"stay": 20, "away": 5, "stay_shape": 1, "hold": rng.choice([0, 10])}]
    nodes = [MEMBER | {"slots": 2}, guest("honest", round_trip=0.1, **rng.choice(absences))]
    nodes.append(guest("liar", slots=rng.choice([1, 12]), **TURNCOAT, **rng.choice(absences)))
    tasks = [
        {
            "id": n,
            "work": rng.uniform(100, 4000),
            "guests": rng.random() < 0.9,
            "arrival": n // 50 * 20,
            "deadline": rng.choice([None, 3, 60]),
            "after": [rng.randrange(n)] if n and rng.random() < 0.1 else [],
            "cores": rng.choice([1] * 20 + [2]),
            "checkpoint_every": rng.choice([None, 1]),
        }
        for n in range(150)
    ]
    policy, finish_by = rng.choice(["min-v", "min-ccv", "round-robin"]), rng.choice([None, 30])
    report = run(nodes, tasks, seed, policy, finish_by=finish_by)
    for task in report["tasks"]:
        assert (task["state"], outcomes(task).count("succeeded")) == ("succeeded", 1)
        assert not task["wrong"] or task["checked"] in ("suspect", "unchecked")
    assert report["nodes"][1]["guest"]["refuted"] == 0


def test_the_command_says_what_was_checked_and_what_was_wrong(tmp_path):
    (file := tmp_path / "liar.yaml").write_text(
        "nodes: [{name: a, mips: 1, guest: true, wrong: 1}]\ntasks: [{work: 1, guests: true, verify: never}]"
    )
    printed = broker("simulate", file).stdout
    assert "Guests' results: 1 unchecked. Wrong in truth: 1, of which 0 suspect." in printed


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("wrong: 0.1", "wrong needs guest: true"),
        ("guest: true, colludes: true", "colludes needs wrong"),
        ("guest: true, wrong: 10", r"nodes\[0\].wrong"),
    ],
)
def test_a_mistake_in_a_guest_is_named(tmp_path, keys, said):
    (file := tmp_path / "bad.yaml").write_text(f"nodes: [{{name: a, mips: 1, {keys}}}]")
    with pytest.raises(InputError, match=said):
        read_inputs(file)
