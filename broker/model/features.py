"""What the broker may know of a call without unpickling it: how big its input is."""

import array
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import islice
from numbers import Real
from types import FunctionType, MethodType
from typing import Any

from broker.common.task_files import File

_MOST_FEATURES = 8
_MOST_ARGUMENTS = 32
_LONGEST_NAME = 40
_CONTAINERS = (str, bytes, bytearray, list, tuple, dict, set, frozenset, range, deque, array.array)
# Libraries whose `shape` is known to be cheap. Another's might start a computation or a query.
_ARRAY_LIBRARIES = frozenset({"numpy", "pandas", "scipy", "torch", "jax", "jaxlib", "xarray", "pyarrow"})

_Measure = Callable[[dict[str, float], str, Any], None]


def features(
    function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str, float]:
    """Up to eight positive sizes, named after the parameters: `n`, `len(text)`, `size(image)`.

    Defaults and the variables of a closure count as arguments. Nothing is iterated or raised.
    """
    found: dict[str, float] = {}
    try:
        inputs = _inputs(function, args, kwargs)
    except Exception:
        return found
    for name, value in inputs.items():
        try:
            if measure := _measure_of(type(value)):  # type: ignore[arg-type]
                measure(found, name[:_LONGEST_NAME], value)
        except Exception:
            continue
    return found if len(found) <= _MOST_FEATURES else dict(islice(found.items(), _MOST_FEATURES))


def _inputs(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The call's inputs by name, in an order that does not depend on how they were passed."""
    for _ in range(8):
        if isinstance(function, partial):
            function, args, kwargs = function.func, (*function.args, *args), {**function.keywords, **kwargs}
        elif type(function) is MethodType:
            function, args = function.__func__, (None, *args)
        elif hasattr(function, "__wrapped__"):
            function = function.__wrapped__
        elif type(function) is FunctionType:
            break
        else:
            method = function.__init__ if isinstance(function, type) else type(function).__call__  # type: ignore[misc]
            if type(method) is not FunctionType:
                break
            function, args = method, (None, *args)

    inputs: dict[str, Any] = {}
    named = 0
    if type(function) is FunctionType:
        code = function.__code__
        named = code.co_argcount
        names = code.co_varnames[:named]
        inputs = dict.fromkeys(names)
        if function.__defaults__:
            inputs.update(zip(reversed(names), reversed(function.__defaults__), strict=False))
        inputs.update(zip(names, args, strict=False))
        inputs.update(function.__kwdefaults__ or ())
    for position in range(named, min(len(args), _MOST_ARGUMENTS)):
        inputs[f"arg{position}"] = args[position]
    if kwargs:
        inputs.update((name, kwargs[name]) for name in sorted(islice(kwargs, _MOST_ARGUMENTS)))
    if type(function) is FunctionType and function.__closure__:
        for name, cell in zip(code.co_freevars, function.__closure__, strict=True):
            try:
                inputs.setdefault(name, cell.cell_contents)
            except ValueError:
                continue  # Not assigned yet.
    return inputs


@lru_cache(maxsize=256)
def _measure_of(kind: type) -> _Measure | None:
    if kind is bool:
        return None
    if kind is File:
        return _file
    if issubclass(kind, Real):
        return _number
    for container in _CONTAINERS:
        if issubclass(kind, container):
            # The built-in length, since a subclass's own could do anything.
            return partial(_length, container.__len__)
    libraries = {base.__module__.partition(".")[0] for base in kind.__mro__}
    if kind is memoryview or not libraries.isdisjoint(_ARRAY_LIBRARIES):
        return _array
    return _image if "PIL" in libraries else None


def _number(found: dict[str, float], name: str, value: Any) -> None:
    size = float(value)
    if 0 < size < math.inf:
        found[name] = size


def _length(length: Callable[[Any], int], found: dict[str, float], name: str, value: Any) -> None:
    _number(found, f"len({name})", length(value))


def _array(found: dict[str, float], name: str, value: Any) -> None:
    shape = value.shape
    if shape:
        _number(found, f"len({name})", shape[0])
    if len(shape) > 1:
        _number(found, f"size({name})", math.prod(shape))


def _image(found: dict[str, float], name: str, value: Any) -> None:
    _number(found, f"size({name})", value.width * value.height)


def _file(found: dict[str, float], name: str, value: File) -> None:
    _number(found, f"size({name})", value.size)
