"""The driver's side of one node: its agent, its measurements, and the files that go to and fro."""

import asyncio
import contextlib
import hashlib
import os
import statistics
import time
from collections import deque
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from broker.common.lifetime import Watchdog, first_of
from broker.common.messages import driver
from broker.common.messages.codec import decode, encode
from broker.common.messages.jobs import Outcome
from volunteer.runner import agent_calls as calls

WARM_TIMEOUT = 90.0
MEASURE_PERIOD, RETRY_PERIOD = 60.0, 2.0
STEADY = 0.15  # a benchmark that is further than this from what was expected is soon repeated
SMALLEST_PIECE, LARGEST_PIECE = 32_000, 2_000_000
PIECE_TIME = 0.1  # a piece takes about this long to travel, so that a heartbeat never waits long behind one
PIECES_IN_FLIGHT = 3


class AgentClient:
    """Carries out the broker's orders for one node, and keeps that node measured."""

    def __init__(
        self,
        agent: Any,
        report: Callable[[driver.Report], None],
        incoming: Path,
        timeout: float,
        turn: asyncio.Lock,
    ) -> None:
        """`turn` is shared by the nodes of one machine, whose benchmarks would slow each other."""
        self.agent, self._report, self._incoming, self._turn = agent, report, incoming, turn
        self._watchdog = Watchdog(timeout)
        self._trips: deque[float] = deque(maxlen=5)
        self._bandwidth = 1.0
        self._tasks: set[asyncio.Task[None]] = set()
        self._files: dict[str, asyncio.Task[None]] = {}  # the latest thing under way for each blob
        self._sending, self._fetching = (
            asyncio.Semaphore(PIECES_IN_FLIGHT),
            asyncio.Semaphore(PIECES_IN_FLIGHT),
        )
        self._doubt = asyncio.Event()
        self._failed = False
        self.spawn(self._serve())

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[None]:
        """Whatever goes wrong between here and the node, the node is given up and its tasks planned again."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_done)
        return task

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self._failed:
            self._failed = True
            self._report(driver.Failed(_describe(error)))

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def handle(self, order: driver.Order) -> None:
        match order:
            case driver.Run():
                self._run(order)
            case driver.Cancel():
                self.spawn(self._call(calls.CancelJobs(order.jobs)))
            case driver.Install():
                self.spawn(self._install(order.pip))
            case driver.Measure():
                self._doubt.set()
            case driver.Transferring():
                self._watchdog.heard()

    def _send(self, call: calls.AgentCall) -> Any:
        """It goes out at once, in order. Returns Ray's reference to the encoded answer."""
        return self.agent.call.remote(encode(call))

    async def _call(self, call: calls.AgentCall) -> Any:
        return decode(await self._send(call), call.answer)

    async def _serve(self) -> None:
        try:
            await asyncio.wait_for(self._call(calls.Warm()), WARM_TIMEOUT)
        except TimeoutError:
            raise TimeoutError(f"its Ray worker did not start within {WARM_TIMEOUT:.0f} s") from None
        await first_of(self._keep_pinging(), self._keep_measured(), self._watchdog.expired())
        raise TimeoutError(f"it did not answer within {self._watchdog.timeout:g} s")

    async def _ping(self) -> float:
        began = time.monotonic()
        memory: float = await self._call(calls.Ping())
        self._trips.append(time.monotonic() - began)
        self._watchdog.heard()
        return memory

    async def _keep_pinging(self) -> None:
        while True:
            memory = await self._ping()
            self._report(driver.Measured(None, memory, min(self._trips), self._bandwidth))
            await asyncio.sleep(min(1.0, self._watchdog.beat / 2))

    async def _keep_measured(self) -> None:
        for _ in range(3):
            memory = await self._ping()
        await self._probe_bandwidth()
        # Joining is itself a burst of work, so the first figure leaves out time spent waiting for the CPU.
        if (found := await self._benchmark()) is None:
            raise RuntimeError("its benchmark did not run")
        mips, unhindered = found.mips, found.unhindered
        self._report(driver.Ready(unhindered, memory, min(self._trips), self._bandwidth))
        recent, pause = deque([unhindered] * 3, maxlen=3), RETRY_PERIOD / 2
        while True:
            steady = abs(mips / statistics.median(recent) - 1) < STEADY and mips > (1 - STEADY) * unhindered
            pause = MEASURE_PERIOD if steady else min(2 * pause, MEASURE_PERIOD)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._doubt.wait(), pause)
            while (found := await self._benchmark()) is None:
                await asyncio.sleep(RETRY_PERIOD)
            mips, unhindered = found.mips, found.unhindered
            # One odd figure is believed only if real tasks have said the same.
            recent.extend([mips] * (3 if self._doubt.is_set() else 1))
            pause = RETRY_PERIOD / 2 if steady or self._doubt.is_set() else pause
            self._doubt.clear()
            self._report(driver.Measured(mips=statistics.median(recent)))

    async def _benchmark(self) -> calls.Speed | None:
        async with self._turn:
            found: calls.Speed | None = await self._call(calls.Benchmark())
        return found

    async def _probe_bandwidth(self) -> None:
        size = SMALLEST_PIECE
        while True:
            began = time.monotonic()
            await self._call(calls.Echo(os.urandom(size)))
            taken = max(time.monotonic() - began - min(self._trips), 1e-4)
            self._bandwidth = size / 1e6 / taken
            if taken > PIECE_TIME * 2 or size == LARGEST_PIECE:
                return
            size = min(size * 4, LARGEST_PIECE)

    def _run(self, order: driver.Run) -> None:
        """The agent holds each job until its blobs have arrived, so nothing here waits for them."""
        for digest in order.forget:
            self._change_file(digest, None)
        for source in order.send:
            self._change_file(source.digest, source)
        sent = self._send(calls.RunJobs(order.slot, order.jobs, order.start_timeout, order.hold))
        self.spawn(self._collect(sent, order.jobs[0]["id"]))

    def _change_file(self, digest: str, source: driver.BlobSource | None) -> None:
        earlier, small = self._files.get(digest), None
        if source and source.data is not None:
            small = calls.PutPiece(digest, 0, source.data, len(source.data))
        sent = self._send(small) if small and not earlier else None  # ahead of the job that needs it

        async def change() -> None:
            if earlier:
                await asyncio.wait([earlier])
            if small:
                await (sent or self._send(small))
            elif source and source.path:
                await self._send_file(digest, source.path)
            else:
                await self._call(calls.ForgetBlob(digest))
            if self._files[digest] is task:
                del self._files[digest]

        task = self._files[digest] = self.spawn(change())

    async def _in_pieces(
        self, size: int, room: asyncio.Semaphore, move: Callable[[int, int], Coroutine[Any, Any, None]]
    ) -> None:
        """Move `size` bytes, with few enough under way that memory and the link's queue stay small."""
        began, offset, alone = time.monotonic(), 0, not room.locked()

        async def move_one(start: int, length: int) -> None:
            await move(start, length)
            self._watchdog.heard()

        async with asyncio.TaskGroup() as pieces:
            while offset < size:
                await room.acquire()
                fitting = self._bandwidth * 1e6 * (PIECE_TIME + min(self._trips) / 2)
                length = min(max(int(fitting), SMALLEST_PIECE), LARGEST_PIECE, size - offset)
                pieces.create_task(move_one(offset, length)).add_done_callback(lambda _: room.release())
                offset += length
        taken = time.monotonic() - began - min(self._trips)
        if alone and (size >= LARGEST_PIECE or taken > 0.5) and taken > 0:
            seen = size / 1e6 / taken
            self._bandwidth = min((self._bandwidth + seen) / 2, 2 * seen)  # a collapse is believed at once

    async def _send_file(self, digest: str, path: str) -> None:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size

            async def put(offset: int, length: int) -> None:
                await self._call(
                    calls.PutPiece(digest, offset, os.pread(file.fileno(), length, offset), size)
                )

            await self._in_pieces(size, self._sending, put)

    async def _collect(self, sent: Any, key: int) -> None:
        while sent is not None:
            collected: calls.Collected = decode(await sent, calls.Collected)
            outcomes, sent = collected.outcomes, self._send(calls.Collect(key)) if collected.more else None
            self._watchdog.heard()
            if small := [outcome for outcome in outcomes if "size" not in outcome]:
                self._report(driver.Ended(small))
            for outcome in outcomes if len(small) < len(outcomes) else ():
                if "size" in outcome:
                    self.spawn(self._fetch(outcome))

    async def _fetch(self, outcome: Outcome) -> None:
        """A result is not lost to the broker's full disk: it waits on its node until there is room."""
        path = self._incoming / f"result-{outcome['id']}"
        while True:
            try:
                outcome["digest"] = await self._fetch_to(path, outcome)
                break
            except* OSError:
                path.unlink(missing_ok=True)
                await asyncio.sleep(RETRY_PERIOD)
        self._report(driver.Ended([outcome]))
        await self._call(calls.DropResult(outcome["id"]))

    async def _fetch_to(self, path: Path, outcome: Outcome) -> str:
        with path.open("w+b") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, outcome["size"])

            async def take(offset: int, length: int) -> None:
                try:
                    data = await self._call(calls.ReadResult(outcome["id"], offset, length))
                except OSError:  # the node's own, which no waiting for room here would mend
                    raise RuntimeError("it could not read a result back from its disk") from None
                file.seek(offset)
                file.write(data)

            def seal() -> str:
                file.seek(0)
                os.fsync(file.fileno())
                return hashlib.file_digest(file, "sha256").hexdigest()

            await self._in_pieces(outcome["size"], self._fetching, take)
            return await asyncio.to_thread(seal)

    async def _install(self, pip: list[str]) -> None:
        self._report(driver.Installed(pip, await self._call(calls.InstallPackages(pip))))


def _describe(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    error = getattr(error, "cause", None) or error
    if type(error).__name__ in ("ActorDiedError", "ActorUnavailableError") and "creation" not in str(error):
        return "its Ray worker died, or cannot be reached"
    return (str(error).strip().splitlines() or [type(error).__name__])[-1][:300]
