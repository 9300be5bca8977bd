"""Moving blobs between the broker and a node, in pieces sized to the link."""

import asyncio
import contextlib
import errno
import hashlib
import itertools
import os
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any, Literal

from broker.common import disk
from broker.common.messages import driver
from broker.common.messages.attempts import fetched_name
from volunteer.runner import agent_calls as calls

SMALLEST_PIECE, LARGEST_PIECE = 32_000, 2_000_000
PIECE_TIME = 0.1  # a piece takes about this long to travel, so that a heartbeat never waits long behind one
PIECES_IN_FLIGHT = 3
FILES_AT_ONCE = 8  # each way
RETRY_PERIOD = 2.0

Move = Callable[[int, int], Coroutine[Any, Any, int | None]]


class Damaged(Exception):
    """A blob could not be fetched whole. That concerns its own attempt, and says nothing of the node."""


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
        self._asked: dict[int, asyncio.Future[driver.Piece]] = {}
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

    async def _in_pieces(self, size: int, room: asyncio.Semaphore, move: Move, offset: int = 0) -> None:
        """Move the bytes from `offset` to `size`, with so few under way that memory and queues stay small.

        `move` returns how much the other side has, which is skipped, or None if it wants no more.
        """
        began, alone, moved = time.monotonic(), not room.locked(), 0

        async def move_one(start: int, length: int) -> None:
            nonlocal offset, alone
            arrived = await move(start, length)
            offset, alone = size if arrived is None else max(offset, arrived), alone and arrived is not None

        async with asyncio.TaskGroup() as pieces:
            while offset < size:
                await room.acquire()
                if offset >= size:
                    room.release()
                    break
                fitting = self.bandwidth * 1e6 * (PIECE_TIME + self.round_trip / 2)
                length = min(max(int(fitting), SMALLEST_PIECE), self._largest, size - offset)
                pieces.create_task(move_one(offset, length)).add_done_callback(lambda _: room.release())
                offset, moved = offset + length, moved + length
        taken = time.monotonic() - began - self.round_trip
        if alone and (moved >= LARGEST_PIECE or taken > 0.5) and taken > 0 and moved:
            seen = moved / 1e6 / taken
            self.bandwidth = min((self.bandwidth + seen) / 2, 2 * seen)  # a collapse is believed at once

    async def _ask(self, request: driver.ReadPiece | driver.WritePiece) -> driver.Piece:
        self._asked[request.request] = asyncio.get_running_loop().create_future()
        self._report(request)
        return await self._asked[request.request]

    def answered(self, piece: driver.Piece) -> None:
        if (answer := self._asked.pop(piece.request, None)) and not answer.done():
            answer.set_result(piece)

    async def send(self, blob: driver.BlobSource, transfer: int) -> None:
        """If the broker cannot read it, the node is told so, and ends the attempts that wait for it."""

        async def put(offset: int, length: int) -> int | None:
            if self._incoming:
                data = _read_file(blob.path, offset, length)
            else:
                asked = driver.ReadPiece(next(self._requests), blob.digest, offset, length)
                data = (await self._ask(asked)).data
            piece = calls.PutPiece(blob.digest, transfer, offset, data if len(data) == length else None)
            written: int | None = await self._call(piece)
            return written

        async with self._open_out:
            await self._in_pieces(blob.size, self._sending, put)

    async def _read(self, name: str, offset: int, length: int, turn: asyncio.Lock) -> bytes:
        """It is asked for at once, and returned after those before it, so a file never has a gap."""
        reading = asyncio.ensure_future(self._call(calls.ReadBlob(name, offset, length)))
        try:
            async with turn:
                data: bytes = await reading
        except OSError:  # the node's own, which no waiting for room here would mend
            raise Damaged from None
        finally:
            reading.cancel()
        if len(data) < length:
            raise Damaged
        return data[:length]

    async def fetch(
        self, kind: Literal["result", "checkpoint"], attempt: int, digest: str, size: int
    ) -> None:
        """It gets its name only once it is whole. If the disk is full, it waits on its node for room.

        What an earlier connection brought is not fetched again.
        """
        name, turn = fetched_name(kind, attempt, digest), asyncio.Lock()

        async def pass_on(offset: int, length: int) -> int:
            piece = (kind, attempt, digest, offset, await self._read(name, offset, length, turn))
            while (answer := await self._ask(driver.WritePiece(next(self._requests), *piece))).no_room:
                await asyncio.sleep(RETRY_PERIOD)
            return answer.written

        if self._incoming is None:
            async with self._open_in:
                return await self._in_pieces(size, self._fetching, pass_on)
        partial, found = self._incoming / f"{name}.part", None
        if kind == "result" and (self._incoming / name).exists():
            return None
        while found is None:
            try:
                async with self._open_in:
                    found = await self._fetch_to(partial, name, size)
            except* OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()
                await asyncio.sleep(RETRY_PERIOD)
        try:
            if found != digest:
                partial.unlink()
                raise Damaged
            partial.rename(self._incoming / name)
        except OSError:  # its attempt has ended meanwhile, and the broker has swept it away
            raise Damaged from None

    async def _fetch_to(self, path: Path, name: str, size: int) -> str:
        turn = asyncio.Lock()

        async def take(offset: int, length: int) -> int:
            data = await self._read(name, offset, length, turn)
            if length > disk.spare(path.parent):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if file.tell() == offset:  # or else a piece before it has failed
                file.write(data)
            return offset + length

        def seal() -> str:
            file.seek(0)
            os.fsync(file.fileno())
            return hashlib.file_digest(file, "sha256").hexdigest()

        with path.open("a+b") as file:
            if size - file.tell() > disk.spare(path.parent):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            await self._in_pieces(size, self._fetching, take, file.tell())
            return await asyncio.to_thread(seal)


def _read_file(path: str | None, offset: int, length: int) -> bytes:
    try:
        with open(path or os.devnull, "rb") as file:
            file.seek(offset)
            return file.read(length)
    except OSError:
        return b""
