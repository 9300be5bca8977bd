"""Hands stored batches to the core: large ones a chunk at a time, and a stream of small ones together."""

import asyncio
import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from broker.core import events
from broker.core.queries import Queries
from broker.core.specs import TaskSpec
from broker.server.engine.journal import RETRY_PERIOD, Journal, Spawn
from broker.store.batches import CHUNK, Batches, batch_id, find_batch
from broker.store.cache import reuse_for
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.members import Members
from broker.store.records import stored_estimate

GATHERING_TIME = 0.02  # seconds
PAUSE, LONGEST_GATHERING = 0.01, 0.2  # it goes on for that long at most, while the submits do not pause


class Admission:
    """Loads stored batches into the core, a chunk at a time."""

    def __init__(
        self,
        queries: Queries,
        database: Database,
        journal: Journal,
        members: Members,
        clock: Clock,
        tell: Callable[[events.Event], None],
        spawn: Spawn,
        fail: Callable[[BaseException], None],
    ) -> None:
        self._queries, self._database, self._journal, self._members = queries, database, journal, members
        self._batches, self._tell, self._spawn, self._fail = Batches(database), tell, spawn, fail
        self._gathered: list[sqlite3.Row] = []
        self._gathering: asyncio.TimerHandle | None = None
        self._last_gathered, self._gather_until = 0.0, math.inf
        self._last_admitted: tuple[str | None, str] = (None, "")  # its channel, and its id
        self._admitting: dict[str, asyncio.Task[None]] = {}
        self._looking_up: dict[str, asyncio.Task[None]] = {}
        self._awaited, self._clock = set[str](), clock

    def _estimates(self, tasks: Iterable[TaskSpec]) -> dict[str, dict[str, Any]]:
        """The stored ones of the functions that the core does not know."""
        new = (key for key in {task.function for task in tasks} if not self._queries.knows_function(key))
        return {key: dumped for key in new if (dumped := stored_estimate(self._database.sql, key))}

    def admit(self, row: sqlite3.Row, patience: float = 0.0) -> None:
        """Hand a stored batch to the core: its first tasks now, and the rest between other work.

        In a loop of `submit`, while the last task is unfinished, the next may wait for up to `patience`
        seconds, to be placed and sent together with those that follow it.
        """
        if row["to_look_up"]:
            self._looking_up[batch_id(row["number"])] = self._spawn(self._look_up(row, patience))
        else:
            self._gather(row, patience)

    async def _look_up(self, row: sqlite3.Row, patience: float) -> None:
        """The core never hears of the tasks that need only the cache. A full disk is waited out."""
        name, first, end = batch_id(row["number"]), row["first_task"], row["first_task"] + row["size"]
        while first < end:
            try:
                with self._database.transaction() as sql:
                    found = reuse_for(sql, row, range(first, min(first + CHUNK, end)), self._clock())
            except sqlite3.OperationalError:
                if name in self._awaited:
                    break
                await asyncio.sleep(RETRY_PERIOD)
                continue
            if found:
                self._journal.announce(row["number"], row["channel"])
            if (first := first + CHUNK) < end:
                await asyncio.sleep(0.001)
        del self._looking_up[name]
        self._awaited.discard(name)
        if (row := find_batch(self._database.sql, name, None))["finished"] is None:
            self._gather(row, patience)

    async def looked_up(self, batch: str) -> None:
        """For a cancellation, which must not wait for room on the disk."""
        if looking_up := self._looking_up.get(batch):
            self._awaited.add(batch)
            await asyncio.shield(looking_up)
            self.flush()

    def _gather(self, row: sqlite3.Row, patience: float) -> None:
        sender, last = self._last_admitted
        self._last_admitted = (row["channel"], batch_id(row["number"]))
        streaming = sender == row["channel"] and (self._gathered or last in self._queries.batches())
        self._gathered.append(row)
        loop = asyncio.get_running_loop()
        self._last_gathered = loop.time()
        self._gather_until = min(self._gather_until, loop.time() + min(patience, LONGEST_GATHERING))
        if not streaming or patience < GATHERING_TIME or row["size"] > 1:
            self.flush()
        elif len(self._gathered) == 1:
            self._gathering = loop.call_later(GATHERING_TIME, self._flush_at_pause)

    def _flush_at_pause(self) -> None:
        loop = asyncio.get_running_loop()
        if (end := min(self._last_gathered + PAUSE, self._gather_until)) > loop.time():
            self._gathering = loop.call_at(end, self._flush_at_pause)
        else:
            self.flush()

    def flush(self) -> None:
        rows, self._gathered, self._gather_until = self._gathered, [], math.inf
        if self._gathering:
            self._gathering.cancel()
        try:
            for row in rows:
                self._load(row, more=row is not rows[-1])
        except Exception as error:
            self._fail(error)

    def _load(self, row: sqlite3.Row, more: bool) -> None:
        allowance = self._members.allowance(row["owner"])
        batch = self._batches.load(row, allowance.share, allowance.max_rent)
        chunks = self._batches.tasks_of(batch, self._journal.unwritten_states)
        tasks, unchecked = next(chunks, []), self._batches.unchecked_results(batch)
        finished = [result.task for result in unchecked]
        self._tell(events.BatchArrived(batch, tasks, self._estimates(tasks + finished), unchecked, more))
        if len(tasks) < batch.unfinished:
            rest = self._load_rest(batch.id, chunks, {task.id for task in finished})
            self._admitting[batch.id] = self._spawn(rest)

    async def _load_rest(self, batch: str, chunks: Iterator[list[TaskSpec]], known: set[int]) -> None:
        """The core runs the `known` tasks again by itself, if their results are retracted meanwhile."""
        try:
            for chunk in chunks:
                tasks = [task for task in chunk if task.id not in known]
                self._tell(events.TasksArrived(batch, tasks, self._estimates(tasks)))
                await asyncio.sleep(0.001)  # several turns of the loop, which a request needs to get through
        finally:
            del self._admitting[batch]

    async def wait_for(self, batch: str) -> None:
        await self.looked_up(batch)
        if admitting := self._admitting.get(batch):
            await asyncio.shield(admitting)

    def close(self) -> None:
        if self._gathering:
            self._gathering.cancel()
