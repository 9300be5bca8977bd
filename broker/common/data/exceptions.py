"""Exceptions, as the record ("exception", class name, args, attributes, notes)."""

import builtins
from subprocess import CalledProcessError
from typing import Any

from broker.common.data.limits import DEPTH, Unsupported, require, type_name, typed

_CLASSES: dict[str, type[Exception]] = {
    kind.__name__: kind
    for name, kind in vars(builtins).items()
    if isinstance(kind, type) and issubclass(kind, Exception) and kind.__module__ == "builtins"
    if not name.startswith("_") and name != "PythonFinalizationError"  # a reader on 3.11 lacks these
} | {"CalledProcessError": CalledProcessError}
_CODEC = ("object", "start", "end", "reason")
_ATTRIBUTES: dict[type, tuple[str, ...]] = {
    OSError: ("errno", "strerror", "filename", "filename2"),
    ImportError: ("msg", "name", "path"),
    SyntaxError: ("msg", "filename", "lineno", "offset", "text", "end_lineno", "end_offset"),
    StopIteration: ("value",),
    UnicodeDecodeError: ("encoding", *_CODEC),
    UnicodeEncodeError: ("encoding", *_CODEC),
    UnicodeTranslateError: _CODEC,
    ExceptionGroup: ("message", "exceptions"),
    CalledProcessError: ("returncode", "cmd", "output", "stderr"),
}


class Shown(str):
    """Stands for an exception's argument that is not plain, such as a Path, and prints as that did."""

    shown: str

    def __repr__(self) -> str:
        return self.shown


def shown(*fields: str) -> Shown:
    made = Shown(typed(fields, str, str)[0])
    made.shown = fields[1]
    return made


def _attributes(kind: type) -> tuple[str, ...]:
    return next((names for base, names in _ATTRIBUTES.items() if issubclass(kind, base)), ())


def _is_plain(value: Any, depth: int = 0) -> bool:
    """Whether its text is in proportion to its size, and the same everywhere."""
    if type(value) in (list, tuple, dict):
        items = value.items() if type(value) is dict else value
        return depth < DEPTH and all(_is_plain(item, depth + 1) for item in items)
    if type(value) is int:
        return value.bit_length() < 14_000  # Python prints no more than 4,300 digits
    return type(value) in (type(None), bool, float, str, bytes, Shown, *_CLASSES.values())


def _plain(value: Any) -> Any:
    if _is_plain(value):
        return value
    if type(value) in (list, tuple):
        return type(value)(item if _is_plain(item) else shown(str(item), repr(item)) for item in value)
    return shown(str(value), repr(value))


def fields(error: BaseException) -> tuple[Any, ...]:
    kind = type(error)
    if _CLASSES.get(kind.__name__) is not kind:
        raise Unsupported(type_name(error))
    for member in error.exceptions if isinstance(error, ExceptionGroup) else ():
        if type(member) not in _CLASSES.values():
            raise Unsupported(f"{type_name(member)} in an ExceptionGroup")
    args = () if kind is ExceptionGroup else tuple(map(_plain, error.args))
    attributes = tuple(_plain(getattr(error, name)) for name in _attributes(kind))
    found = (kind.__name__, args, attributes, list(getattr(error, "__notes__", ())))
    require(str(build(*found)) == str(error), "a text that its arguments do not give")
    return found


def build(*found: Any) -> Exception:
    name, args, attributes, notes = typed(found, str, tuple, tuple, list)
    require(name in _CLASSES and _is_plain((args, attributes), -2), "not a plain, built-in exception")
    kind = _CLASSES[name]
    named = dict(zip(_attributes(kind), attributes, strict=True))
    for key in named.keys() & {"start", "end", "offset", "end_offset"}:
        # Printing the exception reads memory at these positions, or draws a line of that length.
        low, high = (0, len(named["object"]) + 1) if "object" in named else (-1, 1 << 20)
        require(named[key] is None or low <= named[key] <= high, "a position out of range")
    error: Exception
    if kind is ExceptionGroup:
        error = kind(named["message"], list(named["exceptions"]))
    else:
        error = kind(*attributes) if "object" in named or kind is CalledProcessError else kind()
        error.args = args
        for key, value in named.items():
            if value is not None:  # OSError prints a None that was set
                setattr(error, key, value)
    for note in notes:
        error.add_note(note)
    if kind is CalledProcessError:
        str(error)  # fails if its status is not a number
    return error
