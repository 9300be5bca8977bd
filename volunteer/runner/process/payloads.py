"""Writes a result, an exception or a checkpoint, and the blobs of the files in it."""

import hashlib
import json
import os
import pickle
from pathlib import Path
from typing import Any, BinaryIO

from broker.common import task_files
from broker.common.pickling import INLINE_LIMIT
from broker.common.pickling.dumping import Pickler
from broker.common.task_files import File, StoredFile
from volunteer.runner.protocol import Reply, Scratch

_PLAIN = (type(None), int, float, bool)


class Oversize(Exception):
    """A result has passed the broker's limit."""


class PayloadWriter:
    """Takes one value: in memory while it is small, and then in the runner's `out` folder."""

    def __init__(self, scratch: Scratch, limit: float) -> None:
        self._scratch, self._room = scratch, limit * 1e6
        self._held, self._size = bytearray(), 0
        self._file: BinaryIO | None = None
        self._files: dict[Path, StoredFile] = {}

    def pack(self, value: Any, encoding: str, reply: Reply) -> Reply:
        try:
            if encoding == "json":
                self.write(json.dumps(value, default=_as_json, allow_nan=False).encode())
            elif encoding == "data":
                from broker.common import data

                data.dump(value, self, self._store)
            elif type(value) in _PLAIN:
                self.write(pickle.dumps(value))
            else:
                Pickler(self, self._store).dump(value)
        finally:
            if self._file:
                self._file.close()
        if self._file:
            reply.blob = (self._checksum.hexdigest(), self._size)
            os.rename(self._file.name, self._scratch.out / reply.blob[0])
        else:
            reply.value = bytes(self._held)
        if self._files:
            reply.files = list({file.digest: file.size for file in self._files.values()}.items())
        return reply

    def _take_room(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise Oversize

    def write(self, data: Any) -> None:
        view = data.raw() if isinstance(data, pickle.PickleBuffer) else memoryview(data)
        self._take_room(view.nbytes)
        self._size += view.nbytes
        if self._file is None and self._size > INLINE_LIMIT:
            self._file, self._checksum = (self._scratch.out / "value").open("wb"), hashlib.sha256(self._held)
            self._file.write(self._held)
        if self._file:
            self._file.write(view)
            self._checksum.update(view)
        else:
            self._held += view

    def _check(self, path: Path) -> None:
        real, scratch = path.resolve(), self._scratch
        if not any(real.is_relative_to(top.resolve()) for top in (scratch.work, scratch.temp, scratch.home)):
            raise PermissionError(f"{path} is outside the task's folder, or is a link to something that is")
        if path.is_file():
            self._take_room(path.stat().st_size)

    def _store(self, file: File) -> StoredFile:
        """A copy, since after a checkpoint the task may go on writing to it."""
        path = task_files.local_path(file)
        if path not in self._files:
            self._check(path)
            with (partial := self._scratch.out / "file").open("w+b") as blob:
                task_files.write_blob(path, blob, self._check)
                stored = self._files[path] = task_files.describe(path, blob)
            partial.rename(self._scratch.out / stored.digest)
        return self._files[path]


def _as_json(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not JSON")
