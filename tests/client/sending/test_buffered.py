"""`Client(buffered=True)`."""

import importlib
import os
import signal
import subprocess
import sys
import threading

import pytest

from broker import InputError
from broker.client.sending import buffer
from harness.pool import family, signal_all, wait_for


@pytest.fixture
def buffered(pool):
    with pool.client(buffered=True) as client:
        yield client


def test_tasks_are_stored_in_groups_each_as_it_was_when_submitted(buffered):
    state, futures = [0], []

    def add(items):
        return items[0] + state[0]

    for number in range(500):
        state[0] = number
        futures.append(buffered.options(deadline=60 + number % 2).submit(add, state))
    assert [future.result(60) for future in futures] == list(range(0, 1000, 2))
    assert len({future.id.split(".")[0] for future in futures}) < 400


def test_each_task_has_the_options_of_its_own_executor(buffered):
    futures = []
    for number in range(300):
        executor = buffered.options(env={"FOG_N": str(number % 3)}) if number % 3 else buffered
        futures.append(executor.submit(os.getenv, "FOG_N"))
    assert [future.result(60) for future in futures] == [None, "1", "2"] * 100
    assert len({future.id.split(".")[0] for future in futures}) < 250


def test_a_reload_does_not_reach_the_tasks_that_were_submitted_before_it(buffered, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (source := tmp_path / "fog_edited.py").touch()
    module, futures = importlib.import_module("fog_edited"), []
    for number in range(6):
        source.write_text(f"def version(): return {number}" + "\n" * number)
        futures.append(buffered.submit(importlib.reload(module).version))
    assert [future.result(60) for future in futures] == list(range(6))


@pytest.mark.parametrize("gathers", [True, False])
def test_each_task_gets_its_packages_data_file_as_it_was_when_submitted(pool, tmp_path, monkeypatch, gathers):
    monkeypatch.syspath_prepend(tmp_path)
    (package := tmp_path / f"fog_settings_{gathers}").mkdir()
    source = "import pkgutil\ndef read(): return int(pkgutil.get_data(__name__, 'number.txt'))"
    (package / "__init__.py").write_text(source)
    module, futures = importlib.import_module(package.name), []
    with pool.client(buffered=gathers) as client:
        for number in range(12):
            (package / "number.txt").write_text(str(number))
            futures.append(client.submit(module.read))
        assert [future.result(60) for future in futures] == list(range(12))


def test_each_task_gets_the_time_zone_that_was_set_when_it_was_submitted(buffered, monkeypatch):
    zones, futures = [f"ABC{hours}" for hours in range(12)], []
    for zone in zones:
        monkeypatch.setenv("TZ", zone)
        futures.append(buffered.submit(os.getenv, "TZ"))
    assert [future.result(60) for future in futures] == zones


def test_two_threads_can_pass_futures_between_two_buffers(pool, buffered):
    def submit(own, other):
        for number in range(30):
            last[own] = own.submit(abs, number)
            taken.append(own.submit(abs, last[other]))

    with pool.client(buffered=True) as second:
        last, taken = {one: one.submit(abs, 0) for one in (buffered, second)}, []
        pairs = ((buffered, second), (second, buffered))
        for pair in pairs:
            threading.Thread(target=submit, args=pair, daemon=True).start()
        wait_for(lambda: len(taken) == 60)
        assert all(future.result(60) in range(30) for future in taken)


def test_submit_returns_while_the_broker_is_frozen_until_the_buffer_is_full(pool, buffered, monkeypatch):
    monkeypatch.setattr(buffer, "MOST_TASKS", 5)
    broker, futures = family(pool.processes["broker"])[:1], []
    thread = threading.Thread(target=lambda: [futures.append(buffered.submit(abs, -n)) for n in range(30)])
    signal_all(broker, signal.SIGSTOP)
    try:
        thread.start()
        wait_for(lambda: len(futures) > 5)
        assert len(futures) <= 10 and not futures[0].done()
    finally:
        signal_all(broker, signal.SIGCONT)
    thread.join()
    buffered.flush()
    assert pool.api("GET", f"/v1/tasks/{futures[-1]._pending.id}.{futures[-1]._index}").status_code == 200


def test_tasks_gather_while_they_keep_coming_but_one_alone_does_not_wait(pool, buffered, monkeypatch):
    monkeypatch.setattr(buffer, "PAUSE", 3600)
    monkeypatch.setattr(buffer, "LONGEST_GATHERING", 3600)
    assert buffered.submit(abs, -1).result(60) == 1
    signal_all(frozen := family(pool.processes["broker"]), signal.SIGSTOP)
    try:
        first = buffered.submit(abs, -1)
        wait_for(lambda: not buffered._session.buffer._open)
        later = [buffered.submit(abs, -2), buffered.submit(abs, -3)]
    finally:
        signal_all(frozen, signal.SIGCONT)
    assert first.result(60) == 1
    later.append(buffered.submit(abs, -4))
    buffered.flush()
    assert [future.result(60) for future in later] == [2, 3, 4]
    assert len({future.id.split(".")[0] for future in later}) == 1


def test_a_task_that_cannot_be_pickled_is_refused_at_once_and_harms_no_other(buffered):
    futures = []
    for number in range(20):
        futures.append(buffered.submit(lambda n: n, number))
        with pytest.raises(InputError, match="cannot be pickled"):
            buffered.submit(lambda lock, number=number: lock, threading.Lock())
    assert [future.result(60) for future in futures] == list(range(20))


def test_a_future_that_is_not_yet_stored_can_be_depended_on_and_cancelled(pool, buffered):
    future = buffered.submit(int)
    for _ in range(100):
        future = buffered.submit(lambda n: n + 1, future)
    assert pool.client().submit(str, future).result(60) == "100"
    assert buffered.options(memory="1000GB").submit(int).cancel()


def test_a_refusal_reaches_the_future_and_its_callback_may_submit(pool):
    client, again = pool.client(pool.ticket(role="submitter", max_spend=0), buffered=True), []
    future = client.submit(int)
    future.add_done_callback(lambda _: again.append(client.submit(int)) or client.flush())
    with pytest.raises(InputError, match="--max-spend"):
        future.result(60)
    assert isinstance(wait_for(lambda: again)[0].exception(60), InputError)


def test_a_normal_exit_sends_what_is_buffered(pool, tmp_path):
    code = f"""
import broker, pathlib
client = broker.Client(buffered=True)
for n in range(300):
    client.submit(pathlib.Path({str(tmp_path)!r}, str(n)).touch)
"""
    subprocess.run([sys.executable, "-c", code], env=pool.environment, check=True, timeout=120)
    wait_for(lambda: len(list(tmp_path.iterdir())) == 300)
