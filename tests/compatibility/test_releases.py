"""What was written against a release, or stored by it, keeps working.

`releases/COMMIT/` holds what that release made: `surface.txt`, from `surface.py`, and a frozen `home/`. The
keys and tokens in it admit no one anywhere else. Never edit these files; add a folder for each release.
"""

import dataclasses
import json
import pickle
import shutil
import subprocess
import sys
import traceback
from pathlib import Path

import pytest

import broker
from broker.common.ticket import Ticket
from broker.model.settings import Settings
from harness.pool import Pool
from tests.compatibility.surface import surface
from tests.docs import ROOT
from tests.needs import require
from volunteer.owner.terms import Terms

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name, scope="module")


@pytest.fixture(scope="module")
def source(release, tmp_path_factory):
    """The release's own code, for PYTHONPATH."""
    archive = subprocess.run(
        ["git", "archive", release.name, "broker", "volunteer"], cwd=ROOT, capture_output=True
    )
    require(archive.returncode and "this checkout lacks the project's history")
    folder = tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return str(folder)


@pytest.fixture(scope="module")
def upgraded(release, tmp_path_factory):
    """Today's broker on the frozen home. Its volunteer, `laptop`, is enrolled and not running."""
    folder = tmp_path_factory.mktemp("upgraded") / "home"
    shutil.copytree(release / "home", folder)
    with Pool(folder, BROKER_RETENTION="100000d").start_broker() as pool:
        enrolment = folder / "volunteers" / "laptop" / "enrolment.json"
        port = json.loads((pool.home / "broker.json").read_text())["gateway_port"]
        enrolment.write_text(json.dumps(json.loads(enrolment.read_text()) | {"port": port}))
        yield pool


@pytest.fixture(scope="module")
def rejoined(upgraded):
    upgraded.spawn("laptop", "volunteer", "join")
    upgraded.wait_ready("laptop")
    return upgraded


def submitter(pool):
    ticket = Ticket.decode((pool.folder / "ticket").read_text())
    return dataclasses.replace(ticket, port=int(pool.url.rpartition(":")[2])).encode()


def test_its_finished_and_failed_tasks_and_their_accounts_are_whole(upgraded):
    batch = upgraded.client(submitter(upgraded)).batch("b1")
    power, failure, large, printer = batch.futures
    assert (power.result(60), large.result(60), printer.result(60)) == (1024, bytes(100_000), None)
    assert isinstance(failure.exception(60), ValueError)
    assert upgraded.json("broker", "results", "b1", check=False)[3]["printed"] == "hello\n"
    then, now = json.loads((upgraded.folder / "report.json").read_text()), batch.report().to_dict()
    for task_then, task_now in zip(then.pop("tasks"), now["tasks"], strict=True):
        (attempt,) = task_then.pop("history")
        assert task_then.items() <= task_now.items() and attempt.items() <= task_now["history"][0].items()
    assert now["total_cost"] == then["total_cost"] > 0
    assert upgraded.json("broker", "ledger")["total"]["amount"] >= then["total_cost"] * 0.999


def test_its_volunteer_is_told_to_upgrade(upgraded, source, tmp_path):
    shutil.copytree(upgraded.folder / "volunteers", tmp_path / "old")
    done = upgraded.run(
        "volunteer", "join", check=False, PYTHONPATH=source, VOLUNTEER_HOME=str(tmp_path / "old")
    )
    assert done.returncode == 2
    assert "upgrade fog-broker here" in done.stderr and "No new ticket is needed" in done.stderr


def test_upgraded_its_volunteer_rejoins_on_the_same_terms_and_runs_the_waiting_tasks(rejoined):
    assert rejoined.client(submitter(rejoined)).batch("b2").results(60) == [100_001, 100_002, 4]
    assert (rejoined.nodes()["laptop"]["slots"], rejoined.nodes()["laptop"]["cpu_price"]) == (1, 0.5)


def test_its_registered_function_can_be_called(rejoined):
    reply = rejoined.api("POST", "/v1/functions/double/calls", submitter(rejoined), json={"args": [21]})
    assert reply.json()["result"] == 42


OLD_CLIENT = """
import dataclasses, sys
import broker
from broker import Client, Task

assert broker.__file__.startswith(sys.argv[2])

@dataclasses.dataclass
class Point:
    x: int

def fail():
    raise KeyError("missing")

shared = bytes(200_000)
with Client(sys.argv[1]) as client:
    assert client.submit(lambda x: Point(x), 3).result() == Point(3)
    batch = client.submit_batch([Task(lambda data, n: data[n:], (shared, n), deadline=60) for n in (1, 2)])
    assert batch.results() == [shared[1:], shared[2:]]
    assert batch.report().deadlines_met_percent == 100
    assert type(client.submit(fail).exception()) is KeyError
    assert client.estimate([Task(abs, (1,))]).size == 1
"""


def test_its_client_works_with_today_s_broker(rejoined, source):
    command = [sys.executable, "-c", OLD_CLIENT, submitter(rejoined), source]
    environment = rejoined.environment | {"PYTHONPATH": source}
    done = subprocess.run(command, env=environment, cwd=source, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_its_names_flags_routes_and_keys_are_all_offered(release, rejoined):
    today = surface(lambda path: rejoined.api("GET", path).json(), "b1", Settings, Terms)
    assert set((release / "surface.txt").read_text().splitlines()) - today == set()


def test_objects_that_it_pickled_load(release):
    objects = pickle.loads((release / "objects.pickle").read_bytes())
    assert {type(value) for value in objects} >= {
        broker.Task,
        broker.Report,
        broker.InputError,
        broker.TaskExpired,
    }
    assert objects[0].options.deadline == 2


def test_public_classes_print_under_their_public_names(release):
    assert {getattr(broker, name).__module__ for name in broker.__all__} == {"broker"}
    assert traceback.format_exception_only(broker.InputError("no")) == ["broker.InputError: no\n"]
