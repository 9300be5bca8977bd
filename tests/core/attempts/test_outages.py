"""A disconnected node's attempts: how long they are waited for, and what they cost when it is back or not."""

from dataclasses import replace

import pytest

from broker.common.messages.attempts import Held, Holdings, Update
from broker.common.messages.codec import decode, encode
from broker.core import commands, events
from broker.core.queries import SavedAttempt
from broker.core.specs import Prices
from tests.core.rig import Rig, where
from tests.core.trust.test_guests import answer, guest

HOUR = 3_600_000.0  # MI


@pytest.fixture
def rig():
    rig = Rig()
    rig.join("a")
    return rig


def cut(rig, name="a", after=0.0, **more):
    """It is noticed five seconds later."""
    rig.wait(after + 5)
    rig.tell(events.NodeDisconnected(name, "it went silent", 5.0, **more))


def back(rig, *held, name="a", restarted=False):
    """Each of `held` is an attempt, its run time, and whether it has ended."""
    spec = rig.fleet.disconnected[name].spec
    rig.tell(events.NodeJoined(spec, Holdings([Held(one.id, *rest) for one, *rest in held], restarted)))


def finish(rig, attempt, run_time):
    rig.tell(events.AttemptsEnded([{"id": attempt.id, "ending": "succeeded", "run_time": run_time}]))


def bills(rig):
    records = rig.issued(commands.RecordAttempt)
    return [(r.attempt.slot.node.name, r.outcome, round(r.bill.run_time), r.bill.charged) for r in records]


def test_an_attempt_that_comes_back_again_and_again_spends_no_retry_and_is_billed_once(rig):
    [task] = rig.submit(work=300_000.0, retries=0)
    attempt = task.attempts[0]
    for _ in range(4):
        cut(rig, after=40)
        rig.wait(5)
        back(rig, (attempt, rig.now, False))
    rig.wait(100)
    finish(rig, attempt, 300)
    assert rig.state(task) == "succeeded" and bills(rig) == [("a", "succeeded", 300, False)]
    assert not rig.queries.stays(), "an outage is no end of its stay"
    assert attempt.bill.unreachable == pytest.approx(4 * 10)


@pytest.mark.parametrize(("work", "ran", "wait"), [(1000.0, 0.5, 5), (20_000.0, 2, 20), (HOUR, 600, 600)])
def test_a_task_starts_again_once_the_wait_has_cost_as_much_as_the_work_at_stake(rig, work, ran, wait):
    [task] = rig.submit(work=work)
    rig.join("b", price=2.0)
    cut(rig, after=ran)
    if wait > 5:
        rig.wait(wait - 5.1)
        assert where(task) == ["a"]
        rig.wait(0.2)
    assert where(task) == ["b"]
    finish(rig, task.attempts[0], 1)
    assert sorted(bills(rig)) == [("a", "lost", round(ran), True), ("b", "succeeded", 1, False)]


def test_it_goes_ahead_of_a_long_queue_and_waits_for_no_idle_slot(rig):
    rig.join("b", price=2.0)
    first, *_ = rig.submit(50, work=2000.0)
    cut(rig, after=1)
    for _ in range(4):
        rig.end(rig.fleet.nodes["b"].slots[0].attempts[0], seconds=2)
    assert rig.state(first) == "succeeded"


def test_an_attempt_is_not_billed_for_the_time_that_its_result_waits(rig):
    [task] = rig.submit()
    rig.wait(2)
    rig.tell(events.AttemptsUpdated("a", [Update(task.attempts[0].id, run_time=2.0)]))
    rig.wait(60)
    rig.tell(events.CancelRequested(task.batch.id))
    assert bills(rig) == [("a", "cancelled", 2, False)]


def test_a_task_that_is_out_of_reach_counts_as_running_and_not_as_suspended(rig):
    (task,) = rig.submit(work=HOUR)
    cut(rig, after=100)
    assert list(rig.queries.running_tasks()) == [task.id] and not rig.queries.suspended_tasks()


