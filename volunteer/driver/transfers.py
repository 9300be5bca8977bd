"""Moving blobs between the broker and a node, in pieces sized to the link."""

import asyncio
import contextlib
import hashlib
import itertools
import os
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any, Literal

from broker.common.messages import driver
from broker.common.messages.jobs import fetched_name
from volunteer.runner import agent_calls as calls

SMALLEST_PIECE, LARGEST_PIECE = 32_000, 2_000_000
PIECE_TIME = 0.1  # a piece takes about this long to travel, so that a heartbeat never waits long behind one
PIECES_IN_FLIGHT = 3
FILES_AT_ONCE = 8  # each way
RETRY_PERIOD = 2.0


class Corrupt(Exception):
    """A blob is not what its digest says."""


class Transfers:
    """One node's link: its round trip and bandwidth, and the blobs that cross it.

    Blobs are read from and written to the broker's disk; or, without `incoming`, asked for and sent.
    """

    def __init__(
        self,
        call: Callable[[calls.AgentCall], Awaitable[Any]],
        incoming: Path | None,
        report: Callable[[driver.Report], None],
    ) -> None:
        self._report, self._requests = report, itertools.count()
        self._asked: dict[int, asyncio.Future[bytes]] = {}
        self._largest = LARGEST_PIECE if incoming else driver.LARGEST_RELAYED_PIECE
        self.trips: deque[float] = deque(maxlen=5)
        self.bandwidth = 1.0
        self._call, self._incoming = call, incoming
        self._sending, self._fetching = (asyncio.Semaphore(PIECES_IN_FLIGHT) for _ in range(2))
        self._open_out, self._open_in = (asyncio.Semaphore(FILES_AT_ONCE) for _ in range(2))

    @property
    def round_trip(self) -> float:
        return min(self.trips)

    async def probe_bandwidth(self) -> None:
        size = SMALLEST_PIECE
        while True:
            began = time.monotonic()
            await self._call(calls.Echo(os.urandom(size)))
            taken = max(time.monotonic() - began - self.round_trip, 1e-4)
            self.bandwidth = size / 1e6 / taken
            if taken > PIECE_TIME * 2 or size == LARGEST_PIECE:
                return
            size = min(size * 4, LARGEST_PIECE)

    async def _in_pieces(
        self, size: int, room: asyncio.Semaphore, move: Callable[[int, int], Coroutine[Any, Any, bool]]
    ) -> None:
        """Move `size` bytes, with few enough under way that memory and the link's queue stay small.

        It stops early if `move` returns false.
        """
        began, offset, alone, wanted = time.monotonic(), 0, not room.locked(), True

        async def move_one(start: int, length: int) -> None:
            nonlocal wanted
            if not await move(start, length):
                wanted = False

        async with asyncio.TaskGroup() as pieces:
            while offset < size and wanted:
                await room.acquire()
                fitting = self.bandwidth * 1e6 * (PIECE_TIME + self.round_trip / 2)
                length = min(max(int(fitting), SMALLEST_PIECE), self._largest, size - offset)
                pieces.create_task(move_one(offset, length)).add_done_callback(lambda _: room.release())
                offset += length
        taken = time.monotonic() - began - self.round_trip
        if alone and wanted and (size >= LARGEST_PIECE or taken > 0.5) and taken > 0:
            seen = size / 1e6 / taken
            self.bandwidth = min((self.bandwidth + seen) / 2, 2 * seen)  # a collapse is believed at once

    async def _ask(self, request: driver.ReadPiece | driver.WritePiece) -> bytes:
        self._asked[request.request] = asyncio.get_running_loop().create_future()
        self._report(request)
        return await self._asked[request.request]

    def answered(self, piece: driver.Piece) -> None:
        if (answer := self._asked.pop(piece.request, None)) and not answer.done():
            answer.set_result(piece.data)

    async def send(self, blob: driver.BlobSource, transfer: int) -> None:
        async def put(offset: int, length: int) -> bool:
            if file:
                data = os.pread(file.fileno(), length, offset)
            else:
                data = await self._ask(driver.ReadPiece(next(self._requests), blob.digest, offset, length))
            if len(data) != length:
                raise RuntimeError("the broker could not read a blob from its disk")
            return bool(await self._call(calls.PutPiece(blob.digest, transfer, offset, data)))

        async with self._open_out:
            with open(blob.path, "rb") if self._incoming and blob.path else contextlib.nullcontext() as file:
                await self._in_pieces(blob.size, self._sending, put)

    async def _read(self, name: str, offset: int, length: int) -> bytes:
        try:
            data: bytes = await self._call(calls.ReadBlob(name, offset, length))
        except OSError:  # the node's own, which no waiting for room here would mend
            raise RuntimeError("it could not read a result back from its disk") from None
        return data[:length]

    async def fetch(self, kind: Literal["result", "checkpoint"], job: int, digest: str, size: int) -> None:
        """It gets its name only once it is whole. If the disk is full, it waits on its node for room."""
        name = fetched_name(kind, job, digest)

        async def pass_on(offset: int, length: int) -> bool:
            data = await self._read(name, offset, length)
            await self._ask(driver.WritePiece(next(self._requests), kind, job, digest, offset, data))
            return True

        if self._incoming is None:
            async with self._open_in:
                return await self._in_pieces(size, self._fetching, pass_on)
        partial = self._incoming / f"{name}.part"
        async with self._open_in:
            while True:
                try:
                    found = await self._fetch_to(partial, name, size)
                    break
                except* OSError:
                    partial.unlink(missing_ok=True)
                    await asyncio.sleep(RETRY_PERIOD)
        if found != digest:
            raise Corrupt
        partial.rename(self._incoming / name)

    async def _fetch_to(self, path: Path, name: str, size: int) -> str:
        async def take(offset: int, length: int) -> bool:
            data = await self._read(name, offset, length)
            file.seek(offset)
            file.write(data)
            return True

        def seal() -> str:
            file.seek(0)
            os.fsync(file.fileno())
            return hashlib.file_digest(file, "sha256").hexdigest()

        with path.open("w+b") as file:
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            await self._in_pieces(size, self._fetching, take)
            return await asyncio.to_thread(seal)
