"""The blobs that cross one driver's SSH connection.

It reads only what it was sent, and writes only its own.
"""

import contextlib
import hashlib
import os
import shutil
from pathlib import Path
from typing import Literal

from broker.common.messages import driver
from broker.common.messages.codec import BadMessage
from broker.common.messages.jobs import Payload, blobs_of, fetched_name

BLOCK = 4096  # bytes that any file takes of a disk
EMPTY = hashlib.sha256().hexdigest()
Kind = Literal["result", "checkpoint"]


class NoRoom(Exception):
    """The broker's disk cannot spare more for this driver."""


class RelayedBlobs:
    """`limit` is that of one payload, and `keep_free` what the broker keeps of its disk; both in MB."""

    def __init__(self, incoming: Path, limit: float, keep_free: float) -> None:
        self._incoming, self._limit, self._keep_free = incoming, limit * 1e6, keep_free * 1e6
        self._granted: dict[str, tuple[str, int]] = {}  # a blob's path, and the bytes of it still to be read
        self._arriving: dict[tuple[Kind, int], dict[str, int]] = {}  # the bytes written of each, by digest
        self._totals: dict[tuple[Kind, int], int] = {}

    def grant(self, blob: driver.BlobSource) -> driver.BlobSource:
        """Returns it as the driver may see it."""
        if blob.path is None:
            return blob
        self._granted[blob.digest] = (blob.path, self._granted.get(blob.digest, ("", 0))[1] + blob.size)
        return driver.BlobSource(blob.digest, blob.size)

    def read(self, asked: driver.ReadPiece) -> bytes:
        path, left = self._granted.pop(asked.digest, ("", 0))
        if asked.length > left:
            raise BadMessage("it asked for a blob that was not sent to it")
        if left > asked.length:
            self._granted[asked.digest] = (path, left - asked.length)
        try:
            with open(path, "rb") as file:
                return os.pread(file.fileno(), asked.length, asked.offset)
        except (OSError, OverflowError):
            return b""

    def _partial(self, kind: Kind, job: int, digest: str) -> Path:
        return self._incoming / f"{fetched_name(kind, job, digest)}.part"

    def write(self, piece: driver.WritePiece) -> None:
        """Its unfinished uploads may take at most half of the room that the disk has to spare."""
        key, size = (piece.kind, piece.job), len(piece.data)
        written = self._arriving.setdefault(key, {})
        ahead = piece.offset - written.get(piece.digest, 0)
        self._totals[key] = self._totals.get(key, 0) + size + BLOCK * (piece.digest not in written)
        if self._totals[key] > 1.1 * self._limit + 100 * BLOCK or ahead > 16 * driver.LARGEST_RELAYED_PIECE:
            raise BadMessage("it sent more than limits.payload allows, or pieces out of turn")
        written[piece.digest] = written.get(piece.digest, 0) + size
        try:
            if sum(self._totals.values()) > shutil.disk_usage(self._incoming).free - self._keep_free:
                raise NoRoom
            handle = os.open(
                self._partial(*key, piece.digest), os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600
            )
            with open(handle, "wb") as file:
                file.seek(piece.offset)
                file.write(piece.data)
        except OSError:
            raise NoRoom from None

    def seal(self, kind: Kind, job: int, payload: Payload) -> bool:
        """Give a payload's blobs their names, if they are all what their digests say. It may take long."""
        blobs, written = blobs_of(payload), self._arriving.get((kind, job), {})
        files = payload.get("files", [])
        if len(dict(files)) != len(files) or any(blobs[digest] != size for digest, size in files):
            return False
        if any(
            written.get(digest, 0) != size or (digest == EMPTY) != (not size)
            for digest, size in blobs.items()
        ):
            return False
        try:
            for digest, size in blobs.items():
                with self._partial(kind, job, digest).open("a+b") as file:
                    os.fsync(file.fileno())
                    length, _ = file.seek(0, 2), file.seek(0)
                    if (length, hashlib.file_digest(file, "sha256").hexdigest()) != (size, digest):
                        return False
            for digest in blobs:  # only now, since `forget` removes none that has its name
                self._partial(kind, job, digest).rename(self._incoming / fetched_name(kind, job, digest))
        except OSError:
            return False
        return True

    def forget(self, kind: Kind, job: int) -> None:
        self._totals.pop((kind, job), None)
        for digest in self._arriving.pop((kind, job), ()):
            with contextlib.suppress(OSError):
                self._partial(kind, job, digest).unlink()

    def close(self) -> None:
        for key in list(self._arriving):
            self.forget(*key)
