"""The runner: a child process that runs one slot's jobs in turn. The only place that runs user code."""

import base64
import contextlib
import importlib
import json
import os
import pickle
import resource
import signal
import socket
import sys
import threading
import time
import traceback
import types
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any, BinaryIO

import cloudpickle

from broker.common import processes
from broker.common.benchmark import spin
from broker.common.pickling import INLINE_LIMIT, Stored
from broker.common.sandbox.landlock import restrict_writes
from volunteer.runner.protocol import Call, Error, Reply, Settings, Spin, read_request, write_reply

LONGEST_TEXT = 20_000


class Oversize(Exception):
    """A result has passed the broker's limit."""


class Spool:
    """Takes a pickle: in memory while it is small, then in a file."""

    def __init__(self, path: Path, limit: float) -> None:
        self._path, self._limit = path, limit
        self._held = bytearray()
        self._file: BinaryIO | None = None
        self._size = 0

    def write(self, data: Any) -> None:
        view = data.raw() if isinstance(data, pickle.PickleBuffer) else memoryview(data)
        self._size += view.nbytes
        if self._size > self._limit * 1e6:
            raise Oversize
        if self._file is None and self._size > INLINE_LIMIT:
            self._file = self._path.open("wb")
            self._file.write(self._held)
        if self._file:
            self._file.write(view)
        else:
            self._held += view

    def close(self, reply: Reply) -> Reply:
        if self._file is None:
            reply.value = bytes(self._held)
        else:
            self._file.close()
            reply.size = self._size
        return reply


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


def _cut(text: str) -> str:
    if len(text) <= LONGEST_TEXT:
        return text
    return f"{text[: LONGEST_TEXT // 2]}\n[… cut …]\n{text[-LONGEST_TEXT // 2 :]}"


def describe(error: BaseException, context: str) -> Error:
    try:
        message = str(error)
    except Exception:
        message = "(its message cannot be shown)"
    if isinstance(error, SystemExit):
        message = f"the task called sys.exit({error.code!r})"
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next
    lines = traceback.format_exception(type(error), error, frames)
    return Error(type=type(error).__name__, message=_cut(context + message), traceback=_cut("".join(lines)))


class _WithoutInit:
    """Pickles as a copy of an exception whose `__init__` does not take its own `args`."""

    def __init__(self, error: Exception) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        def rebuild(kind: type[Exception], args: tuple[Any, ...], state: dict[str, Any]) -> Exception:
            error = kind.__new__(kind)
            error.args = args
            vars(error).update(state)
            return error

        return rebuild, (type(self._error), self._error.args, vars(self._error))


def pickle_exception(error: Exception) -> bytes | None:
    """A pickle that is known to load as the same exception, if there is one."""
    for form in (error, _WithoutInit(error)):
        with contextlib.suppress(Exception):
            data: bytes = cloudpickle.dumps(form)
            copy = pickle.loads(data)
            same_text = str(copy) == str(error) or (form is error and " at 0x" in str(error))
            if type(copy) is type(error) and same_text:
                return data
    return None


