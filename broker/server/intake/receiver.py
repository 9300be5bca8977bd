"""The receiver: checks a batch as it streams in, stores it whole or not at all, and hands it on."""

import asyncio
import contextlib
import json
import math
import sqlite3
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import replace
from typing import Any

from broker.common.messages.codec import to_json
from broker.model.options import Options
from broker.model.refusals import DiskFull, Forbidden, Invalid, MissingBlob, TooLarge
from broker.model.report import format_cost
from broker.model.settings import Settings
from broker.server.engine.engine import Engine
from broker.server.intake.dependencies import IncomingDependencies
from broker.server.intake.lines import options_of
from broker.server.intake.schema import BatchHeader, FunctionSpec, TaskLine
from broker.store.accounts import spent_by
from broker.store.batches import CHUNK, option_columns
from broker.store.blobs import Blobs
from broker.store.cache import own_key, scope_of
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.members import OPERATOR, Members

CHUNK_BYTES = 4_000_000


@contextlib.contextmanager
def refusing_when_full() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise DiskFull(f"the broker cannot write to its store ({error}), so it takes no new work") from None


class IncomingBatch:
    """A batch on its way in. Its rows are written a chunk at a time, and count only once it is accepted."""

    def __init__(self, intake: "Intake", columns: dict[str, Any]) -> None:
        self.number: int | None = None
        self.shortest_deadline = math.inf
        self.count, self.size = 0, int(columns["size"])
        self._intake, self._columns, self._first, self._system = intake, columns, 0, columns.pop("system")
        self._function_sizes: list[float] = []
        self._functions: list[tuple[int, FunctionSpec]] = []
        self._tasks: list[tuple[Any, ...]] = []
        self._uses = {columns["code"], columns["guest_code"]} - {None}
        self._bytes = 0
        self.dependencies = IncomingDependencies(
            intake.database.sql, intake.engine.batches, columns["owner"], self.size
        )
        self._last_options: tuple[object, tuple[Any, ...]] = (False, ())
        self._of_options: list[str] = []  # the blobs that those name
        self._code: list[str] = []  # and the task's own zip, if it is cached
        self._has_keys, self._scope = False, ""

    @property
    def full(self) -> bool:
        return len(self._tasks) >= CHUNK or self._bytes > CHUNK_BYTES or len(self.dependencies) > 10 * CHUNK

    def add(self, line: TaskLine) -> None:
        intake, function = self._intake, line.function
        if isinstance(function, FunctionSpec):
            self._functions.append((len(self._function_sizes), function))
            self._function_sizes.append(intake.size_of(function.digest) if function.digest else 0.0)
            self._bytes += len(function.pickle or b"")
            function = len(self._function_sizes) - 1
        blobs = (
            [(digest, intake.size_of(digest)) for digest in dict.fromkeys(line.blobs)] if line.blobs else []
        )
        size = len(line.call) / 1e6 + self._function_sizes[function] + sum(size for _, size in blobs)
        if size > (limit := intake.settings.limits.payload):
            raise TooLarge(f"task {self.count}: its arguments are larger than limits.payload ({limit:,g} MB)")
        self._uses.update(line.blobs or ())
        if line.inputs or line.after:
            self.dependencies.add(self.count, line)
        self._bytes += len(line.call)
        found = to_json(line.features) if line.features else None
        large = json.dumps(blobs) if blobs else None
        *options, more = self._options(line.options)
        if bool(line.key) != bool(self._code):
            raise Invalid(f"task {self.count}: it needs both a key and the option cache, or neither")
        self._has_keys |= bool(line.key)
        self._uses.update(self._code)
        key = own_key(self._scope, line.key) if line.key else None
        if self._of_options and not set(line.blobs or ()).issuperset(self._of_options):
            raise Invalid(f"task {self.count}: the blobs that its options name must be among its blobs")
        self._tasks.append((function, *options, found, large, line.call, more, line.text, key))
        self.count += 1

    def _options(self, given: dict[str, Any] | None) -> tuple[Any, ...]:
        if given != self._last_options[0]:
            own, self._of_options = options_of(self.count, given)
            self._code = [self._of_options.pop()] if own.cache else []
            if own.cache and own.data:
                raise Invalid(f"task {self.count}: one that reads a data folder cannot be cached")
            if unknown := [name for name in own.secrets or () if name not in self._columns["secrets"]]:
                raise Invalid(f"task {self.count}: the batch has no value for the secret {unknown[0]}")
            reads_data = bool(self._columns["environment"] or self._columns["json"])  # release 0.1 cannot
            o = self._intake.with_defaults(own, self._system)
            o = o if reads_data else replace(o, guests=own.guests)
            self._scope = scope_of(self._columns["owner"], o) if own.cache else ""
            self.shortest_deadline = min(self.shortest_deadline, o.deadline or math.inf)
            self._last_options = (given, option_columns(o, retry_errors=bool(own.retries)))
        return self._last_options[1]

    def write(self, now: float | None = None) -> sqlite3.Row | None:
        """Given the time, this is the last chunk, and the batch is accepted."""
        batches, blobs = self._intake.engine.batches, self._intake.blobs
        blobs.check_room()
        with self._intake.database.transaction():
            if self.number:
                number, first = self.number, self._first
            else:
                sealed = self._intake.seal(self._columns["secrets"])
                number, first = batches.begin(self._columns | {"secrets": sealed})
            functions = []
            for position, spec in self._functions:
                digest = spec.digest or blobs.put_small(spec.pickle or b"")
                functions.append((position, spec.name, spec.key, digest, self._intake.size_of(digest)))
                self._uses.add(digest)
            tasks = [(n, *task) for n, task in enumerate(self._tasks, first + self.count - len(self._tasks))]
            batches.add(number, functions, tasks, self._uses)
            if self.dependencies:
                self.dependencies.write(number, first)
            row = None if now is None else batches.accept(number, now, self._has_keys)
        self.number, self._first = number, first
        self._functions, self._tasks, self._uses, self._bytes = [], [], set(), 0
        return row


