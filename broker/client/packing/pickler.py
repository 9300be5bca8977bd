"""Pickling a task, noting what else must travel with it."""

import enum
import os
import pickle
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

from broker.client.code.local_modules import USES_FILES, imported_by, script_source
from broker.client.packing import class_ids
from broker.client.results.futures import PendingBatch, TaskFuture
from broker.client.task import Task
from broker.common.pickling import changes, reducers, result_of, usual_name
from broker.common.pickling.dumping import Pickler
from broker.common.pickling.snapshots import is_generator
from broker.common.task_files import File, StoredFile

_NAMED = (type, types.FunctionType, types.BuiltinFunctionType, reducers.CACHED_FUNCTION)
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType)


def _as_of_os_path(value: Any) -> reducers.Reduced:
    """`os.path` is another module on another system, unless the script has asked for this one by its name."""
    name = value.__name__
    if value is not os.path and getattr(os.path, name, None) is not value:
        return None
    if any(os.path.__name__ in text for text in script_source()) or value is os.fspath:
        return None
    return reducers.attribute_of(*(("os", "path") if value is os.path else ("os.path", name)))


class TaskPickler(Pickler):
    """Notes the modules that a pickle needs, and the user's generators."""

    def __init__(
        self,
        file: Any,
        store: Callable[[File], StoredFile],
        refer: Callable[[object], str],
        is_function: bool,
        for_cache: bool = False,
    ) -> None:
        super().__init__(file, store, to_node=True)
        self.generators: list[object] = []
        self.modules: set[str] = set()
        self.parents: list[PendingBatch] = []  # whose modules their results may need
        self._refer, self._is_function, self._for_cache = refer, is_function, for_cache

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        name = kind.__module__
        if isinstance(obj, Task | TaskFuture):
            if isinstance(obj, TaskFuture):
                self.parents.append(obj._pending)
            return result_of, (self._refer(obj),)
        if (obj is os.path or kind in _FUNCTIONS) and (reduced := _as_of_os_path(obj)):
            return reduced
        if kind is types.CodeType:
            self.modules.update(imported_by(obj))
        elif isinstance(obj, types.ModuleType):
            name = obj.__name__
        elif isinstance(obj, _NAMED):
            # What is pickled whole brings its module's code along, but does not import it.
            name = obj.__module__
            if isinstance(name, str) and not reducers.is_importable(obj):
                name = f"{usual_name(name.partition('.')[0])}.<whole>"
                if isinstance(obj, type):
                    class_ids.identify(obj, replaces=self._for_cache)
        elif is_generator(obj):
            self.generators.append(obj)
        elif self._is_function and kind in reducers.RECREATED:
            return reducers.RECREATED[kind](obj)
        elif kind.__name__ == "memmap" and name.startswith("numpy") and obj.mode in ("r+", "w+"):
            self.modules.add("numpy")
            return changes.memory_map, (obj.view(sys.modules["numpy"].ndarray), str(obj.filename))
        elif callable(obj) and isinstance(own := getattr(obj, "__dict__", {}).get("__module__"), str):
            self.modules.add(usual_name(own))  # a decorator's object, which may pickle as its name
        if obj is File or kind is File:
            self.modules.add(USES_FILES)
        if isinstance(name, str):
            self.modules.add(usual_name(name))
        return super().reducer_override(obj)


class PartPickler(TaskPickler):
    """Refers to the objects that are in other pickles already, where a plain one would copy them."""

    parts: Mapping[int, tuple[str, int, int]]  # by `id`: the fields of a `Stored`, and a place in its memo

    def persistent_id(self, obj: Any) -> tuple[str, int, int] | None:
        return self.parts.get(id(obj))


def changeable(pickler: TaskPickler) -> dict[int, tuple[int, Any]]:
    """The objects in its memo whose identity could matter: by `id`, each one's place there, and itself."""
    memo: dict[int, tuple[int, Any]] = pickler.memo.copy()
    kinds = {kind: has_identity(kind) for kind in {type(entry[1]) for entry in memo.values()}}
    return {key: entry for key, entry in memo.items() if kinds[type(entry[1])]}


def has_identity(kind: type) -> bool:
    if issubclass(kind, (*_NAMED, types.ModuleType, types.CodeType, enum.Enum, pickle.PickleBuffer)):
        return False
    by_value = kind.__hash__ is not None and kind.__hash__ is not object.__hash__
    return not (
        by_value and kind.__module__.partition(".")[0] in ("builtins", "numpy", *sys.stdlib_module_names)
    )
