"""A simulated node's comings and goings, told to the core as a volunteer tells them."""

import math
import random
from collections.abc import Callable

from broker.core import events
from broker.core.model import Node, Power, Prices
from broker.simulation.clock import Clock
from broker.simulation.guests import guest_of
from broker.simulation.scenario import ScenarioNode
from broker.simulation.virtual_nodes import VirtualNode


class Presence:
    """Its random times depend only on the seed and its name, so every policy meets the same absences."""

    def __init__(
        self,
        node: ScenarioNode,
        power: Power,
        seed: int,
        clock: Clock,
        tell: Callable[[events.Event], None],
        start: Callable[[ScenarioNode], VirtualNode],
    ) -> None:
        self._node, self._clock, self._tell, self._start = node, clock, tell, start
        self._random = random.Random(f"{node.name} {seed}")
        self._here: tuple[VirtualNode, Node] | None = None
        self._power, self._gone = power, False
        clock.at(node.join, self._come)
        if node.leave is not None:
            clock.at(node.leave, self.leave_for_good)

    def _length(self, scale: float, shape: float | None) -> float:
        return scale if shape is None else self._random.weibullvariate(scale, shape)

    def _come(self) -> None:
        if self._gone:
            return
        node, now, leaves_at = self._node, self._clock.now, math.inf
        if node.stay is not None:
            self._clock.at(end := now + self._length(node.stay, node.stay_shape), self._pause)
            leaves_at = end if node.stay_shape is None else math.inf
        if self._here:
            self._here[0].thaw()
            self._here[1].leaves_at = leaves_at
            self._tell(events.NodeLending(node.name, node.slots))
        else:
            measures = (node.slots, node.mips, node.memory, node.round_trip, node.transfer_rate())
            known = Node(node.name, node.tier, Prices(**dict(node.prices())), *measures)
            known.power, known.leaves_at, known.guest = self._power, leaves_at, guest_of(node)
            self._here = (self._start(node), known)
            self._tell(events.NodeJoined(known))

    def _pause(self) -> None:
        node, now = self._node, self._clock.now
        if not self._here or node.away is None:
            return
        away = self._length(node.away, node.away_shape)
        self._clock.at(now + away, self._come)
        if not node.hold or not self._here[0].busy:
            return self._leave()
        self._here[0].freeze()
        self._tell(events.NodeLending(node.name, 0))
        if node.hold < away:
            self._clock.at(now + node.hold, self._leave)

    def leave_for_good(self) -> None:
        self._gone = True
        self._leave()

    def _leave(self) -> None:
        if self._here:
            self._here[0].present, self._here = False, None
            self._tell(events.NodeLeft(self._node.name, "it left", lost=False))
