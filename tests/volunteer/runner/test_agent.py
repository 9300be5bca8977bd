"""A real agent and runners, given tiny attempts while its calls overtake each other."""

import contextlib
import dataclasses
import os
import random
import time
from collections import Counter

import psutil
import pytest

from broker.common.messages.attempts import NodeConfig
from broker.common.system import LINUX
from harness.pool import wait_for
from tests.needs import require
from tests.volunteer.runner.local_agent import TIMEOUT, LocalAgent, seed_of
from volunteer.runner import agent_calls as calls
from volunteer.runner.environments.provider import OWN_PYTHON
from volunteer.runner.slots.child import RunnerProcess

KINDS = {"plain": 900, "print": 20, "file": 20, "raise": 10, "large": 5, "blob": 5, "nap": 20}
KINDS |= {"checkpoint": 5, "block": 2, "wait": 2, "crash": 1}
ENDINGS = {"raise": "raised", "crash": "crashed"}


@contextlib.contextmanager
def started(folder, **options):
    require(None if LINUX else "the pipeline needs Linux")
    with contextlib.closing(LocalAgent(folder, **options)) as agent:
        yield agent


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with started(tmp_path_factory.mktemp("agent"), slots=2) as agent:
        yield agent


@pytest.fixture
def agent(shared):
    return shared.afresh()


def check(agent):
    """Every attempt has one outcome, which is its own and is true. Returns how many ended in each way."""
    outcomes, runs, endings = agent.ended(list(agent.kinds)), agent.runs(), Counter()
    for outcome in outcomes:
        number, ending = outcome["id"], outcome["ending"]
        kind = agent.kinds[number]
        printed = f"from {number}\n" if kind in ("print", "raise", "crash", "block") else ""
        endings[ending] += 1
        if not outcome["run_time"]:
            assert ending in ("returned", "cancelled") and not runs[number], outcome
        elif ending in ("cancelled", "timeout"):
            assert runs[number] <= 1 and printed.startswith(outcome.get("printed", "")), outcome
        else:
            expected = (ENDINGS.get(kind, "succeeded"), 1, printed)
            assert (ending, runs[number], outcome.get("printed", "")) == expected, outcome
        if ending == "raised":
            assert outcome["fault"]["message"] == str(number)
        elif ending == "succeeded":
            value, drawn = agent.value(outcome), random.Random(seed_of(number)).random()
            assert (value["number"], value["drawn"], value["found"]) == (number, drawn, [])
            endings["pipelined"] += value["pipelined"]
    return endings


def random_call(agent, chance):
    unfinished = [number for number in agent.kinds if number not in agent.outcomes]
    near = chance.choice(unfinished[:60] or [0])
    kinds = chance.choices(list(KINDS), list(KINDS.values()), k=chance.choice([1, 5, 40, 120]))
    slot = chance.randrange(2)
    match chance.choices(["run", "ahead", "cancel", "resume", "lend", "ping"], [8, 2, 3, 1, 2, 2])[0]:
        case "run":
            timeout = chance.choice([None, None, chance.uniform(0, 0.03)])
            return agent.bundle(kinds, slot, timeout, hold=chance.choice([0, 0.01]))
        case "ahead":
            return agent.bundle(kinds[:3], slot, before=near)
        case "cancel":
            return calls.CancelAttempts([*range(near, near + chance.choice([1, 10])), agent.next_attempt + 2])
        case "resume":
            return calls.ResumeAttempt(near)
        case "lend":
            return calls.Lend(chance.choice([0, 1, 2, 2, 2]), 600)
    return calls.Ping()


