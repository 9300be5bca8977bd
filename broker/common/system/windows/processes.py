"""Each tree of processes is a job, which Windows ends when the process that made it does."""

import _winapi
import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NoReturn

from broker.common.system.windows import api

assert sys.platform == "win32"

Handle = ctypes.c_void_p
check, kernel32, ntdll = api.check, api.kernel32, api.ntdll
NEEDED_VARIABLES = ("SYSTEMROOT", "SYSTEMDRIVE", "WINDIR", "COMSPEC", "PATHEXT", "PROCESSOR_ARCHITECTURE")
CPU_TICK = 1 / 64
_THIS = Handle(-1)
_SUSPENDED, _NO_CRASH_DIALOGS = 0x4, 0x8003
_KILL_ON_CLOSE, _DIE_ON_EXCEPTION = 0x2000, 0x400
_TERMINATE, _SET_QUOTA, _SUSPEND, _QUERY, _WAIT, _QUERY_THREAD = 0x1, 0x100, 0x800, 0x1000, 0x100000, 0x800
_POWER_THROTTLING, _WINDOW_CLOSED = 4, 2
_ENDING_TIME = 5.0  # seconds that killed processes may take to let go of their files
_CRASHES = {
    0xC0000005: "an access violation",
    0xC000001D: "an illegal instruction",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a missing DLL",
    0xC0000409: "an abort",
}
_jobs: dict[int, Handle] = {}  # by the process at the top
_frozen: dict[int, Handle] = {}  # Windows counts suspensions, so each gets only one
_handlers: list[object] = []
_lock = threading.RLock()


@contextlib.contextmanager
def _opened(pid: int, rights: int) -> Iterator[Handle]:
    """It is false if the process has gone."""
    handle = Handle(kernel32.OpenProcess(rights, False, pid))
    try:
        yield handle
    finally:
        if handle:
            kernel32.CloseHandle(handle)


def _enclose(pid: int, process: Handle) -> None:
    job, limits = Handle(check(kernel32.CreateJobObjectW(None, None))), api.JobLimits()
    limits.flags, _jobs[pid] = _KILL_ON_CLOSE | _DIE_ON_EXCEPTION, job
    check(kernel32.SetInformationJobObject(job, limits.KIND, ctypes.byref(limits), ctypes.sizeof(limits)))
    check(kernel32.AssignProcessToJobObject(job, process))


def _ask_job(pid: int, answer: Any) -> Any:
    with _lock:
        if job := _jobs.get(pid):
            kernel32.QueryInformationJobObject(
                job, answer.KIND, ctypes.byref(answer), ctypes.sizeof(answer), None
            )
    return answer


def _members(pid: int) -> list[int]:
    found = _ask_job(pid, api.JobProcesses())
    return list(found.pids[: found.listed])


class Launch:
    """The program is suspended until it is in its job. Each socket reaches it through a pipe."""

    def __init__(
        self,
        command: Sequence[str],
        environment: Mapping[str, str],
        sockets: Sequence[socket.socket] = (),
        low_priority: bool = False,
    ) -> None:
        self._pipes = {link: _winapi.CreatePipe(None, 4096) for link in sockets}
        readers = [reader for reader, _ in self._pipes.values()]
        for reader in readers:
            os.set_handle_inheritable(reader, True)
        self.command = [*command, *map(str, readers)]
        if command[0] == sys.executable != (base := getattr(sys, "_base_executable", sys.executable)):
            # A virtual environment's python.exe would only start this as its child.
            self.command[0], environment = base, {**environment, "__PYVENV_LAUNCHER__": sys.executable}
        flags = _SUSPENDED | subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        self.options: dict[str, Any] = {
            "env": environment,
            "creationflags": flags | subprocess.IDLE_PRIORITY_CLASS * low_priority,
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": readers}),
        }

    def started(self, pid: int) -> None:
        with _opened(pid, _TERMINATE | _SET_QUOTA | _SUSPEND | _QUERY) as process:
            try:
                _enclose(pid, check(process))
                for link, (_, writer) in self._pipes.items():
                    _winapi.WriteFile(writer, link.share(pid))
            except OSError:
                kernel32.TerminateProcess(process, 1)
                raise
            ntdll.NtResumeProcess(process)

    def __del__(self) -> None:
        for handle in (handle for pipe in self._pipes.values() for handle in pipe):
            _winapi.CloseHandle(handle)


def forget_tree(pid: int) -> None:
    kill_tree(pid)
    end = time.monotonic() + _ENDING_TIME
    while _members(pid) and time.monotonic() < end:
        time.sleep(0.005)
    with _lock:
        if job := _jobs.pop(pid, None):
            kernel32.CloseHandle(job)


def become(command: Sequence[str], environment: Mapping[str, str], lock: int | None = None) -> NoReturn:
    """Windows has no such call, so this process stays, to pass on the exit status."""
    if lock is not None:
        os.close(lock)
    for number in (signal.SIGINT, signal.SIGBREAK):
        signal.signal(number, lambda *_: None)
    os._exit(subprocess.run(command, env=environment).returncode & 0xFF)


