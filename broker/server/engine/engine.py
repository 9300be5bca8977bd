"""Runs the core on the event loop: feeds it events, and carries out its commands."""

import asyncio
import bisect
import contextlib
import functools
import logging
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from broker.common.messages import driver
from broker.common.messages.attempts import Checkpoint, Outcome, blobs_of, fetched_name
from broker.common.messages.conda import LARGEST_LOCK
from broker.core import commands, events
from broker.core.commands import Round, Task
from broker.core.machine import Core
from broker.core.specs import CoreConfig
from broker.scheduling.problem import Policy
from broker.server.engine.admission import Admission
from broker.server.engine.attempt_specs import spec_of
from broker.server.engine.comparer import Comparer
from broker.server.engine.contributions import Contributions
from broker.server.engine.custody import Custody
from broker.server.engine.journal import Journal
from broker.server.engine.output import LiveOutput
from broker.store.batches import Batches, batch_id, batch_of
from broker.store.blobs import Blobs
from broker.store.cache import look_up
from broker.store.checkpoints import save_checkpoint
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.dependencies import find_inputs
from broker.store.members import Members
from broker.store.results import advance_sequence
from broker.store.running import bill_interrupted, load_running, next_attempt
from broker.store.secrets import Secrets

log = logging.getLogger(__name__)

QUICK_PLAN = 50_000  # tasks × slots that a greedy policy plans faster than a thread could be woken
QUICK_POLICY = 0.002  # seconds: a policy that has taken longer on such a problem is not greedy


