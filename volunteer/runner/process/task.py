"""Loads a call, makes it, and packs what comes of it."""

import base64
import contextlib
import errno
import io
import json
import mmap
import os
import sys
import time
import types
from binascii import crc32
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import IO, Any, TypeVar

from broker.common import task_commands, task_context, task_files
from broker.common.file_names import UnusableName
from broker.common.pickling import INLINE_LIMIT, RESULT_OF, Stored, changes, module_state, reducers, state
from broker.common.pickling.dumping import Pickler
from broker.common.pickling.loading import Unpickler, begin_initializer, copier, end_initializer
from broker.common.system import files, processes
from broker.common.task_context import LONGEST_VALUES, Miss
from broker.common.task_files import STORED_FILE, TASK_PATH, StoredFile
from volunteer.runner import disk
from volunteer.runner.masking import Masker
from volunteer.runner.process.faults import describe
from volunteer.runner.process.folder import TaskFolder
from volunteer.runner.process.hygiene import Hygiene
from volunteer.runner.process.inputs import Inputs
from volunteer.runner.process.misses import Misses
from volunteer.runner.process.payloads import Oversize, PayloadWriter
from volunteer.runner.protocol import (
    CHECKPOINT_DUE,
    HELD_BACK,
    NO_SIGNALS,
    PROGRESS,
    SIGNALS_SIZE,
    VALUES,
    Bind,
    Call,
    Reply,
    Scratch,
    Settings,
)

MOST_NAMES = 20
ROOM_PAUSE = 10.0  # seconds before a checkpoint that found the disk full is tried again
MOST_COMPARED, LARGEST_COMPARED = 3, 20_000_000  # calls of a function, and the bytes of their arguments
T = TypeVar("T")
_WRITTEN = {"pickle": "pickled", "json": "written as JSON", "data": "sent as plain data"}


