"""Keeping the values of secrets out of what a task prints, and out of its errors."""

import base64
import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from urllib.parse import quote, quote_plus, unquote

from broker.common.system import WINDOWS

MASK = "***"
LEAST_PART = 8  # characters; a shorter line of a secret is taken to give nothing away
LEAST_FIELD = 20  # the same for a field of JSON, since many are names


def _in_base64(value: str) -> Iterator[str]:
    """It has one of three forms, by how much comes before it. Its edges depend on its neighbours."""
    data = value.encode()
    yield base64.b64encode(data).decode().rstrip("=")
    for before in range(3):
        yield base64.b64encode(bytes(before) + data).decode()[
            -(-before * 4 // 3) : (before + len(data)) * 4 // 3
        ]


def _parts(value: str) -> Iterator[str]:
    """Its lines, the password of a URL, and the long texts in JSON."""
    yield from map(str.strip, value.splitlines())
    for password in re.findall(r"://[^/:@\s]*:([^/\s]+)@", value):
        yield from (password, unquote(password))
    with contextlib.suppress(ValueError, AttributeError):
        for field in json.loads(value).values():
            yield from _parts(field) if isinstance(field, str) and len(field) >= LEAST_FIELD else ()


def _forms(value: str) -> set[str]:
    """As it is; as a program may write it in a URL, a header, JSON, Python or a shell; and its parts."""
    forms = {value, quote(value), quote(value, safe=""), quote_plus(value), repr(value)[1:-1]}
    forms |= {json.dumps(value)[1:-1], repr(value.encode())[2:-1]}
    forms |= {value.replace("'", quoted) for quoted in ("'\\''", "'\"'\"'")}
    for page in ("oem", "mbcs") if WINDOWS else ():  # in which its programs print
        forms.add(value.encode(page, "replace").decode(errors="replace"))
    return forms | {part for part in (*_in_base64(value), *_parts(value)) if len(part) >= LEAST_PART}


class Masker:
    """False if there is nothing to mask."""

    def __init__(self, values: Iterable[str] = ()) -> None:
        self._forms = sorted(
            {form for value in values if value for form in _forms(value)}, key=len, reverse=True
        )
        self._pattern = re.compile("|".join(map(re.escape, self._forms)))
        self._held = ""

    def __bool__(self) -> bool:
        return bool(self._forms)

    def text(self, text: str) -> str:
        return self._pattern.sub(MASK, text) if self._forms else text

    def pickle(self, data: bytes) -> bytes:
        """Its length stays. Raises `ValueError` for a secret so short that it may be part of the format."""
        for form in (form.encode() for form in self._forms):
            if len(form) < LEAST_PART and form in data:
                raise ValueError("it holds a secret")
            data = data.replace(form, b"*" * len(form))
        return data

    def stream(self, text: str, last: bool = False) -> str:
        """The next part of a stream. What may be the start of a secret is held back until the rest shows."""
        text, self._held = self._held + text, ""
        if not last:
            cut = min(self._unfinished(text, form) for form in self._forms)
            cut = next(
                (one.start() for one in self._pattern.finditer(text) if one.start() < cut < one.end()), cut
            )
            text, self._held = text[:cut], text[cut:]
        return self.text(text)

    @staticmethod
    def _unfinished(text: str, form: str) -> int:
        """Where the longest end of the text starts that is only a beginning of `form`."""
        at = text.find(form[0], max(len(text) - len(form) + 1, 0))
        while at >= 0 and not form.startswith(text[at:]):
            at = text.find(form[0], at + 1)
        return len(text) if at < 0 else at
