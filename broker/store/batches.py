"""Writing batches as they arrive, and reading them back for the core."""

import functools
import hashlib
import itertools
import json
import re
import sqlite3
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from broker.common.messages.jobs import Environment, Fault
from broker.common.spelling import quote
from broker.core.estimator import Estimate, Features
from broker.core.model import Batch, Blob, Needs, Task, disk_needed
from broker.model.refusals import MissingBlob, NotFound
from broker.store.checkpoints import checkpoints_between
from broker.store.database import Database, insert_rows
from broker.store.dependencies import NEEDED, Parents, depended_on, parents_between

CHUNK = 1000  # tasks written or read at a stretch, so that a huge batch never holds up the broker
HUGE = 100_000  # tasks; in a larger batch, the sizes of inputs are kept to three digits, so that they repeat
VISIBLE = "received NOT NULL AND NOT removed"
_NO_PARENTS = Parents()


def batch_id(number: int) -> str:
    return f"b{number}"


def task_id(number: int, index: int) -> str:
    return f"b{number}.{index}"


@dataclass(eq=False, slots=True, kw_only=True)
class StoredBatch(Batch):
    """The core's batch, with what the store and the nodes need to know of it."""

    number: int
    owner: str
    channel: str | None
    size: int
    received: float
    code: str | None
    environment: Environment
    own_folder: bool
    seed: int  # its tasks' seeds run on from here
    json: bool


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
        raise NotFound(f"{quote(name)} is not a task's id, which looks like b12.0")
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

    def accept(self, number: int, now: float) -> sqlite3.Row:
        query = "UPDATE batches SET received = :now, finished = iif(size, NULL, :now) WHERE number = :number"
        self._sql.execute(query, {"now": now, "number": number})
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

    def revive(self, row: sqlite3.Row) -> StoredBatch:
        finished = row["succeeded"] + row["failed"] + row["cancelled"] + row["expired"]
        return StoredBatch(
            id=batch_id(row["number"]),
            unfinished=row["size"] - finished,
            budget=row["budget"],
            spent=row["computation_cost"] + row["communication_cost"],
            stopped=row["stopped"],
            plan_time=row["plan_time"],
            finish_by=row["finish_by"],
            number=row["number"],
            owner=row["owner"],
            channel=row["channel"],
            first_task=row["first_task"],
            size=row["size"],
            received=row["received"],
            code=row["code"],
            environment=environment_of(row["pip"], row["environment"]),
            own_folder=bool(row["own_folder"]),
            seed=int.from_bytes(hashlib.sha256(f"{row['key']} {row['received']}".encode()).digest()[:7]),
            json=bool(row["json"]),
        )

    def tasks_of(
        self,
        batch: StoredBatch,
        estimate_of: Callable[[str], Estimate],
        unwritten: Callable[[], dict[int, tuple[str, Fault | None]]] = dict,
        only: Sequence[int] | None = None,
    ) -> Iterator[list[Task]]:
        """Its unfinished tasks, or `only` these, a chunk at a time. Their arguments stay in the store."""
        common: tuple[Blob, ...] = ()
        if batch.code:
            size = self._sql.execute("SELECT size FROM blobs WHERE digest = ?", (batch.code,)).fetchone()[0]
            common = (Blob(batch.code, size),)
        end = batch.first_task + batch.size
        share = _Shared()
        # The first is planned together. The rest are read while results come in, so they are smaller.
        starts = [batch.first_task, *range(batch.first_task + CHUNK, end, max(CHUNK // 4, 1)), end]
        spans = [(first, after - 1) for first, after in itertools.pairwise(starts)]
        for span in spans if only is None else zip(only, only, strict=True):
            rows = self._sql.execute(_UNFINISHED, (batch.number, *span)).fetchall()
            saved = checkpoints_between(self._sql, *span)
            linked = parents_between(self._sql, *span, unwritten())
            feeding = depended_on(self._sql, *span)  # the core may not have their children yet
            kinds: dict[tuple[Any, ...], tuple[Estimate, tuple[Blob, ...], Needs, dict[str, Any]]] = {}
            tasks = []
            for row in rows:
                number, found, charged = row[0], row[9], row[11]
                deadline, qos, penalty, work, memory, retries, retry_errors, on_late = share[row[1:9]]
                size_of_call, timeout = share[row[10] / 1e6, row[12]]
                kind = row[13:]
                if kind not in kinds:
                    key, digest, size, large, tier, given = kind
                    blobs = (Blob(digest, size), *common, *map(Blob._make, json.loads(large or "[]")))
                    more = json.loads(given or "{}")
                    wants = Needs(
                        tier,
                        batch.environment,
                        disk=disk_needed(blobs),
                        cores=more.get("cores", 1),
                        guests=more.get("guests", False),
                    )
                    kinds[kind] = (estimate_of(estimate_key(key, wants.cores)), blobs, wants, more)
                estimate, blobs, wants, more = kinds[kind]
                checkpoint, parents = saved.get(number), linked.get(number, _NO_PARENTS)
                verify = more.get("verify", "adaptive")
                features: Features = ((), ())
                if found:
                    sizes = msgspec.json.decode(found)
                    values = map(_rounded, sizes.values()) if batch.size > HUGE else sizes.values()
                    features = share[share[tuple(sizes)], tuple(values)]
                tasks.append(
                    Task(
                        id=number,
                        batch=batch,
                        estimate=estimate,
                        received=batch.received,
                        deadline=deadline,
                        qos=qos,
                        penalty=penalty,
                        work=work,
                        memory=memory,
                        input=size_of_call,
                        blobs=blobs + checkpoint.blobs if checkpoint and not checkpoint.guest else blobs,
                        features=features,
                        wants=wants,
                        retries=retries,
                        retry_errors=bool(retry_errors),
                        drop=on_late == "drop",
                        timeout=timeout,
                        preemptible=more.get("preemptible", True),
                        checkpoint_every=more.get("checkpoint_every"),
                        verify="always" if number in feeding and verify != "never" else verify,
                        tolerance=more.get("tolerance", 0.0),
                        checkpoint=checkpoint,
                        charged=charged,
                        parents=tuple(parents.unfinished),
                        takes_inputs=parents.takes_inputs,
                        doom=parents.doom,
                    )
                )
                if deadline is not None and len(tasks) > 1 and tasks[-2].due == tasks[-1].due:
                    tasks[-1].due = tasks[-2].due
            yield tasks

    def calls(self, tasks: list[int]) -> dict[int, sqlite3.Row]:
        query = "SELECT id, call FROM tasks WHERE id IN (SELECT value FROM json_each(?))"
        return {row[0]: row for row in self._sql.execute(query, (json.dumps(tasks),))}


@functools.lru_cache(maxsize=256)
def environment_of(pip: str, rest: str | None) -> Environment:
    """From two columns of a batch or a function. A release that stored no Python ran on the broker's."""
    own = {"python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    return msgspec.convert(own | json.loads(rest or "{}") | {"pip": json.loads(pip)}, Environment)


def estimate_key(function: str, cores: int) -> str:
    """A function takes another time on more cores."""
    return function if cores == 1 else f"{function} on {cores}"


_UNFINISHED = """
SELECT t.id, deadline, qos, penalty, work, memory, retries, retry_errors, on_late, features, length(call),
       (SELECT count(*) FROM attempts WHERE task = t.id AND charged), timeout,
       f.key, f.digest, f.size, blobs, tier, more
FROM tasks t CROSS JOIN batch_functions f ON f.batch = ? AND f.number = t.function
WHERE t.id BETWEEN ? AND ? AND NOT EXISTS (SELECT 1 FROM results WHERE task = t.id)
"""
