"""How far the core takes a guest's word."""

import pytest

from broker.common.messages.attempts import Update
from broker.core import commands, events
from broker.core.specs import Blob, GuestSpec, SavedState
from broker.core.state.guest import FASTEST_CORE, FIRST_SLOTS
from tests.core.rig import Rig, where


@pytest.fixture
def rig():
    return Rig(preempt=False)


def guest(rig, name, price=0.1, ticket=None, address=None, streak=0, **measures):
    record = GuestSpec(
        f"key of {name}", ticket or f"ticket of {name}", address or f"address of {name}", streak
    )
    return rig.join(name, price, guest=record, **measures).guest


def seldom_checked(rig, name):
    record = guest(rig, name, price=1.0, streak=50)
    record.checked_share = 0.0
    rig.fleet.guest_changed(record)


def submit(rig, count=1, **options):
    return rig.submit(count, guests=True, **options)


def answer(rig, task, name, value=b"right", **fields):
    """Values in other cases are the same, as decoding may find."""
    rig.end_on(task, name, value=value, **fields)
    for asked in rig.issued(commands.Compare):
        rig.commands.remove(asked)
        values = [one.outcome.get("value", b"").lower() for one in asked.answers]
        rig.tell(events.Compared(asked.task, asked.answers, [one == values[-1] for one in values[:-1]]))


def paid(rig, task):
    records = [record for record in rig.issued(commands.RecordAttempt) if record.attempt.task is task]
    return {r.attempt.slot.node.name: (r.outcome, r.bill.computation_cost > 0) for r in records}


def test_a_task_without_consent_waits_and_its_packages_are_not_even_named(rig):
    guest(rig, "a")
    [task] = rig.submit(pip=("secret",))
    assert not rig.commands
    assert "does not have guests=True" in rig.why_waiting(task)


def test_a_result_waits_for_a_checker_and_says_so_and_its_response_time_counts_the_wait(rig):
    first = guest(rig, "a")
    [task] = submit(rig)
    answer(rig, task, "a")
    assert (rig.state(task), where(task)) == (None, [])
    assert "nobody present can do it" in rig.why_waiting(task)
    rig.wait(100)
    second = guest(rig, "b")
    answer(rig, task, "b", b"RIGHT")
    assert rig.state(task) == "succeeded" and rig.results[task].response_time > 100
    assert rig.results[task].outcome["data"]
    assert paid(rig, task) == {"a": ("succeeded", True), "b": ("confirming", True)}
    assert (first.streak, second.streak) == (1, 1)


def test_a_disagreement_brings_a_third_run_and_the_refuted_guest_loses_standing_and_pay(rig):
    liar = guest(rig, "liar", price=0.01, streak=9)
    guest(rig, "a"), guest(rig, "b", price=0.2)
    [task] = submit(rig)
    answer(rig, task, "liar", b"wrong")
    answer(rig, task, "a")
    answer(rig, task, "b")
    assert rig.results[task].outcome["value"] == b"right"
    assert paid(rig, task)["liar"] == ("refuted", False)
    assert (liar.streak, liar.refuted) == (0, 1)
    assert task.batch.spent == pytest.approx(0.01 * (0.1 + 0.2))


def test_guests_never_outvote_a_member(rig):
    liar = guest(rig, "liar", price=0.01, ticket="public")
    guest(rig, "accomplice", price=0.02, ticket="public")
    rig.join("member")
    [task] = submit(rig)
    answer(rig, task, "liar", b"wrong")
    answer(rig, task, "member")
    answer(rig, task, "member")
    assert (rig.results[task].outcome["value"], liar.refuted) == (b"right", 1)


def test_an_exception_is_checked_like_a_result(rig):
    liar = guest(rig, "liar")
    rig.join("member")
    [task] = submit(rig)
    rig.end_on(task, "liar", "raised")
    answer(rig, task, "member")
    answer(rig, task, "member")
    assert (rig.state(task), liar.refuted) == ("succeeded", 1)


