"""Undoes each task's changes to the process, so that the next task does not see them.

What a module does as it is imported is kept, since the module stays imported and will not do it again. So is
all that an initializer does.
"""

import _locale
import contextlib
import importlib
import importlib.machinery
import os
import random
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Mapping
from types import FrameType, ModuleType
from typing import Any

from broker.common.pickling import changes, module_state, state
from broker.common.pickling.loading import new_script
from broker.common.system import WINDOWS, clock, files, processes
from volunteer.runner.protocol import Reply, Scratch

_SYSTEM_RANDOM = random.SystemRandom()


class Hygiene:
    """Prepares the process for each task, and cleans up after it."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._path = scratch, list(sys.path)
        self._locale = _locale.setlocale(_locale.LC_ALL)
        self._entropy: random.Random = _SYSTEM_RANDOM
        self._environment: dict[str, str] = {}
        self._changed: set[str] = set()  # variables that the task has set or removed
        self._streams = sys.stdin, sys.stdout, sys.stderr
        self._seed = self._modules = 0
        self._settings = state.current_settings()  # the settings that each task starts with
        self._given, self._filters = self._settings, list(warnings.filters)
        self._loaded_modules = 0
        self._loads = processes.libraries_loaded()
        self._link = os.path.dirname(os.environ["TMPDIR"])  # to the runner's own folder, by a short path
        self._note_folders()
        self._initialized = False
        os.umask(umask := os.umask(0))
        self._umask = umask
        self._putenv, self._unsetenv = os.putenv, os.unsetenv
        os.putenv, os.unsetenv = self._set_variable, self._remove_variable  # `os.environ` calls these
        actions = dict.fromkeys(state.OF_LIBRARIES.values(), self._set_up_library)
        actions["numpy.random"] = self._seed_numpy
        sys.meta_path.insert(0, _AfterImport(actions))

    def _note_folders(self) -> None:
        self._temp = os.path.join(self._link, self._scratch.temp.name)  # it is emptied after each task
        self._own_folders = tuple(
            f"{one}{os.sep}" for one in (self._scratch.work, self._scratch.temp, self._temp)
        )

    def take_baseline(self) -> None:
        self._environment, self._changed = dict(os.environ), set()

    def keep_all(self) -> bool:
        """Each task is to start as the initializer has left things. Returns a reply's `kept_temp`."""
        self.take_baseline()
        module_state.keep()
        self._settings = state.current_settings()
        known = {name: value for name, value in self._settings.items() if name in self._given}
        state.kept.update(state.differences(known, self._given))
        self._filters, self._path = list(warnings.filters), list(sys.path)
        self._streams, self._locale = (sys.stdin, sys.stdout, sys.stderr), _locale.setlocale(_locale.LC_ALL)
        os.umask(umask := os.umask(0))
        self._umask, self._initialized = umask, True
        return self._has_temporary_files() and self._keep_temp()

    def _keep_temp(self) -> bool:
        before = self._temp
        self._scratch.keep_temp()
        self._note_folders()
        with contextlib.suppress(OSError):  # the agent makes it too
            self._scratch.temp.mkdir()
        for name in (name for name in files.TEMP_VARIABLES if os.environ.get(name) == before):
            os.environ[name] = self._environment[name] = self._temp
            tempfile.tempdir = None
        return True

    def _set_variable(self, name: Any, value: Any, /) -> None:
        self._putenv(name, value)
        if _is_importing(sys._getframe()):
            self._environment[os.fsdecode(name)] = os.fsdecode(value)
        self._changed.add(os.fsdecode(name))

    def _remove_variable(self, name: Any, /) -> None:
        self._unsetenv(name)
        if _is_importing(sys._getframe()):
            self._environment.pop(os.fsdecode(name), None)
        self._changed.add(os.fsdecode(name))

    def prepare(self, seed: int, repeatable: bool, checkpoint: str | None) -> None:
        """If the task is to be `repeatable`, even NumPy's new generators draw their entropy from the seed.

        One that is made before the `checkpoint` is restored must not repeat the earlier attempt's numbers.
        """
        new_script()
        self._undo_function()
        self._seed, self._modules = seed, len(sys.modules)
        self._entropy = random.Random(f"entropy {seed}{checkpoint or ''}") if repeatable else _SYSTEM_RANDOM
        self._given, self._loaded_modules = self._settings, self._modules
        state.replaced.clear()
        random.seed(seed)
        if numpy_random := sys.modules.get("numpy.random"):
            self._seed_numpy(numpy_random)

    def loaded(self) -> None:
        """Note the settings once the function is loaded, since importing its modules may change them."""
        self._loaded_modules = len(sys.modules)
        if state.replaced or self._loaded_modules != self._modules:
            self._given = state.current_settings()
            self._settings, self._filters = self._given | state.replaced, list(warnings.filters)

    def _set_up_library(self, module: ModuleType) -> None:
        """Give a library that has just been imported the settings that the function has brought for it."""
        names = [name for name, of in state.OF_LIBRARIES.items() if of == module.__name__]
        own = {name: value for name, value in state.current_settings().items() if name in names}
        state.apply({name: state.brought[name] for name in names if name in state.brought})
        self._settings = self._settings | own
        state.replaced.update({name: value for name, value in own.items() if name in state.brought})
        self._given = self._given | {n: value for n, value in state.current_settings().items() if n in names}

    def _seed_numpy(self, module: ModuleType) -> None:
        # The extra 1 keeps NumPy from drawing the same numbers as `random` does from this seed.
        module.seed([self._seed & 0xFFFFFFFF, self._seed >> 32 & 0xFFFFFFFF, 1])
        pid = os.getpid()
        module.bit_generator.randbits = lambda n: (
            self._entropy if os.getpid() == pid else _SYSTEM_RANDOM
        ).getrandbits(n)

    def generator_states(self) -> dict[str, Any]:
        """The states of the shared random generators, and of the source of new generators' seeds."""
        states = {"random": random.getstate()}
        if self._entropy is not _SYSTEM_RANDOM:
            states["entropy"] = self._entropy.getstate()
        return states | ({"numpy": numpy.get_state()} if (numpy := sys.modules.get("numpy.random")) else {})

    def set_generator_states(self, states: dict[str, Any]) -> None:
        random.setstate(states["random"])
        if "numpy" in states:
            importlib.import_module("numpy.random").set_state(states["numpy"])
        if "entropy" in states:
            self._entropy = random.Random()
            self._entropy.setstate(states["entropy"])
        elif self._entropy is not _SYSTEM_RANDOM:  # an earlier release saved none; it must not start over
            self._entropy.seed(f"entropy {self._seed} {states['random']}")

    def _undo_function(self) -> None:
        """Take back what the last function brought with it."""
        changes.forget_targets()
        module_state.undo()
        state.brought.clear()

    def clean_up(self, reply: Reply) -> None:
        """Undo the task's changes, and say in its reply if the process is no longer fit for another task."""
        if files.KEEPS_OPEN_FILES:
            os.chdir(self._scratch.work)
        if not WINDOWS:
            signal.alarm(0)
        os.umask(self._umask)
        sys.stdin, sys.stdout, sys.stderr = self._streams
        if not self._restore_settings() and not self._initialized:
            reply.dirty = "changed the settings of a library that it imported"
        if self._has_loaded_own_files():
            reply.dirty = "loaded code from its own files"
        self._undo_function()
        if self._changed:
            for name in list(self._changed):
                if name in self._environment:
                    os.environ[name] = self._environment[name]
                else:
                    self._unsetenv(name)
                    os.environ.pop(name, None)
            self._changed.clear()
            tempfile.tempdir = None
            clock.read_zone()
        if _locale.setlocale(_locale.LC_ALL) != self._locale:
            _locale.setlocale(_locale.LC_ALL, self._locale)
        if any(stream.closed for stream in self._streams) or (files.HAS_LINKS and not _is_link(self._link)):
            reply.dirty = "closed its output, or removed its temporary folder"
        elif not self._initialized and (
            processes.has_children() or _has_threads()
        ):  # or else they may be a pool's
            reply.dirty = "left a thread or a process running"
        elif not reply.dirty and self._needs_temporary_files():
            reply.kept_temp = self._keep_temp()

    def _restore_settings(self) -> bool:
        """Put the settings back. Returns False if a change could be either the task's or a new module's."""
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

    def _has_loaded_own_files(self) -> bool:
        """Whether the task has loaded code from its folders, which a later task would take for its own."""
        own = self._own_folders
        if sys.path != self._path:
            sys.path[:] = self._path = [
                p
                for p in sys.path
                if os.path.isabs(p) and not f"{os.path.normpath(p)}{os.sep}".startswith(own)
            ]
            sys.path_importer_cache.clear()
        for module in list(sys.modules.values()) if len(sys.modules) != self._modules else ():
            with contextlib.suppress(Exception):  # `getattr` would make a lazy module load itself
                if object.__getattribute__(module, "__dict__")["__file__"].startswith(own):
                    return True
        if not self._libraries_loaded():
            return False
        with contextlib.suppress(OSError), open("/proc/self/maps", errors="replace") as maps:
            return any(" r-xp " in line and any(folder in line for folder in own) for line in maps)
        return False

    def _libraries_loaded(self) -> bool:
        """Whether a shared library may have been loaded since the last call."""
        before, self._loads = self._loads, processes.libraries_loaded()
        return self._loads is None or self._loads != before

    def _needs_temporary_files(self) -> bool:
        """Whether a newly imported module may need temporary files, which the agent is about to remove."""
        process = sys.modules.get("multiprocessing.process")
        if process and str(process.current_process()._config.get("tempdir")).startswith(self._own_folders):
            return True
        return len(sys.modules) != self._modules and self._has_temporary_files()

    def _has_temporary_files(self) -> bool:
        try:
            return bool(os.listdir(self._temp))
        except OSError:
            return False


def _is_importing(frame: FrameType | None) -> bool:
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


class _AfterImport:
    """Calls an action with a module as soon as it has been imported."""

    def __init__(self, actions: Mapping[str, Callable[[ModuleType], None]]) -> None:
        self._actions = actions

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in self._actions:
            return None
        spec: Any = importlib.machinery.PathFinder.find_spec(name, path)
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_act(module: ModuleType) -> None:
                execute(module)
                self._actions[name](module)

            spec.loader.exec_module = execute_and_act
        return spec


def _is_link(path: str) -> bool:
    """Quicker than `os.path.islink`, whose `os.lstat` is watched."""
    try:
        return bool(os.readlink(path))
    except OSError:
        return False


def _has_threads() -> bool:
    """Whether the task left a thread running. Daemon threads do not count, since libraries keep their own."""
    return threading.active_count() > 1 and sum(not thread.daemon for thread in threading.enumerate()) > 1
