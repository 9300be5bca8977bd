"""One slot: a queue of jobs, and the thread that runs them in turn."""

import os
import threading
import time
import zipfile
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from volunteer.runner import tree
from volunteer.runner.cache import Cache
from volunteer.runner.child import Child, Conditions, clear
from volunteer.runner.packages import Packages
from volunteer.runner.wire import Ending, Fault, Job, Outcome

Deliver = Callable[[Outcome], None]

BENCHMARK = -1  # in place of a job's id
BENCHMARK_STEP = 30.0  # MI between looks at the queue, so that a real job waits only milliseconds
BENCHMARK_TIME = 0.3
LEFTOVER_MEMORY = 200.0  # MB of imports and caches that an idle runner may always keep


@dataclass
class Running:
    """A job under way, as the governor sees it."""

    id: int
    child: Child
    began: float
    timeout: float | None = None
    memory: float | None = None
    peak: float = 0.0
    verdict: Ending | None = None  # why it was stopped


class Slot:
    def __init__(
        self,
        conditions: Conditions,
        scratch: Path,
        cache: Cache,
        packages: Packages,
        start_child: Callable[[Path], Child],
        busy: threading.Event,
    ) -> None:
        self.scratch = scratch
        self.running: Running | None = None
        self.child: Child | None = None
        self.warm: Future[None] = Future()
        self._conditions, self._cache, self._packages = conditions, cache, packages
        self._start_child, self._busy = start_child, busy
        self._queue: deque[tuple[Job, Deliver]] = deque()
        self._changed = threading.Condition()
        self._benchmark: Future[tuple[float, float] | None] | None = None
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

    def stop(self, running: Running, verdict: Ending) -> None:
        with self._changed:
            if self.running is running and running.verdict is None:
                running.verdict = verdict
                running.child.kill()

    def measure(self) -> Future[tuple[float, float] | None]:
        """MIPS, and what it would have been had no other program wanted the CPU. None if work came first."""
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
        reply: dict[str, Any] | None
        try:
            code = [self._cache.code_folder(job["code"])] if job["code"] else []
        except (OSError, zipfile.BadZipFile) as error:
            fault = Fault(type="OSError", message=f"its modules cannot be unpacked: {error}", traceback="")
            reply = {"ending": "raised", "fault": fault, "spoilt": False, "peak_memory": 0.0}
        else:
            self._pip = job["pip"]
            paths = code + self._packages.paths(job["pip"])
            reply = child.ask(
                {"function": job["function"], "call": job["call"], "json": job["json"], "paths": paths}
            )
        run_time = time.monotonic() - running.began
        with self._changed:
            self.running = None
        if reply is None:
            message = f"the task's process {self._retire()}"
            reply = {"ending": running.verdict or "crashed", "peak_memory": 0.0}
            if not running.verdict:
                reply["fault"] = Fault(type="Crash", message=message, traceback="")
        else:
            if "size" in reply:
                child.result.rename(self._cache.outbox / str(job["id"]))
            allowance = max(LEFTOVER_MEMORY, self._conditions.memory / self._conditions.slots / 4)
            spoilt = reply.pop("spoilt") or not os.access(child.temp, os.W_OK)
            if spoilt or running.verdict or child.resident - child.empty > allowance:
                self._retire()
            else:
                clear(child.work)
        reply.update(id=job["id"], run_time=run_time, peak_memory=max(reply["peak_memory"], running.peak))
        if printed := child.printed.take():
            reply["printed"] = printed
        return cast(Outcome, reply)

    def _run_benchmark(self) -> tuple[float, float] | None:
        running = self._begin(BENCHMARK)
        pid = running.child.pid
        work, waited, used = 0.0, tree.kept_waiting(pid), tree.cpu_time(pid)
        try:
            while (elapsed := time.monotonic() - running.began) < BENCHMARK_TIME:
                if self._queue or running.child.ask({"spin": BENCHMARK_STEP}) is None:
                    return None
                work += BENCHMARK_STEP
        finally:
            with self._changed:
                self.running = None
        waited, used = tree.kept_waiting(pid) - waited, tree.cpu_time(pid) - used
        return work / elapsed, work / min(elapsed, max(elapsed - waited, used / self._conditions.share))
