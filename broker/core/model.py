"""The things that the core keeps track of. Units: seconds on the broker's clock, MB, MI and MIPS."""

from __future__ import annotations

import enum
import math
from collections import OrderedDict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from broker.common.messages.jobs import Ending, Fault
from broker.core.estimator import Estimate, Features
from broker.core.queues import Fifo
from broker.scheduling.problem import Indices, Plan, Problem, Search

FinalState = Literal["succeeded", "failed", "cancelled", "expired"]


@dataclass(frozen=True)
class CoreConfig:
    """The settings that the core goes by."""

    quarantine: float = 60.0  # the first time; it doubles each time a node is sent back
    rejoin: float = 30.0  # how long a task that no present node can run waits for one that has just gone
    horizon: int = 512  # tasks that one round plans again; more with many slots
    explain: bool = True  # keep the comparison behind each placement
    seed: int = 0


class Blob(NamedTuple):
    """A function, a zip of modules or a large argument. It travels once to a node."""

    digest: str
    size: float


class Needs(NamedTuple):
    """What rules a node out, apart from memory."""

    tier: str | None = None
    pip: tuple[str, ...] = ()
    excluded: frozenset[str] = frozenset()
    disk: float = 0.0

    def without(self, nodes: Iterable[str]) -> Needs:
        return self._replace(excluded=self.excluded.union(nodes))


class Place(enum.Enum):
    """Which queue a task is in, or that it has left them all."""

    ADMITTING = enum.auto()  # about to be admitted
    BLOCKED = enum.auto()  # fits no node that takes work
    UNSIZED = enum.auto()  # has a deadline, but nothing is known of its size
    OPEN = enum.auto()  # has no deadline
    QUEUED = enum.auto()  # not yet planned, or beyond the horizon
    PLANNED = enum.auto()
    SENT = enum.auto()
    DONE = enum.auto()


@dataclass(eq=False, slots=True)
class Batch:
    """Tasks that were submitted together, and share a budget."""

    id: str
    unfinished: int  # counting tasks that have yet to be handed to the core
    budget: float | None = None
    spent: float = 0.0  # on computation and communication
    stopped: str | None = None  # why its waiting tasks are cancelled
    plan_time: float = 0.0
    tasks: dict[int, Task] = field(default_factory=dict)  # the unfinished ones


@dataclass(eq=False, slots=True)
class Task:
    """An unfinished task: its options, and then its scheduling state."""

    id: int  # rises in arrival order
    batch: Batch
    estimate: Estimate  # `core.estimator.of(function key)`
    received: float
    deadline: float | None = None
    qos: float = 95.0
    penalty: float = 0.3
    work: float | None = None  # as stated
    memory: float | None = None  # as stated
    output: float | None = None  # as stated, which only a scenario can do
    input: float = 0.0  # what travels with each attempt
    blobs: tuple[Blob, ...] = ()
    features: Features = ((), ())
    wants: Needs = field(default_factory=Needs)
    retries: int = 3
    retry_errors: bool = False  # whether an exception is worth another attempt, as a crash is
    drop: bool = False  # expire rather than run late
    charged: int = 0  # attempts that counted against its retries

    needs: Needs = field(init=False)  # `wants`, less the nodes it failed on while others will do
    due: float = field(init=False)
    place: Place = Place.ADMITTING
    stamp: int = 0  # changes with each move, which voids its entries in queues
    slot: Slot | None = None  # where it is planned
    round: Round | None = None  # the round that planned it
    row: int = 0  # in that round's problem
    booked: float = 0.0  # the work that it adds to the backlog, or to its slot's queue
    attempts: tuple[Attempt, ...] = ()  # under way
    failed_on: tuple[str, ...] = ()
    suspect: bool = False  # it was among several on a slot that was lost, and may have been the cause
    outgrown: int = 0  # times that it was stopped for memory
    least_memory: float = 0.0
    lacking: Fault | None = None  # the package or memory that some node turned out not to have
    accepted_work: float = 0.0  # its estimate when it was accepted
    predicted_at_acceptance: float | None = None
    predicted_response: float | None = None  # when it was first sent
    expiry_set: bool = False

    def __post_init__(self) -> None:
        self.needs = self.wants
        self.due = math.inf if self.deadline is None else self.received + self.deadline

    @property
    def travels_alone(self) -> bool:
        """So that it is never blamed twice for another's fault, nor another twice for its own."""
        return self.charged > 0 or self.suspect


