"""One slot: a queue of attempts, and the thread that runs them.

The attempt that runs stays at the head of the queue. If another is put ahead of it, or the owner freezes the
slot, it is suspended: its processes are stopped, and it goes on when it is at the head again.
"""

import binascii
import contextlib
import os
import threading
import time
import zipfile
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from broker.common.errors import TaskError
from broker.common.messages.attempts import AttemptSpec, Ending, Fault, NodeConfig, Outcome
from broker.common.system import streams
from volunteer.runner import access
from volunteer.runner.agent_calls import Speed
from volunteer.runner.cache import Cache
from volunteer.runner.environments.provider import Environments, Unavailable
from volunteer.runner.outbox import Outbox
from volunteer.runner.protocol import Call, Reply
from volunteer.runner.slots import timing
from volunteer.runner.slots.child import Died, RunnerProcess
from volunteer.runner.slots.pipeline import Pipeline
from volunteer.runner.slots.runners import InUse, KeepsCrashing, Runners
from volunteer.runner.slots.running import Entry, Running

SPARE_AFTER = 0.2  # seconds that a slot idles before it starts a runner for the next session
ROOM_PAUSE = 0.5  # seconds before an attempt that found the disk full of others' files is handed back
GATHER_TIME = 0.002  # seconds for which a pipeline's replies gather, at most, before they are read


