"""Packing the user's own modules into a zip that travels with a batch."""

import io
import os
import stat
import sys
import threading
import time
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath

from broker.client.code import imported as as_imported
from broker.client.code.local_modules import (
    MODULE_SUFFIXES,
    ModuleFinder,
    imported_names,
    script_path,
    top_level,
    working_folder,
)
from broker.client.code.pitfalls import check_generators, warn_of_data_file
from broker.client.code.stamps import TICK_NS, Seen, Stamp, stamp_of
from broker.common.errors import InputError
from broker.common.task_files import is_executable
from broker.common.text import units

_LIMIT_VARIABLE = "BROKER_MAX_CODE_SIZE"
_DEFAULT_LIMIT = 100.0  # MB
_LARGEST_DATA_FILE = 10_000_000  # bytes
_SKIPPED_FOLDERS = frozenset({"__pycache__", "node_modules", "site-packages"})
_SKIPPED_SUFFIXES = (".pyc", ".pyo", "~", ".log", ".env", ".pem", ".key", ".p12", ".pfx")
_SKIPPED_PREFIXES = (".", "id_rsa", "id_ecdsa", "id_ed25519")
_BUNDLES_KEPT = 16


@lru_cache(maxsize=1024)
def _imported_names(source: bytes) -> frozenset[str]:
    return top_level(imported_names(source))


@dataclass(frozen=True, slots=True)
class Bundle:
    """The code that travels with a batch."""

    data: bytes | None
    stamps: dict[str, Stamp]
    """Every path whose change could change the data."""
    settled: bool
    imported: frozenset[str]
    """The modules that the tasks' code imports and that do not travel in the data."""
    modules: tuple[str, ...]
    """The user's modules in the data that the tasks are known to use."""


class CodeShipper:
    """Builds bundles, and keeps each until one of its files changes. Safe to share between threads."""

    def __init__(self) -> None:
        self._bundles: dict[object, Bundle] = {}
        self._lock = threading.Lock()

    def collect(
        self,
        extra_roots: Sequence[Path] = (),
        modules: Iterable[str] = (),
        installed: Sequence[Path] = (),
        of_script: bool = True,
        seen: Seen | None = None,
    ) -> Bundle:
        """A zip of the user's modules among `modules`, and of those that they import, if there are any.

        The zip's root stands for an entry of `sys.path`. Equal files give equal bytes. `installed` are more
        files and folders to put in it, as they are. With `of_script`, a script's function brings all the
        modules that the script imports, in case it names one in a way that cannot be followed.
        """
        names = top_level(modules) - sys.stdlib_module_names
        if not names and not installed:
            return Bundle(None, {}, True, names, ())
        script, folder, seen = script_path(), working_folder(), seen or Seen()
        as_imported.records()  # which brings its generation up to date
        loaded = len(sys.modules) if script is None and "__main__" in names else 0
        home = folder if script is None else os.path.dirname(script)
        key = (
            names,
            tuple(extra_roots),
            tuple(sys.path),
            folder,
            script,
            loaded,
            tuple(installed),
            of_script,
            as_imported.generation,
        )
        with self._lock:
            bundle = self._bundles.pop(key, None)
            if bundle is None or not (bundle.settled and seen.agrees_with(bundle.stamps)):
                bundle = self._build(
                    ModuleFinder([*extra_roots, *sys.path, home]), names, script, installed, of_script, bundle
                )
                seen.note(bundle.stamps, bundle.settled)
            self._bundles[key] = bundle
            if len(self._bundles) > _BUNDLES_KEPT:
                del self._bundles[next(iter(self._bundles))]
        return bundle

    def _build(
        self,
        finder: ModuleFinder,
        names: frozenset[str],
        script: str | None,
        installed: Sequence[Path],
        of_script: bool,
        previous: Bundle | None,
    ) -> Bundle:
        started = time.time_ns()
        collection = _Collection(finder)
        imported = frozenset(collection.add_modules(names))
        sources = (name.removesuffix(".py") for name in collection.files if name.endswith(".py"))
        modules = tuple(name.removesuffix("/__init__").replace("/", ".") for name in sources)
        for module in modules:
            check_generators(module)
        if of_script and "__main__" in names:
            collection.add_modules(
                finder.loaded() if script is None else collection.imports_of_script(script)
            )
        for place in installed:
            collection.add_installed(place)
        data = _zip(collection.files, collection.executable) if collection.files else None
        known = [previous, *self._bundles.values()]
        data = next((bundle.data for bundle in known if bundle and bundle.data == data), data)
        ended = time.time_ns()
        changed = (at for stamp in collection.stamps.values() if stamp for at in stamp[:2])
        settled = not any(started - TICK_NS < at <= ended for at in changed)
        return Bundle(data, collection.stamps, settled, imported, modules)


