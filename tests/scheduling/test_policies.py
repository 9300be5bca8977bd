import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.scheduling.outcome import could_meet, predict
from broker.scheduling.problem import NOWHERE, Search
from broker.scheduling.registry import get_policy, policy_names
from harness import exhaustive
from tests.scheduling.problems import build, problems, saved

thorough = settings(deadline=None, max_examples=120)


def plan(name, problem, **search):
    return get_policy(name).plan(problem, Search(**search))


@thorough
@given(problems())
def test_min_v_and_min_ccv_equal_the_plain_statement_of_their_rules(problem):
    for name, rule in [("min-v", exhaustive.min_v), ("min-ccv", exhaustive.min_ccv)]:
        made = plan(name, problem)
        assert (made.slot.tolist(), made.order.tolist()) == rule(problem)


def test_of_the_slots_within_the_qos_tolerance_min_v_takes_the_first_and_not_the_quickest():
    slots = [{"memory": 0}, *({"round_trip": trip} for trip in (0.5, 0.09, 0.05, 0.01))]
    assert plan("min-v", build([{"qos": 90}], slots)).slot.tolist() == [2]


@pytest.mark.parametrize("name", ["min-v", "min-ccv"])
def test_a_greedy_policy_needs_no_table_of_tasks_by_slots(name):
    problem = build([{}] * 20_000, [{}] * 1000)
    plan(name, problem)
    tracemalloc.start()
    plan(name, problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 1000 / 4


@thorough
@given(problems(), st.integers(0, 20))
def test_round_robin_equals_the_plain_statement_of_its_rule(problem, turn):
    last = turn % (len(problem.slots) + 1) - 1
    assert plan("round-robin", problem, last_slot=last).slot.tolist() == exhaustive.round_robin(problem, last)


@thorough
@given(problems())
def test_a_prediction_equals_the_plain_statement_of_the_model(problem):
    made = plan("random", problem)
    outcome, (cost, late) = predict(problem, made), exhaustive.figures(problem, made)
    assert outcome.total_cost == pytest.approx(cost)
    assert outcome.deadlines_met == np.count_nonzero(made.slot != NOWHERE) - late
    assert could_meet(problem).tolist() == [
        any(
            exhaustive.place(problem, t, s, problem.slots.free_at[s])[3]
            for s in exhaustive.fitting(problem, t)
        )
        for t in range(len(problem.tasks))
    ]


@thorough
@given(problems(), st.booleans())
def test_every_policy_places_each_task_where_it_fits_and_leaves_the_problem_as_it_was(problem, live):
    before = repr(problem)
    for name in policy_names():
        made = plan(name, problem, steps=20, live=live)
        assert sorted(made.order) == list(range(len(problem.tasks)))
        for t, s in enumerate(made.slot):
            assert s in (exhaustive.fitting(problem, t) or [NOWHERE])
    assert repr(problem) == before


@pytest.mark.parametrize("name", ["random", "tcas", "min-v-plus"])
def test_a_seed_and_a_step_count_decide_the_plan(name):
    problem = saved("100-tasks-30-fog-15-cloud")
    steps = 30 if name == "tcas" else 50_000
    first, again, other = (plan(name, problem, seed=seed, steps=steps) for seed in (1, 1, 2))
    assert (first.slot.tolist(), first.order.tolist()) == (again.slot.tolist(), again.order.tolist())
    assert first.slot.tolist() != other.slot.tolist()


@pytest.mark.parametrize("name", ["tcas", "min-v-plus"])
@pytest.mark.parametrize("seconds", [0.0, 0.01])
def test_a_search_stops_for_the_clock_with_steps_left(name, seconds):
    made = plan(name, saved("50-tasks-30-fog-15-cloud"), steps=10**15, seconds=seconds)
    assert NOWHERE not in made.slot


@pytest.mark.parametrize("too_small", [0, 200])
def test_random_spreads_evenly_over_the_slots_that_fit(too_small):
    problem = build([{}] * 3000, [{"memory": 0}] * too_small + [{}] * 3)
    counts = Counter(plan("random", problem).slot.tolist())
    assert sorted(counts) == [too_small, too_small + 1, too_small + 2]
    assert all(900 < count < 1100 for count in counts.values())


def fitness(problem, made):
    slots = range(len(problem.slots))
    busy = np.bincount(made.slot, problem.tasks.work, len(slots)) / problem.slots.mips
    cheapest = sum(
        min(exhaustive.place(problem, t, s, 0)[1] for s in exhaustive.fitting(problem, t))
        for t in range(len(made.slot))
    )
    least_time = problem.tasks.work.sum() / problem.slots.mips.sum()
    return 0.5 * least_time / busy.max() + 0.5 * cheapest / predict(problem, made).price.sum()


def test_tcas_never_loses_its_fittest_and_gains_over_the_generations():
    problem = saved("50-tasks-30-fog-15-cloud")
    reached = [fitness(problem, plan("tcas", problem, steps=steps)) for steps in (0, 10, 100, 1000)]
    assert reached == sorted(reached)
    assert reached[-1] > 1.3 * reached[0]


def test_tcas_balances_equal_tasks_on_equal_slots_whatever_their_deadlines():
    tight, relaxed = (plan("tcas", build([{"deadline": d}] * 12, [{}] * 3)).slot.tolist() for d in (1, 99))
    assert tight == relaxed
    assert Counter(tight) == {0: 4, 1: 4, 2: 4}
