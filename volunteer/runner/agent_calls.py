"""What the driver asks of a node's agent, through Ray, and the type of each answer.

Both travel encoded, since Ray passes plain bytes much faster than objects.
"""

from typing import Annotated, Any, ClassVar

from msgspec import Meta, Struct

from broker.common.messages.jobs import (
    Amount,
    Checkpoint,
    Count,
    Digest,
    Environment,
    Job,
    Outcome,
    Positive,
    Prepared,
    Update,
)

BlobName = Annotated[str, Meta(pattern=r"\A[a-z0-9-]+\Z")]  # from `fetched_name`


# Calls that may be under way at once, apart from those that wait for outcomes. The driver keeps to fewer.
OTHER_CALLS = 16


def most_collecting(slots: int) -> int:
    """Calls that may wait for outcomes at once."""
    return 3 * slots + 1


class Speed(Struct):
    """A benchmark's result."""

    mips: Positive
    unhindered: Positive  # what it would have been had no other program wanted the CPU


class Collected(Struct, array_like=True):
    """Outcomes of any of the node's jobs."""

    outcomes: list[Outcome]
    more: bool  # whether to send a `Collect`, for those still to come


class Pong(Struct, array_like=True):
    """The node's news since the last `Ping`."""

    memory: Amount  # MB that tasks could take now, counting what they hold
    updates: list[Update]
    checkpoints: list[Checkpoint]
    evicted: list[Digest]


class _Call(Struct, tag=True, array_like=True):
    answer: ClassVar[Any] = None


class Order(_Call, kw_only=True):
    """A call that takes effect after those with lower numbers."""

    number: int = 0


class Warm(_Call):
    """Answered once every slot can start a job at once."""


class Ping(_Call):
    """The heartbeat."""

    answer: ClassVar[Any] = Pong


class Echo(_Call):
    """Does nothing, so that the time it takes is the link's."""

    load: bytes


class Benchmark(_Call):
    """Answered with None if every slot is at work."""

    answer: ClassVar[Any] = Speed | None


class PutPiece(Order):
    """A piece of a blob that a `RunJobs` announces. Answered with whether the rest is wanted."""

    answer: ClassVar[Any] = bool
    digest: Digest
    transfer: int  # the first job of that call
    offset: Count
    data: bytes


class Prepare(_Call):
    """As `messages.driver.Install`."""

    answer: ClassVar[Any] = Prepared
    environment: Environment
    build: bool


class Lend(Order):
    """As `messages.driver.Lend`."""

    slots: int
    hold: float


class SaveCheckpoints(Order):
    """As `messages.driver.SaveCheckpoints`."""


class RunJobs(Order):
    """Run jobs in order. Those that have not started within `start_timeout` seconds are handed back."""

    answer: ClassVar[Any] = Collected
    slot: Count
    jobs: list[Job]
    start_timeout: float | None
    hold: float  # seconds that a finished job may wait for the rest
    before: int | None  # the job that these go ahead of, suspending it if it has started
    blobs: list[tuple[Digest, Count, bytes | None]]  # those being sent, each whole if it is small


class Collect(_Call):
    """Waits for more outcomes."""

    answer: ClassVar[Any] = Collected


class CancelJobs(Order):
    jobs: list[int]


class ResumeJob(Order):
    """As `messages.driver.Resume`."""

    job: int


class ReadBlob(_Call):
    """A piece of a blob that a job has made."""

    answer: ClassVar[Any] = bytes
    name: BlobName
    offset: Count
    length: Count


class Fetched(Order):
    """These blobs of a job's result or checkpoint can be deleted, and its next checkpoint may be taken."""

    job: int
    names: list[BlobName]
    keep: bool = False  # among its blobs


AgentCall = (
    Warm
    | Ping
    | Echo
    | Benchmark
    | PutPiece
    | Prepare
    | Lend
    | SaveCheckpoints
    | RunJobs
    | Collect
    | CancelJobs
    | ResumeJob
    | ReadBlob
    | Fetched
)
