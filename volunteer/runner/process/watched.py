"""Stand-ins for the standard library's functions of paths, and finding out who called one."""

import functools
import os
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

from broker.common.pickling.reducers import attribute_of

_BETWEEN = ("os", "genericpath", "posixpath", "ntpath", "pathlib", "glob", "collections", "argparse")
_OWN = (__name__, "volunteer.runner.process.misses")


class Watched:
    """Takes a module's function's place. Unlike a plain function, it never becomes a method."""

    def __init__(
        self,
        module: Any,
        name: str,
        failed: Callable[[OSError], None] | None = None,
        before: Callable[..., None] | None = None,
    ) -> None:
        """`before` is given the call's arguments."""
        self._function, self._where = getattr(module, name), (module.__name__, name)
        self._failed, self._before = failed, before
        functools.update_wrapper(self, self._function)
        for able in (
            os.supports_dir_fd,
            os.supports_fd,
            os.supports_follow_symlinks,
            os.supports_effective_ids,
        ):
            able.update([self] * (self._function in able))
        setattr(module, name, self)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if self._before:
            self._before(*args, **keywords)
        try:
            return self._function(*args, **keywords)
        except (FileNotFoundError, PermissionError) as error:
            if self._failed and keywords.get("dir_fd") is None:
                self._failed(error)
            raise

    def __reduce__(self) -> Any:
        return attribute_of(*self._where)


class Caller(NamedTuple):
    """The nearest code that is not the standard library's for paths, variables and arguments."""

    module: str
    frame: FrameType
    through: set[str]  # the names of the functions in between


def caller() -> Caller:
    frame, through = sys._getframe(1), set[str]()
    while True:
        module = str(frame.f_globals.get("__name__"))
        if not frame.f_back or (module not in _OWN and module.partition(".")[0] not in _BETWEEN):
            return Caller(module, frame, through)
        through.add(frame.f_code.co_name)
        frame = frame.f_back
