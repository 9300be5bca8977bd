"""Pickling on top of cloudpickle, so that a script's code behaves on a node as it does locally.

A result's pickle names only cloudpickle and the standard library, so that any release can load it. The runner
imports this package on any supported Python, so it must need nothing but those two.
"""

from typing import NamedTuple, NoReturn

SCRIPT = "__broker_script__"  # marks the globals of a function that belongs to the running script
SPAWNED_SCRIPT = "__mp_main__"  # its name in a process that `multiprocessing` has spawned
SCRIPT_NAMES = frozenset({"__main__", SPAWNED_SCRIPT})
INLINE_LIMIT = 64_000  # bytes; a larger argument or result travels as a file, in pieces


class Stored(NamedTuple):
    """Stands in a pickled call for an argument, or for the whole call, that is in a file of its own."""

    digest: str
    copy: int = 0  # tells apart arguments that are equal, but are not one object


def usual_name(module: str) -> str:
    """The script is `__main__`, in whichever process."""
    return "__main__" if module == SPAWNED_SCRIPT else module


def result_of(task: str) -> NoReturn:
    """Stands in a pickled call for another task's result. The runner puts its own function in its place."""
    raise RuntimeError("another task's result can be loaded only by the task that depends on it")


RESULT_OF = (__name__, result_of.__name__)
