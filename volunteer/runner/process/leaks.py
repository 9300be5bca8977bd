"""Notices what tasks leave in the user's own modules.

A cached result that rested on what another function had left would outlive the mending of that function.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from broker.common.pickling import module_state
from broker.common.pickling.function_snapshots import Functions
from broker.common.pickling.snapshots import Snapshot, snapshots_of


class Leaks:
    """An import hook. What one module does to another as it is imported is no leak."""

    def __init__(self, code: str) -> None:
        self._code, self._tops = f"{code}{os.sep}", {name.removesuffix(".py") for name in os.listdir(code)}
        self._modules: dict[str, ModuleType] = {}
        self._taken: list[tuple[list[Snapshot], Functions]] = []
        self._depth, self._found = 0, False
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)

    def found(self) -> bool:
        """Between tasks."""
        module_state.begin("")
        return self._differ()

    def _differ(self) -> bool:
        return self._found or any(
            any(functions.changes()) or any(any(one.changes(self._modules)) for one in snapshots)
            for snapshots, functions in self._taken
        )

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name.partition(".")[0] in self._tops else None
        if not spec or not (spec.origin or "").startswith(self._code):
            return None
        execute = spec.loader.exec_module

        def execute_and_note(module: ModuleType) -> None:
            self._found = self._found if self._depth else self._differ()
            self._depth += 1
            try:
                execute(module)
                self._modules[name] = module
            finally:
                self._depth -= 1
                if not self._depth:
                    self._take_snapshots()

        spec.loader.exec_module = execute_and_note
        return spec  # type: ignore[no-any-return]

    def _take_snapshots(self) -> None:
        self._taken = []
        for module in self._modules.values():
            taken = snapshots_of(module)
            self._taken.append((taken, Functions(taken, lambda file: file.startswith(self._code))))
