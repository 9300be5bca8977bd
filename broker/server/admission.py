"""Hands stored batches to the core: large ones a chunk at a time, and a stream of small ones together."""

import asyncio
import sqlite3
from collections.abc import Callable, Iterator

from broker.core import events
from broker.core.estimator import Estimate
from broker.core.machine import Core
from broker.core.model import Task
from broker.server.journal import Journal, Spawn
from broker.store.batches import Batches, StoredBatch, batch_id
from broker.store.database import Database
from broker.store.members import Members
from broker.store.records import restore_estimate

GATHERING_TIME = 0.02  # seconds


class Admission:
    """The engine's. `tell`, `spawn` and `fail` are its methods."""

    def __init__(
        self,
        core: Core,
        database: Database,
        journal: Journal,
        members: Members,
        tell: Callable[[events.Event], None],
        spawn: Spawn,
        fail: Callable[[BaseException], None],
    ) -> None:
        self._core, self._database, self._journal, self._members = core, database, journal, members
        self._batches, self._tell, self._spawn, self._fail = Batches(database), tell, spawn, fail
        self._gathered: list[sqlite3.Row] = []
        self._gathering: asyncio.TimerHandle | None = None
        self._last_admitted: tuple[str | None, str] = (None, "")  # its channel, and its id
        self._admitting: dict[str, asyncio.Task[None]] = {}
        self._retracted: dict[str, set[int]] = {}  # of those batches: tasks that the core has had back

    def _estimate_of(self, key: str) -> Estimate:
        known = key in self._core.estimator
        estimate = self._core.estimator.of(key)
        if not known:
            restore_estimate(self._database.sql, estimate)
        return estimate

    def admit(self, row: sqlite3.Row, patience: float = 0.0) -> None:
        """Hand a stored batch to the core: its first tasks now, and the rest between other work.

        In a loop of `submit`, while the last task is unfinished, the next may wait for up to `patience`
        seconds, to be placed and sent together with those that follow it.
        """
        sender, last = self._last_admitted
        self._last_admitted = (row["channel"], batch_id(row["number"]))
        streaming = sender == row["channel"] and (self._gathered or last in self._core.lifecycle.batches)
        self._gathered.append(row)
        if not streaming or patience < GATHERING_TIME or row["size"] > 1:
            self.flush()
        elif len(self._gathered) == 1:
            self._gathering = asyncio.get_running_loop().call_later(GATHERING_TIME, self.flush)

    def flush(self) -> None:
        rows, self._gathered = self._gathered, []
        if self._gathering:
            self._gathering.cancel()
        try:
            for row in rows:
                batch = self._batches.revive(row)
                batch.share = self._members.allowance(batch.owner).share
                chunks = self._batches.tasks_of(batch, self._estimate_of, self._journal.unwritten_states)
                tasks = next(chunks, [])
                whole = len(tasks) >= batch.unfinished
                self._tell(events.TasksArrived(batch, tasks, more=row is not rows[-1]))
                if not whole:
                    self._admitting[batch.id] = self._spawn(self._admit_rest(batch, chunks))
        except Exception as error:
            self._fail(error)

    async def _admit_rest(self, batch: StoredBatch, chunks: Iterator[list[Task]]) -> None:
        try:
            for tasks in chunks:
                had = self._retracted.get(batch.id, ())
                self._tell(events.TasksArrived(batch, [task for task in tasks if task.id not in had]))
                await asyncio.sleep(0.001)  # several turns of the loop, which a request needs to get through
        finally:
            del self._admitting[batch.id]
            self._retracted.pop(batch.id, None)

    def admit_again(self, batch: StoredBatch, ids: list[int]) -> None:
        """The results of these tasks have been taken back."""
        batch.unfinished += len(ids)
        if batch.id in self._admitting:
            self._retracted.setdefault(batch.id, set()).update(ids)
        chunks = self._batches.tasks_of(batch, self._estimate_of, only=ids)
        self._tell(events.TasksArrived(batch, [task for chunk in chunks for task in chunk]))

    async def wait_for(self, batch: str) -> None:
        if admitting := self._admitting.get(batch):
            await asyncio.shield(admitting)

    def close(self) -> None:
        if self._gathering:
            self._gathering.cancel()
