"""Writing batches as they arrive, and reading them back for the core."""

import functools
import hashlib
import itertools
import json
import re
import sqlite3
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, cast

import msgspec

from broker.common.messages.attempts import Environment
from broker.common.text.spelling import quote
from broker.core.commands import Task
from broker.core.specs import (
    NO_LINKS,
    BatchSpec,
    Blob,
    Features,
    Links,
    SavedState,
    TaskSpec,
    UncheckedResult,
)
from broker.model.options import DECLARED, Options, ResolvedOptions
from broker.model.refusals import MissingBlob, NotFound
from broker.model.replies import MOST_WARNINGS
from broker.store.checkpoints import checkpoints_between
from broker.store.database import Database, insert_rows
from broker.store.dependencies import NEEDED, Endings, links_between

CHUNK = 1000  # tasks written or read at a stretch, so that a huge batch never holds up the broker
HUGE = 100_000  # tasks; in a larger batch, the sizes of inputs are kept to three digits, so that they repeat
VISIBLE = "received NOT NULL AND NOT removed"
_OPTION_COLUMNS = ("deadline", "qos", "penalty", "work", "memory", "timeout", "retries", "on_late", "tier")
OPTION_ROW = (*_OPTION_COLUMNS[:7], "retry_errors", *_OPTION_COLUMNS[7:], "more")


def batch_id(number: int) -> str:
    return f"b{number}"


def task_id(number: int, index: int) -> str:
    return f"b{number}.{index}"


@dataclass(frozen=True, eq=False, slots=True, kw_only=True)
class StoredBatch(BatchSpec):
    """What the core is told of a batch, with what the store and the nodes need to know of it."""

    number: int
    channel: str | None
    size: int
    code: str | None
    guest_code: str | None  # what a guest gets in its place
    environment: Environment
    own_folder: bool
    seed: int  # its tasks' seeds run on from here
    json: bool
    secrets: str | None  # sealed

    def seed_of(self, task: int) -> int:
        return self.seed + task - self.first_task


def batch_of(task: Task) -> StoredBatch:
    return cast(StoredBatch, task.batch.spec)


def find_batch(sql: sqlite3.Connection, name: str, owner: str | None) -> sqlite3.Row:
    """With an owner, anyone else's batch is as if it did not exist."""
    match = re.fullmatch(r"b(\d{1,15})", name, re.ASCII)
    query = f"SELECT * FROM batches WHERE number = ? AND {VISIBLE}"
    row: sqlite3.Row | None = sql.execute(query, (int(match[1]),)).fetchone() if match else None
    if row is None or owner not in (None, row["owner"]):
        raise NotFound(f"there is no batch {quote(name)}; `broker status` lists those that are kept")
    return row


def find_task(sql: sqlite3.Connection, name: str, owner: str | None) -> tuple[sqlite3.Row, int]:
    """Its batch, and its index there."""
    match = re.fullmatch(r"(b\d+)\.(\d{1,15})", name, re.ASCII)
    if not match:
        example = name if re.fullmatch(r"b\d{1,15}", name, re.ASCII) else "b12"
        raise NotFound(f"{quote(name)} is not a task's id, which looks like {example}.0")
    batch = find_batch(sql, match[1], owner)
    if int(match[2]) >= batch["size"]:
        raise NotFound(f"there is no task {name}: its batch has {batch['size']:,} tasks, counted from 0")
    return batch, int(match[2])


class _Shared(dict[tuple[Any, ...], Any]):
    """Gives one object for equal tuples, since their numbers would be much of a queued task's memory."""

    def __missing__(self, values: tuple[Any, ...]) -> Any:
        if len(self) > 20_000:
            self.clear()
        self[values] = values
        return values


def option_columns(options: Options, retry_errors: bool) -> tuple[Any, ...]:
    """As `OPTION_ROW`. An option that has no column of its own goes into the last, as JSON."""
    given = options.given()
    columns = [given.pop(name, DECLARED[name].default) for name in _OPTION_COLUMNS]
    return (*columns[:7], int(retry_errors), *columns[7:], json.dumps(given) if given else None)


