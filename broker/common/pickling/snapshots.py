"""Finds what has been set, or changed in place, in a module and its classes since a snapshot of them."""

import enum
import pickle
import random
import sys
import zlib
from collections.abc import Iterator
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

from broker.common.pickling import SCRIPT_NAMES
from broker.common.pickling.module_state import Change

# A change in place beyond these is not noticed, since every submit would have to read it all.
MOST_OBJECT_BYTES, MOST_ARRAY_BYTES = 1_000_000, 64_000_000
_CONSTANT = (type(None), bool, int, float, complex, str, bytes, range, type, ModuleType, enum.Enum)
_CODE = (FunctionType, BuiltinFunctionType, property, staticmethod, classmethod)
UNKNOWN = object()  # stands in a snapshot for a value that is known to have been another


def is_generator(value: object) -> bool:
    """Whether it is a random generator of the user's own, whose state a pickle would copy."""
    kind = type(value)
    if issubclass(kind, random.Random):
        return value is not vars(random)["_inst"] and not issubclass(kind, random.SystemRandom)
    if kind.__name__ in ("Generator", "RandomState") and kind.__module__.startswith("numpy.random"):
        return value is not sys.modules["numpy.random.mtrand"]._rand
    return kind.__name__ == "Generator" and kind.__module__.startswith("torch")


class _Enough(Exception):
    pass


class _Fingerprinter(pickle.Pickler):
    def __init__(self) -> None:
        super().__init__(self, 5, buffer_callback=self._take_buffer)
        self.checksum = self._objects = self._arrays = 0

    def write(self, data: Any) -> None:
        self.checksum, self._objects = zlib.crc32(data, self.checksum), self._objects + len(data)
        if self._objects > MOST_OBJECT_BYTES:
            raise _Enough

    def _take_buffer(self, buffer: pickle.PickleBuffer) -> None:
        part = buffer.raw()[: max(MOST_ARRAY_BYTES - self._arrays, 0)]
        self.checksum, self._arrays = zlib.crc32(part, self.checksum), self._arrays + len(part)

    def reducer_override(self, value: Any) -> Any:
        """What cannot be pickled, such as a lock, must not hide a change beside it."""
        if value is int:
            return NotImplemented
        if issubclass(type(value), (type, ModuleType, *_CODE)) or is_generator(value):
            return int, (id(value) if not is_generator(value) else 0,)
        try:
            reduced = value.__reduce_ex__(5)
        except Exception:
            return int, (0,)
        return (int, (id(value),)) if isinstance(reduced, str) else _without_class(reduced)


def _without_class(reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """Pickle insists that `__newobj__` be given the class itself. This pickle is never loaded."""
    return int, *reduced[1:]


def fingerprint(value: Any) -> int | None:
    """It changes when the value is changed in place. None for what cannot be."""
    if issubclass(type(value), (*_CONSTANT, *_CODE)):
        return None
    pickler = _Fingerprinter()
    try:
        pickler.dump(value)
    except _Enough:
        return hash((pickler.checksum, len(value) if type(value) in (list, dict, set) else 0))
    except Exception:
        return None
    return pickler.checksum


def is_state(name: str) -> bool:
    return not (name.startswith("__") and name.endswith("__")) and name != "_abc_impl"


class Snapshot:
    """The attributes of a module or a class, and a fingerprint of each that can change in place."""

    def __init__(self, owner: Any) -> None:
        self.owner, self.values = owner, {n: v for n, v in list(vars(owner).items()) if is_state(n)}
        prints = ((name, fingerprint(value)) for name, value in self.values.items())
        self.prints = {name: found for name, found in prints if found is not None}
        self._foreign: dict[str, bool] = {}

    def differences(self, later: "Snapshot") -> set[str]:
        """The names that stand for other data in a snapshot from after a reload."""

        def data(taken: Snapshot, name: str) -> object:
            value = taken.values.get(name)
            return taken.prints.get(name, repr(value) if type(value) in _CONSTANT else None)

        return {name for name in later.values if data(self, name) != data(later, name)}

    def changes(self, own_modules: Any) -> Iterator[Change]:
        """`own_modules` holds the names of the user's modules."""
        now = dict(vars(self.owner))
        for name, value in now.items():
            if value is not self.values.get(name, UNKNOWN):
                submodule = type(value) is ModuleType and value.__name__.endswith(f".{name}")
                if is_state(name) and not submodule and not is_generator(value):
                    yield Change(self.owner, name, value)
            elif name in self.prints and fingerprint(value) != self.prints[name]:
                if name not in self._foreign:
                    self._foreign[name] = is_of_library(value, own_modules)
                if not self._foreign[name]:
                    yield Change(self.owner, name, value, in_place=True)
        yield from (Change(self.owner, name, None, deleted=True) for name in self.values if name not in now)


def is_of_library(value: Any, own_modules: Any) -> bool:
    """Such as `sys.path`, which the user's module has only imported."""
    return any(
        any(other is value for other in list(vars(module).values()))
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and name not in own_modules and name not in (*SCRIPT_NAMES, "builtins")
    )


def snapshots_of(module: ModuleType) -> list[Snapshot]:
    """The module's own, and one for each class that it defines."""
    classes = (
        value
        for value in list(vars(module).values())
        if issubclass(type(value), type) and not issubclass(value, enum.Enum)
        if vars(value).get("__module__") == module.__name__
    )
    return [Snapshot(module), *map(Snapshot, dict.fromkeys(classes))]
