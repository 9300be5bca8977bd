"""Machines that are jobs in a real Slurm."""

import os
import sys
import sysconfig

import pytest

from broker import Task
from harness import slurm
from harness.index import wheel
from harness.pool import Pool, wait_for
from harness.shop import configure
from tests.needs import require
from tests.system.gates import Gate, histories
from tests.system.renting.books import WAIT, closed, machines, provider

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]
CLUSTER = {"name": "cluster", "kind": "slurm", "slots": 3, "memory": "1GB", "price_per_hour": 36, "boot": 20}
INSTALLED = {
    "volunteer": [sys.executable, "-P", "-m", "volunteer"],
    "terms": ["--on-battery", "--no-sandbox"],
}


@pytest.fixture(scope="module")
def site(network):
    require(slurm.obstacle())
    host = network.host("cluster")
    return host, slurm.Slurm(host)


@pytest.fixture
def pool(site, tmp_path):
    host, cluster = site
    with (
        host.inside(),
        Pool(tmp_path / "pool", AWS_SECRET_ACCESS_KEY="hunter2", **cluster.environment) as own,
    ):
        own.cluster = cluster
        yield own
        cluster.run("scancel", "--user=root")
        wait_for(lambda: not cluster.jobs())


def test_a_job_offers_what_it_was_given_for_as_long_as_it_has_and_others_jobs_are_left(pool, tmp_path):
    pool.cluster.run("sbatch", "--job-name=cluster-0a1b2c3d-1", "--output=/dev/null", "--wrap=sleep 600")
    configure(pool, CLUSTER | INSTALLED).start_broker()
    gate = Gate(tmp_path)
    batch = pool.client().submit_batch(
        [gate.task(1), Task(os.getenv, ["AWS_SECRET_ACCESS_KEY"])], max_rent=1000
    )
    gate.wait_for_starts(1)
    [node], [machine] = pool.nodes().values(), machines(pool)
    assert (node["slots"], node["tier"], node["cpu_price"]) == (3, "cloud", 0) and node["memory"] <= 901
    wait_for(lambda: machines(pool)[0]["joined"])
    assert 1700 < machines(pool)[0]["ends_by"] - machine["asked"] < 1900, "its partition allows 30 minutes"
    gate.open()
    assert batch.results(WAIT) == [1, None] and histories(batch) == [["succeeded"]] * 2
    assert closed(pool, lambda: len(pool.cluster.jobs()) > 1)[0]["rent"] > 0
    assert pool.cluster.jobs() == {"cluster-0a1b2c3d-1": "RUNNING"}


def test_a_job_that_only_waits_in_the_queue_costs_nothing(pool):
    configure(pool, CLUSTER | INSTALLED | {"arguments": ["--hold"]}).start_broker()
    batch = pool.client().submit_batch([Task(int)], max_rent=1000)
    wait_for(lambda: any("it is queued (JobHeld" in (one["reason"] or "") for one in machines(pool)))
    batch.cancel()
    assert [(one["began"], one["rent"]) for one in closed(pool, pool.cluster.jobs)] == [(None, 0)]


@pytest.mark.parametrize(
    ("settings", "work", "told"),
    [
        ({"arguments": "--partition=none"}, None, "invalid partition"),
        (
            {"arguments": "-t 60 --mem-per-cpu 100"},
            None,
            "can never start as it was asked for (Partition",
        ),
        ({}, 1e9, "its partition allows 30 min, too little for a task"),
    ],
)
def test_what_slurm_refuses_or_would_never_start_is_shown(pool, settings, work, told):
    configure(pool, CLUSTER | settings).start_broker()
    batch = pool.client().submit_batch([Task(int, work=work)], max_rent=1e6)
    wait_for(lambda: told in (provider(pool, "cluster")["error"] or ""))
    batch.cancel()
    assert {one["rent"] for one in closed(pool, pool.cluster.jobs)} == {0}


def test_a_job_installs_the_brokers_release_by_the_line(pool, site, tmp_path):
    """Its pip gives it this environment's packages."""
    home, prefix = site[0].home / "user", sysconfig.get_path("purelib")
    home.mkdir()
    (home / "link.txt").write_text(str(wheel(home, "link", files={"link.pth": prefix})))
    quick = {"PIP_NO_DEPS": "1", "PIP_NO_INDEX": "1", "PIP_REQUIREMENT": str(home / "link.txt")}
    configure(pool, CLUSTER | {"terms": ["--on-battery"]}).start_broker(**quick)
    batch = pool.client().submit_batch([Task(eval, ["__import__('volunteer').__file__"])], max_rent=1000)
    assert "/0." in batch.results(WAIT)[0] and closed(pool, pool.cluster.jobs)