class Engine:
    """The core, with the clock, the store and the cluster attached."""

    def __init__(
        self,
        policy: Policy,
        config: CoreConfig,
        database: Database,
        blobs: Blobs,
        clock: Clock,
        members: Members,
        output: LiveOutput,
    ) -> None:
        with contextlib.suppress(sqlite3.OperationalError):  # on a full disk they wait for the next start
            bill_interrupted(database, clock())
            advance_sequence(database.sql, clock())
        self.core = Core(policy, config, next_attempt(database.sql, clock()))
        self.queries = self.core.queries
        restored = load_running(database.sql, blobs)
        self.core.handle(
            events.Restored(database.get("use", {}), database.get("stays", {}), restored), clock()
        )
        self.batches, self.output = Batches(database), output
        self._held_tasks, self._saved_stays = {saved.task for saved in restored}, 0
        self.contributions, self.secrets = Contributions(), Secrets(database.path.parent)
        self.journal = Journal(database, blobs, clock, self.spawn, self._on_full)
        self.send: Callable[[str, driver.Order], None] = lambda node, order: None
        self.exclude: Callable[[str], None] = lambda guest: None  # by its key
        self.retracted: Callable[[], None] = lambda: None
        self.rent: Callable[[commands.Command], None] = lambda command: None
        self._comparer = Comparer(blobs.incoming)
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._database, self._blobs, self._clock = database, blobs, clock
        self._events: deque[events.Event] = deque()
        self._handling = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._planners = ThreadPoolExecutor(2, "plan")
        self._slowest_quick_plan = math.inf
        self.admission = Admission(
            self.queries, database, self.journal, members, clock, self.tell, self.spawn, self._fail
        )
        self._custody = Custody(
            self.queries, database, self.journal, clock, self.spawn, lambda *to: self.send(*to), restored
        )
        self._background: set[asyncio.Task[None]] = set()

    def tell(self, event: events.Event) -> None:
        self._events.append(event)
        if self._handling or self.failure.done():
            return
        self._handling = True
        try:
            while self._events:
                for command in self.core.handle(self._events.popleft(), self._clock()):
                    self._carry_out(command)
            self._set_timer()
        except Exception as error:
            self._fail(error)
        finally:
            self._handling = False

    def on_updates(self, node: str, updated: driver.Updated) -> None:
        self.output.add(update for update in updated.updates if self.queries.is_under_way(node, update.id))
        delayed = updated.uploading or any(update.installing for update in updated.updates)
        if updated.evicted or delayed or updated.updates:
            self.tell(events.AttemptsUpdated(node, updated.updates, updated.evicted, delayed))

    def on_checkpoint(self, node: str, checkpoint: Checkpoint) -> None:
        """It is stored before the core hears of it, so that no attempt is sent one that is not there."""
        if new := self.queries.new_checkpoint(node, checkpoint.id, checkpoint.run_time, self._clock()):
            try:
                with self._database.transaction() as sql:
                    state = save_checkpoint(sql, self._blobs, new.task, checkpoint, new.work, new.guest)
            except (sqlite3.OperationalError, OSError) as error:
                log.warning("A checkpoint could not be stored, so the one before it stays: %s", error)
            else:
                return self.tell(events.CheckpointSaved(checkpoint.id, state))
        for digest in blobs_of(checkpoint.payload):  # the sweep spares them while the node has the attempt
            with contextlib.suppress(OSError):
                (self._blobs.incoming / fetched_name("checkpoint", checkpoint.id, digest)).unlink()

    def on_ended(self, node: str, outcomes: list[Outcome]) -> None:
        self.tell(events.AttemptsEnded(outcomes, node))
        self._custody.received(node, [outcome["id"] for outcome in outcomes])

    async def resume(self) -> None:
        """Hand the stored batches to the core. Returns once it has every task that a node may still hold."""
        rows, held = self.batches.unfinished(), sorted(self._held_tasks)
        for row in rows:
            self.tell(events.Resumed())
            self.admission.admit(row)
            await asyncio.sleep(0)
        for row in rows:
            if bisect.bisect_left(held, row["first_task"]) < bisect.bisect_left(
                held, row["first_task"] + row["size"]
            ):
                await self.admission.wait_for(batch_id(row["number"]))
        await self.journal.settled()
        self._custody.loaded()

    def save_state(self) -> None:
        """What only the core knows, and should outlive a kill. Call it every few seconds."""
        queries, stays = self.queries, self.queries.stays_ended()
        self.output.keep_only(queries.attempts())
        self._custody.refresh()
        self.secrets.remove_unused(self._database.sql)
        if stays != self._saved_stays or queries.batches():
            with contextlib.suppress(sqlite3.OperationalError):
                with self._database.transaction():
                    self._database.set("use", queries.use(self._clock()))
                    if stays != self._saved_stays:
                        self._database.set("stays", queries.stays())
                self._saved_stays = stays

    def _fail(self, error: BaseException) -> None:
        """State that may be wrong must not be acted on. The store is right, and a new start reads it."""
        if not self.failure.done():
            self.failure.set_exception(error)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def done(task: asyncio.Task[None]) -> None:
            self._background.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self._fail(error)

        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(done)
        return task

    def _set_timer(self) -> None:
        wake = self.core.next_wake
        if wake < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = wake
            self._timer = asyncio.get_running_loop().call_later(max(wake - self._clock(), 0.0), self._tick)

    def _tick(self) -> None:
        self._timer, self._timer_at = None, math.inf
        if self.core.next_wake <= self._clock():
            self.tell(events.Tick())
        else:
            self._set_timer()

    def _carry_out(self, command: commands.Command) -> None:
        match command:
            case commands.RecordAttempt():
                if command.printed is None and (live := self.output.of(command.attempt.id))[1]:
                    command.printed, command.printed_length = live  # its node has gone, or has yet to answer
                self.journal.add(command)
                self.contributions.add(command)
            case commands.RecordResult() | commands.RecordPrinted():
                self.journal.add(command)
            case commands.Retract():
                self.journal.add(command)
                self.journal.after_writing(self.retracted)
            case commands.Dispatch():
                self._dispatch(command)
            case commands.MakePlan():
                self._plan(command.round)
            case commands.FindInputs():
                self.journal.after_writing(functools.partial(self._find_inputs, command.task))
            case commands.Compare():
                self.spawn(self._compare(command))
            case commands.RecordStanding():
                self.journal.add(command)
                if command.guest.excluded:  # once the store says so, or it could join again
                    self.journal.after_writing(functools.partial(self.exclude, command.guest.key))
            case commands.Abort():
                self.send(command.node, driver.Cancel(command.attempts))
            case commands.Adopt():
                log.info("%s is back; attempts adopted: %d", command.node, len(command.attempts))
                self.send(command.node, driver.Adopt(command.attempts))
            case commands.Install():
                lock = self._blobs.read(conda, LARGEST_LOCK) if (conda := command.environment.conda) else b""
                self.send(command.node, driver.Install(command.environment, command.build, lock))
            case commands.Resume():
                self.send(command.node, driver.Resume(command.attempt))
            case commands.Measure():
                self.send(command.node, driver.Measure())
            case _:
                self.rent(command)

    async def _compare(self, asked: commands.Compare) -> None:
        task, last, matches = asked.task, asked.answers[-1].outcome, []
        as_json = batch_of(task).json
        for answer, known in zip(asked.answers, asked.matches, strict=False):
            matches.append(
                await self._comparer.same(answer.outcome, last, task.options.tolerance, as_json)
                if known is None
                else known
            )
        self.tell(events.Compared(task, asked.answers, matches))

    def _find_inputs(self, task: Task) -> None:
        with self._database.transaction() as sql:
            batch = batch_of(task).number
            event: events.Event
            if task.options.cache and (cached := look_up(sql, batch, task.id)):
                event = events.ResultFound(task, cached)
            else:
                event = events.InputsFound(task, *find_inputs(sql, self._blobs, batch, task.id))
        self.tell(event)

    def _on_full(self, full: bool) -> None:
        self.tell(events.StoreFull(full))

    def _dispatch(self, command: commands.Dispatch) -> None:
        rows = self.batches.calls([attempt.task.id for attempt in command.attempts])
        specs = [spec_of(attempt, rows[attempt.task.id], self.secrets) for attempt in command.attempts]
        send = self._blobs.sources(blob.digest for blob in command.send)
        slot = command.slot
        self.send(
            slot.node.name,
            driver.Run(slot.number, specs, command.start_timeout, command.hold, send, command.before),
        )
        self._custody.changed()

    def _plan(self, asked: Round) -> None:
        small = not asked.background and len(asked.problem.tasks) * len(asked.problem.slots) <= QUICK_PLAN

        def plan() -> events.PlanMade:
            began, cpu_began = time.perf_counter(), time.thread_time()
            made = self.core.policy.plan(asked.problem, asked.search)
            if small:
                recent = 0.0 if self._slowest_quick_plan == math.inf else 0.9 * self._slowest_quick_plan
                self._slowest_quick_plan = max(recent, time.thread_time() - cpu_began)
            return events.PlanMade(asked, made, time.perf_counter() - began)

        async def plan_in_thread() -> None:
            self.tell(await asyncio.get_running_loop().run_in_executor(self._planners, plan))

        if small and self._slowest_quick_plan < QUICK_POLICY:
            self._events.appendleft(plan())
        else:
            self.spawn(plan_in_thread())

    async def cancel(self, row: sqlite3.Row, indexes: list[int] | None, running_too: bool, why: str) -> None:
        """Returns once the cancellation would survive a crash."""
        self.admission.flush()
        await self.admission.looked_up(name := batch_id(row["number"]))
        if indexes is None:
            with contextlib.suppress(sqlite3.OperationalError):  # on a full disk the results record it later
                self.batches.stop(row["number"], why)
            self.tell(events.CancelRequested(name, None, running_too, why))
            while running_too and name in self.queries.batches():
                await asyncio.sleep(0.005)
        else:
            await self.admission.wait_for(name)
            ids = [row["first_task"] + index for index in indexes if index < row["size"]]
            for start in range(0, len(ids), 1000):
                self.tell(events.CancelRequested(name, ids[start : start + 1000], running_too, why))
                await asyncio.sleep(0)
        await self.journal.settled()

    def close(self) -> None:
        sound = self.failure.cancel()  # or else the core's state may be wrong
        if sound:
            self.save_state()
        for task in self._background:
            task.cancel()
        self._planners.shutdown(wait=False, cancel_futures=True)
        self.admission.close()
        self._comparer.close()
        if self.journal.close() and sound:
            self._custody.close()
