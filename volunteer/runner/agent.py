"""The Ray actor on each node. Each of its methods is called as a Ray task pinned to that node.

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
from typing import Any

from volunteer import machine
from volunteer.runner import tree
from volunteer.runner.cache import Cache
from volunteer.runner.child import Child, Conditions
from volunteer.runner.governor import Governor
from volunteer.runner.packages import Packages
from volunteer.runner.slot import Slot
from volunteer.runner.wire import Outcome, pack, unpack

REPLY_BYTES = 1 << 20

Reply = tuple[list[Outcome], bool]  # and whether there is more to collect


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

    async def collect(self) -> Reply:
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
        return taken, self.uncollected > 0


class Agent:
    def __init__(self, conditions: dict[str, Any]) -> None:
        self._conditions = Conditions(**conditions)
        root = Path(tempfile.mkdtemp(prefix="agent-", dir=self._conditions.folder))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
        tree.adopt_orphans()
        self._cache = Cache(root)
        installed = Path(self._conditions.folder or root, "packages")
        self._packages = Packages(installed, self._conditions.allow_pip)
        self._bundles: dict[int, Bundle] = {}
        self._cancelled: deque[int] = deque(maxlen=4096)  # a cancellation can overtake its job
        self._runners: dict[Path, int] = {}
        self._spawning = threading.Lock()
        busy = threading.Event()
        self._slots = [
            Slot(self._conditions, root / f"slot-{n}", self._cache, self._packages, self._start_child, busy)
            for n in range(self._conditions.slots)
        ]
        stored = [self._cache.blobs, self._cache.outbox, installed]
        self._governor = Governor(self._conditions, self._slots, busy, stored, self._kill_strays)

    def _start_child(self, scratch: Path) -> Child:
        self._kill_strays()
        with self._spawning:
            child = Child(self._conditions, scratch, self._cache.blobs)
            self._runners[scratch] = child.pid
        return child

    def _kill_strays(self) -> None:
        """End what a dead runner left behind, which has become this process's."""
        with self._spawning, self._packages.spawning:
            for pid in set(tree.children(os.getpid())) - {
                *self._runners.values(),
                *self._packages.installers,
            }:
                tree.send([pid], signal.SIGSTOP)
                tree.kill_descendants(pid)
                tree.send([pid], signal.SIGKILL)
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(pid, 0)

    async def warm(self) -> None:
        for slot in self._slots:
            await asyncio.wrap_future(slot.warm)

    async def ping(self) -> float:
        """The MB that tasks could take now, counting what they hold."""
        return self._governor.saw_free_memory(machine.free_memory())

    async def echo(self, load: bytes) -> None:
        """Does nothing, so that the time it takes is the link's."""

    async def measure(self) -> tuple[float, float] | None:
        idle = [slot for slot in self._slots if not slot.running]
        return await asyncio.wrap_future(idle[-1].measure()) if idle else None

    async def put(self, digest: str, offset: int, data: bytes, size: int) -> None:
        self._cache.put(digest, offset, data, size)
        for slot in self._slots:
            slot.look_again()

    async def forget(self, digest: str) -> None:
        self._cache.forget(digest)

    async def install(self, requirements: list[str]) -> str | None:
        return await asyncio.to_thread(self._packages.install, requirements)

    async def run(self, order: bytes) -> bytes:
        """Run jobs in order. Those that have not started within `patience` seconds are handed back.

        The order and the `Reply` are packed, since Ray passes plain bytes much faster than objects.
        """
        slot, jobs, patience, hold = unpack(order)
        key, ids = jobs[0]["id"], {job["id"] for job in jobs}
        bundle = self._bundles[key] = Bundle(len(jobs), hold)
        early = ids.intersection(self._cancelled) if self._cancelled else None
        if self._slots[slot].add(jobs, bundle.deliver):
            ids.discard(key)  # nothing is ahead of it: it can only be waiting for its own arguments
        if early:
            await self.cancel(list(early))
        if patience is not None:
            loop = asyncio.get_running_loop()
            bundle.hand_back = loop.call_later(patience, self._slots[slot].withdraw, ids, "returned")
        return await self.collect(key)

    async def collect(self, key: int) -> bytes:
        bundle = self._bundles[key]
        outcomes, more = await bundle.collect()
        if not more:
            del self._bundles[key]
            if bundle.hand_back:
                bundle.hand_back.cancel()
        return pack([outcomes, more])

    async def cancel(self, jobs: list[int]) -> None:
        self._cancelled.extend(jobs)
        for slot in self._slots:
            slot.withdraw(set(jobs), "cancelled")
            if (running := slot.running) and running.id in jobs:
                slot.stop(running, "cancelled")

    async def read_result(self, job: int, offset: int, length: int) -> bytes:
        return self._cache.take_result(job, offset, length)

    async def drop_result(self, job: int) -> None:
        self._cache.drop_result(job)
