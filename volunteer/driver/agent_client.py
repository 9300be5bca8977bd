"""The driver's side of one node: its agent, its measurements, and its attempts."""

import asyncio
import contextlib
import itertools
import statistics
import time
from collections import deque
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Literal

from broker.common.messages import driver
from broker.common.messages.attempts import (
    Checkpoint,
    Fault,
    Holdings,
    Outcome,
    Payload,
    Update,
    blobs_of,
    fetched_name,
    has_blobs,
)
from broker.common.messages.codec import decode, encode
from broker.common.programs.lifetime import Watchdog, first_of
from volunteer.driver.transfers import Damaged, Transfers
from volunteer.runner import agent_calls as calls

WARM_TIMEOUT = 90.0
PREPARED_AT_ONCE = 2  # environments that are checked, and as many that are built
MEASURE_PERIOD, RETRY_PERIOD = 60.0, 2.0
IDLE_MEASURE_PERIOD = 600.0  # a benchmark each minute would be most of what an idle node costs its owner
STEADY = 0.15  # a benchmark that is further than this from what was expected is soon repeated


class AgentClient:
    """Carries out the broker's orders for one node, and keeps that node measured."""

    def __init__(
        self,
        agent: Any,
        report: Callable[[driver.Report], None],
        incoming: Path | None,
        timeout: float,
        turn: asyncio.Lock,
    ) -> None:
        """`turn` is shared by the nodes of one machine, whose benchmarks would slow each other."""
        self.agent, self._report, self._turn = agent, report, turn
        self._watchdog = Watchdog(timeout)
        self._link = Transfers(self._call, incoming, report)
        self._tasks: set[asyncio.Task[None]] = set()
        self._doubt = asyncio.Event()
        self._failed = False
        self._bundles, self._worked_at = 0, time.monotonic()  # those under way, and when the last ended
        self._remote, self._numbers = agent.call.remote, itertools.count()
        self._connection = 0
        self._kept: set[int] = set()  # the attempts whose results the node is to keep
        self._stored: list[int] = []  # for the next ping to tell
        # The attempts whose outcomes have blobs, which should not wait for that.
        self._on_disk: set[int] = set()
        self._checkpoints: dict[int, tuple[float, asyncio.Task[None]]] = {}  # the last fetch, by attempt
        self._preparing = {build: asyncio.Semaphore(PREPARED_AT_ONCE) for build in (False, True)}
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
            self._report(driver.Failed(_describe(error), self._watchdog.silent))

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def handle(self, order: driver.Order) -> None:
        match order:
            case driver.Run():
                self._run(order)
            case driver.Adopt():
                self.spawn(self._collect(self._send(calls.Adopt(order.attempts))))
            case driver.Stored():
                self._stored += order.attempts
                if not self._on_disk.isdisjoint(order.attempts):
                    self._on_disk.difference_update(order.attempts)
                    self.spawn(self._ping())
            case driver.Cancel():
                self.spawn(self._call(calls.CancelAttempts(order.attempts)))
            case driver.Resume():
                self.spawn(self._call(calls.ResumeAttempt(order.attempt)))
            case driver.Install():
                self.spawn(self._prepare(order))
            case driver.Lend():
                self.spawn(self._call(calls.Lend(order.slots, order.hold)))
            case driver.SaveCheckpoints():
                self.spawn(self._call(calls.SaveCheckpoints()))
            case driver.Piece():
                self._link.answered(order)
            case driver.Echo():
                self._report(driver.Echoed(order.nonce))
            case driver.Measure():
                self._doubt.set()
            case driver.Transferring():
                self._watchdog.heard()

    def _send(self, call: calls.AgentCall) -> Any:
        """It goes out at once. Returns Ray's reference to the encoded answer."""
        if isinstance(call, calls.Order):
            call.number, call.connection = next(self._numbers), self._connection
        return self._remote(encode(call))

    def _call(self, call: calls.AgentCall) -> Coroutine[Any, Any, Any]:
        """It is sent before it is awaited, so that orders keep their order."""
        return self._answer(self._send(call), call.answer)

    async def _answer(self, sent: Any, kind: Any) -> Any:
        answer = decode(await sent, kind)
        self._watchdog.heard()
        return answer

    async def _serve(self) -> None:
        try:
            await asyncio.wait_for(self._call(calls.Warm()), WARM_TIMEOUT)
            connected: calls.Connected = await asyncio.wait_for(self._call(calls.Connect()), WARM_TIMEOUT)
        except TimeoutError:
            raise TimeoutError(f"its Ray worker did not start within {WARM_TIMEOUT:.0f} s") from None
        self._connection = connected.connection
        measuring = self._keep_measured(connected.holdings, connected.speed)
        await first_of(self._keep_pinging(), measuring, self._watchdog.expired())
        raise TimeoutError(f"it did not answer within {self._watchdog.timeout:g} s")

    async def _ping(self) -> float:
        began, stored, self._stored = time.monotonic(), self._stored, []
        pong: calls.Pong = await self._call(calls.Ping(stored))
        self._link.trips.append(time.monotonic() - began)
        if pong.updates or pong.evicted:
            self._report(driver.Updated(pong.updates, pong.evicted))
        for checkpoint in pong.checkpoints:
            self._fetch_checkpoint_once(checkpoint)
        return pong.memory

    async def _keep_pinging(self) -> None:
        while True:
            memory = await self._ping()
            self._report(driver.Measured(None, memory, self._link.round_trip, self._link.bandwidth))
            beat, idle = self._watchdog.beat, time.monotonic() - self._worked_at > RETRY_PERIOD
            await asyncio.sleep(min(1.5, 1.5 * beat) if idle and not self._bundles else min(1.0, beat / 2))

    async def _keep_measured(self, holdings: Holdings, known: calls.Speed | None) -> None:
        for _ in range(3):
            memory = await self._ping()
        await self._link.probe_bandwidth()
        # Joining is itself a burst of work, so the first figure leaves out time spent waiting for the CPU.
        # Tasks that wait to be adopted should not wait for a benchmark too.
        if (found := known if known and holdings.attempts else await self._benchmark() or known) is None:
            raise RuntimeError("its benchmark did not run")
        mips, unhindered = found.mips, found.unhindered
        self._report(driver.Ready(unhindered, memory, self._link.round_trip, self._link.bandwidth, holdings))
        recent, pause = deque([unhindered] * 3, maxlen=3), RETRY_PERIOD / 2
        while True:
            steady = abs(mips / statistics.median(recent) - 1) < STEADY and mips > (1 - STEADY) * unhindered
            pause = MEASURE_PERIOD if steady else min(2 * pause, MEASURE_PERIOD)
            await self._wait_to_measure(pause, steady)
            while (found := await self._benchmark()) is None:
                await asyncio.sleep(RETRY_PERIOD)
            mips, unhindered = found.mips, found.unhindered
            # One odd figure is believed only if real tasks have said the same.
            recent.extend([mips] * (3 if self._doubt.is_set() else 1))
            pause = RETRY_PERIOD / 2 if steady or self._doubt.is_set() else pause
            self._doubt.clear()
            self._report(driver.Measured(mips=statistics.median(recent)))

    async def _wait_to_measure(self, pause: float, steady: bool) -> None:
        began = time.monotonic()
        while not self._doubt.is_set():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._doubt.wait(), pause)
            in_use = self._bundles or self._worked_at > began - MEASURE_PERIOD
            if in_use or not steady or time.monotonic() - began >= IDLE_MEASURE_PERIOD:
                return

    async def _benchmark(self) -> calls.Speed | None:
        async with self._turn:
            found: calls.Speed | None = await self._call(calls.Benchmark())
        return found

    def _run(self, order: driver.Run) -> None:
        """The agent holds each attempt until its blobs have arrived, so nothing here waits for them."""
        first = order.attempts[0]["id"]
        blobs = [(blob.digest, blob.size, blob.data) for blob in order.send]
        sent = self._send(
            calls.RunAttempts(
                order.slot, order.attempts, order.start_timeout, order.hold, order.before, blobs
            )
        )
        self._kept.update(spec["id"] for spec in order.attempts if spec["keep"])
        self.spawn(self._collect(sent))
        for blob in order.send:
            if blob.data is None:
                self.spawn(self._link.send(blob, first))

    async def _collect(self, sent: Any) -> None:
        self._bundles += 1
        while sent is not None:
            collected: calls.Collected = await self._answer(sent, calls.Collected)
            sent = self._send(calls.Collect(self._connection)) if collected.more else None
            small = []
            for outcome in collected.outcomes:
                if has_blobs(outcome):
                    self._on_disk.add(outcome["id"])
                    self.spawn(self._fetch_result(outcome, outcome["id"] in self._kept))
                else:
                    small.append(outcome)
                    self._checkpoints.pop(outcome["id"], None)
                self._kept.discard(outcome["id"])
            if small:
                self._report(driver.Ended(small))
        self._bundles, self._worked_at = self._bundles - 1, time.monotonic()

    async def _fetch(self, kind: Literal["result", "checkpoint"], attempt: int, payload: Payload) -> bool:
        """Returns whether its blobs were what their digests say."""
        try:
            for digest, size in blobs_of(payload).items():
                await self._link.fetch(kind, attempt, digest, size)
            whole = True
        except* Damaged:
            whole = False
        return whole

    async def _fetch_result(self, outcome: Outcome, keep: bool) -> None:
        """Its last checkpoint goes first, since the broker takes none from an attempt that has ended."""
        number = outcome["id"]
        self._report(driver.Updated([Update(number, run_time=outcome["run_time"])], []))
        if (saved := outcome.pop("saved", None)) and outcome["ending"] != "cancelled":
            await self._fetch_checkpoint_once(saved)
        self._checkpoints.pop(number, None)
        if not await self._fetch("result", number, outcome):
            fault = Fault(type="Crash", message="its result was damaged on the node", traceback="")
            outcome = Outcome(id=number, ending="crashed", run_time=outcome["run_time"], fault=fault)
        elif keep and (blobs := blobs_of(outcome)):
            self.spawn(self._call(calls.KeepBlobs([fetched_name("result", number, one) for one in blobs])))
        self._report(driver.Ended([outcome]))

    def _fetch_checkpoint_once(self, checkpoint: Checkpoint) -> asyncio.Task[None]:
        run_time, fetching = self._checkpoints.get(checkpoint.id, (None, None))
        if fetching is None or run_time != checkpoint.run_time:
            fetching = self.spawn(self._fetch_checkpoint(checkpoint, after=fetching))
            self._checkpoints[checkpoint.id] = (checkpoint.run_time, fetching)
        return fetching

    async def _fetch_checkpoint(self, checkpoint: Checkpoint, after: asyncio.Task[None] | None) -> None:
        if after:  # the two may share blobs
            await after
        if await self._fetch("checkpoint", checkpoint.id, checkpoint.payload):
            self._report(driver.Checkpointed(checkpoint))
        self.spawn(self._call(calls.CheckpointFetched(checkpoint.id, checkpoint.run_time)))

    async def _prepare(self, order: driver.Install) -> None:
        async with self._preparing[order.build]:
            prepared = await self._call(calls.Prepare(order.environment, order.build, order.lock))
        self._report(driver.Installed(order.environment, prepared))


def _describe(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    error = getattr(error, "cause", None) or error
    if type(error).__name__ in ("ActorDiedError", "ActorUnavailableError") and "creation" not in str(error):
        return "its Ray worker died, or cannot be reached"
    return (str(error).strip().splitlines() or [type(error).__name__])[-1][:300]
