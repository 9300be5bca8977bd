"""The records of a node and its slots."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from broker.common.messages.attempts import Environment
from broker.core.specs import NodeSpec
from broker.core.state import gpus
from broker.core.state.attempt import Attempt
from broker.core.state.guest import FASTEST_CORE, Guest
from broker.core.state.queues import Fifo
from broker.core.state.resources import MEMORY, Allocator, demand_for
from broker.core.state.task import Task
from broker.core.state.transitions import NODE_MOVES, IllegalMove, NodeState
from broker.scheduling import costs


class Setup(NamedTuple):
    """How a node stands with an environment."""

    state: Literal["checking", "buildable", "installing", "ready", "failed", "no_python", "refused"]
    reason: str = ""
    since: float = 0.0


UNCHECKED = Setup("checking")


@dataclass(eq=False, slots=True)
class Speed:
    """The evidence behind a node's `mips`."""

    benchmark: float  # MIPS as last measured
    evidence: float = 0.0  # how many benchmarks its latest real tasks are worth
    surprises: deque[float] = field(default_factory=lambda: deque(maxlen=3))  # run time ÷ expected
    most_mips: float = math.inf  # that a guest's benchmark is believed to show, by its tasks
    judged_at: float = 0.0  # when they showed that


class Outage(NamedTuple):
    """How a node came to be disconnected."""

    since: float  # when it was last heard from
    reason: str
    awaited_until: float | None = None  # once it is known to be on its way back


class Node:
    """The core's record of a volunteer, from its joining until it leaves."""

    def __init__(self, spec: NodeSpec, guest: Guest | None) -> None:
        self.name, self.tier, self.prices, self.power = spec.name, spec.tier, spec.prices, spec.power
        self.guest, self.state, self.spec = guest, NodeState.JOINING, spec
        self.outage: Outage | None = None  # while it is disconnected
        self.starved_at = -math.inf  # when an attempt last lacked the CPU here
        self.round_trip, self.bandwidth, self.disk = spec.round_trip, spec.bandwidth, spec.disk
        self.mips = min(spec.mips, FASTEST_CORE) if guest else spec.mips  # corrected by real tasks
        self.speed = Speed(self.mips)

        self.slots = [Slot(self, number) for number in range(spec.slots)]
        self.lent = spec.slots  # how many of them its owner lends at the moment
        self.working = self.slots  # those that are not frozen
        self.leaves_at = spec.leaves_at  # when its owner's hours end
        self.rented_for: frozenset[str] | None = None  # the only batches that it takes now, if it is kept so
        self.stay = math.inf  # seconds that it will probably be here for

        self.resources = Allocator(demand_for(spec.memory, spec.resources + gpus.offered(spec.gpus)))
        self.held_for: tuple[int, Task] | None = None  # a task, with its stamp, that waits for room here
        self.holds: set[str] = set()  # blobs, until it says that it has dropped them
        self.packages: dict[Environment | None, Setup] = {None: Setup("ready")}
        self.setup_time: float | None = None  # how long its last install took

    def move(self, state: NodeState) -> None:
        if state not in NODE_MOVES[self.state]:
            raise IllegalMove(f"node {self.name}", self.state, state)
        self.state = state

    @property
    def memory(self) -> float:
        return self.resources.capacity[MEMORY]

    @property
    def planned_mips(self) -> float:
        """Less for a guest, so that plans count the time and the cost of checking its results."""
        return self.mips / (1 + round(self.guest.checked_share, 1)) if self.guest else self.mips

    @property
    def price_a_second(self) -> float:
        return costs.price_a_second(self.prices.cpu_price, self.power.watts, self.power.energy_price)


@dataclass(eq=False, slots=True)
class Slot:
    """One core of a node. It runs one attempt at a time."""

    node: Node
    number: int
    column: int = -1  # in the fleet's table
    attempts: list[Attempt] = field(default_factory=list)  # sent and not yet released, in order
    planned: Fifo[Task] = field(default_factory=Fifo)
    planned_work: float = 0.0
    freed: float = -math.inf  # when the last attempt that was heard of left the slot
    ran_until: float = -math.inf  # the end of the last run on record
    busy_until: float = -math.inf
    watch_at: float = math.inf  # when its first attempt becomes overdue
    unpaid_since: float = 0.0  # for a guest's: the time from which it can still claim pay
    frozen: bool = False  # by its owner, or as far as is known, since its node is disconnected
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
