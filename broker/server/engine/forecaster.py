"""Runs the core's forecast without holding up the event loop, and keeps it to a small share of a core."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from broker.cluster.throttle import TokenBucket
from broker.core.queries import Demand, Forecast, Outlook, Proposal, Queries, Quote

CPU_SHARE, CPU_BURST = 0.05, 0.5  # of a core, and the seconds that may be taken at once
PATIENCE = 2.0  # seconds that a status waits for a forecast
LONGEST_REUSE = 60.0
LONGEST_REST = 10.0  # between two looks at what to rent
T = TypeVar("T")


class Forecaster:
    """The queue is copied on the loop, a stretch at a time, and scheduled in a thread."""

    def __init__(self, queries: Queries, clock: Callable[[], float]) -> None:
        self._queries, self._clock = queries, clock
        self._quoting = ThreadPoolExecutor(1, "forecast")  # one, so that estimates never crowd out real plans
        self._allowance = TokenBucket(CPU_SHARE, CPU_BURST)
        self._for_renting, self._renting_rests_until = TokenBucket(CPU_SHARE, CPU_BURST), -math.inf
        self._making: asyncio.Task[None] | None = None
        self._latest: Outlook = {}
        self._made = self._rests_until = -math.inf

    async def _gather(self, proposal: Proposal | None = None) -> tuple[Forecast, float]:
        """Also returns the CPU time that it took."""
        steps, took = self._queries.forecast(self._clock(), proposal), 0.0
        while True:
            began = time.thread_time()
            try:
                next(steps)
            except StopIteration as done:
                return done.value, took + time.thread_time() - began
            took += time.thread_time() - began
            await asyncio.sleep(0)

    async def quote(self, proposal: Proposal) -> Quote:
        forecast, _ = await self._gather(proposal)
        return await asyncio.get_running_loop().run_in_executor(self._quoting, forecast.quote)

    async def quote_and_demand(self, proposal: Proposal) -> tuple[Quote, Demand]:
        forecast, _ = await self._gather(proposal)
        return await asyncio.get_running_loop().run_in_executor(self._quoting, forecast.quote_and_demand)

    async def demand(self) -> Demand:
        """It has a share of its own, which no number of viewers can use up."""
        await asyncio.sleep(max(self._renting_rests_until - time.monotonic(), 0.0))
        forecast, took = await self._gather()
        demand, scheduling = await asyncio.to_thread(_timed, forecast.demand)
        rest = self._for_renting.take(took + scheduling)
        self._renting_rests_until = time.monotonic() + min(rest, LONGEST_REST)
        return demand

    async def outlook(self) -> Outlook:
        """A new one, unless forecasts have had their share of time, or it is slow to come.

        A batch that the last one lacks is unknown, as all are once that is old.
        """
        if (self._making is None or self._making.done()) and self._rests_until <= time.monotonic():
            self._making = asyncio.create_task(self._make_outlook())
        if (making := self._making) and not making.done():
            await asyncio.wait([making], timeout=PATIENCE)
            if making.done():
                making.result()
        latest = self._latest if time.monotonic() < self._made + LONGEST_REUSE else {}
        return self._queries.with_renting(latest | self._queries.without_forecast(latest))

    async def _make_outlook(self) -> None:
        forecast, took = await self._gather()
        self._latest, scheduling = await asyncio.to_thread(_timed, forecast.outlook)
        self._made = time.monotonic()
        self._rests_until = self._made + self._allowance.take(took + scheduling)


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.thread_time()
    return work(), time.thread_time() - began
