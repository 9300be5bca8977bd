"""A job, how it ended, and the configuration of the node that runs it."""

from typing import Annotated, Literal, NotRequired, TypedDict

from msgspec import Meta, Struct

from broker.common.units import LARGEST

Amount = Annotated[float, Meta(ge=0, le=LARGEST)]  # the bounds also rule out NaN and infinity
Positive = Annotated[float, Meta(gt=0, le=LARGEST)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]  # it names a file, so it must hold no path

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


class NodeConfig(Struct, frozen=True):
    """What a node offers, and the broker's limits. Sizes are in MB."""

    slots: int
    share: float  # of a core, for each slot
    memory: float
    disk: float
    folder: str | None  # for the cache and scratch folders; None for a temporary one
    workdir: str | None  # where tasks start, if not in their scratch folder
    confined: bool
    allow_pip: bool
    payload: float
    output: float


class Job(TypedDict):
    """One attempt, as a node needs it."""

    id: Count
    function: str  # the digest of its pickle
    code: str | None  # the digest of a zip of the user's modules
    pip: list[str]
    call: bytes  # (args, kwargs), pickled or as JSON
    json: bool
    blobs: list[str]  # every file that must have arrived before it starts
    timeout: float | None
    memory: float | None  # MB that it may take, where that was stated


class Fault(TypedDict):
    """Why a job failed, as text."""

    type: str
    message: str
    traceback: str


class Outcome(TypedDict):
    """How a job ended. Times are durations, never times of day."""

    id: Count
    ending: Ending
    run_time: Amount
    cpu_time: NotRequired[Amount]
    load_time: NotRequired[Amount]  # the part of run_time spent loading the function and its imports
    peak_memory: NotRequired[Amount]
    value: NotRequired[bytes]  # the pickled result or exception, if small
    size: NotRequired[Count]  # or else its size, and it is to be fetched
    digest: NotRequired[Digest]  # once the broker has fetched it
    fault: NotRequired[Fault]
    printed: NotRequired[str]
