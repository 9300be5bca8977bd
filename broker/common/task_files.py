"""`File`: a file or a folder that travels with a task's arguments, its result or its checkpoint.

Its contents are a blob. A folder's blob is a zip without compression, which holds no links. An entry's
comment is its modification time, in nanoseconds.
"""

import codecs
import contextlib
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, NoReturn

from broker.common.errors import InputError, TaskError
from broker.common.file_names import check_usable, inside, is_plain_name, is_plain_path, paths_in
from broker.common.public import public
from broker.common.system import WINDOWS, files

PIECE = 1 << 20
_CLONE = 0x40049409  # Linux's FICLONE
_TICK = 20_000_000  # nanoseconds by which the clock that stamps files may lag


class StoredFile(NamedTuple):
    """What stands for a `File` in a pickle."""

    name: str
    digest: str
    size: int  # bytes of its blob
    is_folder: bool
    is_executable: bool
    # A client that sends no manifest neither writes nor reads these two.
    origin: str = ""  # the folder that it lay in: see `origin_of` and `from_task`
    modified: int = 0  # nanoseconds since the epoch; 0 if it counts as new wherever it is put


def origin_of(path: Path, base: Path) -> str:
    """The folder that holds `path`, from `base` if it is in or above that. "." is `base` itself."""
    if path == base or path.is_relative_to(base):
        return Path(os.path.relpath(path.parent, base)).as_posix()
    return path.parent.as_posix()


def from_task(stored: StoredFile, task: str) -> StoredFile:
    """A file in this task's result, with an origin that no file from elsewhere has."""
    return stored._replace(origin=f"//{task}/{stored.origin.lstrip('/')}")


def stored_file(*fields: Any) -> NoReturn:
    """Stands for a `File` in a pickle. The code that loads the pickle substitutes a function of its own."""
    raise TaskError("this pickle holds a File, which only fog-broker can load")


def task_path(name: str) -> NoReturn:
    """Stands in a checkpoint for a path in the task's folder, which is elsewhere when the task resumes."""
    raise TaskError("this pickle holds a path in a task's folder, which only fog-broker can load")


STORED_FILE, TASK_PATH = (__name__, stored_file.__name__), (__name__, task_path.__name__)
Fetch = Callable[[StoredFile, IO[bytes]], None]  # writes the blob to an empty file


@public
class File:
    """A file or a folder to send.

    Among a task's arguments it arrives as a `Path` in the task's folder. In a result it stays on the broker
    until `save` or `read_bytes` asks for it, and it can be passed on to another task without that.
    """

    __slots__ = ("_fetch", "_path", "_stored")

    def __init__(self, path: "str | os.PathLike[str]") -> None:
        self._path: Path | None = Path(os.path.abspath(os.path.expanduser(path)))
        self._stored: StoredFile | None = None
        self._fetch: Fetch | None = None
        if not self._path.is_file() and not self._path.is_dir():
            problem = "is neither a file nor a folder" if self._path.exists() else "does not exist"
            raise InputError(f"File({os.fspath(path)!r}): {self._path} {problem}")

    @property
    def name(self) -> str:
        """Its own name, without any folder."""
        return self._stored.name if self._stored else local_path(self).name

    @property
    def size(self) -> int:
        """In bytes. A folder's is about the sum of its files'."""
        if self._stored:
            return self._stored.size
        return sum(sizes_in(local_path(self)))

    def read_bytes(self) -> bytes:
        """The whole of a file, in memory."""
        if not self._stored or not self._fetch:
            return local_path(self).read_bytes()
        if self._stored.is_folder:
            raise IsADirectoryError(f"{self.name} is a folder; use save()")
        with tempfile.TemporaryFile() as file:
            self._fetch(self._stored, file)
            file.seek(0)
            return file.read()

    def save(self, path: "str | os.PathLike[str]" = ".") -> Path:
        """Write it to `path`; or under its own name, if `path` is a folder. Returns where it is."""
        target = Path(path).expanduser()
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            target = inside(target, self.name)
        save_as(self, target)
        return target

    def __fspath__(self) -> str:
        return str(local_path(self))

    def __repr__(self) -> str:
        return f"<File {self.name!r}, {self.size:,} bytes>" if self._stored else f"File({str(self._path)!r})"


