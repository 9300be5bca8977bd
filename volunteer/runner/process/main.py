"""The runner's program."""

import contextlib
import json
import os
import resource
import site
import socket
import sys
import time
from pathlib import Path

from broker.common import processes
from broker.common.benchmark import spin
from broker.common.sandbox.landlock import restrict_writes
from broker.common.sandbox.network import forbid_network
from volunteer.runner.process.hygiene import Hygiene
from volunteer.runner.process.task import Tasks
from volunteer.runner.protocol import Bind, Reply, Settings, Spin, read_request, write_reply

# A task has only its own cores, so libraries should not start a thread or a worker for each of the machine's.
CORE_COUNTS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    *("NUMEXPR_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS", "RAYON_NUM_THREADS"),
    *("LOKY_MAX_CPU_COUNT", "PYTHON_CPU_COUNT"),
)
PRIORITY_TIMEOUT = 3.0


class PeakMemory:
    """The kernel's high-water mark, which sees what sampling misses."""

    def __init__(self) -> None:
        self._status = self._reset = -1
        with contextlib.suppress(OSError):
            self._status = os.open("/proc/self/status", os.O_RDONLY)
            self._reset = os.open("/proc/self/clear_refs", os.O_WRONLY)  # a sandbox may refuse this
        self.mark, self.resident = self._read()

    def _read(self) -> tuple[float, float]:
        if self._status < 0:
            return 0.0, processes.resident(os.getpid())
        fields = os.pread(self._status, 4096, 0).partition(b"VmHWM:")[2].split(None, 4)
        return int(fields[0]) * 1024 / 1e6, int(fields[3]) * 1024 / 1e6

    def growth(self) -> float:
        """How far memory rose above its level at the last call."""
        mark, resident = self._read()
        peak = mark if mark > self.mark else resident
        growth = max(0.0, peak - self.resident)
        if self._reset >= 0 and mark > resident:
            os.write(self._reset, b"5")
            mark = resident
        self.mark, self.resident = mark, resident
        return growth


def confine(settings: Settings) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(settings.disk * 1e6),) * 2)
    if settings.workdir is None:  # with `Client.local`, tasks need not give way to their own user
        os.setpriority(os.PRIO_PROCESS, 0, processes.TASK_NICENESS)
        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
        end = time.monotonic() + PRIORITY_TIMEOUT
        while not processes.lower_session(os.getpid()) and time.monotonic() < end:
            time.sleep(0.02)
    if settings.confined:
        restrict_writes([Path(settings.scratch)])
    if not settings.network:
        forbid_network()


def bind(request: Bind) -> None:
    os.environ.update(dict.fromkeys(CORE_COUNTS, str(request.cores)))
    os.cpu_count = lambda: request.cores  # `multiprocessing` and `concurrent.futures` go by it
    if hasattr(os, "process_cpu_count"):
        os.process_cpu_count = os.cpu_count
    if request.packages:
        before = list(sys.path)
        site.addsitedir(request.packages)
        sys.path[:] = [path for path in sys.path if path not in before] + before
        os.environ["PATH"] = os.pathsep.join([f"{request.packages}/bin", os.environ.get("PATH", os.defpath)])
    if request.code:
        sys.path.insert(0, request.code)
    if added := [path for path in (request.code, request.packages, os.environ.get("PYTHONPATH")) if path]:
        os.environ["PYTHONPATH"] = os.pathsep.join(added)  # for the task's own subprocesses


def main() -> None:
    processes.die_with_parent()
    processes.adopt_orphans()
    settings = Settings(**json.loads(sys.argv.pop()))
    link = socket.socket(fileno=settings.link)
    link.set_inheritable(False)
    memory, pid = PeakMemory(), os.getpid()
    confine(settings)

    def send(reply: Reply) -> None:
        link.sendall(write_reply(reply))

    hygiene = Hygiene()
    tasks = Tasks(settings, hygiene, send)
    send(Reply(resident=memory.resident))
    for line in link.makefile("rb"):
        request, began = read_request(line), time.process_time()
        if isinstance(request, Bind):
            bind(request)
            hygiene.take_baseline()
            continue
        if isinstance(request, Spin):
            spin(request.work)
            reply = Reply()
        else:
            reply = tasks.run(request)
            if os.getpid() != pid:  # the task forked, and its child came back here
                os._exit(0)
            reply.dirty = not hygiene.clean_up()
        reply.cpu_time, reply.peak_memory = time.process_time() - began, memory.growth()
        reply.resident = memory.resident
        send(reply)
