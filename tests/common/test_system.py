"""The interface to the operating system. `tests/system/windows/` runs these under Wine too."""

import ast
import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from broker.common import system
from broker.common.programs.state_files import is_locked, lock
from broker.common.system import activity, clock, files, processes, streams

PRELUDE = """
import os, subprocess, sys, time
from broker.common.system import processes, streams
link = streams.take_socket(sys.argv[-1])
def start(code):
    return subprocess.Popen([sys.executable, "-c", code], start_new_session=True)
"""
COUNT = "import time\nwhile True: print('.', end='', flush=True); time.sleep(0.01)"


def until(condition):
    end = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < end
        time.sleep(0.02)
    return value


class Tree:
    def __init__(self, code):
        (self.link, theirs), self.output = streams.socket_pair(), streams.Pipe()
        launch = processes.Launch([sys.executable, "-c", PRELUDE + code], os.environ, [theirs])
        with theirs, open(self.output.writer, "wb") as output:
            options = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output}
            self.process = subprocess.Popen(launch.command, **options, **launch.options)
            launch.started(self.process.pid)
        self.pid = self.process.pid
        self.link.settimeout(60)

    def drain(self):
        """Returns whether every process that could print has gone."""
        while data := self.output.read():
            pass
        return data == b""

    def close(self):
        if self.process.poll() is None:
            processes.kill_tree(self.pid)
        self.process.communicate()
        processes.forget_tree(self.pid)
        self.link.close()
        self.output.close()


@pytest.fixture
def start():
    with contextlib.ExitStack() as trees:
        yield lambda code: trees.enter_context(contextlib.closing(Tree(code)))


@pytest.mark.parametrize("module", ["activity", "clock", "files", "processes", "streams"])
def test_each_system_has_the_same_names(module):
    def names(kind):
        tree = ast.parse((Path(system.__file__).parent / kind / f"{module}.py").read_bytes())
        found = {one.name for one in tree.body if isinstance(one, ast.FunctionDef | ast.ClassDef)}
        assigned = (one for one in tree.body if isinstance(one, ast.Assign | ast.AnnAssign))
        words = (name for one in assigned for name in ast.walk(one) if isinstance(name, ast.Name))
        found |= {name.id for name in words if isinstance(name.ctx, ast.Store)}
        return {name for name in found if name[0] != "_"} - {"Handle", "check", "kernel32", "ntdll"}

    assert names("posix") == names("windows")


def test_a_child_is_reached_by_its_socket_its_input_and_a_named_pipe(start, tmp_path):
    with contextlib.closing(streams.NamedPipe(path := tmp_path / "pipe")) as named:
        tree = start(
            "link.sendall(b'%d %d' % (os.getpid(), streams.read_input(0.01) is None))\n"
            "data = streams.read_input()\n"
            f"os.write(os.open({str(path)!r}, os.O_WRONLY | os.O_APPEND), data)\n"
            "link.recv(1); os.write(1, b'out')\n"
            "sys.exit(3 + len(streams.read_input()))"
        )
        poller = streams.Poller(tree.output, tree.link, named)
        assert tree.link.fileno() in poller.ready(60_000) and tree.link.recv(20) == b"%d 1" % tree.pid
        assert not poller.ready(10) and tree.output.read() is None
        os.write(tree.process.stdin.fileno(), b"word")
        assert named.fileno() in poller.ready(60_000) and named.read() == b"word"
        tree.link.sendall(b".")
        assert tree.output.fileno() in poller.ready(60_000) and tree.output.read() == b"out"
        tree.process.stdin.close()
        assert processes.how_it_ended(tree.process.wait(60)) == "exited with status 3"
        tree.process.stdin = None


def test_a_frozen_tree_does_nothing_until_it_is_thawed_once(start):
    tree = start(f"start({COUNT!r}).wait()")
    until(tree.output.read)
    processes.freeze(tree.pid)
    frozen = processes.freeze(tree.pid)
    assert {tree.pid, *processes.descendants(tree.pid)} == set(frozen) != {tree.pid}
    until(lambda: tree.drain() or not streams.Poller(tree.output, tree.link).ready(300))
    processes.thaw(frozen)
    assert until(tree.output.read)


