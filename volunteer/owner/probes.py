"""What the owner is doing with the machine: keeping its CPU busy, or using its keyboard and mouse."""

import subprocess
import threading
import time
from dataclasses import dataclass

import psutil

from broker.common.system import activity

PERIOD = 2.0  # seconds
FORGIVEN = 2  # looks in a row that may fail before the machine counts as in use


@dataclass(frozen=True)
class CpuTimes:
    """Core-seconds since some fixed moment."""

    total: float
    busy: float
    ours: float  # this process and its descendants, living or reaped

    def others_since(self, earlier: "CpuTimes") -> float | None:
        """The percentage of the whole CPU that other programs used, or None if it cannot be told."""
        total, ours = self.total - earlier.total, self.ours - earlier.ours
        if total <= 0 or ours < 0:  # a process left our tree, and took its time along
            return None
        return min(100.0, max(0.0, 100 * (self.busy - earlier.busy - ours) / total))


def cpu_times() -> CpuTimes:
    ours, times = activity.own_cpu_time(), psutil.cpu_times()._asdict()
    # Linux counts a guest's time under "user" as well, and Windows its interrupts under "system".
    total = sum(
        time for kind, time in times.items() if kind not in ("guest", "guest_nice", "interrupt", "dpc")
    )
    # Stolen time went to no program of the owner's.
    return CpuTimes(total, total - times["idle"] - times.get("iowait", 0) - times.get("steal", 0), ours)


class InputWatcher:
    """It looks in a thread, since logind may be slow to answer."""

    def __init__(self) -> None:
        self._last, self._seen, self._failures = time.time(), 0.0, 0
        self._update()
        threading.Thread(target=self._watch, daemon=True).start()

    def idle_time(self) -> float:
        return time.time() - self._last

    def _update(self) -> None:
        try:
            self._last = self._seen = min(
                max(activity.last_input(), self._seen), time.time()
            )  # one may have logged out
            self._failures = 0
        except (OSError, ValueError, subprocess.SubprocessError):
            self._failures += 1
            if self._failures > FORGIVEN:
                self._last = time.time()

    def _watch(self) -> None:
        while True:
            time.sleep(PERIOD)
            self._update()
