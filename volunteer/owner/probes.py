"""What the owner is doing with the machine: running it on battery, or keeping its CPU busy."""

import contextlib
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

_POWER_SUPPLIES = Path("/sys/class/power_supply")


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
    ours = 0.0
    this = psutil.Process()
    for process in (this, *this.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            used = process.cpu_times()
            ours += used.user + used.system + used.children_user + used.children_system
    times = psutil.cpu_times()._asdict()
    # Linux counts a guest's time under "user" as well. Stolen time went to no program of the owner's.
    total = sum(times.values()) - times.get("guest", 0) - times.get("guest_nice", 0)
    return CpuTimes(total, total - times["idle"] - times.get("iowait", 0) - times.get("steal", 0), ours)


def on_battery(supplies: Path = _POWER_SUPPLIES) -> bool:
    if sys.platform != "linux":
        battery = psutil.sensors_battery() if hasattr(psutil, "sensors_battery") else None
        return battery is not None and battery.power_plugged is False
    # psutil would take a wireless mouse's battery for a desktop's own.
    own = [supply for supply in supplies.glob("*") if _read(supply / "scope") != "Device"]
    if any(_read(supply / "type") in ("Mains", "USB") and _read(supply / "online") == "1" for supply in own):
        return False
    return any(_read(supply / "status") == "Discharging" for supply in own)


def _read(file: Path) -> str:
    try:
        return file.read_text().strip()
    except OSError:
        return ""
