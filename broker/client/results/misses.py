"""Warns of what a task looked for and did not find, where this machine has it."""

import contextlib
import glob
import itertools
import os
import re
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from broker.client.code import imported
from broker.client.code.local_modules import ModuleFinder, script_path, script_source, working_folder
from broker.client.connection import Connection
from broker.client.results.task_warnings import MOST_RAISED, Raised
from broker.common.errors import BrokerError, InputError
from broker.common.system import WINDOWS
from broker.common.text.terminal import plain_line
from broker.model.replies import MOST_WARNINGS, Result

MOST_NAMED = 4
_OF_TERMINAL = ("COLUMNS", "LINES", "TERM", "NO_COLOR", "FORCE_COLOR")  # a task has none
_TICK = 0.05  # seconds by which a file's time may differ from the clock's
_IN_PYTHON = {
    "path": "Pass it to the task as a broker.File, and open the path that the task is given",
    "variable": "Give the task the option env={{{0!r}: ...}}, or secrets=[{0!r}]",
    "data": "Give the task the option data=[{0!r}]",
    "exact": "packages='exact'",
}
_IN_BATCH_FILE = {
    "path": "Name it under the task's `files`, or a command's `inputs`",
    "variable": "Give the task `env: {{{0}: ...}}`, or `secrets: [{0}]`",
    "data": "Give the task `data: [{0}]`",
    "exact": "`packages: exact`",
}


