"""Warnings about scripts whose tasks would run without error, and give other answers than they do locally."""

import ast
import random
import sys
import warnings
from pathlib import Path
from typing import Any

_told: set[object] = set()


def is_generator(value: object) -> bool:
    """Whether it is a random generator of the user's own, whose state a pickle would copy."""
    kind = type(value)
    if issubclass(kind, random.Random):
        return value is not vars(random)["_inst"] and not issubclass(kind, random.SystemRandom)
    if kind.__name__ in ("Generator", "RandomState") and kind.__module__.startswith("numpy.random"):
        return value is not sys.modules["numpy.random.mtrand"]._rand
    return kind.__name__ == "Generator" and kind.__module__.startswith("torch")


def _warn_once(key: object, message: str) -> None:
    if key not in _told:
        _told.add(key)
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


def constants_of(source: bytes) -> dict[str, Any]:
    """The public names that a module sets once, to a literal, and does not touch again as it is imported."""
    try:
        with warnings.catch_warnings(action="ignore"):
            statements = ast.parse(source).body
    except (SyntaxError, ValueError, RecursionError):
        return {}
    constants, touched = {}, set()
    for statement in statements:
        if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            continue
        if isinstance(statement, ast.If) and "__name__" in ast.dump(statement.test):
            continue
        target = (
            statement.targets[0] if isinstance(statement, ast.Assign) else getattr(statement, "target", None)
        )
        try:
            if not isinstance(target, ast.Name) or target.id in constants:
                raise ValueError
            constants[target.id] = ast.literal_eval(statement.value)  # type: ignore[attr-defined]
        except (ValueError, TypeError, AttributeError):
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
                    touched.add(node.id)
                elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.value, ast.Name):
                    touched.add(node.value.id)
    # An empty container is a cache or a registry, which the module fills again wherever it is imported.
    kept = {name: value for name, value in constants.items() if value not in ({}, [], set())}
    return {name: value for name, value in kept.items() if name not in touched and not name.startswith("_")}


def check_module(name: str, constants: dict[str, Any]) -> None:
    """A task imports the module afresh, and sees nothing of what the script has set in it."""
    namespace = getattr(sys.modules.get(name), "__dict__", {})
    for key, value in constants.items():
        now = namespace.get(key, value)
        try:
            same = now is value or bool(now == value)
        except Exception:  # such as an array
            same = False
        if not same:
            _warn_once(
                (name, key),
                f"{name}.{key} has been changed since {name} was imported, "
                f"but tasks import {name} afresh and "
                f"will see {value!r:.60}. Pass the value as an argument, or set it inside the task",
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
