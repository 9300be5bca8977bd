"""The node's runner processes.

A runner is bound to the `Key` of its first attempt, and runs only those that match. Idle runners are kept
for a while, since their imports and their initializers are done, and one unbound runner is kept ready.
"""

import contextlib
import functools
import itertools
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from broker.common.messages.attempts import WARM_TIME, AttemptSpec, Environment, NodeConfig
from broker.common.messages.manifest import Manifest
from broker.common.system import clock, processes
from broker.common.task_files import StoredFile
from volunteer.runner import access, disk
from volunteer.runner.cache import Cache
from volunteer.runner.environments.catalogue import Catalogue, Lacking, read_manifest
from volunteer.runner.environments.installer import Children
from volunteer.runner.environments.provider import OWN_PYTHON, Environments, Installed, Interpreter
from volunteer.runner.masking import Masker
from volunteer.runner.protocol import Bind
from volunteer.runner.slots.child import Died, Key, RunnerProcess
from volunteer.runner.slots.holdings import Holdings
from volunteer.runner.slots.leftovers import SMALL_DISK, SMALL_MEMORY

EXTRA_IDLE, EXTRA_IDLE_TIME = 3, 60.0  # idle runners beyond one a slot, and the seconds that they stay
FIRST_FILE_FIELDS = 5
FAILURE_STANDS = 1.0  # seconds; tasks that follow so closely share their initializer's second failure
FAILED = "the last one's initializer had failed"
CROWDED_OUT = "other clients' tasks had come between"
MOST_REMEMBERED = 256  # keys whose runners have ended


class InUse(Exception):
    """Other attempts hold the GPUs or the resources that this one needs."""


class KeepsCrashing(Exception):
    """The attempt's initializer has just crashed twice on this node, and never worked here."""


