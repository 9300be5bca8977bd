"""The user's own modules as this process imported them, so that tasks get that code, and any changes since.

An import hook records each as it is imported or reloaded. Those that came before this module are recorded as
they stand then, and `initial_values` makes up for what it can of the time between.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import psutil

from broker.client.code.initial_values import wind_back
from broker.client.code.local_modules import COMPUTES_IMPORTS, OWN_PACKAGES, imported_names, is_installed
from broker.client.code.pitfalls import warn_of_edit
from broker.common.pickling import SCRIPT_NAMES
from broker.common.pickling.function_snapshots import Functions
from broker.common.pickling.module_state import Change
from broker.common.pickling.snapshots import Snapshot, snapshots_of

_WRAPPERS = (FunctionType, staticmethod, classmethod, type(functools.cache(print)))
_OF_BROKER = f"{Path(__file__).parents[2]}{os.sep}"
generation = 0  # rises whenever one of the user's modules is imported, reloaded or removed


class Record:
    """One module, as its import left it."""

    def __init__(self, module: ModuleType, path: str, source: bytes, late: bool) -> None:
        """A record is `late` if the module had been imported for some time."""
        self.module, self.path, self.source, self.spec = module, path, source, module.__spec__
        self._taken, self._late = snapshots_of(module), late
        self._held = Functions(self._taken, _is_own)
        self.edited: set[str] = set()  # the names that a reload has given other values
        self._codes = {function: function.__code__ for function in self._functions()}

    def snapshots(self) -> list[Snapshot]:
        with _lock:
            if self._late:
                wind_back(self.module, self.source, self._taken, self._held)
                self._late = False
            return self._taken

    def changes(self) -> list[Change]:
        """Since its import."""
        return [
            *(one for taken in self.snapshots() for one in taken.changes(_records)),
            *self._held.changes(),
        ]

    @functools.cached_property
    def imports(self) -> frozenset[str]:
        return imported_names(self.source, self.module.__package__ or "")

    def _functions(self) -> Iterator[FunctionType]:
        """Those that it defines, with its classes' methods, under any decorators."""
        for value in (value for taken in self._taken for value in list(vars(taken.owner).values())):
            inner: list[Any] = [value.fget, value.fset] if type(value) is property else [value]
            for one in inner:
                if type(one) in _WRAPPERS and len(inner) < 20 and hasattr(one, "__wrapped__"):
                    inner.append(one.__wrapped__)
                if type(one) is FunctionType and one.__globals__.get("__name__") == self.module.__name__:
                    yield one

    def is_patched(self) -> bool:
        """Whether its functions have been given other code in place, as IPython's autoreload does."""
        return any(self._codes.get(function) is not function.__code__ for function in self._functions())

    def runs(self, source: bytes) -> bool:
        """Whether the module's functions are those of this source."""
        try:
            codes = [compile(source, self.path, "exec", dont_inherit=True)]
        except (SyntaxError, ValueError):
            return False
        for code in codes:
            codes += (constant for constant in code.co_consts if isinstance(constant, CodeType))
        values = [value for taken in self._taken for value in list(vars(taken.owner).values())]
        live = (value.__code__ for value in values if type(value) is FunctionType)
        return all(code in codes for code in live if code.co_filename == self.module.__file__)


_records: dict[str, Record] = {}  # by the module's name
_by_path: dict[str, Record] = {}
_outdated: set[Record] = set()  # their files have been edited, so a reloader may yet patch them
_removed: set[str] = set()  # the names that have been deleted from `sys.modules`
_lock = threading.RLock()
_count = 0  # of all modules, when they were last looked through


def _own_file(name: str, file: object) -> str | None:
    top = name.partition(".")[0]
    if not isinstance(file, str) or not file.endswith(".py") or "-packages" in file:
        return None
    if top in OWN_PACKAGES or top in SCRIPT_NAMES or file.startswith(os.path.dirname(os.__file__)):
        return None
    return None if is_installed(Path(file)) else os.path.realpath(file)


