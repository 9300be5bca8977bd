"""What the driver asks of a node's agent, through Ray, and the type of each answer.

Both travel encoded, since Ray passes plain bytes much faster than objects.
"""

from typing import Any, ClassVar

from msgspec import Struct

from broker.common.messages.jobs import Amount, Count, Digest, Job, Outcome, Positive


class Speed(Struct):
    """A benchmark's result."""

    mips: Positive
    unhindered: Positive  # what it would have been had no other program wanted the CPU


class Collected(Struct, array_like=True):
    """Outcomes of one `RunJobs`."""

    outcomes: list[Outcome]
    more: bool  # whether there are others still to collect


class _Call(Struct, tag=True, array_like=True):
    answer: ClassVar[Any] = None


class Warm(_Call):
    """Answered once every slot can start a job at once."""


class Ping(_Call):
    """Answered with the MB that tasks could take now, counting what they hold."""

    answer: ClassVar[Any] = Amount


class Echo(_Call):
    """Does nothing, so that the time it takes is the link's."""

    load: bytes


class Benchmark(_Call):
    """Answered with None if every slot is at work."""

    answer: ClassVar[Any] = Speed | None


class PutPiece(_Call):
    """A piece of a blob of `size` bytes."""

    digest: Digest
    offset: Count
    data: bytes
    size: Count


class ForgetBlob(_Call):
    digest: Digest


class InstallPackages(_Call):
    """Answered with why they could not be installed, if so."""

    answer: ClassVar[Any] = str | None
    requirements: list[str]


class RunJobs(_Call):
    """Run jobs in order. Those that have not started within `start_timeout` seconds are handed back."""

    answer: ClassVar[Any] = Collected
    slot: Count
    jobs: list[Job]
    start_timeout: float | None
    hold: float  # seconds that a finished job may wait for the rest


class Collect(_Call):
    """More outcomes of the `RunJobs` whose first job this is."""

    answer: ClassVar[Any] = Collected
    job: int


class CancelJobs(_Call):
    jobs: list[int]


class ReadResult(_Call):
    """A piece of a result that was too large to travel with its outcome."""

    answer: ClassVar[Any] = bytes
    job: int
    offset: Count
    length: Count


class DropResult(_Call):
    """The result has been fetched."""

    job: int


AgentCall = (
    Warm
    | Ping
    | Echo
    | Benchmark
    | PutPiece
    | ForgetBlob
    | InstallPackages
    | RunJobs
    | Collect
    | CancelJobs
    | ReadResult
    | DropResult
)
