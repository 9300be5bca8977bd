"""The broker's one clock. It reads like the time of day, and no change to that alters any duration."""

import contextlib
import sqlite3
import time
from pathlib import Path

from broker.common.system import clock
from broker.store.database import Database

TOLERANCE = 120.0  # seconds by which it may differ from the time of day
_TIMES = {
    "batches": ("received", "finished"),
    "results": ("finished",),
    "blobs": ("touched",),
    "machines": ("asked", "began", "joined", "paid_until", "ends_at", "latest"),
}


def _boot() -> str | None:
    path = Path("/proc/sys/kernel/random/boot_id")
    return path.read_text().strip() if path.exists() else None


class Clock:
    """Set from the time of day once for each boot, and never to before anything on record.

    If the time of day has been corrected since, a new one is corrected too, with this boot's records.
    """

    def __init__(self, database: Database) -> None:
        boot, saved = _boot(), database.get("clock", {})
        if not boot or saved.get("boot") != boot or "set_at" not in saved:
            query = "SELECT coalesce(max(max(received), max(coalesce(finished, 0))), 0) FROM batches"
            latest, steady = database.sql.execute(query).fetchone()[0], clock.steady_time()
            now = steady + saved["offset"] if boot and saved.get("boot") == boot else max(time.time(), latest)
            saved = {"boot": boot, "offset": now - steady, "set_at": now, "latest": latest}
            with contextlib.suppress(sqlite3.OperationalError):
                database.set("clock", saved)
        self._offset: float = saved["offset"]
        self._most_back: float = saved["set_at"] - saved["latest"]
        if error := self.error():
            with contextlib.suppress(sqlite3.OperationalError):
                with database.transaction() as sql:
                    _move_records(sql, saved["set_at"], error)
                    moved = {name: saved[name] + error for name in ("offset", "set_at")}
                    database.set("clock", saved | moved)
                    database.set("ledger_folded", min(database.get("ledger_folded", 0), moved["set_at"]))
                self._offset, self._most_back = self._offset + error, self._most_back + error

    def __call__(self) -> float:
        return self._offset + clock.steady_time()

    def error(self) -> float:
        """The seconds by which a new start would set it forward. Zero if it is about right."""
        error = max(time.time() - self(), -self._most_back)
        return error if abs(error) > TOLERANCE else 0.0


def _move_records(sql: sqlite3.Connection, since: float, by: float) -> None:
    for table, columns in _TIMES.items():
        for column in columns:
            sql.execute(f"UPDATE {table} SET {column} = {column} + ? WHERE {column} > ?", (by, since))
    rows = sql.execute("SELECT * FROM ledger WHERE period > ?", (since - 60,)).fetchall()
    sql.execute("DELETE FROM ledger WHERE period > ?", (since - 60,))
    for period, *rest in rows:
        sums = ", ".join(f"{name} = {name} + excluded.{name}" for name in rows[0].keys()[3:])
        sql.execute(
            f"INSERT INTO ledger VALUES (?{', ?' * len(rest)}) "
            f"ON CONFLICT (period, node, owner) DO UPDATE SET {sums}",
            (period + round(by / 60) * 60, *rest),
        )
