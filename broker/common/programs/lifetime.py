"""Noticing that a peer has gone silent, or that this program should stop."""

import asyncio
import os
import time
from collections.abc import Callable, Coroutine
from typing import Any

from broker.common.system import processes

PARENT_VARIABLE = "FOG_BROKER_PARENT"  # set by `Client.local` to its own process id
_TICK = 0.1
_CLEAN_UP_TIME = 2.0


class Watchdog:
    """Notices when a peer has been silent for too long.

    It counts silence only while this process runs, so that a stall or a sleep here is not blamed on the peer.
    """

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.beat = timeout / 5  # how often the peer should speak
        self._heard_at = time.monotonic()

    def heard(self) -> None:
        self._heard_at = time.monotonic()

    @property
    def silent(self) -> float:
        """Seconds since the peer was last heard."""
        return time.monotonic() - self._heard_at

    async def expired(self) -> None:
        """Return when the peer has been silent, early enough that its loss is acted on within the timeout.

        It seldom wakes while the peer speaks. The last part of a silence is counted in small steps.
        """
        silence, since = 0.0, None
        self.heard()
        while since != self._heard_at or silence < 0.85 * self.timeout:
            tick = self.timeout / 20
            if since != self._heard_at:
                since, silence = self._heard_at, 0.5 * self.timeout
                await asyncio.sleep(since + silence - time.monotonic())
            else:
                began = time.monotonic()
                await asyncio.sleep(tick)
                silence += min(time.monotonic() - began, 2 * tick)


async def first_of(*coroutines: Coroutine[Any, Any, Any]) -> Any:
    """The result or exception of whichever ends first. The rest are cancelled and waited for."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        _cancel_until_done(tasks)
        await asyncio.gather(*tasks, return_exceptions=True)
    return next(task for task in tasks if task in done).result()


def _cancel_until_done(tasks: list[asyncio.Task[Any]]) -> None:
    """Cancel the tasks repeatedly, since a cancellation can be lost to a timeout or an exception."""
    if unfinished := [task for task in tasks if task.cancel()]:
        asyncio.get_running_loop().call_later(_CLEAN_UP_TIME, _cancel_until_done, unfinished)


def is_orphan() -> bool:
    parent = os.environ.get(PARENT_VARIABLE)
    return parent is not None and processes.has_lost_parent(int(parent))


async def stop_requested(reload: Callable[[], object] | None = None) -> None:
    """Returns on Ctrl-C or a request to end, or when the program that this one belongs to has died."""
    stop = asyncio.Event()
    processes.on_signals(asyncio.get_running_loop(), stop.set, reload)

    async def orphaned() -> None:
        while not is_orphan():
            await asyncio.sleep(2 * _TICK if PARENT_VARIABLE in os.environ else 3600)

    await first_of(stop.wait(), orphaned())
