"""The things that the core keeps track of. Units: seconds on the broker's clock, MB, MI and MIPS."""

from __future__ import annotations

import enum
import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from broker.common.messages.jobs import Ending, Environment, Fault, Inputs, Outcome
from broker.core.estimator import Estimate, Features
from broker.core.guests import Guest
from broker.core.queues import Fifo
from broker.scheduling import costs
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
    preempt: bool = True  # whether an urgent task may suspend another
    half_life: float = 600.0  # of a submitter's past use, as it counts against their share
    members_check: bool = False  # whether only members may check a guest's result
    check_seed: int = 0  # draws the results that are checked, so a live broker keeps it secret


class Blob(NamedTuple):
    """A function, a zip of modules, a large argument, a file or a checkpoint. It travels once to a node."""

    digest: str
    size: float


def disk_needed(blobs: tuple[Blob, ...]) -> float:
    """To the nearest 10 MB, so that tasks of much the same size count as one sort."""
    return round(sum(blob.size for blob in blobs), -1)


class Needs(NamedTuple):
    """What rules a node out, apart from memory."""

    tier: str | None = None
    environment: Environment | None = None
    excluded: frozenset[str] = frozenset()
    disk: float = 0.0
    cores: int = 1
    guests: bool = False
    apart_from: frozenset[str] = frozenset()  # keys, tickets and addresses of the guests that it checks
    # These two are preferences, which a task has only while some node meets them.
    mips: float = 0.0  # to end within its timeout
    lasting: float = 0.0  # MI that the node should be able to do before it is likely to leave

    def without(self, nodes: Iterable[str]) -> Needs:
        return self._replace(excluded=self.excluded.union(nodes))


class Place(enum.Enum):
    """Which queue a task is in, or that it has left them all."""

    ADMITTING = enum.auto()  # about to be admitted
    HELD = enum.auto()  # waits for other tasks or their results, for its booked turn, or for a comparison
    BLOCKED = enum.auto()  # fits no node that takes work
    UNSIZED = enum.auto()  # has a deadline, but nothing is known of its size
    WIDE = enum.auto()  # needs several slots of one node at once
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
    owner: str = ""  # its submitter
    share: float = 1.0  # and their weight, where submitters compete
    guests: bool = False  # whether any of its tasks may go to one
    first_task: int = 0  # the id from which its tasks are counted, in their names
    finish_by: float | None = None  # seconds from its receipt, for all of it
    tasks: dict[int, Task] = field(default_factory=dict)  # the unfinished ones


class SavedState(NamedTuple):
    """A task's latest checkpoint."""

    blobs: tuple[Blob, ...]  # the state's own, and then those of its files
    work: float  # MI that had been done
    guest: str | None = None  # the key of the guest that saved it, to whom alone it goes back


@dataclass(eq=False, slots=True)
class Answer:
    """A result or an exception, as plain data, that has yet to be accepted."""

    attempt: Attempt
    outcome: Outcome
    guest: Guest | None
    checked: Literal["confirmed", "unchecked"] | None = None  # once it is accepted


