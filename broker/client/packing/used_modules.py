"""The modules that a batch's tasks use, and so that their results may need."""

import contextlib
from collections.abc import Iterable, Sequence

from broker.client.code.local_modules import COMPUTES_IMPORTS
from broker.client.packing.pickles import Pickles
from broker.client.packing.references import Reference, References
from broker.common.errors import InputError

NO_MODULES = frozenset[str]()
_UNKNOWN = frozenset({"__main__", COMPUTES_IMPORTS})  # of a batch that another process submitted


class UsedModules:
    """Tell it of each task that another of its batch may depend on."""

    def __init__(self, pickles: Pickles, references: References) -> None:
        self._pickles, self._references = pickles, references
        self._own: dict[str, tuple[frozenset[str], Sequence[str]]] = {}  # with its inputs, by reference
        self._all: dict[str, frozenset[str]] = {}

    def note(self, position: int, modules: frozenset[str], inputs: Sequence[str]) -> None:
        """`inputs` are the tasks whose results it takes."""
        self._own[str(position)] = (modules, inputs)

    def _own_of(self, task: str) -> tuple[frozenset[str], Sequence[str]]:
        if task not in self._own:
            if future := self._references.futures.get(task):
                self._own[task] = (frozenset(future._pending.modules) or _UNKNOWN, ())
            elif later := self._references.later.get(int(task)):
                with contextlib.suppress(InputError):  # which is raised in its own turn
                    pickled = self._pickles.scan((later.function, later.args, later.kwargs), f"task {task}")
                    self._own[task] = (pickled.modules, references_in(pickled.files))
        return self._own.get(task, (NO_MODULES, ()))

    def behind(self, inputs: Sequence[str]) -> frozenset[str]:
        """Those of these tasks, and of all the tasks whose results have led to theirs."""
        waiting, entered = [task for task in inputs if task not in self._all], set[str]()
        while waiting:  # parents first; the broker will refuse a cycle
            own, parents = self._own_of(task := waiting[-1])
            if task not in entered:
                entered.add(task)
                waiting += (one for one in parents if one not in self._all and one not in entered)
            elif waiting.pop() not in self._all:
                self._all[task] = _union([own, *(self._all.get(one, NO_MODULES) for one in parents)])
        return _union(self._all[task] for task in inputs)


def _union(sets: Iterable[frozenset[str]]) -> frozenset[str]:
    """It is one of them if it can be, since a large graph has few that differ."""
    found = NO_MODULES
    for one in sets:
        found = found if one <= found else one if found <= one else found | one
    return found


def references_in(files: Iterable[str]) -> list[str]:
    return [name for name in files if isinstance(name, Reference)]