def test_three_different_answers_blame_nobody(rig):
    guests = [guest(rig, name, price, streak=5) for name, price in (("a", 0.1), ("b", 0.2), ("c", 0.3))]
    [task] = submit(rig)
    for name in "abc":
        answer(rig, task, name, name.encode())
    assert "not repeatable" in rig.error(task)
    assert [(one.streak, one.refuted) for one in guests] == [(5, 0)] * 3
    assert set(paid(rig, task).values()) == {("unconfirmed", True)}


@pytest.mark.parametrize("shared", ["ticket", "address"])
def test_guests_with_something_in_common_confirm_each_other_only_if_nobody_else_could(rig, shared):
    guest(rig, "a", 0.01, **{shared: "same"}), guest(rig, "twin", 0.02, **{shared: "same"})
    [alone] = submit(rig)
    answer(rig, alone, "a")
    answer(rig, alone, "twin")
    guest(rig, "other", 5.0)
    [task] = submit(rig)
    answer(rig, task, "a")
    assert (rig.state(alone), where(task)) == ("succeeded", ["other"])


def test_a_setting_makes_members_the_only_judges():
    rig = Rig(members_check=True)
    guest(rig, "a", 0.01), guest(rig, "b")
    [task] = submit(rig)
    answer(rig, task, "a")
    assert rig.why_waiting(task).endswith("that takes a member")
    rig.join("member")
    assert where(task) == ["member"]


@pytest.mark.parametrize(
    ("verify", "streak", "share"),
    [
        ("always", 1000, 1),
        ("never", 0, 0),
        ("adaptive", 9, 1),
        ("adaptive", 10, 0.1),
        ("adaptive", 1000, 0.02),
    ],
)
def test_how_often_a_result_is_checked(rig, verify, streak, share):
    guest(rig, "a", streak=streak)
    count, waiting = 1000, 0
    for _ in range(count):
        [task] = submit(rig, verify=verify)
        answer(rig, task, "a")
        waiting += rig.state(task) is None
        rig.tell(events.CancelRequested(task.batch.id))
    assert waiting / count == pytest.approx(share, rel=0.5 if 0 < share < 1 else 0)


def test_a_guest_is_paid_for_no_more_time_than_passed_and_speaks_only_of_its_own_attempts(rig):
    guest(rig, "a", price=1.0)
    rig.join("member", price=2.0)
    own, other = submit(rig, 2, verify="never")
    claims = [
        {"id": t.attempts[0].id, "ending": "succeeded", "run_time": 1e6, "peak_memory": 1e9}
        for t in (own, other)
    ]
    rig.wait(3)
    rig.tell(events.AttemptsEnded(claims, "a"))
    assert own.batch.spent == pytest.approx(3.0)
    assert (rig.state(own), where(other)) == ("succeeded", ["member"])


@pytest.mark.parametrize("ending", ["crashed", "timeout", "oversize", "memory", "disk"])
def test_a_guest_cannot_fail_a_task_that_another_can_run_and_is_not_paid_for_trying(rig, ending):
    guest(rig, "a")
    rig.join("member")
    [task] = submit(rig, retries=0)
    rig.end_on(task, "a", ending)
    rig.end_on(task, "member")
    assert (rig.state(task), paid(rig, task)["a"]) == ("succeeded", (ending, False))


def test_false_claims_hoard_few_tasks_and_not_for_long(rig):
    guest(rig, "hoarder", price=0.0, slots=1000, mips=1e12)
    assert rig.fleet.nodes["hoarder"].mips == FASTEST_CORE
    rig.join("member")
    tasks = submit(rig, 100, work=10.0)
    assert sum(where(task) == ["hoarder"] for task in tasks) == FIRST_SLOTS
    for _ in range(130):
        for slot in rig.fleet.nodes["hoarder"].slots[:FIRST_SLOTS]:
            rig.tell(events.AttemptsUpdated("hoarder", [Update(slot.attempts[0].id, progress=0.01)]))
        if attempts := rig.fleet.nodes["member"].slots[0].attempts:
            rig.end(attempts[0])
        else:
            rig.wait(1)
    assert {rig.state(task) for task in tasks} == {"succeeded"}