@functools.lru_cache(maxsize=4096)
def _is_own(file: str) -> bool:
    return _own_file("", file) is not None and not file.startswith(_OF_BROKER)


def _record(name: str, module: ModuleType, path: str, source: bytes, late: bool) -> None:
    global generation
    record = Record(module, path, source, late)
    with _lock:
        if earlier := _records.get(name):
            _outdated.discard(earlier)
            record.edited = earlier.edited | earlier._taken[0].differences(record._taken[0])
        _records[name] = _by_path[path] = record
        generation += 1


def records() -> dict[str, Record]:
    """With those that no hook of ours saw, as when another's loader imported them."""
    global _count, _removed, generation
    for record in [record for record in list(_outdated) if record.is_patched()]:
        with contextlib.suppress(OSError):
            _record(
                record.module.__name__, record.module, record.path, Path(record.path).read_bytes(), late=True
            )
    if _count != len(sys.modules):
        _count = len(sys.modules)
        for name, module in list(sys.modules.items()):
            known, own = _records.get(name), vars(module) if type(module) is ModuleType else {}
            if getattr(own.get("__spec__"), "_initializing", False) or (known and known.module is module):
                continue
            if path := _own_file(name, own.get("__file__")):
                with contextlib.suppress(OSError):
                    _record(name, module, path, Path(path).read_bytes(), late=True)
        if (removed := _records.keys() - sys.modules.keys()) != _removed:
            _removed, generation = removed, generation + 1
    return _records


@functools.lru_cache(maxsize=256)
def _reached(names: frozenset[str], within: tuple[str, ...], generation: int) -> list[Record]:
    seen, waiting = set[str](), list(names)
    while waiting:
        if (name := waiting.pop()) and name not in seen:
            seen.add(name)
            waiting += [name.rpartition(".")[0], *(_records[name].imports if name in _records else ())]
            if name == COMPUTES_IMPORTS:
                waiting += within
    return [_records[name] for name in within if name in seen and name in _records]


def reached(names: frozenset[str], within: tuple[str, ...]) -> list[Record]:
    """Of the modules `within`, those that have been imported here and that these names lead to by imports."""
    records()
    found = _reached(names, within, generation)
    return [record for record in found if sys.modules.get(record.module.__name__) is record.module]


def source_of(path: Path, on_disk: bytes) -> bytes:
    """The source that this process runs for a file, which may have been edited since it was imported."""
    records()
    record = _by_path.get(os.path.realpath(path))
    if record is None or sys.modules.get(record.module.__name__) is not record.module:
        return on_disk
    if on_disk != record.source:  # some reloaders change functions in place, and import nothing
        reloaded = record.spec is not record.module.__spec__
        if reloaded or record.is_patched() or (not record.runs(record.source) and record.runs(on_disk)):
            _record(record.module.__name__, record.module, record.path, on_disk, late=True)
            return on_disk
        _outdated.add(record)
    elif type(getattr(record.spec, "loader", None)) is SourceFileLoader:
        edited = path.stat().st_mtime > psutil.Process().create_time()
        if edited and not record.runs(on_disk):
            warn_of_edit(path, record.module.__name__)
    return record.source


class _Recorder:
    """An import hook that leaves the finding to the others, and has their loader record what it imports."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.partition(".")[0] in sys.stdlib_module_names or any("-packages" in one for one in path or ()):
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :] if self in sys.meta_path else []
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        spec = next(filter(None, specs), None)
        if (
            spec
            and type(loader := spec.loader) is SourceFileLoader
            and (file := _own_file(name, spec.origin))
        ):

            def execute_and_record(module: ModuleType) -> None:
                del loader.exec_module
                source = loader.get_data(loader.path)
                loader.exec_module(module)
                _record(name, module, file, source, late=False)

            loader.exec_module = execute_and_record  # type: ignore[method-assign]
        return spec


sys.meta_path.insert(0, _Recorder())
records()
