"""Where and when tasks go. The rig's nodes run at 1,000 MIPS, so 1,000 MI is one second."""

import pytest

from broker.core import commands, events
from broker.core.specs import Blob
from tests.core.rig import Rig, where


def cheap_and_fast(policy="min-v", **config):
    rig = Rig(policy, **config)
    rig.join("cheap")
    rig.join("fast", mips=4000.0, price=10.0, tier="cloud")
    return rig


def run_out(rig, seconds=lambda attempt: attempt.task.options.work / attempt.slot.node.mips):
    """Nodes run what they are sent, in order. Returns the attempts in the order that they ended."""
    ended, free = [], {}
    while rig.lifecycle.batches:
        slots = [slot for node in rig.fleet.nodes.values() for slot in node.slots if slot.attempts]
        ends = {s: max(free.get(s, 0.0), s.attempts[0].sent) + seconds(s.attempts[0]) for s in slots}
        slot = min(ends, key=lambda s: ends[s] + s.node.round_trip, default=None)
        if slot is None or rig.core.next_wake < ends[slot] + slot.node.round_trip:
            rig.wait(max(rig.core.next_wake - rig.now, 0.0) + 1e-9)
            continue
        attempt, free[slot] = slot.attempts[0], ends[slot]
        rig.now = max(rig.now, ends[slot] + slot.node.round_trip)
        ended.append(attempt)
        outcome = {"id": attempt.id, "ending": "succeeded", "run_time": seconds(attempt)}
        rig.tell(events.AttemptsEnded([outcome]))
    return ended


@pytest.mark.parametrize("policy", ["min-v", "min-ccv", "min-v-plus"])
def test_a_relaxed_task_goes_to_the_cheap_node_and_a_tight_one_to_the_fast_node(policy):
    rig = cheap_and_fast(policy)
    (tight,) = rig.submit(work=1000.0, deadline=0.5)
    rig.wait(1e-3)
    assert where(tight) == ["fast"]
    rig.end(tight.attempts[0], seconds=0.25)
    (relaxed,) = rig.submit(work=1000.0, deadline=60.0)
    assert where(relaxed) == ["cheap"]


@pytest.mark.parametrize(("policy", "position"), [("min-v", 1), ("min-v-plus", 1), ("min-ccv", 5)])
def test_an_urgent_task_overtakes_the_queue_only_under_a_policy_that_plans_again(policy, position):
    rig = Rig(policy, preempt=False)
    rig.join("only")
    rig.submit(5, work=1000.0, deadline=100.0)
    rig.wait(0.1)
    (urgent,) = rig.submit(work=100.0, deadline=1.5)
    assert [attempt.task for attempt in run_out(rig)].index(urgent) == position


def test_time_already_waited_counts_towards_a_deadline():
    rig = Rig()
    rig.join("only")
    rig.submit(work=10_000.0, deadline=100.0)
    (early,) = rig.submit(work=100.0, deadline=11.0)
    rig.wait(9.0)
    (late,) = rig.submit(work=100.0, deadline=5.0)
    assert [attempt.task for attempt in run_out(rig)][1:] == [early, late]


def test_a_task_goes_only_where_its_memory_fits_and_waits_for_such_a_node():
    rig = Rig()
    rig.join("small", memory=100.0)
    (task,) = rig.submit(work=1.0, deadline=1.0, memory=500.0)
    assert where(task) == []
    rig.join("large", price=50.0)
    rig.wait(0.01)
    assert where(task) == ["large"]


def test_slots_share_their_nodes_memory():
    rig = Rig()
    node = rig.join("four", slots=4)
    rig.submit(6, work=1000.0, deadline=100.0, memory=400.0)
    rig.submit(2, work=1000.0, memory=400.0)
    assert sum(bool(slot.attempts) for slot in node.slots) == 2
    assert len(run_out(rig)) == 8


def test_tasks_without_deadlines_use_every_slot_cheapest_first():
    rig = Rig()
    for name, price in (("dear", 3.0), ("cheap", 1.0), ("middling", 2.0)):
        rig.join(name, price)
    tasks = rig.submit(4, work=1000.0)
    assert [where(task) for task in tasks] == [["cheap"], ["middling"], ["dear"], []]


def test_batches_without_deadlines_take_turns_and_give_way_to_a_deadline():
    rig = Rig()
    rig.join("only")
    first, second = rig.submit(4, work=1000.0), rig.submit(2, work=1000.0)
    (due,) = rig.submit(work=1000.0, deadline=1000.0)
    order = [attempt.task for attempt in run_out(rig)]
    assert order == [first[0], due, first[1], second[0], first[2], second[1], first[3]]


