"""Pickles a batch's functions and calls, and keeps the blobs that come of that."""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

from broker.client.code.pitfalls import warn_of_generator
from broker.client.packing.fingerprints import Fingerprint, Fingerprinter, folder_contents
from broker.client.packing.local_files import LocalFiles
from broker.client.packing.pickler import PartPickler, TaskPickler, changeable
from broker.client.packing.references import References
from broker.client.packing.sinks import Checksum, Overflow, Sink
from broker.client.results.futures import PendingBatch
from broker.common.errors import InputError
from broker.common.pickling import INLINE_LIMIT, Stored
from broker.common.task_files import File, StoredFile, local_path, stored_as

LARGE_ARGUMENT = 16_000  # bytes; in a large call, such an argument becomes a blob that tasks can share
PIECE = 1 << 20
_PLAIN = frozenset({int, float, bool, type(None), str, bytes})

Parts = Mapping[int, tuple[str, int, int]]


@dataclasses.dataclass(slots=True)
class Pickled:
    """A value's pickle, or the name of its blob if it is large; and what has to travel with it."""

    form: bytes | Stored
    files: tuple[str, ...] = ()  # the blobs that it refers to, and a `Reference` for each task in it
    modules: frozenset[str] = frozenset()
    parents: tuple[PendingBatch, ...] = ()  # the earlier batches of those tasks
    objects: Mapping[int, tuple[int, Any]] | None = None  # see `changeable`
    fingerprint: Fingerprint | None = None  # for a cached task


