"""An attempt, how it ended, and the configuration of the node that runs it."""

import re
from typing import Annotated, Literal, NotRequired, TypedDict

from msgspec import Meta, Struct

from broker.common.task_context import LONGEST_VALUES, Miss
from broker.common.text.units import LARGEST, MOST_WATTS

Amount = Annotated[float, Meta(ge=0, le=LARGEST)]  # the bounds also rule out NaN and infinity
Positive = Annotated[float, Meta(gt=0, le=LARGEST)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]  # it names a file, so it must hold no path

Installs = Literal["none", "wheels", "any"]  # what the owner lets a node install
Encoding = Literal["pickle", "json", "data"]
Inputs = dict[str, tuple[Encoding, str]]  # other tasks' results, as a call names them: encoding and digest
Variables = tuple[tuple[str, str], ...]  # each one's name and value
Resources = tuple[tuple[str, float], ...]  # counted resources other than memory: each one's name and amount
Ending = Literal[
    "succeeded",
    "raised",  # the function, or loading it, or pickling its result
    "missing",  # a package that it imports, its program, or room for its files is not on this node
    "crashed",
    "timeout",
    "memory",
    "disk",
    "oversize",  # its result is past the limit
    "cancelled",
    "returned",  # handed back at no cost to the task
    "lost",  # with its node
]

MOST_OFFERED = 32  # GPUs of one node; and as many data folders, and counted resources
WARM_TIME = 300.0  # seconds for which an idle runner keeps what it has loaded
LONGEST_LOAD = 600.0  # seconds by which an initializer may outlast its task's timeout


class Gpu(Struct, frozen=True):
    """A device that its owner lends."""

    model: Annotated[str, Meta(max_length=100)]
    memory: Annotated[float, Meta(gt=0, le=1e6)]
    watts: Annotated[float, Meta(ge=0, le=MOST_WATTS)] = 0.0  # while it works
    # The broker is told neither of these.
    uuid: str = ""
    device: str = ""  # its path

    def figures(self) -> dict[str, object]:
        return {"model": self.model, "memory": self.memory, "watts": self.watts}


class DataFolder(Struct, frozen=True):
    """A folder of the owner's, for the tasks that name it."""

    path: str
    writable: bool = False


class NodeConfig(Struct, frozen=True):
    """What a node offers, and the broker's limits. Sizes are in MB."""

    slots: int
    share: float  # of a core, for each slot
    memory: float
    disk: float
    folder: str | None  # for the cache and scratch folders; None for a temporary one
    workdir: str | None  # where tasks start, if not in their scratch folder
    confined: bool
    install: Installs
    payload: float
    output: float
    network: bool = True  # whether tasks may reach any
    # Only a volunteer's own agent has these.
    data: dict[str, DataFolder] = {}
    programs: tuple[str, ...] = ()  # folders for the tasks' PATH
    gpus: tuple[Gpu, ...] = ()
    resources: Resources = ()


class Environment(Struct, frozen=True, cache_hash=True):
    """The interpreter and the packages that a batch's tasks run with."""

    python: Annotated[str, Meta(pattern=r"\A3\.[0-9]{1,2}\Z")] | None = None  # None for the node's own
    pip: tuple[str, ...] = ()  # requirements that the submitter listed, without which it does not run
    packages: tuple[str, ...] = ()  # the submitter's versions of what its tasks import
    exact: bool = False  # whether a node without those versions is ruled out
    conda: Digest | None = None  # of a `messages.conda.Lock`


class Prepared(Struct, frozen=True):
    """How a node stands with an environment."""

    state: Literal["ready", "buildable", "failed", "no_python", "refused"]  # the last, by its owner's terms
    reason: Annotated[str, Meta(max_length=2000)] = ""


class AttemptSpec(TypedDict):
    """One attempt, as a node needs it."""

    id: Count
    function: str  # the digest of its pickle
    code: str | None  # the digest of a zip of the user's modules
    cached: bool  # whether later calls may have its result
    environment: Environment
    session: str  # only attempts of one session may share a process
    call: bytes  # (args, kwargs), pickled or as JSON
    encoding: Encoding  # of its result; for JSON, of its call too
    own_folder: bool  # it deals in files, so it starts in a folder of its own even with `Client.local`
    cores: int
    env: Variables  # with the secrets
    secrets: tuple[str, ...]  # the names of those
    initializer: str | None  # the digest of its pickle
    retried: bool  # whether an earlier attempt has failed
    data: tuple[str, ...]
    resources: Resources
    gpus: int
    gpu_memory: float  # MB that each must have
    seed: int  # of the shared random generators
    repeatable: bool  # whether it may be checked, so that even unseeded generators must follow the seed
    checkpoint: str | None  # the digest of the state that it resumes from
    checkpoint_every: float
    inputs: Inputs
    keep: bool  # whether the node should keep its result's blobs, for the tasks that depend on it
    blobs: list[str]  # every file that must have arrived before it starts
    timeout: float | None
    memory: float | None  # MB that it may take, where that was stated


