"""The CPU and memory limits that a container or a service manager has put on this process."""

import functools
import math
import re
from dataclasses import dataclass
from pathlib import Path

_NO_LIMIT = 2**60  # version 1 writes a huge number where version 2 writes "max"
_MEMORY_FILES = (  # the limit, the use, and the prefix of the entries in memory.stat that include subgroups
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_CACHE = ("active_file", "inactive_file")  # the kernel gives up both before it runs out; tmpfs is in neither


@dataclass(frozen=True)
class Cgroups:
    """A process's groups and all their ancestors, since a limit on any of them binds it."""

    folders: tuple[Path, ...]

    def cpu_quota(self) -> float:
        """In cores; infinite without a quota."""
        quotas = [math.inf]
        for folder in self.folders:
            words = _words(folder / "cpu.max") or (
                _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
            )
            if len(words) == 2 and words[0].isdigit():
                quotas.append(int(words[0]) / int(words[1]))
        return min(quotas)

    def memory(self) -> tuple[float, float]:
        """The tightest limit and the least headroom, in bytes; infinite without a limit."""
        tightest = headroom = math.inf
        for folder in self.folders:
            for limit_file, use_file, prefix in _MEMORY_FILES:
                limit = _number(folder / limit_file)
                if limit is not None and limit < _NO_LIMIT:
                    stat = _words(folder / "memory.stat")
                    sizes = dict(zip(stat[::2], stat[1::2], strict=False))
                    cached = sum(int(sizes.get(prefix + name, 0)) for name in _CACHE)
                    used = max(0, (_number(folder / use_file) or 0) - cached)
                    tightest, headroom = min(tightest, limit), min(headroom, max(0, limit - used))
        return tightest, headroom


@functools.cache
def own() -> Cgroups:
    try:
        return locate(Path("/proc/self/cgroup").read_text(), Path("/proc/self/mountinfo").read_text())
    except (OSError, UnicodeError):
        return Cgroups(())


def locate(membership: str, mounts: str) -> Cgroups:
    """Find the groups from the text of /proc/PID/cgroup and /proc/PID/mountinfo."""
    groups = {}  # by controller; version 2 has one group, under ""
    for line in membership.splitlines():
        _, controllers, path = line.split(":", 2)
        groups.update(dict.fromkeys(controllers.split(","), Path(path)))
    folders: list[Path] = []
    for line in mounts.splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2":
            served = {""}
        elif system[0] == "cgroup":
            served = {"cpu", "memory"}.intersection(system[2].split(","))
        else:
            continue
        root, point = (Path(re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), p)) for p in mount[3:5])
        for group in (groups[controller] for controller in served if controller in groups):
            # A container may be shown only its own group, as the top of the mount.
            below = group.relative_to(root) if group.is_relative_to(root) else Path()
            folders += [point / step for step in (below, *below.parents)]
    return Cgroups(tuple(dict.fromkeys(folders)))


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


def _number(file: Path) -> int | None:
    words = _words(file)
    return int(words[0]) if words and words[0].isdigit() else None
