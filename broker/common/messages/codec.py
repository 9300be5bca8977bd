"""Encoding messages, and validating them against their declared types."""

import functools
from collections.abc import Iterator
from typing import Any

import msgpack
import msgspec

LARGEST_MESSAGE = 256 << 20  # bytes


class BadMessage(ValueError):
    """What arrived is not a message of the expected type."""


# A decoder is built once for each type, since that takes longer than most messages do.
_decoder, _line_decoder = functools.cache(msgspec.msgpack.Decoder), functools.cache(msgspec.json.Decoder)


def encode(message: object) -> bytes:
    try:
        return msgspec.msgpack.encode(message)
    except UnicodeEncodeError:  # a lone surrogate, as in the name of a file that could not be decoded
        plain = msgspec.to_builtins(message, builtin_types=(bytes,))
        data: bytes = msgpack.packb(plain, unicode_errors="backslashreplace")
        return data


def decode(data: bytes, kind: Any) -> Any:
    try:
        return _decoder(kind).decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BadMessage(str(error)) from None


def to_json(value: object) -> str:
    """Far quicker than `json.dumps`, for what holds only finite numbers and valid text."""
    return msgspec.json.encode(value).decode()


def encode_line(message: object) -> bytes:
    return msgspec.json.encode(message) + b"\n"


def decode_line(line: bytes | str, kind: Any) -> Any:
    try:
        return _line_decoder(kind).decode(line)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BadMessage(str(error)) from None


def encode_frame(message: object) -> bytes:
    data = encode(message)
    return len(data).to_bytes(4) + data


class FrameStream:
    """Reads messages that each follow their length, so that a stranger's is measured before it is parsed."""

    def __init__(self, kind: Any, largest: int = LARGEST_MESSAGE) -> None:
        self._kind, self._largest, self._held = kind, largest, bytearray()

    def feed(self, data: bytes) -> Iterator[Any]:
        self._held += data
        while len(self._held) >= 4:
            if (length := int.from_bytes(self._held[:4])) > self._largest:
                raise BadMessage(f"a message of {length:,} bytes is too long")
            if len(self._held) < 4 + length:
                return
            frame = bytes(self._held[4 : 4 + length])
            del self._held[: 4 + length]
            yield decode(frame, self._kind)
