"""The Ray actor on each node. Each call on it is a Ray task pinned to that node.

An actor, since a plain Ray task first asks the node for a worker: a second round trip for every task.
"""

import asyncio
import atexit
import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections import deque
from pathlib import Path

from broker.common import processes
from broker.common.messages.codec import decode, encode
from broker.common.messages.jobs import NodeConfig, Outcome
from volunteer.owner import machine
from volunteer.runner import agent_calls as calls
from volunteer.runner.cache import Cache
from volunteer.runner.child import RunnerProcess
from volunteer.runner.governor import Governor
from volunteer.runner.packages import Packages
from volunteer.runner.slot import Slot

REPLY_BYTES = 1 << 20


class Bundle:
    """Jobs that came in one Ray task, and their outcomes until they are collected."""

    def __init__(self, size: int, hold: float) -> None:
        self._hold = hold  # seconds that a finished job may wait for the rest
        self.outcomes: deque[Outcome] = deque()
        self.unfinished = self.uncollected = size
        self.hand_back: asyncio.TimerHandle | None = None
        self._eager = False
        self._loop = asyncio.get_running_loop()
        self._news = asyncio.Event()
        self._lock = threading.Lock()

    def deliver(self, outcome: Outcome) -> None:
        with self._lock:
            self.outcomes.append(outcome)
            self.unfinished -= 1
            wake, self._eager = self._eager or not self.unfinished, False
        if wake:
            self._loop.call_soon_threadsafe(self._news.set)

    def _grow_eager(self) -> None:
        with self._lock:
            self._eager = not self.outcomes
        if self.outcomes:
            self._news.set()

    async def collect(self) -> calls.Collected:
        while self.unfinished:
            self._news.clear()
            timer = self._loop.call_later(self._hold, self._grow_eager)
            await self._news.wait()
            timer.cancel()
            if self.outcomes:
                break
        taken, size = [], 0
        while self.outcomes and size < REPLY_BYTES:
            taken.append(outcome := self.outcomes.popleft())
            size += len(outcome.get("value", b"")) + len(outcome.get("printed", ""))
            size += len(outcome["fault"]["traceback"]) if "fault" in outcome else 0
        self.uncollected -= len(taken)
        return calls.Collected(taken, self.uncollected > 0)


class Agent:
    """Holds a node's cache, packages and slots, and answers the driver's calls."""

    def __init__(self, config: bytes) -> None:
        self._config: NodeConfig = decode(config, NodeConfig)
        root = Path(tempfile.mkdtemp(prefix="agent-", dir=self._config.folder))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
        processes.adopt_orphans()
        self._cache = Cache(root)
        installed = Path(self._config.folder or root, "packages")
        self._packages = Packages(installed, self._config.allow_pip)
        self._bundles: dict[int, Bundle] = {}
        self._cancelled: deque[int] = deque(maxlen=4096)  # a cancellation can overtake its job
        self._runners: dict[Path, int] = {}
        self._spawning = threading.Lock()
        busy = threading.Event()
        self._slots = [
            Slot(self._config, root / f"slot-{n}", self._cache, self._packages, self._start_child, busy)
            for n in range(self._config.slots)
        ]
        stored = [self._cache.blobs, self._cache.outbox, installed]
        self._governor = Governor(self._config, self._slots, busy, stored, self._kill_strays)

    def _start_child(self, scratch: Path) -> RunnerProcess:
        self._kill_strays()
        with self._spawning:
            child = RunnerProcess(self._config, scratch, self._cache.blobs)
            self._runners[scratch] = child.pid
        return child

    def _kill_strays(self) -> None:
        """End what a dead runner left behind, which has become this process's."""
        with self._spawning, self._packages.spawning:
            for pid in set(processes.children(os.getpid())) - {
                *self._runners.values(),
                *self._packages.installers,
            }:
                processes.send([pid], signal.SIGSTOP)
                processes.kill_descendants(pid)
                processes.send([pid], signal.SIGKILL)
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(pid, 0)

    async def call(self, message: bytes) -> bytes:
        return encode(await self._answer(decode(message, calls.AgentCall)))

    async def _answer(self, call: calls.AgentCall) -> object:
        match call:
            case calls.RunJobs():
                return await self._run(call)
            case calls.Collect():
                return await self._collect(call.job)
            case calls.Ping():
                return self._governor.saw_free_memory(machine.free_memory())
            case calls.Warm():
                for slot in self._slots:
                    await asyncio.wrap_future(slot.warm)
            case calls.Benchmark():
                idle = [slot for slot in self._slots if not slot.running]
                return await asyncio.wrap_future(idle[-1].measure()) if idle else None
            case calls.PutPiece():
                self._cache.put(call.digest, call.offset, call.data, call.size)
                for slot in self._slots:
                    slot.look_again()
            case calls.ForgetBlob():
                self._cache.forget(call.digest)
            case calls.InstallPackages():
                return await asyncio.to_thread(self._packages.install, call.requirements)
            case calls.CancelJobs():
                self._cancel(call.jobs)
            case calls.ReadResult():
                return self._cache.take_result(call.job, call.offset, call.length)
            case calls.DropResult():
                self._cache.drop_result(call.job)
        return None

    async def _run(self, call: calls.RunJobs) -> calls.Collected:
        slot, jobs = self._slots[call.slot], call.jobs
        key, ids = jobs[0]["id"], {job["id"] for job in jobs}
        bundle = self._bundles[key] = Bundle(len(jobs), call.hold)
        early = ids.intersection(self._cancelled) if self._cancelled else None
        if slot.add(jobs, bundle.deliver):
            ids.discard(key)  # nothing is ahead of it: it can only be waiting for its own arguments
        if early:
            self._cancel(list(early))
        if call.start_timeout is not None:
            loop = asyncio.get_running_loop()
            bundle.hand_back = loop.call_later(call.start_timeout, slot.withdraw, ids, "returned")
        return await self._collect(key)

    async def _collect(self, key: int) -> calls.Collected:
        bundle = self._bundles[key]
        collected = await bundle.collect()
        if not collected.more:
            del self._bundles[key]
            if bundle.hand_back:
                bundle.hand_back.cancel()
        return collected

    def _cancel(self, jobs: list[int]) -> None:
        self._cancelled.extend(jobs)
        for slot in self._slots:
            slot.withdraw(set(jobs), "cancelled")
            if (running := slot.running) and running.id in jobs:
                slot.stop(running, "cancelled")
