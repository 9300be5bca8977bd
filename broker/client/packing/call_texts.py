"""A short text of each call, such as `fit(C=0.1, data=File('a.csv'))`.

No object's own `repr` is called, since it may be slow, long, or hold a password.
"""

import contextlib
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import itertools
import os
import re
import sys
import types
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from broker.client.packing.identity import function_name, positional_names
from broker.client.results.futures import TaskFuture
from broker.client.task import Task
from broker.common.pickling.reducers import Later
from broker.common.task_commands import Command, Joined
from broker.common.task_files import File
from broker.common.text.spelling import clip
from broker.model.replies import LONGEST_CALL

MASK = "***"
LONGEST_TEXT, MOST_ITEMS, MOST_ARGUMENTS, DEEPEST = 60, 6, 20, 2
LONG_KEY = 20  # characters; a shorter value of something named like sort_key is no secret
_NAMES = (
    r"(?:secret(?!ion|ory|ed)|passw|passphrase|credential|authoriz|cookie)[\w-]*"
    r"|(?:api|access|private)[_-]?key|token|(?<![a-z])(?:auth|pwd|pass)"
)
_SECRET_NAME, _KEY_NAME = re.compile(rf"(?i)(?:{_NAMES})$"), re.compile(r"(?i)\w[_-]key$")
# What follows a telling name, unless it is a small number. The first group is kept.
_NAMED_SECRET = re.compile(
    rf"""(?i)((?:{_NAMES}|\w[_-]key(?=\W+\w[\w-]{{{LONG_KEY}}}))"""
    r"""["']?\s*[=:]\s*["']?(?:(?:token|bearer|basic) )?"""
    rf"""|(?<!\S)--?[\w-]*?(?:{_NAMES}) +|(?<!\S)(?:-u|--user) +[^\s:]*:|Bearer )"""
    r"""(?![\d.]{1,5}(?!\S))[^\s"']+"""
)
# A URL's login or query, and the tokens of well-known services.
_SECRET_TEXT = re.compile(
    r"(?<=://)([^/\s]+|[^/\s:]*:\S+)(?=@)|(?<=\?)\w[^\s?]*=\S*|-----BEGIN[\s\S]*"
    r"|\b(hf_|sk-|gh[pousr]_|github_pat_|glpat-|xox[a-z]-|AKIA|AIza|eyJ)[\w.-]*[A-Za-z0-9]{12}[\w.-]*"
)
_AS_PRINTED = (decimal.Decimal, fractions.Fraction, datetime.date, datetime.timedelta, range, complex)
_BRACKETS: dict[type, str] = {list: "[]", tuple: "()", set: "{}", frozenset: "{}"}


def _is_secret(name: object, value: object) -> bool:
    """No name makes a secret of a small number, such as that of `low_pass`."""
    if type(name) is not str or type(value) in (float, bool, type(None)):
        return False
    if type(value) is int and abs(value) < 100_000:
        return False
    is_long = type(value) is str and len(value) >= LONG_KEY
    return bool(_SECRET_NAME.search(name[-200:]) or (is_long and _KEY_NAME.search(name[-200:])))


def _shortened(text: str) -> str:
    """Not within a value, where there is a choice. It leaves room for a few characters more."""
    if len(text) > (most := LONGEST_CALL - 10):
        text = f"{text[: cut + 1 if (cut := text.rfind(' ', 0, most)) > most // 2 else most]}…"
    return text if text.isascii() else text.encode(errors="replace").decode()  # a name may hold anything


