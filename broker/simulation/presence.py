"""A simulated node's comings and goings, told to the core as a volunteer tells them."""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from broker.common.messages.attempts import Gpu
from broker.core import events
from broker.core.specs import NodeSpec, Prices
from broker.simulation.clock import Clock
from broker.simulation.guests import guest_of
from broker.simulation.scenario import Scenario, ScenarioNode, ScenarioOutage
from broker.simulation.virtual_nodes import VirtualNode


def spells(node: ScenarioNode, seed: int) -> Iterator[float]:
    """The lengths of its stays and its absences, in turn."""
    draw = random.Random(f"{node.name} {seed}")
    while node.stay is not None and node.away is not None:
        yield draw.weibullvariate(node.stay, node.stay_shape) if node.stay_shape else node.stay
        away = draw.weibullvariate(node.away, node.away_shape) if node.away_shape else node.away
        away *= draw.lognormvariate(0.0, node.away_sigma) if node.away_sigma else 1.0
        yield min(away, node.longest_away or math.inf)


class Presence:
    """Its random times depend only on the seed and its name, so every policy meets the same absences."""

    def __init__(
        self,
        node: ScenarioNode,
        scenario: Scenario,
        seed: int,
        clock: Clock,
        tell: Callable[[events.Event], None],
        start: Callable[[ScenarioNode], VirtualNode],
    ) -> None:
        self._node, self._clock, self._tell, self._start = node, clock, tell, start
        self._spells = spells(node, seed)
        self._here: VirtualNode | None = None
        self._scenario, self._gone = scenario, False
        for outage in node.outages:
            clock.at(outage.start, partial(self._cut, outage))
        clock.at(node.join, self._come)
        if node.leave is not None:
            clock.at(node.leave, self.leave_for_good)

    def _come(self) -> None:
        if self._gone:
            return
        node, now, leaves_at = self._node, self._clock.now, math.inf
        if node.stay is not None:
            self._clock.at(end := now + next(self._spells), self._pause)
            leaves_at = end if node.stay_shape is None else math.inf
        if self._here:
            self._here.thaw()
            self._tell(events.NodesLending([node.name], node.slots, leaves_at))
        else:
            self._here = self._start(node)
            self._tell(events.NodeJoined(self._spec(leaves_at)))

    def _spec(self, leaves_at: float = math.inf) -> NodeSpec:
        node = self._node
        measures = (node.slots, node.mips, node.memory, node.round_trip, node.transfer_rate())
        known = NodeSpec(node.name, node.tier, Prices(**dict(node.prices())), *measures)
        gpus = tuple(Gpu(gpu.model, gpu.memory, gpu.watts) for gpu in node.gpus)
        known = replace(
            known, gpus=gpus, data=frozenset(node.data), resources=node.resources, system=node.system
        )
        return replace(known, power=self._scenario.power_of(node), leaves_at=leaves_at, guest=guest_of(node))

    def _cut(self, outage: ScenarioOutage) -> None:
        if not (here := self._here):
            return
        here.cut()
        if outage.asleep:
            here.freeze()
        timeout, lease = self._scenario.node_timeout, self._scenario.lease
        if noticed := outage.length > timeout:
            notice = events.NodeDisconnected(self._node.name, "it did not answer", timeout)
            self._clock.at(outage.start + timeout, partial(self._tell, notice))
            self._clock.at(outage.start + timeout, here.drop_orders)
        if outage.length > max(lease, timeout):
            self._clock.at(outage.start + max(lease, timeout), here.hand_back_all)
        self._clock.at(outage.start + outage.length, partial(self._reconnect, here, noticed))

    def _reconnect(self, here: VirtualNode, noticed: bool) -> None:
        if here.present:
            here.thaw()
            if noticed:
                here.drop_orders()
                self._tell(events.NodeJoined(self._spec(), here.holdings()))
            here.heal()

    def _pause(self) -> None:
        node, now = self._node, self._clock.now
        if not self._here or node.away is None:
            return
        away = next(self._spells)
        self._clock.at(now + away, self._come)
        if not node.hold or not self._here.busy:
            return self._leave()
        self._here.freeze()
        self._tell(events.NodesLending([node.name], 0))
        self._here.free_gpus()
        if node.hold < away:
            self._clock.at(now + node.hold, self._leave)

    def leave_for_good(self) -> None:
        self._gone = True
        self._leave()

    def _leave(self) -> None:
        if self._here:
            self._here.present, self._here = False, None
            self._tell(events.NodeLeft(self._node.name, "it left", lost=False))
