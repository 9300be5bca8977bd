"""Loads a call, makes it, and packs what comes of it."""

import base64
import contextlib
import io
import json
import mmap
import os
import re
import time
import traceback
import types
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import IO, Any

from broker.common import task_commands, task_context, task_files
from broker.common.pickling import INLINE_LIMIT, RESULT_OF, Stored, reducers, state
from broker.common.pickling.dumping import Pickler
from broker.common.pickling.loading import Unpickler, copier
from broker.common.task_files import STORED_FILE, File, StoredFile
from volunteer.runner.process.hygiene import Hygiene, generator_states, set_generator_states
from volunteer.runner.process.payloads import Oversize, PayloadWriter
from volunteer.runner.protocol import (
    CHECKPOINT_DUE,
    HELD_BACK,
    NO_SIGNALS,
    PROGRESS,
    Call,
    Error,
    Reply,
    Scratch,
    Settings,
)

LONGEST_TEXT = 20_000
# Where a node keeps a submitter's modules.
_CODE_FOLDER = re.compile(r'(?<=File ")[^"\n]*/code/[0-9a-f]{64}/')
_WRITTEN = {"pickle": "pickled", "json": "written as JSON", "data": "sent as plain data"}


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
    while frames and frames.tb_frame.f_code.co_filename in (__file__, task_commands.__file__):
        frames = frames.tb_next
    text = _CODE_FOLDER.sub("", "".join(traceback.format_exception(type(error), error, frames)))
    return Error(type=type(error).__name__, message=_cut(context + message), traceback=_cut(text))


