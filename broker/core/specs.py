"""The descriptions of batches, tasks and nodes that the core is given. None changes once it is made."""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct

from broker.common.messages.attempts import Environment, Fault, Gpu, Resources
from broker.model.options import ResolvedOptions
from broker.model.settings import DEFAULT_WATTS

Features = tuple[tuple[str, ...], tuple[float, ...]]  # the names and positive sizes of a call's arguments


LONGEST_PAUSE = 900.0  # seconds for which a provider that has failed is not asked
DAY = 86_400


@dataclass(frozen=True)
class ProviderSpec:
    """Where machines of one kind can be rented."""

    name: str
    slots: int  # none until the provider has answered, and nothing is rented before that
    mips: float
    memory: float
    price: float  # of a machine, for a second
    boot: float  # seconds from asking for one until it takes work: a first guess
    most: int  # at once
    spot: bool = False  # whether a machine may be taken back
    queues: bool = False  # whether one may wait its turn, at no cost
    idle: float = 0.0  # how long one is kept for later work, once none needs it
    stopping: float = 0.0  # how long one may take to go, which is paid for too
    most_a_day: float = math.inf  # rent, in any 24 hours
    gpus: tuple[Gpu, ...] = ()
    data: frozenset[str] = frozenset()
    resources: Resources = ()


class PayerSpec(NamedTuple):
    """A batch, as far as rent goes."""

    id: str
    owner: str
    max_rent: float
    allowance: float  # the most that its submitter may spend on rent, in all
    rent: float  # that it had been charged when the core was told of it


class MachineSpec(NamedTuple):
    """A machine that was rented before the broker started."""

    name: str
    provider: str
    price: float
    payer: PayerSpec
    asked: float
    ends_at: float
    latest: float
    paid_until: float
    began: float | None
    joined: float | None
    ending: str | None  # why it is to be ended at once


@dataclass(frozen=True)
class CoreConfig:
    """The settings that the core goes by."""

    quarantine: float = 60.0  # the first time; it doubles each time a node is sent back
    rejoin: float = 30.0  # how long a task that no present node can run waits for one that has just gone
    lease: float = 3600.0  # how long a node works on without the broker
    horizon: int = 512  # tasks that one round plans again; more with many slots
    explain: bool = True  # keep the comparison behind each placement
    seed: int = 0
    preempt: bool = True  # whether an urgent task may suspend another
    half_life: float = 600.0  # of a submitter's past use, as it counts against their share
    members_check: bool = False  # whether only members may check a guest's result
    check_seed: int = 0  # draws the results that are checked, so a live broker keeps it secret
    providers: tuple[ProviderSpec, ...] = ()
    machine_tag: str = ""  # between a provider's name and a number, in a machine's name
    first_machine: int = 1


class Blob(NamedTuple):
    """A function, a zip of modules, a large argument, a file or a checkpoint. It travels once to a node."""

    digest: str
    size: float


class SavedState(NamedTuple):
    """A task's latest checkpoint."""

    blobs: tuple[Blob, ...]  # the state's own, and then those of its files
    work: float  # MI that had been done
    guest: str | None = None  # the key of the guest that saved it, to whom alone it goes back


@dataclass(frozen=True, eq=False, slots=True)
class BatchSpec:
    """Tasks that were submitted together, as they stood when the core was told of them."""

    id: str
    received: float
    unfinished: int  # counting tasks that have yet to be handed to the core
    owner: str = ""  # its submitter
    share: float = 1.0  # its submitter's weight, where submitters compete
    environment: Environment | None = None
    finish_by: float | None = None  # seconds from its receipt, for all of it
    budget: float | None = None
    max_rent: float = 0.0
    rent: float = 0.0
    rent_allowance: float = math.inf  # its submitter's
    spent: float = 0.0
    stopped: str | None = None
    plan_time: float = 0.0
    first_task: int = 0  # the id from which its tasks are counted, in their names
    for_guests: tuple[str, Blob] | None = None  # the digest of its code, and what a guest gets instead
    session: str = ""  # only tasks of one session share a runner

    @property
    def payer(self) -> PayerSpec:
        return PayerSpec(self.id, self.owner, self.max_rent, self.rent_allowance, self.rent)

    def task_name(self, task: int) -> str:
        return f"{self.id}.{task - self.first_task}"


class EndedTask(NamedTuple):
    """A task that did not succeed."""

    name: str
    state: str
    fault: Fault | None


class Links(NamedTuple):
    """A task's place in a graph, when it is handed to the core."""

    parents: tuple[int, ...] = ()  # the tasks that it depends on and that have not ended
    ended_parents: tuple[int, ...] = ()
    failed_parent: EndedTask | None = None
    takes_inputs: bool = False  # whether any parent's result is among its arguments
    has_children: bool = False  # for when they are handed over later than it is


NO_LINKS = Links()


class TaskSpec(Struct, frozen=True, gc=False):
    """One call, without its arguments, which stay in the store."""

    id: int  # rises in arrival order
    function: str  # the key under which its function's sizes are learnt
    options: ResolvedOptions
    input: float = 0.0  # MB that travel with each attempt
    output: float | None = None  # as stated, which only a scenario can do
    blobs: tuple[Blob, ...] = ()  # its function comes first
    features: Features = ((), ())
    retry_errors: bool = False  # whether an exception is worth another attempt, as a crash is
    links: Links = NO_LINKS
    # These two are left from before the broker started.
    checkpoint: SavedState | None = None
    charged: int = 0


class UncheckedResult(NamedTuple):
    """A finished task whose result rests on one guest's word, and that no other task depends on."""

    guest: str  # its key
    task: TaskSpec


@dataclass(frozen=True)
class Prices:
    cpu_price: float
    memory_price: float
    bandwidth_price: float
    gpu_price: float = 0.0


@dataclass(frozen=True)
class Power:
    watts: float = 0.0  # that one busy slot adds
    watts_estimated: bool = False  # its owner did not say, so it is the tier's default
    energy_price: float = 0.0  # for a kWh


def power_of(tier: str, watts: float | None, energy_price: float, share: float = 1.0) -> Power:
    """`watts` is a whole core's, if its owner has said. A slot that is a share of a core draws that share."""
    return Power(share * (DEFAULT_WATTS[tier] if watts is None else watts), watts is None, energy_price)


class GuestSpec(NamedTuple):
    """Who a guest is, and its stored standing, which counts only if the core has not met it yet."""

    key: str  # its fingerprint, which outlasts its name
    ticket: str = ""
    address: str = ""
    streak: int = 0
    confirmed: int = 0
    refuted: int = 0


@dataclass(frozen=True)
class NodeSpec:
    """A volunteer, as it was measured on joining."""

    name: str
    tier: str
    prices: Prices
    slots: int
    mips: float
    memory: float
    round_trip: float
    bandwidth: float = math.inf
    disk: float = math.inf
    resources: Resources = ()
    guest: GuestSpec | None = None
    power: Power = Power()
    leaves_at: float = math.inf  # when its owner's hours end
    gpus: tuple[Gpu, ...] = ()
    data: frozenset[str] = frozenset()  # the names of its owner's folders
    rented: bool = False  # so it stays until `leaves_at`, unless the broker ends it
    system: str = "linux"


def is_among(node: str, names: Container[str]) -> bool:
    """A lender's name stands for the nodes of its cluster, whose names begin with it and a slash."""
    return node in names or node.partition("/")[0] in names
