"""Settings of the submitter's process that change what code computes, and so travel with a function."""

import sys
from typing import Any, TypeVar

T = TypeVar("T")
_USUAL: dict[str, Any] = {"recursion": 1000, "digits": 4300}


def changed_settings() -> dict[str, Any]:
    """Those that are not as a new process has them."""
    settings = current_settings()
    if context := settings.get("decimal"):
        context.clear_flags()
        if repr(context) == repr(type(context)()):
            del settings["decimal"]
    return {name: value for name, value in settings.items() if value != _USUAL.get(name)}


def with_settings(settings: dict[str, Any], function: T) -> T:
    """Called as the function is loaded."""
    if "recursion" in settings:
        sys.setrecursionlimit(settings["recursion"])
    if "digits" in settings:
        sys.set_int_max_str_digits(settings["digits"])
    if "decimal" in settings:
        import decimal

        decimal.setcontext(settings["decimal"])
    return function


def current_settings() -> dict[str, Any]:
    """All of them, to be put back later."""
    now = {"recursion": sys.getrecursionlimit(), "digits": sys.get_int_max_str_digits()}
    decimal = sys.modules.get("decimal")
    return now | ({"decimal": decimal.getcontext().copy()} if decimal else {})
