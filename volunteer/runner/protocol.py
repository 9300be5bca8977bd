"""What the agent and a runner say to each other: JSON lines on a socket.

The agent validates each reply, since a task can write to that socket. The runner uses only the standard
library here, so that it starts quickly and loads nothing that a task might want another version of.
"""

import base64
import json
from dataclasses import dataclass
from typing import Literal


@dataclass
class Settings:
    """A runner's one argument. Sizes are in MB."""

    link: int  # the socket's descriptor
    blobs: str
    scratch: str
    result: str  # the file for a large result
    folder: str  # where tasks start
    own: bool  # the machine is the submitter's, as with `Client.local`
    confined: bool
    disk: float
    payload: float


@dataclass
class Call:
    """Call a function. The other fields are those of a `Job`."""

    function: str
    call: str  # base64
    json: bool
    paths: list[str]  # to put first on `sys.path`
    kind: Literal["call"] = "call"


@dataclass
class Spin:
    """Do this many MI of the benchmark."""

    work: float
    kind: Literal["spin"] = "spin"


@dataclass
class Error:
    """As a `Fault`."""

    type: str
    message: str
    traceback: str


@dataclass
class Reply:
    """How a call ended, as in an `Outcome`. A runner also sends one as soon as it has started."""

    ending: Literal["succeeded", "raised", "missing", "oversize"] = "succeeded"
    value: bytes | None = None
    size: int | None = None
    fault: Error | None = None
    load_time: float = 0.0
    cpu_time: float = 0.0
    peak_memory: float = 0.0
    resident: float = 0.0  # MB that the process holds now
    dirty: bool = False  # the task left something behind that the next one must not meet


def read_request(line: bytes) -> Call | Spin:
    fields = json.loads(line)
    return Spin(**fields) if fields["kind"] == "spin" else Call(**fields)


def _plain(value: bytes | Error) -> object:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else vars(value)


_encode = json.JSONEncoder(default=_plain, ensure_ascii=False).encode


def write_reply(reply: Reply) -> bytes:
    # A lone surrogate cannot be sent, so it is spelt out.
    text = _encode(vars(reply))
    if not text.isascii():
        text = "".join(f"\\\\u{ord(c):04x}" if "\ud800" <= c <= "\udfff" else c for c in text)
    return text.encode() + b"\n"
