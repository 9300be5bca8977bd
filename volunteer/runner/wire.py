"""The messages between the broker, the agent and the runner."""

import struct
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

import msgpack

INLINE_LIMIT = 64_000  # bytes; a larger argument or result travels as a file, in pieces

_LENGTH = struct.Struct("<I")
HEADER_SIZE = _LENGTH.size

Ending = Literal[
    "succeeded",
    "raised",  # the function, or loading it, or pickling its result
    "missing",  # a package that it imports is not on this node
    "crashed",
    "timeout",
    "memory",
    "disk",
    "oversize",  # its result is past the limit
    "cancelled",
    "returned",  # handed back at no cost to the task
    "lost",  # with its node
]


class Stored(NamedTuple):
    """Stands in a pickled call for an argument, or for the whole call, that is in a file of its own."""

    digest: str


class Job(TypedDict):
    """One attempt, as a node needs it."""

    id: int
    function: str  # the digest of its pickle
    code: str | None  # the digest of a zip of the user's modules
    pip: list[str]
    call: bytes  # (args, kwargs), pickled or as JSON
    json: bool
    blobs: list[str]  # every file that must have arrived before it starts
    timeout: float | None
    memory: float | None  # MB that it may take, where that was stated


class Fault(TypedDict):
    type: str
    message: str
    traceback: str


class Outcome(TypedDict):
    """How a job ended. Times are durations, never times of day."""

    id: int
    ending: Ending
    run_time: float
    cpu_time: NotRequired[float]
    load_time: NotRequired[float]  # the part of run_time spent loading the function and its imports
    peak_memory: NotRequired[float]
    value: NotRequired[bytes]  # the pickled result or exception, if small
    size: NotRequired[int]  # or else its size, and it is to be fetched
    digest: NotRequired[str]  # once the broker has fetched it
    fault: NotRequired[Fault]
    printed: NotRequired[str]


def pack(message: Any) -> bytes:
    body: bytes = msgpack.packb(message, unicode_errors="backslashreplace")
    return body


unpack = msgpack.unpackb


def frame(message: Any) -> bytes:
    body = pack(message)
    return _LENGTH.pack(len(body)) + body


class Frames:
    """Turns a stream of bytes back into messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Any]:
        buffer, start, messages = self._buffer, 0, []
        buffer += data
        while len(buffer) - start >= HEADER_SIZE:
            end = start + HEADER_SIZE + _LENGTH.unpack_from(buffer, start)[0]
            if end > len(buffer):
                break
            messages.append(unpack(buffer[start + HEADER_SIZE : end]))
            start = end
        del buffer[:start]
        return messages
