"""What the core asks to have done. The records that a command carries are only to be read."""

from dataclasses import dataclass
from typing import NamedTuple

from broker.common.messages.attempts import Ending, Environment, Fault, Outcome
from broker.core.specs import BatchSpec, Blob, PayerSpec, ProviderSpec
from broker.core.state.attempt import Answer, Attempt, Bill
from broker.core.state.estimate import Estimate
from broker.core.state.guest import Guest
from broker.core.state.node import Slot
from broker.core.state.round import Round
from broker.core.state.task import FinalState, Task

__all__ = [
    "Abort",
    "Adopt",
    "Attempt",
    "BatchEnd",
    "CachedResult",
    "Command",
    "Compare",
    "Dispatch",
    "EndMachine",
    "Estimate",
    "FindInputs",
    "Install",
    "MakeForecast",
    "MakePlan",
    "Measure",
    "RecordAttempt",
    "RecordDecision",
    "RecordMachine",
    "RecordPrinted",
    "RecordResult",
    "RecordStanding",
    "Resume",
    "Retract",
    "Round",
    "StartMachine",
    "Task",
]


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
class Adopt:
    """Of the attempts that a node has come back with, these go on. It is to drop the others unreported."""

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
    """Once its parents' results are stored, make blobs of them, and answer with `InputsFound`.

    If the cache has its result, answer with `ResultFound`.
    """

    task: Task


@dataclass(slots=True)
class Measure:
    """The node's speed is in doubt."""

    node: str


@dataclass(slots=True)
class RecordAttempt:
    """Store an attempt that has been closed and priced."""

    attempt: Attempt
    ending: Ending
    bill: Bill
    fault: Fault | None = None
    printed: str | None = None
    differences: list[str] | None = None  # packages that were not at the submitter's versions
    printed_length: int | None = None  # before any of it was cut

    @property
    def outcome(self) -> str:
        return self.bill.verdict or self.ending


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


class CachedResult(NamedTuple):
    """An earlier result as the store has it. The core only hands it back."""

    task: str  # that ran for it
    key: bytes
    node: str
    digest: str | None
    value: bytes | None
    files: str | None
    encoding: str | None
    checked: str | None
    not_found: str | None
    confirmers: frozenset[str]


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
    cached: CachedResult | None = None  # in place of an outcome


@dataclass(slots=True)
class Compare:
    """Say whether the last answer's value is that of each earlier one, where `matches` has None."""

    task: Task
    answers: tuple[Answer, ...]
    matches: list[bool | None]


@dataclass(slots=True)
class RecordStanding:
    """Store a guest's standing, and turn the guest away if it is now excluded."""

    guest: Guest


@dataclass(slots=True)
class Retract:
    """A guest has been refuted: flag all its unchecked results as suspect, and delete those of `tasks`.

    The core has made those tasks unfinished again, and will check their next results.
    """

    guest: str  # its key
    tasks: list[Task]


@dataclass(slots=True)
class MakeForecast:
    """Work out `Queries.forecast`, and answer with its demand in `DemandForecast`."""


@dataclass(slots=True)
class StartMachine:
    """Rent a machine that joins under this name. Answer with `MachinesSeen`, or else `MachineEnded`."""

    name: str
    provider: ProviderSpec
    payer: PayerSpec
    asked: float
    shortest: float  # seconds; a shorter life would be of no use
    ends_at: float  # unless a `RecordMachine` puts that off
    latest: float


@dataclass(slots=True)
class EndMachine:
    """Answer with `MachineEnded` once it is gone."""

    name: str
    why: str


@dataclass(slots=True)
class RecordDecision:
    """Why machines are rented for a batch from now on, or are not."""

    batch: BatchSpec
    why: str


@dataclass(slots=True)
class RecordMachine:
    """How a machine stands, with what each batch is charged for it since the last of these."""

    name: str
    payer: PayerSpec
    began: float | None
    joined: float | None
    paid_until: float
    ends_at: float
    charges: list[tuple[PayerSpec, float]]
    ended: bool


Command = (
    MakePlan
    | Dispatch
    | Abort
    | Adopt
    | Resume
    | Install
    | Measure
    | FindInputs
    | Compare
    | RecordStanding
    | Retract
    | RecordAttempt
    | RecordPrinted
    | RecordResult
    | MakeForecast
    | StartMachine
    | EndMachine
    | RecordDecision
    | RecordMachine
)
