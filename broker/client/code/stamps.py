"""Telling whether files have changed, by their times, sizes and inodes."""

import os
import stat
from collections.abc import Mapping

# File times advance in ticks, so a file this fresh could be written again and keep its stamp.
TICK_NS = 20_000_000

Stamp = tuple[int, int, int, int] | None  # its two times, its size and its inode; None if it is missing


def stamp_of(path: str) -> Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return None
    size = status.st_size if stat.S_ISREG(status.st_mode) else 0
    return status.st_ctime_ns, status.st_mtime_ns, size, status.st_ino


class Seen:
    """The files that one submit has looked at, so that it looks at each only once."""

    def __init__(self) -> None:
        self._stamps: dict[str, Stamp] = {}
        self._settled = True

    def note(self, stamps: Mapping[str, Stamp], settled: bool) -> None:
        """These have just been taken. Unless they are `settled`, a change could leave them as they are."""
        self._stamps.update(stamps)
        self._settled &= settled

    def agrees_with(self, stamps: Mapping[str, Stamp]) -> bool:
        new = stamps.keys() - self._stamps.keys()
        self._stamps.update(zip(new, map(stamp_of, new), strict=True))
        return stamps.items() <= self._stamps.items()

    def may_have_changed(self) -> bool:
        return not self._settled or list(map(stamp_of, self._stamps)) != list(self._stamps.values())
