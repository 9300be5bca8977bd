"""Keeps what one provider has in step with what the core wants of it.

Only the provider's list shows that a machine is gone, so every ending is a `stop` and then a list without it.
"""

import asyncio
import contextlib
import logging
import math
import re
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from broker.common.text.terminal import plain_line
from broker.core import events
from broker.model.providers import ProviderSettings
from broker.server.renting.providers.base import Listing, Order, Provider, ProviderError, Queued, Refused

log = logging.getLogger(__name__)

T = TypeVar("T")
CALL_TIMEOUT = 60.0  # seconds
QUICK_POLL, POLL, IDLE_POLL = 1.0, 30.0, 600.0  # while a machine goes, while any is there, and otherwise
LONGEST_RETRY = 60.0
WATCH = 900.0  # for which a machine whose start came to nothing may yet turn up


class Owner(Protocol):
    """What a keeper needs of the broker."""

    clock: Callable[[], float]
    lease: float

    def tell(self, event: events.Event) -> None: ...

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]: ...

    def is_connected(self, name: str) -> bool: ...

    def dismiss(self, name: str, why: str) -> None: ...

    def found_stray(self, keeper: "Keeper", name: str) -> None: ...


@dataclass(eq=False)
class Kept:
    """A machine that may exist."""

    name: str
    ends_at: float  # as stored, and as its volunteer is told
    latest: float
    listed_by: float  # if it is missing from a list that is asked for after this, it is not there
    gone_by: float = math.inf  # if it is missing from the first list after a restart, it went by then
    starting: asyncio.Task[None] | None = None
    stopping: asyncio.Task[None] | None = None
    stopped: float | None = None  # when `stop` last returned, unless it has been listed since
    stop_error: ProviderError | None = None
    stops: int = 0
    queued: str | None = None  # why, as its provider last said