@dataclass(eq=False, slots=True)
class Task:
    """An unfinished task: its options, and then its scheduling state."""

    id: int  # rises in arrival order
    batch: Batch
    estimate: Estimate  # `core.estimator.of(function key)`
    received: float
    deadline: float | None = None  # to plan by: its own, or an earlier one from its batch's `finish_by`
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
    timeout: float | None = None
    preemptible: bool = True
    checkpoint_every: float | None = None  # as stated
    checkpoint: SavedState | None = None  # its blobs are the last of `blobs`, unless it is a guest's
    charged: int = 0  # attempts that counted against its retries
    verify: Literal["always", "adaptive", "never"] = "adaptive"
    tolerance: float = 0.0
    parents: tuple[int, ...] = ()  # the tasks that it depends on, of those that had not ended when it arrived
    takes_inputs: bool = False  # whether any parent's result is among its arguments
    doom: Fault | None = None  # why it can never run, once a parent has ended otherwise than well

    needs: Needs = field(init=False)  # `wants`, less the nodes it failed on while others will do
    due: float = field(init=False)
    own_deadline: float | None = field(init=False)  # the one that is judged and charged
    booking: Booking | None = None
    waits: int = 0  # for this many of its parents
    inputs: Inputs | None = None  # once they are found
    place: Place = Place.ADMITTING
    stamp: int = 0  # changes with each move, which voids its entries in queues
    slot: Slot | None = None  # where it is planned
    round: Round | None = None  # the round that planned it
    row: int = 0  # in that round's problem
    booked: float = 0.0  # the work that it adds to the backlog, or to its slot's queue
    attempts: tuple[Attempt, ...] = ()  # under way
    answers: tuple[Answer, ...] = ()
    doubted: int = 0  # times that a guest said that it failed, and was not believed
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
        self.needs, self.own_deadline = self.wants, self.deadline
        self.due = math.inf if self.deadline is None else self.received + self.deadline

    def __lt__(self, other: Task) -> bool:
        """For heaps, where a task that is run again may tie with a void entry of its first run."""
        return self.id < other.id

    @property
    def paced(self) -> bool:
        """Whether the deadline that it is planned by comes from its batch's."""
        return self.deadline != self.own_deadline

    @property
    def own_due(self) -> float:
        return math.inf if self.own_deadline is None else self.received + self.own_deadline

    @property
    def name(self) -> str:
        return f"{self.batch.id}.{self.id - self.batch.first_task}"

    @property
    def portable(self) -> SavedState | None:
        """Its checkpoint, if any node may have it."""
        return self.checkpoint if self.checkpoint and self.checkpoint.guest is None else None

    @property
    def travels_alone(self) -> bool:
        """So that it is never blamed twice for another's fault, nor another twice for its own."""
        return self.charged > 0 or self.suspect


@dataclass(eq=False, slots=True)
class Booking:
    """A task's place in the schedule that finishes its batch by its `finish_by`."""

    slot: Slot
    start: float
    follows: Task | None  # on that slot
    next: Task | None = None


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

    blobs: tuple[Blob, ...] = ()  # its task's, when it was sent
    as_data: bool = False  # whether its result is plain data, since it is a guest's or checks one
    seen_time: float = 0.0  # the least that it can have run for, by the broker's clock
    verdict: str | None = None  # for the record, where its result has been checked
    keeps: bool = False  # whether the node keeps its result, for the tasks that depend on it
    resumes: SavedState | None = None
    saved: SavedState | None = None  # the last checkpoint of its own
    progress: float | None = None
    first_progress: tuple[float, float] = (0.0, 0.0)  # its run time and progress, to measure the rate from
    # Once it has been suspended, `start` and `duration` are those of what is left of it.
    first_start: float | None = None
    ran: float = 0.0  # before its last suspension
    suspended_at: float | None = None
    suspensions: tuple[tuple[float, float], ...] = ()  # the start and the length of each that is over
    resume_by: float = math.inf
    # Set when it closes. A cancelled attempt closes at once, but holds its slot until the node confirms.
    ending: Ending | None = None
    run_time: float = 0.0
    output: float = 0.0
    peak_memory: float = 0.0
    billed_memory: float = 0.0  # what was stated, or the peak if that is more
    computation_cost: float = 0.0
    communication_cost: float = 0.0
    energy: float = 0.0  # kWh
    energy_cost: float = 0.0  # the part of its computation cost that its volunteer does not earn
    charged: bool = False

    def run_time_at(self, now: float) -> float:
        """By the broker's clock, while it is under way."""
        running = self.suspended_at is None and self.slot.attempts[0] is self
        return self.ran + (max(now - self.start, 0.0) if running else 0.0)

    def suspend(self, now: float) -> None:
        if self.suspended_at is None:
            taken = max(now - self.start, 0.0)
            self.first_start = min(self.start, now) if self.first_start is None else self.first_start
            self.ran, self.duration = self.ran + taken, max(self.duration - taken, 0.05 * self.duration)
            self.suspended_at = now

    def resume(self, now: float) -> None:
        if self.suspended_at is not None:
            self.suspensions += ((self.suspended_at, max(now - self.suspended_at, 0.0)),)
            self.suspended_at, self.resume_by, self.overdue = None, math.inf, False


