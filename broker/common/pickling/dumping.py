"""Cloudpickle's pickler, mended where what it loads would differ from what was pickled."""

import copyreg
import dis
import enum
import functools
import importlib
import inspect
import linecache
import sys
import types
import typing
from collections.abc import Callable
from typing import Any

import cloudpickle

from broker.common.pickling import SCRIPT, SCRIPT_NAMES, SPAWNED_SCRIPT, reducers, usual_name
from broker.common.pickling.reducers import Later, Reduced
from broker.common.task_files import File, stored_file

_DEFINED_IN_PYTHON = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_LOOKS_UP_NAMES = frozenset({"globals", "eval", "exec", "get_type_hints"})

if SPAWNED_SCRIPT in sys.modules:  # no other process can import the script under this name either
    cloudpickle.register_pickle_by_value(types.ModuleType(SPAWNED_SCRIPT))


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """`store` takes charge of the contents of each `File`, and returns the fields of its `StoredFile`.

    What goes `to_node` may use more than cloudpickle's format, since only `loading.Unpickler` will read it.
    """

    def __init__(
        self, file: Any, store: Callable[[File], tuple[Any, ...]] | None = None, to_node: bool = False
    ) -> None:
        super().__init__(file, protocol=5)
        self._store, self._to_node = store, to_node
        self._script = vars(sys.modules["__main__"])
        # Each closure cell, and the empty cell that is pickled for it.
        self._cells: dict[int, tuple[types.CellType, types.CellType]] = {}

    def reducer_override(self, obj: Any) -> Reduced:
        kind: Any = type(obj)
        if reducer := reducers.BY_TYPE.get(kind):
            return reducer(obj)
        if kind is types.FunctionType:
            return self._function(obj)
        if kind is types.CodeType:  # cloudpickle drops its file's name, which a traceback needs
            rebuild, fields = self.dispatch_table[kind](obj)
            at = [type(field) for field in fields].index(str)
            return rebuild, (*fields[:at], "".join(obj.co_filename), *fields[at + 1 :])
        if kind is types.ModuleType and obj.__name__ == SPAWNED_SCRIPT:
            return importlib.import_module, ("__main__",)
        if kind is File and self._store:
            return stored_file, tuple(self._store(obj))
        if issubclass(kind, type):
            return self._class(obj)
        if issubclass(kind, BaseException):
            return reducers.exception(obj)
        if kind.__name__ == "RandomState" and kind.__module__.startswith("numpy."):
            return reducers.numpy_generator(obj)
        if kind.__name__ == "ufunc" and kind.__module__ == "numpy":
            return reducers.ufunc(obj)
        if kind.__name__ == "MaskedArray" and kind.__module__.startswith("numpy."):
            return reducers.masked_array(obj)
        if kind is object or (kind.__reduce_ex__ is object.__reduce_ex__ and _is_stateless(kind, obj)):
            return self._sentinel(obj)
        return NotImplemented

    def _function(self, function: types.FunctionType) -> Reduced:
        if reducers.is_single_dispatch(function) and not reducers.is_importable(function):
            return reducers.single_dispatch(function)
        reduced = super().reducer_override(function)
        if reduced is NotImplemented:
            return reduced
        rebuild, (code, namespace, _, defaults, closure), (state, slots), *rest = reduced
        if closure:  # cloudpickle would give each function its own copy of a variable that they share
            pairs = zip(function.__closure__ or (), closure, strict=True)
            closure = tuple(self._cells.setdefault(id(pair[0]), pair)[1] for pair in pairs)
        for read in filter(function.__globals__.__contains__, _read_by_classes(code)):
            slots["__globals__"][read] = function.__globals__[read]
        name, script = None, function.__globals__  # a spawned script's module has only a copy of these
        if script is self._script or script.get("__name__") == SPAWNED_SCRIPT:
            namespace[SCRIPT] = True
            name = function.__name__ if script.get(function.__name__) is function else None
            if self._to_node and not _LOOKS_UP_NAMES.isdisjoint(names_in(code)):
                slots["__globals__"] = _all_that_can_travel(script) | slots["__globals__"]
            elif self._to_node and "__subclasses__" in names_in(code):
                classes = {name: kind for name, kind in script.items() if _is_own_class(kind)}
                slots["__globals__"] = _all_that_can_travel(classes) | slots["__globals__"]
        if self._to_node:
            slots["__module__"] = usual_name(slots["__module__"])
        if self._to_node and (source := _source(code, code.co_filename)):
            slots["source"] = source
        return rebuild, (code, namespace, name, defaults, closure), (state, slots), *rest

    def _class(self, kind: Any) -> Reduced:
        reduced = super().reducer_override(kind)
        if reduced is NotImplemented or len(reduced) < 6:
            return reduced
        rebuild, args, (attributes, extra), *rest = reduced
        if issubclass(kind, enum.Enum):  # cloudpickle keeps only the name and the value of each member
            args[3].clear()
            args[3].update((name, member.value) for name, member in kind.__members__.items())
            for name in kind.__members__:
                attributes.pop(name, None)
            attributes.pop("_value2member_map_", None)
            extra["members"] = {
                name: {key: value for key, value in vars(member).items() if key != "__objclass__"}
                for name, member in kind.__members__.items()
            }
        # Without `__slots__` the rebuilt class would have another layout.
        elif "__slots__" in attributes and typing.NamedTuple not in args[2]:
            args[3]["__slots__"] = attributes["__slots__"]
        if self._to_node and kind.__module__ == SPAWNED_SCRIPT:
            attributes["__module__"] = "__main__"
        if kind.__qualname__ != kind.__name__:
            attributes["__qualname__"] = kind.__qualname__
        named = {"global": True} if self._script.get(kind.__name__) is kind else None
        return rebuild, (*args[:-1], named), (attributes, extra), *rest

    def _sentinel(self, marker: object) -> Reduced:
        """An object with no state is told apart by `is`, so it must be the very one that a module names."""
        bare = type(marker) is object
        for module in list(sys.modules) if bare else [type(marker).__module__]:
            found = sys.modules.get(module)
            importable = type(found) is types.ModuleType and vars(found) is not self._script
            if importable and (name := _name_in(vars(found), marker)):
                return getattr, (found, name)
        if name := _name_in(self._script, marker):
            script = Later(importlib.import_module, "__main__")
            fresh = Later(object.__new__, type(marker)) if not bare else Later(object)
            if self._to_node:
                return dict.setdefault, (Later(vars, script), name, fresh)
            return getattr, (script, name, fresh)
        return NotImplemented