class Slot:
    """Runs one attempt at a time, each in a runner, and tells how it ended."""

    def __init__(
        self,
        config: NodeConfig,
        cache: Cache,
        outbox: Outbox,
        environments: Environments,
        runners: Runners,
        busy: threading.Event,
    ) -> None:
        self.running: Running | None = None  # the attempt that is on the CPU
        self.benchmarking = False
        self.child: RunnerProcess | None = None  # the runner that this slot used last
        self.warm: Future[None] = Future()
        self.frozen_since: float | None = None
        self._config, self._cache, self._outbox, self._busy = config, cache, outbox, busy
        self._environments, self._runners = environments, runners
        self._queue: deque[Entry] = deque()
        self._changed = threading.Condition()
        self._pipeline = Pipeline(self._changed, self.wake)
        self._interrupt, self._interrupter = streams.socket_pair()
        self._interrupter.setblocking(False)
        self._benchmark: Future[Speed | None] | None = None
        threading.Thread(target=self._serve, daemon=True).start()

    def entries(self) -> list[Entry]:
        with self._changed:
            return list(self._queue)

    def started(self) -> list[Running]:
        return [entry.running for entry in self.entries() if entry.running]

    def add(self, specs: list[AttemptSpec], deliver: Callable[[Outcome], None], before: int | None) -> bool:
        """Queue attempts at the end, or where attempt `before` is or was. Returns whether they are first."""
        with self._changed:
            place = len(self._queue)
            if before is not None:
                self._pipeline.recall()
                was = max((n + 1 for n, entry in enumerate(self._queue) if entry.before == before), default=0)
                place = next((n for n, entry in enumerate(self._queue) if entry.spec["id"] == before), was)
            self._queue.rotate(-place)
            self._queue.extendleft(Entry(spec, deliver, before) for spec in reversed(specs))
            self._queue.rotate(place)
            self._changed.notify_all()
        if before is not None:
            self.wake()
        return place == 0

    def put_first(self, attempt: int) -> None:
        with self._changed:
            self._pipeline.recall()
            for entry in [entry for entry in self._queue if entry.spec["id"] == attempt]:
                self._queue.remove(entry)
                self._queue.appendleft(entry)
        self.wake()

    def wake(self) -> None:
        with self._changed:
            self._changed.notify_all()
            if self.running:
                with contextlib.suppress(BlockingIOError):
                    self._interrupter.send(b".")

    def freeze(self, frozen: bool) -> None:
        with self._changed:
            if frozen:
                self._pipeline.recall()
            self.frozen_since = (self.frozen_since or time.monotonic()) if frozen else None
        self.wake()

    def hand_back(self, ids: set[int] | None = None) -> None:
        """Give up the attempts that have not started, or those of them with these ids."""
        self.end(lambda entry: not entry.running and (ids is None or entry.spec["id"] in ids), "returned")

    def end(self, chosen: Callable[[Entry], bool], ending: Ending) -> None:
        """Give up attempts, in whatever state."""
        with self._changed:
            if any(map(chosen, self._queue)):
                self._pipeline.recall()
            entries = list(filter(chosen, self._queue))
            for entry in entries:
                if entry.running and entry.running is self.running:
                    entry.running.stop(ending)  # the slot's thread will deliver its outcome
            gone = dict.fromkeys(
                entry for entry in entries if not entry.running or entry.running is not self.running
            )
            if gone:
                self._queue = deque(entry for entry in self._queue if entry not in gone)
                self._changed.notify_all()
        for entry in gone:
            if entry.running:
                entry.running.stop(ending)
                entry.deliver(self._finish(entry.running, None))
            else:
                entry.deliver(Outcome(id=entry.spec["id"], ending=ending, run_time=0.0))

    def measure(self) -> Future[Speed | None]:
        """Ask for a benchmark. The future gives None if an attempt arrives before it has finished."""
        with self._changed:
            self._benchmark = self._benchmark or Future()
            self._changed.notify_all()
            return self._benchmark

    def _serve(self) -> None:
        try:
            self._runners.give_back(self._runners.take_unbound())
            self.warm.set_result(None)
            while True:
                self._serve_one()
        except Exception as error:
            if not self.warm.done():
                self.warm.set_exception(error)
                return
            os._exit(1)  # a slot that cannot work must not look alive: the node starts afresh

    def _next(self) -> Entry | None:
        """The attempt that should run now. While the first waits for its blobs, a suspended one may go on."""
        if self.frozen_since is not None or not self._queue:
            return None
        if not self._cache.awaits(self._queue[0].spec["blobs"]):
            return self._queue[0]
        return next((entry for entry in self._queue if entry.running), None)

    def _serve_one(self) -> None:
        with self._changed:
            wanted = self._changed.wait_for(lambda: self._benchmark or self._next(), SPARE_AFTER)
        if not wanted:
            self._runners.keep_one_ready()
        with self._changed:
            self._changed.wait_for(lambda: self._benchmark or self._next())
            asked, self._benchmark, entry = self._benchmark, None, self._next()
        if asked:
            asked.set_result(self._run_benchmark())
        elif entry and self._begin(entry):
            self._run(entry)

    def _begin(self, entry: Entry) -> bool:
        """Start or resume an attempt, unless the queue changes meanwhile."""
        spec, child, pipelined = entry.spec, None, []
        if entry.running is None and (child := self._runner_for(entry)) is None:
            return False
        with self._changed:
            if began := self._next() is entry:
                if child:
                    child.reset_signals()
                    entry.running = Running(spec, child, self._outbox)
                    pipelined = self._pipeline.fill(self._queue, child)
                assert entry.running
                entry.running.resume()
                self.running, self.child = entry.running, entry.running.child
        if child and began:
            where = (spec["own_folder"], spec["seed"], spec["repeatable"], spec["checkpoint"], spec["inputs"])
            later = [(_call_of(one.spec), one.spec["seed"]) for one in pipelined]
            child.send(Call(spec["function"], _call_of(spec), spec["encoding"], *where, later))
        elif child:
            self._runners.give_back(child)
        if began and not self._busy.is_set():
            self._busy.set()
        return began

    def _runner_for(self, entry: Entry) -> RunnerProcess | None:
        """A runner for the attempt. If it cannot start here, end only that attempt and return None."""
        outcome = Outcome(id=entry.spec["id"], ending="missing", run_time=0.0)
        lacking, refusal = self._cache.lacking(entry.spec["blobs"])
        if lacking:
            outcome["lacks"] = lacking
            if refusal and not refusal.temporary:
                outcome["fault"] = Fault(type=refusal.kind, message=refusal.message, traceback="")
            else:
                outcome["ending"] = "returned"
                time.sleep(ROOM_PAUSE if refusal else 0)
        elif entry.spec["secrets"] and (lost := set(entry.spec["secrets"]) - dict(entry.spec["env"]).keys()):
            message = f"the broker was restored from a backup, which holds no secret such as {min(lost)}"
            outcome["ending"] = "raised"
            outcome["fault"] = Fault(type="SecretLost", message=message, traceback="")
        elif why := access.lacking(self._config, entry.spec):
            outcome["fault"] = Fault(type="OSError", message=why, traceback="")
        else:
            try:
                return self._runners.take(entry.spec, self)
            except InUse:
                outcome["ending"] = "returned"
                time.sleep(ROOM_PAUSE)
            except KeepsCrashing as error:
                outcome["fault"] = Fault(type="Crash", message=str(error), traceback="")
            except Unavailable as error:
                outcome["fault"] = Fault(type="ImportError", message=str(error), traceback="")
            except (OSError, RuntimeError, zipfile.BadZipFile, TaskError) as error:
                outcome["fault"] = Fault(
                    type="OSError", message=f"it cannot be started: {error}", traceback=""
                )
        with self._changed:
            if entry not in self._queue:
                return None
            self._queue.remove(entry)
        entry.deliver(outcome)
        return None

    def _run(self, entry: Entry) -> None:
        """Follow the attempt and its pipeline until they have all ended, or one of them must be suspended."""
        running, reply = entry.running, None
        assert running
        with contextlib.suppress(Died):
            while reply is None:
                answer = running.child.receive(self._interrupt)
                if wanted := running.child.take_wanted():
                    running.supply(wanted)
                elif answer is None:
                    self._interrupt.recv(4096)
                    with self._changed:
                        self._pipeline.caught_up()
                        if self._next() is not entry and not running.stop_reason:
                            running.suspend()
                            self.running = None
                            return
                elif answer.ending == "checkpoint":
                    running.saved_checkpoint(answer)
                elif answer.ending == "initialized":
                    running.initialized(answer)
                elif answer.went_on_at and (following := self._follow_pipeline(entry, running, answer)):
                    entry, running = following
                else:
                    reply = answer
        with self._changed:
            self._pipeline.drop()
            self._queue.remove(entry)
            self.running = None
        entry.deliver(self._finish(running, reply))

    def _follow_pipeline(self, entry: Entry, running: Running, reply: Reply) -> tuple[Entry, Running] | None:
        """Deliver an attempt's outcome, and return the pipeline's next attempt, which the runner has started.

        Returns None if the runner should not have started one.
        """
        ended = min(max(reply.went_on_at, running.began), time.monotonic())
        with self._changed:
            if running.stop_reason or not self._pipeline:
                return None
            outcome = running.outcome(reply, ended)
            self._queue.remove(entry)
            following = self._pipeline.advance()
            following.running = self.running = begun = Running(
                following.spec, running.child, self._outbox, ended
            )
        self._annotate(running, outcome)
        entry.deliver(outcome)
        if self._pipeline and not running.child.has_reply():
            time.sleep(min(GATHER_TIME, len(self._pipeline) * outcome["run_time"] / 2))
        return following, begun

    def _finish(self, running: Running, reply: Reply | None) -> Outcome:
        child, outcome = running.child, None
        if reply:
            with contextlib.suppress(Died):
                outcome = running.outcome(reply)
        if outcome is None:
            outcome = running.ended(running.stop_reason or "crashed")
            ending = self._runners.retire(child, running.why_runner_ended())
            message = f"the task's process {ending}{' in its initializer' * running.initializing}"
            if not running.stop_reason:
                outcome["fault"] = Fault(type="Crash", message=message, traceback="")
                if running.initializing:
                    self._runners.note_crash(child, message)
            elif running.stop_reason == "missing":
                outcome["fault"] = Fault(type="ImportError", message=running.lacks, traceback="")
            printed, length = child.printed.take()
        elif (reply and (reply.dirty or reply.went_on_at)) or running.stop_reason:
            dirty = reply and reply.dirty[:100]
            self._runners.retire(
                child, f"an earlier task had {dirty}" if dirty else running.why_runner_ended()
            )
            printed, length = child.printed.take()
        else:
            printed, length = child.printed.take()
            self._runners.give_back(child)
        if printed:
            outcome["printed"], outcome["printed_length"] = printed, length
        self._annotate(running, outcome)
        return outcome

    def _annotate(self, running: Running, outcome: Outcome) -> None:
        self._environments.annotate(running.spec["environment"], outcome)
        if self._config.confined and self._config.data and "missed" in outcome:
            outcome["missed"] = access.name_folders(self._config, running.spec, outcome["missed"])
        if catalogue := running.child.catalogue:
            catalogue.annotate(outcome)

    def _run_benchmark(self) -> Speed | None:
        if self._queue:
            return None
        try:
            child = self.child = self._runners.take_unbound()
        except OSError:
            return None
        child.user, self.benchmarking = self, True
        self._busy.set()
        try:
            return timing.measure(child, self._config.share, lambda: self._queue)
        finally:
            self.benchmarking = False
            self._runners.give_back(child)


def _call_of(spec: AttemptSpec) -> str:
    return binascii.b2a_base64(spec["call"], newline=False).decode()
