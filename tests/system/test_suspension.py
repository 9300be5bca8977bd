"""Real tasks that are suspended for urgent ones, or frozen for their node's owner."""

import signal
import subprocess
import time

import psutil
import pytest

from broker.common import sandbox
from harness.pool import alive, family, wait_for
from tests.needs import require
from tests.system.long_tasks import are_stopped, frozen, long_task, record, started

pytestmark = pytest.mark.slow

# Stands in for the machine's own readings, since a test cannot fill its memory or keep its other users quiet.
READINGS = """
import os, time, psutil

memory, times, busy = psutil.virtual_memory, psutil.cpu_times, [time.monotonic(), 0.0]

def virtual_memory():
    return memory()._replace(available=50_000_000) if os.path.exists("{folder}/short") else memory()

def cpu_times():
    now = time.monotonic()
    busy[:] = now, busy[1] + (now - busy[0]) * os.path.exists("{folder}/busy")
    return type(times())(*[0.0] * len(times()))._replace(user=64 * busy[1], idle=64 * (now - busy[1]))

psutil.virtual_memory, psutil.cpu_times = virtual_memory, cpu_times
"""


@pytest.fixture
def desk(lobby, request):
    """Joins a volunteer of the test's own, and gives its name."""
    name = f"desk-{abs(hash(request.node.name)) % 10**6}"

    def join(*flags, **environment):
        lobby.join(name, "--grace", "0s", "--memory", "1GB", *flags, **environment)
        return name

    yield join
    for batch in lobby.api("GET", "/v1/batches", params={"limit": 200}).json():
        if not batch["finished"]:
            lobby.api("POST", f"/v1/batches/{batch['id']}/cancel")
    if name in lobby.processes:
        lobby.stop(name)


@pytest.fixture
def readings(tmp_path):
    (folder := tmp_path / "readings").mkdir()
    (folder / "sitecustomize.py").write_text(READINGS.format(folder=folder))
    return folder


def owner(pool, name, command):
    pool.run("volunteer", command, "--name", name)


def endings(pool, future):
    return [attempt["outcome"] for attempt in record(pool, future)["history"]]


def test_an_urgent_task_suspends_a_long_one_and_its_children(lobby, desk, tmp_path):
    desk()
    client = lobby.client()
    (inner := tmp_path / "urgent").mkdir()
    long = client.submit(long_task(), tmp_path)
    [pids] = started(tmp_path)

    urgent = client.options(deadline=3, work=100).submit(long_task(), inner)
    started(inner)
    wait_for(lambda: are_stopped(pids))
    assert "It is suspended, since a more urgent task" in lobby.run("broker", "explain", long.id).stdout
    (inner / "end").touch()
    assert urgent.result(60) != pids[0]
    wait_for(lambda: not any(are_stopped([pid]) for pid in pids))

    (tmp_path / "end").touch()
    assert long.result(60) == pids[0]
    [attempt], [other] = (record(lobby, future)["history"] for future in (long, urgent))
    # On a busy machine, the time in which other programs had its CPU is listed too.
    length = sum(length for _, length in attempt["suspensions"]) - attempt.get("starved", 0.0)
    assert length >= other["run_time"]
    assert attempt["run_time"] + length <= record(lobby, long)["response_time"]
    assert " suspended" in lobby.run("broker", "explain", long.id).stdout
    assert "was suspended for it" in lobby.run("broker", "explain", urgent.id).stdout


def test_a_pause_within_the_hold_loses_nothing_and_does_not_run_down_the_timeout(lobby, desk, tmp_path):
    name, timeout = desk(), 6.0
    long = lobby.client().options(retries=0, timeout=timeout).submit(long_task(), tmp_path)
    [pids] = started(tmp_path)
    (paused := lobby.folder / "volunteers" / name / "paused").touch()  # as `volunteer pause`, but at once
    wait_for(lambda: are_stopped(pids) and lobby.state(name) == "paused")
    began = time.monotonic()
    assert "its node's owner has paused it" in lobby.run("broker", "explain", long.id).stdout
    wait_for(lambda: time.monotonic() - began > timeout)

    (tmp_path / "end").touch()
    paused.unlink()
    assert long.result(60) == pids[0]
    [attempt] = record(lobby, long)["history"]
    assert attempt["run_time"] < timeout < attempt["run_time"] + attempt["suspensions"][0][1]
    assert lobby.client().submit(abs, -1).result(60) == 1