def test_a_guest_whose_tasks_were_slow_is_believed_again_only_by_degrees(rig):
    guest(rig, "a")
    node = rig.fleet.nodes["a"]
    for seconds in [1.0] * 6 + [4.0] * 3:
        [task] = submit(rig, work=1000.0, verify="never")
        answer(rig, task, "a", seconds=seconds)
    speeds = []
    for wait in (0, 0, 0, 300, 600):
        rig.wait(wait)
        rig.tell(events.NodeMeasured("a", 1000.0))
        speeds.append(node.speed.benchmark)
    assert speeds == pytest.approx([250, 250, 250, 500, 1000], rel=0.05)


def test_a_guest_that_only_hands_tasks_back_is_quarantined(rig):
    guest(rig, "a")
    rig.join("member")
    [task] = submit(rig)
    for _ in range(10):
        rig.end_on(task, "a", "returned")
    assert where(task) == ["member"]


def test_a_guest_s_speed_is_judged_by_the_broker_s_clock(rig):
    rig.join("member")
    for _ in range(20):
        rig.end_on(submit(rig)[0], "member", seconds=2.0)
    guest(rig, "slow", mips=20_000.0)
    for _ in range(3):
        [task] = submit(rig, verify="never")
        rig.wait(2.5)
        rig.end_on(task, "slow", cpu_time=0.0)
        rig.tell(events.NodeMeasured("slow", mips=20_000.0))
    assert rig.fleet.nodes["slow"].mips < 5000


def test_a_guest_s_checkpoint_goes_back_only_to_it_and_never_replaces_a_member_s(rig):
    record = guest(rig, "a")
    [task] = submit(rig)
    saved = SavedState((Blob("state", 0.1),), 5.0, record.key)
    rig.tell(events.CheckpointSaved(task.attempts[0].id, saved))
    rig.leave("a", lost=False)
    guest(rig, "b")
    assert (task.attempts[0].resumes, task.attempts[0].blobs) == (None, ())
    rig.leave("b", lost=False)
    guest(rig, "a")
    assert (task.attempts[0].resumes, task.attempts[0].blobs) == (saved, saved.blobs)
    rig.leave("a", lost=False)
    rig.join("member")
    assert task.attempts[0].resumes is None and rig.new_checkpoint(task.attempts[0], 0.001).work == 1.0
    rig.tell(events.CheckpointSaved(task.attempts[0].id, SavedState((Blob("trusted", 0.1),), 1.0)))
    rig.leave("member", lost=False)
    guest(rig, "a")
    assert rig.new_checkpoint(task.attempts[0], 1e6) is None


def test_plans_count_the_replica_of_a_guest_that_is_always_checked(rig):
    guest(rig, "a", price=0.6), guest(rig, "b", price=0.6)
    rig.join("member", price=1.0)
    [task] = submit(rig, work=1000.0, deadline=60.0)
    assert where(task) == ["member"]


def serve(rig, name, seconds):
    """This node ends whatever it is given, and the others say nothing."""
    for _ in range(seconds):
        rig.wait(1)
        for slot in rig.fleet.nodes[name].slots:
            if slot.attempts:
                rig.end(slot.attempts[0])


def test_a_guest_cannot_keep_a_task_by_draining_for_ever(rig):
    guest(rig, "a", streak=50)
    [task] = submit(rig)
    rig.tell(events.NodesDraining(["a"]))
    rig.join("member")
    serve(rig, "member", 60)
    assert rig.state(task) == "succeeded"


def test_a_guest_cannot_keep_the_tasks_behind_one_that_it_was_told_to_stop(rig):
    seldom_checked(rig, "a")
    tasks = submit(rig, 20, work=0.1)
    assert len(rig.fleet.nodes["a"].slots[0].attempts) > 2
    rig.join("member")
    serve(rig, "member", 400)
    assert {rig.state(task) for task in tasks} == {"succeeded"}