def _is_own_class(value: object) -> bool:
    return isinstance(value, type) and value.__module__ in SCRIPT_NAMES


def _is_stateless(kind: Any, value: object) -> bool:
    return (
        kind.__new__ is object.__new__
        and kind.__init__ is object.__init__
        and kind.__reduce__ is object.__reduce__
        and kind.__flags__ & _DEFINED_IN_PYTHON
        and kind not in copyreg.dispatch_table
        and not hasattr(kind, "__slots__")
        and getattr(value, "__dict__", None) == {}
    )


def _name_in(namespace: dict[str, Any], value: object) -> str | None:
    return next((name for name, other in list(namespace.items()) if other is value), None)


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """The global names and the attributes that the code, or any function inside it, uses."""
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.lru_cache(maxsize=1024)
def _read_by_classes(code: types.CodeType) -> tuple[str, ...]:
    """The globals that the bodies of the classes inside it may read. Cloudpickle omits them."""
    found, own = list[str](), {"__name__", "__annotations__"}
    for step in () if code.co_flags & inspect.CO_OPTIMIZED else dis.get_instructions(code):
        if step.opname == "STORE_NAME":
            own.add(step.argval)
        elif step.opname in ("LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS") and step.argval not in own:
            found.append(step.argval)
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return (*found, *(name for constant in inner for name in _read_by_classes(constant)))


@functools.lru_cache(maxsize=1024)
def _source(code: types.CodeType, file: str) -> tuple[int, tuple[str, ...]] | None:
    """The function's own lines, and no others of its file, for tracebacks."""
    last = max((end for _, end, _, _ in code.co_positions() if end), default=0)
    lines = linecache.getlines(file)[code.co_firstlineno - 1 : last]
    return (code.co_firstlineno, tuple(lines)) if lines else None


class _Discard:
    def write(self, data: object) -> None:
        pass


def _all_that_can_travel(script: dict[str, Any]) -> dict[str, Any]:
    """Every global of the script that can be pickled, for code that looks globals up by name."""
    found = {}
    for name, value in list(script.items()):
        if not name.startswith("__"):
            try:
                Pickler(_Discard()).dump(value)
            except Exception:
                continue
            found[name] = value
    return found
