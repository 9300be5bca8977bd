"""Warnings about scripts whose tasks would run without error, and give other answers than they do locally."""

import sys
import warnings
from pathlib import Path

from broker.common.pickling.snapshots import is_generator

_warned: set[object] = set()


def _warn_once(key: object, message: str) -> None:
    if key not in _warned:
        _warned.add(key)
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("broker."):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, RuntimeWarning, stacklevel=level)


def warn_of_generator(where: str) -> None:
    _warn_once(
        where,
        f"{where} holds a random generator, and each task gets a copy in the same state, so tasks will "
        "draw the same numbers. Make one inside the task, pass each task its own seed, "
        "or use the shared functions of "
        "random or numpy.random, which are fresh for each task",
    )


def warn_of_edit(path: Path, module: str) -> None:
    _warn_once(
        path,
        f"{path} was edited after {module} was imported, and before broker was, so tasks run the edited file "
        f"and this program does not. Call importlib.reload({module}), or import broker's Client first",
    )


def warn_of_unsent(where: str, error: str) -> None:
    _warn_once(
        where,
        f"{where} has changed since its module was imported, but cannot be pickled ({error}), so tasks see "
        "it as the import leaves it. Set it inside the task if they need it",
    )


def warn_of_late_notice(function: str) -> None:
    _warn_once(
        (function, "changed"),
        f"what {function} uses was changed by the generator of its tasks, and some of those may have been "
        "packed with the earlier values. Pass what changes as an argument, or call submit for each task",
    )


def warn_of_changed_code(what: str) -> None:
    _warn_once(
        (what, "changed"),
        f"{what} was changed by the generator of a batch's tasks, and they all get it as it was at the end. "
        "Call submit for each task if they need it as it was then",
    )


def warn_of_upgrade(module: str, imported: str, installed: str) -> None:
    _warn_once(
        (module, installed),
        f"this program has imported {module} {imported}, but {installed} has been installed since, and tasks "
        "get that. Start the program again to have the same here",
    )


def check_generators(name: str) -> None:
    for key, value in list(getattr(sys.modules.get(name), "__dict__", {}).items()):
        if is_generator(value):
            _warn_once(
                (name, key),
                f"{name}.{key} is a random generator that each of a node's processes makes anew. If it has a "
                "fixed seed, tasks will draw the same numbers; pass each task its own seed instead",
            )


def warn_of_data_file(path: Path, size: int) -> None:
    _warn_once(
        path,
        f"{path} ({size / 1e6:,.0f} MB) is too large to travel with its package, so tasks will not find it. "
        "Pass it as a File if they need it",
    )
