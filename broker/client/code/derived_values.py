"""Finds, from their source, what the user's modules have worked out from values that have since changed.

A node's own import would work those out from the unchanged values, so they travel with the changes.
"""

import ast
import functools
import importlib.util
import inspect
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from broker.client.code.imported import Record
from broker.common.pickling.module_state import DEFAULTS, Change
from broker.common.pickling.reducers import CACHED_FUNCTION, Later, is_importable
from broker.common.pickling.snapshots import is_generator

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


class _Statement(NamedTuple):
    """One at the top of a module, or of a class there. Names are dotted, and begin with a module's."""

    owner: str | None  # the class
    sets: set[str]
    reads: set[str]  # as it runs
    reads_later: set[str]  # in the body of the function that it defines
    keeps: set[str]  # the globals that this function sets, or sets items of


def _dotted(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Attribute) and (start := _dotted(node.value)):
        return [*start, node.attr]
    return [node.id] if isinstance(node, ast.Name) else []


@functools.lru_cache(maxsize=256)
def _statements(source: bytes, module: str, package: str) -> list[_Statement]:
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(source)
    bound, starred, found = dict[str, str](), [module], list[_Statement]()

    def imports(node: ast.AST) -> Iterator[tuple[str, str]]:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            if isinstance(node, ast.ImportFrom):
                origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield alias.asname or alias.name, f"{origin}.{alias.name}"
            else:
                yield alias.asname or alias.name.partition(".")[0], alias.name if alias.asname else ""

    def reads(nodes: Sequence[ast.AST]) -> set[str]:
        inner = [one for node in nodes for one in ast.walk(node)]
        parts = {id(one.value) for one in inner if isinstance(one, ast.Attribute)}
        chains = [chain for one in inner if id(one) not in parts and (chain := _dotted(one))]
        own = {".".join([origin, *chain]) for chain in chains for origin in starred}
        return own | {".".join([bound[top] or top, *rest]) for top, *rest in chains if top in bound}

    def read(node: ast.stmt, owner: str | None) -> None:
        inner = list(ast.walk(node))
        stores = [one for one in inner if isinstance(getattr(one, "ctx", None), ast.Store)]
        items = {name for one in stores if isinstance(one, ast.Subscript) for name in _dotted(one.value)[:1]}
        if isinstance(node, _FUNCTIONS):
            keeps = {name for one in inner if isinstance(one, ast.Global) for name in one.names} | items
            found.append(_Statement(owner, {node.name}, reads([node.args]), reads(node.body), keeps))
        elif isinstance(node, ast.ClassDef):
            for member in node.body if owner is None else ():
                read(member, node.name)
        else:
            copies = [pair for one in inner for pair in imports(one) if pair[1]]
            found.extend(_Statement(owner, {name}, {origin}, set(), set()) for name, origin in copies)
            names = {one.id for one in stores if isinstance(one, ast.Name)} | items
            found.append(_Statement(owner, names, reads([node]), set(), set()))

    for name, origin in (pair for node in ast.walk(tree) for pair in imports(node)):
        starred += [origin.removesuffix(".*")] * (name == "*")
        bound[name] = origin
    for node in tree.body:
        read(node, None)
    return found


def _touches(reads: set[str], changed: set[str]) -> bool:
    """Whether one of them is a changed name, a part of one, or a module that holds one."""
    return any(f"{a}.".startswith(f"{b}.") or f"{b}.".startswith(f"{a}.") for a in reads for b in changed)


def derived_changes(changes: Mapping[Record, list[Change]]) -> Iterator[Change]:
    """`changes` has an entry for each module that the task may import."""
    changed, parsed = set[str](), dict[Record, list[_Statement]]()
    for record, own in changes.items():
        names = {one.name if one.owner is record.module else one.owner.__name__ for one in own}
        changed |= {f"{record.module.__name__}.{name}" for name in names | record.edited}
    for record in changes if changed else ():
        try:
            parsed[record] = _statements(
                record.source, record.module.__name__, record.module.__package__ or ""
            )
        except (SyntaxError, ValueError, ImportError, RecursionError):
            continue
    reached, known = list[tuple[Record, _Statement]](), None
    while known != len(reached):
        known = len(reached)
        reached = [
            (r, one) for r in parsed for one in parsed[r] if _touches(one.reads | one.reads_later, changed)
        ]
        changed |= {f"{r.module.__name__}.{one.owner or name}" for r, one in reached for name in one.sets}
    sent = {(id(one.owner), one.name) for own in changes.values() for one in own}
    originals = _originals(changes) if reached else {}
    for record, statement in reached:
        for change in _changes_of(record, statement, _touches(statement.reads, changed), originals):
            if (key := (id(change.owner), change.name)) not in sent:
                sent.add(key)
                yield change


def _originals(changes: Mapping[Record, list[Change]]) -> dict[int, tuple[ModuleType, str]]:
    """By `id`, the objects that their modules' imports made, and that a node's will make too."""
    found = dict[int, tuple[ModuleType, str]]()
    for record in (record for record, own in changes.items() if own):
        taken = record.snapshots()[0]
        found |= {
            id(taken.values[name]): (record.module, name) for name in taken.prints if name in taken.values
        }
    return found


def _changes_of(
    record: Record, statement: _Statement, at_import: bool, originals: Mapping[int, tuple[ModuleType, str]]
) -> Iterator[Change]:
    module = record.module
    owner = vars(module).get(statement.owner) if statement.owner else module
    if not isinstance(owner, ModuleType | type):
        return
    for name in statement.keeps & vars(module).keys():
        yield Change(module, name, vars(module)[name], in_place=True, is_cache=True)
    is_field = statement.owner and statement.sets & vars(owner).get("__dataclass_fields__", {}).keys()
    for name in sorted({*statement.sets, *(["__init__"] if is_field else ())} & vars(owner).keys()):
        value = getattr(vars(owner)[name], "__func__", vars(owner)[name])
        if type(value) is CACHED_FUNCTION and is_importable(value):
            yield Change(owner, name, value, is_cache=True)
        if not at_import or _belongs_to_node(value, record):
            continue
        if type(value) is FunctionType:
            defaults = (kind for kind in DEFAULTS if getattr(value, kind) and is_importable(value))
            yield from (Change(value, kind, _defaults(value, kind, originals)) for kind in defaults)
        elif not (
            isinstance(value, ModuleType) or inspect.isroutine(value) or hasattr(type(value), "__get__")
        ):
            original = originals.get(id(value))
            yield Change(owner, name, Later(getattr, *original) if original else value)


def _defaults(function: FunctionType, kind: str, originals: Mapping[int, tuple[ModuleType, str]]) -> Any:
    """One that a module holds stays that very object."""

    def sent(value: Any) -> Any:
        return Later(getattr, *originals[id(value)]) if id(value) in originals else value

    given = getattr(function, kind)
    return tuple(map(sent, given)) if type(given) is tuple else {key: sent(one) for key, one in given.items()}


def _belongs_to_node(value: Any, record: Record) -> bool:
    """A path beside the module's own is another one there."""
    depth = record.module.__name__.count(".") + record.path.endswith("__init__.py") + 1
    top = record.path.rsplit(os.sep, depth)[0]
    return is_generator(value) or (isinstance(value, str | os.PathLike) and str(value).startswith(top))
