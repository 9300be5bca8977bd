"""What a module's names stood for when it was imported, worked out from its source without running it again.

That is possible for a name that is set once, from literals and from calls that can have no side effect.
"""

import argparse
import ast
import collections
import contextlib
import dis
import itertools
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from broker.common.pickling.function_snapshots import REGISTER, Function, Functions, Key
from broker.common.pickling.module_state import DEFAULTS
from broker.common.pickling.snapshots import UNKNOWN, Snapshot, fingerprint

_CONTAINERS = (
    *(dict, list, set, tuple, frozenset, range, SimpleNamespace, argparse.Namespace),
    *(collections.OrderedDict, collections.defaultdict, collections.deque, Counter),
)
_ARRAYS = ("array", "zeros", "ones", "full", "arange", "linspace", "eye")
_PLAIN_NODES = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.UnaryOp, ast.BinOp, ast.keyword),
    *(ast.Name, ast.Attribute, ast.Call, ast.operator, ast.unaryop, ast.Load),
)
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def _is_harmless(called: Any) -> bool:
    """Whether calling it only makes an object from its arguments."""
    numpy = sys.modules.get("numpy")
    if any(called is one for one in (*_CONTAINERS, *(getattr(numpy, name, dict) for name in _ARRAYS))):
        return True
    plain: Any = object.__new__
    if type(called) is not type or called.__new__ is not plain or hasattr(called, "__del__"):
        return False
    if fields := getattr(called, "__dataclass_fields__", None):
        factories = (field.default_factory for field in fields.values() if callable(field.default_factory))
        generated = called.__init__.__code__.co_filename.startswith("<")  # type: ignore[misc]
        return generated and not hasattr(called, "__post_init__") and all(map(_is_harmless, factories))
    start = called.__init__  # type: ignore[misc]
    steps = dis.get_instructions(start) if type(start) is FunctionType else None
    return start is object.__init__ or (
        steps is not None
        and not any(step.opname.startswith(("CALL", "STORE_GLOBAL", "LOAD_GLOBAL")) for step in steps)
    )


def _evaluate(expression: ast.expr, namespace: dict[str, Any]) -> Any:
    """Raises if that might have a side effect."""
    if not all(isinstance(node, _PLAIN_NODES) for node in ast.walk(expression)):
        raise ValueError

    def value_of(node: ast.expr) -> Any:
        return eval(compile(ast.Expression(node), "<initial value>", "eval"), dict(namespace))

    calls = [node for node in ast.walk(expression) if isinstance(node, ast.Call)]
    if not all(_is_harmless(value_of(call.func)) for call in reversed(calls)):
        raise ValueError
    return value_of(expression)


def _set_once(statements: list[ast.stmt]) -> Iterator[tuple[str, ast.expr]]:
    stores: Counter[str] = Counter()
    for statement in statements:
        if not isinstance(statement, _DEFINITIONS) and "__name__" not in ast.dump(
            getattr(statement, "test", ast.Pass())
        ):
            nodes = ast.walk(statement)
            stores.update(n.id for n in nodes if isinstance(n, ast.Name) and not isinstance(n.ctx, ast.Load))
    for statement in statements:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            if isinstance(target, ast.Name) and stores[target.id] == 1:
                yield target.id, statement.value


def _wind_back(snapshot: Snapshot, statements: list[ast.stmt], namespace: dict[str, Any]) -> None:
    for name, expression in _set_once(statements):
        with contextlib.suppress(Exception):
            first, now = _evaluate(expression, namespace), snapshot.values[name]
            if type(first) is type(now) and name in snapshot.prints:
                snapshot.prints[name] = fingerprint(first) or 0
            elif hasattr(type(now), "__get__"):  # a class has made a slot or a field of it
                continue
            elif first is not now and (type(first) is not type(now) or first != now):
                snapshot.values[name] = UNKNOWN


def _wind_back_function(
    one: Function, tree: ast.Module, rebound: set[str], namespace: dict[str, Any]
) -> None:
    """What the source does not show to be as the import left it is taken for changed."""
    code = getattr(one.function, "__code__", None)
    written = _defaults(tree, code) if code and one.function.__globals__ is namespace else None
    for key, now in one.values.items():
        if code is REGISTER and key.kind == "closure":
            unknown = any(
                getattr(value, "__module__", None) != namespace["__name__"] for value in now.values()
            )
        elif key.kind in DEFAULTS:
            unknown = written is not None and key not in written
            with contextlib.suppress(Exception):
                first = _evaluate((written or {})[key], namespace)
                same = fingerprint(first) == one.prints[key] if key in one.prints else first == now
                unknown = type(first) is not type(now) or (first is not now and not same)
        else:
            unknown = (key.kind == "attribute" or key.name in rebound) and _is_data(now)
        if unknown and key in one.prints:
            one.prints[key] = 0
        elif unknown:
            one.values[key] = UNKNOWN


def _is_data(value: Any) -> bool:
    return not callable(value) and (value is None or isinstance(value, (*_CONTAINERS, str, bytes, Number)))


def _defaults(tree: ast.Module, code: CodeType) -> dict[Key, ast.expr] | None:
    """As they are written in the definition that has this code, at the top of the module or of a class."""
    classes = (node.body for node in tree.body if isinstance(node, ast.ClassDef))
    for node in itertools.chain(tree.body, *classes):
        if not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) or node.name != code.co_name:
            continue
        if min(one.lineno for one in (node, *node.decorator_list)) == code.co_firstlineno:
            named = zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
            keywords = {Key(DEFAULTS[1], name.arg): value for name, value in named if value}
            return {Key(DEFAULTS[0], n): value for n, value in enumerate(node.args.defaults)} | keywords
    return None


def wind_back(module: ModuleType, source: bytes, taken: list[Snapshot], functions: Functions) -> None:
    """Make snapshots that were taken some time after the import say what they would have said at once."""
    with (
        contextlib.suppress(SyntaxError, ValueError, RecursionError),
        warnings.catch_warnings(action="ignore"),
    ):
        tree = ast.parse(source)
        _wind_back(taken[0], tree.body, vars(module))
        classes = {one.name: one.body for one in tree.body if isinstance(one, ast.ClassDef)}
        for snapshot in taken[1:]:
            _wind_back(snapshot, classes.get(snapshot.owner.__name__, []), vars(module))
        rebound = {name for node in ast.walk(tree) if isinstance(node, ast.Nonlocal) for name in node.names}
        for function in (one for one in functions.all.values() if one.values):
            _wind_back_function(function, tree, rebound, vars(module))
        functions.sort()