@pytest.mark.parametrize("seed", range(int(os.environ.get("AGENT_HISTORIES", 3))))
def test_whatever_happens_each_attempt_has_one_outcome_that_is_its_own(agent, seed):
    chance, late, pongs = random.Random(seed), [], []

    def let_through():
        for number in agent.runs():
            if agent.kinds[number] in ("block", "wait"):
                agent.open(number)
        return len(agent.outcomes) == len(agent.kinds)

    for _ in range(12):
        for _ in range(12):
            late.append(agent.numbered(random_call(agent, chance)))
            chance.shuffle(late)
            while late and chance.random() < 0.7:
                answer = agent.send(call := late.pop())
                pongs += [answer] * isinstance(call, calls.Ping)
            time.sleep(chance.uniform(0, 0.004))
        while late:
            agent.send(late.pop())
        agent.ask(calls.Lend(2, 600))
        wait_for(let_through, TIMEOUT, "every outcome")

    endings = check(agent)
    assert endings["pipelined"] > endings["succeeded"] / 2 and endings["returned"] and endings["cancelled"]
    for pong in (answer.result(TIMEOUT) for answer in pongs):
        assert all(update.printed in f"from {update.id}\n" for update in pong.updates)


def test_orders_take_effect_by_their_numbers_however_many_are_early(agent):
    orders = [agent.numbered(agent.bundle(["plain"])) for _ in range(5 * calls.OTHER_CALLS)]
    for order in reversed(orders):
        agent.send(order)
    check(agent)
    assert list(agent.runs()) == list(agent.kinds)


def test_an_attempt_that_is_cancelled_before_it_arrives_never_runs(agent):
    first = agent.next_attempt
    agent.ask(calls.CancelAttempts([first, first + 2, first + 3]))
    numbers = agent.run(["plain"] * 3) + agent.run(["plain"])
    endings = [outcome["ending"] for outcome in agent.ended(numbers)]
    assert endings == ["cancelled", "succeeded", "cancelled", "cancelled"]
    assert list(agent.runs()) == [first + 1]


def test_attempts_that_ran_while_the_agent_was_behind_are_not_handed_back(agent):
    agent.fall_behind_after(first := agent.next_attempt)
    numbers = agent.run(["plain"] * 10 + ["wait"] + ["plain"] * 5)
    agent.reached(numbers[10])
    frozen = agent.send(agent.numbered(calls.Lend(0, 600)))
    agent.saw("runner held back", times=7)  # the recall goes on waiting, however often it times out
    agent.open(f"after-{first}")
    frozen.result(TIMEOUT)
    assert {outcome["ending"] for outcome in agent.ended(numbers[11:])} == {"returned"}
    agent.open(numbers[10])
    agent.ask(calls.Lend(2, 600))
    assert check(agent)["returned"] == 5


def test_a_runner_that_stalls_with_a_permit_does_not_start_the_attempt_that_was_handed_back(agent):
    stalled, *rest = agent.run(["stall", "plain", "plain"])
    agent.reached(stalled)
    agent.ask(calls.CancelAttempts(rest))
    agent.ended(rest)
    agent.open(stalled)
    assert check(agent)["cancelled"] == 2


def test_a_later_attempts_output_and_memory_do_not_count_for_those_that_the_agent_has_yet_to_see_end(agent):
    agent.fall_behind_after(first := agent.next_attempt)
    agent.fall_behind_after(first + 1)
    _, before, grower, printer = agent.run(["plain", "plain", "grow", "block"])
    agent.reached(f"after-{first}")
    agent.reached(grower)
    agent.open(grower)
    agent.reached(printer)
    # The governor has put the grower's memory down to the wrong attempt.
    agent.saw(f"growth during attempt {before}")
    agent.open(f"after-{first}")
    # The agent now takes the grower to be running, and the printer has printed.
    agent.reached(f"after-{before}")
    assert agent.ask(calls.Ping()).updates == []
    agent.open(f"after-{before}")
    updates = wait_for(lambda: agent.ask(calls.Ping()).updates, TIMEOUT)
    assert {update.id for update in updates} == {printer}
    agent.open(printer)
    small, large = agent.ended([before, grower])
    assert small["peak_memory"] < 20 and large["peak_memory"] > 90
    check(agent)


def test_a_pipelined_attempt_has_its_own_progress_checkpoint_and_timeout(agent):
    saver, waiter = agent.run(["checkpoint", "wait"])
    agent.reached(waiter)
    agent.ended([saver])
    pong = agent.ask(calls.Ping())
    assert (pong.updates, pong.checkpoints) == ([], [])
    call = agent.bundle(["plain", "wait", "plain"])
    call.attempts[1]["timeout"] = 0.05
    agent.send(agent.numbered(call))
    agent.open(waiter)
    outcomes = agent.ended(range(saver, saver + 5))
    assert [outcome["ending"] for outcome in outcomes] == [*["succeeded"] * 3, "timeout", "succeeded"]
    assert agent.value(outcomes[1])["pipelined"]
    check(agent)