def test_a_new_functions_first_tasks_spread_out_and_the_rest_are_planned_once_its_size_is_known():
    rig = cheap_and_fast()
    tasks = rig.submit(10, deadline=60.0)
    assert [where(task) for task in tasks[:3]] == [["cheap"], ["fast"], []]
    ended = run_out(rig, lambda attempt: 500 / attempt.slot.node.mips)
    assert [attempt.slot.node.name for attempt in ended].count("fast") == 1
    assert rig.lifecycle.estimator.of("function").work(((), ())) == pytest.approx(500)


def test_a_queue_longer_than_the_horizon_gets_the_dear_slots_in_time_and_no_sooner_than_it_needs_them():
    for deadline, needs_both in ((12.0, True), (100.0, False)):
        rig = cheap_and_fast(horizon=20)
        tasks = rig.submit(300, work=100.0, deadline=deadline)
        used = {attempt.slot.node.name for attempt in run_out(rig)}
        assert all(rig.results[task].met for task in tasks)
        assert ("fast" in used) == needs_both
        assert max(len(asked.round.problem.tasks) for asked in rig.issued(commands.MakePlan)) == 20


def test_tiny_tasks_travel_many_to_a_ray_task_and_each_keeps_its_own_result():
    rig = Rig()
    rig.join("only")
    tasks = rig.submit(500, work=0.1)
    run_out(rig)
    assert len(rig.issued(commands.Dispatch)) < 50
    assert all(rig.state(task) == "succeeded" for task in tasks)


@pytest.mark.parametrize(("round_trip", "most"), [(0.001, 20), (0.021, 120)])
def test_few_tiny_tasks_are_in_flight_while_urgent_ones_are_about(round_trip, most):
    def in_flight(after_an_urgent_task):
        rig = Rig()
        rig.join("only", mips=1e5, round_trip=round_trip)
        rig.submit(work=0.1, deadline=0.5 if after_an_urgent_task else 600.0)
        run_out(rig)
        tasks = [task for _ in range(20) for task in rig.submit(50, work=0.01)]
        return sum(bool(where(task)) for task in tasks)

    assert in_flight(True) == most < in_flight(False)


@pytest.mark.parametrize(("work", "deadline", "at_once"), [(1, 0.5, True), (1, 600, False), (50, 0.5, False)])
def test_only_a_tiny_urgent_task_follows_a_bundle_at_once_and_it_travels_alone(work, deadline, at_once):
    rig = Rig(preempt=False)
    rig.join("only")
    rig.submit(work=1.0, deadline=0.5)
    run_out(rig)
    rig.submit(200, work=0.5)
    before = len(rig.issued(commands.Dispatch))
    (task,) = rig.submit(work=float(work), deadline=float(deadline))
    rig.wait(0.001)
    sent = [[attempt.task for attempt in one.attempts] for one in rig.issued(commands.Dispatch)[before:]]
    assert sent == [[task]] * at_once


def test_an_urgent_tasks_result_waits_for_no_others_in_its_bundle():
    rig = Rig(preempt=False)
    rig.submit(200, work=0.1)
    (task,) = rig.submit(work=0.1, deadline=0.5)
    rig.join("only")
    rig.wait(0.001)
    assert [attempt.task for attempt in rig.issued(commands.Dispatch)[0].attempts] == [task]


def test_a_distant_slot_is_sent_its_next_task_before_the_last_result_is_back():
    rig = Rig()
    rig.join("far", round_trip=0.3)
    rig.submit(20, work=100.0)
    run_out(rig)
    assert rig.now == pytest.approx(20 * 0.1 + 0.3, rel=0.03)


def test_a_shared_argument_is_sent_once_to_each_node():
    rig = cheap_and_fast()
    rig.submit(30, blobs=(Blob("large", 50.0),), work=100.0)
    run_out(rig)
    sent = [command.slot.node.name for command in rig.issued(commands.Dispatch) if command.send]
    assert sorted(sent) == ["cheap", "fast"]


def test_a_tight_task_goes_where_its_argument_already_is():
    rig, blob = Rig(), Blob("large", 50.0)
    rig.join("cheap", bandwidth=10.0)
    rig.join("holder", price=5.0, tier="cloud", bandwidth=10.0)
    rig.submit(1, blobs=(blob,), work=100.0, tier="cloud")
    run_out(rig)
    (task,) = rig.submit(1, blobs=(blob,), work=100.0, deadline=2.0)
    assert where(task) == ["holder"]


@pytest.mark.parametrize(("penalty", "node"), [(0.0, "cheap"), (0.5, "fast")])
def test_the_margin_before_a_deadline_grows_with_the_penalty(penalty, node):
    rig = cheap_and_fast()
    (task,) = rig.submit(work=1000.0, deadline=1.1, penalty=penalty)
    assert where(task) == [node]


