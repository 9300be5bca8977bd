"""Draining, reloading and backing up disturb no running task."""

import os
import pty
import signal
import ssl
import subprocess
import sys
import tarfile

import pytest

from broker import File, InputError, Task
from harness.pool import Pool, wait_for
from tests.cluster.test_tickets import write_certificate
from tests.system.gates import Gate, histories

pytestmark = pytest.mark.slow

WAIT = 90


@pytest.fixture
def busy(fresh, tmp_path):
    """A pool whose one member runs a task, which must end at its first attempt."""
    fresh.home.mkdir()
    (fresh.home / "settings.yaml").touch()
    fresh.gate = Gate(tmp_path)
    fresh.batch = fresh.start_broker().join("desk").client().submit_batch([fresh.gate.task(1)])
    fresh.gate.wait_for_starts(1)
    return fresh


def finish(pool):
    pool.gate.open()
    assert pool.batch.results(WAIT) == [1] and histories(pool.batch) == [["succeeded"]]


def test_a_drained_node_finishes_its_task_and_gets_none_until_it_is_resumed_even_after_a_restart(busy):
    assert "It has 1 task to finish" in busy.run("broker", "drain", "desk").stdout
    later = busy.client().submit_batch([Task(abs, (-2,))])
    wait_for(lambda: "The operator has drained it" in busy.log("desk"))
    finish(busy)
    busy.stop("broker")
    busy.start_broker()
    wait_for(lambda: busy.state("desk") == "drained")
    assert "drained by the operator (desk)" in busy.run("broker", "status", later.id).stdout
    for command, words in (("drain", "no node or volunteer named"), ("resume", "these are: desk")):
        refused = busy.run("broker", command, "dusk", check=False)
        assert refused.returncode == 2 and words in refused.stderr
    busy.run("broker", "resume", "desk")
    assert later.results(WAIT) == [2]
    wait_for(lambda: "Ready for work" in busy.log("desk").rpartition("has drained it")[2])


def test_a_waiting_batch_names_the_volunteers_that_are_paused(fresh):
    fresh.start_broker().join("desk", "--hold", 0).run("volunteer", "pause")
    wait_for(lambda: fresh.state("desk") == "paused")
    batch = fresh.client().submit_batch([Task(abs, (-2,))])
    paused = "paused by its owner or its terms (desk)"
    assert f"no node is taking work: {paused}" in fresh.run("broker", "status", batch.id).stdout
    fresh.join("stranger", guest=True)
    assert f"fits no present node: {paused}; a guest" in fresh.run("broker", "status", batch.id).stdout
    assert "only its owner can undo" in fresh.run("broker", "resume", "desk", check=False).stderr
    fresh.run("volunteer", "resume", "--name", "desk")
    assert batch.results(WAIT) == [2] and histories(batch) == [["succeeded"]]


def test_a_reload_takes_up_what_it_can_and_names_the_rest(busy):
    settings = "limits.tasks: 2\ndefaults.deadline: 1h\nprices.fog.cpu_price: 7\npolicy: min-ccv"
    (busy.home / "settings.yaml").write_text(settings)
    assert busy.run("broker", "reload").stdout.splitlines()[1:] == [
        "Now in force: defaults.deadline, limits.tasks.",
        "In force for each node once it next joins: prices.fog.cpu_price.",
        "Not in force until the broker is restarted: policy.",
    ]
    client = busy.join("new").client()
    assert {node["name"]: node["cpu_price"] for node in client.nodes()} == {"desk": 0.35, "new": 7}
    with pytest.raises(InputError, match=r"limits\.tasks"):
        client.submit_batch([Task(int)] * 3)
    report = client.submit_batch([Task(int)]).report()
    assert (report.tasks[0]["deadline"], report.policy) == (3600, "min-v-plus")

    (busy.home / "settings.yaml").write_text("limits.tasks: 9\nretention: soon")
    refused = busy.run("broker", "reload", check=False)
    assert refused.returncode == 2 and "retention" in refused.stderr
    busy.processes["broker"].send_signal(signal.SIGHUP)
    wait_for(lambda: "Nothing was reloaded" in busy.log("broker"))
    assert busy.api("GET", "/v1/broker").json()["limits"]["tasks"] == 2
    finish(busy)


def test_sighup_takes_up_a_renewed_certificate_and_a_broken_one_changes_nothing(fresh, tmp_path):
    write_certificate(pem := tmp_path / "operator.pem")
    fresh.start_broker(BROKER_TLS_CERTIFICATE=str(pem), BROKER_TLS_KEY=str(pem))
    address = ("127.0.0.1", fresh.api("GET", "/health").url.port)
    write_certificate(pem)
    renewed = pem.read_text()
    assert ssl.get_server_certificate(address) not in renewed
    fresh.processes["broker"].send_signal(signal.SIGHUP)
    wait_for(lambda: ssl.get_server_certificate(address) in renewed)
    pem.write_text(renewed[:-100])
    assert "cannot be loaded" in fresh.run("broker", "reload", check=False).stderr
    assert ssl.get_server_certificate(address) in renewed


def test_closing_its_terminal_still_ends_the_broker(fresh):
    ours, theirs = pty.openpty()
    start = [
        "setsid",
        "--ctty",
        sys.executable,
        "-P",
        "-m",
        "broker",
        "start",
        "--port=0",
        "--gateway-port=0",
    ]
    with subprocess.Popen(start, env=fresh.environment, stdin=theirs, stdout=theirs, stderr=theirs) as broker:
        try:
            os.close(theirs)
            with open(ours, errors="replace") as terminal:
                assert any("Next" in line for line in terminal)
            assert broker.wait(WAIT) == 0
        finally:
            broker.terminate()


def test_a_backup_of_a_working_broker_restores_its_results_and_its_unfinished_work(busy, tmp_path):
    (data := tmp_path / "data").write_bytes(os.urandom(3_000_000))
    client = busy.join("other").client()
    done = client.submit_batch([Task(lambda path: File(path), (File(data),))])
    waiting = client.submit_batch([Task(lambda path: path.read_bytes(), (done.futures[0],), tier="cloud")])
    done.wait(WAIT)
    busy.run("broker", "backup", tmp_path / "copy.tar")
    lost = client.submit_batch([Task(abs, (1,))])
    finish(busy)
    for name in list(busy.processes):
        busy.stop(name)

    with Pool(tmp_path / "moved") as moved, tarfile.open(tmp_path / "copy.tar") as archive:
        archive.extractall(moved.home, filter="data")
        client = moved.start_broker().join("far", "--tier", "cloud").client()
        assert client.batch(done.id).results()[0].read_bytes() == data.read_bytes()
        assert client.batch(waiting.id).results(WAIT) == [data.read_bytes()]
        assert client.batch(busy.batch.id).results(WAIT) == [1]
        assert int(client.submit_batch([Task(abs, (1,))]).id[1:]) > int(lost.id[1:]), "an id is used again"
