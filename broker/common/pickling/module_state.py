"""Gives modules on a node what the submitter's script has set in them, for the length of one task."""

import collections
import contextlib
import importlib
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
DEFAULTS = ("__defaults__", "__kwdefaults__")
CELL = "cell_contents"
_ABSENT = object()
_undoing: list[Callable[[], object]] = []
_caches: dict[tuple[int, str], Callable[[], object]] = {}  # how to undo each, by its owner and its name
_brought: set[tuple[int, str]] = set()  # the owner and the name of each change since the last `undo`
_kept: set[tuple[int, str]] = set()  # those that came with an initializer, which has had the last word
_function = ""  # whose tasks may share those


class Change(NamedTuple):
    """An attribute of a module, or of a class, a function or a cell there, that has changed since import."""

    owner: Any
    name: str
    value: Any
    in_place: bool = False  # it is still the same object, which other names may refer to
    deleted: bool = False
    is_cache: bool = False  # what it holds was worked out from another change; one function's tasks share it


def import_all(modules: Sequence[str]) -> None:
    """As the script has. One that the node lacks is in the report, and may not be needed."""
    for name in modules:
        with contextlib.suppress(ImportError):
            importlib.import_module(name)


def with_changes(imported: None, changes: Sequence[Change], function: T) -> T:
    """Make the changes and return `function`. A pickle gives it the result of `import_all` first."""
    for change in changes:
        _brought.add(key := (id(change.owner), change.name))
        if key in _kept:
            continue
        if not change.is_cache:
            _undoing.append(_make(change))
        elif key not in _caches:
            _caches[key] = _make(change)
    return function


def with_globals(names: Sequence[tuple[Any, str, Any]], initializer: Callable[..., T], *args: Any) -> T:
    """Call it, once each name in its module stands for its value again. None is the script."""
    for module, name, value in names:
        _brought.add((id(owner := module or sys.modules["__main__"]), name))
        setattr(owner, name, value)
    return initializer(*args)


def _make(change: Change) -> Callable[[], object]:
    """Returns how to undo it."""
    owner, name, value, in_place, deleted, is_cache = change
    if is_cache and (clear := getattr(value, "cache_clear", None)):
        clear()
        return clear  # type: ignore[no-any-return]
    old = getattr(owner, name) if name in (*DEFAULTS, CELL) else vars(owner).get(name, _ABSENT)
    alike = type(old) is type(value) and getattr(old, "shape", None) == getattr(value, "shape", None)
    if in_place and alike and (contents := _contents(old)) is not None:
        _fill(old, _contents(value))
        return partial(_fill, old, contents)
    _set(owner, name, _ABSENT if deleted else value)
    return partial(_set, owner, name, old)


def begin(function: str) -> None:
    """A task of this function is about to be loaded. Another function may have brought other changes."""
    global _function
    while function != _function and _caches:
        _caches.popitem()[1]()
    _function = function


def is_changed() -> bool:
    return bool(_undoing)


def keep() -> None:
    """The changes so far stay for good, with whatever has been made of them since."""
    _kept.update(_brought)
    _undoing.clear()
    _caches.clear()


def undo() -> None:
    _brought.clear()
    while _undoing:
        _undoing.pop()()


def _set(owner: Any, name: str, value: Any) -> None:
    if value is not _ABSENT:
        setattr(owner, name, value)
    elif name in vars(owner):
        delattr(owner, name)


def _slots(kind: type) -> list[str]:
    names = (name for base in kind.__mro__ for name, one in vars(base).items() if type(one) is _MEMBER)
    return [name for name in names if name not in ("__dict__", "__weakref__")]


_MEMBER = type(partial.func)
_Contents = tuple[Any, dict[str, Any], dict[str, Any]]  # its items, its attributes and its slots


def _contents(value: Any) -> _Contents | None:
    """A shallow copy of all that it holds. None if compiled code keeps part of that out of reach."""
    kind: Any = type(value)
    items: Any = None
    if kind is getattr(sys.modules.get("numpy"), "ndarray", None):
        return value.copy(), {}, {}
    if isinstance(value, dict):
        items = list(value.items())
    elif isinstance(value, list | set | bytearray | collections.deque):
        items = list(value)
    elif kind.__new__ is not object.__new__ and kind.__name__ != "SimpleNamespace":
        return None
    own = _slots(kind) if items is None else []
    return (
        items,
        dict(getattr(value, "__dict__", {})),
        {n: getattr(value, n) for n in own if hasattr(value, n)},
    )


def _fill(target: Any, contents: Any) -> None:
    items, attributes, slots = contents
    if hasattr(items, "shape"):
        target[...] = items
    elif items is not None:
        target.clear()
        if isinstance(target, dict):
            for key, item in items:
                target[key] = item
        else:
            (target.update if isinstance(target, set) else target.extend)(items)
    if hasattr(target, "__dict__"):
        vars(target).clear()
        vars(target).update(attributes)
    for name, item in slots.items():
        object.__setattr__(target, name, item)
