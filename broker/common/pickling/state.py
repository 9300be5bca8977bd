"""Settings of the submitter's process that change what code computes, and so travel with a function."""

import contextlib
import sys
from typing import Any, TypeVar

T = TypeVar("T")
_USUAL: dict[str, Any] = {
    "recursion": 1000,
    "digits": 4300,
    "numpy_errors": {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"},
    "numpy_printing": {"precision": 8, "suppress": False, "threshold": 1000, "linewidth": 75, "edgeitems": 3},
}
OF_LIBRARIES = ("decimal", "numpy_errors", "numpy_printing")  # a process has them once it has the module

replaced: dict[str, Any] = {}  # this process's own settings, where a function has brought others


def current_settings() -> dict[str, Any]:
    """All of them, to be put back later."""
    now: dict[str, Any] = {"recursion": sys.getrecursionlimit(), "digits": sys.get_int_max_str_digits()}
    if decimal := sys.modules.get("decimal"):
        now["decimal"] = decimal.getcontext().copy()
        now["decimal"].clear_flags()
    if numpy := sys.modules.get("numpy"):
        with contextlib.suppress(AttributeError):  # another thread is still importing it
            printing = numpy.get_printoptions()
            now["numpy_printing"] = {name: printing[name] for name in _USUAL["numpy_printing"]}
            # "call" and "log" need a handler, which stays in its own process.
            now["numpy_errors"] = {
                kind: "warn" if action in ("call", "log") else action
                for kind, action in numpy.geterr().items()
            }
    return now


def _usual(name: str) -> Any:
    return sys.modules["decimal"].Context() if name == "decimal" else _USUAL[name]


def differences(settings: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    """The values in `others` of those `settings` that differ. One that it lacks has its usual value."""
    found = {}
    for name, value in settings.items():
        other = others[name] if name in others else _usual(name)
        if repr(value) != repr(other) if name == "decimal" else value != other:
            found[name] = other
    return found


def changed_settings() -> dict[str, Any]:
    """Those that are not as a new process has them."""
    settings = current_settings()
    return {name: settings[name] for name in differences(settings, {})}


def apply(settings: dict[str, Any]) -> None:
    if "recursion" in settings:
        sys.setrecursionlimit(settings["recursion"])
    if "digits" in settings:
        sys.set_int_max_str_digits(settings["digits"])
    if "decimal" in settings:
        sys.modules["decimal"].setcontext(settings["decimal"].copy())
    if numpy := sys.modules.get("numpy"):
        if "numpy_errors" in settings:
            numpy.seterr(**settings["numpy_errors"])
        if "numpy_printing" in settings:
            numpy.set_printoptions(**settings["numpy_printing"])


def with_settings(settings: dict[str, Any], function: T) -> T:
    """Called as the function is loaded, after its modules have been imported."""
    if any(name.startswith("numpy") for name in settings):
        with contextlib.suppress(ImportError):  # the function may not need it
            import numpy  # noqa: F401
    replaced.update({name: value for name, value in current_settings().items() if name in settings})
    apply(settings)
    return function
