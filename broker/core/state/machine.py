"""The records of a provider, of the machines that are rented from it, and of the batches that pay."""

import math
from collections import deque
from dataclasses import dataclass, field, replace

from broker.core.specs import DAY, LONGEST_PAUSE, NodeSpec, PayerSpec, Prices, ProviderSpec
from broker.core.state.node import Node
from broker.core.state.transitions import MACHINE_MOVES, IllegalMove, MachineState

RECENCY = 0.5  # the weight of the latest machine's boot time and speed
FIRST_PAUSES = (5.0, 60.0)  # the least and the most seconds, after a first failure
BOOT_PATIENCE, LEAST_PATIENCE = 4.0, 30.0  # times its boot time, and seconds, for a machine to join


@dataclass(eq=False)
class Payer:
    """It outlasts its batch, while a machine that it pays for is still there."""

    spec: PayerSpec
    rent: float  # so far


@dataclass(eq=False)
class Provider:
    """With what its machines have turned out to be like."""

    spec: ProviderSpec
    boot: float
    mips: float
    failures: int = 0  # in a row
    rests_until: float = -math.inf
    machines: list["Machine"] = field(default_factory=list)
    _rents: deque[tuple[float, float]] = field(default_factory=deque)  # by the minute, with its end

    def __post_init__(self) -> None:
        self.describe(self.spec.slots, self.spec.memory)

    def describe(self, slots: int, memory: float) -> None:
        """`typical` is for asking what fits."""
        self.spec = spec = replace(self.spec, slots=slots, memory=memory)
        node = NodeSpec(spec.name, "cloud", Prices(0.0, 0.0, 0.0), slots, self.mips, memory, 0.0)
        self.typical = Node(replace(node, gpus=spec.gpus, data=spec.data, resources=spec.resources), None)

    @property
    def speed(self) -> float:
        """Of a whole machine."""
        return self.mips * self.spec.slots

    @property
    def price_of_work(self) -> float:
        """For each MI."""
        return self.spec.price / self.speed if self.speed else math.inf

    @property
    def patience(self) -> float:
        """It grows with each failure, in case the boot time was guessed far too low."""
        return float(max(BOOT_PATIENCE * self.boot, LEAST_PATIENCE) * 2 ** min(self.failures, 3))

    def joined(self, boot: float, node: NodeSpec) -> None:
        self.boot += RECENCY * (boot - self.boot)
        self.mips += RECENCY * (node.mips - self.mips)
        self.failures = 0
        if self.spec.slots:  # or else it does not answer
            self.describe(node.slots, self.spec.memory)

    def failed(self, now: float) -> None:
        """Machines that were asked for together count as one failure."""
        if now >= self.rests_until:
            first = min(max(self.boot / 2, FIRST_PAUSES[0]), FIRST_PAUSES[1])
            self.rests_until = now + min(first * 2**self.failures, LONGEST_PAUSE)
            self.failures = min(self.failures + 1, 20)

    def note_rent(self, rent: float, at: float) -> None:
        if self._rents and at < self._rents[-1][0]:
            self._rents[-1] = (self._rents[-1][0], self._rents[-1][1] + rent)
        else:
            self._rents.append((at // 60 * 60 + 60, rent))
        while self._rents[0][0] < at - DAY:
            self._rents.popleft()

    def rent_of_last_day(self, now: float) -> float:
        return sum(rent for until, rent in self._rents if until >= now - DAY)


@dataclass(eq=False)
class Machine:
    """From when it is asked for until it is known to be gone. Its node has the same name."""

    name: str
    provider: Provider
    price: float
    payer: Payer
    asked: float
    ends_at: float  # it is gone by then, so that the most it can cost is known beforehand
    latest: float  # to which that may be put off
    paid_until: float
    began: float | None = None  # once it is known to exist, and so to cost
    joined: float | None = None
    shares: list[tuple[Payer, float]] = field(default_factory=list)  # the parts of it that others use
    idle_since: float | None = None
    restored_at: float = -math.inf  # nothing before the broker's start is held against it
    has_worked: bool = False
    state: MachineState = MachineState.WANTED

    def move(self, state: MachineState) -> None:
        if state not in MACHINE_MOVES[self.state]:
            raise IllegalMove(f"machine {self.name}", self.state, state)
        self.state = state

    @property
    def in_use(self) -> bool:
        return self.state is MachineState.WANTED

    @property
    def ending(self) -> bool:
        return self.state is MachineState.ENDING

    @property
    def stops_at(self) -> float:
        return self.ends_at - self.provider.spec.stopping

    def is_overdue(self, now: float) -> bool:
        """It may yet come, as from a long queue, but nothing should count on that."""
        return self.joined is None and now > self.asked + 3 * self.provider.boot + LEAST_PATIENCE / 3

    def committed(self, now: float) -> float:
        """The rent that it has yet to be charged, at most."""
        return self.price * (max(self.ends_at, now) - self.paid_until)
