"""Turns tasks into the lines and blobs of a batch."""

import base64
import contextlib
import hashlib
import json
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple, Protocol

from broker.client.identity import function_identity, function_name
from broker.client.local_files import LocalFiles
from broker.client.local_modules import USES_FILES
from broker.client.pickler import TaskPickler
from broker.client.pitfalls import warn_of_generator
from broker.client.references import Reference, References
from broker.client.task import IntermediateTask, Task
from broker.common.errors import InputError
from broker.common.pickling import INLINE_LIMIT, Stored
from broker.common.pickling.reducers import Later
from broker.common.pickling.state import changed_settings, with_settings
from broker.common.task_commands import Command, as_call, run_command
from broker.common.task_files import File, StoredFile, local_path, stored_as
from broker.model.features import features
from broker.model.options import Options

LARGE_ARGUMENT = 16_000  # bytes; in a large call, such an argument becomes a blob that tasks can share
_PLAIN = frozenset({int, float, bool, type(None), str, bytes})
_PIECE = 1 << 20


class Call(Protocol):
    """What is needed of a task to pack it."""

    @property
    def function(self) -> Callable[..., Any]: ...
    @property
    def args(self) -> tuple[Any, ...]: ...
    @property
    def kwargs(self) -> Mapping[str, Any]: ...
    @property
    def options(self) -> Options: ...


class _Overflow(Exception):
    pass


class _Sink:
    """Takes a pickle: in memory while it is small, and then at the end of `spill`, if there is one."""

    def __init__(self, small: float, most: float, spill: Callable[[], IO[bytes]] | None = None) -> None:
        self.held, self.size, self.checksum = bytearray(), 0, hashlib.sha256()
        self.start: int | None = None
        self._small, self._most, self._spill = small, most, spill

    def write(self, data: Any) -> None:
        view = data.raw() if isinstance(data, pickle.PickleBuffer) else memoryview(data)
        self.size += view.nbytes
        if self.size <= self._small:
            self.held += view
            return
        if self._spill is None or self.size > self._most:
            raise _Overflow
        file = self._spill()
        if self.start is None:
            self.start = file.seek(0, 2)
            self.checksum.update(self.held)
            file.write(self.held)
        self.checksum.update(view)
        file.write(view)


