"""Volunteers before a broker of the next release, which is a copy of this one with a change."""

import re
import shutil
import sysconfig

import pytest

from broker.common.messages.gateway import OLDEST, VERSION
from broker.common.release import own_label
from harness.index import wheel
from harness.pool import Pool, wait_for
from tests.docs import ROOT
from tests.system.gates import Gate, histories

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

WAIT = 120
WHERE = "__import__('volunteer').__file__"


@pytest.fixture
def pool(tmp_path):
    """Its pip gives a new release this environment's packages. `test_systemd.py` installs them for real."""
    link = wheel(tmp_path, "link", files={"link.pth": sysconfig.get_path("purelib")})
    (tmp_path / "link.txt").write_text(str(link))
    quick = {"PIP_NO_DEPS": "1", "PIP_NO_INDEX": "1", "PIP_REQUIREMENT": str(tmp_path / "link.txt")}
    with Pool(tmp_path / "pool", **quick).start_broker() as own:
        yield own


def next_release(pool, oldest=OLDEST, broken="", flags=()):
    """Restarts the broker as that, and returns its label. `broken` is a module that then fails."""
    source = pool.folder / "next"
    shutil.rmtree(source, ignore_errors=True)
    for package in ("broker", "volunteer"):
        shutil.copytree(ROOT / package, source / package)  # with the compiled planner
    text = (path := source / "broker/common/messages/gateway.py").read_text()
    text = re.sub(r"(?m)^VERSION = \d+", f"VERSION = {VERSION + 1}", text)
    path.write_text(re.sub(r"(?m)^OLDEST = \d+", f"OLDEST = {oldest}", text))
    if broken:
        (source / broken).write_text("raise SystemExit('a fault of this release')")
    pool.stop("broker")
    return pool.start_broker(*flags, PYTHONPATH=str(source)).api("GET", "/v1/broker").json()["release"]


def status(pool, name="desk"):
    return pool.json("volunteer", "status", "--name", name)


def test_the_last_release_works_on_and_upgrades_once_its_task_has_finished(pool, tmp_path):
    pool.join("desk", "--grace", 0.1, "--memory", "321MB", VOLUNTEER_MEMORY="2GB")
    gate = Gate(tmp_path)
    batch = pool.client().submit_batch([gate.task(1)])
    gate.wait_for_starts(1)
    new = next_release(pool)
    pool.wait_ready("desk")
    assert (pool.nodes()["desk"]["release"], status(pool)["broker_release"]) == (own_label(), new)
    upgrade = pool.spawn("upgrade", "volunteer", "upgrade")
    wait_for(lambda: pool.state("desk") == "draining", WAIT)
    later = pool.client().submit(eval, WHERE)
    gate.open()
    assert upgrade.wait(WAIT) == 0 and f"Upgraded from {own_label()} to {new}" in pool.log("upgrade")
    assert batch.results(WAIT) == [1] and histories(batch) == [["succeeded"]]
    assert f"/.releases/{new}-" in later.result(WAIT) and pool.processes["desk"].poll() is None
    assert pool.nodes()["desk"]["memory"] == 321, "its flag still overrides its variable"
    assert "runs the broker's release already" in pool.run("volunteer", "upgrade").stdout

    pool.stop("desk")
    pool.spawn("desk", "volunteer", "join")  # the old command, which now starts the new release
    pool.wait_ready("desk")
    assert (pool.nodes()["desk"]["release"], pool.nodes()["desk"]["memory"]) == (new, 321)


def test_one_that_is_refused_waits_and_says_so_at_both_ends_and_with_auto_it_upgrades_itself(pool):
    pool.join("desk", wait=False).join("eager", "--upgrade", "auto", "--sandbox", guest=True)
    pool.wait_ready("desk")
    new = next_release(pool, oldest=VERSION + 1)
    wait_for(lambda: status(pool)["state"] == "refused", WAIT)
    assert "run `volunteer upgrade`" in status(pool)["reason"] and new in pool.log("desk")
    for command in ("members", "nodes"):
        shown = pool.run("broker", command).stdout
        assert re.search(rf"desk +{re.escape(own_label())} +\S.*Python 3.* 127.0.0.1 +20\d\d-", shown)
        assert "desk is refused: its release is too old" in shown
    first = pool.run(
        "volunteer", "join", ticket := pool.ticket(), "--name", "new", "--no-sandbox", check=False
    )
    assert first.returncode == 2 and "invite --script" in first.stderr
    assert pool.api("GET", "/v1/release/wheel", ticket).status_code == 200, "the ticket is not spent"

    pool.wait_ready("eager")
    assert pool.nodes()["eager"]["release"] == new and pool.processes["desk"].poll() is None
    assert new in pool.client().options(guests=True, verify="never").submit(eval, WHERE).result(WAIT)
    pool.stop("desk")
    assert "Upgraded" in pool.run("volunteer", "upgrade", "--name", "desk").stdout
    assert not pool.json("broker", "members")["volunteers"][0]["refused"]


def test_it_goes_back_if_the_new_release_does_not_start_or_cannot_be_installed(pool, tmp_path):
    (pool.folder / "volunteers/desk").mkdir(parents=True)
    (stale := pool.folder / "volunteers/desk/upgrade").touch()  # as a command that was killed leaves it
    (terms := tmp_path / "terms.yaml").write_text("grace: 1s")
    pool.join("desk", "--config", terms)
    assert not stale.exists() and "release" not in pool.log("desk")
    new = next_release(pool, broken="volunteer/runner/agent_server.py")
    failed = pool.run("volunteer", "upgrade", check=False)
    assert failed.returncode == 1
    assert f"{new} did not start" in failed.stdout and "a fault of this release" in failed.stdout
    assert pool.client().submit(eval, WHERE).result(WAIT) == str(ROOT / "volunteer/__init__.py")
    assert not list(pool.folder.glob("volunteers/.releases/0*"))
    (tmp_path / "link.txt").write_text("no-such-package")
    failed = pool.run("volunteer", "upgrade", check=False)
    assert failed.returncode == 1 and "no-such-package" in failed.stdout and pool.state("desk") == "ready"
    terms.write_text("half an edit")
    failed = pool.run("volunteer", "upgrade", check=False)
    assert failed.returncode == 1 and "terms.yaml" in failed.stdout and pool.state("desk") == "ready"


def test_an_owner_can_leave_while_it_changes_over(pool):
    pool.join("desk")
    next_release(pool)
    upgrade = pool.spawn("upgrade", "volunteer", "upgrade")
    wait_for(lambda: "desk is gone" in pool.log("broker"), WAIT)
    assert "desk has left" in pool.run("volunteer", "leave").stdout
    assert pool.processes["desk"].wait(WAIT) == 0 and upgrade.wait(WAIT) in (0, 1)
