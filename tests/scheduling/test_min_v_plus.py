import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.scheduling.outcome import could_meet, predict
from broker.scheduling.overload import is_overloaded
from broker.scheduling.policies import min_v, min_v_plus
from broker.scheduling.policies import random as random_policy
from broker.scheduling.problem import NOWHERE, Plan, Search
from broker.simulation.at_once import to_problem
from broker.simulation.draws import draw_scenario
from harness import exhaustive
from harness.optimality import gap_to_best, in_currency
from tests.scheduling.problems import EXPECTED, build, problems, saved


def plan(problem, **search):
    return min_v_plus.plan(problem, Search(**search))


def greedy(problem):
    return min_v.plan(problem, Search())


@settings(deadline=None, max_examples=200)
@given(problems(), st.sampled_from([0, 1, 300, 5000]), st.booleans(), st.integers(0, 99))
def test_it_never_meets_fewer_deadlines_than_min_v_nor_costs_more_but_to_save_some_from_overload(
    problem, steps, live, seed
):
    standing = random_policy.plan(problem, Search(seed=seed))
    standing.slot[::3] = NOWHERE
    made = plan(problem, steps=steps, live=live, seed=seed, previous=standing if seed % 2 else None)
    cost, late = exhaustive.figures(problem, made)
    most_cost, most_late = exhaustive.figures(problem, greedy(problem))
    assert late <= most_late
    if cost > most_cost * (1 + 1e-9):
        savable = could_meet(problem)
        assert live and is_overloaded(problem, (made.slot != NOWHERE) & ~savable, savable)
        assert late < most_late


def test_it_gains_what_it_should_on_the_saved_draws():
    savings, points = [], []
    for row in EXPECTED:
        problem = saved(row["scenario"])
        outcome = predict(problem, plan(problem))
        savings.append(100 * (1 - outcome.total_cost / float(row["min_v_total"])))
        points.append(100 * outcome.met.mean() - float(row["min_v_met"]))
    assert np.mean(savings) >= 5.5
    assert np.mean(points) >= 6.5


@pytest.mark.parametrize("seed", range(40))
def test_on_a_small_problem_it_comes_within_one_percent_of_exhaustive_search(seed):
    rng = random.Random(seed)
    problem = to_problem(draw_scenario(rng.randint(3, 6), rng.randint(1, 2), 1, seed))
    assert gap_to_best(problem) <= 0.01


@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20])
def test_the_currency_does_not_change_the_plan(factor):
    problem = saved("200-tasks-10-fog-15-cloud")
    scaled = in_currency(problem, factor)
    assert plan(scaled, steps=100_000).slot.tolist() == plan(problem, steps=100_000).slot.tolist()


def test_it_saves_deadlines_even_when_everything_is_free():
    tasks = [{"work": 3, "deadline": 2, "penalty": 0}] + [{"deadline": 3, "penalty": 0}] * 3
    problem = build(tasks, [{"cpu_price": 0}])
    assert predict(problem, greedy(problem)).deadlines_met == 0
    assert predict(problem, plan(problem)).deadlines_met == 3


def test_with_no_steps_and_no_standing_plan_it_answers_with_min_vs():
    problem = saved("200-tasks-30-fog-15-cloud")
    assert plan(problem, steps=0).slot.tolist() == greedy(problem).slot.tolist()


def test_with_no_steps_it_adds_newcomers_to_a_better_standing_plan():
    problem = saved("200-tasks-30-fog-15-cloud")
    searched = plan(problem, steps=500_000)
    standing = Plan(np.where(np.arange(200) < 197, searched.slot, NOWHERE), searched.order)
    instant = plan(problem, steps=0, live=True, previous=standing)
    assert instant.slot[:197].tolist() == searched.slot[:197].tolist()
    assert NOWHERE not in instant.slot


def overloaded(waited):
    return build([{"deadline": 0.5, "waited": waited}] * 4 + [{"deadline": 2.5}] * 2, [{}])


@pytest.mark.parametrize("steps", [0, None])
def test_live_a_backlog_of_hopeless_tasks_gives_way_to_savable_ones(steps):
    problem = overloaded(waited=1)
    assert predict(problem, greedy(problem)).deadlines_met == 0
    for seed in range(20):
        assert predict(problem, plan(problem, live=True, steps=steps, seed=seed)).deadlines_met == 2


@pytest.mark.parametrize("steps", [0, None])
def test_live_hopeless_tasks_still_go_first_as_far_as_that_harms_no_other(steps):
    problem = build([{"deadline": 0.5}] * 4 + [{"deadline": 3.5}], [{}])
    assert plan(problem, live=True, steps=steps).order.tolist().index(4) == 2


def test_live_a_hopeless_task_that_has_waited_very_long_goes_first_in_some_rounds():
    firsts = [plan(overloaded(waited=100), live=True, steps=0, seed=seed).order[0] for seed in range(200)]
    assert 10 < sum(first < 4 for first in firsts) < 45
