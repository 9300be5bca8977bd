"""What the agent and a runner say to each other: JSON lines on a socket.

The agent validates each reply, since a task can write to that socket. The runner uses only the standard
library here, so that it starts quickly and loads nothing that a task might want another version of.
"""

import base64
import binascii
import functools
import json
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from broker.common.task_context import LONGEST_VALUES, Miss

# The signals file is mapped by the runner, so that reading or setting either costs a task next to nothing.
# At its start: the fraction, negative until the task sets it; the length of its values; and a checksum.
PROGRESS = struct.Struct("dII")
CHECKPOINT_DUE = PROGRESS.size  # the offset of the byte that asks for a checkpoint
HELD_BACK = CHECKPOINT_DUE + 1  # the offset of another byte; while it is set, a pipeline's next call waits
VALUES = HELD_BACK + 1  # the offset of the values that go with its progress, as JSON
NO_SIGNALS = PROGRESS.pack(-1.0, 0, 0) + b"\0\0"
SIGNALS_SIZE = VALUES + LONGEST_VALUES


class Scratch:
    """The places in a runner's own folder, outside which it cannot write."""

    def __init__(self, root: Path) -> None:
        self.root, self.temp, self.temps_kept = root, root / "tmp", 0

    def keep_temp(self) -> None:
        """The temporary folder stays as it is, for the modules that use it. Later tasks get another."""
        self.temps_kept += 1
        self.temp = self.root / f"tmp{self.temps_kept}"

    @functools.cached_property
    def work(self) -> Path:
        return self.root / "work"

    @functools.cached_property
    def initializer(self) -> Path:
        """What `work` is to a task. It lasts as long as the runner."""
        return self.root / "initializer"

    @functools.cached_property
    def inputs(self) -> Path:
        """The last task's large files, if it left them unchanged."""
        return self.root / "inputs"

    @functools.cached_property
    def home(self) -> Path:
        return self.root / "home"

    @functools.cached_property
    def out(self) -> Path:
        """Blobs that the task has made."""
        return self.root / "out"

    def made(self, ending: str, digest: str) -> Path:
        """The agent may take a checkpoint's blob after the task has put the same one in its result."""
        return self.out / (f"checkpoint-{digest}" if ending == "checkpoint" else digest)

    @functools.cached_property
    def wants(self) -> Path:
        """The pipe on which any of the task's processes asks for a package; see `process.on_demand`."""
        return self.root / "wants"

    @functools.cached_property
    def signals(self) -> Path:
        return self.root / "signals"


@dataclass
class Settings:
    """A runner's first argument, before its sockets for the agent and for permits. Sizes are in MB."""

    blobs: str
    scratch: str
    workdir: str | None  # the submitter's own folder, with `Client.local`
    confined: bool
    network: bool
    disk: float
    payload: float


@dataclass
class Bind:
    """Sent once, before the first call: what all the calls to come have in common."""

    code: str | None
    packages: str | None
    cores: int
    env: Mapping[str, str]
    catalogue: str | None  # the folder that lists the submitter's other packages; see `process.on_demand`
    file_fields: int  # how many of a `StoredFile`'s fields the submitter's release can read
    secrets: Sequence[str] = ()  # their names, among `env`
    initializer: str | None = None
    cached: bool = False
    encoding: str = "utf-8"  # that text files have by default on the submitter's machine
    conda: str | None = None  # the environment's folder
    other_python: bool = (
        False  # whether that has a Python of another version, which `packages` would not suit
    )
    programs: Sequence[str] = ()  # folders for the PATH
    writable: Sequence[str] = ()  # beside its own folder
    readable: Sequence[tuple[str, int]] = ()  # Landlock's grants, if anything is to be hidden
    kind: Literal["bind"] = "bind"


@dataclass
class Call:
    """Call a function. The fields are those of an `AttemptSpec`."""

    function: str
    call: str  # base64
    encoding: str
    own_folder: bool
    seed: int
    repeatable: bool
    checkpoint: str | None
    inputs: Mapping[str, tuple[str, str]]
    pipelined: Sequence[tuple[str, int]] = ()  # the call and the seed of attempts that are otherwise the same
    kind: Literal["call"] = "call"


@dataclass
class Spin:
    """Do this many MI of the benchmark."""

    work: float
    kind: Literal["spin"] = "spin"


@dataclass
class Check:
    """Reply `dirty` if cached tasks have changed the user's modules."""

    kind: Literal["check"] = "check"


@dataclass
class Error:
    """An exception as text, with the fields of a `Fault`."""

    type: str
    message: str
    traceback: str


@dataclass
class Reply:
    """How a call ended, as in an `Outcome`. A runner also sends one when it starts, and at the last two."""

    ending: Literal["succeeded", "raised", "missing", "oversize", "checkpoint", "initialized"] = "succeeded"
    value: bytes | None = None
    blob: tuple[str, int] | None = None  # the value's digest and size, if it is too large for `value`
    files: list[tuple[str, int]] = field(default_factory=list)
    fault: Error | None = None
    missed: list[Miss] = field(default_factory=list)
    load_time: float = 0.0
    cpu_time: float = 0.0
    peak_memory: float = 0.0
    resident: float = 0.0  # MB that the process holds now
    dirty: str = ""  # what the task left behind that the next one must not meet
    kept_temp: bool = False  # it has called `Scratch.keep_temp`
    uninitialized: bool = False  # its initializer has failed
    went_on_at: float = 0.0  # when it began the next call of the pipeline, if it did; by `time.monotonic`

    def is_plain(self) -> bool:
        """Whether the reply holds a small result and nothing else, as nearly all do."""
        return (
            bool(self.value)
            and self.ending == "succeeded"
            and not (self.files or self.dirty or self.kept_temp)
        )


_REQUESTS: dict[str, type[Bind | Call | Spin | Check]] = {
    "bind": Bind,
    "call": Call,
    "spin": Spin,
    "check": Check,
}
_decode = json.JSONDecoder().raw_decode


def read_request(line: bytes) -> Bind | Call | Spin | Check:
    fields = _decode(line.decode())[0]
    return _REQUESTS[fields["kind"]](**fields)


def _plain(value: bytes | Error) -> object:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else vars(value)


_encode = json.JSONEncoder(default=_plain, ensure_ascii=False).encode
_USUAL_REPLY = b'{"value":"%b","load_time":%f,"cpu_time":%f,"peak_memory":%f,"resident":%f,"went_on_at":%f}\n'


def write_reply(reply: Reply) -> bytes:
    if reply.is_plain() and not reply.missed:
        figures = (reply.load_time, reply.cpu_time, reply.peak_memory, reply.resident, reply.went_on_at)
        return _USUAL_REPLY % (binascii.b2a_base64(reply.value or b"", newline=False), *figures)
    # A lone surrogate cannot be sent, so it is spelt out.
    text = _encode(vars(reply))
    if not text.isascii():
        text = "".join(f"\\\\u{ord(c):04x}" if "\ud800" <= c <= "\udfff" else c for c in text)
    return text.encode() + b"\n"