class Pickles:
    """Whatever is large waits in a temporary file, which `cleanup` removes."""

    def __init__(
        self, limit: float, lazy: bool, references: References, cleanup: contextlib.ExitStack
    ) -> None:
        """With `lazy`, an object may change between one task and the next."""
        self.task = 0  # the position of the one that is being packed
        self.for_cache = False  # whether that one is cached
        self.blobs: dict[str, tuple[int, int]] = {}  # where each is in the file of blobs, and its size
        self._limit, self._lazy, self._references, self._cleanup = limit, lazy, references, cleanup
        self._local_files = LocalFiles(limit, lazy, cleanup)
        self._file: IO[bytes] | None = None
        # These are keyed by `id`, and hold each object so that its id cannot be reused.
        self._arguments: dict[object, tuple[object, Pickled]] = {}
        self._generators: dict[int, tuple[object, int]] = {}  # with the first task that had each
        self._last_stored: dict[int, tuple[File, StoredFile]] = {}
        self._fingerprints: dict[str, bytes] = {}  # of large arguments, by their blobs
        self._contents: dict[str, str] = {}  # likewise of folders

    def _spill(self) -> IO[bytes]:
        if self._file is None:
            self._file = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        return self._file

    def _dump(
        self,
        value: Any,
        sink: Sink,
        what: str,
        is_function: bool = False,
        parts: Parts | None = None,
        warns: bool = True,
    ) -> tuple[Pickled, TaskPickler]:
        files: dict[str, None] = {}

        def store(file: File) -> StoredFile:
            stored = self._store_file(file)
            files[stored.digest] = None
            if stored.digest in self._local_files.paths:
                self.blobs.setdefault(stored.digest, (-1, stored.size))
            return stored

        def refer(parent: object) -> str:
            files[reference := self._references.to(parent)] = None
            return str(reference)

        pickler = (PartPickler if parts else TaskPickler)(sink, store, refer, is_function, self.for_cache)
        if isinstance(pickler, PartPickler) and parts:
            pickler.parts = parts
        try:
            pickler.dump(value)
        except (Overflow, MemoryError, InputError):
            raise
        except Exception as error:
            raise InputError(f"{what} cannot be pickled: {error}") from None
        for generator in pickler.generators if warns else ():
            if is_function:
                warn_of_generator(what)
            elif self._generators.setdefault(id(generator), (generator, self.task))[1] != self.task:
                warn_of_generator("an argument that several tasks share")
        return Pickled(
            bytes(sink.held), tuple(files), frozenset(pickler.modules), tuple(pickler.parents)
        ), pickler

    def store(
        self,
        value: Any,
        small: int,
        what: str,
        is_function: bool = False,
        parts: Parts | None = None,
        with_objects: bool = False,
    ) -> Pickled:
        """It becomes a blob if it is larger than `small`."""
        sink = Sink(min(small, self._limit * 1e6), self._limit * 1e6, self._spill)
        try:
            pickled, pickler = self._dump(value, sink, what, is_function, parts)
        except Overflow:
            raise InputError(
                f"{what} is larger than the broker's limits.payload ({self._limit:,g} MB)"
            ) from None
        if with_objects:
            pickled.objects = changeable(pickler)
        if sink.start is not None:
            pickled.form = Stored(digest := sink.checksum.hexdigest())
            if self.blobs.setdefault(digest, (sink.start, sink.size))[0] != sink.start:
                self._spill().truncate(sink.start)
        return pickled

    def scan(self, value: Any, what: str) -> Pickled:
        """What it refers to, ahead of its turn to be packed."""
        return self._dump(value, Checksum(), what, is_function=True, warns=False)[0]

    def check(self, value: Any, what: str) -> None:
        """Raises `InputError` if it cannot be part of a function's pickle. The pickle itself is not kept."""
        self._dump(value, Checksum(), what, is_function=True)

    def fingerprint(
        self, value: Any, is_function: bool = False, known: Mapping[int, bytes] = {}
    ) -> Fingerprint:
        """Of a value that has just been pickled."""
        return Fingerprinter(self._by_contents, self._references.to, is_function, known).of(value)

    def _by_contents(self, file: File) -> StoredFile:
        stored = self._last_stored.get(id(file), (None, None))[1] or self._store_file(file)
        if not stored.is_folder or stored.digest not in self._local_files.paths:
            return stored
        if stored.digest not in self._contents:
            self._contents[stored.digest] = folder_contents(self._local_files.blob_of(stored.digest))
        return stored._replace(digest=self._contents[stored.digest])

    def _store_file(self, file: File) -> StoredFile:
        stored = stored_as(file) or self._local_files.store(local_path(file))
        if self.for_cache:  # its key must be of what is sent, even if the file changes meanwhile
            self._last_stored[id(file)] = (file, stored)
        return stored

    def add_bytes(self, data: bytes) -> str:
        digest = hashlib.sha256(data).hexdigest()
        self.blobs[digest] = (self._spill().seek(0, 2), len(data))
        self._spill().write(data)
        return digest

    def _argument(self, value: Any, what: str, with_objects: bool, parts: Parts | None = None) -> Pickled:
        key = (id(value), *sorted({part[:2] for part in parts.values()})) if parts else id(value)
        if (known := self._arguments.get(key)) and (known[1].objects is not None or not with_objects):
            if not self._lazy or type(value) in (bytes, str):
                return known[1]
            pickler = self._dump(value, sink := Checksum(), "an argument", parts=parts)[1]
            if Stored(sink.checksum.hexdigest()) == known[1].form:
                return dataclasses.replace(known[1], objects=changeable(pickler) if with_objects else None)
        pickled = self.store(value, LARGE_ARGUMENT, what, parts=parts, with_objects=with_objects)
        if isinstance(pickled.form, Stored):
            if len(self._arguments) > 1000:
                self._arguments.clear()
            self._arguments[key] = (value, pickled)
        return pickled

    def call(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Pickled:
        """Its form is always bytes."""
        values = (*args, *kwargs.values())
        if (
            all(type(value) in _PLAIN and sys.getsizeof(value) < 1000 for value in values)
            and len(values) < 50
        ):
            form = pickle.dumps((args, dict(kwargs)), 5)
            return Pickled(
                form, fingerprint=Fingerprint(hashlib.sha256(form).digest()) if self.for_cache else None
            )
        pickled, alone = self._call(args, kwargs, values)
        if self.for_cache:
            for value in (value for value in values if id(value) in alone):
                if alone[id(value)] not in self._fingerprints:
                    self._fingerprints[alone[id(value)]] = self.fingerprint(value).digest
            known = {key: self._fingerprints[blob] for key, blob in alone.items()}
            pickled.fingerprint = self.fingerprint((args, dict(kwargs)), known=known)
        return pickled

    def _call(
        self, args: tuple[Any, ...], kwargs: Mapping[str, Any], values: tuple[Any, ...]
    ) -> tuple[Pickled, dict[int, str]]:
        """And by `id`, the blobs of the large arguments that share nothing, and hold no file or task."""
        what = f"an argument of task {self.task}"
        if not any(id(value) in self._arguments for value in values):
            with contextlib.suppress(Overflow):
                return self._dump((args, dict(kwargs)), Sink(INLINE_LIMIT, 0), what)[0], {}
        large, parts, sharing = self._large_arguments(values, what)
        forms = {key: pickled.form for key, pickled in large.items()}
        whole = tuple(forms.get(id(v), v) for v in args), {n: forms.get(id(v), v) for n, v in kwargs.items()}
        pieces = [*large.values(), rest := self.store(whole, INLINE_LIMIT, what, parts=parts)]
        blobs = [piece.form.digest for piece in pieces if isinstance(piece.form, Stored)]
        alone = {
            key: one.form.digest
            for key, one in large.items()
            if isinstance(one.form, Stored) and not (sharing or parts or one.files)
        }
        return Pickled(
            pickle.dumps(rest.form) if isinstance(rest.form, Stored) else rest.form,
            (*blobs, *(file for piece in pieces for file in piece.files)),
            frozenset[str]().union(*(piece.modules for piece in pieces)),
            tuple(parent for piece in pieces for parent in piece.parents),
        ), alone

    def _large_arguments(self, values: tuple[Any, ...], what: str) -> tuple[dict[int, Pickled], Parts, bool]:
        """Those that become blobs of their own, by `id`; the objects in them that the others hold too; and
        whether two of the blobs hold one object.

        An object that two arguments hold must be one on the node, so the later refers to the earlier's.
        """
        distinct = {id(value): value for value in values}
        may_share = sum(type(value) not in _PLAIN for value in distinct.values()) > 1
        alone = {key: self._argument(value, what, may_share) for key, value in distinct.items()}
        large, sharing = dict[int, Pickled](), False

        def parts_of(pickled: Pickled) -> dict[int, tuple[str, int, int]]:
            found = {}
            for earlier in reversed(large.values()) if pickled.objects else ():
                assert isinstance(earlier.form, Stored)
                for key in (objects := earlier.objects or {}).keys() & (pickled.objects or {}).keys():
                    found[key] = (*earlier.form, objects[key][0])
            return found

        for key, pickled in alone.items():
            if isinstance(pickled.form, Stored) and (shared := parts_of(pickled)):
                pickled, sharing = self._argument(distinct[key], what, True, shared), True
            if isinstance(pickled.form, Stored):
                large[key] = dataclasses.replace(pickled, form=pickled.form._replace(copy=len(large)))
        rest = (pickled for key, pickled in alone.items() if key not in large)
        return large, {key: part for pickled in rest for key, part in parts_of(pickled).items()}, sharing

    def read(self, digest: str) -> Iterator[bytes]:
        if digest in self._local_files.paths:
            with self._local_files.blob_of(digest).open("rb") as file:
                if os.fstat(file.fileno()).st_size != self.blobs[digest][1]:
                    raise InputError(f"{file.name} was changed while it was being sent")
                yield from read_span(file, 0, self.blobs[digest][1])
        else:
            yield from read_span(self._spill(), *self.blobs[digest])


def read_span(file: IO[bytes], start: int, size: int) -> Iterator[bytes]:
    file.seek(start)
    for offset in range(0, size, PIECE):
        yield file.read(min(PIECE, size - offset))
