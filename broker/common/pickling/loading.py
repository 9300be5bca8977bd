"""Loading what `dumping` or cloudpickle wrote.

Cloudpickle gives each pickle its own copy of a script's globals, and writes a class's pickled attributes over
the class of that identity if there is one. Here, a class that exists is left alone; and on a node, everything
that a task loads shares one `__main__`, as it did in the script.
"""

import contextlib
import linecache
import pathlib
import pickle
import sys
import types
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle

from broker.common.pickling import SCRIPT, SPAWNED_SCRIPT, Stored
from broker.common.pickling.reducers import is_importable
from broker.common.system import WINDOWS

# These names are part of cloudpickle's format, which its later releases go on reading.
_cloudpickle = cloudpickle.cloudpickle
_CLASSES: Mapping[str, type] = _cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID
# Classes that earlier tasks loaded, still bound to those tasks' globals.
_stale: weakref.WeakSet[type] = weakref.WeakSet()
# Each class's attribute names before its pickled state was set.
_bare: weakref.WeakKeyDictionary[type, set[str]] = weakref.WeakKeyDictionary()


class _Initialized:
    """What a runner's initializer has loaded and set, which all its tasks then share."""

    def __init__(self) -> None:
        self.script = sys.modules["__main__"]
        # The globals of what was pickled whole, by the name of its module.
        self.namespaces: dict[str | None, dict[str, Any]] = {"__main__": vars(self.script)}
        self.names: dict[str | None, set[str]] | None = None  # those in each, once it has ended
        self.classes: set[type] = set()


_initialized: _Initialized | None = None


def begin_initializer() -> None:
    global _initialized
    _initialized = None
    new_script()
    _initialized = _Initialized()


def end_initializer() -> None:
    assert _initialized
    _initialized.names = {module: set(namespace) for module, namespace in _initialized.namespaces.items()}
    _initialized.classes = set(_CLASSES.values())


class _Script(types.ModuleType):
    """A task's `__main__`.

    Its code can read `__file__`, but `multiprocessing` finds none, and so does not try to run the script.
    """

    @property
    def __file__(self) -> str:  # type: ignore[override]
        raise AttributeError("__file__")


def new_script() -> None:
    """Give the next task a `__main__` of its own, or else the initializer's, without other tasks' names."""
    if _initialized:
        sys.modules["__main__"] = sys.modules[SPAWNED_SCRIPT] = _initialized.script
        for module, names in (_initialized.names or {}).items():
            for name in (namespace := _initialized.namespaces[module]).keys() - names:
                del namespace[name]
        return _stale.update(set(_CLASSES.values()) - _initialized.classes)
    script = sys.modules["__main__"] = sys.modules[SPAWNED_SCRIPT] = _Script("__main__")
    vars(script)[SCRIPT] = True
    if _CLASSES:
        _stale.update(_CLASSES.values())


def copier(function: Any) -> Callable[[], Any] | None:
    """Makes copies of a function that has just been loaded, more quickly than loading it again would.

    None unless it was pickled by value, and holds nothing but constants, and what can be imported.
    """
    if (
        _initialized
        or type(function) is not types.FunctionType
        or function.__closure__
        or function.__kwdefaults__
    ):
        return None
    namespace, of_script = dict(function.__globals__), function.__globals__ is vars(sys.modules["__main__"])
    names = [name for name, value in namespace.items() if value is function]
    held = [value for name, value in namespace.items() if name != "__builtins__" and name not in names]
    held += [*(function.__defaults__ or ()), *function.__annotations__.values()]
    if vars(function) or not all(map(_is_constant, held)):
        return None
    code, defaults, hints = function.__code__, function.__defaults__, dict(function.__annotations__)
    labels = [(key, getattr(function, key)) for key in ("__name__", "__qualname__", "__module__", "__doc__")]

    def copy() -> Any:
        own = vars(sys.modules["__main__"]) if of_script else {}
        own.update(namespace)
        made = types.FunctionType(code, own, None, defaults)
        made.__annotations__ = dict(hints)
        for key, label in labels:
            setattr(made, key, label)
        for name in names:
            own[name] = made
        return made

    return copy


def _is_constant(value: Any) -> bool:
    kind = type(value)
    if kind is types.ModuleType:
        return sys.modules.get(value.__name__) is value
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        return is_importable(value)
    return kind in (type(None), bool, int, float, str, bytes)


class Unpickler(pickle.Unpickler):
    """Loads a pickle, replacing the functions that `stand_ins` lists by module and name.

    `on_node` is false in the submitter's process.
    """

    def __init__(
        self, file: Any, stand_ins: Mapping[tuple[str, str], Callable[..., Any]], on_node: bool
    ) -> None:
        super().__init__(file)
        self._stand_ins, self._on_node = stand_ins, on_node

    part_of: Callable[[Stored, int], Any]  # an object in another argument's pickle, by its place in the memo
    path_of: Callable[[str], object]  # for a checkpoint, which may hold a path in the task's folder as text

    def persistent_load(self, name: tuple[str, int, int] | str) -> Any:
        return str(self.path_of(name)) if isinstance(name, str) else self.part_of(Stored(*name[:2]), name[2])

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("cloudpickle.") and name in _BUILDERS:
            if not hasattr(self, "_builder"):
                self._builder = _Builder(self._on_node)
            return getattr(self._builder, _BUILDERS[name])
        if name == _OTHER_PATH and module.startswith("pathlib"):
            return _own_path
        module = "os" if module == _OTHER_OS else module
        return self._stand_ins.get((module, name)) or super().find_class(module, name)


