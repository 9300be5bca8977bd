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

from broker.common.system import files
from broker.common.task_files import extract
from volunteer.runner import disk

MOST_BLOBS = 4096
RESERVED_DISK = 20e6  # bytes of the disk that blobs leave free, so that the node itself can go on


@dataclass
class Transfer:
    """A blob that is still arriving."""

    number: int | None  # None while it is cut off
    written: int = 0  # bytes


@dataclass(frozen=True)
class Refusal:
    """Why a blob was not taken."""

    kind: str
    message: str
    temporary: bool  # whether there will be room once other attempts have ended


class Cache:
    """The blobs that this node holds."""

    def __init__(
        self,
        root: Path,
        offered: float,
        in_use: Callable[[], set[str]],
        free_disk: Callable[[], object] = tuple,
    ) -> None:
        """`free_disk` gives up what else the node only keeps in case it is needed."""
        self.blobs, self.code = root / "blobs", root / "code"
        for folder in (self.blobs, self.code):
            folder.mkdir(parents=True)
        self._offered, self._in_use, self._free_disk = offered * 1e6, in_use, free_disk
        # Bytes, least recently used first, including blobs that are still arriving.
        self._sizes: OrderedDict[str, int] = OrderedDict()
        self._total, self._most = 0, MOST_BLOBS
        self._arriving: dict[str, Transfer] = {}
        self._refused: dict[str, Refusal] = {}
        self._evicted: list[str] = []
        self._lock, self._unpacking = threading.RLock(), threading.Lock()

    def expect(self, digest: str, size: int, transfer: int, data: bytes | None, own: set[str]) -> None:
        """Make room for a blob that is being sent. `own` are the blobs of the attempts that need it."""
        with self._lock:
            if (cut_off := self._arriving.get(digest)) and cut_off.number is None:
                cut_off.number = transfer
                self.put(digest, transfer, 0, data or b"")
            if digest in self._sizes:
                return
            self._refused.pop(digest, None)
            if size > shutil.disk_usage(self.blobs).free - RESERVED_DISK:
                self._free_disk()
            # Half of the disk on offer is kept for tasks to write to, unless they need these blobs.
            self._evict(own, lambda: self._total + size > self._offered / 2 or size > self._room())
            if size > (room := self._room()):
                others = sum(held for other, held in self._sizes.items() if other not in own)
                return self._refuse(digest, size, room, temporary=size <= room + others)
            self._sizes[digest], self._arriving[digest] = size, Transfer(transfer)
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
        return max(0.0, min(self._offered - self._total, shutil.disk_usage(self.blobs).free - RESERVED_DISK))

    def _refuse(self, digest: str, size: int, room: float, temporary: bool = False) -> None:
        self._remove(digest)
        message = f"it needs a file of {size / 1e6:,.0f} MB, and the disk has room for {room / 1e6:,.0f} MB"
        self._refused[digest] = Refusal("DiskFull", message, temporary)

    def put(self, digest: str, transfer: int, offset: int, data: bytes | None) -> int | None:
        """Write the next piece of a blob. Returns how much of it is here, or None if no more is wanted."""
        with self._lock:
            arriving = self._arriving.get(digest)
            if arriving is None or arriving.number != transfer:
                return None
            if data is None or offset > arriving.written:
                self._remove(digest)
                self._refused[digest] = Refusal(
                    "OSError", "the broker could not read one of its files", False
                )
                return None
            try:
                with (self.blobs / digest).open("r+b") as file:
                    file.seek(offset)
                    file.write(data)
            except OSError:
                self._refuse(digest, self._sizes[digest], 0.0)
                return None
            arriving.written = max(arriving.written, offset + len(data))
            if arriving.written >= self._sizes[digest]:
                del self._arriving[digest]
            return arriving.written

    def cut_off(self) -> None:
        """No more pieces will come. What has arrived stays, for when the blob is sent again."""
        with self._lock:
            for arriving in self._arriving.values():
                arriving.number = None

    def awaits(self, digests: list[str]) -> bool:
        arriving = map(self._arriving.get, digests) if self._arriving else ()
        return any(one and one.number is not None for one in arriving)

    def lacking(self, digests: list[str]) -> tuple[list[str], Refusal | None]:
        """The digests that are not in the cache, and the reason if one of them was refused.

        The others are marked as just used.
        """
        lacking = []
        with self._lock:
            for digest in digests:
                if digest in self._sizes and digest not in self._arriving:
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
        arriving = {digest for digest, one in self._arriving.items() if one.number is not None}
        needed, most = own | self._in_use() | arriving, MOST_BLOBS * 3 // 4
        # Otherwise a task with very many blobs would cause a scan of them all for each one.
        self._most = max(MOST_BLOBS, 2 * len(needed))
        for digest in [digest for digest in self._sizes if digest not in needed]:
            if not crowded() and len(self._sizes) < most:
                return
            self._remove(digest)
            self._evicted.append(digest)

    def _remove(self, digest: str) -> None:
        self._total -= self._sizes.pop(digest, 0)
        self._arriving.pop(digest, None)
        with contextlib.suppress(FileNotFoundError, PermissionError):  # on Windows it may be open
            (self.blobs / digest).unlink()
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

    def keep(self, path: Path) -> None:
        """Make a result's blob one of the node's, if there is room without evicting any."""
        digest = path.name.rpartition("-")[2]
        with self._lock:
            with contextlib.suppress(OSError):
                size = path.lstat().st_size
                if digest not in self._sizes and self._total + size <= self._offered / 2:
                    files.hard_link(path, self.blobs / digest)
                    self._sizes[digest] = size
                    self._total += size
            self._evicted.append(digest)  # `take_evicted` reports it only if it was not kept
