"""Lists of names and of amounts, which may be given as a list, a mapping or one text."""

import re
import shlex
from collections.abc import Iterable, Mapping

from broker.common.errors import InputError
from broker.common.system import WINDOWS
from broker.common.text import units
from broker.common.text.names import checked_names
from broker.common.text.spelling import quote

QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_UNQUOTED_BACKSLASH = re.compile(rf"({QUOTED.pattern})|\\")
_BUILT_IN = {"memory": "memory", "cores": "cores", "cpu": "cores", "gpu": "gpus", "gpus": "gpus"}


def words(value: object) -> list[object]:
    """Text is split at commas and spaces."""
    if isinstance(value, str):
        return list(re.sub(r"\s*=\s*", "=", value).replace(",", " ").split())
    if isinstance(value, Mapping | bytes) or not isinstance(value, Iterable):
        raise InputError(f"must be a list, not {quote(value)}")
    return list(value)


def split_line(line: str) -> list[str]:
    """As a shell would. On Windows a backslash escapes nothing."""
    return shlex.split(_UNQUOTED_BACKSLASH.sub(lambda found: found[1] or r"\\", line) if WINDOWS else line)


def pairs(items: Iterable[object], example: str) -> dict[str, object]:
    """Each item is a pair, a mapping, or text such as the example."""
    found: dict[str, object] = {}
    for item in items:
        pair = item.split("=", 1) if isinstance(item, str) else item
        if not isinstance(pair, Mapping) and (not isinstance(pair, list | tuple) or len(pair) != 2):
            raise InputError(f"must be like {example}, not {quote(item)}")
        for name, value in pair.items() if isinstance(pair, Mapping) else [pair]:
            (name,) = checked_names([name.strip() if isinstance(name, str) else name])
            if name in found:
                raise InputError(f"{name} is given twice")
            found[name] = value
    return found


def resources(value: object) -> tuple[tuple[str, float], ...]:
    """Counted resources, without those of which there are none."""
    amounts = {}
    for name, amount in pairs([value] if isinstance(value, Mapping) else words(value), "licence=2").items():
        if name.lower() in _BUILT_IN:
            raise InputError(f"{name} is counted already; use {_BUILT_IN[name.lower()]} for it")
        try:
            amounts[name] = units.number(amount)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if 0 < amounts[name] < 0.001:
            raise InputError(f"{name}: must be at least 0.001")
    return tuple(sorted((name, amount) for name, amount in amounts.items() if amount))
