"""Pickling a task, noting what else must travel with it."""

import pathlib
import types
from collections.abc import Callable
from typing import Any

from broker.client.futures import TaskFuture
from broker.client.local_modules import USES_FILES, imported_by
from broker.client.pitfalls import is_generator
from broker.client.task import Task
from broker.common.pickling import reducers, result_of
from broker.common.pickling.dumping import Pickler
from broker.common.task_files import File, StoredFile

_NAMED = (type, types.FunctionType, types.BuiltinFunctionType, reducers.CACHED_FUNCTION)


class TaskPickler(Pickler):
    """Adds the top-level modules that a pickle needs to `modules`, and notes the user's generators."""

    def __init__(
        self,
        file: Any,
        modules: set[str],
        store: Callable[[File], StoredFile],
        refer: Callable[[object], str],
        is_function: bool,
    ) -> None:
        super().__init__(file, store, to_node=True)
        self.generators: list[object] = []
        self._modules, self._refer, self._is_function = modules, refer, is_function

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        name = kind.__module__
        if isinstance(obj, Task | TaskFuture):
            if isinstance(obj, TaskFuture):
                self._modules.update(obj._pending.modules)
            return result_of, (self._refer(obj),)
        if kind is types.CodeType:
            self._modules.update(imported_by(obj))
        elif isinstance(obj, types.ModuleType):
            name = obj.__name__
        elif isinstance(obj, _NAMED):
            name = obj.__module__
        elif is_generator(obj):
            self.generators.append(obj)
        elif self._is_function and kind in reducers.AFRESH:
            return reducers.AFRESH[kind](obj)
        elif kind is pathlib.WindowsPath:  # which a node could not make
            return pathlib.PureWindowsPath, (str(obj),)
        elif callable(obj) and isinstance(own := getattr(obj, "__dict__", {}).get("__module__"), str):
            self._modules.add(own.partition(".")[0])  # a decorator's object, which may pickle as its name
        if obj is File or kind is File:
            self._modules.add(USES_FILES)
        if isinstance(name, str):
            self._modules.add(name.partition(".")[0])
        return super().reducer_override(obj)