class _Checksum(_Sink):
    def __init__(self) -> None:
        super().__init__(0, 0)

    def write(self, data: Any) -> None:
        self.checksum.update(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


class Pickled(NamedTuple):
    """A value's pickle, or the name of its blob if it is large."""

    form: bytes | Stored
    files: tuple[str, ...]  # the blobs of the files in it, and a `Reference` for each task in it


class PackedBatch:
    """A batch, packed. Whatever is large waits in temporary files, not in memory."""

    def __init__(
        self,
        limits: Mapping[str, float],
        lazy: bool = False,
        tasks: Iterable[Call] = (),
        key: str | None = None,
    ) -> None:
        """If the tasks come from a `lazy` iterable, an object may change between one of them and the next.

        `tasks` are all those that will be added, where any may depend on a later one. With a `key`, each is a
        call of `submit` that waits in a buffer, and so takes its function as it is at that moment.
        """
        self.count = 0
        self.modules: set[str] = set()
        self.blobs: dict[str, tuple[int, int]] = {}  # where each is in the file of blobs, and its size
        self._limits, self._lazy = limits, lazy
        self._references = References(tasks, key)
        self._buffered, self.size = key is not None, 0  # bytes
        self._files = contextlib.ExitStack()
        self._local_files = LocalFiles(limits["payload"], lazy, self._files)
        self._lines: list[str] = []
        self._line_bytes = 0
        self._line_file: IO[bytes] | None = None
        self._blob_file: IO[bytes] | None = None
        # By identity, each holding its object so that the identity cannot be reused.
        self._functions: dict[object, tuple[object, int, tuple[str, ...]]] = {}
        self._arguments: dict[int, tuple[object, Pickled]] = {}
        self._generators: dict[int, tuple[object, int]] = {}  # with the first task that had each
        self._function_count = self._intermediate = 0
        self._last_options: tuple[Options | None, str] = (None, "")

    def close(self) -> None:
        self._files.close()

    def _temporary(self) -> IO[bytes]:
        return self._files.enter_context(tempfile.TemporaryFile())

    def _spill(self) -> IO[bytes]:
        self._blob_file = self._blob_file or self._temporary()
        return self._blob_file

    def _dump(self, value: Any, sink: _Sink, what: str, is_function: bool = False) -> tuple[str, ...]:
        """Returns the blobs of its files."""
        files: dict[str, None] = {}

        def store(file: File) -> StoredFile:
            stored = stored_as(file) or self._local_files.store(local_path(file))
            files[stored.digest] = None
            if stored.digest in self._local_files.paths:
                self.blobs.setdefault(stored.digest, (-1, stored.size))
            return stored

        def refer(parent: object) -> str:
            files[reference := self._references.to(parent)] = None
            return str(reference)

        pickler = TaskPickler(sink, self.modules, store, refer, is_function)
        try:
            pickler.dump(value)
        except (_Overflow, MemoryError, InputError):
            raise
        except Exception as error:
            raise InputError(f"{what} cannot be pickled: {error}") from None
        for generator in pickler.generators:
            if is_function:
                warn_of_generator(what)
            elif self._generators.setdefault(id(generator), (generator, self.count))[1] != self.count:
                warn_of_generator("an argument that several tasks share")
        return tuple(files)

    def _store(self, value: Any, small: int, what: str, is_function: bool = False) -> Pickled:
        limit = self._limits["payload"]
        sink = _Sink(min(small, limit * 1e6), limit * 1e6, self._spill)
        try:
            files = self._dump(value, sink, what, is_function)
        except _Overflow:
            raise InputError(f"{what} is larger than the broker's limits.payload ({limit:,g} MB)") from None
        if sink.start is None:
            return Pickled(bytes(sink.held), files)
        digest = sink.checksum.hexdigest()
        if self.blobs.setdefault(digest, (sink.start, sink.size))[0] != sink.start:
            self._spill().truncate(sink.start)
        return Pickled(Stored(digest), files)

    def add_bytes(self, data: bytes) -> str:
        digest = hashlib.sha256(data).hexdigest()
        self.blobs[digest] = (self._spill().seek(0, 2), len(data))
        self._spill().write(data)
        return digest

    def add_function(self, function: Callable[..., Any]) -> str:
        """As a blob, however small. Returns its digest."""
        stored, files = self._store_function(function, 0, function_identity(function)[0])
        if files:
            raise InputError("a registered function cannot hold a File, a future or a Task")
        assert isinstance(stored, Stored)
        return stored.digest

    def _store_function(self, function: Callable[..., Any], small: int, name: str) -> Pickled:
        settings = changed_settings()
        whole = Later(with_settings, settings, function) if settings else function
        return self._store(whole, small, f"the function {name}", is_function=True)

    def _function(self, function: Callable[..., Any], program: str | None) -> tuple[str, tuple[str, ...]]:
        """As a line gives it, and the blobs of its files. `program` names a command."""
        handle: object = program or id(function)
        if not self._buffered and (known := self._functions.get(handle)):
            return str(known[1]), known[2]
        stored, files = self._store_function(function, INLINE_LIMIT, program or function_name(function))
        if self._buffered and (known := self._functions.get(handle := (program, stored))):
            return str(known[1]), known[2]
        name, key = (program, f"command {program}"[:200]) if program else function_identity(function)
        if len(self._functions) > 10_000:
            self._functions.clear()
        self._functions[handle] = (function, self._function_count, files)
        self._function_count += 1
        form = {"digest": stored.digest} if isinstance(stored, Stored) else {"pickle": _text(stored)}
        return json.dumps({"name": name[:200] or "function", "key": key, **form}), files

    def _argument(self, value: Any, what: str) -> Pickled:
        known = self._arguments.get(id(value))
        if known and (not self._lazy or type(value) in (bytes, str) or self._is_unchanged(value, known[1])):
            return known[1]
        pickled = self._store(value, LARGE_ARGUMENT, what)
        if isinstance(pickled.form, Stored):
            if len(self._arguments) > 1000:
                self._arguments.clear()
            self._arguments[id(value)] = (value, pickled)
        return pickled

    def _is_unchanged(self, value: Any, pickled: Pickled) -> bool:
        self._dump(value, sink := _Checksum(), "an argument")
        return Stored(sink.checksum.hexdigest()) == pickled.form

    def _call(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> tuple[bytes, list[str]]:
        values = (*args, *kwargs.values())
        if (
            all(type(value) in _PLAIN and sys.getsizeof(value) < 1000 for value in values)
            and len(values) < 50
        ):
            return pickle.dumps((args, dict(kwargs)), 5), []
        what = f"an argument of task {self.count}"
        if not any(id(value) in self._arguments for value in values):
            with contextlib.suppress(_Overflow):
                files = self._dump((args, dict(kwargs)), sink := _Sink(INLINE_LIMIT, 0), what)
                return bytes(sink.held), list(files)
        blobs: list[str] = []
        forms: dict[int, Any] = {}
        for value in values:
            if id(value) not in forms:
                form, files = self._argument(value, what)
                forms[id(value)] = value
                if isinstance(form, Stored):
                    forms[id(value)] = form._replace(copy=len(forms))
                    blobs += [form.digest, *files]
        whole = tuple(forms[id(value)] for value in args), {name: forms[id(v)] for name, v in kwargs.items()}
        call, files = self._store(whole, INLINE_LIMIT, what)
        if isinstance(call, Stored):
            return pickle.dumps(call), [*blobs, *files, call.digest]
        return call, [*blobs, *files]

    def most(self, wanted: int) -> float:
        return min(wanted, self._limits["tasks"])

    def check_size(self, count: int) -> None:
        if count > (limit := self._limits["tasks"]):
            raise InputError(f"the batch has more tasks than the broker's limits.tasks ({limit:,})")

    def add(self, task: Call, shared: Options) -> None:
        self.check_size(self.count + 1)
        target, args, kwargs, program = task.function, task.args, task.kwargs, None
        if isinstance(target, Command):
            if kwargs:
                raise InputError("a Command takes further words, and no keywords")
            program, args, kwargs = as_call(target, args)
            target = run_command
            self.modules.add(USES_FILES)
        function, files = self._function(target, program)
        call, blobs = self._call(args, kwargs)
        blobs += files
        depends = ""
        if blobs and (inputs := [name for name in blobs if isinstance(name, Reference)]):
            blobs = [name for name in blobs if not isinstance(name, Reference)]
            depends = f',"inputs":{json.dumps(inputs)}'
        if isinstance(task, Task):
            self._references.add(task, self.count)
            self._intermediate += self._intermediate == self.count and isinstance(task, IntermediateTask)
            if task.after:
                depends += f',"after":{json.dumps(list(map(self._references.to, task.after)))}'
        if task.options is not self._last_options[0]:
            given = task.options.over(shared).given()
            self._last_options = (task.options, f',"options":{json.dumps(given)}' if given else "")
        sizes = features(target, args, kwargs)
        extra = (f',"features":{json.dumps(sizes)}' if sizes else "") + (
            f',"blobs":{json.dumps(blobs)}' if blobs else ""
        )
        line = f'{{"function":{function},"call":"{_text(call)}"{self._last_options[1]}{extra}{depends}}}\n'
        self._lines.append(line)
        self._line_bytes += len(line)
        self.size += len(line) + sum(self.blobs.get(name, (0, 0))[1] for name in blobs)
        self.count += 1
        if self._line_bytes > _PIECE:
            self._line_file = self._line_file or self._temporary()
            self._line_file.write("".join(self._lines).encode())
            self._lines, self._line_bytes = [], 0

    def body(self, header: dict[str, Any]) -> bytes | Iterator[bytes]:
        if self._intermediate:
            header = {**header, "intermediate": self._intermediate}
        first = json.dumps({**header, "size": self.count}).encode() + b"\n"
        last = "".join(self._lines).encode()
        if (file := self._line_file) is None:
            return first + last

        def pieces() -> Iterator[bytes]:
            yield first
            yield from _read(file, 0, file.seek(0, 2))
            yield last

        return pieces()

    def blob(self, digest: str) -> Iterator[bytes]:
        if digest in self._local_files.paths:
            with self._local_files.paths[digest].open("rb") as file:
                if os.fstat(file.fileno()).st_size != self.blobs[digest][1]:
                    raise InputError(f"{file.name} was changed while it was being sent")
                yield from _read(file, 0, self.blobs[digest][1])
        else:
            yield from _read(self._spill(), *self.blobs[digest])


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _read(file: IO[bytes], start: int, size: int) -> Iterator[bytes]:
    file.seek(start)
    for offset in range(0, size, _PIECE):
        yield file.read(min(_PIECE, size - offset))
