"""Locks, links and names."""

import fcntl
import os
import sys
from pathlib import Path

HAS_LINKS = True  # symbolic ones, for any user
HAS_CHANGE_TIMES = True  # whether any write shows in a file's `st_ctime`, and in its folder's time
IGNORES_CASE = sys.platform == "darwin"
KEEPS_OPEN_FILES = False  # whether a file that is open, or a process's current folder, cannot be removed
NO_FOLLOW, PRIVATE_FOLDER = os.O_NOFOLLOW, 0o700
HOME_VARIABLES, TEMP_VARIABLES = ("HOME",), ("TMPDIR",)
VENV_PYTHON, VENV_VOLUNTEER = "bin/python", "bin/volunteer"

read_at, write_at, replace, unlink = os.pread, os.pwrite, os.replace, os.unlink


def lock(handle: int, wait: bool = False) -> None:
    """Until the file is closed, or this process ends. Raises `OSError` if another has it."""
    fcntl.lockf(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def is_locked(handle: int) -> bool:
    """It turns away no process that asks for the lock meanwhile."""
    try:
        os.lockf(handle, os.F_TEST, 0)
    except OSError:
        return True
    return False


def lock_folder(folder: Path) -> int:
    """One of this user's, and not a link. It holds against this process too. Returns the handle to close."""
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if os.fstat(handle).st_uid != os.getuid():
            raise PermissionError
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(handle)
        raise
    return handle


def link(path: Path, target: Path | str) -> None:
    """Give a file or a folder another path. Without `HAS_LINKS`, the two do not share later files."""
    path.symlink_to(target)


def hard_link(source: Path, path: Path) -> None:
    """It follows no symbolic link."""
    os.link(source, path, follow_symlinks=False)


def is_link(path: Path) -> bool:
    return path.is_symlink()


def is_folder(entry: os.DirEntry[str]) -> bool:
    """And no link to one."""
    return entry.is_dir(follow_symlinks=False)


def status_of(entry: os.DirEntry[str]) -> tuple[os.stat_result, int]:
    """With the bytes of the disk that it takes."""
    return (status := entry.stat(follow_symlinks=False)), status.st_blocks * 512


def usable_name(name: str) -> str:
    """The nearest that a file can have here. It holds no slash."""
    return name


def with_slashes(path: str) -> str:
    return path
