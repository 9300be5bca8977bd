"""Submitting needs nothing that only Linux has, nor Ray. Another Unix is imitated by taking things away."""

import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.docs import ROOT

# The standard library and others' packages load first, since they have their own code for each system.
WITHOUT_LINUX = """
import asyncio, concurrent.futures.process, multiprocessing.util, os, select, signal, socket, ssl, sys
import subprocess, sysconfig, tempfile, time, uuid, warnings, zoneinfo
with warnings.catch_warnings(action="ignore"):
    import asyncssh
import httpx, joblib, numpy, platformdirs, psutil, pydantic, rich.console, rich.progress, typer
sysconfig.get_config_vars()
for name in "ray numba uvloop".split():
    sys.modules[name] = None
for module, names in {
    os: "sched_getaffinity fdatasync posix_fadvise memfd_create pidfd_open O_PATH",
    socket: "TCP_INFO TCP_USER_TIMEOUT",
    time: "CLOCK_BOOTTIME",
    select: "epoll",
}.items():
    for name in names.split():
        vars(module).pop(name, None)
sys.platform = "elsewhere"
"""
SCRIPT = """
import broker, broker.joblib, helper
[getattr(broker, name) for name in broker.__all__]
with broker.Client() as client:
    future = client.submit(helper.size, bytes(2_000_000))
    future.add_done_callback(lambda _: None)
    print(future.result(60), list(client.map(lambda n: -n, [1, 2])))
    batch = client.submit_batch([broker.Task(abs, (-3,), deadline="1min")])
    print(batch.results(), len(batch.report().to_dict()["tasks"]))
    with joblib.parallel_config(backend="broker"):
        print(joblib.Parallel()(joblib.delayed(abs)(n) for n in (-4, -5)))
"""
COMMAND = "from broker.cli.main import main; main()"


@pytest.fixture
def run(pool, tmp_path):
    ticket = pool.api("POST", "/v1/invitations", json={"role": "submitter"}).json()["ticket"]
    (tmp_path / "helper.py").write_text("def size(data):\n    return len(data)")

    def run(code, *arguments, ticket=ticket):
        (tmp_path / "script.py").write_text(WITHOUT_LINUX + code)
        environment = pool.environment | {"BROKER_TICKET": ticket, "BROKER_HOME": str(tmp_path / "none")}
        command = [sys.executable, "script.py", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
        )

    return run


def test_a_script_submits(run):
    done = run(SCRIPT)
    assert (done.stdout, done.stderr) == ("2000000 [-1, -2]\n[3] 1\n[4, 5]\n", "")


def test_a_submitters_commands_work(run, tmp_path):
    (tmp_path / "batch.yaml").write_text("function: helper:size\ntasks: [{args: [four]}]")
    for arguments in (["submit", "batch.yaml"], ["status"], ["nodes"], ["ledger"], ["dashboard"]):
        done = run(COMMAND, *arguments)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("code", "arguments"),
    [
        ("import broker; broker.Client()", []),
        ("import broker; broker.Client.local()", []),
        (COMMAND, ["start"]),
        (COMMAND, ["demo"]),
        ("from volunteer.cli import main; main()", ["join"]),
    ],
)
def test_what_needs_ray_on_this_machine_says_to_use_a_ticket(run, code, arguments):
    assert "set BROKER_TICKET" in run(code, *arguments, ticket="").stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("system", "machine", "needed"),
    [
        ("linux", "aarch64", True),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", False),
        ("win32", "AMD64", True),
        ("win32", "ARM64", False),
    ],
)
def test_ray_is_asked_for_only_where_a_node_can_run(system, machine, needed):
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (ray,) = (one for one in map(Requirement, lines) if one.name == "ray")
    assert ray.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == needed
