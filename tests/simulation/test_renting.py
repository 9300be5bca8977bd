"""Machines are rented only when they must be, and never past a limit."""

import itertools
import random

import pytest

from broker.scheduling.registry import get_policy
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario

FREE = {"cpu_price": 0, "memory_price": 0, "bandwidth_price": 0}
DESKS = [{"name": f"desk-{n}", "mips": 1000, "memory": 4000, **FREE} for n in range(2)]
CLOUD = {"name": "cloud", "slots": 4, "mips": 1000, "price_per_hour": 3600, "boot": 60, "max": 5}
HOUR = 3600


def run(tasks, seed=0, policy="min-v", **given):
    given = {"nodes": DESKS, "providers": [CLOUD], "max_rent": 1e6, "finish_by": HOUR, "tasks": tasks} | given
    return simulate(Scenario.model_validate(given), get_policy(policy), seed)


def minutes(count, **options):
    """The two desks do 120 of these in an hour."""
    return [{"work": 60_000, **options}] * count


@pytest.mark.parametrize(
    ("count", "given", "met"),
    [(90, {}, True), (200, {"max_rent": 0}, False), (200, {"finish_by": None}, None)],
    ids=["in time anyway", "not allowed", "no deadline"],
)
def test_nothing_is_rented_without_need_or_leave(count, given, met):
    report = run(minutes(count), **given)
    assert (report["machines"], report["rent"], report.get("finish_by_met")) == ([], 0, met)


@pytest.mark.parametrize("policy", ["min-v", "min-ccv"])
def test_little_more_is_rented_than_the_volunteers_leave_undone(policy):
    report = run(minutes(300), policy=policy)
    least = (300 - 120) * 60 / CLOUD["slots"]
    assert report["finish_by_met"] and least < report["rent"] < 1.3 * least


def test_a_volunteer_that_leaves_is_made_up_for_and_one_that_comes_ends_the_rent():
    report = run(minutes(100), nodes=[DESKS[0], DESKS[1] | {"leave": 600}])
    assert report["finish_by_met"] and min(one["start"] for one in report["machines"]) >= 600
    report = run(minutes(600), nodes=[*DESKS, DESKS[0] | {"name": "hall", "slots": 30, "join": 600}])
    assert report["finish_by_met"] and 600 < max(one["end"] for one in report["machines"]) < 1000


def test_the_cheapest_provider_that_fits_takes_tasks_that_fit_no_node():
    sizes = (("small", 8000, 1), ("large", 64_000, 5), ("dear", 64_000, 9))
    providers = [
        CLOUD | {"name": name, "memory": size, "price_per_hour": price} for name, size, price in sizes
    ]
    report = run(minutes(12, memory=16_000), providers=providers, finish_by=None)
    assert [one["provider"] for one in report["machines"]] == ["large"]
    assert {task["state"] for task in report["tasks"]} == {"succeeded"}


def test_nothing_is_rented_for_work_behind_a_task_that_no_machine_fits():
    tasks = [{"id": "first", "work": 1, "gpus": 1}, *minutes(300, after=["first"])]
    assert run(tasks, finish_by=None)["machines"] == run(tasks)["machines"] == []


def test_a_chain_that_is_too_long_for_the_volunteers_gets_a_faster_machine():
    chain = [{"id": str(n), "work": 900_000, "after": [str(n - 1)] * bool(n)} for n in range(5)]
    assert run(chain, providers=[CLOUD | {"mips": 3000}])["finish_by_met"]


def test_a_dearer_machine_is_rented_when_no_spot_one_can_be_had():
    spot = CLOUD | {"name": "spot", "price_per_hour": 900, "mean_life": "1000h"}
    report = run(minutes(300), providers=[CLOUD, spot])
    assert report["finish_by_met"] and report["machines"][0]["provider"] == "spot"
    report = run(minutes(300), providers=[CLOUD, spot | {"refuses": 1}])
    assert report["finish_by_met"] and {one["provider"] for one in report["machines"]} == {"cloud"}


def test_a_limit_that_will_miss_the_deadline_is_named_early():
    for given, why in (
        ({"max_rent": 300}, "max_rent allows no more"),
        ({"providers": [CLOUD | {"max": 1}]}, "no more machines"),
    ):
        report = run(minutes(900), **given)
        assert not report["finish_by_met"]
        assert min(one["time"] for one in report["rent_decisions"] if why in one["why"]) < HOUR / 4


