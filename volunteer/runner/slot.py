"""One slot: a queue of jobs, and the thread that runs them in turn."""

import base64
import os
import threading
import time
import zipfile
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

from broker.common import processes
from broker.common.messages.jobs import Ending, Fault, Job, NodeConfig, Outcome
from volunteer.runner.agent_calls import Speed
from volunteer.runner.cache import Cache
from volunteer.runner.child import RunnerProcess, clear
from volunteer.runner.packages import Packages
from volunteer.runner.protocol import Call, Error, Reply, Spin

Deliver = Callable[[Outcome], None]

BENCHMARK = -1  # in place of a job's id
BENCHMARK_STEP = 30.0  # MI between looks at the queue, so that a real job waits only milliseconds
BENCHMARK_TIME = 0.3
LEFTOVER_MEMORY = 200.0  # MB of imports and caches that an idle runner may always keep


@dataclass
class Running:
    """A job under way, as the governor sees it."""

    id: int
    child: RunnerProcess
    began: float
    timeout: float | None = None
    memory: float | None = None
    peak: float = 0.0
    stop_reason: Ending | None = None  # why it was stopped


class Slot:
    """Runs one job at a time, each in a runner, and tells how it ended."""

    def __init__(
        self,
        config: NodeConfig,
        scratch: Path,
        cache: Cache,
        packages: Packages,
        start_child: Callable[[Path], RunnerProcess],
        busy: threading.Event,
    ) -> None:
        self.scratch = scratch
        self.running: Running | None = None
        self.child: RunnerProcess | None = None
        self.warm: Future[None] = Future()
        self._config, self._cache, self._packages = config, cache, packages
        self._start_child, self._busy = start_child, busy
        self._queue: deque[tuple[Job, Deliver]] = deque()
        self._changed = threading.Condition()
        self._benchmark: Future[Speed | None] | None = None
        self._pip: list[str] | None = None  # the packages that the runner's imports came from
        threading.Thread(target=self._serve, daemon=True).start()

    def add(self, jobs: list[Job], deliver: Deliver) -> bool:
        """Returns whether the slot was idle."""
        with self._changed:
            idle = not self._queue and (self.running is None or self.running.id == BENCHMARK)
            self._queue.extend((job, deliver) for job in jobs)
            self._changed.notify()
        return idle

    def look_again(self) -> None:
        with self._changed:
            self._changed.notify()

    def withdraw(self, ids: set[int], ending: Ending) -> None:
        """Give up those of these jobs that have not started."""
        with self._changed:
            gone = [entry for entry in self._queue if entry[0]["id"] in ids]
            if gone:
                self._queue = deque(entry for entry in self._queue if entry[0]["id"] not in ids)
                self._changed.notify()
        for job, deliver in gone:
            deliver(Outcome(id=job["id"], ending=ending, run_time=0.0))

    def stop(self, running: Running, stop_reason: Ending) -> None:
        with self._changed:
            if self.running is running and running.stop_reason is None:
                running.stop_reason = stop_reason
                running.child.kill()

    def measure(self) -> Future[Speed | None]:
        """None if work came first."""
        with self._changed:
            self._benchmark = self._benchmark or Future()
            self._changed.notify()
            return self._benchmark

    def _serve(self) -> None:
        try:
            self._warm_child()
            self.warm.set_result(None)
            while True:
                self._serve_one()
        except Exception as error:
            if not self.warm.done():
                self.warm.set_exception(error)
                return
            os._exit(1)  # a slot that cannot work must not look alive: the node starts afresh

    def _serve_one(self) -> None:
        self._warm_child()
        with self._changed:
            self._changed.wait_for(lambda: self._benchmark or self._can_start())
            benchmark, self._benchmark = self._benchmark, None
            if benchmark is None:
                job, deliver = self._queue[0]
                if self._pip not in (None, job["pip"]):  # compiled modules cannot be unloaded
                    self._retire()
                if not self.child or not self.child.alive():
                    return
                self._queue.popleft()
                running = self._begin(job["id"], job["timeout"], job["memory"])
        if benchmark:
            benchmark.set_result(self._run_benchmark())
        else:
            deliver(self._run(job, running))

    def _can_start(self) -> bool:
        return bool(self._queue) and self._cache.holds(self._queue[0][0]["blobs"])

    def _warm_child(self) -> None:
        if self.child and not self.child.alive():
            self._retire()
        failures = 0
        while self.child is None:
            child = self._start_child(self.scratch)
            if child.wait_until_warm():
                self.child = child
                return
            ending = child.close()
            failures += 1
            if failures == 3:
                raise RuntimeError(f"the task runner {ending} as it started: {child.printed.take()[-500:]}")

    def _retire(self) -> str:
        child, self.child, self._pip = self.child, None, None
        return child.close() if child else ""

    def _begin(self, job: int, timeout: float | None = None, memory: float | None = None) -> Running:
        assert self.child
        self.running = Running(job, self.child, time.monotonic(), timeout, memory)
        if not self._busy.is_set():
            self._busy.set()
        return self.running

    def _run(self, job: Job, running: Running) -> Outcome:
        child = running.child
        reply: Reply | None
        try:
            code = [self._cache.code_folder(job["code"])] if job["code"] else []
        except (OSError, zipfile.BadZipFile) as error:
            reply = Reply("raised", fault=Error("OSError", f"its modules cannot be unpacked: {error}", ""))
        else:
            self._pip = job["pip"]
            paths = code + self._packages.paths(job["pip"])
            reply = child.ask(
                Call(job["function"], base64.b64encode(job["call"]).decode(), job["json"], paths)
            )
        run_time = time.monotonic() - running.began
        with self._changed:
            self.running = None

        outcome = Outcome(id=job["id"], ending="crashed", run_time=run_time, peak_memory=running.peak)
        if reply is None:
            message = f"the task's process {self._retire()}"
            if running.stop_reason:
                outcome["ending"] = running.stop_reason
            else:
                outcome["fault"] = Fault(type="Crash", message=message, traceback="")
        else:
            _copy_reply(reply, outcome)
            if reply.size is not None:
                child.result.rename(self._cache.outbox / str(job["id"]))
            allowance = max(LEFTOVER_MEMORY, self._config.memory / self._config.slots / 4)
            dirty = reply.dirty or not os.access(child.temp, os.W_OK)
            if dirty or running.stop_reason or child.resident - child.empty > allowance:
                self._retire()
            else:
                clear(child.work)
        if printed := child.printed.take():
            outcome["printed"] = printed
        return outcome

    def _run_benchmark(self) -> Speed | None:
        running = self._begin(BENCHMARK)
        pid = running.child.pid
        work, waited, used = 0.0, processes.kept_waiting(pid), processes.cpu_time(pid)
        try:
            while (elapsed := time.monotonic() - running.began) < BENCHMARK_TIME:
                if self._queue or running.child.ask(Spin(BENCHMARK_STEP)) is None:
                    return None
                work += BENCHMARK_STEP
        finally:
            with self._changed:
                self.running = None
        waited, used = processes.kept_waiting(pid) - waited, processes.cpu_time(pid) - used
        return Speed(work / elapsed, work / min(elapsed, max(elapsed - waited, used / self._config.share)))


def _copy_reply(reply: Reply, outcome: Outcome) -> None:
    outcome["ending"], outcome["cpu_time"], outcome["load_time"] = (
        reply.ending,
        reply.cpu_time,
        reply.load_time,
    )
    outcome["peak_memory"] = max(outcome["peak_memory"], reply.peak_memory)
    if reply.value is not None:
        outcome["value"] = reply.value
    if reply.size is not None:
        outcome["size"] = reply.size
    if error := reply.fault:
        outcome["fault"] = Fault(type=error.type, message=error.message, traceback=error.traceback)