_OTHER_PATH, _OTHER_OS = ("PosixPath", "posix") if WINDOWS else ("WindowsPath", "nt")


def _own_path(*parts: str) -> pathlib.Path:
    """A `Path` from the other kind of system has the same parts here."""
    path = (pathlib.PurePosixPath if WINDOWS else pathlib.PureWindowsPath)(*parts).as_posix()
    return pathlib.Path(f"{path}/" if path[1:] == ":" else path)  # a drive's root has lost its slash


_BUILDERS = {
    "_make_function": "make_function",
    "_function_setstate": "fill_function",
    "_make_skeleton_class": "make_class",
    "_make_skeleton_enum": "make_enum",
    "_class_setstate": "fill_class",
}


class _Builder:
    """Builds the functions and classes of one pickle."""

    def __init__(self, on_node: bool) -> None:
        if on_node and SCRIPT not in vars(sys.modules["__main__"]):  # a process that a task has spawned
            new_script()
        self._on_node, self._script = on_node, vars(sys.modules["__main__"])
        self._unfilled: set[int] = set()  # by identity

    def make_function(
        self, code: types.CodeType, namespace: dict[str, Any], name: str | None, *rest: Any
    ) -> Any:
        of_script = SCRIPT in namespace
        known = self._script.get(name) if of_script and name else None
        if isinstance(known, types.FunctionType) and known.__code__ == code:
            return known
        if of_script and self._on_node:
            for key, value in namespace.items():
                self._script[key] = self._script.get(key) or value
            namespace = self._script
        elif _initialized and _initialized.names is None:
            namespace = _initialized.namespaces.setdefault(namespace.get("__name__"), namespace)
        elif _initialized:
            namespace = _initialized.namespaces.get(namespace.get("__name__"), namespace)
        function = _cloudpickle._make_function(code, namespace, name, *rest)
        if name and namespace is self._script:
            namespace.setdefault(name, function)
        self._unfilled.add(id(function))
        return function

    def fill_function(self, function: types.FunctionType, state: tuple[Any, dict[str, Any]]) -> None:
        slots = state[1]
        shared = _initialized.namespaces.values() if _initialized else [self._script] * self._on_node
        if any(function.__globals__ is one for one in shared):  # what has been set there stays as it is
            for name, value in slots["__globals__"].items():
                function.__globals__.setdefault(name, value)
            slots["__globals__"] = {}
        if source := slots.pop("source", None):
            _keep_source(function.__code__.co_filename, *source)
        if id(function) in self._unfilled:
            _cloudpickle._function_setstate(function, state)

    def _known(self, identity: str, extra: Any, make: Callable[[], type]) -> type:
        kind = _CLASSES.get(identity)
        if kind is None or kind in _stale:
            kind = make() if kind is None else kind
            _stale.discard(kind)
            self._unfilled.add(id(kind))
        if extra and self._on_node:
            self._script.setdefault(kind.__name__, kind)
        return kind

    def make_class(
        self, metaclass: Any, name: str, bases: tuple[Any, ...], attributes: Any, identity: str, extra: Any
    ) -> type:
        def make() -> type:
            """Make the class without the script's hooks, since its state already holds what they did."""
            resolved = types.resolve_bases(bases)
            with _without_hooks([base for direct in resolved for base in direct.__mro__], metaclass):
                made: type = _cloudpickle._make_skeleton_class(
                    metaclass, name, bases, attributes, identity, None
                )
            return made

        return self._known(identity, extra, make)

    def make_enum(self, *args: Any) -> type:
        return self._known(args[-2], args[-1], lambda: _cloudpickle._make_skeleton_enum(*args))

    def fill_class(self, kind: Any, state: tuple[Any, dict[str, Any]]) -> Any:
        if id(kind) in self._unfilled:
            # An earlier task may have added attributes, or the script may since have deleted some.
            for name in vars(kind).keys() - _bare.setdefault(kind, set(vars(kind))) - state[0].keys():
                type.__delattr__(kind, name)
            _cloudpickle._class_setstate(kind, state)
            for name, attributes in state[1].get("members", {}).items():
                vars(kind[name]).update(attributes)
        return kind


@contextlib.contextmanager
def _without_hooks(bases: list[type], metaclass: type) -> Iterator[None]:
    hooks = [(base, "__init_subclass__") for base in bases]
    hooks += [(base, name) for base in metaclass.__mro__ for name in ("__new__", "__init__")]
    removed = {
        (owner, name): vars(owner)[name]
        for owner, name in hooks
        if name in vars(owner) and owner in _cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS
    }
    for owner, name in removed:
        type.__delattr__(owner, name)
    try:
        yield
    finally:
        for (owner, name), hook in removed.items():
            type.__setattr__(owner, name, hook)


def _keep_source(file: str, first: int, source: tuple[str, ...]) -> None:
    entry: Any = linecache.cache.get(file)
    if entry is None or len(entry) != 4:
        if linecache.getlines(file):  # the script is on this machine
            return
        entry = linecache.cache[file] = (0, None, [], file)
    if entry[1] is None:
        lines = entry[2]
        lines += ["\n"] * (first - 1 + len(source) - len(lines))
        lines[first - 1 : first - 1 + len(source)] = source