def test_two_guests_cannot_keep_a_task_between_them(rig):
    guest(rig, "a"), guest(rig, "b", price=0.2)
    [task] = submit(rig, work=10.0)
    rig.wait(30)
    assert where(task) == ["a", "b"]
    rig.join("member")
    serve(rig, "member", 60)
    assert rig.state(task) == "succeeded"


@pytest.mark.parametrize("news", [events.NodesLending(["a"], 0), events.NodesDraining(["a"])])
def test_a_guest_of_many_slots_is_not_quarantined_for_its_owner_s_return(rig, news):
    rig.join("a", slots=16, memory=1e5, guest=GuestSpec("key", confirmed=100))
    tasks = submit(rig, 16)
    rig.tell(news)
    for task in tasks:
        rig.end_on(task, "a", "returned")
    assert not rig.quarantined


def test_a_guest_is_not_quarantined_for_handing_back_what_waited_behind_a_long_task(rig):
    seldom_checked(rig, "a")
    submit(rig, 20, work=0.1)
    waiting = rig.fleet.nodes["a"].slots[0].attempts[1:]
    assert len(waiting) >= 10
    for attempt in waiting:
        rig.end(attempt, "returned", seconds=0.0)
    assert not rig.quarantined


def test_a_guest_that_was_measured_at_a_busy_moment_recovers(rig):
    guest(rig, "a")
    for mips in (50.0, 1000.0):
        rig.tell(events.NodeMeasured("a", mips=mips))
        assert rig.fleet.nodes["a"].mips == mips


def test_one_loss_of_a_guest_is_one_strike_however_many_slots_it_has(rig):
    guest(rig, "a", slots=4)
    tasks = submit(rig, 4)
    rig.leave("a")
    rig.join("member", price=5, slots=4)
    for task in tasks:
        rig.end_on(task, "member")
    assert not rig.quarantined


@pytest.mark.parametrize(
    "options", [{"cores": 2, "work": 1000.0}, {"timeout": 5}, {"cores": 2, "timeout": 5}]
)
def test_a_trusted_guest_cannot_keep_a_task_of_several_cores_or_one_with_a_timeout(rig, options):
    guest(rig, "a", streak=50, slots=2)
    [task] = submit(rig, **options)
    rig.join("member", slots=2)
    rig.wait(12)
    assert where(task) == ["a"]
    serve(rig, "member", 10)
    assert rig.state(task) == "succeeded"
    assert paid(rig, task) == {"a": ("cancelled", False), "member": ("succeeded", True)}


def test_a_timeout_holds_by_the_broker_s_clock_when_only_a_silent_guest_could_run_the_task(rig):
    guest(rig, "a", slots=3)
    [timed], [wide] = submit(rig, timeout=5), submit(rig, cores=2, work=1000.0)
    rig.wait(3600)
    assert rig.error(timed) == "TimeoutError: it ran past its timeout, and its guest did not stop it"
    assert where(wide) == ["a"]


def test_the_time_that_its_owner_froze_a_guest_s_task_does_not_count_against_its_timeout(rig):
    guest(rig, "a")
    [task] = submit(rig, timeout=5)
    rig.tell(events.NodesLending(["a"], 0))
    rig.wait(300)
    rig.tell(events.NodesLending(["a"], 1))
    rig.wait(4)
    assert where(task) == ["a"]


def test_the_time_that_a_result_takes_to_upload_does_not_count_against_its_timeout(rig):
    guest(rig, "a")
    [task] = submit(rig, timeout=2, verify="never")
    rig.join("member")
    for _ in range(100):
        rig.tell(events.AttemptsUpdated("a", [], delayed=True))
        rig.wait(1)
    answer(rig, task, "a")
    assert (rig.state(task), paid(rig, task)) == ("succeeded", {"a": ("succeeded", True)})


