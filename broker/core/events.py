"""What can happen, as told to the core."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from broker.common.messages.attempts import Environment, Holdings, Inputs, Outcome, Prepared, Update
from broker.core.commands import CachedResult
from broker.core.forecast.demand import Demand
from broker.core.specs import BatchSpec, Blob, MachineSpec, NodeSpec, SavedState, TaskSpec, UncheckedResult
from broker.core.state.attempt import Answer
from broker.core.state.round import Round
from broker.core.state.saved import SavedAttempt
from broker.core.state.task import Task
from broker.scheduling.problem import Plan


@dataclass(frozen=True)
class BatchArrived:
    """A new batch, or one left from before the broker started, with the first of its unfinished tasks."""

    batch: BatchSpec
    tasks: Sequence[TaskSpec]
    estimates: Mapping[str, dict[str, Any]] = field(default_factory=dict)  # as stored, by function
    unchecked: Sequence[UncheckedResult] = ()
    more: bool = False  # other batches follow at once, so nothing is placed until they have


@dataclass(frozen=True)
class TasksArrived:
    """Further tasks of a large batch."""

    batch: str
    tasks: Sequence[TaskSpec]
    estimates: Mapping[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class InputsFound:
    """The answer to `FindInputs`."""

    task: Task
    blobs: tuple[Blob, ...]
    inputs: Inputs


@dataclass(frozen=True)
class ResultFound:
    """The other answer to `FindInputs`."""

    task: Task
    result: CachedResult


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

    node: NodeSpec
    holdings: Holdings = field(default_factory=Holdings)
    more: bool = False  # its owner's terms follow at once, so nothing is placed until they have


@dataclass(frozen=True)
class NodeMeasured:
    """New measurements. None leaves a figure as it was."""

    name: str
    mips: float | None = None
    memory: float | None = None
    round_trip: float | None = None
    bandwidth: float | None = None


@dataclass(frozen=True)
class NodesDraining:
    """They take no more work, and may finish what they have."""

    names: Sequence[str]


@dataclass(frozen=True)
class DrainsChanged:
    """These are all the nodes that the operator has drained, whether or not they are present."""

    names: frozenset[str]


@dataclass(frozen=True)
class NodeDisconnected:
    """It cannot be reached, and may go on with its attempts."""

    name: str
    reason: str
    silent: float = 0.0  # seconds since it was last heard from
    blameless: bool = False  # the fault is the broker's, so its tasks are not charged and it will be back


@dataclass(frozen=True)
class NodeReturning:
    """A disconnected node has been heard from, and is about to join again."""

    name: str


@dataclass(frozen=True)
class NodeLeft:
    """It is known to have no attempts any more, whether or not it was connected."""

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
    delayed: bool = False  # whether it is uploading results, or installing for a running task


@dataclass(frozen=True)
class CheckpointSaved:
    """It has been stored, after `Queries.new_checkpoint` found it to be its task's newest."""

    attempt: int
    state: SavedState


@dataclass(frozen=True)
class NodesLending:
    """Their owner lends only the first `slots` of each for now. Attempts on the others are frozen."""

    names: Sequence[str]
    slots: int
    leaves_at: float | None = None  # when the owner's hours end, if that has changed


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
class Restored:
    """What `Queries.use`, `stays` and `saved` gave before the broker last stopped."""

    use: dict[str, float]
    stays: dict[str, list[float]]
    attempts: Sequence[SavedAttempt] = ()  # of tasks that have yet to be handed to the core


@dataclass(frozen=True)
class Resumed:
    """The broker has started with work left from before, and its nodes are on their way back."""


@dataclass(frozen=True)
class StoreFull:
    """Results cannot be stored, so no attempt is to be sent; or they can be again."""

    full: bool


@dataclass(frozen=True)
class Tick:
    """The time has reached `Core.next_wake`."""


@dataclass(frozen=True)
class DemandForecast:
    """The answer to `MakeForecast`."""

    demand: Demand


@dataclass(frozen=True)
class MachinesSeen:
    """These rented machines exist."""

    began: Mapping[str, float]  # since when, by name


@dataclass(frozen=True)
class MachineFailed:
    """It could not be started, or seems to have gone. It is ended as any other is, to be sure."""

    name: str
    why: str


@dataclass(frozen=True)
class MachineEnded:
    """A rented machine is gone, or could not be had."""

    name: str
    at: float


@dataclass(frozen=True)
class MachinesRestored:
    """What was rented, and spent on it, before now."""

    machines: Sequence[MachineSpec]
    by_owner: Mapping[str, float] = field(default_factory=dict)
    recent: Sequence[tuple[str, float, float]] = ()  # a provider, a time and an amount, oldest first


@dataclass(frozen=True)
class ProviderAnswered:
    """Nothing is rented from a provider that cannot say which machines it has."""

    name: str
    sizes: tuple[int, float] | None  # a machine's slots and memory; None if it has failed


Event = (
    BatchArrived
    | TasksArrived
    | InputsFound
    | ResultFound
    | DemandForecast
    | MachinesSeen
    | MachineFailed
    | MachineEnded
    | MachinesRestored
    | ProviderAnswered
    | Compared
    | CancelRequested
    | NodeJoined
    | NodeMeasured
    | NodesDraining
    | DrainsChanged
    | NodeDisconnected
    | NodeReturning
    | NodeLeft
    | NodesLending
    | AttemptsEnded
    | AttemptsUpdated
    | CheckpointSaved
    | PackagesInstalled
    | PlanMade
    | Restored
    | Resumed
    | StoreFull
    | Tick
)