def test_a_deadline_cuts_the_wait_short(rig):
    [task] = rig.submit(work=HOUR, deadline=4000.0)
    rig.join("fast", price=50.0, mips=10_000.0)
    cut(rig, after=3000)
    rig.wait(300)
    assert where(task) == ["a"]
    rig.wait(200)
    assert where(task) == ["fast"]


@pytest.mark.parametrize(("ran", "winner"), [(150.0, "a"), (60.0, "b")])
def test_of_two_attempts_the_one_that_will_end_later_is_stopped_and_the_retry_is_repaid(rig, ran, winner):
    [task] = rig.submit(work=HOUR)
    first = task.attempts[0]
    rig.join("b", price=2.0)
    cut(rig, after=60)
    rig.wait(200 if winner == "b" else 85)
    assert where(task) == ["b"] and task.retries_left == 2
    assert rig.queries.tasks(task.batch.id, [task.id], rig.now)[task.id].unreachable == ("a",)
    back(rig, (first, ran, False))
    assert not rig.queries.tasks(task.batch.id, [task.id], rig.now)[task.id].unreachable
    [stop] = rig.issued(commands.Abort)
    assert stop.node != winner and task.retries_left == 3 and not task.failures.nodes


def test_one_that_is_back_before_its_task_has_started_again_is_adopted_from_the_queue(rig):
    [task] = rig.submit(work=HOUR)
    first = task.attempts[0]
    rig.join("b", price=2.0)
    rig.submit(work=HOUR)
    cut(rig, after=60)
    rig.wait(100)
    assert task.state == "queued"
    back(rig, (first, 165.0, False))
    assert task.attempts == (first,) and not rig.issued(commands.Abort)


def test_with_no_other_node_it_is_waited_for_until_the_lease_ends(rig):
    [task] = rig.submit(work=2000.0)
    cut(rig, after=1)
    rig.wait(3600)
    assert where(task) == ["a"]
    rig.wait(30)
    assert task.state == "queued" and bills(rig) == [("a", "lost", 1, True)] and not rig.fleet.disconnected


@pytest.mark.parametrize(("ran", "wait"), [(2, 15), (600, 600)])
def test_a_task_with_no_retry_left_is_held_only_for_what_it_is_worth(rig, ran, wait):
    [task] = rig.submit(retries=0)
    cut(rig, after=ran)
    rig.wait(wait - 5.1)
    assert rig.state(task) is None
    rig.wait(0.2)
    assert rig.error(task) == "NodeLost: the node was lost: it went silent"


def test_a_node_that_is_known_to_be_gone_is_not_waited_for(rig):
    [task] = rig.submit(work=HOUR)
    rig.join("b", price=2.0)
    cut(rig, after=600)
    rig.leave("a")
    assert where(task) == ["b"] and bills(rig) == [("a", "lost", 600, True)]


@pytest.mark.parametrize(("restarted", "billed"), [(True, [("a", "lost", 0, True)]), (False, [])])
def test_an_attempt_that_its_node_lacks_costs_a_retry_only_if_it_died_there(rig, restarted, billed):
    [task] = rig.submit(work=HOUR)
    first = task.attempts[0]
    cut(rig)
    back(rig, restarted=restarted)
    assert bills(rig) == billed and where(task) == ["a"] and task.attempts[0] is not first


def test_an_attempt_keeps_the_price_that_it_was_sent_at_through_an_outage_and_a_restart(rig):
    def back_dearer(rig, attempt):
        dearer = replace(rig.fleet.disconnected["a"].spec, prices=Prices(100.0, 0.0, 0.0))
        rig.tell(events.NodeJoined(dearer, Holdings([Held(attempt.id, 5.0, False)], restarted=False)))

    tasks = rig.submit(work=HOUR)
    cut(rig)
    back_dearer(rig, tasks[0].attempts[0])
    new, [task] = restarted(rig, tasks)
    back_dearer(new, attempt := task.attempts[0])
    finish(new, attempt, 10)
    assert attempt.bill.cost == 10


def test_a_cancellation_takes_effect_at_once_and_on_the_node_when_it_is_back(rig):
    [task] = rig.submit(work=HOUR)
    first = task.attempts[0]
    cut(rig, after=10)
    rig.tell(events.CancelRequested(task.batch.id))
    assert rig.state(task) == "cancelled" and bills(rig) == [("a", "cancelled", 10, False)]
    back(rig, (first, 15.0, False))
    assert rig.issued(commands.Adopt) == [commands.Adopt("a", [])] and not rig.queries.attempts()


