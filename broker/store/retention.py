"""Removing old batches, a little at a time. The ledger stays, its old minutes folded into days."""

import asyncio
import contextlib
import sqlite3

from broker.common import disk
from broker.core.queries import FUNCTIONS_KEPT
from broker.core.specs import DAY
from broker.store.batches import CHUNK, Batches
from broker.store.blobs import UNUSED_FOR, Blobs
from broker.store.database import Database
from broker.store.records import LEDGER_SUMS

PAGES_AT_ONCE = 200  # that are given back to the disk in one transaction
MINUTES_KEPT_FOR = 2 * DAY

_BY_TASK = ("attempts", "results", "dependencies", "confirmations", "checkpoints")
_MINUTES = f"FROM ledger WHERE period >= ? AND period < ? AND period % {DAY}"
_FOLD = f"""
INSERT INTO ledger SELECT period - period % {DAY}, node, owner, {", ".join(f"sum({n})" for n in LEDGER_SUMS)}
{_MINUTES} GROUP BY 1, node, owner
ON CONFLICT (period, node, owner)
DO UPDATE SET {", ".join(f"{name} = {name} + excluded.{name}" for name in LEDGER_SUMS)}
"""


def folded_until(now: float) -> int:
    """Before this midnight (UTC), the ledger needs only a row a day."""
    return int((now - MINUTES_KEPT_FOR) // DAY * DAY)


async def fold_ledger(database: Database, now: float) -> None:
    start, end = database.get("ledger_folded", 0), folded_until(now)
    while first := database.sql.execute(f"SELECT period {_MINUTES} LIMIT 1", (start, end)).fetchone():
        span = (first[0], start := min(first[0] + 3600, end))
        with database.transaction() as sql:
            sql.execute(_FOLD, span)
            sql.execute(f"DELETE {_MINUTES}", span)
            database.set("ledger_folded", start)
        await asyncio.sleep(0)


async def remove_old(database: Database, blobs: Blobs, now: float, retention: float) -> None:
    sql = database.sql

    async def pause() -> None:
        """On a full disk, SQLite's log is kept short, so that the reserve is enough."""
        if disk.spare(blobs.folder) < disk.MOST_RESERVED:
            with contextlib.suppress(sqlite3.OperationalError):
                database.empty_log()
        await asyncio.sleep(0)

    Batches(database).discard_finished(now - retention)
    for number, first, size in sql.execute(
        "SELECT number, first_task, size FROM batches WHERE removed"
    ).fetchall():
        for start in range(first, first + size, CHUNK):
            with database.transaction():
                for table, column in (("tasks", "id"), *((name, "task") for name in _BY_TASK)):
                    query = f"DELETE FROM {table} WHERE {column} BETWEEN ? AND ?"
                    sql.execute(query, (start, min(start + CHUNK, first + size) - 1))
            await pause()
        with database.transaction():
            for table in ("batch_functions", "batch_nodes", "blob_uses"):
                sql.execute(f"DELETE FROM {table} WHERE batch = ?", (number,))
            sql.execute("DELETE FROM batches WHERE number = ?", (number,))
    blobs.remove_unused(min(retention, UNUSED_FOR))
    await fold_ledger(database, now)
    newest = "SELECT key FROM estimates ORDER BY touched DESC LIMIT ?"
    sql.execute(f"DELETE FROM estimates WHERE key NOT IN ({newest})", (FUNCTIONS_KEPT,))
    # Counted beforehand: a store restored from a dump has no auto-vacuum, and its count never falls.
    for _ in range(sql.execute("PRAGMA freelist_count").fetchone()[0] // PAGES_AT_ONCE):
        sql.executescript(f"PRAGMA incremental_vacuum({PAGES_AT_ONCE})")
        await pause()
