"""Gives a task its own copy of each file, which it may change.

A large copy that it leaves unchanged is moved into the next task's folder, so a runner makes it only once.
The kernel's record of when each file was last changed, which no program can set, tells whether it is.
"""

import contextlib
import os
import shutil
import stat
from collections.abc import Mapping
from pathlib import Path

from broker.common import task_files
from broker.common.system import files
from broker.common.task_files import StoredFile
from volunteer.runner import disk

LARGE = 8_000_000  # bytes

_State = list[tuple[str, int, int, int, int]]


def _state(path: Path) -> _State:
    """Empty if there is any link in it, or to it, by which it could change unseen."""
    paths = [str(path)]
    for parent, folders, names in os.walk(path) if path.is_dir() and not path.is_symlink() else ():
        paths += (os.path.join(parent, name) for name in (*folders, *names))
    found = [(one, os.lstat(one)) for one in sorted(paths)]
    if not all(stat.S_ISDIR(s.st_mode) or (stat.S_ISREG(s.st_mode) and s.st_nlink == 1) for _, s in found):
        return []
    return [(one, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for one, s in found]


def _contents(stored: StoredFile) -> StoredFile:
    return stored._replace(name="", origin="")


class Inputs:
    """One runner's. Call `watch` once a task's files are all in place, and `keep` when it has ended."""

    def __init__(self, blobs: Path, folder: Path) -> None:
        self._blobs, self._folder = blobs, folder
        self._kept: dict[StoredFile, Path] = {}
        self._times: dict[StoredFile, set[int]] = {}  # the modification times that each holds
        self._watched: dict[StoredFile, tuple[Path, _State]] = {}

    def put(self, stored: StoredFile, target: Path) -> set[int]:
        """As `task_files.place`."""
        if stored.size < LARGE or not files.HAS_CHANGE_TIMES:
            return task_files.place(stored, self._blobs / stored.digest, target)
        if (kept := self._kept.pop(key := _contents(stored), None)) and not os.path.lexists(target):
            with contextlib.suppress(OSError):
                kept.rename(target)
                if not stored.modified:
                    task_files.make_new(target)
                return self._times[key]
        if stored.size > shutil.disk_usage(self._blobs).free / 2:
            self._drop()
        self._times[key] = task_files.place(stored, self._blobs / stored.digest, target)
        if not stored.modified:
            task_files.make_new(target)
        return self._times[key]

    def _drop(self) -> None:
        if self._kept:
            self._kept = {}
            disk.clear(self._folder)

    def watch(self, placed: Mapping[StoredFile, Path]) -> None:
        if not placed and not self._times:
            return
        self._drop()
        large = {_contents(stored): path for stored, path in placed.items() if stored.size >= LARGE}
        self._times = {key: times for key, times in self._times.items() if key in large}
        # What a folder holds may count as new, and would have to be stamped again.
        usable = (key for key, times in self._times.items() if not key.is_folder or 0 not in times)
        self._watched = {key: (large[key], _state(large[key])) for key in usable}

    def keep(self) -> None:
        while self._watched:
            key, (path, state) = self._watched.popitem()
            with contextlib.suppress(OSError):
                if state and _state(path) == state:
                    self._folder.mkdir(exist_ok=True)
                    self._kept[key] = path.rename(self._folder / f"{key.digest}-{len(self._kept)}")
