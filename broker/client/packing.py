"""Turns tasks into the lines and blobs of a batch."""

import base64
import contextlib
import hashlib
import json
import pickle
import sys
import tempfile
import types
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any, Protocol

import cloudpickle

from broker.client.identity import function_identity
from broker.common.errors import InputError
from broker.common.pickling import INLINE_LIMIT, Stored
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


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the modules of what it pickles, so that the user's own can travel too."""

    modules: set[str]

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is types.CodeType:  # cloudpickle drops its file's name, which a traceback needs
            kind, fields = self.dispatch_table[types.CodeType](obj)
            at = [type(field) for field in fields].index(str)
            return kind, (*fields[:at], "".join(obj.co_filename), *fields[at + 1 :])
        name = obj.__name__ if isinstance(obj, types.ModuleType) else None
        if isinstance(obj, type | types.FunctionType | types.BuiltinFunctionType):
            name = obj.__module__
        if isinstance(name, str):
            self.modules.add(name.partition(".")[0])
        return super().reducer_override(obj)


class PackedBatch:
    """A batch, packed. Whatever is large waits in temporary files, not in memory."""

    def __init__(self, limits: Mapping[str, float]) -> None:
        self.count = 0
        self.modules: set[str] = set()
        self.blobs: dict[str, tuple[int, int]] = {}  # where each is in the file of blobs, and its size
        self._limits = limits
        self._files = contextlib.ExitStack()
        self._lines: list[str] = []
        self._line_bytes = 0
        self._line_file: IO[bytes] | None = None
        self._blob_file: IO[bytes] | None = None
        # By identity, each holding its object so that the identity cannot be reused.
        self._functions: dict[int, tuple[object, int]] = {}
        self._arguments: dict[int, tuple[object, Any]] = {}
        self._function_count = 0
        self._last_options: tuple[Options | None, str] = (None, "")

    def close(self) -> None:
        self._files.close()

    def _temporary(self) -> IO[bytes]:
        return self._files.enter_context(tempfile.TemporaryFile())

    def _spill(self) -> IO[bytes]:
        self._blob_file = self._blob_file or self._temporary()
        return self._blob_file

    def _dump(self, value: Any, sink: _Sink, what: str) -> _Sink:
        pickler = _Pickler(sink, protocol=5)
        pickler.modules = self.modules
        try:
            pickler.dump(value)
        except (_Overflow, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"{what} cannot be pickled: {error}") from None
        return sink

    def _store(self, value: Any, small: int, what: str) -> bytes | Stored:
        """The value's pickle if it is small, and otherwise the name of its blob."""
        limit = self._limits["payload"]
        try:
            sink = self._dump(value, _Sink(min(small, limit * 1e6), limit * 1e6, self._spill), what)
        except _Overflow:
            raise InputError(f"{what} is larger than the broker's limits.payload ({limit:,g} MB)") from None
        if sink.start is None:
            return bytes(sink.held)
        digest = sink.checksum.hexdigest()
        if self.blobs.setdefault(digest, (sink.start, sink.size))[0] != sink.start:
            self._spill().truncate(sink.start)
        return Stored(digest)

    def add_bytes(self, data: bytes) -> str:
        digest = hashlib.sha256(data).hexdigest()
        self.blobs[digest] = (self._spill().seek(0, 2), len(data))
        self._spill().write(data)
        return digest

    def add_function(self, function: Callable[..., Any]) -> str:
        """As a blob, however small. Returns its digest."""
        stored = self._store(function, 0, f"the function {function_identity(function)[0]}")
        assert isinstance(stored, Stored)
        return stored.digest

    def _function(self, function: Callable[..., Any]) -> str:
        if known := self._functions.get(id(function)):
            return str(known[1])
        name, key = function_identity(function)
        stored = self._store(function, INLINE_LIMIT, f"the function {name}")
        if len(self._functions) > 10_000:
            self._functions.clear()
        self._functions[id(function)] = (function, self._function_count)
        self._function_count += 1
        form = {"digest": stored.digest} if isinstance(stored, Stored) else {"pickle": _text(stored)}
        return json.dumps({"name": name[:200] or "function", "key": key, **form})

    def _argument(self, value: Any, what: str) -> Any:
        if known := self._arguments.get(id(value)):
            return known[1]
        stored = self._store(value, LARGE_ARGUMENT, what)
        if not isinstance(stored, Stored):
            return value
        if len(self._arguments) > 1000:
            self._arguments.clear()
        self._arguments[id(value)] = (value, stored)
        return stored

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
                return bytes(self._dump((args, dict(kwargs)), _Sink(INLINE_LIMIT, 0), what).held), []
        args = tuple(self._argument(value, what) for value in args)
        kwargs = {name: self._argument(value, what) for name, value in kwargs.items()}
        blobs = [value.digest for value in (*args, *kwargs.values()) if type(value) is Stored]
        call = self._store((args, kwargs), INLINE_LIMIT, what)
        return (pickle.dumps(call), [*blobs, call.digest]) if isinstance(call, Stored) else (call, blobs)

    def add(self, task: Call, shared: Options) -> None:
        if self.count == self._limits["tasks"]:
            raise InputError(f"the batch has more tasks than the broker's limits.tasks ({self.count:,})")
        function = self._function(task.function)
        call, blobs = self._call(task.args, task.kwargs)
        if task.options is not self._last_options[0]:
            given = task.options.over(shared).given()
            self._last_options = (task.options, f',"options":{json.dumps(given)}' if given else "")
        sizes = features(task.function, task.args, task.kwargs)
        extra = (f',"features":{json.dumps(sizes)}' if sizes else "") + (
            f',"blobs":{json.dumps(blobs)}' if blobs else ""
        )
        line = f'{{"function":{function},"call":"{_text(call)}"{self._last_options[1]}{extra}}}\n'
        self._lines.append(line)
        self._line_bytes += len(line)
        self.count += 1
        if self._line_bytes > _PIECE:
            self._line_file = self._line_file or self._temporary()
            self._line_file.write("".join(self._lines).encode())
            self._lines, self._line_bytes = [], 0

    def body(self, header: dict[str, Any]) -> bytes | Iterator[bytes]:
        first, last = (
            json.dumps({**header, "size": self.count}).encode() + b"\n",
            "".join(self._lines).encode(),
        )
        if (file := self._line_file) is None:
            return first + last

        def pieces() -> Iterator[bytes]:
            yield first
            yield from _read(file, 0, file.seek(0, 2))
            yield last

        return pieces()

    def blob(self, digest: str) -> Iterator[bytes]:
        return _read(self._spill(), *self.blobs[digest])


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _read(file: IO[bytes], start: int, size: int) -> Iterator[bytes]:
    file.seek(start)
    for offset in range(0, size, _PIECE):
        yield file.read(min(_PIECE, size - offset))
