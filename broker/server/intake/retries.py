"""Accepts a retry: a new batch with a finished one's tasks, of which only the unsuccessful run."""

import asyncio
import contextlib
import sqlite3
from dataclasses import replace

from broker.common.errors import InputError
from broker.common.text.spelling import counted
from broker.model.options import Options, parse_options
from broker.model.refusals import Conflict, Forbidden, Invalid
from broker.server.intake.receiver import Intake, refusing_when_full
from broker.server.intake.schema import Retry
from broker.store.batches import batch_id, find_batch
from broker.store.clock import Clock
from broker.store.members import Members
from broker.store.retries import KEPT, BatchCopy, unfinished_of


def _options(asked: Retry) -> Options:
    try:
        options = parse_options(asked.options)
    except InputError as error:
        raise Invalid(str(error)) from None
    if why := options.why_not_for_retry():
        raise Invalid(why)
    return options


class Retries:
    """One at a time, so that a request that is repeated finds the batch of the first."""

    def __init__(self, intake: Intake, members: Members, clock: Clock) -> None:
        self._intake, self._members, self._clock, self._turn = intake, members, clock, asyncio.Lock()

    async def receive(self, old: sqlite3.Row, asked: Retry) -> sqlite3.Row:
        """It belongs to the old batch's submitter. Returns its row once it would survive a crash."""
        engine = self._intake.engine
        async with self._turn:
            if (row := engine.batches.accepted(old["owner"], asked.key)) is None:
                await engine.journal.settled()
                with refusing_when_full():
                    row = await self._store(batch_id(old["number"]), asked)
                if row["finished"] is None:
                    engine.admission.admit(row)
        await engine.journal.durably(lambda: None)  # which shows the results that it has kept
        return row

    async def _store(self, name: str, asked: Retry) -> sqlite3.Row:
        intake, options = self._intake, _options(asked)
        old = find_batch(intake.database.sql, name, None)
        if old["finished"] is None:
            raise Conflict(f"batch {name} has not finished; wait for it, or cancel it first")
        if not self._members.may_submit(old["owner"]):
            raise Forbidden(f"batch {name} is of {old['owner']}, who may no longer submit")
        to_run, secrets, saved = await intake.database.read(lambda sql: unfinished_of(sql, old["number"]))
        options = replace(options, secrets=tuple(set(options.secrets or ()) - secrets) or None)
        secrets |= set(options.secrets or ())
        if lacking := sorted(secrets - asked.secrets.keys()):
            raise Invalid(
                f"the secrets of batch {name} went when it ended; to read them again here, retry with "
                f"secrets={lacking!r}, or --secrets {','.join(lacking)}"
            )
        if saved and options.env and asked.from_start is None:
            raise Invalid(
                f"batch {name} has {counted(saved, 'checkpoint')} from before this change of env; retry with "
                "from_start=True (--from-start) to discard that, or False (--from-checkpoints) to keep it"
            )
        intake.check_accepting(old["owner"], asked.key, len(to_run))
        columns = {column: old[column] for column in KEPT} | {"key": asked.key, "retry_of": old["number"]}
        columns |= {"policy": intake.engine.core.policy.name, "succeeded": old["size"] - len(to_run)}
        columns["budget"] = old["budget"] if asked.budget is None else asked.budget
        columns["max_rent"] = asked.max_rent
        columns["finish_by"] = (asked.finish_by or old["finish_by"]) if to_run else None
        columns["secrets"] = intake.seal({name: asked.secrets[name] for name in secrets})
        copy = BatchCopy(intake.database.sql, old, to_run, options, bool(asked.from_start))
        return await self._copy(copy, columns)

    async def _copy(self, copy: BatchCopy, columns: dict[str, object]) -> sqlite3.Row:
        database, batches = self._intake.database, self._intake.engine.batches
        with database.transaction():
            copy.begin(*batches.begin(columns))
        try:
            for tasks in copy.chunks():
                self._intake.blobs.check_room()
                with database.transaction():
                    copy.copy(tasks, self._clock())
                await asyncio.sleep(0.001)
            with database.transaction():
                return batches.accept(copy.number, self._clock(), copy.has_keys)
        except BaseException:
            with contextlib.suppress(sqlite3.OperationalError):  # the next start discards it
                batches.discard(copy.number)
            raise
