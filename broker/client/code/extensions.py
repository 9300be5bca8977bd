"""What a script has added to the libraries that its task uses, by an import or by patching a class."""

import ast
import contextlib
import functools
import sys
import warnings
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

from broker.client.code.local_modules import OWN_PACKAGES, script_source
from broker.common.pickling import SCRIPT_NAMES, usual_name
from broker.common.pickling.module_state import Change

_NOT_LIBRARIES = sys.stdlib_module_names | OWN_PACKAGES
_NEVER_EXTENDED = frozenset({"numpy"})  # nearly every package uses it, so that says nothing


def _top(module: object) -> str:
    return usual_name(module.partition(".")[0]) if isinstance(module, str) else ""


@functools.lru_cache(maxsize=4)
def _unused_imports(cells: tuple[str, ...]) -> list[str]:
    """The modules that the script imports and never mentions again, and so imports for their effect."""
    bound, used = dict[str, list[str]](), set[str]()
    for cell in cells:
        with (
            contextlib.suppress(SyntaxError, ValueError, RecursionError),
            warnings.catch_warnings(action="ignore"),
        ):
            for node in ast.walk(ast.parse(cell)):
                if isinstance(node, ast.Name):
                    used.add(node.id)
                elif isinstance(node, ast.Import):
                    for alias in node.names:
                        bound.setdefault(alias.asname or alias.name, []).append(alias.name)
                elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    for alias in node.names:
                        own = f"{node.module}.{alias.name}"
                        bound.setdefault(alias.asname or alias.name, []).extend([node.module, own])
    return [module for name, modules in bound.items() if name not in used for module in modules]


@functools.lru_cache(maxsize=256)
def _libraries_behind(package: str, modules_loaded: int) -> frozenset[str]:
    """The packages whose modules, classes or functions this package's modules hold."""
    found = set()
    for name, module in list(sys.modules.items()):
        if _top(name) == package and type(module) is ModuleType:
            for value in list(vars(module).values()):
                if issubclass(type(value), ModuleType | type | FunctionType):
                    found.add(_top(value.__name__ if type(value) is ModuleType else _definer(value)))
    return frozenset(found)


def _definer(value: Any) -> str | None:
    if type(value) is FunctionType:
        return value.__globals__.get("__name__")
    return vars(value).get("__module__") if issubclass(type(value), type) else None


def _sources(value: Any) -> Iterator[str]:
    """The modules that defined an attribute, or what it wraps."""
    inner = [getattr(value, name) for name in ("fget", "__func__") if name in vars(type(value))]
    with contextlib.suppress(AttributeError, TypeError):
        if type(value) is not FunctionType and hasattr(type(value), "__get__"):
            inner += object.__getattribute__(value, "__dict__").values()
    return filter(None, map(_definer, [value, *inner]))


class _Library:
    """The attributes that other code has put on a package, or on the classes at its top."""

    def __init__(self, module: ModuleType) -> None:
        self._name, self._sizes = module.__name__, list[int]()
        classes = (one for one in list(vars(module).values()) if _top(_definer(one)) == self._name)
        self._owners: list[Any] = [module, *(one for one in classes if type(one) is not FunctionType)]
        self._attributes = list(map(vars, self._owners))  # live views
        self._added: list[tuple[Any, str, str]] = []

    def added(self) -> list[tuple[Any, str, str]]:
        """The owner, the name and the defining module of each. It is looked for again once any has grown."""
        if self._sizes != (sizes := list(map(len, self._attributes))):
            self._sizes, passed = sizes, {self._name, *_NOT_LIBRARIES} - {"__main__"}
            self._added = [
                (owner, name, source)
                for owner in self._owners
                for name, value in list(vars(owner).items())
                for source in _sources(value)
                if _top(source) not in passed
            ]
        return self._added


_libraries = functools.lru_cache(maxsize=64)(_Library)


@functools.lru_cache(maxsize=64)
def _third_party(libraries: frozenset[str]) -> list[str]:
    return sorted(libraries - _NOT_LIBRARIES)


def extensions_of(libraries: frozenset[str], own_modules: Any) -> tuple[list[str], list[Change]]:
    """The modules to import before a task that uses these top-level packages, and the patches to make."""
    loaded = map(sys.modules.get, _third_party(libraries))
    used = {
        one.__name__: one for one in loaded if type(one) is ModuleType and one.__name__ not in SCRIPT_NAMES
    }
    imports, patches = dict[str, None](), dict[tuple[int, str], Change]()
    for name in _unused_imports(script_source()) if used else ():
        if name in sys.modules and (top := _top(name)) not in _NOT_LIBRARIES:
            extended = _libraries_behind(top, len(sys.modules)) - _NEVER_EXTENDED
            if top in used or not extended.isdisjoint(used):
                imports[name] = None
    for module in (module for name, module in used.items() if name not in own_modules):
        for owner, name, source in _libraries(module).added():
            if source in SCRIPT_NAMES or source in own_modules:
                if name in vars(owner):
                    patches[id(owner), name] = Change(owner, name, vars(owner)[name])
            elif source in sys.modules and module.__name__ in _libraries_behind(
                _top(source), len(sys.modules)
            ):
                imports[source] = None
    return list(imports), list(patches.values())