def save_as(file: File, target: Path) -> None:
    """Write `file` to `target`. A file replaces what is there, and a folder is merged into it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if file._stored and file._fetch:
        # Beside the target, so that a download that fails leaves what was there.
        with tempfile.TemporaryDirectory(prefix=".part-", dir=target.parent) as folder:
            with (blob := Path(folder, "blob")).open("w+b") as out:
                file._fetch(file._stored, out)
            place(file._stored, blob, target, move=True)
    elif (source := local_path(file)).resolve() == target.resolve():
        pass
    elif source.is_dir():
        shutil.copytree(source, target, dirs_exist_ok=True)
    else:
        shutil.copy2(source, target)


def local_path(file: File) -> Path:
    if file._path is None:
        raise InputError(f"{file!r} is on the broker; save() brings it here")
    return file._path


def stored_as(file: File) -> StoredFile | None:
    return file._stored


def checked_name(stored: StoredFile) -> str:
    """The stored file's name. An untrusted node may have chosen it, so only a plain name is accepted."""
    if not is_plain_name(stored.name):
        raise TaskError(f"a returned file is named {stored.name!r}, which is not a plain name")
    return stored.name


def remote_file(stored: StoredFile, fetch: Fetch) -> File:
    """A `File` for a file in a result, which stays on the broker until `fetch` is called."""
    checked_name(stored)
    file = File.__new__(File)
    file._path, file._stored, file._fetch = None, stored, fetch
    return file


def _walk(folder: Path, above: tuple[str, ...] = ()) -> Iterator[Path]:
    """All that is below the folder, through links, in a fixed order."""
    real = os.path.realpath(folder)
    if real in above:
        raise InputError(f"{folder} is a link to a folder that holds it")
    for path in sorted(folder.iterdir()):
        if path.is_file() or path.is_dir():
            yield path
        if path.is_dir():
            yield from _walk(path, (*above, real))


def sizes_in(path: Path) -> Iterator[int]:
    """The size of a file, or of each file in a folder."""
    return (found.stat().st_size for found in (_walk(path) if path.is_dir() else [path]) if found.is_file())


def stamp_of(path: Path) -> list[tuple[str, int, int, int]]:
    """What changes when a file, or anything in a folder, is written."""
    found = ((one, one.stat()) for one in (path, *(_walk(path) if path.is_dir() else ())))
    return [(str(one), status.st_ino, status.st_mtime_ns, status.st_size) for one, status in found]


def state_of(path: Path) -> tuple[list[tuple[object, ...]], int]:
    """As `stamp_of`, with the times that no program can set; and the latest of those."""
    found = [(one, one.stat()) for one in (path, *(_walk(path) if path.is_dir() else ()))]
    state = [(str(one), s.st_ino, s.st_mtime_ns, s.st_size, s.st_ctime_ns) for one, s in found]
    return list(state), max(status.st_ctime_ns for _, status in found)


def modified(path: Path) -> int:
    return max(path.stat().st_mtime_ns, 1)


def is_executable(path: Path) -> bool:
    """Windows has no such mark, so there a script's first line stands for it."""
    if WINDOWS and path.is_file():
        with path.open("rb") as file:
            return file.read(5).removeprefix(codecs.BOM_UTF8).startswith(b"#!")
    return bool(path.stat().st_mode & stat.S_IXUSR)


