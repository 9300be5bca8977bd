"""Removing old batches, a little at a time. The ledger stays."""

import asyncio

from broker.core.estimator import FUNCTIONS_KEPT
from broker.store.batches import CHUNK, Batches
from broker.store.blobs import UNUSED_FOR, Blobs
from broker.store.database import Database


async def remove_old(database: Database, blobs: Blobs, now: float, retention: float) -> None:
    sql = database.sql
    Batches(database).discard("finished < ? AND NOT removed", now - retention)
    for number, first, size in sql.execute(
        "SELECT number, first_task, size FROM batches WHERE removed"
    ).fetchall():
        for start in range(first, first + size, CHUNK):
            with database.transaction():
                for table, column in (("tasks", "id"), ("attempts", "task"), ("results", "task")):
                    query = f"DELETE FROM {table} WHERE {column} BETWEEN ? AND ?"
                    sql.execute(query, (start, min(start + CHUNK, first + size) - 1))
            await asyncio.sleep(0)
        with database.transaction():
            for table in ("batch_functions", "batch_nodes", "blob_uses"):
                sql.execute(f"DELETE FROM {table} WHERE batch = ?", (number,))
            sql.execute("DELETE FROM batches WHERE number = ?", (number,))
    blobs.remove_unused(min(retention, UNUSED_FOR))
    newest = "SELECT key FROM estimates ORDER BY touched DESC LIMIT ?"
    sql.execute(f"DELETE FROM estimates WHERE key NOT IN ({newest})", (FUNCTIONS_KEPT,))
    # Counted beforehand: a store restored from a dump has no auto-vacuum, and its count never falls.
    for _ in range(sql.execute("PRAGMA freelist_count").fetchone()[0] // CHUNK):
        sql.executescript(f"PRAGMA incremental_vacuum({CHUNK})")
        await asyncio.sleep(0)
