"""Runs the core on the event loop: feeds it events, and carries out its commands."""

import asyncio
import contextlib
import functools
import logging
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

from broker.common.messages import driver
from broker.common.messages.jobs import Checkpoint, Job, blobs_of, fetched_name
from broker.core import commands, events
from broker.core.guests import Guest
from broker.core.machine import Core
from broker.core.model import Attempt, CoreConfig, Round, Task
from broker.scheduling.problem import Policy
from broker.server.admission import Admission
from broker.server.comparer import Comparer
from broker.server.journal import Journal
from broker.server.output import LiveOutput
from broker.store.batches import Batches, StoredBatch, batch_id
from broker.store.blobs import Blobs
from broker.store.checkpoints import save_checkpoint
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.dependencies import find_inputs
from broker.store.members import Members
from broker.store.records import bill_interrupted, next_attempt, save_running
from broker.store.results import advance_sequence
from broker.store.retraction import retract

log = logging.getLogger(__name__)

CHECKPOINT_EVERY = 60.0
LEAST_BILLED = 0.1  # seconds that an attempt must have run to be billed, if the broker stops under it
QUICK_PLAN = 50_000  # tasks × slots that a greedy policy plans faster than a thread could be woken
QUICK_POLICY = 0.002  # seconds: a policy that has taken longer on such a problem is not greedy