def _parsed(more: str | None) -> dict[str, Any]:
    given = json.loads(more or "{}")
    return {name: DECLARED[name].parse(value) for name, value in given.items() if value is not None}


def options_in(row: sqlite3.Row) -> Options:
    """The reverse of `option_columns`."""
    return Options(**{name: row[name] for name in _OPTION_COLUMNS}, **_parsed(row["more"]))


@functools.lru_cache(maxsize=256)
def _options_from(*row: Any) -> ResolvedOptions:
    """Tasks with equal options share the one object."""
    return ResolvedOptions(**dict(zip(_OPTION_COLUMNS, row, strict=False)), **_parsed(row[-1]))


def _rounded(size: float) -> float:
    return float(f"{size:.3g}")


class Batches:
    """The rows of batches and their tasks."""

    def __init__(self, database: Database) -> None:
        self._database, self._sql = database, database.sql

    def unfinished_tasks(self, owner: str) -> int:
        query = f"""SELECT total(size - succeeded - failed - cancelled - expired) FROM batches
                    WHERE finished IS NULL AND owner = ? AND {VISIBLE}"""
        return int(self._sql.execute(query, (owner,)).fetchone()[0])

    def accepted(self, owner: str, key: str) -> sqlite3.Row | None:
        query = f"SELECT * FROM batches WHERE owner = ? AND key = ? AND {VISIBLE}"
        row: sqlite3.Row | None = self._sql.execute(query, (owner, key)).fetchone()
        return row

    def begin(self, columns: dict[str, Any]) -> tuple[int, int]:
        """Returns its number and its first task's id. Call inside a transaction."""
        first = self._database.get("next_task", 1)
        self._database.set("next_task", first + columns["size"])
        columns = {**columns, "first_task": first}
        query = f"INSERT INTO batches ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
        number = self._sql.execute(query, list(columns.values())).lastrowid
        assert number
        return number, first

    def add(
        self, number: int, functions: list[tuple[Any, ...]], tasks: list[tuple[Any, ...]], uses: set[str]
    ) -> None:
        for digest in uses:  # an old one may have been removed while the batch was arriving
            if not self._sql.execute("SELECT 1 FROM blobs WHERE digest = ?", (digest,)).fetchone():
                raise MissingBlob(digest)
        self._sql.executemany(f"INSERT INTO batch_functions VALUES ({number}, ?, ?, ?, ?, ?)", functions)
        insert_rows(self._sql, "tasks", tasks)
        self._sql.executemany(f"INSERT OR IGNORE INTO blob_uses VALUES ({number}, ?)", [(d,) for d in uses])

    def add_dependencies(self, rows: list[tuple[int, int, int, int, int, str | None]]) -> None:
        for number in {row[4] for row in rows if row[4] != row[2]}:  # it may have gone since it was looked up
            find_batch(self._sql, batch_id(number), None)
        self._sql.executemany("INSERT INTO dependencies VALUES (?, ?, ?, ?, ?, ?)", rows)

    def accept(self, number: int, now: float, to_look_up: bool = False) -> sqlite3.Row:
        query = """UPDATE batches SET received = :now, finished = iif(succeeded < size, NULL, :now),
                   to_look_up = :to_look_up WHERE number = :number"""
        self._sql.execute(query, {"now": now, "number": number, "to_look_up": to_look_up})
        row: sqlite3.Row = self._sql.execute("SELECT * FROM batches WHERE number = ?", (number,)).fetchone()
        return row

    def discard(self, number: int) -> None:
        self._discard("number = ?", number)

    def discard_incomplete(self) -> None:
        """Those that were still arriving when the broker last stopped."""
        self._discard("received IS NULL AND NOT removed")

    def discard_finished(self, before: float) -> None:
        self._discard(f"finished < ? AND NOT removed AND NOT {NEEDED}", before)

    def _discard(self, where: str, *values: object) -> None:
        """Hide batches and free their keys. `retention` deletes their rows."""
        self._sql.execute(f"UPDATE batches SET removed = 1, key = '#' || number WHERE {where}", values)

    def unfinished(self) -> list[sqlite3.Row]:
        query = f"SELECT * FROM batches WHERE finished IS NULL AND {VISIBLE} ORDER BY number"
        return self._sql.execute(query).fetchall()

    def stop(self, number: int, why: str) -> None:
        query = "UPDATE batches SET stopped = ? WHERE number = ? AND finished IS NULL AND stopped IS NULL"
        self._sql.execute(query, (why, number))

    def add_warnings(self, batch: sqlite3.Row, warnings: list[str]) -> None:
        kept = list(dict.fromkeys([*json.loads(batch["warnings"] or "[]"), *warnings]))[:MOST_WARNINGS]
        self._sql.execute(
            "UPDATE batches SET warnings = ? WHERE number = ?", (json.dumps(kept), batch["number"])
        )

    def stop_all_of(self, owner: str, why: str) -> None:
        query = "UPDATE batches SET stopped = ? WHERE owner = ? AND finished IS NULL AND stopped IS NULL"
        self._sql.execute(query, (why, owner))

    def load(self, row: sqlite3.Row, share: float = 1.0, rent_allowance: float = 0.0) -> StoredBatch:
        finished = row["succeeded"] + row["failed"] + row["cancelled"] + row["expired"]
        guest_code, for_guests = row["guest_code"] or row["code"], None
        if guest_code != row["code"]:
            for_guests = (row["code"], self._blob(guest_code))
        return StoredBatch(
            id=batch_id(row["number"]),
            unfinished=row["size"] - finished,
            budget=row["budget"],
            max_rent=row["max_rent"],
            rent=row["rent"],
            rent_allowance=rent_allowance,
            spent=row["computation_cost"] + row["communication_cost"],
            stopped=row["stopped"],
            plan_time=row["plan_time"],
            finish_by=row["finish_by"],
            number=row["number"],
            owner=row["owner"],
            share=share,
            channel=row["channel"],
            first_task=row["first_task"],
            size=row["size"],
            received=row["received"],
            code=row["code"],
            guest_code=guest_code,
            for_guests=for_guests,
            environment=environment_of(row["pip"], row["environment"]),
            own_folder=bool(row["own_folder"]),
            seed=int.from_bytes(hashlib.sha256(f"{row['key']} {row['received']}".encode()).digest()[:7]),
            json=bool(row["json"]),
            secrets=row["secrets"],
            # Only calls of registered functions share runners without sharing a client.
            session=f"{row['owner']} {row['channel'] or ('' if row['json'] else row['key'])}",
        )

    def _blob(self, digest: str) -> Blob:
        return Blob(
            digest, self._sql.execute("SELECT size FROM blobs WHERE digest = ?", (digest,)).fetchone()[0]
        )

    def tasks_of(
        self, batch: StoredBatch, unwritten: Callable[[], Endings] = dict
    ) -> Iterator[list[TaskSpec]]:
        """Its unfinished tasks, a chunk at a time. Their arguments stay in the store."""
        end, share = batch.first_task + batch.size, _Shared()
        # The first is planned together. The rest are read while results come in, so they are smaller.
        starts = [batch.first_task, *range(batch.first_task + CHUNK, end, max(CHUNK // 4, 1)), end]
        for first, after in itertools.pairwise(starts):
            span = (first, after - 1)
            rows = self._sql.execute(_UNFINISHED, (batch.number, *span)).fetchall()
            saved, links = checkpoints_between(self._sql, *span), links_between(self._sql, *span, unwritten())
            yield list(self._specs(batch, rows, saved, links, share))

    def unchecked_results(self, batch: StoredBatch) -> list[UncheckedResult]:
        if batch.unfinished == batch.size:
            return []
        span = (batch.first_task, batch.first_task + batch.size - 1)
        rows = self._sql.execute(_UNCHECKED, (batch.number, *span)).fetchall()
        links = {row["id"]: Links(takes_inputs=True) for row in rows if row["takes_inputs"]}
        specs = self._specs(batch, rows, {}, links, _Shared())
        return [UncheckedResult(row["guest"], spec) for row, spec in zip(rows, specs, strict=True)]

    def _specs(
        self,
        batch: StoredBatch,
        rows: list[sqlite3.Row],
        saved: dict[int, SavedState],
        links: dict[int, Links],
        share: _Shared,
    ) -> Iterator[TaskSpec]:
        common = (self._blob(batch.code),) if batch.code else ()
        kinds: dict[tuple[Any, ...], tuple[str, tuple[Blob, ...]]] = {}
        for row in rows:
            number, found, length, charged, retry_errors = row[:5]
            options = _options_from(*row[9:19])
            if (kind := (row[5:9], options.cores, options.gpu_count, options.cache)) not in kinds:
                key, digest, size, large = row[5:9]
                code = (self._blob(options.cache),) if options.cache else common
                blobs = (Blob(digest, size), *code, *map(Blob._make, json.loads(large or "[]")))
                kinds[kind] = (estimate_key(key, options), blobs)
            function, blobs = kinds[kind]
            features: Features = ((), ())
            if found:
                sizes = msgspec.json.decode(found)
                values = map(_rounded, sizes.values()) if batch.size > HUGE else sizes.values()
                features = share[share[tuple(sizes)], tuple(values)]
            yield TaskSpec(
                number,
                function,
                options,
                input=share[length / 1e6,][0],
                blobs=blobs,
                features=features,
                retry_errors=bool(retry_errors),
                links=links.get(number, NO_LINKS),
                checkpoint=saved.get(number),
                charged=charged,
            )

    def calls(self, tasks: list[int]) -> dict[int, sqlite3.Row]:
        query = "SELECT id, call FROM tasks WHERE id IN (SELECT value FROM json_each(?))"
        return {row[0]: row for row in self._sql.execute(query, (json.dumps(tasks),))}


@functools.lru_cache(maxsize=256)
def environment_of(pip: str, rest: str | None) -> Environment:
    """From two columns of a batch or a function. A release that stored no Python ran on the broker's."""
    own = {"python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    return msgspec.convert(own | json.loads(rest or "{}") | {"pip": json.loads(pip)}, Environment)


def estimate_key(function: str, options: ResolvedOptions) -> str:
    """A function takes another time on more cores, or with GPUs."""
    key = function if options.cores == 1 else f"{function} on {options.cores}"
    return f"{key} with {options.gpu_count}" if options.gpu_count else key


_SPEC = f"""
t.id, features, length(call), (SELECT count(*) FROM attempts WHERE task = t.id AND charged), retry_errors,
f.key, f.digest, f.size, blobs, {", ".join(_OPTION_COLUMNS)}, more
"""
_UNFINISHED = f"""
SELECT {_SPEC} FROM tasks t CROSS JOIN batch_functions f ON f.batch = ? AND f.number = t.function
WHERE t.id BETWEEN ? AND ? AND NOT EXISTS (SELECT 1 FROM results WHERE task = t.id)
"""
_UNCHECKED = f"""
SELECT {_SPEC}, r.guest, EXISTS (SELECT 1 FROM dependencies WHERE task = t.id AND name NOT NULL) takes_inputs
FROM results r CROSS JOIN tasks t ON t.id = r.task
CROSS JOIN batch_functions f ON f.batch = ? AND f.number = t.function
WHERE r.guest NOT NULL AND r.task BETWEEN ? AND ?
AND NOT EXISTS (SELECT 1 FROM dependencies WHERE parent = t.id)
"""
