"""What the core asks to have done."""

from dataclasses import dataclass

from broker.common.messages.jobs import Environment, Fault, Outcome
from broker.core.guests import Guest
from broker.core.model import Answer, Attempt, Batch, Blob, FinalState, Round, Slot, Task


@dataclass(slots=True)
class MakePlan:
    """Call `policy.plan(round.problem, round.search)`, in another thread if it may take long."""

    round: Round


@dataclass(slots=True)
class Dispatch:
    """Run these attempts on the slot in order, after those it already has, or else `before` one."""

    slot: Slot
    attempts: list[Attempt]
    send: list[Blob]  # what the node does not hold yet
    start_timeout: float | None  # those that have not started after this long end as "returned"
    hold: float = 0.0  # how long a result may wait on the node for the rest, to travel back with them
    size: float = 0.0  # MB of arguments that travel inside it
    before: int | None = None  # the attempt that these go ahead of, and suspend if it has started


@dataclass(slots=True)
class Abort:
    """Stop these attempts. The node still reports how each ended."""

    node: str
    attempts: list[int]


@dataclass(slots=True)
class Install:
    """Ask whether the node has this environment, and with `build`, have it made."""

    node: str
    environment: Environment
    build: bool


@dataclass(slots=True)
class Resume:
    """Put a suspended attempt first on its slot again, suspending what runs there."""

    node: str
    attempt: int


@dataclass(slots=True)
class FindInputs:
    """Once its parents' results are stored, make blobs of them, and answer with `InputsFound`."""

    task: Task


@dataclass(slots=True)
class Measure:
    """The node's speed is in doubt."""

    node: str


@dataclass(slots=True)
class RecordAttempt:
    """Store an attempt that has been closed and priced."""

    attempt: Attempt
    fault: Fault | None
    printed: str | None
    differences: list[str] | None = None  # packages that were not at the submitter's versions
    printed_length: int | None = None  # before any of it was cut


@dataclass(slots=True)
class RecordPrinted:
    """A cancelled attempt is recorded at once, and what it printed comes later."""

    attempt: int
    printed: str
    printed_length: int | None = None


@dataclass(slots=True)
class BatchEnd:
    """How a batch with a `finish_by` ended."""

    finish_time: float  # from its receipt
    lateness_cost: float


@dataclass(slots=True)
class RecordResult:
    """A task's one final state. The attempt behind it, if any, was recorded just before."""

    task: Task
    state: FinalState
    response_time: float | None  # None if it was cancelled or expired
    met: bool | None  # None without a deadline of its own
    violation_cost: float
    fault: Fault | None
    node: str | None
    outcome: Outcome | None  # holds the result or the exception
    batch_end: BatchEnd | None = None  # with its last task, whose violation cost includes the batch's
    answers: tuple[Answer, ...] = ()  # where guests had a part in it


@dataclass(slots=True)
class Compare:
    """Say whether the last answer's value is that of each earlier one, where `matches` has None."""

    task: Task
    answers: tuple[Answer, ...]
    matches: list[bool | None]


@dataclass(slots=True)
class RecordStanding:
    """Store a guest's standing.

    Once it is refuted, its unchecked results in `unfinished` are to run again.
    """

    guest: Guest
    unfinished: list[Batch] | None = None


Command = (
    MakePlan
    | Dispatch
    | Abort
    | Resume
    | Install
    | Measure
    | FindInputs
    | Compare
    | RecordStanding
    | RecordAttempt
    | RecordPrinted
    | RecordResult
)
