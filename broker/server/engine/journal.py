"""Commits the core's records in groups, and tells those who wait for results once they are on disk."""

import asyncio
import contextlib
import errno
import logging
import os
import sqlite3
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from broker.common import disk
from broker.common.messages.attempts import blobs_of
from broker.core.commands import Estimate, RecordAttempt, RecordResult, Retract
from broker.store.blobs import Blobs
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.dependencies import Endings
from broker.store.records import Record, save_estimates, write_records
from broker.store.results import last_sequence

log = logging.getLogger(__name__)

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]

RETRY_PERIOD = 1.0
ESTIMATES_PERIOD = 1.0
VALUES_AT_ONCE = 500_000  # bytes of results in one transaction
SMALL_VALUES = 4096  # bytes of results that need no look at the disk first


class Journal:
    """Writes the core's records."""

    def __init__(
        self, database: Database, blobs: Blobs, clock: Clock, spawn: Spawn, on_full: Callable[[bool], None]
    ) -> None:
        self.blocked: str | None = None  # why the store cannot be written to
        self.full = False  # whether it is blocked, or only the disk's reserve is left
        self.shown: int = last_sequence(database.sql)  # results up to this one are on disk
        self._database, self._blobs, self._clock, self._on_full = database, blobs, clock, on_full
        self._spawn = spawn
        self._pending: list[Record] = []
        self._followers: deque[Callable[[], None]] = deque()
        self._unshown = set[object]()  # batches and channels with results that are committed, and not on disk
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

    def announce(self, batch: int, channel: str | None) -> None:
        """Results of this batch have been committed by someone else."""
        self._unshown |= {batch, channel}
        self.after_writing(lambda: None)

    async def durably(self, write: Callable[[], None]) -> None:
        """As `after_writing`, and wait until all that is on disk, however long the disk is full."""
        written = asyncio.Event()

        def then() -> None:
            write()
            self._flushing.add_done_callback(lambda _: written.set())

        self.after_writing(then)
        await written.wait()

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
        """If the disk is full or fails, the records stay in memory or unshown, and are tried again."""
        failure: Exception | None = None
        try:
            while self._pending or self._followers:
                if self._pending:
                    self._write_pending()
                else:
                    self._followers[0]()
                    self._followers.popleft()
        except (sqlite3.OperationalError, OSError) as error:
            failure = error
        try:
            await self._show()
        except (sqlite3.OperationalError, OSError) as error:
            failure = error
        if failure and not self.blocked:
            log.error("The store cannot be written to (%s). Work waits until it can.", failure)
        elif self.blocked and not failure:
            log.info("The store can be written to again.")
        self.blocked = str(failure) if failure else None
        self.check_room()
        return not failure

    def check_room(self) -> None:
        """Call it every few seconds too, since other programs fill and free the disk."""
        if (full := bool(self.blocked) or disk.spare(self._blobs.folder) < 0) != self.full:
            if full and not self.blocked:
                log.error("The disk is full. Work waits until there is room for its results.")
            self.full = full
            self._on_full(full)

    async def _show(self) -> None:
        """Flush what has been committed, and only then tell those who wait for it."""
        last, keys, self._unshown = last_sequence(self._database.sql), self._unshown, set()
        try:
            if self._with_files:
                await self._blobs.folder_durable()
            await self._database.durable()
        except BaseException:
            self._unshown |= keys
            raise
        self._with_files, self.shown = False, last
        for key in keys:
            for event in self._watchers.get(key, ()):
                event.set()

    def _write_pending(self) -> None:
        """Commit the first of the records. They can then be read back, but are not shown yet."""
        count, size, with_files = 0, 0, False
        for count, record in enumerate(self._pending, 1):  # noqa: B007
            if isinstance(record, RecordResult) and record.outcome:
                size += len(record.outcome.get("value", b""))
                with_files |= bool(blobs_of(record.outcome))
                if size > VALUES_AT_ONCE:
                    break
        # A value is written twice, by way of SQLite's log. Those under way may take half of the reserve.
        folder = self._blobs.folder
        if size > SMALL_VALUES and 2 * size > disk.spare(folder) + disk.reserve(folder) / 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with self._database.transaction() as sql:
            batches = write_records(sql, self._blobs, self._pending[:count], self._clock())
        self._unshown.update(*((batch.number, batch.channel) for batch in batches))
        self._with_files |= with_files
        del self._pending[:count]

    def unwritten_states(self) -> Endings:
        states: Endings = {}
        for record in self._pending:
            if isinstance(record, RecordResult):
                states[record.task.id] = (record.state, record.fault)
            elif isinstance(record, Retract):
                states |= {task.id: (None, None) for task in record.tasks}
        return states

    def unwritten(self) -> set[int]:
        """The attempts whose results have yet to be committed."""
        return {r.outcome["id"] for r in self._pending if isinstance(r, RecordResult) and r.outcome}

    async def settled(self) -> None:
        """Wait until all that has been added so far is on disk, unless the disk is full."""
        if self._writer and not self.blocked:
            await asyncio.wait([self._written if self._pending else self._flushing], timeout=5)

    @contextlib.contextmanager
    def watch(self, key: int | str) -> Iterator[asyncio.Event]:
        """An event that is set at each new result of a batch (by number) or of a channel."""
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

    def close(self) -> bool:
        """Returns whether all its records are written."""
        if self._writer:
            self._writer.cancel()
        with contextlib.suppress(sqlite3.OperationalError, OSError):
            with self._database.transaction() as sql:
                write_records(sql, self._blobs, self._pending, self._clock())
            self._pending = []
        self._save_estimates()
        return not self._pending
