"""A volunteer on Windows, under Wine, works for a broker and a submitter on Linux."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import broker
from broker import Command, File, Task, TaskError
from harness.index import wheel
from harness.pool import wait_for
from harness.pythons import CACHE, ROOT
from tests.needs import require
from tests.system.gates import histories
from tests.system.test_upgrades import next_release

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]
WAIT = 150
POWERSHELL = CACHE / "powershell/bin/pwsh"
STATUS = r"C:\homes\pc\status.json"


@pytest.fixture(scope="module")
def desk(lab):
    (lab.pc.disk / "genomes").mkdir()
    (lab.pc.disk / "genomes/one.fa").write_text("ACGT")
    lab.lend("pc", "--cores", 2, "--memory", "2GB", "--grace", 0.1, "--data", r"genomes=C:\genomes")
    yield lab
    if "pc" in lab.processes:
        lab.leave("pc")


@pytest.fixture
def client(desk):
    desk.wait_ready("pc")
    return desk.client().options(systems=["windows"])


def run(client, *tasks):
    batch = client.submit_batch(tasks)
    batch.wait(WAIT)
    return batch


def test_the_interface_to_the_system_passes_its_tests_there(lab):
    tests = lab.pc.path(ROOT / "tests/common/test_system.py")
    flags = ["-q", "--noconftest", "-p", "no:cacheprovider", "--tb=short"]
    assert " passed" in lab.pc.run([lab.pc.SUBMITTER, "-m", "pytest", *flags, tests], timeout=400).stdout


def test_a_task_goes_there_only_if_it_names_the_system(desk, client):
    def system():
        return sys.platform, os.cpu_count()

    plain = desk.client().submit_batch([Task(system)])
    assert run(client, Task(system), Task(system, cores=2)).results() == [("win32", 1), ("win32", 2)]
    assert "runs windows, which is not among" in plain.status()["reasons"][0]["reason"]
    assert desk.nodes()["pc"]["system_name"] == "windows" and "NOT confined" in desk.log("pc")
    plain.cancel()


def test_packages_modules_and_results_are_as_at_home(desk, tmp_path):
    """NumPy is installed at once, and Rich's own Pygments only when the task looks for it."""
    (tmp_path / "helper.py").write_text(
        "def twice(n):\n    return 2 * n\n\ndef fail():\n    raise KeyError('é')"
    )
    (tmp_path / "script.py").write_text("""
import importlib, multiprocessing, numpy, pathlib, time, traceback, helper, broker
from os.path import basename
def square(n):
    return helper.twice(n) * n
def work(path):
    with multiprocessing.Pool(1) as pool:
        squares = pool.map(square, [1, 2])
    pathlib.Path("text").write_text("é€")
    late = importlib.import_module("".join(["ini", "config"]))
    found = (squares, float(numpy.arange(4).mean()), open("text", "rb").read(), late.__name__)
    return (*found, path / "b", basename(str(path / "c")), time.localtime(1e9).tm_hour)
with broker.Client().options(systems="windows") as client:
    error = client.submit(helper.fail).exception()
    assert repr(error) == "KeyError('é')"
    assert 'File "helper.py", line 5' in "".join(traceback.format_exception(error))
    there, here = client.submit(work, pathlib.Path("a")).result(), work(pathlib.Path("a"))
    assert there == here, (there, here)
""")
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=desk.environment | {"TZ": "Asia/Tokyo"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_files_keep_their_folders_names_and_a_task_leaves_nothing_for_the_next(client, tmp_path):
    for name in ("one/reads.txt", "two/reads.txt", "tree/a/b.bin"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(f"{name}\r\n\x1a".encode())

    def work(*paths):
        seen = [(path.parent.name, path.name, path.read_bytes()) for path in paths[:2]]
        Path("out/deep").mkdir(parents=True)
        Path("out/deep/large").write_bytes((paths[2] / "a/b.bin").read_bytes() * 300_000)
        Path("out/deep/large").chmod(0o444)
        return seen, File("out"), (broker.data("genomes") / "one.fa").read_text()

    given = [File(tmp_path / name) for name in ("one/reads.txt", "two/reads.txt", "tree")]
    first = Task(work, given, data=["genomes"])
    batch = run(client, first, Task(lambda made: (made[1].name, len(os.listdir(made[1]))), [first]))
    (seen, out, genome), second = batch.results()
    assert seen == [(name, "reads.txt", f"{name}/reads.txt\r\n\x1a".encode()) for name in ("one", "two")]
    assert (out.save(tmp_path) / "deep/large").read_bytes() == b"tree/a/b.bin\r\n\x1a" * 300_000
    assert (genome, second, histories(batch)) == ("ACGT", ("out", 1), [["succeeded"]] * 2)
    assert run(client, Task(os.listdir, data=["genomes"])).results() == [[]]


def test_what_a_task_does_not_find_or_cannot_be_given_is_told(client, tmp_path):
    (tmp_path / "aux.txt").touch()
    with (
        contextlib.chdir(ROOT),
        pytest.warns(RuntimeWarning, match="looked for tests/system, which is on this"),
    ):
        assert run(client, Task(lambda: os.path.isdir(os.path.join("tests", "system")))).results() == [False]
    with pytest.raises(TaskError, match=r"named 'aux\.txt', which this system forbids"):
        run(client, Task(str, [File(tmp_path / "aux.txt")])).results()


def test_commands_run_with_their_files(client, tmp_path):
    (script := tmp_path / "tool").write_text(
        "#!/usr/bin/env python3\nimport os, sys\nos.mkdir('out')\n"
        "open('out/a.txt', 'w').write(open(sys.argv[1]).read() + sys.stdin.read())\nprint('é€漢', end='')"
    )
    (tmp_path / "in.txt").write_text("in")
    (tmp_path / "say.bat").write_text("@echo %1")
    tool = Command(File(script), File(tmp_path / "in.txt"), stdin="put", outputs=["out/*.txt"])
    batch = run(client, Task(tool), Task(Command(File(tmp_path / "say.bat"), "word")), Task(Command("sed")))
    made, said, lacking = batch.futures
    assert (made.result().stdout, made.result().files["out/a.txt"].read_bytes()) == ("é€漢", b"input")
    assert said.result().stdout.strip() == "word" and "'sed' was not found" in str(lacking.exception())


def test_a_task_past_its_limits_or_that_crashes_is_ended_with_all_that_it_started(desk, client):
    def linger():
        subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600) # lingers"], creationflags=8)
        time.sleep(600)

    def grow():
        held = b"." * 300_000_000
        time.sleep(600)
        return held

    tasks = [Task(linger, timeout=3), Task(grow, memory="100MB"), Task(os._exit, [7])]
    batch = client.options(retries=0).submit_batch(tasks)
    wait_for(lambda: all(histories(batch)), WAIT)
    batch.cancel()
    assert [history[0] for history in histories(batch)] == ["timeout", "memory", "crashed"]
    assert "exited with status 7" in str(batch.futures[2].exception())
    wait_for(lambda: not any("lingers" in line for line in desk.pc.programs().values()))


class Counter:
    """A task that counts in a file and saves checkpoints, until it is let go."""

    def __init__(self, lab, client, name):
        def count(path):
            restored = n = broker.restore(0)
            while not os.path.exists(f"{path}.go"):
                with open(path, "ab") as file:
                    file.write(b".")
                broker.progress(0.5)
                broker.checkpoint(n := n + 1)
                time.sleep(0.02)
            print("done")
            return restored

        self._file = lab.pc.disk / name
        task = Task(count, [lab.pc.path(self._file)], checkpoint_every=0.2)
        self.batch = client.submit_batch([task])
        wait_for(lambda: self.batch.futures[0].progress(), WAIT)

    def goes_on(self):
        before = self._file.stat().st_size
        time.sleep(1.0)
        return self._file.stat().st_size > before

    def finish(self):
        Path(f"{self._file}.go").touch()
        return self.batch.results(WAIT)[0]


def test_a_pause_freezes_a_task_and_an_outage_costs_it_nothing(desk, client):
    counter = Counter(desk, client, "paused")
    desk.volunteer("pause")
    wait_for(lambda: not counter.goes_on())
    assert ", frozen" in desk.volunteer("status").stdout
    desk.volunteer("resume")
    wait_for(counter.goes_on)
    desk.pc.host.cut()
    try:
        wait_for(lambda: desk.state("pc") == "lost" and "connecting" in desk.volunteer("status").stdout)
        wait_for(counter.goes_on)
    finally:
        desk.pc.host.heal()
    assert counter.finish() == 0 and histories(counter.batch) == [["succeeded"]]
    assert desk.run("broker", "logs", f"{counter.batch.id}.0").stdout == "done\n"


def test_nothing_outlives_a_killed_volunteer_and_its_task_resumes_from_a_checkpoint(desk, client):
    counter = Counter(desk, client, "killed")
    wait_for(lambda: desk.api("GET", f"/v1/tasks/{counter.batch.id}.0/checkpoint").status_code == 200)
    pid = desk.pc.run(
        [desk.pc.VOLUNTEER, "-c", f"import json; print(json.load(open({STATUS!r}))['pid'])"]
    ).stdout
    desk.pc.run(["taskkill", "/f", "/pid", pid.strip()])
    wait_for(lambda: not desk.pc.programs(), what=desk.pc.programs)
    desk.processes.pop("pc").wait(WAIT)
    assert "stopped" in desk.volunteer("status").stdout
    desk.lend("pc", "--cores", 2)
    assert counter.finish() > 0 and len(histories(counter.batch)[0]) == 2


def test_a_guest_is_throttled_and_its_results_are_checked(desk):
    def spin():
        began, used = time.perf_counter(), time.process_time()
        while time.process_time() < used + 0.5:
            pass
        return time.perf_counter() - began

    refused = desk.volunteer("join", desk.ticket(guest=True), "--name", "stranger", "--network", check=False)
    assert refused.returncode == 2 and "--no-sandbox" in refused.stderr
    desk.lend("stranger", "--cpu-share", "30%", "--tier", "cloud", guest=True)
    client = desk.client().options(systems=["windows"], guests=True, tier="cloud")
    assert client.options(verify="never").submit(spin).result(WAIT) > 1.2
    desk.run("broker", "drain", "pc")
    batch = desk.client().submit_batch([Task(pow, [2, 0.5], systems=["windows"], guests=True)])
    wait_for(lambda: "waits to be checked" in str(batch.status()["reasons"]))
    desk.run("broker", "resume", "pc")
    assert batch.results(WAIT) == [2**0.5] and batch.report().tasks[0]["checked"] == "confirmed"
    desk.leave("stranger")


def test_the_time_since_the_last_key_is_known(lab):
    script = """
import ctypes, time
from broker.common.system import activity
before = activity.last_input()
ctypes.WinDLL("user32").keybd_event(0x10, 0, 0, 0)
assert activity.obstacle() is None and before < time.time() - 2 < activity.last_input()
"""
    lab.pc.run([lab.pc.VOLUNTEER, "-c", script])


def test_the_line_installs_a_volunteer_that_starts_at_login_until_it_is_uninstalled(lab):
    """PowerShell is Linux's, and starts Windows' Python, whose pip gives it the lab's packages."""
    require(None if POWERSHELL.exists() else "it needs PowerShell: run `make powershell`")
    pc, tools = lab.pc, lab.pc.host.home
    for name, text in {
        "py": 'shift; exec wine "C:/Python/python.exe" "$@"',
        "curl.exe": 'exec curl "$@"',
    }.items():
        (tools / name).write_text(f"#!/bin/sh\n{text}")
        (tools / name).chmod(0o755)
    link = wheel(tools, "link", files={"link.pth": r"C:\volunteer\Lib\site-packages"})
    (tools / "link.txt").write_text(pc.path(link).replace("\\", "/"))
    quiet = {"POWERSHELL_TELEMETRY_OPTOUT": "1", "POWERSHELL_UPDATECHECK": "Off"}
    variables = {
        "PIP_NO_DEPS": "1",
        "PIP_REQUIREMENT": pc.path(tools / "link.txt"),
        **quiet,
        **pc.environment,
    }
    variables["PATH"] = f"{tools}:{POWERSHELL.parent}:{pc.host.environment['PATH']}"
    variables["DOTNET_ROOT"] = str(POWERSHELL.parents[1] / "lib/dotnet")
    line = lab.run("broker", "invite", "--powershell").stdout.strip()
    words = "install --name login --cores 1 --no-sandbox --memory 1GB --days mon-thu,fri-sun"
    with subprocess.Popen(["tee", tools / "said"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as tee:
        streams = {"stdin": subprocess.PIPE, "stdout": tee.stdin, "stderr": tee.stdin}
        pc.host.popen([POWERSHELL, "-Command", f"{line} {words}"], env=variables, **streams).wait(400)
        wait_for(
            lambda: b"starts when you log in" in (tools / "said").read_bytes(),
            5,
            (tools / "said").read_bytes(),
        )
        tee.kill()  # Wine leaves the service that pipe
    wait_for(lambda: lab.state("login") == "ready", WAIT)
    assert lab.nodes()["login"]["memory"] == 1000

    def at_login():
        listed = pc.run(["reg", "query", r"HKCU\Software\Microsoft\Windows\CurrentVersion\Run"], check=False)
        return listed.stdout.partition("REG_SZ")[2].split()

    command = [
        "cmd",
        "/c",
        pc.path(next(pc.disk.glob("users/*/AppData/Local/Microsoft/WindowsApps/volunteer.cmd"))),
    ]
    assert "login has left" in pc.run([*command, "leave", "--name", "login"]).stdout
    wait_for(lambda: not any("login" in line for line in pc.programs().values()))
    pc.spawn(at_login(), tools / "login.log")
    wait_for(lambda: lab.state("login") == "ready", WAIT)
    assert "no longer a service" in pc.run([*command, "uninstall"]).stdout and not at_login()
    wait_for(lambda: not any("login" in line for line in pc.programs().values()))


def test_writing_to_the_name_of_an_input_that_is_open_does_not_empty_it(client, tmp_path):
    def shout(path):
        with open(path) as source, open(path.name, "w") as target:
            target.write(source.read().upper())
        return File(path.name)

    def in_another_case(path):
        Path(path.name.upper()).write_text("out")
        return path.read_text()

    (tmp_path / "in.txt").write_text("abc")
    (tmp_path / "low.txt").write_text("low")
    tasks = Task(shout, [File(tmp_path / "in.txt")]), Task(in_another_case, [File(tmp_path / "low.txt")])
    shouted, read = run(client, *tasks).results()
    assert (shouted.read_bytes(), read) == (b"ABC", "low")


def test_a_checkpoints_folder_and_files_come_back_where_they_were_from_linux(desk, client, tmp_path):
    def work(_, folder):
        if not (saved := broker.restore(None)):
            (folder / "f").write_text("changed")
            (log := folder.with_suffix(".log")).write_text("logged")
            while not broker.checkpoint((File(folder), folder, File(log), log)):
                time.sleep(0.05)
            raise RuntimeError
        (folder / "later").touch()
        return (
            [sorted(os.listdir(one)) for one in saved[:2]],
            (folder / "f").read_text(),
            saved[3].read_text(),
        )

    (tmp_path / "a/state").mkdir(parents=True)
    (tmp_path / "a/state/f").write_text("first")
    (tmp_path / "h.txt").touch()
    desk.join("linux")
    given = [File(tmp_path / "h.txt"), File(tmp_path / "a/state")]
    batch = run(desk.client(), Task(work, given, checkpoint_every=0.2, retries=0))
    desk.stop("linux")
    assert isinstance(batch.futures[0].exception(), RuntimeError)
    assert batch.retry(systems=["windows"]).results(WAIT) == [([["f", "later"]] * 2, "changed", "logged")]


def test_another_zones_summer_time_is_kept_to_its_own_rules(lab):
    script = """
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo
from broker.common.system import clock
rules = {"Australia/Sydney": "STD-10:00DST-11:00,M10.1.0/2:00:00,M4.1.0/3:00:00", "Asia/Kolkata": "STD-5:30"}
rules["America/New_York"] = "STD5:00DST4:00,M3.2.0/2:00:00,M11.1.0/2:00:00"
for name, rule in rules.items():
    now = datetime.now(ZoneInfo(name))
    if (now - timedelta(2)).utcoffset() == (now + timedelta(2)).utcoffset():
        assert clock.zone_variable(rule) == clock.zone_variable(name) != "", name
assert clock.zone_variable(clock.own_zone()) == ""
"""
    lab.pc.run([lab.pc.VOLUNTEER, "-c", script])


def test_a_volunteer_upgrades_itself_to_the_brokers_release(desk, client):
    """Last, since the broker stays at that release."""
    pc, tools = desk.pc, desk.pc.host.home
    link = wheel(tools, "link", files={"link.pth": r"C:\volunteer\Lib\site-packages"})
    (tools / "link.txt").write_text(pc.path(link).replace("\\", "/"))
    desk.leave("pc")
    desk.lend("pc", PIP_NO_DEPS="1", PIP_NO_INDEX="1", PIP_REQUIREMENT=pc.path(tools / "link.txt"))
    new = next_release(desk, flags=("--host", "0.0.0.0"))
    desk.wait_ready("pc")
    assert f"to {new}" in desk.volunteer("upgrade", "--name", "pc", timeout=400).stdout
    client = desk.client().options(systems=["windows"])
    assert new in client.submit(eval, "__import__('volunteer').__file__").result(WAIT)
