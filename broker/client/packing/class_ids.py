"""Gives a class that is pickled whole the same id in every run of a script, where cloudpickle draws one.

A result is then an instance of the script's own class, even if another process submitted its task.
"""

import enum
import hashlib
import sys
import threading
import types
from collections import Counter

import cloudpickle

from broker.client.packing.identity import function_identity
from broker.common.pickling import usual_name
from broker.common.pickling.reducers import is_importable

_IDS = cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS
_CLASSES = cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID
_DEFINED_IN_PYTHON = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_CONSTANT = (type(None), bool, int, float, str, bytes)
_given: Counter[str] = Counter()
_lock = threading.RLock()


def incidental(kind: type) -> tuple[str, ...]:
    """Its attributes that say nothing of what it does. A dataclass's own docstring may hold addresses."""
    made_up = "__dataclass_fields__" in vars(kind) and str(kind.__doc__).startswith(f"{kind.__name__}(")
    return ("__slotnames__", "__firstlineno__", *["__doc__"] * made_up)


def _shape(kind: type) -> str:
    """Its name, bases, constants and code. Classes that share it can be rebuilt in each other's place."""
    bases = [_IDS.get(one) or f"{one.__module__}.{one.__qualname__}" for one in (type(kind), *kind.__bases__)]
    parts: list[object] = [usual_name(kind.__module__), kind.__qualname__, bases]
    for name, value in vars(kind).items():
        if isinstance(value, classmethod | staticmethod | property):
            value = value.fget if isinstance(value, property) else value.__func__
        elif isinstance(value, enum.Enum):
            value = value.value
        if type(value) is types.FunctionType:
            parts.append((name, function_identity(value)[1]))
        elif type(value) in _CONSTANT and name not in incidental(kind):
            parts.append((name, hex(value) if type(value) is int else value))
        elif not name.startswith("_") or type(value) is types.MemberDescriptorType:
            parts.append(name)
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def identify(kind: type, replaces: bool) -> None:
    """If it `replaces`, a global of the script takes the id of the like class that a cell defined before."""
    if kind in _IDS or not kind.__flags__ & _DEFINED_IN_PYTHON or is_importable(kind):
        return
    with _lock:
        for other in (type(kind), *kind.__bases__):
            identify(other, replaces)
        if kind in _IDS:
            return
        shape = name = _shape(kind)
        is_global = vars(sys.modules["__main__"]).get(kind.__name__) is kind
        if _given[shape] and not (replaces and is_global):
            name = f"{shape}-{_given[shape]}"
        if (earlier := _CLASSES.get(name)) is not None:
            del _IDS[earlier]
        _given[shape] += 1
        _IDS[kind], _CLASSES[name] = name, kind


def is_drawn(text: str) -> bool:
    """Whether it is the id that cloudpickle has drawn for a `TypeVar`."""
    return len(text) == 32 and not isinstance(_CLASSES.get(text, type), type)
