"""Starts, freezes, measures and ends a tree of processes. It reads /proc on Linux.

psutil serves elsewhere, but is coarse and slow. Its CPU times come in ticks of 10 ms, while the governor
throttles every 4 ms. It also finds children by reading every process of the machine, which takes 565 µs among
71 processes, against 6 µs here.
"""

import contextlib
import ctypes
import os
import resource
import signal
import socket
import sys
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn

NEEDED_VARIABLES: tuple[str, ...] = ()  # without which no program works
CPU_TICK = 0.0  # seconds; the steps in which `cpu_time` rises
_LINUX = sys.platform == "linux"
_LISTS_CHILDREN = os.path.exists(f"/proc/self/task/{os.getpid()}/children")
_PAGE_MB = os.sysconf("SC_PAGE_SIZE") / 1e6 if _LINUX else 0.0
_TICKS = os.sysconf("SC_CLK_TCK") if _LINUX else 0
_TASK_NICENESS = 19
_SET_PARENT_DEATH_SIGNAL, _SET_CHILD_SUBREAPER = 1, 36
_MMAP_THRESHOLD = -3
_PRIORITY_TIMEOUT = 3.0  # seconds
_trees: set[int] = set()


class Launch:
    """How to start a program as the top of a tree, which Ctrl-C does not reach.

    Give `command` and `options` to `subprocess` or `asyncio`, call `started`, and in the end `forget_tree`.
    The program gets one more argument for each socket, for `streams.take_socket`.
    """

    def __init__(
        self,
        command: Sequence[str],
        environment: Mapping[str, str],
        sockets: Sequence[socket.socket] = (),
        low_priority: bool = False,
    ) -> None:
        links = [one.fileno() for one in sockets]
        self.command = [*["nice", "-n", str(_TASK_NICENESS)] * low_priority, *command, *map(str, links)]
        self.options: dict[str, Any] = {"env": environment, "pass_fds": links, "start_new_session": True}

    def started(self, pid: int) -> None:
        _trees.add(pid)


def forget_tree(pid: int) -> None:
    """Its top has ended. End what that has left behind."""
    if pid in _trees:
        _trees.discard(pid)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def become(command: Sequence[str], environment: Mapping[str, str], lock: int | None = None) -> NoReturn:
    """Run another program in this one's place, which takes over the lock."""
    if lock is not None:
        os.set_inheritable(lock, True)
    os.execve(command[0], list(command), environment)


def on_signals(loop: Any, stop: Callable[[], object], reload: Callable[[], object] | None) -> None:
    """With `reload`, SIGHUP calls that, unless it means that the program's terminal has closed."""
    nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    terminals = [] if nohup else list(filter(os.isatty, range(3)))

    def hung_up() -> None:
        (reload if reload and all(map(os.isatty, terminals)) else stop)()

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop)
    if reload or not nohup:
        loop.add_signal_handler(signal.SIGHUP, hung_up)


def has_lost_parent(pid: int) -> bool:
    return os.getppid() != pid


def how_it_ended(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = signal.Signals(-status).name if -status in set(signal.Signals) else f"signal {-status}"
    return f"was killed by {name} ({signal.strsignal(-status)})"


def adopt_orphans() -> None:
    """Keep descendants in this process's tree when their parents die, so that none can slip away."""
    if _LINUX:
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def return_freed_memory() -> None:
    """Make glibc return large freed buffers to the system. By default it learns to keep them, per thread."""
    if _LINUX and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, 256 * 1024)


def die_with_parent() -> None:
    if _LINUX:
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGKILL), 0, 0, 0)