def _submitter(
    code: str | None, environment: Environment, installed: Installed
) -> tuple[Manifest | None, Lacking | None]:
    manifest = read_manifest(code)
    return manifest, Lacking.of(manifest, code, environment, installed) if manifest and code else None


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
        self._idle: dict[RunnerProcess, float] = {}  # when each became idle, earliest first
        self._spare: RunnerProcess | None = None
        self._numbers = itertools.count()
        self._lock, self._sharing = threading.Lock(), threading.RLock()
        self._holdings = Holdings[RunnerProcess](config.gpus, config.resources)  # under `_sharing`
        self._bound: dict[RunnerProcess, Key] = {}
        self._ended: dict[
            int, str
        ] = {}  # why the last runner did, by the hash of its key, which holds no secret
        # By the same: how often its initializer has crashed, when that last counted, and how.
        self._crashes: dict[int, tuple[int, float, str]] = {}
        self._submitter = functools.lru_cache(maxsize=32)(_submitter)

    def use_limits(self, payload: float, output: float) -> None:
        """The broker's, which a runner is told when it starts."""
        if (payload, output) != (self._config.payload, self._config.output):
            with self._lock:
                self._config = msgspec.structs.replace(self._config, payload=payload, output=output)
                spare, self._spare = self._spare, None
            self.give_up("the broker's limits had changed")
            if spare:
                self.retire(spare)

    def take(self, spec: AttemptSpec, slot: object) -> RunnerProcess:
        """A warm runner for the attempt. It may take as long as building the attempt's environment."""
        installed = self._environments.installed(spec["environment"])
        key = Key.of(spec, installed)
        with self._lock:
            fitting = [child for child in self._idle if child.key == key]
            if child := max(fitting, key=lambda child: child.user is slot, default=None):
                del self._idle[child]
        if child and (why := self._why_unfit(child, spec)):
            self.retire(child, why)
            return self.take(spec, slot)
        if child is None:
            self._check_crashes(key)
            child = self._take_new(spec, key)
        elif key.initializer:
            child.resume("idle")
        child.user = slot
        return child

    def _why_unfit(self, child: RunnerProcess, spec: AttemptSpec) -> str | None:
        if child.failed_at:
            stands = child.is_second_try and time.monotonic() < child.failed_at + FAILURE_STANDS
            if self._works(child.key) or spec["retried"] or not stands:
                return FAILED
        if not child.alive():
            return "the last one had died"
        function, child.function = child.function, spec["function"]
        if spec["cached"] and not spec["initializer"] and function != child.function and child.has_leaks():
            return "another function had changed your modules there, which a cached task must not see"
        return None

    def _works(self, key: Key | None) -> bool:
        with self._lock:
            return any(key == own and child.has_succeeded for child, own in self._bound.items())

    def note_crash(self, child: RunnerProcess, message: str) -> None:
        """It has died in its initializer."""
        with self._lock:
            count = self._crashes.pop(hash(child.key), (0,))[0] + 1
            self._crashes[hash(child.key)] = (count, time.monotonic(), message)
            if len(self._crashes) > MOST_REMEMBERED:
                del self._crashes[next(iter(self._crashes))]

    def _check_crashes(self, key: Key) -> None:
        works, now = self._works(key), time.monotonic()
        with self._lock:
            count, at, message = self._crashes.get(hash(key), (0, 0.0, ""))
            if works:
                self._crashes.pop(hash(key), None)
            elif count > 1 and now < at + FAILURE_STANDS:
                self._crashes[hash(key)] = (count, now, message)
                raise KeepsCrashing(message)

    def _take_new(self, spec: AttemptSpec, key: Key) -> RunnerProcess:
        code = self._cache.code_folder(key.code) if key.code else None
        child = self.take_unbound(key.installed.python)
        try:
            if key.gpus or key.resources:
                self._hold(child, key)
            with self._lock:
                child.key, child.cold, self._bound[child] = key, self._why_cold(key), key
                child.is_second_try, child.function = child.cold == FAILED, spec["function"]
                child.was_missed = child.cold == CROWDED_OUT
            self._bind(child, spec, code, key.installed)
        except (OSError, InUse):
            self.retire(child)
            raise
        return child

    def _hold(self, child: RunnerProcess, key: Key) -> None:
        with self._sharing:
            with self._lock:
                if (plan := self._holdings.plan(key.gpus, key.gpu_memory, key.resources, self._idle)) is None:
                    raise InUse
                for other in plan[1]:
                    del self._idle[other]
            for other in plan[1]:
                self.retire(other, "another task had needed the last one's GPU or resources")
            self._holdings.held[child], child.gpus = plan[0], plan[0].gpus

    def _why_cold(self, key: Key) -> str:
        if why := self._ended.pop(hash(key), None):
            return why
        if key in self._bound.values():
            return "the warm ones on its node were busy"
        if any(other.session == key.session for other in self._bound.values()):
            return (
                "its client's others on that node had other code, packages or options, or another initializer"
            )
        return "its client had none on that node yet"

    def _bind(self, child: RunnerProcess, spec: AttemptSpec, code: str | None, installed: Installed) -> None:
        manifest, lacking = self._submitter(code, spec["environment"], installed)
        if lacking and lacking.packages:
            folder = child.scratch.root.with_suffix(".catalogue")
            child.catalogue = Catalogue(lacking, self._environments, folder, child.scratch.wants)
        zone = {"TZ": named} if manifest and (named := clock.zone_variable(manifest.time_zone)) else {}
        given, env = access.access_for(self._config, spec["data"], child.gpus), dict(spec["env"])
        child.environment = spec["environment"] if installed.conda else None
        child.printed.masker = Masker(env[name] for name in spec["secrets"])
        request = Bind(
            code=code,
            packages=str(installed.packages) if installed.packages else None,
            cores=spec["cores"],
            env=zone | dict(installed.conda.variables if installed.conda else ()) | env | given.variables,
            catalogue=str(child.catalogue.folder) if child.catalogue else None,
            file_fields=len(StoredFile._fields) if manifest else FIRST_FILE_FIELDS,
            secrets=spec["secrets"],
            initializer=spec["initializer"],
            cached=spec["cached"],
            encoding=manifest.encoding if manifest else "utf-8",
            conda=str(installed.conda.prefix) if installed.conda else None,
            other_python=installed.has_other_python,
            programs=given.programs,
            writable=given.writable,
            readable=given.readable,
        )
        child.send(request)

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
        """Start a spare runner if there is none, without waiting for it.

        Call it only from a long-lived thread, since a runner dies with the thread that started it.
        """
        if self._spare is None:
            with contextlib.suppress(OSError):
                self.give_back(self._start(OWN_PYTHON))

    def give_back(self, child: RunnerProcess) -> None:
        """Take a runner back and empty its folders. One that keeps on growing is retired."""
        config, leftovers = self._config, child.leftovers
        tidy = child.folders.untouched() or self._tidy(child)
        step = max(SMALL_MEMORY, config.memory / config.slots / 4)
        growing = leftovers.keeps_growing(child.resident - child.empty, step, SMALL_DISK * config.disk)
        surplus: RunnerProcess | None = child
        with self._lock:
            if child.config is not self._config:
                why = "the broker's limits had changed"
            elif child.key is None:
                why, (surplus, self._spare) = (
                    "",
                    (None, child) if self._spare is None else (child, self._spare),
                )
            elif not tidy:
                why = "the last one's folders could not be emptied"
            elif growing:
                why = f"the last one kept growing, to {leftovers}"
            else:
                why, self._idle[child], surplus = CROWDED_OUT, time.monotonic(), None
                if len(self._idle) > config.slots + EXTRA_IDLE:
                    # Those that have loaded much must not keep out one whose client keeps coming back.
                    surplus = min(self._idle, key=lambda one: self._is_dear(one) or one.was_missed)
                    del self._idle[surplus]
        if surplus:
            self.retire(surplus, why)

    def _tidy(self, child: RunnerProcess) -> bool:
        scratch = child.scratch
        try:
            for folder in (scratch.work, scratch.temp, scratch.out):
                disk.clear(folder)
                if os.listdir(folder):
                    return False
            child.leftovers.measure_disk(scratch)
            if not os.listdir(scratch.home):
                child.folders.mark()
        except OSError:
            return False
        return True

    def retire(self, child: RunnerProcess, why: str = "") -> str:
        """End a runner, and return a phrase that says how it ended. `why` is for the task that misses it."""
        ending = child.close()
        self._children.pids.discard(child.pid)
        with self._lock:
            if (key := self._bound.pop(child, None)) and why:
                self._ended[hash(key)] = why
                if len(self._ended) > MOST_REMEMBERED:
                    del self._ended[next(iter(self._ended))]
        if key and (key.gpus or key.resources):
            with self._sharing:
                self._holdings.held.pop(child, None)
        return ending

    def give_up(self, why: str, chosen: Callable[[RunnerProcess], object] = lambda child: True) -> None:
        """Retire idle runners."""
        with self._sharing:  # or what they hold would seem to be in use
            with self._lock:
                old = [child for child in self._idle if chosen(child)]
                for child in old:
                    del self._idle[child]
            for child in old:
                self.retire(child, why)

    @staticmethod
    def _is_dear(child: RunnerProcess) -> bool:
        """Whether it has loaded much, which is worth keeping at first and is in the owner's way later."""
        return bool(child.leftovers.counted_memory or child.leftovers.has_files(child.scratch))

    def trim(self) -> None:
        """Retire the runners that have been idle too long, and stop what initializers left running."""
        now = time.monotonic()
        with self._lock:
            idle = {child: now - since for child, since in self._idle.items()}
            for child in idle:
                if child.key and child.key.initializer and idle[child] > 1.0:
                    child.pause("idle")
        extra = list(idle)[: max(0, len(idle) - self._config.slots)]

        def is_old(child: RunnerProcess) -> bool:
            key, seconds = child.key, now - self._idle[child]
            if key and (key.initializer or key.secrets or key.gpus or key.resources or self._is_dear(child)):
                return seconds > WARM_TIME
            return child in extra and seconds > EXTRA_IDLE_TIME

        self.give_up("the last one had been idle for too long", is_old)

    def idle_memory(self) -> float:
        return sum(child.leftovers.counted_memory for child in self.idle())

    def free_memory(self) -> bool:
        """Of the idle runners that hold much, retire the oldest. Returns whether there was one."""
        if first := next((child for child in self.idle() if child.leftovers.counted_memory), None):
            self.give_up("other work had needed the last one's memory", lambda child: child is first)
        return first is not None

    def free_disk(self) -> None:
        self.give_up(
            "other work had needed the last one's disk", lambda one: one.leftovers.has_files(one.scratch)
        )

    def idle(self) -> list[RunnerProcess]:
        with self._lock:
            return list(self._idle)

    def kill_strays(self) -> None:
        """Kill the processes that dead runners left behind, which this process has adopted."""
        with self._children.lock:
            processes.kill_strays(lambda: self._children.pids)