def test_an_attempt_of_several_cores_gets_them_all_back():
    rig = Rig()
    rig.join("a", slots=3)
    [wide], _ = rig.submit(work=HOUR, cores=2), cut(rig, after=60)
    back(rig, (wide.attempts[0], 65.0, False))
    assert sum(bool(task.attempts) for task in rig.submit(3, work=HOUR)) == 1


def test_a_returning_guest_gets_neither_another_s_attempt_nor_pay_for_more_than_has_passed(rig):
    [theirs] = rig.submit(work=HOUR)
    guest(rig, "g", streak=50)
    [own] = rig.submit(work=HOUR, guests=True, verify="never")
    attempt = own.attempts[0]
    cut(rig, after=10)
    cut(rig, "g")
    back(rig, (theirs.attempts[0], 1.0, True), (attempt, 1e6, True), name="g")
    assert rig.issued(commands.Adopt) == [commands.Adopt("g", [attempt.id])]
    finish(rig, theirs.attempts[0], 1), finish(rig, attempt, 1e6)
    assert rig.state(theirs) is None and bills(rig) == [("g", "succeeded", 20, False)]


def restarted(rig, tasks):
    """A new core, with what the old one would have stored. Returns it, and its records of the tasks."""
    numbers = rig.queries.worth_saving() | set(rig.queries.unverified())
    saved = [decode(encode(rig.queries.saved(number, rig.now)), SavedAttempt) for number in numbers]
    new = Rig()
    new.core._dispatcher._sender._ids, new.now = iter(range(1000, 2000)), rig.now + 600
    new.tell(events.Restored({}, {}, saved))
    return new, new.send(tasks[0].batch.spec, [task.spec for task in tasks])


def test_after_a_restart_a_running_task_waits_for_its_node_to_rejoin_and_is_never_charged(rig):
    tasks = rig.submit(retries=0)
    rig.wait(3)
    new, [task] = restarted(rig, tasks)
    new.join("b")
    new.wait(29)
    assert where(task) == ["a"]
    new.wait(2)
    finish(new, task.attempts[0], 1)
    assert sorted(bills(new)) == [("a", "returned", 3, False), ("b", "succeeded", 1, False)]


def test_a_guest_s_answer_that_waits_for_its_check_outlives_a_restart():
    rig = Rig()
    guest(rig, "g")
    tasks = rig.submit(guests=True)
    answer(rig, tasks[0], "g", b"right")
    new, [task] = restarted(rig, tasks)
    guest(new, "g")
    assert not task.attempts
    new.join("member")
    answer(new, task, "member", b"right")
    assert [bill[:2] for bill in bills(new)] == [("g", "succeeded"), ("member", "confirming")]


def starve(rig, attempt, seconds):
    for _ in range(seconds):
        rig.wait(1)
        rig.tell(events.AttemptsUpdated("a", [Update(attempt.id, starved=0.9, starving=True)]))


def test_a_starved_task_starts_on_an_idle_node_and_is_billed_only_for_the_cpu_that_it_got(rig):
    [task] = rig.submit(work=8000.0)
    rig.join("b", price=2.0)
    starve(rig, task.attempts[0], 4)
    assert where(task) == ["a"]
    starve(rig, task.attempts[0], 6)
    assert where(task) == ["a", "b"] and task.attempts[1].choice["why"] == "starved"
    finish(rig, task.attempts[1], 8)
    assert sorted(bills(rig)) == [("a", "cancelled", 1, False), ("b", "succeeded", 8, False)]


def test_the_time_that_the_broker_was_down_counts_as_out_of_contact(rig):
    tasks = rig.submit(work=HOUR)
    rig.wait(3)
    new, [task] = restarted(rig, tasks)
    new.wait(4)
    back(new, (attempt := task.attempts[0], 607, False))
    finish(new, attempt, 700)
    assert attempt.bill.unreachable == pytest.approx(604)
