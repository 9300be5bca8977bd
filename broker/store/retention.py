"""Removing old batches, a little at a time. The ledger stays, its old minutes folded into days."""

import asyncio

from broker.core.estimator import FUNCTIONS_KEPT
from broker.store.batches import CHUNK, Batches
from broker.store.blobs import UNUSED_FOR, Blobs
from broker.store.database import Database
from broker.store.records import ACCOUNTS

DAY = 86_400
MINUTES_KEPT_FOR = 2 * DAY

_BY_TASK = ("attempts", "results", "dependencies")
_MINUTES = f"FROM ledger WHERE period >= ? AND period < ? AND period % {DAY}"
_FOLD = f"""
INSERT INTO ledger SELECT period - period % {DAY}, node, owner, {", ".join(f"sum({n})" for n in ACCOUNTS)}
{_MINUTES} GROUP BY 1, node, owner
ON CONFLICT (period, node, owner)
DO UPDATE SET {", ".join(f"{name} = {name} + excluded.{name}" for name in ACCOUNTS)}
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
    Batches(database).discard_finished(now - retention)
    for number, first, size in sql.execute(
        "SELECT number, first_task, size FROM batches WHERE removed"
    ).fetchall():
        for start in range(first, first + size, CHUNK):
            with database.transaction():
                for table, column in (("tasks", "id"), *((name, "task") for name in _BY_TASK)):
                    query = f"DELETE FROM {table} WHERE {column} BETWEEN ? AND ?"
                    sql.execute(query, (start, min(start + CHUNK, first + size) - 1))
            await asyncio.sleep(0)
        with database.transaction():
            for table in ("batch_functions", "batch_nodes", "blob_uses"):
                sql.execute(f"DELETE FROM {table} WHERE batch = ?", (number,))
            sql.execute("DELETE FROM batches WHERE number = ?", (number,))
    await fold_ledger(database, now)
    blobs.remove_unused(min(retention, UNUSED_FOR))
    newest = "SELECT key FROM estimates ORDER BY touched DESC LIMIT ?"
    sql.execute(f"DELETE FROM estimates WHERE key NOT IN ({newest})", (FUNCTIONS_KEPT,))
    # Counted beforehand: a store restored from a dump has no auto-vacuum, and its count never falls.
    for _ in range(sql.execute("PRAGMA freelist_count").fetchone()[0] // CHUNK):
        sql.executescript(f"PRAGMA incremental_vacuum({CHUNK})")
        await asyncio.sleep(0)
