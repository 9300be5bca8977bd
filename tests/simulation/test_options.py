from statistics import fmean

import pytest

from benchmarks import deadlines
from broker.scheduling.registry import get_policy
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario
from tests.simulation.test_over_time import NODE, column, run

URGENT = {"work": 100, "deadline": 0.5, "arrival": 1}


@pytest.mark.parametrize(
    ("preempt", "preemptible", "met"), [(True, True, True), (False, True, False), (True, False, False)]
)
def test_an_urgent_task_suspends_another_unless_the_setting_or_the_option_forbids_it(
    preempt, preemptible, met
):
    tasks = [{"work": 12_000, "preemptible": preemptible}, URGENT]
    long, urgent = simulate(Scenario(nodes=[NODE], tasks=tasks, preempt=preempt), get_policy("min-v"))[
        "tasks"
    ]
    assert (urgent["met"], long["run_time"]) == (met, 12)
    assert long["history"][0]["suspensions"] == ([pytest.approx([1, 0.1], abs=0.01)] if met else [])


def test_tiny_tasks_meet_their_deadlines_while_every_slot_runs_for_an_hour():
    tasks = [{"work": 3_600_000}] * 4 + [URGENT | {"work": 10, "arrival": 1 + n / 3} for n in range(60)]
    assert (
        column(run("min-v-plus", [NODE | {"slots": 4, "round_trip": 0.02}], tasks), "met")[4:] == [True] * 60
    )


def test_urgent_tasks_keep_their_order_when_the_task_that_they_were_sent_ahead_of_has_just_ended():
    tasks = [{"work": 1000}, *({"work": 300, "deadline": due, "arrival": 1.05} for due in (0.51, 0.85, 1.15))]
    starts = column(run("min-v", [NODE | {"round_trip": 0.2}], tasks), "history")
    assert [history[0]["suspensions"] for history in starts] == [[]] * 4


def test_a_task_that_is_not_preemptible_is_not_suspended_in_place_of_one_that_has_just_ended():
    tasks = [{"work": 1000}, {"work": 9000, "preemptible": False}, URGENT | {"arrival": 1.05}]
    report = run("min-v", [NODE | {"round_trip": 0.2}], tasks)
    assert column(report, "history")[1][-1]["suspensions"] == []


def test_on_random_arrivals_suspension_meets_more_deadlines_for_less():
    def figures(preempt):
        trials = [
            deadlines.simulated_trial(
                "min-v", preempt, "declared", deadlines.draw(seed, 6, "poisson"), 0.1, seed
            )
            for seed in range(20)
        ]
        return fmean(trial[0] for trial in trials), fmean(sum(trial[1:]) for trial in trials)

    (met, cost), (met_without, cost_without) = figures(True), figures(False)
    assert met >= met_without + 6
    assert cost <= 0.75 * cost_without


def test_a_task_of_several_cores_holds_and_pays_for_them_all():
    tasks = [{"work": 2000, "cores": 2}, {"work": 1000, "arrival": 0.5}, {"work": 1, "cores": 3}]
    wide, narrow, too_wide = run("min-v", [NODE | {"slots": 2, "cpu_price": 1}], tasks)["tasks"]
    assert (wide["run_time"], wide["computation_cost"], narrow["start"]) == pytest.approx((2, 4, 1.5))
    assert "it needs 3 cores" in too_wide["error"]


def test_a_task_is_stopped_at_its_timeout_and_billed_until_then():
    (task,) = run("min-v", [NODE | {"cpu_price": 1}], [{"work": 5000, "deadline": 9, "timeout": 2}])["tasks"]
    assert (task["state"], task["computation_cost"]) == ("failed", 2)
    assert "timeout" in task["error"]


def test_submitters_get_slot_time_in_proportion_to_their_shares():
    submitters = [{"name": "ann", "share": 3}, {"name": "bob"}]
    tasks = [{"work": 1000, "submitter": name} for name in ("bob", "ann") for _ in range(40)]
    report = simulate(Scenario(nodes=[NODE], tasks=tasks, submitters=submitters), get_policy("min-v"))
    early = [response <= 40.5 for response in column(report, "response_time")]
    assert (sum(early[:40]), sum(early[40:])) == pytest.approx((10, 30), abs=1)


def test_work_that_is_not_declared_is_learnt():
    tasks = [
        {"work": 500 * n, "deadline": 60, "declared": False, "arrival": 20 * n} for n in (4, 5, 6, 8, 12)
    ]
    predicted = column(run("min-v", [NODE], tasks), "predicted_response_time")
    assert (predicted[0], predicted[-1]) == pytest.approx((1, 6), rel=0.05)


@pytest.mark.parametrize(
    ("parent", "cause"),
    [
        ({"memory": 20}, "never finished (it fits no node: it needs 20 MB"),
        ({"timeout": 0.5}, "failed (Timeout"),
    ],
)
@pytest.mark.parametrize("arrival", [0, 5])
def test_a_task_that_never_ran_because_of_a_parent_names_the_first_cause(parent, cause, arrival):
    tasks = [
        {"id": "c", "work": 1, "after": ["b"], "arrival": arrival},
        {"id": "b", "work": 1, "after": ["a"], "arrival": arrival},
        {"id": "a", "work": 1000, **parent},
        {"id": "free", "work": 1},
    ]
    c, b, _, free = column(run("min-v", [NODE | {"memory": 10}], tasks), "error")
    assert (c, free) == (b, None)
    assert c.startswith(f"it depends on task a, which {cause}")