class Tasks:
    """Runs calls one after another. While one runs, this is its `task_context.RunningTask`."""

    def __init__(
        self, settings: Settings, scratch: Scratch, hygiene: Hygiene, send: Callable[[Reply], None]
    ) -> None:
        self._settings, self._hygiene, self._send = settings, hygiene, send
        self._blobs, self._scratch = Path(settings.blobs), scratch
        self._copies = Inputs(self._blobs, scratch.inputs)
        self._init_error: BaseException | None = None
        self._init_missed: list[Miss] = []
        self._initializing = self._is_command = False
        self._function = ("", b"")
        self._copy: Callable[[], Any] | None = None
        self._pid, self._room_at = os.getpid(), 0.0
        with self._scratch.signals.open("r+b") as file:
            self._signals = mmap.mmap(file.fileno(), SIGNALS_SIZE)
        self._inputs: dict[str, Any] = {}
        self._copied: set[str] = set()  # names that tasks have used both for an input and for an output
        self._compared: Counter[str] = Counter()  # by function, the calls whose arguments have been
        task_context.current = self
        ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign]

    def bind(self, request: Bind, seconds: float) -> None:
        """Binding the process has taken `seconds`, which count as the first task's loading."""
        self._file_fields, self._initializer, self._set_up_time = (
            request.file_fields,
            request.initializer,
            seconds,
        )
        self._masker = Masker(request.env[name] for name in request.secrets)
        of_node = [self._blobs.parent.parent, self._scratch.root.parent, Path(__file__).parents[2], *sys.path]
        libraries = [f"{path}/" for path in of_node if path and path != request.code]
        libraries += [f"{sys.prefix}/", f"{sys.base_prefix}/lib/"]
        self._misses = Misses(request.code, list(map(files.with_slashes, libraries)))
        if request.cached:
            self._misses.watch_outside([*request.programs, *filter(None, [request.conda])])

    def run(self, attempt: Call) -> Reply:
        self._attempt = attempt
        if self._initializer:
            self._initialize(self._initializer)
        if self._init_error:
            reply = self._failure(self._init_error, "its initializer failed: ", keeps_type=True)
            reply.uninitialized = True
        else:
            reply = self._in_folder(self._scratch.work, partial(self._run, attempt))
            if os.getpid() == self._pid:
                self._copies.keep()
        if self._set_up_time:
            reply.load_time, self._set_up_time = reply.load_time + self._set_up_time, 0.0
        if self._init_missed:  # a library's are told once, as a task's are
            reply.missed = [*self._init_missed, *reply.missed]
            self._init_missed = [one for one in self._init_missed if one[0] not in ("module", "setting")]
        if self._masker:
            reply.missed = [(kind, self._masker.text(name)) for kind, name in reply.missed]
        return reply

    def _in_folder(self, work: Path, run: Callable[[], T]) -> T:
        """What takes an input's name for an output's begins again, with the two kept apart."""
        start_in = None if self._attempt.own_folder else self._settings.workdir
        while True:
            self._folder = folder = TaskFolder(self._scratch, work, self._copies, start_in)
            result = run()
            if not folder.confused or os.getpid() != self._pid:
                return result
            self._copied |= folder.confused
            os.chdir(work)
            disk.clear(work)
            disk.clear(self._scratch.temp)

    def _initialize(self, digest: str) -> None:
        began, self._initializer = time.perf_counter(), None
        self._init_error = self._in_folder(self._scratch.initializer, partial(self._call_initializer, digest))
        if os.getpid() != self._pid:
            os._exit(0)
        end_initializer()
        taken, kept = time.perf_counter() - began, self._hygiene.keep_all()
        self._set_up_time += taken
        self.progress(None)
        self._send(
            Reply("initialized", load_time=taken, resident=processes.resident(self._pid), kept_temp=kept)
        )

    def _call_initializer(self, digest: str) -> BaseException | None:
        """As `_load_all` does, it is loaded again if a file has to move."""
        self._misses.begin(self._folder)
        self._initializing = True
        try:
            for again in (False, True):
                begin_initializer()
                self._hygiene.prepare(self._attempt.seed, False, None)
                initializer = self._load_blob(digest)
                if again or not self._folder.arrange((), self._copied):
                    break
            self._hygiene.loaded()
            if isinstance(value := initializer(), types.CoroutineType):
                import asyncio

                asyncio.run(value)
        except BaseException as error:
            self._misses.note_error(error)
            return error
        finally:
            self._init_missed, self._initializing = self._misses.end(), False
        return None

    def _run(self, attempt: Call) -> Reply:
        self._context, self._is_command, began, missed = "", False, time.perf_counter(), []
        try:
            try:
                self._misses.begin(self._folder)
                function, args, kwargs = self._load_all(attempt)
                load_time, self._context = self._loaded_at - began, ""
                if self._misses.notes_outside:  # compiled code opens them unseen
                    self._misses.may_use([*args, *kwargs.values()])
                value = function(*args, **kwargs)
                if isinstance(value, types.CoroutineType):
                    import asyncio

                    value = asyncio.run(value)
                if self._masker and self._is_command:
                    value = replace(value, stderr=self._masker.text(value.stderr))
                self._note_changes(value, [*args, *kwargs.values()])
            except Exception as error:
                self._misses.note_error(error)
                raise
            finally:
                missed = self._misses.end()
            self._context = f"the result cannot be {_WRITTEN[attempt.encoding]}: "
            reply = self._writer().pack(value, attempt.encoding, Reply(load_time=load_time))
        except Oversize:
            reply = Reply("oversize")
        except BaseException as error:
            reply = self._failure(error, self._context)
        finally:
            self._inputs.clear()
        reply.missed = missed
        return reply

    def _load_all(self, attempt: Call) -> tuple[Any, list[Any], dict[str, Any]]:
        """Where each file goes is known only once all are, so if one has to move, all is loaded again."""
        function, args, kwargs = self._load_once(attempt)
        if attempt.checkpoint:
            self._folder.make()
        is_command = self._is_command = function is task_commands.run_command
        written = (
            task_commands.written_names(kwargs, (one.name for one in self._folder.placed))
            if is_command
            else ()
        )
        if self._folder.arrange(written, None if is_command else self._copied):
            del function, args, kwargs
            function, args, kwargs = self._load_once(attempt)
        self._copies.watch(self._folder.placed)
        return function, args, kwargs

    def _load_once(self, attempt: Call) -> tuple[Any, list[Any], dict[str, Any]]:
        self._context = "the function cannot be loaded: "
        self._inputs.clear()
        module_state.begin(attempt.function)
        self._hygiene.prepare(attempt.seed, attempt.repeatable, attempt.checkpoint)
        function = self._load_function(attempt.function)
        self._hygiene.loaded()
        self._loaded_at, self._context = time.perf_counter(), "an argument cannot be loaded: "
        return function, *self._load_call(attempt)

    def _note_changes(self, value: Any, args: list[Any]) -> None:
        """A task that returns nothing, and has changed an argument or written a file, meant to share it."""
        for name in changes.written_targets():
            self._misses.note("change", name)
        if (named := _names_in(value)) is not None and (left := self._folder.left_behind(named)):
            self._misses.note("change", f"the file {left}")
        attempt = self._attempt
        if value is not None or attempt.inputs or not any(map(changes.may_be_target, args)):
            return
        self._compared[attempt.function] += 1
        if self._compared[attempt.function] <= MOST_COMPARED and self._loaded_size < LARGEST_COMPARED:
            fresh, keywords = self._load_call(attempt)
            for now, before in zip(args, [*fresh, *keywords.values()], strict=True):
                with contextlib.suppress(RecursionError):
                    if changes.differs(now, before):
                        self._misses.note("change", f"an argument ({type(now).__name__})")

    def _writer(self) -> PayloadWriter:
        return PayloadWriter(self._scratch, self._folder, self._settings.payload, self._file_fields)

    def _failure(self, error: BaseException, context: str, keeps_type: bool = False) -> Reply:
        reply = Reply("raised", fault=describe(error, context, self._masker))
        no_room = bool(context) and _is_full_disk(error)  # for its files or its result; another node may have
        no_module = isinstance(error, ModuleNotFoundError) and error.name
        if no_room or no_module or isinstance(error, task_commands.ProgramNotFound | UnusableName):
            reply.ending = "missing"
        # SystemExit and its like must not be raised in the submitter's program.
        elif (
            isinstance(error, Exception) and (keeps_type or not context) and self._attempt.encoding != "json"
        ):
            self._pack_error(error, reply)
        return reply

    def _pack_error(self, error: Exception, reply: Reply) -> None:
        """A failed command's outputs go with it, unless they cannot be sent, or two runs must agree."""
        outputs = vars(error).get("files", {}) if self._is_command else {}
        for name, file in list(outputs.items()):
            if self._attempt.encoding == "data" or not self._writer().may_send(file):
                del outputs[name]
        try:
            self._writer().pack(error, self._attempt.encoding, reply, self._masker)
        except Exception:
            if outputs:
                outputs.clear()
                self._pack_error(error, reply)

    def _load(self, file: IO[bytes], task: str | None = None) -> Any:
        return self._unpickler(file, task).load()

    def _unpickler(self, file: IO[bytes], task: str | None = None) -> Unpickler:
        """`task` is the one whose result it is, if any."""
        return Unpickler(
            file, {STORED_FILE: partial(self._place, task), RESULT_OF: self._input}, on_node=True
        )

    def _load_blob(self, digest: str) -> Any:
        with (self._blobs / digest).open("rb") as file:
            return self._load(file)

    def _load_function(self, digest: str) -> Any:
        """A fresh copy for each attempt, so that no task sees what another left in a closure."""
        if self._function[0] != digest:
            if (self._blobs / digest).stat().st_size > INLINE_LIMIT:
                return self._load_blob(digest)
            self._function, self._copy = (digest, (self._blobs / digest).read_bytes()), None
        elif self._copy and not self._attempt.inputs:
            return self._copy()
        function = self._load(io.BytesIO(self._function[1]))
        brings = state.brought or module_state.is_changed() or changes.has_targets()
        self._copy = None if self._attempt.inputs or brings else copier(function)
        return function

    def _load_call(self, attempt: Call) -> tuple[list[Any], dict[str, Any]]:
        data = base64.b64decode(attempt.call)
        self._loaded_size = len(data)
        if attempt.encoding == "json":
            args, kwargs = json.loads(data)
            return args, kwargs
        loaded: dict[Stored, tuple[Any, Unpickler]] = {}  # an argument that is passed twice is one object
        memos: dict[Stored, dict[int, Any]] = {}

        def load(file: IO[bytes]) -> tuple[Any, Unpickler]:
            unpickler = self._unpickler(file)
            unpickler.part_of = part_of
            return unpickler.load(), unpickler

        def fetch(value: Any) -> Any:
            if type(value) is not Stored:
                return value
            if value not in loaded:
                with (self._blobs / value.digest).open("rb") as file:
                    loaded[value] = load(file)
                    self._loaded_size += file.tell()
            return loaded[value][0]

        def part_of(whole: Stored, index: int) -> Any:
            if whole not in memos:
                fetch(whole)
                memos[whole] = loaded[whole][1].memo.copy()
            return memos[whole][index]

        try:
            args, kwargs = fetch(load(io.BytesIO(data))[0])
            return [fetch(arg) for arg in args], {name: fetch(arg) for name, arg in kwargs.items()}
        finally:  # these functions refer to each other, and would keep the arguments until a collection
            loaded.clear()
            memos.clear()

    def _place(self, task: str | None, *fields: Any) -> Path:
        stored = StoredFile(*fields)
        return self._folder.place(stored if task is None else task_files.from_task(stored, task))

    def is_from_elsewhere(self, path: Path) -> bool:
        return self._folder.is_from_elsewhere(path)

    def _input(self, task: str) -> Any:
        """The result of a task that this one depends on."""
        if task not in self._inputs:
            encoding, digest = self._attempt.inputs[task]
            with (self._blobs / digest).open("rb") as file:
                if encoding == "data":
                    from broker.common import data

                    self._inputs[task] = data.load(file, lambda stored: self._place(task, *stored))
                else:
                    self._inputs[task] = json.load(file) if encoding == "json" else self._load(file, task)
        return self._inputs[task]

    def reset_signals(self) -> None:
        self._signals[:HELD_BACK] = NO_SIGNALS[:HELD_BACK]

    def is_held_back(self) -> bool:
        return bool(self._signals[HELD_BACK])

    def progress(self, fraction: float | None, values: bytes = b"") -> None:
        if values:
            values = self._masker.text(values.decode()).encode()[:LONGEST_VALUES]
            self._signals[VALUES : VALUES + len(values)] = values
        PROGRESS.pack_into(
            self._signals, 0, -1.0 if fraction is None else fraction, len(values), crc32(values)
        )

    @property
    def seed(self) -> int:
        return self._attempt.seed

    def checkpoint(self, value: object) -> bool:
        if not self._signals[CHECKPOINT_DUE] or os.getpid() != self._pid or time.monotonic() < self._room_at:
            return False
        if self._initializing:
            return False
        self._signals[CHECKPOINT_DUE], began = 0, time.perf_counter()
        rest = {"missed": self._misses.for_checkpoint(), "apart": self._copied | self._folder.written_over()}
        try:
            self._folder.by_runner = True
            reply = self._writer().pack(
                (value, self._hygiene.generator_states() | rest), "pickle", Reply("checkpoint")
            )
        except OSError as error:
            if not _is_full_disk(error):
                raise
            self._signals[CHECKPOINT_DUE], self._room_at = 1, time.monotonic() + ROOM_PAUSE
            return False
        except Oversize:
            raise ValueError("the checkpoint is larger than the broker's limits.payload") from None
        finally:
            self._folder.by_runner = False
        reply.load_time = time.perf_counter() - began
        self._send(reply)
        return True

    def restore(self, default: Any) -> Any:
        """The state in the attempt's checkpoint, with each `File` in it put back in the task's folder.

        The shared random generators are restored too, so the task draws what an unbroken run would.
        """
        if self._attempt.checkpoint is None or self._initializing:
            return default
        stand_ins = {STORED_FILE: partial(self._folder.restore, {}), TASK_PATH: self._folder.path_of}
        with (self._blobs / self._attempt.checkpoint).open("rb") as file:
            unpickler = Unpickler(file, stand_ins, on_node=True)  # type: ignore[arg-type]
            unpickler.path_of = self._folder.path_of
            value, rest = unpickler.load()
        self._folder.keep_apart(rest.get("apart", set()))
        self._hygiene.set_generator_states(rest)
        self._misses.inherited = rest.get("missed", [])
        return value


def _is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def _names_in(result: Any) -> list[str | Path] | None:
    """The texts in a small result, which may name files. None if it may hold a `File`."""
    if result is None or (
        type(result) is task_commands.CommandResult and not (result.files or result.stdout)
    ):
        return []
    items = result.values() if type(result) is dict else result if type(result) in (list, tuple) else [result]
    if len(items) > MOST_NAMES or not all(isinstance(item, str | Path | int | float) for item in items):
        return None
    return [item for item in items if isinstance(item, str | Path)] or None


def load_in_child(data: bytes) -> Any:
    return Unpickler(io.BytesIO(data), {}, on_node=True).load()


def _by_value(pickler: object, value: Any) -> Any:
    """Lets `multiprocessing` send what the submitter's script defines, since the script is not here."""
    named = isinstance(value, type) or type(value) in (types.FunctionType, reducers.CACHED_FUNCTION)
    if named and (value.__module__ == "__main__" or "<" in value.__qualname__):
        Pickler(data := io.BytesIO(), to_node=True).dump(value)
        return load_in_child, (data.getvalue(),)
    return reducers.exception(value) if isinstance(value, BaseException) else NotImplemented
