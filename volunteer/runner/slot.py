"""One slot: a queue of jobs, and the thread that runs them.

The job that runs stays at the head of the queue. If another is put ahead of it, or the owner freezes the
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
from broker.common.messages.jobs import Ending, Fault, Job, NodeConfig, Outcome
from volunteer.runner import timing
from volunteer.runner.agent_calls import Speed
from volunteer.runner.cache import Cache
from volunteer.runner.child import Died, RunnerProcess
from volunteer.runner.environments import Environments, Unavailable
from volunteer.runner.pipeline import Pipeline
from volunteer.runner.protocol import Call, Reply
from volunteer.runner.runners import Runners
from volunteer.runner.running import Entry, Running

SPARE_AFTER = 0.2  # seconds that a slot idles before it starts a runner for the next session
ROOM_PAUSE = 0.5  # seconds before a job that found the disk full of others' files is handed back
GATHERING = 0.002  # seconds for which a pipeline's replies gather, at most, before they are read


class Slot:
    """Runs one job at a time, each in a runner, and tells how it ended."""

    def __init__(
        self,
        config: NodeConfig,
        cache: Cache,
        environments: Environments,
        runners: Runners,
        busy: threading.Event,
    ) -> None:
        self.running: Running | None = None  # the job that is on the CPU
        self.benchmarking = False
        self.child: RunnerProcess | None = None  # the last that worked for this slot
        self.warm: Future[None] = Future()
        self.frozen_since: float | None = None
        self._config, self._cache, self._busy = config, cache, busy
        self._environments, self._runners = environments, runners
        self._queue: deque[Entry] = deque()
        self._changed = threading.Condition()
        self._pipeline = Pipeline(self._changed, self.look_again)
        self._interrupt, self._interrupter = os.pipe()
        os.set_blocking(self._interrupter, False)
        self._benchmark: Future[Speed | None] | None = None
        threading.Thread(target=self._serve, daemon=True).start()

    def entries(self) -> list[Entry]:
        with self._changed:
            return list(self._queue)

    def started(self) -> list[Running]:
        return [entry.running for entry in self.entries() if entry.running]

    def add(self, jobs: list[Job], deliver: Callable[[Outcome], None], before: int | None) -> bool:
        """At the end, or where the job `before` is or was. Returns whether they lead."""
        with self._changed:
            place = len(self._queue)
            if before is not None:
                self._pipeline.recall()
                was = max((n + 1 for n, entry in enumerate(self._queue) if entry.before == before), default=0)
                place = next((n for n, entry in enumerate(self._queue) if entry.job["id"] == before), was)
            self._queue.rotate(-place)
            self._queue.extendleft(Entry(job, deliver, before) for job in reversed(jobs))
            self._queue.rotate(place)
            self._changed.notify_all()
        if before is not None:
            self.look_again()
        return place == 0

    def put_first(self, job: int) -> None:
        with self._changed:
            self._pipeline.recall()
            for entry in [entry for entry in self._queue if entry.job["id"] == job]:
                self._queue.remove(entry)
                self._queue.appendleft(entry)
        self.look_again()

    def look_again(self) -> None:
        with self._changed:
            self._changed.notify_all()
            if self.running:
                with contextlib.suppress(BlockingIOError):
                    os.write(self._interrupter, b".")

    def freeze(self, frozen: bool) -> None:
        with self._changed:
            if frozen:
                self._pipeline.recall()
            self.frozen_since = (self.frozen_since or time.monotonic()) if frozen else None
        self.look_again()

    def hand_back(self, ids: set[int]) -> None:
        """Give up those of these jobs that have not started."""
        self.end(lambda entry: entry.job["id"] in ids and not entry.running, "returned")

    def end(self, chosen: Callable[[Entry], bool], ending: Ending) -> None:
        """Give up jobs, in whatever state."""
        with self._changed:
            if any(map(chosen, self._queue)):
                self._pipeline.recall()
            entries = list(filter(chosen, self._queue))
            for entry in entries:
                if entry.running and entry.running is self.running:
                    entry.running.stop(ending)  # the slot's thread will tell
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
                entry.deliver(Outcome(id=entry.job["id"], ending=ending, run_time=0.0))

    def measure(self) -> Future[Speed | None]:
        """None if work came first."""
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
        """While the first job waits for its blobs, one that it has suspended may go on."""
        if self.frozen_since is not None or not self._queue:
            return None
        if not self._cache.awaits(self._queue[0].job["blobs"]):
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
        """Start or resume a job, unless the queue changes meanwhile."""
        job, child, pipelined = entry.job, None, []
        if entry.running is None and (child := self._runner_for(entry)) is None:
            return False
        with self._changed:
            if began := self._next() is entry:
                if child:
                    child.reset_signals()
                    entry.running = Running(job, child, self._cache)
                    pipelined = self._pipeline.fill(self._queue, child)
                assert entry.running
                entry.running.resume()
                self.running, self.child = entry.running, entry.running.child
        if child and began:
            where = (job["own_folder"], job["seed"], job["checkpoint"], job["inputs"])
            later = [(_call_of(one.job), one.job["seed"]) for one in pipelined]
            child.send(Call(job["function"], _call_of(job), job["encoding"], *where, later))
        elif child:
            self._runners.give_back(child)
        if began and not self._busy.is_set():
            self._busy.set()
        return began

    def _runner_for(self, entry: Entry) -> RunnerProcess | None:
        """If the job cannot start here, it is ended, and no other job is the worse for it."""
        outcome = Outcome(id=entry.job["id"], ending="missing", run_time=0.0)
        lacking, no_room = self._cache.lacking(entry.job["blobs"])
        if lacking:
            outcome["lacks"] = lacking
            if no_room and not no_room.passing:
                outcome["fault"] = Fault(type="DiskFull", message=no_room.message, traceback="")
            else:
                outcome["ending"] = "returned"
                time.sleep(ROOM_PAUSE if no_room else 0)
        else:
            try:
                return self._runners.take(entry.job, self)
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
        """Until the job and those in the pipeline have ended, or one must give way."""
        running, reply = entry.running, None
        assert running
        with contextlib.suppress(Died):
            while reply is None:
                answer = running.child.receive(self._interrupt)
                if answer is None:
                    os.read(self._interrupt, 4096)
                    with self._changed:
                        self._pipeline.caught_up()
                        if self._next() is not entry and not running.stop_reason:
                            running.suspend()
                            self.running = None
                            return
                elif answer.ending == "checkpoint":
                    running.saved_checkpoint(answer)
                elif answer.went_on_at and (following := self._go_on(entry, running, answer)):
                    entry, running = following
                else:
                    reply = answer
        with self._changed:
            self._pipeline.drop()
            self._queue.remove(entry)
            self.running = None
        entry.deliver(self._finish(running, reply))

    def _go_on(self, entry: Entry, running: Running, reply: Reply) -> tuple[Entry, Running] | None:
        """The runner has begun the next job of the pipeline. None if it should not have."""
        ended = min(max(reply.went_on_at, running.began), time.monotonic())
        with self._changed:
            if running.stop_reason or not self._pipeline:
                return None
            outcome = running.outcome(reply, ended)
            self._queue.remove(entry)
            following = self._pipeline.advance()
            following.running = self.running = begun = Running(
                following.job, running.child, self._cache, ended
            )
        self._environments.annotate(entry.job["environment"], outcome)
        entry.deliver(outcome)
        if self._pipeline and not running.child.has_reply():
            time.sleep(min(GATHERING, len(self._pipeline) * outcome["run_time"] / 2))
        return following, begun

    def _finish(self, running: Running, reply: Reply | None) -> Outcome:
        child, outcome = running.child, None
        if reply:
            with contextlib.suppress(Died):
                outcome = running.outcome(reply)
        if outcome is None:
            outcome = running.ended(running.stop_reason or "crashed")
            message = f"the task's process {self._runners.retire(child)}"
            if not running.stop_reason:
                outcome["fault"] = Fault(type="Crash", message=message, traceback="")
            printed, length = child.printed.take()
        elif (reply and (reply.dirty or reply.went_on_at)) or running.stop_reason:
            self._runners.retire(child)
            printed, length = child.printed.take()
        else:
            printed, length = child.printed.take()
            self._runners.give_back(child)
        if printed:
            outcome["printed"], outcome["printed_length"] = printed, length
        self._environments.annotate(running.job["environment"], outcome)
        return outcome

    def _run_benchmark(self) -> Speed | None:
        if self._queue or self.frozen_since is not None:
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


def _call_of(job: Job) -> str:
    return binascii.b2a_base64(job["call"], newline=False).decode()