class CallTexts:
    """For one batch."""

    def __init__(self, secrets: Mapping[str, str]) -> None:
        """`secrets` has those that its tasks have named so far."""
        self._secrets = secrets
        self._last: tuple[object, str] = (None, "")  # the last function, and its name
        self._parameters: Sequence[str] | None = None  # its positional ones, once they are needed

    @functools.cached_property
    def _in_environment(self) -> list[str]:
        named = (value for name, value in os.environ.items() if _is_secret(name, value) or "TICKET" in name)
        return [value for value in named if len(value) >= 8]

    def of(self, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> str:
        if isinstance(function, Command):
            return _shortened(self._line([*function.words, *args[:MOST_ARGUMENTS]]))
        while type(function) is functools.partial:
            function, args, kwargs = function.func, (*function.args, *args), function.keywords | dict(kwargs)
        if function is not self._last[0]:
            self._last, self._parameters = (function, function_name(function).rpartition(".")[2]), None
        parts = [self._argument(position, value) for position, value in enumerate(args[:MOST_ARGUMENTS])]
        if kwargs:
            parts += self._named(itertools.islice(kwargs.items(), MOST_ARGUMENTS), DEEPEST)
        more = ", …" * (len(args) > MOST_ARGUMENTS or len(kwargs) > MOST_ARGUMENTS)
        return _shortened(f"{self._last[1]}({', '.join(parts)}{more})")

    def _argument(self, position: int, value: Any) -> str:
        if (kind := type(value)) is not int and kind is not float:
            if self._parameters is None:
                self._parameters = positional_names(self._last[0])
            if position < len(self._parameters) and _is_secret(self._parameters[position], value):
                return MASK
        return self._value(value, DEEPEST)

    def _line(self, given: list[Any]) -> str:
        words: list[Any] = []
        for word in given:
            many = type(word) in (list, tuple)
            words += [*word[:MOST_ITEMS], *["…"] * (len(word) > MOST_ITEMS)] if many else [word]
        shown = list(map(self._word, words))
        for position, (flag, word) in enumerate(itertools.pairwise(words), 1):
            named = type(flag) is str and flag.startswith("-") and type(word) is str
            if named and (found := _NAMED_SECRET.match(f"{flag} {word[:200]}")) and found.end(1) > len(flag):
                shown[position] = MASK
        return " ".join(shown)

    def _word(self, word: Any) -> str:
        if isinstance(word, Joined):
            return "".join(map(self._word, word.parts))
        if isinstance(word, Later):  # one of another task's outputs
            word = getattr(word, "name", word)
        if not isinstance(word, File | PurePath | str):
            return self._value(word, 0)
        text = self._masked(word.name if isinstance(word, File) else str(word))
        return text if text.isprintable() and " " not in text and text else repr(text)

    def _named(self, items: Iterable[tuple[str, Any]], depth: int) -> list[str]:
        return [f"{name}={MASK if _is_secret(name, one) else self._value(one, depth)}" for name, one in items]

    def _masked(self, text: str) -> str:
        """It is cut only afterwards, since the start of a secret would no longer be known for one."""
        text = text[:50_000]
        for secret in (*self._secrets.values(), *(self._in_environment if len(text) >= 8 else ())):
            text = text.replace(secret, MASK)
        if len(text) >= 6:
            text = _NAMED_SECRET.sub(rf"\1{MASK}", _SECRET_TEXT.sub(MASK, text[:600]))
        half = LONGEST_TEXT // 2  # paths differ at their ends
        return text if len(text) <= LONGEST_TEXT else f"{text[:half]}…{text[-half:] * (len(text) < 500)}"

    def _value(self, value: Any, depth: int) -> str:
        if (kind := type(value)) is float or kind is bool or value is None:
            return repr(value)
        if kind is int:
            return repr(value) if value.bit_length() < 200 else "<int>"
        if kind is str:
            return repr(self._masked(value))
        with contextlib.suppress(Exception):  # an object's own attribute lookup can raise anything
            if text := self._scalar(value) or self._container(value, depth):
                return text
        return f"<{kind.__name__}>"

    def _scalar(self, value: Any) -> str | None:
        kind = type(value)
        if kind is File:
            return f"File({self._masked(value.name)!r})"
        if issubclass(kind, PurePath):
            return f"Path({self._masked(str(value))!r})"
        if issubclass(kind, enum.Enum):
            return f"{kind.__name__}.{value.name}"
        if issubclass(kind, TaskFuture | Task):
            return f"<result of {value.id}>" if kind is TaskFuture and value._pending.id else "<result>"
        if kind in (type, types.FunctionType, types.BuiltinFunctionType):
            return str(value.__name__)
        if kind in _AS_PRINTED or kind is datetime.datetime:
            return clip(str(value), LONGEST_TEXT)
        if issubclass(kind, getattr(sys.modules.get("numpy"), "generic", ())):
            kind_code = value.dtype.kind
            return (
                self._value(str(value), 0)
                if kind_code == "U"
                else str(value)
                if kind_code in "biufcmM"
                else None
            )
        if kind.__module__.partition(".")[0] in ("numpy", "pandas", "torch", "xarray"):
            return f"<{kind.__name__} {'×'.join(map(str, value.shape))}>"
        return f"<{len(value):,} bytes>" if kind in (bytes, bytearray) else None

    def _container(self, value: Any, depth: int) -> str | None:
        kind, parts = type(value), []
        if kind in _BRACKETS or kind is dict:
            (start, end), size = tuple(_BRACKETS.get(kind, "{}")), len(value)
            most, before = MOST_ARGUMENTS if kind is dict else MOST_ITEMS, None
            for item in itertools.islice(value, most if depth else 0):
                is_paired = kind is not dict and size == 2 and _is_secret(before, item)
                parts.append(MASK if is_paired else self._value(before := item, depth - 1))
                if kind is dict:
                    parts[-1] += (
                        f": {MASK if _is_secret(item, value[item]) else self._value(value[item], depth - 1)}"
                    )
            end = "," * (kind is tuple and len(parts) == size == 1) + end
        elif (fields := _fields_of(value)) is not None:
            start, end, size = f"{kind.__name__}(", ")", len(fields)
            named = ((name, getattr(value, name)) for name in fields[: MOST_ARGUMENTS if depth else 0])
            parts = self._named(named, depth - 1)
        else:
            return None
        return f"{start}{', '.join(parts + ['…'] * (size > len(parts)))}{end}"


def _fields_of(value: Any) -> list[str] | None:
    if dataclasses.is_dataclass(kind := type(value)):
        return [field.name for field in dataclasses.fields(kind) if field.repr]
    if kind is types.SimpleNamespace or (kind.__module__, kind.__name__) == ("argparse", "Namespace"):
        return list(vars(value))
    return list(value._fields) if issubclass(kind, tuple) and hasattr(kind, "_fields") else None
