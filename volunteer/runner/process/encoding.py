"""Has text files default to the submitter's encoding, which Python takes from the machine's locale."""

import builtins
import codecs
import functools
import io
import locale
import os
import sys
from typing import Any

from broker.common.pickling.reducers import attribute_of
from broker.common.system import WINDOWS


class _Open:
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

    def __reduce__(self) -> Any:
        return attribute_of("io", "open")


def use_encoding(encoding: str) -> None:
    """What the node's own programs print is still read as theirs."""
    if WINDOWS:  # a task's own Pythons print to a pipe as it will read that
        os.environ.pop("PYTHONIOENCODING", None)
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(newline="\n")  # type: ignore[union-attr]
    try:
        if codecs.lookup(encoding) == codecs.lookup(locale.getpreferredencoding(False)):
            return
    except LookupError:
        sys.exit(f"this node's Python lacks the submitter's encoding, {encoding}")
    builtins.open = io.open = _Open(encoding)
    io.text_encoding = lambda given, stacklevel=2: encoding if given is None else given  # type: ignore[assignment]
    locale.getpreferredencoding = lambda do_setlocale=True: encoding
    if encoding == "utf-8":
        locale.getencoding, os.environ["PYTHONUTF8"] = lambda: encoding, "1"
