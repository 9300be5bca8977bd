"""An ordinary user can make only hard links."""

import contextlib
import msvcrt
import os
import re
import shutil
import stat
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

assert sys.platform == "win32"

HAS_LINKS = HAS_CHANGE_TIMES = False
IGNORES_CASE = KEEPS_OPEN_FILES = True
NO_FOLLOW = os.O_BINARY
# A profile is private anyway. With 0o700, a folder that was made with elevation would shut its user out.
PRIVATE_FOLDER = 0o777
HOME_VARIABLES, TEMP_VARIABLES = ("HOME", "USERPROFILE"), ("TMPDIR", "TEMP", "TMP")
VENV_PYTHON, VENV_VOLUNTEER = "Scripts/python.exe", "Scripts/volunteer.exe"
_FORBIDDEN = re.compile(
    r'[\0-\x1f<>:"\\|?*]|[. ]\Z|\A(?=(?i:con|prn|aux|nul|(com|lpt)[1-9¹²³]|con(in|out)\$) *(\.|\Z)).'
)
_seeking = threading.Lock()


def read_at(handle: int, length: int, offset: int) -> bytes:
    with _seeking:
        msvcrt.setmode(handle, os.O_BINARY)
        os.lseek(handle, offset, os.SEEK_SET)
        return os.read(handle, length)


def write_at(handle: int, data: bytes, offset: int) -> int:
    with _seeking:
        msvcrt.setmode(handle, os.O_BINARY)
        os.lseek(handle, offset, os.SEEK_SET)
        return os.write(handle, data)


def _patiently(action: Callable[[], object], seconds: float) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        with contextlib.suppress(PermissionError):
            action()
            return
        time.sleep(0.01)
    action()


def replace(source: str | Path, target: str | Path) -> None:
    """A reader, or a virus scanner, may have either for a while."""
    _patiently(lambda: os.replace(source, target), 5.0)


def unlink(path: str | os.PathLike[str]) -> None:
    """Even one that is read-only."""
    try:
        os.unlink(path)
    except PermissionError:
        os.chmod(path, stat.S_IWRITE)
        os.unlink(path)


def lock(handle: int, wait: bool = False) -> None:
    """`is_locked` takes it for a moment."""
    while True:
        try:
            return _patiently(lambda: msvcrt.locking(handle, msvcrt.LK_NBLCK, 1), 0.2)
        except PermissionError:
            if not wait:
                raise


def is_locked(handle: int) -> bool:
    try:
        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    except OSError:
        return True
    msvcrt.locking(handle, msvcrt.LK_UNLCK, 1)
    return False


def lock_folder(folder: Path) -> int:
    if is_link(folder):
        raise PermissionError
    handle = os.open(folder / "lock", os.O_RDWR | os.O_CREAT | os.O_TEMPORARY)
    try:
        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    except OSError:
        os.close(handle)
        raise
    return handle


def _link_or_copy(source: str | Path, path: str | Path) -> None:
    try:
        os.link(source, path)
    except FileExistsError:
        raise
    except OSError:  # on another disk
        shutil.copy2(source, path)


def link(path: Path, target: Path | str) -> None:
    if (source := path.parent / target).is_dir():
        shutil.copytree(source, path, copy_function=_link_or_copy)
    else:
        _link_or_copy(source, path)


def hard_link(source: Path, path: Path) -> None:
    os.link(source, path)


def _leads_elsewhere(status: os.stat_result) -> bool:
    return status.st_reparse_tag in (stat.IO_REPARSE_TAG_SYMLINK, stat.IO_REPARSE_TAG_MOUNT_POINT)


def is_link(path: Path) -> bool:
    """Or a junction, which any user can make."""
    try:
        return _leads_elsewhere(os.lstat(path))
    except OSError:
        return False


def is_folder(entry: os.DirEntry[str]) -> bool:
    return entry.is_dir(follow_symlinks=False) and not _leads_elsewhere(entry.stat(follow_symlinks=False))


def status_of(entry: os.DirEntry[str]) -> tuple[os.stat_result, int]:
    """A listing has neither the count of links, nor the present size of a file that is being written."""
    return (status := os.lstat(entry.path)), status.st_size + -status.st_size % 4096


def usable_name(name: str) -> str:
    return _FORBIDDEN.sub(lambda found: f"%{ord(found[0]):02X}", name)


def with_slashes(path: str) -> str:
    return path.replace("\\", "/")
