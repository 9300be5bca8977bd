"""Reducers for objects of the standard library and NumPy that pickle wrongly, or not at all."""

import _thread
import contextvars
import functools
import importlib
import operator
import random
import struct
import sys
import threading
import types
import typing
import weakref
from collections.abc import Callable
from typing import Any

from broker.common.pickling import SCRIPT_NAMES

Reduced = Any  # what `__reduce__` returns, or NotImplemented
CACHED_FUNCTION = type(functools.cache(print))


class Later:
    """Pickles as the result of calling `function` when it is loaded."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._reduced = (function, args)

    def __reduce__(self) -> Reduced:
        return self._reduced


def attribute_of(module: str, name: str) -> Reduced:
    return getattr, (Later(importlib.import_module, module), name)


def is_importable(value: Any) -> bool:
    """Whether its name leads to it in a module that a node can import."""
    module = getattr(value, "__module__", None)
    found: Any = sys.modules.get(module) if isinstance(module, str) and module not in SCRIPT_NAMES else None
    for name in getattr(value, "__qualname__", value.__name__).split("."):
        found = getattr(found, name, None)
    return found is value


def _cached_function(wrapper: Any) -> Reduced:
    if hasattr(wrapper, "__qualname__") and is_importable(wrapper):
        return NotImplemented
    state = {name: value for name, value in vars(wrapper).items() if name != "cache_parameters"}
    decorator = Later(functools.lru_cache, *wrapper.cache_parameters().values())
    return operator.call, (decorator, wrapper.__wrapped__), state


def _cached_property(cached: Any) -> Reduced:
    return functools.cached_property, (cached.func,), {"attrname": cached.attrname}


_DISPATCHER = functools.singledispatch(print).__code__  # type: ignore[attr-defined]


def is_single_dispatch(function: types.FunctionType) -> bool:
    return function.__code__ is _DISPATCHER


def single_dispatch(dispatcher: Any) -> Reduced:
    def register(rebuilt: Any, registry: dict[type, Any]) -> None:  # local, and so pickled whole
        for kind, implementation in registry.items():
            rebuilt.register(kind, implementation)

    return (
        functools.singledispatch,
        (dispatcher.__wrapped__,),
        dict(dispatcher.registry),
        None,
        None,
        register,
    )


def _single_dispatch_method(method: Any) -> Reduced:
    return functools.singledispatchmethod, (method.func,), {"dispatcher": method.dispatcher}


def _unless_importable(rebuild: Callable[[Any], Reduced]) -> Callable[[Any], Reduced]:
    return lambda value: NotImplemented if is_importable(value) else rebuild(value)


def _shared_generator(generator: random.Random) -> Reduced:
    """`from random import random` gives a method of the shared generator, whose state must stay behind."""
    return attribute_of("random", "_inst") if generator is vars(random)["_inst"] else NotImplemented


def numpy_generator(generator: Any) -> Reduced:
    """Refer to NumPy's shared generator by name and leave its state behind. SciPy's distributions hold it."""
    shared, module = sys.modules["numpy.random.mtrand"]._rand, "numpy.random.mtrand"
    if generator is shared:
        return attribute_of(module, "_rand")
    return NotImplemented


def ufunc(function: Any) -> Reduced:
    """For one that names no module, pickle takes the first that holds it, which may be the script."""
    own_name, unnamed = function.__name__, not getattr(function, "__module__", None)
    for name, module in list(sys.modules.items()) if unnamed else ():
        own = vars(module) if type(module) is types.ModuleType and name not in SCRIPT_NAMES else {}
        if own.get(own_name) is function and not str(own.get("__file__")).endswith(".py"):
            return getattr, (module, own_name)
    return NotImplemented


def masked_array(array: Any) -> Reduced:
    """NumPy's own pickle gives one without a mask a mask that is all false, and softens a hard one."""
    masked = sys.modules["numpy.ma.core"]
    if array.mask is not masked.nomask and not array.hardmask:
        return NotImplemented
    terms = {"mask": array.mask, "fill_value": array._fill_value, "hard_mask": array.hardmask}
    return functools.partial(masked.MaskedArray, **terms), (array.data,)


def _context_variable(variable: contextvars.ContextVar[Any]) -> Reduced:
    """Rebuild a context variable with its value at submission as its default."""
    try:
        return functools.partial(contextvars.ContextVar, default=variable.get()), (variable.name,)
    except LookupError:
        return contextvars.ContextVar, (variable.name,)


def exception(error: BaseException) -> Reduced:
    """Pickle would call the class with `error.args`, which its own `__init__` may refuse, or misread."""
    kind: Any = type(error)
    built_in = next(base for base in kind.__mro__ if base.__module__ == "builtins" and base is not object)
    own = (types.FunctionType, types.MethodType)
    if isinstance(kind.__reduce__, own) or isinstance(kind.__reduce_ex__, own):
        return NotImplemented
    slots = {
        name: getattr(error, name)
        for base in kind.__mro__
        for name, member in vars(base).items()
        if type(member) is types.MemberDescriptorType
        and base not in (BaseException, BaseExceptionGroup, AttributeError)
        and getattr(error, name, None) is not None
    }
    if not slots and not isinstance(kind.__init__, own) and not isinstance(kind.__new__, own):
        return NotImplemented
    args = (error.message, error.exceptions) if isinstance(error, BaseExceptionGroup) else ()
    if not args:
        built_in = next((base for base in kind.__mro__ if base is OSError), built_in)
    return (
        operator.call,
        (Later(getattr, built_in, "__new__"), kind, *args),
        {"args": error.args, **slots, **vars(error)},
    )


# These keep an object's meaning wherever it stands.
BY_TYPE: dict[type, Callable[[Any], Reduced]] = {
    CACHED_FUNCTION: _cached_function,
    functools.cached_property: _cached_property,
    functools.singledispatchmethod: _single_dispatch_method,
    random.Random: _shared_generator,
    random.SystemRandom: lambda _: (random.SystemRandom, ()),
    struct.Struct: lambda packer: (struct.Struct, (packer.format,)),
    typing.NewType: _unless_importable(lambda new: (typing.NewType, (new.__name__, new.__supertype__))),
    typing.ParamSpec: _unless_importable(lambda spec: (typing.ParamSpec, (spec.__name__,))),
    typing.TypeVarTuple: _unless_importable(lambda spec: (typing.TypeVarTuple, (spec.__name__,))),
    weakref.WeakKeyDictionary: lambda weak: (type(weak), (), None, None, iter(list(weak.items()))),
    weakref.WeakValueDictionary: lambda weak: (type(weak), (), None, None, iter(list(weak.items()))),
}
if _alias := getattr(typing, "TypeAliasType", None):  # Python 3.12
    BY_TYPE[_alias] = _unless_importable(lambda alias: (type(alias), (alias.__name__, alias.__value__)))

# A script's own guards start afresh, as they would in a new process. As arguments they are still refused,
# since they could not guard anything that tasks share.
RECREATED: dict[type, Callable[[Any], Reduced]] = {
    type(threading.Lock()): lambda _: (_thread.allocate_lock, ()),
    type(threading.RLock()): lambda _: (threading.RLock, ()),
    contextvars.ContextVar: _context_variable,
    threading.local: lambda local: (threading.local, (), dict(vars(local))),
}