def _as_json(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not JSON")


class Runner:
    """Loads a call, makes it, and packs what comes of it."""

    def __init__(self, settings: Settings) -> None:
        self._blobs = Path(settings.blobs)
        self._result = Path(settings.result)
        self._folder: str = settings.folder
        self._limit: float = settings.payload
        self._paths: list[str] = []
        self._function = ("", b"")

    def run(self, job: Call) -> Reply:
        context = "the function cannot be loaded: "
        began = time.perf_counter()
        try:
            os.chdir(self._folder)
            self._use_paths(job.paths)
            function = self._load_function(job.function)
            load_time = time.perf_counter() - began
            context = "an argument cannot be loaded: "
            args, kwargs = self._load_call(job)
            context = ""
            value = function(*args, **kwargs)
            context = f"the result cannot be {'written as JSON' if job.json else 'pickled'}: "
            reply = self._pack(value, job.json)
            reply.load_time = load_time
            return reply
        except Oversize:
            return Reply("oversize")
        except BaseException as error:
            reply = Reply("raised", fault=describe(error, context))
            if isinstance(error, ModuleNotFoundError) and error.name:
                reply.ending = "missing"
            # SystemExit and its like must not be raised in the submitter's program.
            if isinstance(error, Exception) and not context and not job.json:
                data = pickle_exception(error)
                if data and len(data) <= self._limit * 1e6:
                    spool = Spool(self._result, self._limit)
                    spool.write(data)
                    spool.close(reply)
            return reply

    def _use_paths(self, paths: list[str]) -> None:
        """Swap the last job's modules for this job's. The slot starts a new runner for other packages."""
        if paths == self._paths:
            return
        dropped = tuple(path + os.sep for path in self._paths if path not in paths)
        for name, module in list(sys.modules.items()) if dropped else ():
            spec = getattr(module, "__spec__", None)
            with contextlib.suppress(Exception):  # a namespace package whose parent has just gone
                place = spec and (spec.origin or next(iter(spec.submodule_search_locations)))
                if not place or not place.startswith(dropped):
                    continue
            del sys.modules[name]
        sys.path[:] = paths + [path for path in sys.path if path not in self._paths]
        os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # for the task's own subprocesses
        self._paths = paths
        importlib.invalidate_caches()

    def _load_function(self, digest: str) -> Any:
        """A fresh copy for each job, so that no task sees what another left in a closure."""
        if self._function[0] == digest:
            return pickle.loads(self._function[1])
        data = (self._blobs / digest).read_bytes()
        if len(data) <= INLINE_LIMIT:
            self._function = (digest, data)
        return pickle.loads(data)

    def _load_call(self, job: Call) -> tuple[list[Any], dict[str, Any]]:
        data = base64.b64decode(job.call)
        args, kwargs = json.loads(data) if job.json else self._fetch(pickle.loads(data))
        return [self._fetch(arg) for arg in args], {name: self._fetch(arg) for name, arg in kwargs.items()}

    def _fetch(self, value: Any) -> Any:
        if type(value) is not Stored:
            return value
        with (self._blobs / value.digest).open("rb") as file:
            return pickle.load(file)

    def _pack(self, value: Any, as_json: bool) -> Reply:
        spool = Spool(self._result, self._limit)
        try:
            if as_json:
                spool.write(json.dumps(value, default=_as_json, allow_nan=False).encode())
            elif value is None or type(value) in (int, float, bool):
                spool.write(pickle.dumps(value))
            else:
                cloudpickle.dump(value, spool)
        finally:
            packed = spool.close(Reply())
        return packed


def _by_value(pickler: object, value: Any) -> Any:
    """Lets `multiprocessing` send a function or class of the submitter's script, which has no module here."""
    if isinstance(value, types.FunctionType | type) and (
        value.__module__ == "__main__" or "<" in value.__qualname__
    ):
        return pickle.loads, (cloudpickle.dumps(value),)
    return NotImplemented


def limit_self(disk: float, own: bool) -> None:
    """The user's own tasks, from `Client.local`, need not give way to the user's other programs."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(disk * 1e6),) * 2)
    if own:
        return
    os.nice(19)
    # Niceness counts only within a session unless the session is lowered too. At 10, a task gets a tenth
    # of a core that a busy program wants, and so still ends.
    for name, value in (("autogroup", "10"), ("oom_score_adj", "1000")):
        with contextlib.suppress(OSError):
            Path("/proc/self", name).write_text(value)


def main() -> None:
    processes.die_with_parent()
    processes.adopt_orphans()
    settings = Settings(**json.loads(sys.argv.pop()))
    link = socket.socket(fileno=settings.link)
    link.set_inheritable(False)
    limit_self(settings.disk, settings.own)
    runner, memory, pid = Runner(settings), PeakMemory(), os.getpid()
    if settings.confined:
        restrict_writes([Path(settings.scratch)])
    ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign]
    streams = sys.stdout, sys.stderr
    link.sendall(write_reply(Reply(resident=memory.resident)))
    for line in link.makefile("rb"):
        request, began = read_request(line), time.process_time()
        if isinstance(request, Spin):
            spin(request.work)
            reply = Reply()
        else:
            reply = runner.run(request)
        if os.getpid() != pid:  # the task forked, and its child came back here
            os._exit(0)
        signal.alarm(0)
        sys.stdout, sys.stderr = streams
        reply.cpu_time, reply.peak_memory = time.process_time() - began, memory.growth()
        reply.resident = memory.resident
        reply.dirty = streams[0].closed or streams[1].closed or _has_children() or _has_threads()
        link.sendall(write_reply(reply))


def _has_threads() -> bool:
    """Daemon threads are let be, since libraries keep them for as long as they are loaded."""
    return threading.active_count() > 1 and sum(not thread.daemon for thread in threading.enumerate()) > 1


def _has_children() -> bool:
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return False
    return True
