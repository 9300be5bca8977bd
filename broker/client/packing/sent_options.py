"""A task's options as the broker takes them: with digests for an initializer and a conda environment."""

import functools
import json
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from broker.client.code import imported
from broker.client.conda.locks import lock_for
from broker.client.packing.identity import function_identity
from broker.client.packing.pickler import has_identity
from broker.client.packing.pickles import Pickled, Pickles
from broker.client.packing.references import Reference
from broker.common.errors import InputError
from broker.common.pickling import Stored
from broker.common.pickling.module_state import with_globals
from broker.common.task_files import File
from broker.common.text.spelling import quote
from broker.model.options import LONGEST_VARIABLES, Options


class SentOptions(NamedTuple):
    given: dict[str, Any]
    text: str  # for a task's line
    blobs: list[str]
    initializer: Pickled | None
    key: str  # the initializer's, since a function may take another time after another

    def key_of(self, function: str) -> str:
        """The key of a function that has these options, given its own."""
        return f"{function[:150]} after {self.key}" if self.key else function


class OptionPacker:
    """Packs the options of one batch's tasks."""

    def __init__(self, pickles: Pickles, store: Callable[[Any, str], Pickled], folder: Path) -> None:
        """`store` makes a blob of a function with this name. Relative paths start from `folder`."""
        self.secrets: dict[str, str] = {}
        self._pickles, self._store, self._folder = pickles, store, folder
        self._initializers: dict[
            tuple[int, ...], tuple[object, Pickled, str]
        ] = {}  # by the ids of their parts
        self._locks: dict[tuple[tuple[str, ...] | str, bool], str] = {}

    def forget(self) -> None:
        """What an initializer holds, or a file of conda packages, may have changed."""
        self._initializers.clear()
        self._locks.clear()

    def pack(self, options: Options) -> SentOptions:
        given, blobs, initializer, key = options.given(), list[str](), None, ""
        for name in options.secrets or ():
            self.secrets.setdefault(name, secret_of(name))
        if options.initializer is not None:
            initializer, key = self._initializer(options.initializer, given.pop("initargs", ()))
            assert isinstance(initializer.form, Stored)
            given["initializer"] = initializer.form.digest
            blobs += [initializer.form.digest, *initializer.files]
        elif given.pop("initargs", None):
            raise InputError("initargs are an initializer's arguments, and there is no initializer")
        if conda := given.pop("conda", None):
            given["conda"] = self._lock(conda, options.resolved().gpu_count > 0)
            blobs.append(given["conda"])
        if options.gpus == 0 and options.gpu_memory:
            given.pop("gpu_memory")
        given.pop("cache", None)  # its digest depends on the task
        return SentOptions(given, f',"options":{json.dumps(given)}' if given else "", blobs, initializer, key)

    def check_secrets(self, sent: SentOptions) -> None:
        """A batch has one value for each."""
        for name in sent.given.get("secrets") or ():
            if secret_of(name) != self.secrets[name]:
                raise InputError(f"secrets: {name} changed between two tasks of a batch; submit them apart")

    def _lock(self, conda: tuple[str, ...] | str, cuda: bool) -> str:
        if (conda, cuda) not in self._locks:
            self._locks[conda, cuda] = self._pickles.add_bytes(lock_for(conda, self._folder, cuda))
        return self._locks[conda, cuda]

    def _initializer(self, function: Any, args: tuple[Any, ...]) -> tuple[Pickled, str]:
        if not callable(function):
            raise InputError(f"initializer: must be the function itself, not the text {quote(function)}")
        if (parts := (self._pickles.for_cache, *map(id, (function, *args)))) not in self._initializers:
            name, key = function_identity(function)
            pickled = self._store(_as_call(function, args), f"{name}, or one of its initargs,")
            if any(isinstance(one, Reference) for one in pickled.files):
                raise InputError("initargs cannot hold a future or a Task; pass its result")
            self._initializers[parts] = ((function, args), pickled, key)
        return self._initializers[parts][1:]


def _as_call(function: Any, args: tuple[Any, ...]) -> Callable[[], object]:
    """An initializer may fill in its own object, or an argument, which tasks know as a global."""
    given = (getattr(function, "__self__", None), function, *args)
    shared = {id(one) for one in given if has_identity(type(one)) and not isinstance(one, File | None)}
    modules = [None, *(record.module for record in imported.records().values())] if shared else []
    names = [
        (module, name, value)
        for module in modules
        for name, value in list(vars(module or sys.modules["__main__"]).items())
        if id(value) in shared and name.strip("_0123456789")  # a notebook names its outputs so
    ]
    return functools.partial(with_globals, names, function, *args)


def secret_of(name: str) -> str:
    if not (value := os.environ.get(name)):
        # A token that was given in place of its variable's name must not end up in a log.
        shown = (
            name
            if len(name) < 16 or re.fullmatch("[A-Z][A-Z0-9]{0,15}(_[A-Z0-9]{1,16})*", name)
            else f"{name[:3]}…"
        )
        raise InputError(f"secrets: the variable {shown} is {'not set' if value is None else 'empty'} here")
    if len(value) > LONGEST_VARIABLES or re.search("[\ud800-\udfff]", value):
        raise InputError(f"secrets: {name} must be text of at most {LONGEST_VARIABLES:,} characters")
    return value
