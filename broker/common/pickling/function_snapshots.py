"""Finds what has changed in a module's functions: their attributes, defaults, closures and registrations."""

import contextlib
import functools
import operator
import weakref
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType
from typing import Any, NamedTuple

from broker.common.pickling.module_state import CELL, DEFAULTS, Change
from broker.common.pickling.reducers import CACHED_FUNCTION, Later, is_single_dispatch
from broker.common.pickling.snapshots import (
    UNKNOWN,
    Snapshot,
    fingerprint,
    is_generator,
    is_of_library,
    is_state,
)

REGISTER = functools.singledispatch(print).register.__code__
_OF_WRAPPERS = ("register", "dispatch", "registry", "_clear_cache", "cache_parameters")
_LONGEST_WAY = 10


class Place(Later):
    """Pickles as the node's own function, or a part of one, found from its module or its class."""

    def __init__(self, name: str, function: Callable[..., Any], *args: Any) -> None:
        super().__init__(function, *args)
        self.__name__ = name  # of the module's attribute that leads to it

    def attribute(self, name: str) -> "Place":
        return Place(self.__name__, getattr, self, name)

    def item(self, key: int | str) -> "Place":
        return Place(self.__name__, operator.getitem, self, key)


class Key(NamedTuple):
    """One value that a function holds."""

    kind: str  # "attribute", "closure", or one of `DEFAULTS`
    name: Any  # a number for a default by position


def _closure(function: Any) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is empty
            found[name] = cell.cell_contents
    return found


class Function:
    """What one function held when its snapshot was taken."""

    def __init__(self, function: Any, place: Place, cells: Sequence[str]) -> None:
        """`cells` are the names in its closure that are the user's."""
        self.function, self.place, self._cells = function, place, cells
        self.values = self._held()
        prints = ((key, fingerprint(value)) for key, value in self.values.items())
        self.prints = {key: found for key, found in prints if found is not None}

    def _held(self) -> dict[Key, Any]:
        function = self.function
        names = [name for name in list(vars(function)) if is_state(name) and name not in _OF_WRAPPERS]
        held = {Key("attribute", name): vars(function)[name] for name in names}
        if type(function) is FunctionType:
            held |= {Key(DEFAULTS[0], n): value for n, value in enumerate(function.__defaults__ or ())}
            held |= {Key(DEFAULTS[1], name): value for name, value in (function.__kwdefaults__ or {}).items()}
        if self._cells:
            held |= {Key("closure", n): value for n, value in _closure(function).items() if n in self._cells}
        return held

    def is_constant(self) -> bool:
        """Whether it can change only by gaining an attribute, or other defaults."""
        plain = all(key.kind == DEFAULTS[0] and value is not UNKNOWN for key, value in self.values.items())
        return plain and not self.prints and not self._cells and type(self.function) is FunctionType

    def cell(self, name: str) -> Place:
        return self.place.attribute("__closure__").item(self.function.__code__.co_freevars.index(name))

    def changes(self) -> Iterator[Change]:
        now = self._held()
        changed = {key: False for key, value in now.items() if value is not self.values.get(key, UNKNOWN)}
        for key in self.prints.keys() & now.keys() - changed.keys():
            # What a module holds too is sent for that module, if at all, and must stay one object.
            if fingerprint(now[key]) != self.prints[key] and not is_of_library(now[key], ()):
                changed[key] = True
        gone = self.values.keys() - now.keys()
        for key in (key for key in now if key in changed and not is_generator(now[key])):
            if key.kind == "attribute":
                yield Change(self.place, key.name, now[key], changed[key])
            elif key.kind == "closure":
                yield Change(self.cell(key.name), CELL, now[key], changed[key])
                if self.function.__code__ is REGISTER:
                    yield Change(self.cell("dispatch_cache"), CELL, Later(weakref.WeakKeyDictionary))
        for key in sorted(key for key in gone if key.kind == "attribute"):
            yield Change(self.place, key.name, None, deleted=True)
        for kind in sorted({key.kind for key in (*changed, *gone)}.intersection(DEFAULTS)):
            # The others stay the node's own, since a function may know a default by its identity.
            own = self.place.attribute(kind)
            sent = {k.name: now[k] if k in changed else own.item(k.name) for k in now if k.kind == kind}
            yield Change(self.place, kind, (tuple(sent.values()) if kind == DEFAULTS[0] else sent) or None)


class Functions:
    """Those that a module and its classes define, under any decorators."""

    def __init__(self, taken: Sequence[Snapshot], is_own: Callable[[str], bool]) -> None:
        """`taken` is from `snapshots_of`, and `is_own` says whether a file is the user's."""
        self._module, self._is_own = taken[0].owner.__name__, is_own
        self.all: dict[int, Function] = {}
        classes = {id(value): name for name, value in taken[0].values.items()}
        for snapshot in taken:
            owner = snapshot.owner
            top = classes.get(id(owner), "")
            start = Place(top, vars, Later(getattr, taken[0].owner, top) if top else owner)
            for name, value in list(vars(owner).items()):
                self._visit(value, Place(top or name, operator.getitem, start, name), 0)
        self.sort()

    def sort(self) -> None:
        """Most functions can be checked at a glance. Call it again after editing their snapshots."""
        self._others = [one for one in self.all.values() if not one.is_constant()]
        self._constant = [
            (one, one.function, one.function.__defaults__) for one in self.all.values() if one.is_constant()
        ]

    def _visit(self, value: Any, place: Place, depth: int) -> None:
        kind = type(value)
        if depth > _LONGEST_WAY or id(value) in self.all:
            return
        if kind in (staticmethod, classmethod, property):
            for name in ("fget", "fset") if kind is property else ("__func__",):
                self._visit(getattr(value, name), place.attribute(name), depth + 1)
        if kind not in (FunctionType, CACHED_FUNCTION):
            return
        # A library's wrapper may claim its function's file, as Hypothesis's do, but not its globals.
        own = kind is FunctionType and self._is_own(str(value.__globals__.get("__file__")))
        made = own and (depth or "<locals>" in value.__qualname__)  # no other module's snapshot has it
        if getattr(value, "__module__", None) != self._module and not made:
            return
        cells = [name for name in value.__code__.co_freevars if name != "__class__"] if own else []
        self.all[id(value)] = function = Function(value, place, cells)
        if "__wrapped__" in vars(value):
            self._visit(value.__wrapped__, place.attribute("__wrapped__"), depth + 1)
        for name, inner in _closure(value).items() if cells else ():
            self._visit(inner, function.cell(name).attribute(CELL), depth + 1)
        if kind is FunctionType and is_single_dispatch(value):
            self.all[id(value.register)] = Function(value.register, place.attribute("register"), ["registry"])

    def changes(self) -> Iterator[Change]:
        touched = [
            one
            for one, function, defaults in self._constant
            if function.__defaults__ is not defaults or function.__dict__ or function.__kwdefaults__
        ]
        for one in (*self._others, *touched):
            yield from one.changes()