class Tasks:
    """Runs calls one after another. While one runs, this is its `task_context.RunningTask`."""

    def __init__(self, settings: Settings, hygiene: Hygiene, send: Callable[[Reply], None]) -> None:
        self._settings, self._hygiene, self._send = settings, hygiene, send
        self._blobs, self._scratch = Path(settings.blobs), Scratch(Path(settings.scratch))
        self._function = ("", b"")
        self._copy: Callable[[], Any] | None = None
        self._pid = os.getpid()
        with self._scratch.signals.open("r+b") as file:
            self._signals = mmap.mmap(file.fileno(), len(NO_SIGNALS))
        self._stand_ins: dict[tuple[str, str], Callable[..., Any]] = {
            STORED_FILE: self._place,
            RESULT_OF: self._input,
        }
        task_context.current = self
        ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign]

    def run(self, job: Call) -> Reply:
        self._job, self._placed, self._inputs = job, dict[StoredFile, Path](), dict[str, Any]()
        context, began = "the function cannot be loaded: ", time.perf_counter()
        try:
            os.chdir(self._scratch.work if job.own_folder else self._settings.workdir or self._scratch.work)
            self._hygiene.prepare(job.seed, repeatable=job.encoding == "data")
            function = self._load_function(job.function)
            self._hygiene.loaded()
            load_time = time.perf_counter() - began
            context = "an argument cannot be loaded: "
            args, kwargs = self._load_call(job)
            context = ""
            value = function(*args, **kwargs)
            if isinstance(value, types.CoroutineType):
                import asyncio

                value = asyncio.run(value)
            context = f"the result cannot be {_WRITTEN[job.encoding]}: "
            return self._writer().pack(value, job.encoding, Reply(load_time=load_time))
        except Oversize:
            return Reply("oversize")
        except BaseException as error:
            return self._failure(error, context)
        finally:
            self._inputs.clear()

    def _writer(self) -> PayloadWriter:
        return PayloadWriter(self._scratch, self._settings.payload)

    def _failure(self, error: BaseException, context: str) -> Reply:
        reply = Reply("raised", fault=describe(error, context))
        if isinstance(error, task_commands.ProgramNotFound) or (
            isinstance(error, ModuleNotFoundError) and error.name
        ):
            reply.ending = "missing"
        # SystemExit and its like must not be raised in the submitter's program.
        elif isinstance(error, Exception) and not context and self._job.encoding != "json":
            with contextlib.suppress(Exception):
                self._writer().pack(error, self._job.encoding, reply)
        return reply

    def _load(self, file: IO[bytes]) -> Any:
        return Unpickler(file, self._stand_ins, on_node=True).load()

    def _load_blob(self, digest: str) -> Any:
        with (self._blobs / digest).open("rb") as file:
            return self._load(file)

    def _load_function(self, digest: str) -> Any:
        """A fresh copy for each job, so that no task sees what another left in a closure."""
        if self._function[0] != digest:
            if (self._blobs / digest).stat().st_size > INLINE_LIMIT:
                return self._load_blob(digest)
            self._function, self._copy = (digest, (self._blobs / digest).read_bytes()), None
        elif self._copy and not self._job.inputs:
            return self._copy()
        function = self._load(io.BytesIO(self._function[1]))
        self._copy = None if self._job.inputs or state.replaced else copier(function)
        return function

    def _load_call(self, job: Call) -> tuple[list[Any], dict[str, Any]]:
        data = base64.b64decode(job.call)
        loaded: dict[str, Any] = {}  # an argument that is passed twice is one object, as it was

        def fetch(value: Any) -> Any:
            if type(value) is not Stored:
                return value
            if (key := f"{value.digest} {value.copy}") not in loaded:
                loaded[key] = self._load_blob(value.digest)
            return loaded[key]

        args, kwargs = json.loads(data) if job.encoding == "json" else fetch(self._load(io.BytesIO(data)))
        return [fetch(arg) for arg in args], {name: fetch(arg) for name, arg in kwargs.items()}

    def _place(self, *fields: Any) -> Path:
        """A copy, which the task may spoil. A second file of the same name goes in a folder of its own."""
        stored = StoredFile(*fields)
        if stored not in self._placed:
            name, work = task_files.checked_name(stored), self._scratch.work
            folders = (work / f".{number}" if number > 1 else work for number in range(1, 2**31))
            target = next(folder / name for folder in folders if not os.path.lexists(folder / name))
            target.parent.mkdir(exist_ok=True)
            task_files.place(stored, self._blobs / stored.digest, target)
            self._placed[stored] = target
        return self._placed[stored]

    def _input(self, task: str) -> Any:
        """The result of a task that this one depends on."""
        if task not in self._inputs:
            encoding, digest = self._job.inputs[task]
            with (self._blobs / digest).open("rb") as file:
                if encoding == "data":
                    from broker.common import data

                    self._inputs[task] = data.load(file, lambda stored: self._place(*stored))
                else:
                    self._inputs[task] = json.load(file) if encoding == "json" else self._load(file)
        return self._inputs[task]

    def reset_signals(self) -> None:
        self._signals[:HELD_BACK] = NO_SIGNALS[:HELD_BACK]

    def is_held_back(self) -> bool:
        return bool(self._signals[HELD_BACK])

    def progress(self, fraction: float) -> None:
        PROGRESS.pack_into(self._signals, 0, fraction)

    def checkpoint(self, value: object) -> bool:
        if not self._signals[CHECKPOINT_DUE] or os.getpid() != self._pid:
            return False
        self._signals[CHECKPOINT_DUE], began = 0, time.perf_counter()
        try:
            reply = self._writer().pack((value, generator_states()), "pickle", Reply("checkpoint"))
        except Oversize:
            raise ValueError("the checkpoint is larger than the broker's limits.payload") from None
        reply.load_time = time.perf_counter() - began
        self._send(reply)
        return True

    def restore(self, default: Any) -> Any:
        """A `File` in the state is put back in the task's folder, and is a `File` again.

        The shared random generators go on from where they were, so the task draws what an unbroken run would.
        """
        if self._job.checkpoint is None:
            return default

        def put_back(*fields: Any) -> File:
            stored = StoredFile(*fields)
            target = self._scratch.work / task_files.checked_name(stored)
            if target in restored.values() and stored not in restored:
                return File(self._place(*fields))
            task_files.place(stored, self._blobs / stored.digest, restored.setdefault(stored, target))
            return File(target)

        restored: dict[StoredFile, Path] = {}
        with (self._blobs / self._job.checkpoint).open("rb") as file:
            value, generators = Unpickler(file, {STORED_FILE: put_back}, on_node=True).load()
        set_generator_states(generators)
        return value


def load_in_child(data: bytes) -> Any:
    return Unpickler(io.BytesIO(data), {}, on_node=True).load()


def _by_value(pickler: object, value: Any) -> Any:
    """Lets `multiprocessing` send what the submitter's script defines, since the script is not here."""
    named = isinstance(value, type) or type(value) in (types.FunctionType, reducers.CACHED_FUNCTION)
    if named and (value.__module__ == "__main__" or "<" in value.__qualname__):
        Pickler(data := io.BytesIO(), to_node=True).dump(value)
        return load_in_child, (data.getvalue(),)
    return reducers.exception(value) if isinstance(value, BaseException) else NotImplemented