class Keeper:
    """One that is `retired` is no longer in the settings, and only ends its machines."""

    def __init__(
        self, settings: ProviderSettings, provider: Provider, tag: str, owner: Owner, retired: bool
    ) -> None:
        self.settings, self.retired = settings, retired
        self.kept: dict[str, Kept] = {}
        self.error: str | None = None
        self.failures = 0  # since the broker started
        self.has_looked = asyncio.Event()
        self._provider, self._owner, self._clock = provider, owner, owner.clock
        self._own = re.compile(rf"{re.escape(settings.name)}-{tag}-\d+")
        self._poll = min(max(settings.boot / 4, QUICK_POLL), POLL)
        self._sizes: tuple[int, float] | None = None
        self._wake, self._unanswered, self._watch_until = asyncio.Event(), 0, -math.inf

    async def _call(self, what: str, work: Awaitable[T], timeout: float = CALL_TIMEOUT) -> T:
        try:
            async with asyncio.timeout(timeout):
                return await work
        except TimeoutError:
            raise ProviderError(f"it did not {what} within {timeout:g} s") from None
        except OSError as error:
            raise ProviderError(f"it could not {what}: {error}") from None

    def _fail(self, error: object) -> None:
        if (text := plain_line(error)) != self.error:
            log.warning("The provider %s has failed: %s", self.settings.name, text)
        self.error, self.failures = text, self.failures + 1

    def restore(self, name: str, ends_at: float, latest: float, paid_until: float, began: bool) -> None:
        listed_by = (
            -math.inf
            if began and paid_until < self._clock() - self._provider.lag
            else self._clock() + self._provider.lag
        )
        gone_by = paid_until + self._poll + self._owner.lease
        self.kept[name] = Kept(name, ends_at, latest, listed_by, gone_by)

    def start(self, order: Order, ends_at: float, stored: Awaitable[None]) -> None:
        kept = self.kept[order.name] = Kept(order.name, ends_at, self._clock() + order.longest, math.inf)
        kept.starting = self._owner.spawn(self._start(kept, order, stored))

    async def _start(self, kept: Kept, order: Order, stored: Awaitable[None]) -> None:
        lag = self._provider.lag
        try:
            await self._call("store the order", stored)
            asked, patience = self._clock(), max(4 * self.settings.boot, CALL_TIMEOUT / 2)
            await self._call("start a machine", self._provider.start(order), patience)
        except ProviderError as error:
            self._fail(why := str(error).replace(order.ticket, "TICKET"))
            lag, self._watch_until = 0.0 if isinstance(error, Refused) else lag, self._clock() + WATCH
            kept.starting = None
            self._owner.tell(events.MachineFailed(kept.name, f"it could not be started: {plain_line(why)}"))
        else:
            log.info("%s is rented.", kept.name)
            if self.settings.kind != "slurm":
                self._owner.tell(events.MachinesSeen({kept.name: asked}))
        finally:
            kept.starting, kept.listed_by = None, self._clock() + lag
            self._wake.set()

    def end(self, name: str, why: str) -> None:
        if (kept := self.kept.get(name)) and not kept.stopping:
            log.info("%s ends: %s", name, why)
            kept.stopping = self._owner.spawn(self._stop(kept))
            self._owner.dismiss(name, why)

    async def _stop(self, kept: Kept) -> None:
        """Until it is cancelled. A start that is nearly through is let finish, so that it can be undone."""
        if (starting := kept.starting) and not (await asyncio.wait([starting], timeout=self._poll / 2))[0]:
            self._fail("it did not start a machine within the time that was left for it")
            starting.cancel()
            await asyncio.wait([starting])
            self._watch_until = self._clock() + WATCH
        while True:
            try:
                await self._call("stop a machine", self._provider.stop(kept.name))
                kept.stopped, kept.stop_error = kept.stopped or self._clock(), None
            except ProviderError as error:  # that may only mean that it is gone already
                kept.stop_error = error
            kept.stops += 1
            self._wake.set()
            await asyncio.sleep(min(2.0**kept.stops, LONGEST_RETRY) if kept.stops < 10 else LONGEST_RETRY)

    async def run(self) -> None:
        while self.kept or not self.retired:
            self._wake.clear()
            await self._look()
            self.has_looked.set()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), self._pause())
            await asyncio.sleep(0.1)  # one list serves for many machines that start or stop together

    def _pause(self) -> float:
        if self._unanswered:
            return min(2.0 ** min(self._unanswered, 10), LONGEST_RETRY)
        if any(one.stopping and one.stops < 5 for one in self.kept.values()):
            return QUICK_POLL
        watching = self.kept or self._clock() < self._watch_until
        return self._poll if watching else IDLE_POLL

    async def _look(self) -> None:
        asked, stops = self._clock(), {one: one.stops for one in self.kept.values()}
        try:
            self._compare(await self._call("list its machines", self._provider.list()), asked, stops)
            if self.retired or (self._sizes and not self._unanswered):
                self._unanswered = 0
                return
            self._sizes = self._sizes or await self._call("describe its machines", self._provider.sizes())
            self.error, self._unanswered = None, 0
            self._owner.tell(events.ProviderAnswered(self.settings.name, self._sizes))
        except ProviderError as error:
            self._fail(error)
            self._unanswered += 1
            if self._unanswered == 1 and not self.retired:
                self._owner.tell(events.ProviderAnswered(self.settings.name, None))
            for kept in [one for one in self.kept.values() if asked > one.latest + self._owner.lease]:
                self._gone(kept, kept.ends_at)  # it has long since ended itself

    def _compare(self, listed: Listing, asked: float, stops: dict[Kept, int]) -> None:
        """`stops` is how often each had been stopped when the list was `asked` for."""
        now, began = self._clock(), {}
        for name in listed.keys() - self.kept.keys():
            if self._own.fullmatch(name):
                self._owner.found_stray(self, name)
        for kept in list(self.kept.values()):
            if kept.name in listed:
                kept.listed_by, kept.gone_by = min(kept.listed_by, asked), math.inf
                if isinstance(age := listed[kept.name], Queued):
                    self._note_queued(kept, age)
                else:
                    began[kept.name], kept.queued = now - age, None
                if stops.get(kept):
                    kept.stopped = None
                    if kept.stop_error:
                        self._fail(f"{kept.name} is still there: {kept.stop_error}")
            elif self._owner.is_connected(kept.name):
                began[kept.name] = -math.inf
            elif kept in stops and not kept.starting and asked >= kept.listed_by:
                kept.gone_by = min(kept.gone_by, now, kept.ends_at)
                if stops[kept]:
                    self._gone(kept, min(kept.stopped or now, kept.gone_by))
                elif not kept.stopping:
                    self._owner.tell(events.MachineFailed(kept.name, "it was no longer there"))
        if began:
            self._owner.tell(events.MachinesSeen(began))

    def _note_queued(self, kept: Kept, queued: Queued) -> None:
        kept.queued = f"it is queued ({plain_line(queued.why)})"
        if queued.hopeless and not kept.stopping:
            self._fail(why := f"it can never start as it was asked for ({plain_line(queued.why)})")
            self._owner.tell(events.MachineFailed(kept.name, why))

    def _gone(self, kept: Kept, at: float) -> None:
        del self.kept[kept.name]
        if kept.stopping:
            kept.stopping.cancel()
        self._owner.tell(events.MachineEnded(kept.name, at))
