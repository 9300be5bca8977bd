"""The broker is killed at each step of renting."""

import signal
import tarfile

import pytest

from broker import Task
from harness.pool import wait_for
from harness.shop import configure
from tests.system.gates import Gate, histories
from tests.system.renting.books import WAIT, closed, machines

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]
UNCONFINED = ["--on-battery", "--no-sandbox"]


def start_again(pool):
    pool.processes["broker"].wait(WAIT)
    pool.stop("broker", signal.SIGKILL)
    return pool.start_broker()


@pytest.mark.parametrize(
    ("hook", "then"),
    [("before-start", "exit"), ("after-start", ""), ("before-stop", "exit"), ("after-stop", "")],
    ids=["before it asks", "before it has the answer", "before it stops one", "before it knows one gone"],
)
def test_no_machine_is_left_and_none_goes_unpaid(fresh, shop, hook, then):
    configure(fresh, shop.settings(boot=10)).start_broker()
    shop.add(hook, f'rm "$SHOP/{hook}"; kill -KILL {fresh.processes["broker"].pid}; {then}')
    name = fresh.client().submit_batch([Task(abs, [-1])], max_rent=1000).id
    batch = start_again(fresh).client().batch(name)
    assert batch.results(WAIT) == [1] and histories(batch) == [["succeeded"]]
    listed = closed(fresh, shop.machines)
    assert [one["name"] for one in listed] == [name for name, _ in shop.calls("start")]
    assert all(one["rent"] > 0 for one in listed if one["joined"])


def test_a_machine_at_work_is_adopted_with_its_task(fresh, shop, tmp_path):
    configure(fresh, shop.settings(terms=UNCONFINED, max=3)).start_broker()
    gate = Gate(tmp_path)
    batch = fresh.client().submit_batch([gate.task(1)], max_rent=1000)
    gate.wait_for_starts(1)
    wait_for(
        lambda: machines(fresh)[0]["joined"] + 1 < machines(fresh)[0]["began"] + machines(fresh)[0]["life"]
    )
    fresh.send_signal("broker", signal.SIGKILL)
    start_again(fresh)
    wait_for(lambda: fresh.state(shop.machines()[0]) == "ready" and batch.status()["renting"], WAIT)
    gate.open()
    assert batch.results(WAIT) == [1] and histories(batch) == [["succeeded"]]
    assert len(closed(fresh, shop.machines)) == 1


def test_a_machine_whose_broker_stays_away_shuts_itself_down(fresh, shop, tmp_path):
    configure(fresh, shop.settings(terms=UNCONFINED), lease=3).start_broker()
    gate = Gate(tmp_path)
    batch = fresh.client().submit_batch([gate.task(1)], max_rent=1000)
    gate.wait_for_starts(1)
    [name] = shop.machines()
    fresh.send_signal("broker", signal.SIGKILL)
    wait_for(lambda: not shop.machines(), WAIT)
    assert "away for longer than the lease" in shop.log(name) and not shop.calls("stop")
    gate.open()
    start_again(fresh)
    assert batch.results(WAIT) == [1] and len(closed(fresh, shop.machines)) == 2


@pytest.mark.parametrize("change", ["restored from a backup", "provider removed"])
def test_a_machine_that_the_broker_no_longer_knows_of_is_ended(fresh, shop, tmp_path, change):
    configure(fresh, shop.settings()).start_broker()
    fresh.run("broker", "backup", tmp_path / "home.tar")
    shop.add("before-start", "MACHINE_SCRIPT='sleep 600'")
    fresh.client().submit_batch([Task(int)], max_rent=1000)
    wait_for(shop.machines)
    fresh.stop("broker")
    if change == "provider removed":
        configure(fresh)
    else:
        fresh.home.rename(tmp_path / "lost")
        with tarfile.open(tmp_path / "home.tar") as archive:
            archive.extractall(fresh.home, filter="data")
    fresh.start_broker()
    assert len(closed(fresh, shop.machines)) == (change == "provider removed")
