"""Neither the broker nor a node's Ray actor grows with the bytes that pass through it, or wait in it."""

import contextlib
import os
from pathlib import Path

import psutil

from broker import Task
from harness.pool import family

WAIT = 120
PAYLOAD = 200_000_000
ALLOWED = PAYLOAD / 2


def peak(process):
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0])


def is_actor(process):
    with contextlib.suppress(psutil.Error):
        return process.name().startswith("ray::Agent")


@contextlib.contextmanager
def in_little_memory(pool):
    everyone = (one for process in pool.processes.values() for one in family(process))
    members = family(pool.processes["broker"]) + (actors := list(filter(is_actor, everyone)))
    assert actors
    for member in members:
        Path(f"/proc/{member.pid}/clear_refs").write_text("5")  # starts the peak afresh
    before = list(map(peak, members))
    yield
    growth = {member.pid: peak(member) - start for member, start in zip(members, before, strict=True)}
    assert max(growth.values()) < ALLOWED, growth


def test_a_large_argument_and_a_large_result_stream(pool, client):
    data = os.urandom(1000) * (PAYLOAD // 1000)
    with in_little_memory(pool):
        result = client.options(tier="cloud").submit(bytes.swapcase, data).result(WAIT)
    same = result == data.swapcase()  # apart, or a failure would print them both
    assert same


def test_the_arguments_of_waiting_tasks_stay_on_disk(pool, client):
    tasks = (Task(len, (os.urandom(50_000),)) for _ in range(PAYLOAD // 50_000))
    with in_little_memory(pool):
        batch = client.options(memory="1TB").submit_batch(tasks)
        assert batch.status()["waiting"] == PAYLOAD // 50_000
    batch.cancel()
