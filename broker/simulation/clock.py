"""A virtual clock: time jumps to whatever is due next."""

import heapq
import itertools
import math
from collections.abc import Callable


class Clock:
    """The time, and the actions that are due later."""

    def __init__(self) -> None:
        self.now = 0.0
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._turns = itertools.count()

    def at(self, time: float, action: Callable[[], None]) -> None:
        """Actions that are due at the same time happen in the order in which they were set."""
        heapq.heappush(self._due, (max(time, self.now), next(self._turns), action))

    @property
    def next_due(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def step(self) -> None:
        self.now, _, action = heapq.heappop(self._due)
        action()
