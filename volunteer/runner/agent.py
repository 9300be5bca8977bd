"""Runs the attempts on a node, and answers the driver's calls.

On a volunteer it is a process of its own, which outlives Ray and the link: see `agent_server`. On a cluster
that someone else runs, it lives in the Ray actor.
"""

import atexit
import os
import shutil
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path

from broker.common.messages.attempts import AttemptSpec, Environment, Held, Holdings, NodeConfig, Outcome
from broker.common.messages.codec import decode, encode
from broker.common.ray.launcher import FOLDER_VARIABLE
from broker.common.system import processes
from volunteer.owner import machine
from volunteer.runner import agent_calls as calls
from volunteer.runner.bundles import Bundles
from volunteer.runner.cache import Cache
from volunteer.runner.environments.installer import Children
from volunteer.runner.environments.provider import Environments
from volunteer.runner.limits.governor import Governor
from volunteer.runner.limits.housekeeping import Housekeeping
from volunteer.runner.outbox import FOLDER, Outbox
from volunteer.runner.slots.runners import Runners
from volunteer.runner.slots.running import Running
from volunteer.runner.slots.slot import Slot


class Agent:
    """Holds a node's cache, packages and slots, and answers the driver's calls."""

    def __init__(self, config: NodeConfig) -> None:
        root = Path(tempfile.mkdtemp(prefix="agent-", dir=config.folder))
        short = Path(tempfile.mkdtemp(prefix="t", dir=os.environ.get(FOLDER_VARIABLE, "/tmp")))
        for folder in (root, short):
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
        processes.adopt_orphans()
        processes.return_freed_memory()
        children, busy = Children(), threading.Event()
        self._cache = cache = Cache(root, config.disk, self._blobs_in_use, lambda: self.runners.free_disk())
        self._outbox = outbox = Outbox(Path(config.folder or root, FOLDER))
        installed = Path(config.folder or root, "packages")
        self._environments = Environments(
            config, installed, root / "runtime", cache.blobs, children, self._environments_in_use
        )
        self.runners = Runners(config, root / "runners", short, cache, self._environments, children)
        self._turn, self._next_order = threading.Condition(), 0
        self._early: dict[int, tuple[Callable[[], None], Callable[[], object]]] = {}
        # A cancellation can arrive before its attempt, if the broker decided on both at once.
        self._cancelled: deque[int] = deque(maxlen=4096)
        self._bundles = Bundles(calls.most_collecting(config.slots), outbox)
        self._slots = [
            Slot(config, cache, outbox, self._environments, self.runners, busy) for _ in range(config.slots)
        ]
        self._governor = Governor(config, self._slots, self.runners, busy)
        self._housekeeping = Housekeeping(
            config, self._slots, cache, outbox, self._environments, self.runners
        )
        self._speed: calls.Speed | None = None
        self._lending = threading.Lock()
        self._lent: dict[str, tuple[int, float]] = {}  # slots and hold, as the owner and the broker last said

    def _specs(self) -> list[AttemptSpec]:
        return [entry.spec for slot in self._slots for entry in slot.entries()]

    def started(self) -> list[Running]:
        return [running for slot in self._slots for running in slot.started()]

    def _blobs_in_use(self) -> set[str]:
        code = {child.key.code for child in self.runners.idle() if child.key and child.key.code}
        return code.union(*(spec["blobs"] for spec in self._specs()))

    def _environments_in_use(self) -> set[Environment]:
        children = [*self.runners.idle(), *(running.child for running in self.started())]
        supplied = (child.catalogue.in_use for child in children if child.catalogue)
        warm = {child.environment for child in children if child.environment}
        return {spec["environment"] for spec in self._specs()}.union(warm, *supplied)

    def call(self, message: bytes) -> bytes:
        return encode(self._answer(decode(message, calls.AgentCall)))

    def _answer(self, call: calls.AgentCall) -> object:
        match call:
            case calls.RunAttempts():
                self._run(call)
                return self._bundles.collect(call.connection)
            case calls.Collect():
                return self._bundles.collect(call.connection)
            case calls.Ping():
                self._bundles.stored(call.stored)
                return self._pong()
            case calls.Connect():
                return self._connect()
            case calls.Adopt():
                self._wait_in_order(call, partial(self._adopt, set(call.attempts)))
                return self._bundles.collect(call.connection)
            case calls.Warm():
                for slot in self._slots:
                    slot.warm.result()
            case calls.Benchmark():
                # Such an attempt also uses other slots' cores.
                multi_core = any(spec["cores"] > 1 for spec in self._specs())
                # A frozen node runs its first, since it cannot join to deliver its results without one.
                usable = [slot for slot in self._slots if not slot.frozen_since or not self._speed]
                idle = [slot for slot in usable if not slot.entries()]
                speed = idle[-1].measure().result() if idle and not multi_core else None
                self._speed = speed or self._speed
                return speed
            case calls.PutPiece():
                return self._wait_in_order(call, partial(self._put, call))
            case calls.Prepare():
                return self._environments.prepare(call.environment, call.build, call.lock)
            case calls.ReadBlob():
                return self._outbox.read(call.name, call.offset, call.length)
            case calls.Order():
                self._in_order(call, partial(self._apply, call))
        return None

    def _in_order(
        self, order: calls.Order, action: Callable[[], None], instead: Callable[[], object] = tuple
    ) -> None:
        """Run `action` once every order with a lower number has taken effect.

        Ray's calls can overtake each other. One that arrives early leaves its action for the late call to
        run. If that never comes, `instead` is run when the next driver does.
        """
        with self._turn:
            if order.connection != self._bundles.connection:
                return
            self._early[order.number] = (action, instead)
            while due := self._early.pop(self._next_order, None):
                self._next_order += 1
                due[0]()
            self._turn.notify_all()

    def _wait_in_order(self, order: calls.Order, action: Callable[[], object]) -> object:
        """Returns what `action` does, or None if another driver has come first."""
        done = Future[object]()
        self._in_order(order, lambda: done.set_result(action()))
        with self._turn:
            self._turn.wait_for(lambda: done.done() or order.connection != self._bundles.connection)
        return done.result() if done.done() else None

    def _connect(self) -> calls.Connected:
        with self._turn:
            self.cut_off()
            for _, instead in self._early.values():
                instead()
            restarted, (ended, unfinished) = not self._bundles.connection, self._bundles.connect()
            self._early, self._next_order, now = {}, 0, time.monotonic()
            self._cancelled.clear()
            self._turn.notify_all()
        held = {one["id"]: Held(one["id"], one["run_time"], True) for one in ended}
        for running in self.started():
            if (number := running.spec["id"]) in unfinished:
                running.report_afresh()
                held[number] = Held(number, running.run_time(now), False)
        ending = [Held(number, 0.0, True) for number in unfinished - held.keys()]  # just as this was asked
        return calls.Connected(
            self._bundles.connection, Holdings([*ending, *held.values()], restarted), self._speed
        )

    def _adopt(self, wanted: set[int]) -> None:
        unwanted = self._bundles.adopt(wanted)
        for slot in self._slots:
            slot.end(lambda entry: entry.spec["id"] in unwanted, "cancelled")

    def cut_off(self) -> None:
        """The driver has gone. What has started goes on, and the broker will place the rest again."""
        self._bundles.go_offline()
        for slot in self._slots:
            slot.hand_back()
        self._cache.cut_off()
        self.lend("broker", len(self._slots), 0.0)

    def hand_back_all(self, timeout: float) -> None:
        """The agent is about to end. The outcomes are left on disk."""
        self.cut_off()
        for slot in self._slots:
            slot.end(lambda entry: True, "returned")
        self._bundles.wait_until_empty(timeout)

    def save_checkpoints(self) -> None:
        for running in self.started():
            running.ask_for_checkpoint(time.monotonic(), at_once=True)

    def _apply(self, order: calls.Order) -> None:
        match order:
            case calls.Lend():
                self.lend("broker", order.slots, order.hold)
            case calls.SaveCheckpoints():
                self.save_checkpoints()
            case calls.CancelAttempts():
                self._cancel(order.attempts)
            case calls.ResumeAttempt():
                for slot in self._slots:
                    slot.put_first(order.attempt)
            case calls.KeepBlobs():
                for name in order.names:
                    self._cache.keep(self._outbox.folder / name)
            case calls.CheckpointFetched():
                for running in self.started():
                    if running.spec["id"] == order.attempt:
                        running.checkpoint_fetched(order.run_time)

    def _put(self, piece: calls.PutPiece) -> int | None:
        written = self._cache.put(piece.digest, piece.transfer, piece.offset, piece.data)
        for slot in self._slots:
            slot.wake()
        return written

    def _pong(self) -> calls.Pong:
        started = self.started() if self._bundles.reporting else []
        return calls.Pong(
            memory=self.look_at_memory(),
            updates=[update for running in started if (update := running.update())],
            checkpoints=[saved for running in started if (saved := running.take_checkpoint())],
            evicted=self._cache.take_evicted(),
        )

    def look_at_memory(self) -> float:
        return self._governor.saw_free_memory(machine.free_memory())

    def lend(self, whose_word: str, slots: int, hold: float) -> None:
        """Freeze the slots that either the owner or the broker says are not lent now.

        An attempt of several cores freezes if any slot does. One with GPUs is handed back, since a frozen
        process keeps their memory.
        """
        with self._lending:
            self._lent[whose_word] = (slots, hold)
            slots, self._housekeeping.hold = min(self._lent.values())
            for number, slot in enumerate(self._slots):
                multi_core = any(entry.spec["cores"] > 1 for entry in slot.entries())
                slot.freeze(number >= slots or (multi_core and slots < len(self._slots)))
                if slot.frozen_since:
                    slot.hand_back()
                    slot.end(lambda entry: entry.spec["gpus"] > 0, "returned")

    def _run(self, call: calls.RunAttempts) -> None:
        slot, specs = self._slots[call.slot], call.attempts
        key, ids = specs[0]["id"], {spec["id"] for spec in specs}

        def add() -> None:
            own = {digest for spec in specs for digest in spec["blobs"]} if call.blobs else set()
            for digest, size, data in call.blobs:
                self._cache.expect(digest, size, key, data, own)
            deliver, cancelled = partial(self._bundles.deliver, bundle), ids.intersection(self._cancelled)
            for attempt in cancelled:
                deliver(Outcome(id=attempt, ending="cancelled", run_time=0.0))
            wanted = [spec for spec in specs if spec["id"] not in cancelled] if cancelled else specs
            if wanted and slot.add(wanted, deliver, call.before):
                # It is first in the queue, so it can only be waiting for its own arguments.
                ids.discard(wanted[0]["id"])
            if call.start_timeout is not None:
                self._bundles.hand_back_after(bundle, call.start_timeout)

        def hand_back() -> None:
            for attempt in ids:
                self._bundles.deliver(bundle, Outcome(id=attempt, ending="returned", run_time=0.0))

        with self._turn:
            if call.connection == self._bundles.connection:
                bundle = self._bundles.open(ids, call.hold, partial(slot.hand_back, ids))
                self._in_order(call, add, hand_back)

    def _cancel(self, attempts: list[int]) -> None:
        self._cancelled.extend(attempts)
        ids = set(attempts)
        for slot in self._slots:
            slot.end(lambda entry: entry.spec["id"] in ids, "cancelled")
