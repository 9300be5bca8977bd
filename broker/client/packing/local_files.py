"""The submitter's files that a batch names, each hashed once and then read from where it lies."""

import contextlib
import itertools
import os
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from broker.client.code.local_modules import working_folder
from broker.common.errors import InputError
from broker.common.system import files
from broker.common.task_files import StoredFile, describe, modified, origin_of, sizes_in, state_of, write_blob

LARGE = 8_000_000  # bytes
SETTLED = 2_000_000_000  # nanoseconds after a change, by when the next would show in a file's times
# Those that earlier batches have hashed, by path and origin, each with what would show a change.
_hashed: dict[tuple[Path, str], tuple[object, StoredFile]] = {}


def _write_back(path: Path) -> None:
    """A write through a memory map changes a file's times only if the page was on disk as it stood."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        os.fsync(file.fileno())


class LocalFiles:
    """Stores the files of one batch.

    With `lazy`, a file may change before the batch is sent, so it is copied. `cleanup` removes the copies.
    """

    def __init__(self, limit: float, lazy: bool, cleanup: contextlib.ExitStack) -> None:
        self.paths: dict[str, Path] = {}  # where each blob can be read, by digest
        self._limit, self._lazy, self._cleanup = limit, lazy, cleanup
        self._stored: dict[Path, tuple[object, StoredFile]] = {}
        self._folder = ""

    def store(self, path: Path) -> StoredFile:
        try:
            known = self._stored.get(path)
            if known and not self._lazy:
                return known[1]
            path.stat()
            self._check_size(path, sizes_in(path))  # before it is copied or hashed
            source, place = path, (path, origin_of(path, Path(working_folder())))
            began, (state, changed) = time.time_ns(), state_of(path)
            if not self._lazy and (hashed := _hashed.get(place)) and hashed[0] == state:
                self._stored[path] = (None, stored := hashed[1])
                self.paths.setdefault(stored.digest, path)
                return stored
            if known and known[0] == (place, state):
                return known[1]
            settled = max(changed, modified(path)) < began - SETTLED
            if settled and path.is_file() and (self._lazy or path.stat().st_size >= LARGE):
                _write_back(path)
            # A generator may write the next task's file over this one, so what it yields is copied.
            if path.is_dir() or self._lazy:
                source = Path(self._copies(), "copy")
                with source.open("wb") as copy:
                    write_blob(path, copy)
            with source.open("rb") as blob:
                stored = describe(path, blob, place[1], modified(path))
            if files.HAS_CHANGE_TIMES and stored.size >= LARGE and settled:
                if len(_hashed) > 1000:
                    _hashed.clear()
                _hashed[place] = (state, stored)
            if source is not path:
                source = source.replace(source.with_name(stored.digest))
        except OSError as error:
            raise InputError(f"{error.filename or path} cannot be read: {error.strerror}") from None
        self._check_size(path, [stored.size])
        self._stored[path] = ((place, state) if settled and not path.is_dir() else None, stored)
        self.paths[stored.digest] = source
        return stored

    def blob_of(self, digest: str) -> Path:
        """A folder that an earlier batch has hashed is packed only if the broker turns out to lack it."""
        if (path := self.paths[digest]).is_dir():
            with (packed := Path(self._copies(), digest)).open("wb") as copy:
                write_blob(path, copy)
            self.paths[digest] = packed
        return self.paths[digest]

    def _check_size(self, path: Path, sizes: Iterable[int]) -> None:
        if any(total > self._limit * 1e6 for total in itertools.accumulate(sizes)):
            raise InputError(f"{path} is larger than the broker's limits.payload ({self._limit:,g} MB)")

    def _copies(self) -> str:
        self._folder = self._folder or self._cleanup.enter_context(tempfile.TemporaryDirectory())
        return self._folder
