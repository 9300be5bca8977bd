"""Gives text files another default encoding. It stands alone, for any Python that a task starts."""

from __future__ import annotations

import builtins
import functools
import io
import locale
import os
import sys
from importlib.machinery import PathFinder
from typing import Any

VARIABLE = "FOG_BROKER_ENCODING"


class Open:
    """Like the built-in function, it never becomes a method."""

    def __init__(self, encoding: str) -> None:
        self._open, self._encoding = io.open, encoding
        functools.update_wrapper(self, io.open)

    def __call__(
        self,
        file: Any,
        mode: Any = "r",
        buffering: int = -1,
        encoding: Any = None,
        *rest: Any,
        **keywords: Any,
    ) -> Any:
        if encoding in (None, "locale") and "b" not in mode:
            encoding = self._encoding
        return self._open(file, mode, buffering, encoding, *rest, **keywords)


def default_to(opener: Open) -> None:
    encoding = opener._encoding
    builtins.open = io.open = opener
    io.text_encoding = lambda given, stacklevel=2: encoding if given is None else given  # type: ignore[assignment]
    locale.getpreferredencoding = lambda do_setlocale=True: encoding


if __name__ == "sitecustomize":
    if VARIABLE in os.environ:
        default_to(Open(os.environ[VARIABLE]))
    _other = PathFinder.find_spec(__name__, sys.path[sys.path.index(os.path.dirname(__file__)) + 1 :])
    if _other and _other.loader:
        exec(_other.loader.get_code(__name__), {"__name__": __name__, "__file__": _other.origin})  # type: ignore[attr-defined]
