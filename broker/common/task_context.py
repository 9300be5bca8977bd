"""What a running task can call. Outside a task, `progress`, `checkpoint` and `restore` do nothing."""

import json
import os
import re
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

from broker.common.errors import InputError
from broker.common.public import public

T = TypeVar("T")

# What a task looked for and did not find, as a kind and a name. Only its submitter can tell if that matters.
MissKind = Literal[
    "module",
    "package",  # one of the submitter's, which the node could not install
    "path",
    "variable",  # that the submitter's own code asked for
    "setting",  # a variable that a library asked for
    "arguments",  # those of the script's command line
    "data",  # a path in the folder that its node lends by this name, and that it has not asked for
    "appended",  # to a name that is also that of an input from another folder
    "backslash",  # in a path, which its node took for part of a name
    "change",  # not a miss, but as silent: an argument that the task changed, and did not return
    "outside",  # a path that a cached task has used and was not sent, so that no key covers it
    "warning",  # that it raised, in lines: its category as module:name, its module, its place, its text
]
Miss = tuple[MissKind, str]
MOST_MISSES, LONGEST_MISS = 60, 500  # of one attempt; and the characters in a name
LONGEST_VALUES = 2000  # bytes


class RunningTask(Protocol):
    """The runner's side of these functions."""

    def progress(self, fraction: float | None, values: bytes = b"") -> None: ...

    @property
    def seed(self) -> int:
        """By which its broker can tell it from any other task."""

    def checkpoint(self, state: object) -> bool: ...

    def restore(self, default: Any) -> Any: ...

    def is_from_elsewhere(self, path: Path) -> bool:
        """Whether it is one of the task's files, and did not lie in the submitter's current folder."""


current: RunningTask | None = None


@public
def progress(fraction: float | None = None, **values: object) -> None:
    """Say how much of the task is done, from 0 to 1. It is shown, and corrects the predicted finish.

    The submitter's `future.progress()` gives the latest call's fraction and values, which are plain data.
    """
    if fraction is not None and not 0 <= fraction <= 1.000001:
        raise InputError(f"progress takes a fraction from 0 to 1, not {fraction!r}")
    text = json.dumps(values, default=_as_plain, separators=(",", ":")).encode() if values else b""
    if len(text) > LONGEST_VALUES:
        raise InputError(
            f"the values of progress may take {LONGEST_VALUES:,} bytes as JSON, not {len(text):,}"
        )
    if current:
        current.progress(None if fraction is None else min(float(fraction), 1.0), text)


def _as_plain(value: Any) -> object:
    if not hasattr(value, "tolist"):  # which NumPy's and PyTorch's numbers have
        raise InputError(f"progress takes numbers, text and lists of them, not a {type(value).__name__}")
    return value.tolist()


def progress_values(text: str) -> dict[str, Any]:
    """A node has written the text, so it may be anything."""
    try:
        return values if isinstance(values := json.loads(text), dict) else {}
    except (ValueError, RecursionError):
        return {}


@public
def checkpoint(state: object) -> bool:
    """Offer the state from which a later attempt could go on.

    Returns whether it was due, and so was saved.
    """
    return current is not None and current.checkpoint(state)


@public
def restore(default: T = None) -> T:  # type: ignore[assignment]
    """The state that an earlier attempt of this task last saved, or else `default`."""
    state: T = current.restore(default) if current else default
    return state


def data_variable(name: str) -> str:
    """The variable that holds a data folder's path, for a task's own processes and programs too."""
    return "BROKER_DATA_" + re.sub(r"\W", "_", name, flags=re.ASCII).upper()


@public
def data(name: str) -> Path:
    """The folder that this node's owner lends under that name, in a task that has it among its `data`."""
    if path := os.environ.get(variable := data_variable(name)):
        return Path(path)
    if current:
        raise InputError(
            f"the task has not asked for the folder {name!r}; give it the option data=[{name!r}]"
        )
    raise InputError(f"only a task with data=[{name!r}] has that folder; to use it here, set {variable}")