def on_signals(loop: Any, stop: Callable[[], object], reload: Callable[[], object] | None) -> None:
    """When its window is closed, it lives only until the handler returns, and at most five seconds."""

    def handle(event: int) -> bool:
        with contextlib.suppress(RuntimeError):  # the loop has ended, so Ctrl-C does as it usually does
            loop.call_soon_threadsafe(stop)
            time.sleep(4.5 * (event >= _WINDOW_CLOSED))
            return True
        return False

    _handlers.append(handler := ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint32)(handle))
    kernel32.SetConsoleCtrlHandler(handler, True)


def has_lost_parent(pid: int) -> bool:
    with _opened(pid, _WAIT) as process:
        return not process or not kernel32.WaitForSingleObject(process, 0)


def how_it_ended(status: int) -> str:
    if status < 0xC0000000:
        return f"exited with status {status}"
    return f"was ended by {_CRASHES.get(status, 'an exception')} (0x{status:X})"


def adopt_orphans() -> None:
    if os.getpid() not in _jobs:
        _enclose(os.getpid(), _THIS)


def return_freed_memory() -> None:
    """Windows does so with large buffers anyway."""


def die_with_parent() -> None:
    """Its job sees to that."""


def descendants(pid: int) -> list[int]:
    return [member for member in _members(pid) if member != pid]


def freeze(pid: int) -> list[int]:
    with _lock:
        seen = dict[int, None]()
        while fresh := [member for member in _members(pid) if member not in seen]:
            seen.update(dict.fromkeys(fresh))
            for member in (member for member in fresh if member not in _frozen):
                if handle := Handle(kernel32.OpenProcess(_SUSPEND, False, member)):
                    ntdll.NtSuspendProcess(_frozen.setdefault(member, handle))
        return list(seen)


def thaw(frozen: list[int]) -> None:
    with _lock:
        for handle in [_frozen.pop(pid) for pid in frozen if pid in _frozen]:
            ntdll.NtResumeProcess(handle)
            kernel32.CloseHandle(handle)


def kill_tree(pid: int) -> None:
    with _lock:
        members = _members(pid)
        if job := _jobs.get(pid):
            kernel32.TerminateJobObject(job, 1)
        thaw(members)


def kill_strays(wanted: Callable[[], Collection[int]]) -> None:
    """`forget_tree` leaves none."""


def has_children() -> bool:
    return bool(descendants(os.getpid()))


def limit_files(most: int) -> None:
    """Only the crash's dialog can be kept away, which would wait for the owner."""
    kernel32.SetErrorMode(_NO_CRASH_DIALOGS)


def give_way() -> None:
    """It asks not to be slowed while nothing else wants the CPU, as one of that priority otherwise is."""
    kernel32.SetPriorityClass(_THIS, subprocess.IDLE_PRIORITY_CLASS)
    if ask := getattr(kernel32, "SetProcessInformation", None):
        ask(_THIS, _POWER_THROTTLING, never := (ctypes.c_uint32 * 3)(1, 1, 0), ctypes.sizeof(never))


def kill_descendants(pid: int) -> None:
    for member in descendants(pid):
        with _opened(member, _TERMINATE) as process:
            kernel32.TerminateProcess(process, 1)


def lower_task_sessions(pid: int) -> None:
    """A task's processes inherit its priority."""


def cpu_time(pid: int, family: Sequence[int] = ()) -> float:
    """Where a job counts none, as under Wine, it is that of the threads that are alive."""
    times = _ask_job(pid, api.JobTimes())
    return float(times.user + times.kernel or sum(map(_of_threads, _members(pid)))) / 1e7


def _of_threads(pid: int) -> int:
    total, thread, times = 0, Handle(), (ctypes.c_int64 * 4)()
    with _opened(pid, _QUERY | 0x400) as process:
        while process:
            last, thread = thread, Handle()
            failed = ntdll.NtGetNextThread(process, last, _QUERY_THREAD, 0, 0, ctypes.byref(thread))
            if last:
                kernel32.CloseHandle(last)
            if failed:
                break
            if kernel32.GetThreadTimes(thread, *(ctypes.byref(times, 8 * n) for n in range(4))):
                total += times[2] + times[3]
    return total


def kept_waiting(pid: int) -> float:
    return 0.0


def thread_times(pids: list[int]) -> dict[int, tuple[float, float]]:
    return {}


def is_runnable(pid: int) -> bool:
    return False


def is_stopped(pid: int) -> bool:
    return False


def _memory(process: Handle) -> api.Memory:
    kernel32.K32GetProcessMemoryInfo(process, ctypes.byref(found := api.Memory()), ctypes.sizeof(found))
    return found


def resident(pid: int) -> float:
    with _opened(pid, _QUERY) as process:
        return float(_memory(process).resident / 1e6)


def tree_memory(pid: int) -> float:
    return sum(map(resident, _members(pid)))


class OwnMemory:
    """Its mark cannot be reset."""

    def read(self) -> tuple[float, float]:
        return (found := _memory(_THIS)).peak / 1e6, found.resident / 1e6

    def reset_mark(self) -> bool:
        return False

    def page_faults(self) -> int:
        return int(_memory(_THIS).page_faults)


def libraries_loaded() -> int | None:
    """One from a task's folder keeps that from being emptied, which ends its runner anyway."""
    return 0
