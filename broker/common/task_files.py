"""`File`: a file or a folder that travels with a task's arguments, its result or its checkpoint.

Its contents are a blob. A folder's blob is a zip without compression, which holds no links.
"""

import hashlib
import os
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, NoReturn

from broker.common.errors import InputError, TaskError
from broker.common.public import public

PIECE = 1 << 20


class StoredFile(NamedTuple):
    """What stands for a `File` in a pickle."""

    name: str
    digest: str
    size: int  # bytes of its blob
    is_folder: bool
    is_executable: bool


def stored_file(*fields: Any) -> NoReturn:
    """Pickles name this function. Whoever loads one puts its own in its place."""
    raise TaskError("this pickle holds a File, which only fog-broker can load")


STORED_FILE = (__name__, stored_file.__name__)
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
        path = local_path(self)
        return sum(
            found.stat().st_size for found in (_walk(path) if path.is_dir() else [path]) if found.is_file()
        )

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


def inside(folder: Path, name: str) -> Path:
    """Where a name that a node may have chosen lies in a folder, which it must not leave by a link."""
    path = folder / name
    if not is_plain_path(name) or not path.resolve().is_relative_to(folder.resolve()):
        raise TaskError(f"{name!r} would lie outside {folder}")
    return path


def save_as(file: File, target: Path) -> None:
    """A file replaces what is there, and a folder is added to it."""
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
        shutil.copy(source, target)


def local_path(file: File) -> Path:
    if file._path is None:
        raise InputError(f"{file!r} is on the broker; save() brings it here")
    return file._path


def stored_as(file: File) -> StoredFile | None:
    return file._stored


def checked_name(stored: StoredFile) -> str:
    """A node may have chosen it."""
    if not _is_plain_name(stored.name):
        raise TaskError(f"a returned file is named {stored.name!r}, which is not a plain name")
    return stored.name


def remote_file(stored: StoredFile, fetch: Fetch) -> File:
    """For a file in a result."""
    checked_name(stored)
    file = File.__new__(File)
    file._path, file._stored, file._fetch = None, stored, fetch
    return file


def _is_plain_name(name: str) -> bool:
    marks = "/\0" if os.name == "posix" else "/\0\\:"
    return name not in ("", ".", "..") and not any(mark in name for mark in marks)


def is_plain_path(name: str) -> bool:
    return all(map(_is_plain_name, name.split("/")))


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


def is_executable(path: Path) -> bool:
    return bool(path.stat().st_mode & stat.S_IXUSR)


def write_blob(path: Path, out: IO[bytes], check: Callable[[Path], None] = lambda path: None) -> None:
    """`check` may refuse a path that lies in a folder."""
    if path.is_dir():
        _write_folder(path, out, check)
    else:
        with path.open("rb") as source:
            shutil.copyfileobj(source, out, PIECE)


def _write_folder(folder: Path, out: IO[bytes], check: Callable[[Path], None]) -> None:
    """Equal folders give equal bytes."""
    with zipfile.ZipFile(out, "w") as archive:
        for path in _walk(folder):
            check(path)
            entry = zipfile.ZipInfo(path.relative_to(folder).as_posix() + "/" * path.is_dir())
            entry.external_attr = (0o755 if path.is_dir() or is_executable(path) else 0o644) << 16
            if path.is_dir():
                archive.writestr(entry, b"")
                continue
            entry.file_size = path.stat().st_size
            with path.open("rb") as source, archive.open(entry, "w") as target:
                shutil.copyfileobj(source, target, PIECE)


def describe(path: Path, blob: IO[bytes]) -> StoredFile:
    """`blob` is the file itself, or what `write_blob` made of it."""
    blob.seek(0)
    digest = hashlib.file_digest(blob, "sha256").hexdigest()  # type: ignore[call-overload]
    return StoredFile(
        path.name, digest, blob.tell(), path.is_dir(), not path.is_dir() and is_executable(path)
    )


def place(stored: StoredFile, blob: Path, target: Path, move: bool = False) -> None:
    """Make the file or the folder at `target`, from its blob."""
    if stored.is_folder:
        return extract(blob, target, compressed=False)
    if move:
        blob.replace(target)
    else:
        shutil.copyfile(blob, target)
    if stored.is_executable:
        _make_executable(target)


def extract(blob: Path, folder: Path, compressed: bool) -> None:
    """Nothing is written outside the folder, whatever the zip holds or the folder's links lead to."""
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(blob) as archive:
        entries = archive.infolist()
        if not compressed and sum(entry.file_size for entry in entries) > blob.stat().st_size:
            raise TaskError("a folder holds more than its blob's size")
        for entry in entries:
            inside(folder, entry.filename.rstrip("/"))
        for entry in entries:
            path = folder / entry.filename
            (path if entry.is_dir() else path.parent).mkdir(parents=True, exist_ok=True)
            if not entry.is_dir():
                with archive.open(entry) as source, path.open("wb") as target:
                    shutil.copyfileobj(source, target, PIECE)
                if entry.external_attr >> 16 & stat.S_IXUSR:
                    _make_executable(path)


def _make_executable(path: Path) -> None:
    mode = path.stat().st_mode
    path.chmod(mode | (mode & 0o444) >> 2)