def test_killing_a_tree_ends_the_orphans_in_it_even_while_it_is_frozen(start):
    parent = f"import subprocess, sys; subprocess.Popen([sys.executable, '-c', {COUNT!r}])"
    tree = start(
        "processes.adopt_orphans(); before = processes.has_children()\n"
        f"start({parent!r}).wait(); link.sendall(bytes([before, processes.has_children()])); time.sleep(600)"
    )
    assert tree.link.recv(2) == bytes([False, True]) and until(tree.output.read)
    processes.freeze(tree.pid)
    processes.kill_tree(tree.pid)
    assert until(tree.drain)


def test_a_child_ends_with_the_process_that_launched_it(start):
    child = f"from broker.common.system import processes; processes.die_with_parent()\n{COUNT}"
    tree = start(
        f"launch = processes.Launch([sys.executable, '-c', {child!r}], os.environ)\n"
        "launch.started(subprocess.Popen(launch.command, stdout=1, **launch.options).pid); time.sleep(600)"
    )
    assert until(tree.output.read).startswith(b".")
    tree.process.kill()
    assert until(tree.drain)


def test_a_trees_cpu_time_and_memory_count_its_children(start):
    child = "import time; held = b'.' * 200_000_000\nwhile time.process_time() < 2: pass\n"
    child += "print(flush=True); time.sleep(600)"
    tree = start(f"start({child!r}).wait()")
    until(tree.output.read)
    assert 2 <= processes.cpu_time(tree.pid, processes.descendants(tree.pid)) + 0.05 < 4
    assert 0 < processes.resident(tree.pid) < 100 and 200 < processes.tree_memory(tree.pid) < 400


def test_a_process_sees_its_own_peak_memory(start):
    tree = start(
        "own = processes.OwnMemory(); before = own.read()[1]; len(b'.' * 100_000_000)\n"
        "mark, now = own.read(); link.sendall(b'%d %d' % (mark - before, now - before))"
    )
    peak, now = map(int, tree.link.recv(20).split())
    assert now < 20 and 90 < peak < 130


def test_a_lock_is_seen_and_goes_with_its_process(start, tmp_path):
    tree = start(
        "from pathlib import Path; from broker.common.programs.state_files import lock\n"
        f"lock(Path({str(tmp_path)!r})); link.sendall(b'.'); time.sleep(600)"
    )
    tree.link.recv(1)
    assert is_locked(tmp_path) and lock(tmp_path) is None
    tree.process.kill()
    until(lambda: not is_locked(tmp_path))
    os.close(lock(tmp_path))
    held = files.lock_folder(tmp_path)
    with pytest.raises(OSError):
        files.lock_folder(tmp_path)
    os.close(held)


def test_a_link_leads_to_the_same_bytes_and_a_read_only_file_can_be_removed(tmp_path):
    (tmp_path / "folder").mkdir()
    (file := tmp_path / "folder/file").write_bytes(b"old\r\n\x1a.")
    files.link(tmp_path / "other", "folder")
    handle = os.open(file, os.O_RDWR)
    files.write_at(handle, b"ne\n", 0)
    assert files.read_at(handle, 10, 2) == b"\n\r\n\x1a."
    os.close(handle)
    assert (tmp_path / "other/file").read_bytes() == b"ne\n\r\n\x1a."
    file.chmod(0o444)
    files.unlink(file)
    assert not file.exists()


def test_the_machine_tells_its_time_its_power_and_its_own_use():
    began, used = clock.steady_time(), activity.own_cpu_time()
    until(lambda: sum(range(10**6)) and activity.own_cpu_time() > used + 0.05)
    assert clock.steady_time() > began and activity.on_battery() in (True, False)
