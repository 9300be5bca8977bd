"""The Ray actor on each node. Each call on it is a Ray task pinned to that node.

An actor, since a plain Ray task first asks the node for a worker: a second round trip for every task. It has
threads, since a call on an asyncio actor passes between threads four times more.
"""

import atexit
import os
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from broker.common import processes
from broker.common.messages.codec import decode, encode
from broker.common.messages.jobs import Environment, Job, NodeConfig, Outcome
from broker.common.ray.launcher import FOLDER_VARIABLE
from volunteer.owner import machine
from volunteer.runner import agent_calls as calls
from volunteer.runner.bundles import Bundles
from volunteer.runner.cache import Cache
from volunteer.runner.environments import Environments
from volunteer.runner.governor import Governor
from volunteer.runner.housekeeping import Housekeeping
from volunteer.runner.installer import Children
from volunteer.runner.runners import Runners
from volunteer.runner.running import Running
from volunteer.runner.slot import Slot


class Agent:
    """Holds a node's cache, packages and slots, and answers the driver's calls."""

    def __init__(self, encoded: bytes) -> None:
        config: NodeConfig = decode(encoded, NodeConfig)
        root = Path(tempfile.mkdtemp(prefix="agent-", dir=config.folder))
        short = Path(tempfile.mkdtemp(prefix="t", dir=os.environ.get(FOLDER_VARIABLE, "/tmp")))
        for folder in (root, short):
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
        processes.adopt_orphans()
        processes.return_freed_memory()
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
        self._turn, self._next_order = threading.Condition(), 0
        self._early: dict[int, Callable[[], None]] = {}
        self._cancelled: deque[int] = deque(maxlen=4096)  # the broker holds jobs back while its disk is full
        self._bundles = Bundles(calls.most_collecting(config.slots))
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

    def call(self, message: bytes) -> bytes:
        return encode(self._answer(decode(message, calls.AgentCall)))

    def _answer(self, call: calls.AgentCall) -> object:
        match call:
            case calls.RunJobs():
                self._run(call)
                return self._bundles.collect()
            case calls.Collect():
                return self._bundles.collect()
            case calls.Ping():
                return self._pong()
            case calls.Warm():
                for slot in self._slots:
                    slot.warm.result()
            case calls.Benchmark():
                wide = any(job["cores"] > 1 for job in self._jobs())  # it works on other slots' cores
                idle = [slot for slot in self._slots if not slot.entries() and not slot.frozen_since]
                return idle[-1].measure().result() if idle and not wide else None
            case calls.PutPiece():
                return self._put(call)
            case calls.Prepare():
                return self._environments.prepare(call.environment, call.build)
            case calls.ReadBlob():
                return self._cache.read(call.name, call.offset, call.length)
            case calls.Order():
                self._in_turn(call, partial(self._obey, call))
        return None

    def _in_turn(self, order: calls.Order, action: Callable[[], None]) -> None:
        """Ray's calls can overtake each other.

        One that is early leaves its action to the one that it overtook.
        """
        with self._turn:
            self._early[order.number] = action
            while due := self._early.pop(self._next_order, None):
                self._next_order += 1
                due()
            self._turn.notify_all()

    def _obey(self, order: calls.Order) -> None:
        match order:
            case calls.Lend():
                self._lend(order)
            case calls.SaveCheckpoints():
                for running in self._started():
                    running.ask_for_checkpoint(0.0, at_once=True)
            case calls.CancelJobs():
                self._cancel(order.jobs)
            case calls.ResumeJob():
                for slot in self._slots:
                    slot.put_first(order.job)
            case calls.Fetched():
                for name in order.names if order.keep else ():
                    self._cache.keep(name)
                self._cache.drop(order.names)
                for running in self._started():
                    if running.job["id"] == order.job:
                        running.checkpoint_fetched()

    def _put(self, piece: calls.PutPiece) -> bool:
        self._in_turn(piece, lambda: None)
        with self._turn:
            self._turn.wait_for(lambda: self._next_order > piece.number)
        wanted = self._cache.put(piece.digest, piece.transfer, piece.offset, piece.data)
        for slot in self._slots:
            slot.look_again()
        return wanted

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

    def _run(self, call: calls.RunJobs) -> None:
        slot, jobs = self._slots[call.slot], call.jobs
        key, ids = jobs[0]["id"], {job["id"] for job in jobs}
        bundle = self._bundles.open(len(jobs), call.hold, partial(slot.hand_back, ids))

        def add() -> None:
            own = {digest for job in jobs for digest in job["blobs"]} if call.blobs else set()
            for digest, size, data in call.blobs:
                self._cache.expect(digest, size, key, data, own)
            deliver, cancelled = partial(self._bundles.deliver, bundle), ids.intersection(self._cancelled)
            for job in cancelled:
                deliver(Outcome(id=job, ending="cancelled", run_time=0.0))
            wanted = [job for job in jobs if job["id"] not in cancelled] if cancelled else jobs
            if wanted and slot.add(wanted, deliver, call.before):
                ids.discard(wanted[0]["id"])  # it leads, so it can only be waiting for its own arguments
            if call.start_timeout is not None:
                self._bundles.hand_back_after(bundle, call.start_timeout)

        self._in_turn(call, add)

    def _cancel(self, jobs: list[int]) -> None:
        self._cancelled.extend(jobs)
        ids = set(jobs)
        for slot in self._slots:
            slot.end(lambda entry: entry.job["id"] in ids, "cancelled")