@pytest.mark.parametrize("seed", range(25))
def test_no_limit_is_passed_and_the_rent_is_the_machines_lives_times_their_prices(seed):
    draw = random.Random(seed)
    providers = {
        name: CLOUD
        | {"name": name, "price_per_hour": draw.choice([0, 900, 3600]), "max": draw.randint(1, 3)}
        | {
            "boot": draw.choice([0, 60, 900]),
            "mean_life": draw.choice([None, 900]),
            "refuses": draw.choice([0, 0.5]),
        }
        for name in ("one", "other")
    }
    comings = {"stay": 900, "away": 300, "stay_shape": 0.5, "away_sigma": 1}
    arrivals, most = (0, 1000)[: draw.randint(1, 2)], draw.choice([50, 1000, 1e5])
    tasks = [
        {
            "work": draw.uniform(3e4, 3e5),
            "estimate": 1e5,
            "arrival": arrival,
            "cores": draw.choice([1] * 9 + [3]),
        }
        | {"deadline": draw.choice([None, None, 900])}
        for arrival in arrivals
        for _ in range(40)
    ]
    given = {"providers": list(providers.values()), "max_rent": most, "finish_by": draw.choice([None, 1800])}
    report = run(tasks, seed, nodes=[DESKS[0] | comings, DESKS[1]], **given)
    assert 0 <= report["rent"] <= most * len(arrivals)
    for name, provider in providers.items():
        own = [one for one in report["machines"] if one["provider"] == name]
        for one in own:
            assert one["rent"] == pytest.approx(
                (one["end"] - one["start"]) * provider["price_per_hour"] / HOUR
            )
        changes = sorted([(one["start"], 1) for one in own] + [(one["end"], -1) for one in own])
        assert max(itertools.accumulate(step for _, step in changes), default=0) <= provider["max"]
    assert all(task["state"] == "succeeded" for task in report["tasks"] if task["cores"] == 1)


def test_a_machine_is_rented_for_a_task_that_fits_no_node_once_its_parent_has_ended():
    tasks = [{"id": "first", "work": 900_000}, *minutes(1, memory=16_000, after=["first"])]
    report = run(tasks, finish_by=None)
    assert [task["state"] for task in report["tasks"]] == ["succeeded"] * 2
    assert [900 <= one["start"] <= 1500 for one in report["machines"]] == [True]


@pytest.mark.parametrize(
    ("given", "why"),
    [
        ({"max_rent": 0}, "max_rent is 0"),
        ({"max_rent": 1}, "rent_decisions"),
        ({"providers": [CLOUD | {"refuses": 1}]}, "rent_decisions"),
        ({"providers": [CLOUD | {"mean_life": 1}]}, "rent_decisions"),
    ],
    ids=["not allowed", "too little", "always refused", "always taken back"],
)
def test_a_task_that_no_machine_will_ever_finish_ends_the_simulation_and_says_so(given, why):
    report = run(minutes(1), nodes=[], finish_by=None, **given)
    assert [(task["state"], why in task["error"]) for task in report["tasks"]] == [("failed", True)]
    assert all(one["end"] is not None for one in report["machines"])


def test_a_machine_whose_tasks_are_done_does_not_wait_for_the_rest_of_its_batch():
    report = run([*minutes(1, memory=16_000), {"work": 3e6}], finish_by=None)
    assert [120 <= one["end"] - one["start"] <= 180 for one in report["machines"]] == [True]


def test_a_task_that_takes_longer_than_was_thought_keeps_its_machine_as_far_as_the_money_goes():
    tasks = [{"work": 1e6, "estimate": 1e5}]
    report = run(tasks, nodes=[], finish_by=None)
    assert len(report["machines"]) == report["tasks"][0]["attempts"] == 1
    report = run(tasks, nodes=[], finish_by=None, max_rent=700)
    assert report["tasks"][0]["state"] == "failed" and 690 < report["rent"] <= 700


def test_two_batches_that_need_the_only_machine_each_pay_for_their_part():
    tasks = [{"work": 600_000, "arrival": arrival} for arrival in (0, 0, 0, 1)]
    report = run(tasks, nodes=[], finish_by=None, providers=[CLOUD | {"max": 1}])
    assert len(report["machines"]) == 1
    assert report["rent_by_batch"] == pytest.approx([60 + 450, 150], abs=20)
