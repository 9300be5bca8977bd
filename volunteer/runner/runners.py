"""The node's runner processes.

A runner is bound to the session, code, environment and cores of its first job, and runs only jobs that match.
Idle ones are kept for a while, since their imports are done, and one unbound runner is kept ready.
"""

import contextlib
import itertools
import os
import signal
import threading
import time
from pathlib import Path

from broker.common import processes
from broker.common.messages.jobs import Job, NodeConfig
from volunteer.runner import disk
from volunteer.runner.cache import Cache
from volunteer.runner.child import Died, Key, RunnerProcess
from volunteer.runner.environments import OWN_PYTHON, Environments, Interpreter
from volunteer.runner.installer import Children
from volunteer.runner.protocol import Bind

LEFTOVER_MEMORY = 200.0  # MB of imports and caches that an idle runner may always keep
LEFTOVER_DISK = 0.02  # the part of the disk on offer that libraries' caches may take in a runner's home
EXTRA_IDLE, EXTRA_IDLE_TIME = 3, 60.0  # idle runners beyond one a slot, and the seconds that they stay


class Runners:
    """Lends runners to slots."""

    def __init__(
        self,
        config: NodeConfig,
        root: Path,
        short: Path,
        cache: Cache,
        environments: Environments,
        children: Children,
    ) -> None:
        self.root = root
        self._config, self._short, self._cache = config, short, cache
        self._environments, self._children = environments, children
        self._idle: dict[RunnerProcess, float] = {}  # since when, longest first
        self._spare: RunnerProcess | None = None
        self._numbers = itertools.count()
        self._lock = threading.Lock()

    def take(self, job: Job, slot: object) -> RunnerProcess:
        """A warm runner for the job. It may take as long as building the job's environment."""
        installed = self._environments.installed(job["environment"])
        key = Key(job["session"], job["code"], installed, job["cores"])
        with self._lock:
            fitting = [child for child in self._idle if child.key == key]
            if child := max(fitting, key=lambda child: child.user is slot, default=None):
                del self._idle[child]
        if child and not child.alive():
            self.retire(child)
            return self.take(job, slot)
        if child is None:
            code = self._cache.code_folder(job["code"]) if job["code"] else None
            child = self.take_unbound(installed.python)
            child.key = key
            child.send(Bind(code, str(installed.packages) if installed.packages else None, job["cores"]))
        child.user = slot
        return child

    def take_unbound(self, python: Interpreter = OWN_PYTHON) -> RunnerProcess:
        child = None
        if python is OWN_PYTHON:
            with self._lock:
                child, self._spare = self._spare, None
        for tries_left in (2, 1, 0):
            child = child or self._start(python)
            try:
                child.wait_until_warm()
                if child.alive():
                    return child
            except Died:
                pass
            ending, printed, child = self.retire(child), child.printed.take()[0], None
            if not tries_left:
                raise RuntimeError(f"the task runner {ending} as it started: {printed[-500:]}")
        raise AssertionError

    def _start(self, python: Interpreter) -> RunnerProcess:
        name = str(next(self._numbers))
        self.kill_strays()
        with self._children.lock:
            try:
                child = RunnerProcess(
                    self._config, python, self.root / name, self._short / name, self._cache.blobs
                )
            except OSError:
                disk.remove(self.root / name)
                raise
            self._children.pids.add(child.pid)
        return child

    def keep_one_ready(self) -> None:
        """For a thread that lasts, since the runner would die with it. It starts up meanwhile."""
        if self._spare is None:
            with contextlib.suppress(OSError):
                self.give_back(self._start(OWN_PYTHON))

    def give_back(self, child: RunnerProcess) -> None:
        """Its folders are emptied. One that has grown too large to keep is retired."""
        config = self._config
        allowance = max(LEFTOVER_MEMORY, config.memory / config.slots / 4)
        tidy = child.folders.untouched() or self._tidy(child)
        surplus: RunnerProcess | None = child
        with self._lock:
            if child.key is None:
                surplus, self._spare = (None, child) if self._spare is None else (child, self._spare)
            elif tidy and child.resident - child.empty <= allowance:
                self._idle[child], surplus = time.monotonic(), None
                if len(self._idle) > config.slots + EXTRA_IDLE:
                    del self._idle[surplus := next(iter(self._idle))]
        if surplus:
            self.retire(surplus)

    def _tidy(self, child: RunnerProcess) -> bool:
        scratch = child.scratch
        try:
            for folder in (scratch.work, scratch.temp, scratch.out):
                disk.clear(folder)
            if os.listdir(scratch.home):
                return disk.folder_size(scratch.home) < LEFTOVER_DISK * self._config.disk
            child.folders.mark()
        except OSError:
            return False
        return True

    def retire(self, child: RunnerProcess) -> str:
        """Returns how it ended."""
        ending = child.close()
        self._children.pids.discard(child.pid)
        return ending

    def trim(self, keep: int | None = None) -> None:
        """Retire the idle runners that have outstayed their use, or all but `keep`."""
        now = time.monotonic()
        with self._lock:
            extra = list(self._idle)[
                : max(0, len(self._idle) - (self._config.slots if keep is None else keep))
            ]
            old = [child for child in extra if keep is not None or now - self._idle[child] > EXTRA_IDLE_TIME]
            for child in old:
                del self._idle[child]
        for child in old:
            self.retire(child)

    def idle_keys(self) -> list[Key]:
        with self._lock:
            return [child.key for child in self._idle if child.key]

    def kill_strays(self) -> None:
        """End what a dead runner left behind, which has become this process's."""
        with self._children.lock:
            for pid in set(processes.children(os.getpid())) - self._children.pids:
                processes.send(processes.stop_tree(pid), signal.SIGKILL)
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(pid, 0)
