"""Commits the core's records in groups, and tells those who wait for results once they are on disk."""

import asyncio
import contextlib
import logging
import sqlite3
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from broker.common.messages.jobs import Fault, blobs_of
from broker.core.commands import RecordAttempt, RecordResult
from broker.core.estimator import Estimate
from broker.store.batches import StoredBatch
from broker.store.blobs import Blobs
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.records import Record, save_estimates, write_records
from broker.store.results import last_sequence

log = logging.getLogger(__name__)

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]

RETRY_PERIOD = 1.0
ESTIMATES_PERIOD = 1.0


class Journal:
    """The one writer of attempts and results."""

    def __init__(
        self, database: Database, blobs: Blobs, clock: Clock, spawn: Spawn, on_unblocked: Callable[[], None]
    ) -> None:
        self.blocked: str | None = None  # why the store cannot be written to
        self.shown: int = last_sequence(database.sql)  # results up to this one are on disk
        self._database, self._blobs, self._clock, self._on_unblocked = database, blobs, clock, on_unblocked
        self._spawn = spawn
        self._pending: list[Record] = []
        self._followers: deque[Callable[[], None]] = deque()
        self._unshown: set[StoredBatch] = set()  # with results that are committed, and not yet on disk
        self._with_files = False
        self._learnt: set[Estimate] = set()
        self._watchers: defaultdict[object, set[asyncio.Event]] = defaultdict(set)
        self._writer: asyncio.Task[None] | None = None

    def add(self, record: Record) -> None:
        self._pending.append(record)
        if isinstance(record, RecordAttempt):
            if not self._learnt:
                asyncio.get_running_loop().call_later(ESTIMATES_PERIOD, self._save_estimates)
            self._learnt.add(record.attempt.task.estimate)
        self._start_writer()

    def after_writing(self, then: Callable[[], None]) -> None:
        """Call it once what has been added so far can be read back.

        It is called again if the disk is full.
        """
        self._followers.append(then)
        self._start_writer()

    def _start_writer(self) -> None:
        if self._writer is None:
            self._written: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._flushing = self._written
            self._writer = self._spawn(self._write())

    async def _write(self) -> None:
        while self._pending or self._followers:
            written, self._written = self._written, asyncio.get_running_loop().create_future()
            self._flushing = written
            while not await self._commit():
                await asyncio.sleep(RETRY_PERIOD)
            written.set_result(None)
        self._writer = None

    async def _commit(self) -> bool:
        """On a full disk the records stay in memory, and are tried again."""
        try:
            while self._pending or self._followers:
                if self._pending:
                    self.write_now()
                else:
                    self._followers[0]()
                    self._followers.popleft()
        except (sqlite3.OperationalError, OSError) as error:
            if not self.blocked:
                log.error("The store cannot be written to (%s). Work waits until it can.", error)
            self.blocked = str(error)
            return False
        batches, with_files, last = self._unshown, self._with_files, last_sequence(self._database.sql)
        self._unshown, self._with_files = set(), False
        if self.blocked:
            log.info("The store can be written to again.")
            self.blocked = None
            self._on_unblocked()
        try:
            if with_files:
                await self._blobs.folder_durable()
            await self._database.durable()
        except OSError as error:
            log.error("The store could not be flushed to disk: %s", error)
        self.shown = last
        for key in {None, *(batch.number for batch in batches), *(batch.channel for batch in batches)}:
            for event in self._watchers.get(key, ()):
                event.set()
        return True

    def write_now(self) -> None:
        """Commit what has been added, so that it can be read back.

        No client hears of it until it is on disk.
        """
        with self._database.transaction() as sql:
            batches = write_records(sql, self._blobs, self._pending, self._clock())
        self._unshown |= batches
        self._with_files |= any(
            blobs_of(r.outcome) for r in self._pending if isinstance(r, RecordResult) and r.outcome
        )
        self._pending = []

    def unwritten_states(self) -> dict[int, tuple[str, Fault | None]]:
        return {r.task.id: (r.state, r.fault) for r in self._pending if isinstance(r, RecordResult)}

    def unwritten(self) -> set[int]:
        """The attempts whose results have yet to be committed."""
        return {r.outcome["id"] for r in self._pending if isinstance(r, RecordResult) and r.outcome}

    async def settled(self) -> None:
        """Wait until all that has been added so far is on disk, unless the disk is full."""
        if self._writer and not self.blocked:
            await asyncio.wait([self._written if self._pending else self._flushing], timeout=5)

    @contextlib.contextmanager
    def watch(self, key: int | str | None) -> Iterator[asyncio.Event]:
        """An event that is set at each new result of a batch (by number), of a channel, or of any (None)."""
        event = asyncio.Event()
        self._watchers[key].add(event)
        try:
            yield event
        finally:
            self._watchers[key].discard(event)
            if not self._watchers[key]:
                del self._watchers[key]

    def wake_all(self) -> None:
        for events in self._watchers.values():
            for event in events:
                event.set()

    def _save_estimates(self) -> None:
        learnt, self._learnt = self._learnt, set()
        if learnt:
            with contextlib.suppress(sqlite3.OperationalError), self._database.transaction() as sql:
                save_estimates(sql, learnt, self._clock())

    def close(self) -> None:
        if self._writer:
            self._writer.cancel()
        with contextlib.suppress(sqlite3.OperationalError, OSError), self._database.transaction() as sql:
            write_records(sql, self._blobs, self._pending, self._clock())
        self._save_estimates()