class Fault(TypedDict):
    """Why an attempt failed, as text."""

    type: str
    message: str
    traceback: str


class Payload(TypedDict):
    """A result, an exception or a checkpoint. What has a digest is fetched from the node apart."""

    value: NotRequired[bytes]  # if it is small
    digest: NotRequired[Digest]  # or else these two
    size: NotRequired[Count]
    files: NotRequired[list[tuple[Digest, Count]]]  # the blobs of the `File` objects in it, and their sizes


class Checkpoint(Struct):
    """A state that a running attempt has saved."""

    id: Count
    payload: Payload
    run_time: Amount  # how long the attempt had run by then


class Outcome(Payload):
    """How an attempt ended. Times are durations, never times of day."""

    id: Count
    ending: Ending
    run_time: Amount  # without the time that it was suspended
    cpu_time: NotRequired[Amount]
    load_time: NotRequired[Amount]  # the part of run_time spent loading the function and its imports
    init_time: NotRequired[Amount]  # the part of that spent in its initializer, if it ran
    cold: NotRequired[str]  # why it had a new runner, if it had
    waiting: NotRequired[Annotated[float, Meta(ge=0, le=1)]]  # the share of its run that it used no CPU for
    gpu: NotRequired[str]  # the model that it had
    peak_memory: NotRequired[Amount]
    fault: NotRequired[Fault]
    printed: NotRequired[str]
    printed_length: NotRequired[Count]  # characters, before any were cut
    suspended: NotRequired[list[tuple[Amount, Amount]]]  # each time: when, from its start, and for how long
    starved: NotRequired[Amount]  # the part of those suspensions in which other programs had its CPU
    saved: NotRequired[Checkpoint]  # its last, if that is still on the node; only the driver sees this
    lacks: NotRequired[list[Digest]]  # blobs that the node turned out not to hold
    data: NotRequired[bool]  # set by the broker, where the value must never be unpickled
    differences: NotRequired[list[str]]  # packages that were not at the submitter's versions
    missed: NotRequired[list[Miss]]


class Update(Struct, omit_defaults=True):
    """News of an attempt that is still running."""

    id: Count
    printed: str = ""  # since the last update; only the end of it, if there was much
    printed_length: Count = 0  # characters in all
    progress: Annotated[float, Meta(ge=0, le=1)] | None = None
    installing: bool = False  # it is stopped until a package that it has asked for is there
    starved: Amount = 0.0  # seconds since the last update in which other programs had its CPU
    starving: bool = False  # whether they still have
    run_time: Amount | None = None  # once it has ended, while its result is being fetched
    values: Annotated[str, Meta(max_length=LONGEST_VALUES)] = ""  # those of its progress, as JSON


class Held(Struct, array_like=True):
    """An attempt that a node has from an earlier connection."""

    id: Count
    run_time: Amount
    ended: bool  # its outcome waits to be collected


class Holdings(Struct):
    """What a node has when it connects. Those that have ended come first, then each slot's in order."""

    attempts: list[Held] = []
    restarted: bool = True  # whether its agent is new, so that any other attempt has died


def blobs_of(payload: Payload) -> dict[str, int]:
    """The size of each blob that belongs to it, by digest."""
    blobs = dict(payload.get("files", ()))
    if "digest" in payload:
        blobs[payload["digest"]] = payload.get("size", 0)
    return blobs


def has_blobs(outcome: Outcome) -> bool:
    """Whether its result or its checkpoint has to be fetched from the node's disk."""
    return "digest" in outcome or "files" in outcome or "saved" in outcome


def size_of(payload: Payload) -> float:
    """In MB, with its files."""
    files = sum(size for _, size in payload.get("files", ()))
    return (payload.get("size", 0) + len(payload.get("value", b"")) + files) / 1e6


def fetched_name(kind: Literal["result", "checkpoint"], attempt: int, digest: str) -> str:
    """The name of an attempt's blob in a node's outbox, and in the broker's folder of incoming files."""
    return f"{kind}-{attempt}-{digest}"


CUT_MARK = re.compile(r"\n\[… [\d,]+ bytes cut …\]\n")


def cut_mark(count: int) -> str:
    """What stands for the middle of a long output."""
    return f"\n[… {count:,} bytes cut …]\n"