class Engine:
    """The core, with the clock, the store and the cluster attached."""

    def __init__(
        self,
        policy: Policy,
        rules: CoreConfig,
        database: Database,
        blobs: Blobs,
        clock: Clock,
        members: Members,
        output: LiveOutput,
    ) -> None:
        with contextlib.suppress(sqlite3.OperationalError):  # on a full disk they wait for the next start
            bill_interrupted(database, clock())
            advance_sequence(database.sql, clock())
        first_attempt = next_attempt(database.sql)
        self.core = Core(policy, rules, first_attempt)
        self.core.fleet.shares.now = clock()
        self.core.fleet.shares.restore(database.get("use", {}))
        self.core.stays.restore(database.get("stays", {}))
        self.batches, self.output = Batches(database), output
        self._saved_running = False
        self.journal = Journal(database, blobs, clock, self.spawn, self._release_held)
        self.send: Callable[[str, driver.Order], None] = lambda node, order: None
        self.exclude: Callable[[Guest], None] = lambda guest: None
        self._comparer = Comparer(blobs.incoming)
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._database, self._blobs, self._clock = database, blobs, clock
        self._events: deque[events.Event] = deque()
        self._handling = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._planners = ThreadPoolExecutor(2, "plan")
        self._slowest_quick_plan = math.inf
        self._held: list[commands.Dispatch] = []
        self.admission = Admission(
            self.core, database, self.journal, members, self.tell, self.spawn, self._fail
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
        self.output.add(update for update in updated.updates if self.core.live_attempt(node, update.id))
        if updated.evicted or any(update.progress is not None for update in updated.updates):
            self.tell(events.AttemptsUpdated(node, updated.updates, updated.evicted))

    def on_checkpoint(self, node: str, checkpoint: Checkpoint) -> None:
        """It is stored before the core hears of it, so that no attempt is sent one that is not there."""
        attempt = self.core.live_attempt(node, checkpoint.id)
        if (
            attempt
            and (work := self.core.checkpoint_work(attempt, checkpoint.run_time, self._clock())) is not None
        ):
            guest = attempt.slot.node.guest
            try:
                with self._database.transaction() as sql:
                    state = save_checkpoint(
                        sql, self._blobs, attempt.task.id, checkpoint, work, guest.key if guest else None
                    )
            except (sqlite3.OperationalError, OSError) as error:
                log.warning("A checkpoint could not be stored, so the one before it stays: %s", error)
            else:
                return self.tell(events.CheckpointSaved(attempt.id, state))
        for digest in blobs_of(checkpoint.payload):  # the sweep spares them while the node has the attempt
            with contextlib.suppress(OSError):
                (self._blobs.incoming / fetched_name("checkpoint", checkpoint.id, digest)).unlink()

    def save_state(self) -> None:
        """What only the core knows, and should outlive a kill. Call it every few seconds."""
        core = self.core
        self.output.keep_only(core.lifecycle.attempts)
        running = core.lifecycle.if_interrupted(self._clock(), LEAST_BILLED)
        if running or self._saved_running or core.stays.changed or core.lifecycle.batches:
            with contextlib.suppress(sqlite3.OperationalError), self._database.transaction():
                save_running(self._database, running)
                core.fleet.shares.now = self._clock()
                self._database.set("use", core.fleet.shares.dump())
                if core.stays.changed:
                    self._database.set("stays", core.stays.dump())
            self._saved_running = bool(running)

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
            case commands.RecordAttempt(printed=None) if (live := self.output.of(command.attempt.id))[1]:
                command.printed, command.printed_length = live  # its node has gone, or has yet to answer
                self.journal.add(command)
            case commands.RecordResult(batch_end=end) if end and command.task.batch.unfinished:
                # Results of its batch have just been taken back, so it was not the last after all.
                command.violation_cost, command.batch_end = command.violation_cost - end.lateness_cost, None
                self.journal.add(command)
            case commands.RecordAttempt() | commands.RecordResult() | commands.RecordPrinted():
                self.journal.add(command)
            case commands.Dispatch() if self.journal.blocked:
                self._held.append(command)  # more results would only pile up in memory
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
                if command.unfinished is not None:
                    self._on_refuted(command)
            case commands.Abort():
                self.send(command.node, driver.Cancel(command.attempts))
            case commands.Install():
                self.send(command.node, driver.Install(command.environment, command.build))
            case commands.Resume():
                self.send(command.node, driver.Resume(command.attempt))
            case commands.Measure():
                self.send(command.node, driver.Measure())

    async def _compare(self, asked: commands.Compare) -> None:
        task, last, matches = asked.task, asked.answers[-1].outcome, []
        as_json = cast(StoredBatch, task.batch).json
        for answer, known in zip(asked.answers, asked.matches, strict=False):
            matches.append(
                await self._comparer.same(answer.outcome, last, task.tolerance, as_json)
                if known is None
                else known
            )
        self.tell(events.Compared(task, asked.answers, matches))

    def _on_refuted(self, standing: commands.RecordStanding) -> None:
        """At once, unless the disk is full, so that a batch is not taken for finished before this is done."""

        def run_again() -> None:
            self.journal.write_now()
            batches = {cast(StoredBatch, b).number: b for b in standing.unfinished or () if not b.stopped}
            with self._database.transaction() as sql:
                again = retract(sql, standing.guest.key, list(batches))
            for number, ids in again.items():
                self.admission.admit_again(cast(StoredBatch, batches[number]), ids)

        try:
            run_again()
        except (sqlite3.OperationalError, OSError):
            self.journal.after_writing(run_again)
        if standing.guest.excluded:
            asyncio.get_running_loop().call_soon(self.exclude, standing.guest)

    def _find_inputs(self, task: Task) -> None:
        with self._database.transaction() as sql:
            found = find_inputs(sql, self._blobs, cast(StoredBatch, task.batch).number, task.id)
        self.tell(events.InputsFound(task, *found))

    def _release_held(self) -> None:
        held, self._held = self._held, []
        for command in held:
            if command.slot.node.state != "gone":
                self._dispatch(command)

    def _dispatch(self, command: commands.Dispatch) -> None:
        rows = self.batches.calls([attempt.task.id for attempt in command.attempts])
        jobs = [_job(attempt, rows[attempt.task.id]) for attempt in command.attempts]
        send = self._blobs.sources(blob.digest for blob in command.send)
        slot = command.slot
        self.send(
            slot.node.name,
            driver.Run(slot.number, jobs, command.start_timeout, command.hold, send, command.before),
        )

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
        name = batch_id(row["number"])
        if indexes is None:
            with contextlib.suppress(sqlite3.OperationalError):  # on a full disk the results record it later
                self.batches.stop(row["number"], why)
            self.tell(events.CancelRequested(name, None, running_too, why))
            while running_too and name in self.core.lifecycle.batches:
                await asyncio.sleep(0.005)
        else:
            await self.admission.wait_for(name)
            ids = [row["first_task"] + index for index in indexes if index < row["size"]]
            for start in range(0, len(ids), 1000):
                self.tell(events.CancelRequested(name, ids[start : start + 1000], running_too, why))
                await asyncio.sleep(0)
        await self.journal.settled()

    def close(self) -> None:
        if not self.failure.done():
            self.failure.cancel()
        for task in self._background:
            task.cancel()
        self._planners.shutdown(wait=False, cancel_futures=True)
        self.admission.close()
        self._comparer.close()
        self.journal.close()
        self.save_state()


def _job(attempt: Attempt, row: sqlite3.Row) -> Job:
    task = attempt.task
    batch = cast(StoredBatch, task.batch)
    checkpoint = attempt.resumes.blobs[0].digest if attempt.resumes else None
    return Job(
        id=attempt.id,
        function=task.blobs[0].digest,
        code=batch.code,
        environment=batch.environment,
        session=f"{batch.owner} {batch.channel or ''}",
        call=row["call"],
        encoding="json" if batch.json else "data" if attempt.as_data else "pickle",
        own_folder=batch.own_folder,
        cores=task.wants.cores,
        seed=batch.seed + task.id - batch.first_task,
        checkpoint=checkpoint,
        checkpoint_every=task.checkpoint_every or CHECKPOINT_EVERY,
        inputs=task.inputs or {},
        keep=attempt.keeps,
        blobs=[blob.digest for blob in attempt.blobs],
        timeout=task.timeout,
        memory=None if task.memory is None else attempt.memory,
    )
