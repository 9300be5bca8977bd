"""What can happen, as told to the core."""

from collections.abc import Sequence
from dataclasses import dataclass

from broker.common.messages.jobs import Environment, Inputs, Outcome, Prepared, Update
from broker.core.model import Answer, Batch, Blob, Node, Round, SavedState, Task
from broker.scheduling.problem import Plan


@dataclass(frozen=True)
class TasksArrived:
    """A large batch arrives in several of these."""

    batch: Batch
    tasks: Sequence[Task]
    more: bool = False  # others follow at once, so nothing is placed until they have


@dataclass(frozen=True)
class InputsFound:
    """The answer to `FindInputs`."""

    task: Task
    blobs: tuple[Blob, ...]
    inputs: Inputs


@dataclass(frozen=True)
class Compared:
    """The answer to `Compare`."""

    task: Task
    answers: tuple[Answer, ...]
    matches: list[bool]


@dataclass(frozen=True)
class CancelRequested:
    batch: str
    tasks: Sequence[int] | None = None  # None for all of them
    running_too: bool = True
    reason: str = "cancelled by its submitter"


@dataclass(frozen=True)
class NodeJoined:
    """It is measured and its slots are warm."""

    node: Node


@dataclass(frozen=True)
class NodeMeasured:
    """New measurements. None leaves a figure as it was."""

    name: str
    mips: float | None = None
    memory: float | None = None
    round_trip: float | None = None
    bandwidth: float | None = None


@dataclass(frozen=True)
class NodeDraining:
    """It takes no more work, and may finish what it has."""

    name: str


@dataclass(frozen=True)
class NodeLeft:
    name: str
    reason: str
    lost: bool = True  # otherwise it left in good order, and its tasks are not charged an attempt


@dataclass(frozen=True)
class AttemptsEnded:
    """In the order that they ran. One that is unknown, or was heard of before, is ignored."""

    outcomes: Sequence[Outcome]
    node: str | None = None  # that says so; it can speak only of its own attempts


@dataclass(frozen=True)
class AttemptsUpdated:
    """Running attempts have told their progress, or the node has dropped blobs."""

    name: str
    updates: Sequence[Update]
    evicted: Sequence[str] = ()


@dataclass(frozen=True)
class CheckpointSaved:
    """It has been stored, after `Core.checkpoint_work` found it to be its task's newest."""

    attempt: int
    state: SavedState


@dataclass(frozen=True)
class NodeLending:
    """Its owner lends only its first `slots` for now. Attempts on the others are frozen."""

    name: str
    slots: int


@dataclass(frozen=True)
class PackagesInstalled:
    """The answer to `Install`."""

    name: str
    environment: Environment
    prepared: Prepared


@dataclass(frozen=True)
class PlanMade:
    """The answer to `MakePlan`, and how long it took."""

    round: Round
    plan: Plan
    seconds: float = 0.0


@dataclass(frozen=True)
class Resumed:
    """The broker has started with work left from before, and its nodes are on their way back."""


@dataclass(frozen=True)
class Tick:
    """The time has reached `Core.next_wake`."""


Event = (
    TasksArrived
    | InputsFound
    | Compared
    | CancelRequested
    | NodeJoined
    | NodeMeasured
    | NodeDraining
    | NodeLeft
    | NodeLending
    | AttemptsEnded
    | AttemptsUpdated
    | CheckpointSaved
    | PackagesInstalled
    | PlanMade
    | Resumed
    | Tick
)
