"""A node's copies of functions, code, large arguments and files, each named by its digest.

The node decides what to keep. The broker sends what it believes to be lacking, and is told when it is wrong.
"""

import contextlib
import os
import shutil
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from broker.common.task_files import extract
from volunteer.runner import disk

MOST_BLOBS = 4096
LAST_FREE = 20e6  # bytes of the disk that blobs leave free, so that the node itself can go on


@dataclass
class Transfer:
    """A blob on its way."""

    number: int
    left: int  # bytes


@dataclass(frozen=True)
class NoRoom:
    """Why a blob was not taken."""

    message: str
    passing: bool  # there will be room once other jobs have ended


class Cache:
    """The blobs that this node holds, and those that its jobs have made until they are fetched."""

    def __init__(self, root: Path, offered: float, in_use: Callable[[], set[str]]) -> None:
        self.blobs, self.outbox, self.code = root / "blobs", root / "outbox", root / "code"
        for folder in (self.blobs, self.outbox, self.code):
            folder.mkdir(parents=True)
        self._offered, self._in_use = offered * 1e6, in_use
        self._sizes: OrderedDict[str, int] = OrderedDict()  # least recently used first, whole or not
        self._total, self._most = 0, MOST_BLOBS
        self._arriving: dict[str, Transfer] = {}
        self._refused: dict[str, NoRoom] = {}
        self._evicted: list[str] = []
        self._lock, self._unpacking = threading.RLock(), threading.Lock()

    def expect(self, digest: str, size: int, transfer: int, data: bytes | None, own: set[str]) -> None:
        """Make room for a blob that is being sent. `own` are the blobs of the jobs that need it."""
        with self._lock:
            if digest in self._sizes:
                return
            self._refused.pop(digest, None)
            # Half of the disk on offer is kept for tasks to write to, unless they need these blobs.
            self._evict(own, lambda: self._total + size > self._offered / 2 or size > self._room())
            if size > (room := self._room()):
                others = sum(held for other, held in self._sizes.items() if other not in own)
                return self._refuse(digest, size, room, passing=size <= room + others)
            self._sizes[digest], self._arriving[digest] = size, Transfer(transfer, size)
            self._total += size
            try:
                with (self.blobs / digest).open("wb") as file:
                    if size and data is None and hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(file.fileno(), 0, size)
            except OSError:
                return self._refuse(digest, size, room)
        if data is not None:
            self.put(digest, transfer, 0, data)

    def _room(self) -> float:
        return max(0.0, min(self._offered - self._total, shutil.disk_usage(self.blobs).free - LAST_FREE))

    def _refuse(self, digest: str, size: int, room: float, passing: bool = False) -> None:
        self._remove(digest)
        message = f"it needs a file of {size / 1e6:,.0f} MB, and the disk has room for {room / 1e6:,.0f} MB"
        self._refused[digest] = NoRoom(message, passing)

    def put(self, digest: str, transfer: int, offset: int, data: bytes) -> bool:
        """Pieces may come in any order. Returns whether this one was wanted."""
        with self._lock:
            arriving = self._arriving.get(digest)
            if arriving is None or arriving.number != transfer:
                return False
            try:
                with (self.blobs / digest).open("r+b") as file:
                    file.seek(offset)
                    file.write(data)
            except OSError:
                self._refuse(digest, self._sizes[digest], 0.0)
                return False
            arriving.left -= len(data)
            if arriving.left <= 0:
                del self._arriving[digest]
            return True

    def awaits(self, digests: list[str]) -> bool:
        return bool(self._arriving) and not self._arriving.keys().isdisjoint(digests)

    def lacking(self, digests: list[str]) -> tuple[list[str], NoRoom | None]:
        """Those that are not here, and why, if one was refused. The others count as just used."""
        lacking = []
        with self._lock:
            for digest in digests:
                if digest in self._sizes:
                    self._sizes.move_to_end(digest)
                else:
                    lacking.append(digest)
            return lacking, next((self._refused[d] for d in lacking if d in self._refused), None)

    def evict_unused(self) -> None:
        with self._lock:
            self._evict(set(), lambda: True)

    def _evict(self, own: set[str], crowded: Callable[[], bool]) -> None:
        if not crowded() and len(self._sizes) < self._most:
            return
        needed, most = own | self._in_use() | self._arriving.keys(), MOST_BLOBS * 3 // 4
        self._most = max(MOST_BLOBS, 2 * len(needed))  # or a task with very many would scan them for each
        for digest in [digest for digest in self._sizes if digest not in needed]:
            if not crowded() and len(self._sizes) < most:
                return
            self._remove(digest)
            self._evicted.append(digest)

    def _remove(self, digest: str) -> None:
        self._total -= self._sizes.pop(digest, 0)
        self._arriving.pop(digest, None)
        (self.blobs / digest).unlink(missing_ok=True)
        if (self.code / digest).exists():
            disk.remove(self.code / digest)

    def take_evicted(self) -> list[str]:
        with self._lock:
            evicted, self._evicted = self._evicted, []
            return [digest for digest in evicted if digest not in self._sizes]

    def code_folder(self, digest: str) -> str:
        with self._unpacking:
            if not (folder := self.code / digest).exists():
                try:
                    extract(self.blobs / digest, folder, compressed=True)
                except BaseException:
                    disk.remove(folder)
                    raise
            return str(folder)

    def read(self, name: str, offset: int, length: int) -> bytes:
        with open(os.open(self.outbox / name, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
            return os.pread(file.fileno(), length, offset)

    def keep(self, name: str) -> None:
        """Make a fetched result one of the node's blobs, if there is room without evicting any."""
        digest, path = name.rpartition("-")[2], self.outbox / name
        with self._lock:
            with contextlib.suppress(OSError):
                size = path.lstat().st_size
                if digest not in self._sizes and self._total + size <= self._offered / 2:
                    path.rename(self.blobs / digest)
                    self._sizes[digest] = size
                    self._total += size
            self._evicted.append(digest)  # `take_evicted` tells of it only if it is not here

    def drop(self, names: list[str]) -> None:
        for name in names:
            with contextlib.suppress(OSError):
                (self.outbox / name).unlink()
