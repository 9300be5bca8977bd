"""Keeps one task from meeting what the last one did to the process.

What a module does as it is imported stays, since the module stays imported and will not do it again.
"""

import importlib
import importlib.machinery
import os
import random
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from types import FrameType, ModuleType
from typing import Any

from broker.common.pickling.loading import new_script
from broker.common.pickling.state import current_settings, with_settings


class Hygiene:
    """Prepares the process for each task, and cleans up after it."""

    def __init__(self) -> None:
        self._environment: dict[bytes, bytes] = {}
        self._changed: set[bytes] = set()  # variables that the task has set or removed
        self._streams = sys.stdin, sys.stdout, sys.stderr
        self._seed, self._repeatable, self._modules = 0, False, 0
        self._settings = current_settings()
        os.umask(umask := os.umask(0))
        self._umask = umask
        self._putenv, self._unsetenv = os.putenv, os.unsetenv
        os.putenv, os.unsetenv = self._set_variable, self._remove_variable  # `os.environ` calls these
        sys.meta_path.insert(0, _AfterImport("numpy.random", self._seed_numpy))

    def take_baseline(self) -> None:
        self._environment, self._changed = dict(os.environb), set()

    def _set_variable(self, name: Any, value: Any, /) -> None:
        self._putenv(name, value)
        if _is_importing(sys._getframe()):
            self._environment[os.fsencode(name)] = os.fsencode(value)
        self._changed.add(os.fsencode(name))

    def _remove_variable(self, name: Any, /) -> None:
        self._unsetenv(name)
        if _is_importing(sys._getframe()):
            self._environment.pop(os.fsencode(name), None)
        self._changed.add(os.fsencode(name))

    def prepare(self, seed: int, repeatable: bool) -> None:
        """If the task is to be `repeatable`, even NumPy's new generators draw their entropy from the seed."""
        new_script()
        self._seed, self._repeatable, self._modules = seed, repeatable, len(sys.modules)
        random.seed(seed)
        if numpy_random := sys.modules.get("numpy.random"):
            self._seed_numpy(numpy_random)

    def loaded(self) -> None:
        """The function's modules are imported, and may have changed the settings."""
        if len(sys.modules) != self._modules:
            self._settings = current_settings()

    def _seed_numpy(self, numpy_random: Any) -> None:
        # With a third word, since from the same words it would give the same numbers as `random`.
        numpy_random.seed([self._seed & 0xFFFFFFFF, self._seed >> 32 & 0xFFFFFFFF, 1])
        system = random.SystemRandom()
        seeded, pid = random.Random(f"entropy {self._seed}") if self._repeatable else system, os.getpid()
        numpy_random.bit_generator.randbits = lambda n: (
            seeded if os.getpid() == pid else system
        ).getrandbits(n)

    def clean_up(self) -> bool:
        """Returns false if the process is no longer fit for another task."""
        signal.alarm(0)
        os.umask(self._umask)
        sys.stdin, sys.stdout, sys.stderr = self._streams
        if (decimal := sys.modules.get("decimal")) and "decimal" not in self._settings:
            self._settings["decimal"] = decimal.Context()
        with_settings(self._settings, None)
        if decimal:
            self._settings["decimal"] = self._settings["decimal"].copy()
        if self._changed:
            for name in list(self._changed):
                if name in self._environment:
                    os.environb[name] = self._environment[name]
                else:
                    self._unsetenv(name)
                    os.environb.pop(name, None)
            self._changed.clear()
            tempfile.tempdir = None
        closed = any(stream.closed for stream in self._streams)
        return not (closed or _has_children() or _has_threads() or self._counts_on_temporary_files())

    def _counts_on_temporary_files(self) -> bool:
        """The agent is about to remove them, and a module that has just been imported may still want them."""
        if (process := sys.modules.get("multiprocessing.process")) and process.current_process()._config.get(
            "tempdir"
        ):
            return True
        try:
            return len(sys.modules) != self._modules and bool(os.listdir(os.environ["TMPDIR"]))
        except OSError:
            return True


def _is_importing(frame: FrameType | None) -> bool:
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


class _AfterImport:
    """Calls `action` with a module as soon as it has been imported."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self._name, self._action = name, action

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self._name:
            return None
        spec: Any = importlib.machinery.PathFinder.find_spec(name, path)
        if spec:
            execute = spec.loader.exec_module

            def execute_and_act(module: ModuleType) -> None:
                execute(module)
                self._action(module)

            spec.loader.exec_module = execute_and_act
        return spec


def _has_threads() -> bool:
    """Daemon threads are let be, since libraries keep them for as long as they are loaded."""
    return threading.active_count() > 1 and sum(not thread.daemon for thread in threading.enumerate()) > 1


def _has_children() -> bool:
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return False
    return True


def generator_states() -> dict[str, Any]:
    """Of the shared random generators, by module."""
    numpy = sys.modules.get("numpy.random")
    return {"random": random.getstate()} | ({"numpy": numpy.get_state()} if numpy else {})


def set_generator_states(states: dict[str, Any]) -> None:
    random.setstate(states["random"])
    if "numpy" in states:
        importlib.import_module("numpy.random").set_state(states["numpy"])
