"""The Ray actor on each node. Each call on it is a Ray task pinned to that node.

An actor, since a plain Ray task first asks the node for a worker: a second round trip for every task.
"""

import asyncio
import atexit
import os
import shutil
import tempfile
import threading
from collections import deque
from pathlib import Path

from broker.common import processes
from broker.common.messages.codec import decode, encode
from broker.common.messages.jobs import Environment, Job, NodeConfig, Outcome
from broker.common.ray.launcher import FOLDER_VARIABLE
from volunteer.owner import machine
from volunteer.runner import agent_calls as calls
from volunteer.runner.cache import Cache
from volunteer.runner.environments import Environments
from volunteer.runner.governor import Governor
from volunteer.runner.housekeeping import Housekeeping
from volunteer.runner.installer import Children
from volunteer.runner.runners import Runners
from volunteer.runner.running import Running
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

    def __init__(self, encoded: bytes) -> None:
        config: NodeConfig = decode(encoded, NodeConfig)
        root = Path(tempfile.mkdtemp(prefix="agent-", dir=config.folder))
        short = Path(tempfile.mkdtemp(prefix="t", dir=os.environ.get(FOLDER_VARIABLE, "/tmp")))
        for folder in (root, short):
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
        processes.adopt_orphans()
        if not config.network:  # Ray has connected to these, and no task must
            for socket in short.parent.glob("session_*/sockets/*"):
                socket.unlink(missing_ok=True)
        children, busy = Children(), threading.Event()
        self._cache = cache = Cache(root, config.disk, self._blobs_in_use)
        installed = Path(config.folder or root, "packages")
        self._environments = Environments(
            config, installed, root / "runtime", children, self._environments_in_use
        )
        self._runners = Runners(config, root / "runners", short, cache, self._environments, children)
        self._next_call = 0
        self._early: dict[int, asyncio.Future[None]] = {}
        self._bundles: dict[int, Bundle] = {}
        self._cancelled: deque[int] = deque(maxlen=4096)  # a cancellation can overtake its job
        self._slots = [
            Slot(config, cache, self._environments, self._runners, busy) for _ in range(config.slots)
        ]
        self._governor = Governor(config, self._slots, busy)
        self._housekeeping = Housekeeping(config, self._slots, cache, self._environments, self._runners)

    def _jobs(self) -> list[Job]:
        return [entry.job for slot in self._slots for entry in slot.entries()]

    def _started(self) -> list[Running]:
        return [running for slot in self._slots for running in slot.started()]

    def _blobs_in_use(self) -> set[str]:
        code = {key.code for key in self._runners.idle_keys() if key.code}
        return code.union(*(job["blobs"] for job in self._jobs()))

    def _environments_in_use(self) -> set[Environment]:
        return {job["environment"] for job in self._jobs()}

    async def call(self, number: int, message: bytes) -> bytes:
        """Ray may start an actor's coroutines out of order, so each waits for the turn of its number."""
        if number != self._next_call:
            self._early[number] = asyncio.get_running_loop().create_future()
            await self._early[number]
        self._next_call += 1
        if following := self._early.pop(self._next_call, None):
            following.set_result(None)
        return encode(await self._answer(decode(message, calls.AgentCall)))

    async def _answer(self, call: calls.AgentCall) -> object:
        match call:
            case calls.RunJobs():
                return await self._run(call)
            case calls.Collect():
                return await self._collect(call.job)
            case calls.Ping():
                return self._pong()
            case calls.Warm():
                for slot in self._slots:
                    await asyncio.wrap_future(slot.warm)
            case calls.Benchmark():
                wide = any(job["cores"] > 1 for job in self._jobs())  # it works on other slots' cores
                idle = [slot for slot in self._slots if not slot.entries() and not slot.frozen_since]
                return await asyncio.wrap_future(idle[-1].measure()) if idle and not wide else None
            case calls.PutPiece():
                wanted = self._cache.put(call.digest, call.transfer, call.offset, call.data)
                self._look_again()
                return wanted
            case calls.Prepare():
                return await asyncio.to_thread(self._environments.prepare, call.environment, call.build)
            case calls.Lend():
                self._lend(call)
            case calls.SaveCheckpoints():
                for running in self._started():
                    running.ask_for_checkpoint(0.0, at_once=True)
            case calls.CancelJobs():
                self._cancel(call.jobs)
            case calls.ResumeJob():
                for slot in self._slots:
                    slot.put_first(call.job)
            case calls.ReadBlob():
                return self._cache.read(call.name, call.offset, call.length)
            case calls.Fetched():
                for name in call.names if call.keep else ():
                    self._cache.keep(name)
                self._cache.drop(call.names)
                for running in self._started():
                    if running.job["id"] == call.job:
                        running.checkpoint_fetched()
        return None

    def _look_again(self) -> None:
        for slot in self._slots:
            slot.look_again()

    def _pong(self) -> calls.Pong:
        started = self._started()
        return calls.Pong(
            memory=self._governor.saw_free_memory(machine.free_memory()),
            updates=[update for running in started if (update := running.update())],
            checkpoints=[saved for running in started if (saved := running.take_checkpoint())],
            evicted=self._cache.take_evicted(),
        )

    def _lend(self, call: calls.Lend) -> None:
        """A job of several cores is frozen as soon as any slot is."""
        self._housekeeping.hold = call.hold
        for number, slot in enumerate(self._slots):
            wide = any(entry.job["cores"] > 1 for entry in slot.entries())
            slot.freeze(number >= call.slots or (wide and call.slots < len(self._slots)))
            if slot.frozen_since:
                slot.end(lambda entry: not entry.running, "returned")

    async def _run(self, call: calls.RunJobs) -> calls.Collected:
        slot, jobs = self._slots[call.slot], call.jobs
        key, ids = jobs[0]["id"], {job["id"] for job in jobs}
        bundle = self._bundles[key] = Bundle(len(jobs), call.hold)
        own = {digest for job in jobs for digest in job["blobs"]} if call.blobs else set()
        for digest, size, data in call.blobs:
            self._cache.expect(digest, size, key, data, own)
        early = ids.intersection(self._cancelled) if self._cancelled else None
        if slot.add(jobs, bundle.deliver, call.before):
            ids.discard(key)  # nothing is ahead of it: it can only be waiting for its own arguments
        if early:
            self._cancel(list(early))
        if call.start_timeout is not None:
            bundle.hand_back = asyncio.get_running_loop().call_later(call.start_timeout, slot.hand_back, ids)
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
        ids = set(jobs)
        for slot in self._slots:
            slot.end(lambda entry: entry.job["id"] in ids, "cancelled")
