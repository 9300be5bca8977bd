"""A cheap node that fails, stalls or slows down, beside a dear one that stays sound."""

import os
import time

import pytest

from broker import Task
from harness.pool import Pool, wait_for
from tests.system.gates import histories

pytestmark = pytest.mark.alone

WAIT = 120


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    settings = {"BROKER_QUARANTINE": "3s", "BROKER_PRICES_CLOUD_CPU_PRICE": "100"}
    with Pool(tmp_path_factory.mktemp("pair"), **settings).start_broker() as pool:
        pool.join("cheap", wait=False, MACHINE="cheap")
        pool.join("dear", "--tier", "cloud", wait=False, MACHINE="dear")
        yield pool


@pytest.fixture
def client(pair):
    pair.wait_ready("cheap", "dear")
    return pair.client()


def test_a_node_that_crashes_tasks_which_succeed_elsewhere_is_left_out_for_a_while(pair, client):
    def fragile():
        return "done" if os.environ["MACHINE"] == "dear" else os._exit(1)

    for _ in range(3):
        assert pair.state("cheap") == "ready"
        batch = client.submit_batch([Task(fragile, deadline="1h")])
        assert batch.results(WAIT) == ["done"]
        assert histories(batch) == [["crashed", "succeeded"]]
    assert pair.state("cheap") == "quarantined"
    assert client.options(tier="fog").submit(os.getenv, "MACHINE").result(WAIT) == "cheap"
    assert pair.state("cheap") == "ready"


def test_a_task_that_stalls_gets_a_second_attempt_elsewhere_and_the_first_is_stopped(pair, client):
    def stall():
        time.sleep(600 if os.environ["MACHINE"] == "cheap" else 0)
        return os.environ["MACHINE"]

    work = 0.1 * pair.nodes()["cheap"]["mips"]
    batch = client.submit_batch([Task(stall, work=work, deadline="6s", qos=100, penalty=100)])
    assert batch.results(WAIT) == ["dear"]
    wait_for(lambda: histories(batch) == [["cancelled", "succeeded"]])
    wait_for(lambda: not pair.nodes()["cheap"]["running"])


def test_a_node_whose_tasks_take_longer_is_found_to_be_slower(pair, client, tmp_path):
    def compute(pace):
        end = time.monotonic() + float(pace.read_text())
        while time.monotonic() < end:
            pass

    def run(seconds):
        (tmp_path / "pace").write_text(str(seconds))
        client.options(tier="fog").submit(compute, tmp_path / "pace").result(WAIT)
        return pair.nodes()["cheap"]["mips"]

    usual = [run(0.1) for _ in range(8)][-1]
    assert any(run(1.5) < usual / 3 for _ in range(6))