def test_a_resumed_tasks_memory_is_counted_once(lobby, desk, tmp_path):
    def hoard(folder):
        held = bytearray(b"x") * 250_000_000
        return work(folder) and len(held)

    name, work = desk("--memory", "350MB"), long_task()
    long = lobby.client().submit(hoard, tmp_path)
    [pids] = started(tmp_path)
    assert lobby.client().options(deadline=3, work=100).submit(time.sleep, 1.5).result(60) is None
    wait_for(lambda: not frozen(lobby, name))
    ran = lobby.nodes()[name]["running"][0]["elapsed"]
    wait_for(lambda: all(one["elapsed"] > ran + 0.5 for one in lobby.nodes()[name]["running"]))
    (tmp_path / "end").touch()
    assert long.result(60) == 250_000_000
    assert (started(tmp_path), endings(lobby, long)) == ([pids], ["succeeded"])


def test_a_pause_past_the_hold_frees_the_machine_and_spends_no_retry(lobby, desk, tmp_path):
    name = desk("--hold", "1s")
    long = lobby.client().options(retries=0).submit(long_task(), tmp_path)
    [pids] = started(tmp_path)
    processes = [psutil.Process(pid) for pid in pids]
    owner(lobby, name, "pause")
    wait_for(lambda: len(alive(family(lobby.processes[name]))) == 1, what="its Ray node to end")
    assert not alive(processes)

    (tmp_path / "end").touch()
    owner(lobby, name, "resume")
    assert long.result(90) != pids[0]
    assert endings(lobby, long) == ["returned", "succeeded"]


def test_a_frozen_task_is_handed_back_when_the_owner_needs_the_memory(lobby, desk, readings, tmp_path):
    name = desk(PYTHONPATH=str(readings))
    long = lobby.client().options(retries=0).submit(long_task(), tmp_path)
    [pids] = started(tmp_path)
    owner(lobby, name, "pause")
    wait_for(lambda: are_stopped(pids))
    (readings / "short").touch()
    wait_for(lambda: len(alive(family(lobby.processes[name]))) == 1, what="its Ray node to end")
    wait_for(lambda: endings(lobby, long) == ["returned"])
    assert not long.done()


def test_busy_cores_go_on_working_while_the_others_are_frozen(lobby, desk, readings, tmp_path):
    terms = ("--cores", 2, "--busy-above", "50%", "--busy-cores", 1, "--grace", "2s")
    name = desk(*terms, PYTHONPATH=str(readings))
    client = lobby.client().options(retries=0)
    futures = [client.submit(long_task(), tmp_path) for _ in range(2)]
    attempts = started(tmp_path, 2)
    (readings / "busy").touch()
    wait_for(lambda: lobby.state(name) == "draining")
    wait_for(lambda: sum(map(are_stopped, attempts)) == 1 and lobby.nodes()[name]["lent"] == 1)
    assert (lobby.state(name), lobby.nodes()[name]["reason"]) == ("ready", "busy with other programs")
    assert "Lending 1 of 2 cores" in lobby.log(name)

    (readings / "busy").unlink()
    wait_for(lambda: not frozen(lobby, name) and lobby.nodes()[name]["lent"] == 2)
    (tmp_path / "end").touch()
    assert sorted(future.result(60) for future in futures) == sorted(pids[0] for pids in attempts)


def test_a_busy_core_works_again_once_a_task_of_two_cores_has_been_handed_back(
    lobby, desk, readings, tmp_path
):
    desk("--cores", 2, "--busy-above", "50%", "--busy-cores", 1, "--hold", "1s", PYTHONPATH=str(readings))
    wide = lobby.client().options(cores=2).submit(long_task(), tmp_path)
    started(tmp_path)
    (readings / "busy").touch()
    wait_for(lambda: endings(lobby, wide) == ["returned"])
    assert lobby.client().submit(abs, -1).result(60) == 1


@pytest.mark.parametrize(
    ("confined", "ending"),
    [(False, "leave"), (False, signal.SIGINT), (False, signal.SIGKILL), (True, signal.SIGKILL)],
)
def test_no_frozen_process_outlives_its_volunteer(lobby, desk, confined, ending):
    def with_a_child():
        subprocess.run(["sleep", "600"], start_new_session=True)

    require(sandbox.why_unavailable() if confined and not sandbox.detect() else None)
    name = desk(*["--sandbox"] * confined)
    volunteer, long = lobby.processes[name], lobby.client().options(retries=0).submit(with_a_child)
    wait_for(lambda: any(process.name() == "sleep" for process in alive(family(volunteer))))
    owner(lobby, name, "pause")
    wait_for(lambda: len(frozen(lobby, name)) >= 2 and lobby.state(name) == "paused")
    processes = family(volunteer)

    if ending == "leave":
        owner(lobby, name, "leave")
    else:
        lobby.send_signal(name, ending)
    assert volunteer.wait(60) == (-ending if ending == signal.SIGKILL else 0)
    wait_for(lambda: not alive(processes), what="its processes to end")
    wait_for(lambda: endings(lobby, long) == ["returned"])
    assert not long.done()