@dataclass(eq=False, slots=True)
class Attempt:
    """One run of a task on one slot."""

    id: int
    task: Task
    slot: Slot
    sent: float
    work: float  # expected
    sized: bool  # whether that is more than a guess
    memory: float  # reserved
    input: float
    staging: float  # seconds expected for its blobs to travel
    duration: float  # expected time on the slot
    start: float  # expected; once closed, measured
    held: float = 0.0  # how long its result may wait on the node for the rest of its bundle
    overdue: bool = False
    blocks: bool = False  # it has outlasted its estimate, so nothing is sent to wait behind it
    choice: dict[str, Any] | None = None
    leader: int | None = None  # the attempt whose choice it shares, having travelled with it

    # Set when it closes. A cancelled attempt closes at once, but holds its slot until the node confirms.
    ending: Ending | None = None
    run_time: float = 0.0
    output: float = 0.0
    peak_memory: float = 0.0
    billed_memory: float = 0.0  # what was stated, or the peak if that is more
    computation_cost: float = 0.0
    communication_cost: float = 0.0
    charged: bool = False


@dataclass(frozen=True)
class Prices:
    cpu_price: float
    memory_price: float
    bandwidth_price: float


@dataclass(eq=False)
class Node:
    """The core's record of a volunteer."""

    name: str
    tier: str
    prices: Prices
    slot_count: int
    mips: float
    memory: float
    round_trip: float
    bandwidth: float = math.inf
    disk: float = math.inf

    state: Literal["ready", "draining", "quarantined", "gone"] = "ready"
    benchmark: float = field(init=False)  # MIPS as last measured; `mips` is that, corrected by real tasks
    slots: list[Slot] = field(init=False)
    reserved: float = 0.0
    held_for: tuple[int, Task] | None = None  # a task, with its stamp, that waits for memory here
    holds: OrderedDict[str, float] = field(default_factory=OrderedDict)  # blobs, least recently used first
    held_size: float = 0.0
    packages: dict[tuple[str, ...], str] = field(default_factory=dict)  # INSTALLING, INSTALLED or an error
    evidence: float = 0.0  # how many benchmarks its latest real tasks are worth
    surprises: deque[float] = field(default_factory=lambda: deque(maxlen=3))  # run time ÷ expected

    def __post_init__(self) -> None:
        self.benchmark = self.mips
        self.slots = [Slot(self, number) for number in range(self.slot_count)]
        self.packages[()] = INSTALLED


INSTALLING, INSTALLED = "installing", "installed"


@dataclass(eq=False, slots=True)
class Slot:
    """One core of a node. It runs one attempt at a time."""

    node: Node
    number: int
    column: int = -1  # in the fleet's table
    attempts: list[Attempt] = field(default_factory=list)  # sent and not yet heard of, in order
    planned: Fifo[Task] = field(default_factory=Fifo)
    planned_work: float = 0.0
    reserved: float = 0.0
    freed: float = -math.inf  # when the last attempt that was heard of left the slot
    ran_until: float = -math.inf  # the end of the last run on record
    busy_until: float = -math.inf
    watch_at: float = math.inf  # when its first attempt becomes overdue


@dataclass(eq=False)
class Round:
    """One scheduling round: a problem for the policy, and then its plan."""

    number: int
    problem: Problem
    search: Search
    tasks: list[Task]
    stamps: list[int]
    slots: list[Slot]  # the problem's, which are those of the fleet's table at the time
    background: bool  # a search for a better plan than the one in force; nothing waits for it
    plan: Plan | None = None
    turn: Indices | None = None  # each task's position in the plan's order


def tier_allows(needs: Needs, node: Node) -> bool:
    return needs.tier is None or needs.tier == node.tier
