"""Finding the user's own modules, as against installed ones, and what they import."""

import ast
import contextlib
import dis
import os
import re
import sys
import sysconfig
import tokenize
import warnings
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import CodeType

OWN_PACKAGES = frozenset({"broker", "volunteer"})
USES_FILES = "__broker_files__"  # a marker among module names: the code makes `File` objects
USES_PLUGINS = "__broker_plugins__"  # another: it looks for entry points
COMPUTES_IMPORTS = "__broker_imports__"  # another: it imports a module whose name cannot be read from it
_IMPORTERS = frozenset({"import_module", "__import__"})
_PLUGIN_NAMES = frozenset({"entry_points", "iter_entry_points", "load_setuptools_entrypoints"})
_FILE_NAMES = ("File", "Command", "*")
MODULE_SUFFIXES = (*EXTENSION_SUFFIXES, ".py")

_INSTALL_FOLDERS = frozenset({"site-packages", "dist-packages"})


def is_installed(path: Path) -> bool:
    """Whether a path is in the standard library, among installed packages, or among their commands."""
    path = Path(os.path.realpath(path))
    if not _INSTALL_FOLDERS.isdisjoint(path.parts) or any(map(path.is_relative_to, _python_folders())):
        return True
    targets = (Path(folder) for folder, _ in target_folders() if Path(folder) in path.parents)
    return any(
        path.relative_to(folder).parts[0] in _recorded(folder, _dist_infos_now(folder)) for folder in targets
    )


def target_folders() -> list[tuple[str, tuple[str, ...]]]:
    """The other folders on the path that hold distributions, as `pip --target` leaves them, with those."""
    found = ((entry, _dist_infos_now(entry or ".")) for entry in sys.path if not entry.endswith("-packages"))
    return [(os.path.realpath(entry), listed) for entry, listed in found if listed]


def _dist_infos_now(folder: str | Path) -> tuple[str, ...]:
    try:
        status = os.stat(folder)
        return _dist_infos(str(folder), status.st_ino, status.st_mtime_ns)
    except (OSError, ValueError):
        return ()


@lru_cache(maxsize=64)
def _dist_infos(folder: str, *stamp: int) -> tuple[str, ...]:
    names = os.listdir(folder) if os.path.isdir(folder) else ()
    return tuple(sorted(name for name in names if name.endswith(".dist-info")))


@lru_cache(maxsize=16)
def _recorded(folder: Path, dist_infos: tuple[str, ...]) -> frozenset[str]:
    """The folder's entries that these have installed. The user's own may lie beside them."""
    found = set[str]()
    for name in dist_infos:
        with contextlib.suppress(OSError, ValueError):
            found.update(re.findall(r"(?m)^([\w.-]+)[/,]", (folder / name / "RECORD").read_text("utf-8")))
    return frozenset(found)


@cache
def _python_folders() -> list[Path]:
    names = ["stdlib", "platstdlib", "purelib", "platlib"]
    if sys.prefix != sys.base_prefix:
        names.append("scripts")
    return [Path(os.path.realpath(sysconfig.get_path(name))) for name in names]


class ModuleFinder:
    """Finds top-level modules in the folders of a search path, as `import` would, without running any."""

    def __init__(self, search_path: Sequence[str | Path]) -> None:
        self._folders = list(dict.fromkeys(Path(os.path.realpath(entry)) for entry in search_path))
        self._roots = {folder for folder in self._folders if not is_installed(folder)}
        self._entries = [Path(entry).absolute() for entry in search_path if not is_installed(Path(entry))]
        self._targets = dict(target_folders())

    def find(self, name: str) -> list[Path] | None:
        """The file or folders of a module of the user's; empty if it is installed, None if nowhere."""
        if (
            name in OWN_PACKAGES
            or name in sys.builtin_module_names
            or name.startswith(("__main__", "__broker_"))
        ):
            return []
        places = _loaded_from(name) or self._search(name) or _found_by_hook(name)
        return [place for place in places if self._is_local(name, place)] if places else None

    def mapped(self, name: str) -> dict[str, Path]:
        """The modules in or below `name` that an editable install keeps elsewhere than their names say.

        Setuptools lists them in its import hook's module.
        """
        hooks = (sys.modules.get(str(getattr(finder, "__module__", ""))) for finder in sys.meta_path)
        lists = (
            getattr(hook, "MAPPING", {}) for hook in hooks if "editable" in getattr(hook, "__name__", "")
        )
        return {
            module: Path(place if os.path.exists(place) else f"{place}.py")
            for listed in lists
            for module, place in listed.items()
            if module.partition(".")[0] == name and Path(place).name != module
        }

    def loaded(self) -> set[str]:
        """The names of the user's modules that this process has imported."""
        names = (name for name in list(sys.modules) if "." not in name)
        return {name for name in names if any(self._is_local(name, place) for place in _loaded_from(name))}

    def candidates(self, name: str) -> list[Path]:
        """Where a module that has yet to be imported could appear, by way of any links on the path."""
        return [root / entry for root in self._entries for entry in (name, f"{name}.py")]

    def _is_local(self, name: str, place: Path) -> bool:
        folder = Path(os.path.realpath(place.parent))
        if place.name.partition(".")[0] != name or place.name in _recorded(
            folder, self._targets.get(str(folder), ())
        ):
            return False
        return folder in self._roots or not is_installed(folder)

    def _search(self, name: str) -> list[Path]:
        portions = []
        for folder in self._folders:
            if os.path.isfile(folder / name / "__init__.py"):
                return [folder / name]
            for suffix in MODULE_SUFFIXES:
                if os.path.isfile(folder / (name + suffix)):
                    return [folder / (name + suffix)]
            if os.path.isdir(folder / name):
                portions.append(folder / name)
        return portions