class Misses:
    """Judges the misses of one batch's tasks, as things stood when it was made."""

    def __init__(self, folders: Sequence[Path] = (), made: float | None = None) -> None:
        """`folders` is that of the batch file, if any, which a relative path may also have meant."""
        self._advice = _IN_BATCH_FILE if folders else _IN_PYTHON
        self._folders, self._made = [working_folder(), *map(str, folders)], made or time.time()
        self._judged: dict[tuple[str, str], tuple[object, str] | None] = {}
        self._reported: set[object] = set()
        self._raised: set[Raised] = set()

    def warnings(self, connection: Connection, result: Result) -> list[tuple[object, str]]:
        """A cause and a message for each miss that matters. A new cause also goes into the batch's report."""
        found: dict[object, str] = {}
        more = defaultdict[object, list[str]](list)  # paths of a cause, beside the first
        for kind, name in result.get("missed", ()):
            if (kind, name) not in self._judged:
                if len(self._judged) > 10_000:
                    self._judged.clear()
                self._judged[kind, name] = self._judge(kind, name)
            if judged := self._judged[kind, name]:
                more[judged[0]] += [name] * (judged[0] in found and kind == "path")
                found.setdefault(judged[0], plain_line(judged[1]))
        for cause in (cause for cause in found if more[cause]):
            found[cause] += plain_line(f". The same goes for {', '.join(more[cause][:MOST_NAMED])}")
        new = [cause for cause in found if cause not in self._reported][: MOST_WARNINGS - len(self._reported)]
        if new:
            self._reported.update(new)
            with contextlib.suppress(BrokerError, InputError):  # the submitter is warned all the same
                connection.post(
                    f"/v1/batches/{result['batch']}/warnings", {"warnings": [found[c] for c in new]}
                )
        return [(cause, message) for cause, message in found.items() if cause in self._reported]

    def _judge(self, kind: str, name: str) -> tuple[object, str] | None:
        looked = "a task looked for"
        if kind == "path" and (path := self._find(name)):
            return (kind, path if os.path.isdir(path) else os.path.dirname(path)), (
                f"{looked} {name}, which is on this machine and not on its node. {self._advice['path']}"
            )
        if kind == "backslash" and WINDOWS:
            return (
                kind,
                f"a task used the path {name}, but on its node a backslash is part of a name. Write /",
            )
        if kind == "warning" and name.count("\n") >= 3:
            *parts, text = name.split("\n", 3)
            if (cause := Raised(*parts)) in self._raised or len(self._raised) < MOST_RAISED:
                self._raised.add(cause)
                return cause, cause.told(" ".join(text.split()))
        if kind == "outside":
            return kind, (
                f"a task's result is not cached, since it or an earlier task in its process used {name}, "
                f"which was not sent and could change unseen. {self._advice['path']}"
            )
        if kind == "data":
            return (kind, name), (
                f"a task looked in its node's data folder {name}, which is hidden unless asked for. "
                + self._advice["data"].format(name)
            )
        is_set = name in os.environ and name not in _OF_TERMINAL
        if is_set and (kind == "variable" or (kind == "setting" and _is_in_own_code(name))):
            return ("variable", name), (
                f"{looked} the environment variable {name}, which is set here and not on its node. "
                + self._advice["variable"].format(name)
            )
        if kind == "module" and name.isidentifier() and _is_own_module(name, self._folders):
            return (kind, name), (
                f"{looked} the module {name}, which is on this machine and was not sent. "
                f"Write `import {name}` in the task"
            )
        if kind == "arguments" and script_path() and len(sys.argv) > 1:
            return (
                kind,
                "a task read sys.argv, which is not sent. Parse it here, and pass the values to the task",
            )
        if kind == "package":
            package, _, why = name.partition(": ")
            return (kind, package), (
                f"{looked} the package {package} and went on without it, since its node could not install it "
                f"({why}). With {self._advice['exact']}, such a node is ruled out"
            )
        if kind == "appended":
            return (kind, name), (
                f"a task appended to {name}, which on its node began as a copy of its input of that name. "
                "Give the output another name, or open it with 'w' first"
            )
        if kind == "change":
            return (kind, os.path.splitext(name)[1] if name.startswith("the file ") else name), (
                f"a task wrote to {name}, which stays on its node. "
                "Have the task return it: a file as a broker.File, or among a command's outputs"
            )
        return None

    def _find(self, name: str) -> str | None:
        """What has appeared since the batch was made, the task could not have found at home either."""
        if name.startswith(("//", "\\")):  # a guest chooses the name, and on Windows this would be a host's
            return None
        script = script_path()
        folders = [*self._folders, *([os.path.dirname(script)] if script else ())]
        depths = dict.fromkeys(name.replace("**/", "*/" * depth, 1) for depth in range(3))
        for folder, pattern in itertools.product(folders, depths):
            path: str = os.path.join(folder, os.path.expanduser(pattern))
            with contextlib.suppress(OSError, ValueError, StopIteration):
                found = next(glob.iglob(path)) if "*" in name and name.count("*") <= 3 else path
                if os.path.isdir(found) or os.stat(found).st_ctime < self._made + _TICK:
                    return os.path.abspath(found)
        return None


def _is_in_own_code(name: str) -> bool:
    """Libraries also read variables that the shell or other libraries have set, to no effect on results."""
    quoted = re.compile(rf"""['"]{re.escape(name)}['"]|\b{re.escape(name)}=""")
    modules = (record.source.decode(errors="replace") for record in list(imported.records().values()))
    return any(map(quoted.search, script_source())) or any(map(quoted.search, modules))


def _is_own_module(name: str, folders: Iterable[str]) -> bool:
    places = ModuleFinder([*sys.path, *folders]).find(name) or ()
    return any(place.is_file() or any(place.glob("*.py")) for place in places)


class Told:
    """The causes that have been warned of."""

    def __init__(self) -> None:
        self._causes: set[object] = set()

    def tell(self, found: Iterable[tuple[object, str]]) -> None:
        """A task's own warning that a filter makes an error fails every task that has it, as at home."""
        for cause, message in (pair for pair in found if pair[0] not in self._causes):
            if isinstance(cause, Raised):
                cause.again(message)
                self._causes.add(cause)
            else:
                self._causes.add(cause)
                warnings.warn(message, RuntimeWarning, stacklevel=2)
