"""Writes a result, an exception or a checkpoint, and the blobs of the files in it."""

import contextlib
import hashlib
import json
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from broker.common import task_files
from broker.common.pickling import INLINE_LIMIT
from broker.common.pickling.dumping import Pickler
from broker.common.system import files
from broker.common.task_files import File, StoredFile
from volunteer.runner.masking import Masker
from volunteer.runner.process.folder import TaskFolder
from volunteer.runner.protocol import Reply, Scratch

_PLAIN = (type(None), int, float, bool)


class Oversize(Exception):
    """A result has passed the broker's limit."""


class PayloadWriter:
    """Writes one value, to memory while it is small and to the runner's `out` folder once it is not."""

    def __init__(self, scratch: Scratch, folder: TaskFolder, limit: float, file_fields: int) -> None:
        """`file_fields` is how many of a `StoredFile`'s fields the submitter's release can read."""
        self._scratch, self._folder, self._room, self._file_fields = scratch, folder, limit * 1e6, file_fields
        self._held, self._size = bytearray(), 0
        self._file: BinaryIO | None = None
        self._files: dict[Path, StoredFile] = {}

    def pack(self, value: Any, encoding: str, reply: Reply, masker: Masker | None = None) -> Reply:
        self._encoding, self._ending, self._masker = encoding, reply.ending, masker
        try:
            if encoding == "json":
                self.write(json.dumps(value, default=_as_json, allow_nan=False).encode())
            elif encoding == "data":
                from broker.common import data

                data.dump(value, self, self._store)
            elif type(value) in _PLAIN:
                self.write(pickle.dumps(value))
            elif reply.ending == "checkpoint":
                kind = _CheckpointPickler if self._folder.path is self._scratch.work else _WithPathsAsText
                kind(self, self._store, self._folder).dump(value)
            else:
                Pickler(self, self._store).dump(value)
            if self._file:
                self._file.close()
        except BaseException:
            self._discard()
            raise
        if self._file:
            reply.blob = (self._checksum.hexdigest(), self._size)
            files.replace(self._file.name, self._scratch.made(reply.ending, reply.blob[0]))
        else:
            reply.value = bytes(self._held)
        if self._files:
            reply.files = list({file.digest: file.size for file in self._files.values()}.items())
        return reply

    def _discard(self) -> None:
        """What has been written may be what has filled the disk."""
        with contextlib.suppress(OSError):
            if self._file:
                self._file.close()
        made = (self._scratch.made(self._ending, file.digest) for file in self._files.values())
        for path in (self._scratch.out / "value", self._scratch.out / "file", *made):
            path.unlink(missing_ok=True)

    def _take_room(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise Oversize

    def write(self, data: Any) -> None:
        view = data.raw() if isinstance(data, pickle.PickleBuffer) else memoryview(data)
        view = memoryview(self._masker.pickle(bytes(view))) if self._masker else view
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
        tops = [scratch.work, scratch.initializer, scratch.home, *scratch.root.glob("tmp*")]
        if not any(real.is_relative_to(top.resolve()) for top in tops):
            raise PermissionError(f"{path} is outside the task's folder, or is a link to something that is")
        if path.is_file():
            self._take_room(path.stat().st_size)

    def may_send(self, file: File) -> bool:
        try:
            self._check(task_files.local_path(file))
        except (OSError, Oversize):
            return False
        return True

    def _time_of(self, path: Path) -> int:
        """Runs that are compared must agree, so a file that the task wrote just counts as new."""
        time = task_files.modified(path)
        return time if self._encoding != "data" or time in self._folder.times else 0

    def _store(self, file: File) -> tuple[Any, ...]:
        """Copy a file into a blob, since after a checkpoint the task may go on writing to it."""
        path = task_files.local_path(file)
        if path not in self._files:
            self._check(path)
            with (partial := self._scratch.out / "file").open("w+b") as blob:
                task_files.write_blob(path, blob, self._check, self._time_of)
                stored = task_files.describe(path, blob, self._folder.origin_of(path), self._time_of(path))
            self._files[path] = stored
            files.replace(partial, self._scratch.made(self._ending, stored.digest))
        return self._files[path][: self._file_fields]


class _CheckpointPickler(Pickler):
    """A path in the task's folder is saved as that, since the next attempt's folder is another."""

    def __init__(self, file: Any, store: Callable[[File], tuple[Any, ...]], folder: TaskFolder) -> None:
        super().__init__(file, store)
        self._folder = folder

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Path) and obj.is_absolute() and (name := self._folder.name_of(obj)):
            return task_files.task_path, (name,)
        return super().reducer_override(obj)


class _WithPathsAsText(_CheckpointPickler):
    """It is slower, so it is only for a task with files, whose folder has a path of its own."""

    def persistent_id(self, obj: Any) -> str | None:
        if type(obj) is str and obj.startswith(self._folder.root) and str(path := Path(obj)) == obj:
            return self._folder.name_of(path)
        return None


def _as_json(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not JSON")
