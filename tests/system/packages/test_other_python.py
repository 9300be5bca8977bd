import json
import os
import platform
import subprocess
import sys
import tarfile

import pytest

from broker.cluster.wheels import Wheels
from harness import pythons
from harness.index import wheel
from harness.pool import wait_for
from tests.needs import require

pytestmark = pytest.mark.slow

SCRIPT = """
import dataclasses, multiprocessing, subprocess, sys
import broker
from broker import Client, File

@dataclasses.dataclass
class Seen:
    version: tuple
    package: str
    halves: list
    file: File

def half(number):
    return number // 2

def look(path):
    import fog_versioned
    broker.progress(0.5)
    subprocess.run([sys.executable, "-c", "import fog_versioned"], check=True)
    with multiprocessing.Pool(1) as workers:
        return Seen(sys.version_info[:2], fog_versioned.VERSION, workers.map(half, [4]), File(path))

with Client() as client:
    executor = client.options(tier=sys.argv[1])
    future = executor.submit(look, File(__file__))
    print(future.id, flush=True)
    seen = future.result(150)
    assert (seen.version, seen.package, seen.halves) == (sys.version_info[:2], "1.0", [2]), seen
    assert b"dataclasses" in seen.file.read_bytes()
    assert isinstance(executor.submit(lambda: 1 / 0).exception(60), ZeroDivisionError)
"""

GUEST_SCRIPT = """
import datetime, socket, sys
from broker import Client, File

def look(path):
    import fog_versioned
    return sys.version_info[:2], fog_versioned.VERSION, datetime.date(2020, 1, 2), File(path)

with Client(packages="exact") as client:
    executor = client.options(tier=sys.argv[1], guests=True, verify="never")
    *seen, file = executor.submit(look, File(__file__)).result(150)
    assert seen == [sys.version_info[:2], "1.0", datetime.date(2020, 1, 2)], seen
    assert b"fog_versioned" in file.read_bytes()
    error = executor.submit(lambda: socket.socket()).exception(60)
    assert isinstance(error, OSError) and "unreachable" in str(error), error
"""


@pytest.fixture(scope="module")
def other(tmp_path_factory, index):
    require(pythons.no_other_python())
    python = pythons.other_submitter(tmp_path_factory.mktemp("other"))
    wheel(index.folder, "fog-versioned")
    pythons.uv("pip", "install", "--python", python, "--no-index", "-f", index.folder, "fog-versioned")
    return python


@pytest.fixture
def submit(lab, other, tmp_path):
    """Starts a script under the other Python."""
    started = []

    def start(tier, text=SCRIPT):
        (script := tmp_path / "script.py").write_text(text)
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen([other, script, tier], env=lab.environment, **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def succeeds(process):
    printed = process.communicate(timeout=170)[0]
    assert process.returncode == 0, printed


def test_a_task_runs_with_its_submitters_python_from_the_nodes_path(submit):
    succeeds(submit("fog"))


def test_so_does_one_on_a_guest_and_it_still_has_no_network(submit, join):
    join("visitor", guest=True, PATH=f"{os.defpath}:{pythons.OTHER_PYTHON.parent}")
    succeeds(submit("cloud", GUEST_SCRIPT))


def mirror(index, version):
    """Serves the second Python as uv's own builds are served. Returns the variables that lead uv there."""
    prefix, (major, minor, patch) = pythons.OTHER_PYTHON.parents[1], map(int, version.split("."))

    def needed(entry):
        parts = entry.name.split("/")
        unused = {"site-packages", "test", "__pycache__", "terminfo"}.intersection(parts[:-1])
        return None if unused or parts[-1].startswith(("libicu", "libstdc", "libpython")) else entry

    with tarfile.open(index.folder / "python.tar.gz", "w:gz", compresslevel=0) as archive:
        for part in ("bin", "lib"):
            archive.add(prefix / part, f"python/{part}", filter=needed)
    build = {"name": "cpython", "os": "linux", "libc": "gnu", "major": major, "minor": minor, "patch": patch}
    build |= {"arch": {"family": platform.machine(), "variant": None}, "prerelease": "", "variant": None}
    build |= {"url": f"{index.url.removesuffix('simple')}python.tar.gz", "sha256": None}
    (listing := index.folder / "pythons.json").write_text(json.dumps({f"cpython-{version}": build}))
    return {"UV_PYTHON_DOWNLOADS_JSON_URL": str(listing), "UV_PYTHON_INSTALL_MIRROR": ""}


def test_a_task_waits_and_says_so_until_a_node_joins_that_may_download_its_python(lab, index, submit, join):
    version = pythons.run(pythons.OTHER_PYTHON, "--version").split()[1]
    variables = mirror(index, version)
    join("strict", "--install", "none", **variables)
    process = submit("cloud")
    batch = process.stdout.readline().partition(".")[0]
    reason = f"has no Python {version.rpartition('.')[0]} (strict)"
    wait_for(lambda: reason in lab.api("GET", f"/v1/batches/{batch}").text)
    assert reason in lab.run("broker", "status", batch).stdout
    assert "/python.tar.gz" not in index.requests
    join("willing", **variables)
    succeeds(process)
    assert index.requests.count("/python.tar.gz") == 1


@pytest.mark.timeout(400)
def test_a_member_on_another_python_works_through_a_ray_of_its_own(fresh, tmp_path):
    require(pythons.no_other_python())
    pythons.uv("venv", "--python", pythons.OTHER_PYTHON, tmp_path / "other")
    (wheel_file := tmp_path / (wheels := Wheels()).name).write_bytes(wheels.volunteer)
    pythons.uv("pip", "install", "--python", tmp_path / "other", wheel_file)
    own_python = f"{os.defpath}:{os.path.dirname(os.path.realpath(sys.executable))}"
    fresh.start_broker().join("desk", "--sandbox", python=tmp_path / "other/bin/python", PATH=own_python)
    assert "a Ray of its own" in fresh.log("desk") and not fresh.nodes()["desk"]["guest"]
    pickled = "__import__('types').SimpleNamespace(python=__import__('sys').version_info[:2])"
    future = fresh.client().submit(eval, pickled)
    assert future.result(120).python == sys.version_info[:2]