def _found_by_hook(name: str) -> list[Path]:
    """An editable install of a flat project is found by an import hook, and not on the path."""
    for finder in sys.meta_path:
        if "editable" in f"{type(finder).__module__} {getattr(finder, '__module__', '')}".lower():
            with contextlib.suppress(Exception):
                if spec := finder.find_spec(name, None):
                    return list(map(Path, spec.submodule_search_locations or [spec.origin or ""]))
    return []


def _loaded_from(name: str) -> list[Path]:
    try:
        # `getattr` would make a lazy module load itself.
        attributes = object.__getattribute__(sys.modules[name], "__dict__")
        places = list(attributes.get("__path__") or [attributes["__file__"]])
        return [Path(place) for place in places if os.path.exists(place)]
    except (AttributeError, KeyError, TypeError):
        return []


def imported_names(source: bytes, package: str = "") -> frozenset[str]:
    """The modules that the source imports anywhere, by statement or by `import_module("x")`.

    What it imports from a module is listed too, since that may be a module. `package` is the source's own.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return frozenset()  # The task that imports it will report the error.
    names = [USES_PLUGINS] * any(name.encode() in source for name in _PLUGIN_NAMES)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[:1] if node.level else []
            names.append(module := ".".join([*above, *filter(None, [node.module])]))
            names += (f"{module}.{alias.name}" for alias in node.names)
            names += [USES_FILES] * (
                node.module == "broker" and any(a.name in _FILE_NAMES for a in node.names)
            )
        elif isinstance(node, ast.Attribute) and node.attr in _FILE_NAMES:
            names += [USES_FILES] * (getattr(node.value, "id", None) == "broker")
        elif isinstance(node, ast.Call) and node.args:
            called = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
            if called in _IMPORTERS:
                given = getattr(node.args[0], "value", None)
                names.append(
                    given if isinstance(given, str) and not given.startswith(".") else COMPUTES_IMPORTS
                )
    return frozenset(name for name in names if name.partition(".")[0].isidentifier())


def top_level(names: Iterable[str]) -> frozenset[str]:
    return frozenset(name.partition(".")[0] for name in names)


@lru_cache(maxsize=1024)
def imported_by(code: CodeType) -> frozenset[str]:
    """Like `imported_names`, for compiled code, whose source may not exist."""
    names: set[str] = set()
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, listed, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME" and not level.argval:
            names.add(step.argval)
            names.update(f"{step.argval}.{name}" for name in listed.argval or ())
    if not _IMPORTERS.isdisjoint(code.co_names):
        names |= {COMPUTES_IMPORTS, *(text for text in code.co_consts if isinstance(text, str))}
    if not _PLUGIN_NAMES.isdisjoint(code.co_names):
        names.add(USES_PLUGINS)
    if "File" in code.co_names:
        names.add(USES_FILES)
    return frozenset(name for name in names if name.partition(".")[0].isidentifier())


def working_folder() -> str:
    try:
        return os.getcwd()
    except FileNotFoundError:
        return os.devnull


def script_path() -> str | None:
    """The running script; None in a notebook or a REPL, or under an installed command such as pytest."""
    return _own_file(getattr(sys.modules.get("__main__"), "__file__", None))


@lru_cache(maxsize=8)
def _own_file(path: str | None) -> str | None:
    return os.path.realpath(path) if path and os.path.isfile(path) and not is_installed(Path(path)) else None


def script_source() -> tuple[str, ...]:
    """The text of the running script, or of each cell that a notebook has run."""
    if path := script_path():
        return (_text_of(path),)
    cells = vars(sys.modules["__main__"]).get("In")
    return tuple(cell for cell in cells if isinstance(cell, str)) if isinstance(cells, list) else ()


@lru_cache(maxsize=8)
def _text_of(path: str) -> str:
    with contextlib.suppress(OSError, SyntaxError, ValueError), tokenize.open(path) as file:
        return file.read()
    return ""