def test_a_guest_cannot_keep_a_task_by_uploading_for_ever(rig):
    guest(rig, "a", streak=50)
    [task] = submit(rig, timeout=2)
    rig.join("member")
    for _ in range(150):
        rig.tell(events.AttemptsUpdated("a", [], delayed=True))
        rig.wait(5)
    assert where(task) == ["a", "member"]


def test_a_check_starts_afresh_whatever_an_earlier_run_saved(rig):
    guest(rig, "a")
    [task] = submit(rig)
    answer(rig, task, "a", b"one")
    rig.join("member")
    rig.tell(events.CheckpointSaved(task.attempts[0].id, SavedState((Blob("state", 1.0),), 5.0)))
    answer(rig, task, "member", b"two")
    assert where(task) == ["member"] and task.attempts[0].resumes is None


def test_a_guest_cannot_tell_a_result_that_will_be_checked_by_whether_it_is_kept(rig):
    guest(rig, "a", slots=2)
    specs = [rig.spec(guests=True, has_children=True), rig.spec(guests=True)]
    tasks = rig.send(rig.batch(3), [*specs, rig.spec(guests=True, parents=(specs[0].id,))])
    assert tasks[0].attempts[0].keeps == tasks[1].attempts[0].keeps


@pytest.mark.parametrize("lack", ["memory", "module", "install"])
def test_a_result_outlasts_a_checker_that_lacks_something(rig, lack):
    guest(rig, "a", memory=900.0)
    [task] = submit(rig, pip=("tiny",))
    rig.prepared("a", ("tiny",))
    answer(rig, task, "a")
    rig.join("small", memory=120.0)
    rig.prepared("small", ("tiny",), "failed" if lack == "install" else "ready")
    if lack != "install":
        rig.end_on(task, "small", "memory" if lack == "memory" else "missing", peak_memory=153.0)
    rig.wait(1000)
    assert rig.state(task) is None and "(small)" in rig.why_waiting(task)
    rig.join("small", memory=1000.0)
    rig.prepared("small", ("tiny",))
    answer(rig, task, "small")
    assert rig.state(task) == "succeeded" and paid(rig, task)["a"] == ("succeeded", True)


def test_a_resumed_run_that_is_outvoted_costs_its_guest_trust_but_does_not_exclude_it(rig):
    record = guest(rig, "a", streak=50)
    [task] = submit(rig, verify="always")
    rig.tell(events.CheckpointSaved(task.attempts[0].id, SavedState((Blob("state", 1.0),), 5.0, record.key)))
    rig.leave("a", lost=False)
    guest(rig, "a")
    assert task.attempts[0].resumes
    answer(rig, task, "a", b"resumed")
    rig.join("member")
    answer(rig, task, "member", b"unbroken")
    answer(rig, task, "member", b"unbroken")
    assert rig.state(task) == "succeeded" and (record.streak, record.refuted) == (0, 0)


def test_a_guest_is_checked_on_its_own_system_though_that_is_dearer(rig):
    first = guest(rig, "a", price=0.01, system="windows")
    guest(rig, "cheap"), guest(rig, "b", price=5.0, system="windows")
    [task] = submit(rig, systems=("linux", "windows"))
    answer(rig, task, "a")
    answer(rig, task, "b")
    assert (rig.state(task), first.streak) == ("succeeded", 1)


def test_a_guest_that_differs_only_from_another_system_is_neither_paid_nor_refuted(rig):
    alone = guest(rig, "a", price=0.01, streak=9, system="windows")
    rig.join("member")
    [task] = submit(rig, systems=("linux", "windows"))
    answer(rig, task, "a", b"0.30000000000000004")
    for _ in range(2):
        answer(rig, task, "member", b"0.3")
    assert rig.results[task].outcome["value"] == b"0.3" and (alone.streak, alone.refuted) == (9, 0)
    assert paid(rig, task)["a"] == ("unconfirmed", False)