def _read(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read()
    except OSError:
        return b""


def _children(pid: int) -> list[int]:
    if not _LISTS_CHILDREN:
        import psutil

        with contextlib.suppress(psutil.Error):
            return [child.pid for child in psutil.Process(pid).children()]
        return []
    try:
        threads = os.listdir(f"/proc/{pid}/task")
    except OSError:
        return []
    return [
        int(child) for thread in threads for child in _read(f"/proc/{pid}/task/{thread}/children").split()
    ]


def descendants(pid: int) -> list[int]:
    found = _children(pid)
    for child in found:
        found.extend(_children(child))
    return found


def _send(pids: list[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def _stop_descendants(pid: int) -> list[int]:
    """Stop descendants until no new one appears, so that none escapes by forking or being orphaned."""
    stopped: dict[int, None] = {}
    while fresh := [child for child in descendants(pid) if child not in stopped]:
        _send(fresh, signal.SIGSTOP)
        stopped.update(dict.fromkeys(fresh))
    return list(stopped)


def freeze(pid: int) -> list[int]:
    """Stop a process and all that it started. Returns them."""
    _send([pid], signal.SIGSTOP)
    return [pid, *_stop_descendants(pid)]


def thaw(frozen: list[int]) -> None:
    _send(frozen, signal.SIGCONT)


def kill_tree(pid: int) -> None:
    _send(freeze(pid), signal.SIGKILL)


def kill_strays(wanted: Callable[[], Collection[int]]) -> None:
    """Kill and wait for the orphans that this process has adopted."""
    for pid in set(_children(os.getpid())).difference(wanted()):
        kill_tree(pid)
        with contextlib.suppress(ChildProcessError):
            os.waitpid(pid, 0)


def has_children() -> bool:
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return False
    return True


def limit_files(most: int) -> None:
    """This process and its descendants dump no core, and if it can be, write no file of more bytes."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))


def give_way() -> None:
    """This process and its descendants come last for the CPU, and first when memory runs out."""
    os.setpriority(os.PRIO_PROCESS, 0, _TASK_NICENESS)
    with contextlib.suppress(OSError), open("/proc/self/oom_score_adj", "w") as file:
        file.write("1000")
    end = time.monotonic() + _PRIORITY_TIMEOUT
    while not _lower_session(os.getpid()) and time.monotonic() < end:
        time.sleep(0.02)


def kill_descendants(pid: int) -> None:
    _send(_stop_descendants(pid), signal.SIGKILL)


def _lower_session(pid: int) -> bool:
    """Lower the priority of a process's session, since niceness counts only within a session.

    At 10, a task gets a tenth of a core that a busy program wants, and so still ends. The kernel accepts one
    such change every 100 ms from all ordinary users together. Returns False if the caller should try again.
    """
    path = f"/proc/{pid}/autogroup"
    try:
        if _read(path).endswith(b" nice 0\n"):
            with open(path, "wb", buffering=0) as file:
                file.write(b"10")
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def lower_task_sessions(pid: int) -> None:
    """Lower the sessions that tasks below `pid` have started, and those of runners that cannot see /proc."""
    for child in descendants(pid):
        with contextlib.suppress(OSError):
            if os.getsid(child) == child and os.getpriority(os.PRIO_PROCESS, child) == _TASK_NICENESS:
                _lower_session(child)


def cpu_time(pid: int, family: Sequence[int] = ()) -> float:
    """Seconds of CPU that a tree has used. `family` are its `descendants`, which take a while to list."""
    return _cpu_time(pid) + sum(map(_cpu_time, family))


def _cpu_time(pid: int) -> float:
    """Seconds of CPU used by a process and the children it has waited for; 0 if it is gone."""
    if not _LINUX:
        import psutil

        with contextlib.suppress(psutil.Error):
            return float(sum(psutil.Process(pid).cpu_times()[:4]))
        return 0.0
    try:
        own = time.clock_gettime((~pid << 3) | 2)  # the process's CPU clock, far finer than /proc's ticks
        fields = _read(f"/proc/{pid}/stat").rpartition(b")")[2].split()
        return own + (int(fields[13]) + int(fields[14])) / _TICKS
    except (OSError, IndexError):
        return 0.0


def kept_waiting(pid: int) -> float:
    """Seconds that a process has been ready to run while others had the CPU, where the kernel tells."""
    fields = _read(f"/proc/{pid}/schedstat").split()
    return int(fields[1]) / 1e9 if fields else 0.0


def thread_times(pids: list[int]) -> dict[int, tuple[float, float]]:
    """For each thread of these processes, the seconds that it has run and that it has been kept waiting."""
    times = {}
    for pid in pids:
        with contextlib.suppress(OSError):
            for thread in os.listdir(f"/proc/{pid}/task"):
                if fields := _read(f"/proc/{pid}/task/{thread}/schedstat").split():
                    times[int(thread)] = (int(fields[0]) / 1e9, int(fields[1]) / 1e9)
    return times


def _state(pid: int) -> bytes:
    return _read(f"/proc/{pid}/stat").rpartition(b")")[2][1:2]


def is_runnable(pid: int) -> bool:
    return _state(pid) == b"R"


def is_stopped(pid: int) -> bool:
    """As by Ctrl-Z. It is false where the kernel does not tell."""
    return _state(pid) == b"T"


def resident(pid: int) -> float:
    """MB of memory that a process holds."""
    if not _LINUX:
        import psutil

        with contextlib.suppress(psutil.Error):
            return psutil.Process(pid).memory_info().rss / 1e6
        return 0.0
    fields = _read(f"/proc/{pid}/statm").split()
    return int(fields[1]) * _PAGE_MB if fields else 0.0


def _proportional(pid: int) -> float:
    """Like `resident`, but memory shared among forked processes is split between them. Slow."""
    _, found, rest = _read(f"/proc/{pid}/smaps_rollup").partition(b"Pss:")
    return int(rest.split(None, 1)[0]) * 1024 / 1e6 if found else resident(pid)


def tree_memory(pid: int) -> float:
    """The MB that a process and its descendants hold.

    A child of exactly its parent's size is skipped, since until it starts its program it shares that memory.
    """
    own = resident(pid)
    return _proportional(pid) + sum(tree_memory(child) for child in _children(pid) if resident(child) != own)


class OwnMemory:
    """This process's, by the kernel's high-water mark, which catches peaks that sampling misses."""

    def __init__(self) -> None:
        self._status = self._reset = -1
        with contextlib.suppress(OSError):
            self._status = os.open("/proc/self/status", os.O_RDONLY)
            self._reset = os.open("/proc/self/clear_refs", os.O_WRONLY)  # a sandbox may refuse this

    def read(self) -> tuple[float, float]:
        """The mark, and what it holds now, in MB."""
        if self._status < 0:
            return 0.0, resident(os.getpid())
        fields = os.pread(self._status, 4096, 0).partition(b"VmHWM:")[2].split(None, 4)
        return int(fields[0]) * 1024 / 1e6, int(fields[3]) * 1024 / 1e6

    def reset_mark(self) -> bool:
        return self._reset >= 0 and bool(os.write(self._reset, b"5"))

    def page_faults(self) -> int:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        return usage.ru_minflt + usage.ru_majflt


class _LoadedObject(ctypes.Structure):
    """The start of glibc's `struct dl_phdr_info`."""

    _fields_ = (("_", ctypes.c_void_p * 4), ("loads", ctypes.c_ulonglong))


def _count_loads(first: Any, size: int, data: object) -> int:
    return int(first.contents.loads % 2**30) + 1  # anything but 0 ends the iteration, and is its result


_COUNTER = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(_LoadedObject), ctypes.c_size_t, ctypes.c_void_p)(
    _count_loads
)
_iterate_libraries = getattr(ctypes.PyDLL(None), "dl_iterate_phdr", None) if _LINUX else None


def libraries_loaded() -> int | None:
    """A number that changes whenever this process loads a shared library. None if there is no such."""
    return int(_iterate_libraries(_COUNTER, None)) if _iterate_libraries else None
