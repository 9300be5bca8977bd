"""The broker's one clock. It reads like the time of day, but no change to the system's time moves it."""

import time
from pathlib import Path

from broker.store.database import Database

_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # runs on while the machine sleeps


def _boot() -> str | None:
    path = Path("/proc/sys/kernel/random/boot_id")
    return path.read_text().strip() if path.exists() else None


class Clock:
    """Set from the time of day once for each boot, and never to before anything on record."""

    def __init__(self, database: Database) -> None:
        boot, saved = _boot(), database.get("clock", {})
        if boot and saved.get("boot") == boot:
            self._offset: float = saved["offset"]
            return
        latest = database.sql.execute("SELECT max(max(received), max(coalesce(finished, 0))) FROM batches")
        self._offset = max(time.time(), latest.fetchone()[0] or 0.0) - time.clock_gettime(_STEADY)
        database.set("clock", {"boot": boot, "offset": self._offset})

    def __call__(self) -> float:
        return self._offset + time.clock_gettime(_STEADY)
