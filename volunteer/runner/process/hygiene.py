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
import warnings
from collections.abc import Callable
from types import FrameType, ModuleType
from typing import Any

from broker.common.pickling import state
from broker.common.pickling.loading import new_script


class Hygiene:
    """Prepares the process for each task, and cleans up after it."""

    def __init__(self) -> None:
        self._environment: dict[bytes, bytes] = {}
        self._changed: set[bytes] = set()  # variables that the task has set or removed
        self._streams = sys.stdin, sys.stdout, sys.stderr
        self._seed, self._repeatable, self._modules = 0, False, 0
        self._settings = state.current_settings()  # the process's own, which each task finds
        self._given, self._filters = self._settings, list(warnings.filters)
        self._loaded_modules = 0
        self._temp = os.environ["TMPDIR"]  # a link to the folder that is emptied after each task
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
        self._given, self._loaded_modules = self._settings, self._modules
        state.replaced.clear()
        random.seed(seed)
        if numpy_random := sys.modules.get("numpy.random"):
            self._seed_numpy(numpy_random)

    def loaded(self) -> None:
        """The function's modules are imported, and may have changed the settings."""
        self._loaded_modules = len(sys.modules)
        if state.replaced or self._loaded_modules != self._modules:
            self._given = state.current_settings()
            self._settings, self._filters = self._given | state.replaced, list(warnings.filters)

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
        settled = self._restore_settings()
        if self._changed:
            for name in list(self._changed):
                if name in self._environment:
                    os.environb[name] = self._environment[name]
                else:
                    self._unsetenv(name)
                    os.environb.pop(name, None)
            self._changed.clear()
            tempfile.tempdir = None
        spoilt = any(stream.closed for stream in self._streams) or not os.path.islink(self._temp)
        busy = _has_children() or _has_threads()
        return settled and not (spoilt or busy or self._counts_on_temporary_files())

    def _restore_settings(self) -> bool:
        """False if there is no telling whether a change was the task's, or a module's that it imported."""
        now = state.current_settings()
        state.apply(state.differences(now, self._settings))
        if "decimal" in now:
            sys.modules["decimal"].getcontext().clear_flags()
        # Only these filters change what a task gives. The others are mostly those of libraries.
        if any(one[0] == "error" and one not in self._filters for one in warnings.filters):
            kept = [one for one in warnings.filters if one[0] != "error" or one in self._filters]
            warnings.resetwarnings()
            warnings.filters[:] = kept  # type: ignore[index]
        imported = len(sys.modules) != self._loaded_modules
        return not imported or state.differences(now, self._given).keys().isdisjoint(state.OF_LIBRARIES)

    def _counts_on_temporary_files(self) -> bool:
        """The agent is about to remove them, and a module that has just been imported may still want them."""
        if (process := sys.modules.get("multiprocessing.process")) and process.current_process()._config.get(
            "tempdir"
        ):
            return True
        try:
            return len(sys.modules) != self._modules and bool(os.listdir(self._temp))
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