class Setup(NamedTuple):
    """How a node stands with an environment."""

    state: Literal["checking", "buildable", "installing", "ready", "failed", "no_python"]
    reason: str = ""
    since: float = 0.0


READY, UNCHECKED = Setup("ready"), Setup("checking")


@dataclass(frozen=True)
class Prices:
    cpu_price: float
    memory_price: float
    bandwidth_price: float


@dataclass(frozen=True)
class Power:
    watts: float = 0.0  # that one busy slot adds
    watts_estimated: bool = False  # its owner did not say, so it is the tier's default
    energy_price: float = 0.0  # for a kWh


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
    guest: Guest | None = None
    power: Power = Power()

    state: Literal["ready", "draining", "paused", "quarantined", "gone"] = "ready"
    leaves_at: float = math.inf  # when its owner's hours end
    stay: float = math.inf  # seconds that it will probably be here for
    benchmark: float = field(init=False)  # MIPS as last measured; `mips` is that, corrected by real tasks
    slots: list[Slot] = field(init=False)
    lent: int = field(init=False)  # how many of them its owner lends at the moment
    reserved: float = 0.0
    held_for: tuple[int, Task] | None = None  # a task, with its stamp, that waits for memory here
    holds: set[str] = field(default_factory=set)  # blobs, until it says that it has dropped them
    packages: dict[Environment | None, Setup] = field(default_factory=dict)
    most_mips: float = math.inf  # that a guest's benchmark is believed to show, by its tasks
    judged_at: float = 0.0  # when they showed that
    setup_time: float | None = None  # how long its last install took
    evidence: float = 0.0  # how many benchmarks its latest real tasks are worth
    surprises: deque[float] = field(default_factory=lambda: deque(maxlen=3))  # run time ÷ expected

    def __post_init__(self) -> None:
        self.benchmark, self.lent = self.mips, self.slot_count
        self.slots = [Slot(self, number) for number in range(self.slot_count)]
        self.packages[None] = READY

    @property
    def planned_mips(self) -> float:
        """Less for a guest, so that plans count the time and the cost of checking its results."""
        return self.mips / (1 + round(self.guest.checked_share, 1)) if self.guest else self.mips

    @property
    def price_a_second(self) -> float:
        return costs.price_a_second(self.prices.cpu_price, self.power.watts, self.power.energy_price)

    @property
    def working(self) -> list[Slot]:
        """The slots that its owner lends at the moment."""
        return [slot for slot in self.slots if not slot.frozen]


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
    unpaid_since: float = 0.0  # for a guest's: the time from which it can still claim pay
    frozen: bool = False  # by its owner
    helping: Slot | None = None  # the slot whose attempt of several cores it works for
    helpers: tuple[Slot, ...] = ()
    reservation: Reservation | None = None
    user: tuple[str, float] | None = None  # the submitter whose share it counts against, and for how long


@dataclass(eq=False)
class Reservation:
    """Slots of one node that are kept for a task of several cores, as each comes free."""

    task: Task
    stamp: int  # the task's
    slots: list[Slot]
    made: float
    ahead: tuple[Task, ...] = ()  # tasks without deadlines whose turn it was then

    def start(self, now: float) -> float:
        return max(now, *(slot.busy_until for slot in self.slots))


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


def guest_allowed(needs: Needs, node: Node) -> bool:
    return node.guest is None or (needs.guests and not node.guest.is_among(needs.apart_from))