class _Collection:
    """The files of one bundle, by their names in the zip."""

    def __init__(self, finder: ModuleFinder) -> None:
        self.files: dict[str, bytes] = {}
        self.executable: set[str] = set()
        self.stamps: dict[str, Stamp] = {}
        self._finder = finder
        self._limit = _size_limit()
        self._size = 0

    def imports_of_script(self, script: str) -> frozenset[str]:
        """The modules that the script imports.

        The script is not sent, as its functions are pickled by value.
        """
        self._watch(script)
        package = getattr(sys.modules["__main__"], "__package__", None)  # Set by `python -m`.
        return _imported_names(_read(script)) | ({package.partition(".")[0]} if package else set())

    def add_modules(self, names: Iterable[str]) -> set[str]:
        """Add the user's modules among `names`. Returns `names` and every module that those import."""
        waiting = sorted(names)
        seen = set(waiting)
        while waiting:
            name = waiting.pop()
            places = self._finder.find(name)
            may_move = places is None or (places and name not in sys.modules)
            if may_move and name not in sys.stdlib_module_names:
                for candidate in self._finder.candidates(name):
                    self._watch(candidate)
            mapped = self._finder.mapped(name)
            for module, place in [*mapped.items(), *((None, place) for place in places or () if not mapped)]:
                imported = self._add_module(place, module) - seen
                seen |= imported
                waiting += sorted(imported)
        return seen

    def add_installed(self, place: Path) -> None:
        for path in self._package_files(place, ()) if place.is_dir() else [place]:
            self._add_file(path, place)

    def _add_file(self, path: Path, place: Path, module: str | None = None) -> str | None:
        """Add a file, and return its name in the zip. Returns None if it is missing or was already added."""
        name, stamp = path.relative_to(place.parent).as_posix(), self._watch(path)
        if module:
            name = module.replace(".", "/") + (
                name.removeprefix(place.name) if path != place else place.suffix
            )
        if stamp is None or name in self.files:
            return None
        self._count(stamp[2], place)
        self.files[name] = as_imported.source_of(path, _read(path)) if name.endswith(".py") else _read(path)
        if is_executable(path):
            self.executable.add(name)
        return name

    def _add_module(self, place: Path, module: str | None) -> set[str]:
        """Add a file or a package, as `module` if that is given. Returns the modules that it imports."""
        paths = list(self._package_files(place, ())) if place.is_dir() else [place]
        imported: set[str] = set()
        if not any(path.name.endswith(MODULE_SUFFIXES) for path in paths):
            return imported  # A folder of data that happens to have a module's name.
        for path in paths:
            size = (self._watch(path) or (0, 0, 0))[2]
            if not path.name.endswith(MODULE_SUFFIXES) and size > min(
                _LARGEST_DATA_FILE, self._limit * 1e6 / 2 - self._size
            ):
                warn_of_data_file(path, size)
            elif (name := self._add_file(path, place, module)) and name.endswith(".py"):
                imported |= _imported_names(self.files[name])
        return imported

    def _package_files(self, folder: Path, above: tuple[str, ...]) -> Iterator[Path]:
        real = os.path.realpath(folder)
        if real in above or os.path.exists(folder / "pyvenv.cfg") or not os.access(folder, os.R_OK | os.X_OK):
            return
        self._watch(folder)
        for path in sorted(folder.iterdir()):
            if path.name.startswith(_SKIPPED_PREFIXES) or path.name in _SKIPPED_FOLDERS:
                continue
            # A link may lead anywhere, so it is followed only to code.
            if path.is_dir():
                if not path.is_symlink() or os.path.exists(path / "__init__.py"):
                    yield from self._package_files(path, (*above, real))
            elif path.is_file() and (path.name.endswith(MODULE_SUFFIXES) or _is_data(path)):
                yield path

    def _watch(self, path: str | Path) -> Stamp:
        stamp = self.stamps[str(path)] = stamp_of(str(path))
        return stamp

    def _count(self, size: int, place: Path) -> None:
        self._size += size
        if self._size > self._limit * 1e6:
            raise InputError(
                f"with {place}, the code to send is over the limit of {self._limit:g} MB; "
                f"move data out of the package, or raise {_LIMIT_VARIABLE}"
            )


def _is_data(path: Path) -> bool:
    return not path.name.endswith(_SKIPPED_SUFFIXES) and not path.is_symlink() and os.access(path, os.R_OK)


def _size_limit() -> float:
    try:
        return units.megabytes(os.environ.get(_LIMIT_VARIABLE) or _DEFAULT_LIMIT)
    except InputError as error:
        raise InputError(f"{_LIMIT_VARIABLE}: {error}") from None


def _read(path: str | Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        return b""  # Removed meanwhile; its stamp will show that.
    except OSError as error:
        raise InputError(f"cannot read {path}, which the tasks need: {error.strerror}") from None


def _zip(files: dict[str, bytes], executable: set[str]) -> bytes:
    # Importing a namespace package from a zip needs an entry for its folder.
    folders = {f"{parent}/" for name in files for parent in PurePosixPath(name).parents[:-1]}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(files.keys() | folders):
            entry = zipfile.ZipInfo(name)  # Dated 1980, whenever it is made.
            mode = 0o755 if name in folders or name in executable else 0o644
            entry.external_attr = ((stat.S_IFDIR if name in folders else stat.S_IFREG) | mode) << 16
            method = zipfile.ZIP_STORED if name in folders else zipfile.ZIP_DEFLATED
            archive.writestr(entry, files.get(name, b""), method)
    return buffer.getvalue()