def test_an_urgent_attempt_suspends_a_pipelined_one_and_goes_ahead_of_the_rest(agent):
    _, waiter, *rest = agent.run(["plain", "wait", "plain", "plain"])
    agent.reached(waiter)
    [urgent] = agent.run(["plain"], before=waiter)
    agent.ended([urgent])
    agent.open(waiter)
    [outcome] = agent.ended([waiter])
    assert outcome["suspended"] and agent.value(outcome)["pipelined"]
    check(agent)
    assert list(agent.runs())[-4:] == [waiter, urgent, *rest]


def test_a_pipeline_keeps_to_the_owners_share(tmp_path):
    with started(tmp_path, share=0.25) as agent:
        values = [agent.value(outcome) for outcome in agent.afresh().ended(agent.run(["spin"] * 200))]
        assert check(agent)["pipelined"] > 150
    (began, used_before), (ended, used) = values[0]["clocks"], values[-1]["clocks"]
    assert used - used_before < 0.25 * (ended - began) + 0.15


def test_runners_that_end_leave_no_descriptors_open(agent):
    process = psutil.Process(agent.process.pid)

    def spare_descriptors():
        """Five for each runner: its link, output, signals, and both ends of its permits."""
        return process.num_fds() - 5 * len(process.children())

    before = max(spare_descriptors() for _ in range(3))
    agent.ended(agent.run(["plain", "crash"] * 6 + ["plain"]))
    wait_for(lambda: spare_descriptors() < before + 6, 10, "descriptors to close")
    check(agent)


def test_a_runner_that_cannot_start_leaves_no_descriptors_open(tmp_path):
    config = NodeConfig(1, 1.0, 100, 100, None, None, False, "none", 1, 1)
    python = dataclasses.replace(OWN_PYTHON, executable=str(tmp_path / "absent"))
    before = psutil.Process().num_fds()
    for name in map(str, range(20)):
        with pytest.raises(FileNotFoundError):
            RunnerProcess(config, python, tmp_path / name, tmp_path / f"short-{name}", tmp_path)
    assert psutil.Process().num_fds() < before + 20


def test_a_new_driver_finds_what_runs_and_none_of_the_orders_that_were_cut_off(tmp_path):
    with contextlib.closing(LocalAgent(tmp_path)) as agent:
        agent.ask(calls.Warm())
        assert agent.reconnect().restarted
        running, behind = agent.run(["wait", "plain"])
        agent.reached(running)
        agent.numbered(calls.SaveCheckpoints())  # which never arrives
        [overtaking] = agent.run(["plain"])
        agent.ask(calls.Ping())
        holdings = agent.reconnect()
        ended = {held.id: held.ended for held in holdings.attempts}
        assert not holdings.restarted and (ended[running], ended[behind]) == (False, True)
        agent.send(agent.numbered(calls.Adopt(list(ended))))
        agent.open(running)
        endings = {outcome["id"]: outcome["ending"] for outcome in agent.ended(list(ended))}
        assert endings.pop(running) == "succeeded" and set(endings.values()) == {"returned"}
        assert overtaking not in agent.runs()


def test_a_runner_with_an_initializer_is_given_up_once_it_has_been_idle_for_long(tmp_path):
    with started(tmp_path, warm_time=0.5) as agent:
        agent.ask(calls.Warm())
        pid = agent.value(agent.call(os.getpid, initializes=True))
        wait_for(lambda: not psutil.pid_exists(pid))
        assert "init_time" in agent.call(os.getpid, initializes=True)


def test_a_node_measures_the_share_of_a_run_that_used_no_cpu(agent):
    assert agent.call(time.sleep, 1.5)["waiting"] > 0.8
    busy = agent.call(
        exec, "import time\nend = time.process_time() + 1\nwhile time.process_time() < end: pass", {}
    )
    assert (1 - busy["waiting"]) * busy["run_time"] > 0.8