class Intake:
    """Receives batches from any route."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        blobs: Blobs,
        engine: Engine,
        clock: Clock,
        members: Members,
    ) -> None:
        self.database, self.blobs, self.engine = database, blobs, engine
        self.use(settings)
        self._clock, self._members = clock, members
        self._receiving: dict[tuple[str, str], IncomingBatch] = {}

    def use(self, settings: Settings) -> None:
        self.settings, self.defaults = settings, settings.defaults.options()

    def with_defaults(self, own: Options, system: str) -> Options:
        """For a submitter on that system."""
        options = own.over(self.defaults)
        return (
            options if options.systems or system == "linux" else replace(options, systems=("linux", system))
        )

    def check_size(self, size: int) -> None:
        if size > (limit := self.settings.limits.tasks):
            raise TooLarge(f"the batch has {size:,} tasks, and limits.tasks allows {limit:,}")

    def size_of(self, digest: str) -> float:
        size = self.blobs.size(digest)
        if size is None:
            raise MissingBlob(digest)
        return size

    async def receive(
        self, owner: str, header: BatchHeader, tasks: AsyncIterator[TaskLine], as_json: bool = False
    ) -> sqlite3.Row:
        """Returns the batch's row once it would survive a crash."""
        row = self.engine.batches.accepted(owner, header.key)
        if row is None:
            with refusing_when_full():
                row, deadline = await self._store(owner, header, tasks, as_json)
            self.engine.admission.admit(row, patience=min(deadline, header.finish_by or math.inf) / 100)
        await self.database.durable()
        return row

    async def _store(
        self, owner: str, header: BatchHeader, tasks: AsyncIterator[TaskLine], as_json: bool
    ) -> tuple[sqlite3.Row, float]:
        """Returns its row, and its shortest deadline."""
        self.check_size(header.size)
        self.check_accepting(owner, header.key, header.size)
        if header.guest_code and not header.code:
            raise Invalid("guest_code takes the place of code, which is missing")
        for code in filter(None, (header.code, header.guest_code)):
            self.size_of(code)
        columns = dict(header) | {"owner": owner, "policy": self.engine.core.policy.name, "json": as_json}
        columns["environment"] = header.environment and header.environment.model_dump_json()
        incoming = IncomingBatch(self, columns | {"pip": json.dumps(sorted(header.pip))})
        slot = (owner, header.key)
        # A retry takes over from a first try whose connection may hang for minutes yet.
        if earlier := self._receiving.get(slot):
            self._discard(earlier)
        self._receiving[slot] = incoming
        try:
            async for line in tasks:
                incoming.add(line)
                if incoming.full and self._receiving.get(slot) is incoming:
                    incoming.write()
                    await asyncio.sleep(0.001)
                elif incoming.full:
                    break
            if incoming.dependencies.may_cycle:
                await asyncio.to_thread(incoming.dependencies.refuse_cycles)
            if self._receiving.get(slot) is not incoming:
                raise Invalid("this batch has been sent again on another connection")
            row = incoming.write(self._clock())
            assert row
            return row, incoming.shortest_deadline
        except BaseException:
            self._discard(incoming)
            raise
        finally:
            if self._receiving.get(slot) is incoming:
                del self._receiving[slot]

    def overspent(self, owner: str) -> str | None:
        most = self._members.allowance(owner).max_spend
        if most is not None and (spent := spent_by(self.database.sql, owner)) >= most:
            return f"{owner} has spent {format_cost(spent)} of a --max-spend of {format_cost(most)}"
        return None

    def seal(self, secrets: Mapping[str, str]) -> str | None:
        try:
            return self.engine.secrets.seal(secrets)
        except OSError as error:
            raise sqlite3.OperationalError(error.strerror) from None

    def check_accepting(self, owner: str, key: str, size: int) -> None:
        """Whether the store has room for new work, and this submitter's limits allow so much."""
        if self.engine.journal.blocked:
            raise sqlite3.OperationalError(self.engine.journal.blocked)
        if owner == OPERATOR:
            return
        if why := self.overspent(owner):
            raise Forbidden(f"{why}; ask the broker's operator for a new ticket")
        if (most := self._members.allowance(owner).max_tasks) is not None:
            arriving = sum(
                one.size for (whose, its), one in self._receiving.items() if whose == owner and its != key
            )
            if (unfinished := self.engine.batches.unfinished_tasks(owner) + arriving) + size > most:
                raise Forbidden(
                    f"{owner} may have {most:,} unfinished tasks (--max-tasks), has {unfinished:,}, and this "
                    f"batch has {size:,}; wait for some to end, or submit fewer"
                )

    def _discard(self, incoming: IncomingBatch) -> None:
        if incoming.number:
            with contextlib.suppress(sqlite3.OperationalError):  # the next start discards it
                self.engine.batches.discard(incoming.number)