def test_the_margin_follows_the_spread_of_a_functions_sizes():
    for sizes, node in (([1000] * 20, "cheap"), ([500, 1500] * 10, "fast")):
        rig = cheap_and_fast()
        for size in sizes:
            rig.lifecycle.estimator.of("function").learn(((), ()), size, None, 1.0, 0.0)
        (task,) = rig.submit(deadline=1.3)
        assert where(task) == [node]


def test_a_node_that_slows_down_is_noticed_within_three_tasks():
    rig = Rig()
    node = rig.join("only")
    for seconds in [1.0] * 6 + [3.0] * 3:
        assert node.mips == 1000
        (task,) = rig.submit(work=1000.0)
        rig.end(task.attempts[0], seconds=seconds)
    assert node.mips == pytest.approx(1000 / 3, rel=0.2)
    assert rig.issued(commands.Measure)


def test_real_tasks_mend_a_benchmark_that_was_a_little_off_and_the_next_one_does_not_undo_that():
    rig = Rig()
    node = rig.join("only")
    for _ in range(12):
        (task,) = rig.submit(work=1200.0)
        rig.end(task.attempts[0], seconds=1.0)
    assert node.mips == pytest.approx(1200, rel=0.03)
    rig.tell(events.NodeMeasured("only", mips=1000.0))
    assert 1100 < node.mips < 1200
    rig.tell(events.NodeMeasured("only", mips=400.0))
    assert node.mips == 400


def test_a_distant_slot_has_its_next_task_even_if_the_last_ends_a_little_early():
    rig = Rig()
    rig.join("far")
    rig.tell(events.NodeMeasured("far", round_trip=0.1))
    _, second = rig.submit(2, work=1000.0)
    rig.wait(0.8)
    assert where(second) == []
    rig.wait(0.08)
    assert where(second) == ["far"]


@pytest.mark.parametrize(("stated", "deadline", "node"), [(2000.0, 1.5, "cheap"), (400.0, 0.8, "fast")])
def test_work_that_is_steadily_misstated_is_rescaled(stated, deadline, node):
    rig = cheap_and_fast()
    for _ in range(6):
        rig.end_on(*rig.submit(work=stated), "cheap", seconds=1.0)
    assert where(*rig.submit(work=stated, deadline=deadline)) == [node]


def test_work_that_was_stated_wrongly_does_not_change_a_nodes_speed():
    rig = Rig()
    node = rig.join("only")
    for _ in range(12):
        (task,) = rig.submit(work=50_000.0)
        rig.end(task.attempts[0], seconds=1.0)
    assert node.mips == pytest.approx(1000)


def test_a_task_that_is_running_late_gets_a_second_attempt_and_the_first_result_counts():
    rig = cheap_and_fast()
    (task,) = rig.submit(work=1000.0, deadline=3.0, penalty=0.5)
    rig.wait(2.7)
    assert where(task) == ["cheap", "fast"]
    slow, second = task.attempts
    rig.end(second, seconds=0.2)
    assert rig.results[task].met
    assert rig.issued(commands.Abort)[0].attempts == [slow.id]
    assert slow.bill.computation_cost > 0


@pytest.mark.parametrize("options", [{"penalty": 0.001}, {"retries": 0}])
def test_there_is_no_second_attempt_that_costs_more_than_it_saves_or_that_retries_forbid(options):
    rig = cheap_and_fast()
    (task,) = rig.submit(work=1000.0, deadline=3.0, **options)
    rig.wait(5.0)
    assert where(task) == ["cheap"]


def test_the_prediction_at_acceptance_does_not_know_of_work_that_comes_later():
    rig = Rig(preempt=False)
    rig.join("only")
    first, second = rig.submit(2, work=999, deadline=60)
    assert [task.predicted.at_acceptance for task in (first, second)] == pytest.approx([1.001, 2.001])
    rig.wait(0.5)
    (urgent,) = rig.submit(work=4999, deadline=6)
    rig.end_on(first, "only", seconds=0.5)
    rig.end_on(urgent, "only", seconds=5)
    assert second.predicted.when_sent == pytest.approx(7, abs=0.05)
    assert second.predicted.at_acceptance == pytest.approx(2.001)


def test_tasks_without_deadlines_are_predicted_from_the_work_ahead_and_unsized_ones_not_at_all():
    rig = Rig()
    rig.join("only")
    tasks = rig.submit(3, work=999) + rig.submit()
    assert [task.predicted.at_acceptance for task in tasks] == pytest.approx([1.001, 2.001, 3.001, None])
