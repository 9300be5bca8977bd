"""A node's copies of functions, code and large arguments, each a file named by its digest."""

import os
import shutil
import threading
import zipfile
from pathlib import Path


class Cache:
    """The blobs that this node holds, and large results until they are fetched."""

    def __init__(self, root: Path) -> None:
        self.blobs, self.outbox, self._code = root / "blobs", root / "outbox", root / "code"
        for folder in (self.blobs, self.outbox, self._code):
            folder.mkdir(parents=True)
        self._whole: set[str] = set()
        self._received: dict[str, int] = {}
        self._unpacked: dict[str, str] = {}
        self._unpacking = threading.Lock()

    def put(self, digest: str, offset: int, data: bytes, size: int) -> None:
        """Pieces may come in any order."""
        with open(os.open(self.blobs / digest, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.seek(offset)
            file.write(data)
        self._received[digest] = self._received.get(digest, 0) + len(data)
        if self._received[digest] >= size:
            del self._received[digest]
            self._whole.add(digest)

    def holds(self, digests: list[str]) -> bool:
        return self._whole.issuperset(digests)

    def forget(self, digest: str) -> None:
        self._whole.discard(digest)
        (self.blobs / digest).unlink(missing_ok=True)
        if folder := self._unpacked.pop(digest, None):
            shutil.rmtree(folder, ignore_errors=True)

    def code_folder(self, digest: str) -> str:
        with self._unpacking:
            if digest not in self._unpacked:
                with zipfile.ZipFile(self.blobs / digest) as archive:
                    archive.extractall(self._code / digest)
                self._unpacked[digest] = str(self._code / digest)
            return self._unpacked[digest]

    def take_result(self, job: int, offset: int, length: int) -> bytes:
        with (self.outbox / str(job)).open("rb") as file:
            file.seek(offset)
            return file.read(length)

    def drop_result(self, job: int) -> None:
        (self.outbox / str(job)).unlink(missing_ok=True)
