"""Has text files default to the submitter's encoding, which Python takes from the machine's locale."""

import codecs
import locale
import os
import sys
from typing import Any

from broker.common.pickling.reducers import attribute_of
from broker.common.system import WINDOWS
from volunteer.runner.process.in_children import sitecustomize


class _Open(sitecustomize.Open):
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
    sitecustomize.default_to(_Open(encoding))
    if encoding == "utf-8":
        locale.getencoding, os.environ["PYTHONUTF8"] = lambda: encoding, "1"
    else:
        os.environ[sitecustomize.VARIABLE] = encoding
        folders = (os.environ.get("PYTHONPATH"), os.path.dirname(sitecustomize.__file__))
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
