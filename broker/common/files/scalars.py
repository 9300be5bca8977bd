"""What an unquoted value means. The type is settled late, once it is known whether text is wanted."""

import math
import re
from typing import Any


class Plain(str):
    """A value that was written without quotes, so it may be a number, a boolean or null."""

    __slots__ = ()


NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_WORDS: dict[str, object] = {
    **dict.fromkeys(NULLS),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
    **dict.fromkeys((".inf", ".Inf", ".INF", "+.inf"), math.inf),
    **dict.fromkeys(("-.inf", "-.Inf", "-.INF"), -math.inf),
    **dict.fromkeys((".nan", ".NaN", ".NAN"), math.nan),
}
# A leading zero marks a code, such as 007, and not a number.
_INTEGER = r"(?:0|[1-9][0-9]{0,3999}|[1-9][0-9]{0,2}(?:_[0-9]{3}){1,999})"
_NUMBER = re.compile(rf"[+-]?(?:({_INTEGER})|(?:{_INTEGER}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)")


def as_number(text: str) -> int | float | None:
    """The number that the text spells in the usual way, or None."""
    match = _NUMBER.fullmatch(text)
    if match is None:
        return None
    if match[1]:
        return int(text)
    value = float(text)
    if not math.isfinite(value):
        return None
    # 1e6 is how people write a million, and an int serves wherever a float does.
    return int(value) if "." not in text and value.is_integer() and 1 <= abs(value) <= 1e15 else value


def resolve(value: Any) -> Any:
    """The value with everything unquoted in it turned into what it spells, as in YAML 1.2."""
    kind = type(value)
    if kind is Plain:
        number = as_number(value)
        if number is not None:
            return number
        return _WORDS[value] if value in _WORDS else str(value)
    if kind is list:
        return [resolve(item) for item in value]
    if kind is dict:
        return {resolve(key): resolve(item) for key, item in value.items()}
    return value


def is_null(value: object) -> bool:
    return value is None or (type(value) is Plain and value in NULLS)