def write_blob(
    path: Path,
    out: IO[bytes],
    check: Callable[[Path], None] = lambda path: None,
    time_of: Callable[[Path], int] = modified,
) -> None:
    """Write the blob of a file or a folder. `check` is called with each path in a folder, and may raise."""
    if not path.is_dir():
        with path.open("rb") as source:
            return shutil.copyfileobj(source, out, PIECE)
    with zipfile.ZipFile(out, "w") as archive:  # in such a way that equal folders give equal bytes
        for found in _walk(path):
            check(found)
            entry = zipfile.ZipInfo(found.relative_to(path).as_posix() + "/" * found.is_dir())
            entry.external_attr = (0o755 if found.is_dir() or is_executable(found) else 0o644) << 16
            entry.comment = b"%d" % time_of(found)
            if found.is_dir():
                archive.writestr(entry, b"")
                continue
            entry.file_size = found.stat().st_size
            with found.open("rb") as source, archive.open(entry, "w") as target:
                shutil.copyfileobj(source, target, PIECE)


def describe(path: Path, blob: IO[bytes], origin: str, time: int) -> StoredFile:
    """The `StoredFile` for `path`. `blob` is the file itself, or what `write_blob` made of it."""
    blob.seek(0)
    digest = hashlib.file_digest(blob, "sha256").hexdigest()  # type: ignore[call-overload]
    executable = not path.is_dir() and is_executable(path)
    return StoredFile(path.name, digest, blob.tell(), path.is_dir(), executable, origin, time)


def place(stored: StoredFile, blob: Path, target: Path, move: bool = False) -> set[int]:
    """Make the file or the folder at `target`, from its blob. Returns the modification times that it held."""
    times = {stored.modified}
    if stored.is_folder:
        times |= extract(blob, target, compressed=False, renaming=move)
    elif move:
        files.replace(blob, target)
    else:
        _copy(blob, target)
    if stored.is_executable:
        _make_executable(target)
    if stored.modified:
        _set_time(target, stored.modified)
    return times


def _copy(blob: Path, target: Path) -> None:
    """On Btrfs, XFS and their like, the two share their blocks until one is written to."""
    if sys.platform == "linux" and blob.stat().st_size > PIECE:
        import fcntl

        with blob.open("rb") as source, target.open("wb") as copy, contextlib.suppress(OSError):
            fcntl.ioctl(copy, _CLONE, source.fileno())
            return
    shutil.copyfile(blob, target)


def extract(blob: Path, folder: Path, compressed: bool, renaming: bool = False) -> set[int]:
    """Unpack a zip, and return the modification times that it held.

    Nothing is written outside `folder`, whatever the zip holds or the folder's links lead to. A name that
    this system cannot keep is an error, or with `renaming`, a warning.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(blob) as archive:
        entries = archive.infolist()
        if not compressed and sum(entry.file_size for entry in entries) > blob.stat().st_size:
            raise TaskError("a folder holds more than its blob's size")
        # On Windows, `filename` has slashes in place of backslashes.
        names = [entry.orig_filename.rstrip("/") for entry in entries]
        if not renaming:
            check_usable(filter(is_plain_path, names))
        paths = paths_in(folder, names)
        for entry, path in zip(entries, map(paths.__getitem__, names), strict=True):
            (path if entry.is_dir() else path.parent).mkdir(parents=True, exist_ok=True)
            if not entry.is_dir():
                with archive.open(entry) as source, path.open("wb") as target:
                    shutil.copyfileobj(source, target, PIECE)
                if entry.external_attr >> 16 & stat.S_IXUSR:
                    _make_executable(path)
    stamps = (int(entry.comment[:19]) if entry.comment.isdigit() else 0 for entry in entries)
    times = dict(zip(names, stamps, strict=True))
    now = time.time_ns() - _TICK  # one time for all, so that the order of unpacking means nothing
    for name, own in times.items():
        _set_time(paths[name], own or now)
    return set(times.values())


def make_new(path: Path) -> None:
    """Give it the latest time that any write from now on is sure to change."""
    _set_time(path, time.time_ns() - _TICK)


def _set_time(path: Path, nanoseconds: int) -> None:
    with contextlib.suppress(OSError, OverflowError):  # some file systems keep no times
        os.utime(path, ns=(nanoseconds, nanoseconds))


def _make_executable(path: Path) -> None:
    mode = path.stat().st_mode
    path.chmod(mode | (mode & 0o444) >> 2)
