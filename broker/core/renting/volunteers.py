"""How fast the machines that cost no rent are together, now and usually."""

import math

from broker.core.placement.fleet import Fleet
from broker.core.renting.need import Supply
from broker.core.state.node import Node

MEMORY = 6 * 3600.0  # seconds over which their usual speed is averaged


class Volunteers:
    """Every node that is not rented."""

    def __init__(self, fleet: Fleet) -> None:
        self.nodes: list[Node] = []
        self.speed = 0.0
        self._fleet, self._table = fleet, fleet.table
        self._average = self._weight = 0.0
        self._measured_at = math.inf

    @property
    def outdated(self) -> bool:
        return self._table is not self._fleet.table

    def supply(self) -> Supply:
        usually = self._average / self._weight if self._weight else self.speed
        return Supply(self.speed, usually, sum(len(node.working) for node in self.nodes), ())

    def measure(self, now: float) -> None:
        kept = math.exp(-max(now - self._measured_at, 0.0) / MEMORY)
        self._average = kept * self._average + (1 - kept) * self.speed
        self._weight = kept * self._weight + 1 - kept
        self._table, self._measured_at = self._fleet.table, now
        self.nodes = [node for node in self._table.nodes if not node.spec.rented]
        self.speed = sum(node.planned_mips * len(node.working) for node in self.nodes)
