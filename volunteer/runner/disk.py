"""Measures and empties folders in which a task may have left deep nesting, links or odd permissions."""

import contextlib
import itertools
import os
from pathlib import Path

from broker.common.system import files

_lstat = os.lstat  # taken before a runner watches it, which would slow every task
_LONG_PAST = 1_000_000_007  # a time that no archive is likely to give a folder as it is unpacked


def folder_size(folder: Path, with_linked: bool = True) -> float:
    """The disk space that the folder takes, in MB; `with_linked` counts files that have other names too."""
    return usage(folder, with_linked)[0]


def usage(folder: Path, with_linked: bool = True) -> tuple[float, int]:
    """That size, and the number of files and folders."""
    total, count, pending, linked = 0, 0, [str(folder)], {}
    while pending:  # `os.walk` recurses, and a task may nest folders past Python's limit
        with contextlib.suppress(OSError), os.scandir(pending.pop()) as entries:
            for entry in entries:
                count += 1
                with contextlib.suppress(OSError):
                    status, size = files.status_of(entry)
                    if files.is_folder(entry):
                        pending.append(entry.path)
                    elif status.st_nlink > 1:
                        linked[status.st_ino] = size
                        continue
                    total += size
    return (total + with_linked * sum(linked.values())) / 1e6, count


def clear(folder: Path) -> None:
    """Leave the folder there and empty, whatever a task did to it."""
    with contextlib.suppress(OSError):
        if not os.listdir(folder):
            return
    if files.is_link(folder) or not folder.is_dir():
        folder.unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    # Each subfolder is moved to the top before it is emptied, so that no depth is too great.
    pending, prefix, numbers = [str(folder)], f"{folder}/{os.urandom(8).hex()}-", itertools.count()
    while pending:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(parent := pending.pop())):
                if files.is_folder(entry):
                    os.chmod(entry, 0o700)
                    os.rename(entry, moved := f"{prefix}{next(numbers)}")
                    pending.append(moved)
                else:
                    files.unlink(entry)
            if parent != str(folder):
                os.rmdir(parent)


def remove(folder: Path) -> None:
    with contextlib.suppress(OSError):
        clear(folder)
        folder.rmdir()


def is_marked_empty(folder: Path) -> bool:
    """Whether nothing has been made in it since `EmptyFolders.mark`."""
    return _lstat(folder).st_mtime == _LONG_PAST


class EmptyFolders:
    """Checks that folders are still empty, far more quickly than listing them would.

    Each folder is given a modification time in the distant past, which changes when an entry is made in it.
    """

    def __init__(self, *folders: Path) -> None:
        self._folders, self._marks = [str(folder) for folder in folders], list[tuple[int, int]]()

    def _stamps(self) -> list[tuple[int, int]]:
        return [(status.st_mtime_ns, status.st_mode) for status in map(_lstat, self._folders)]

    def mark(self) -> None:
        """Record that the folders are empty now. Where that cannot be relied on, they never seem so."""
        if not files.HAS_CHANGE_TIMES:
            return
        for folder in self._folders:
            os.utime(folder, (_LONG_PAST, _LONG_PAST), follow_symlinks=False)
        self._marks = self._stamps()

    def untouched(self) -> bool:
        try:
            return self._stamps() == self._marks
        except OSError:
            return False
