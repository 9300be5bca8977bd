"""A name for a function, and a key under which what is learnt about it can be kept."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any

from broker.common.pickling import usual_name

_MOST_CALLABLES = 64


def function_identity(function: Callable[..., Any]) -> tuple[str, str]:
    """A readable name, and a key that is the same in every process until the function's code changes.

    The key covers the functions that it wraps, closes over, or calls in its own module. It leaves out file
    names, line numbers and data, so moving a function or binding other numbers to it keeps what was learnt.
    """
    digest = hashlib.sha256()
    parts: list[Any] = [function]
    for part in parts:
        digest.update(_name(part).encode(errors="replace") + b"\0")
        if type(part) is FunctionType:
            digest.update(_summarise(part.__code__)[0])
        # An object's own attribute lookup can raise anything.
        with suppress(Exception):
            for inner in _callables_in(part):
                if len(parts) < _MOST_CALLABLES and not any(inner is known for known in parts):
                    parts.append(inner)
    return function_name(function), digest.hexdigest()[:32]


def function_name(function: Callable[..., Any]) -> str:
    return _name(function).removeprefix("__main__.").removeprefix("builtins.")


def positional_names(function: Any) -> list[str]:
    with suppress(Exception):
        parameters = inspect.signature(function).parameters.values()
        return [
            one.name for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
        ]
    return []


def _name(function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    with suppress(Exception):
        name = getattr(function, "__qualname__", None) or function.__name__
        module = getattr(function, "__module__", None) or type(function).__module__
        if isinstance(name, str):
            return f"{usual_name(module)}.{name}".replace(".<locals>", "")
    return _name(type(function))


def _callables_in(function: Any) -> Iterator[Any]:
    if isinstance(function, partial):
        yield function.func
        yield from filter(callable, function.args)
        yield from filter(callable, (function.keywords[name] for name in sorted(function.keywords)))
    elif type(function) is MethodType:
        owner = function.__self__
        yield function.__func__
        yield owner if isinstance(owner, type) else type(owner)
    elif type(function) is FunctionType:
        yield from filter(callable, function.__defaults__ or ())
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The cell has no value yet.
                if callable(cell.cell_contents):
                    yield cell.cell_contents
        for name in _summarise(function.__code__)[1]:
            used = function.__globals__.get(name)
            if type(used) is FunctionType and used.__globals__ is function.__globals__:
                yield used
    else:
        method = function.__init__ if isinstance(function, type) else type(function).__call__  # type: ignore[misc]
        if type(method) is FunctionType:
            yield method
    if callable(wrapped := getattr(function, "__wrapped__", None)):
        yield wrapped


@lru_cache(maxsize=1024)
def _summarise(code: CodeType) -> tuple[bytes, tuple[str, ...]]:
    """A digest of what the code does, and the global names that it and the functions inside it may use."""
    digest = hashlib.sha256(code.co_code)
    digest.update(repr((code.co_names, code.co_varnames, code.co_freevars)).encode())
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_digest, inner_names = _summarise(constant)
            digest.update(inner_digest)
            names += inner_names
        else:
            digest.update(_spell(constant).encode() + b"\0")
    return digest.digest(), tuple(dict.fromkeys(names))


def _spell(constant: object) -> str:
    if isinstance(constant, frozenset):  # Its order changes with each process's hash seed.
        return f"{{{','.join(sorted(map(_spell, constant)))}}}"
    if isinstance(constant, tuple):
        return f"({','.join(map(_spell, constant))})"
    return hex(constant) if type(constant) is int else ascii(constant)
