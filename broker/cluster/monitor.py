"""Each node's state and measurements. It turns the driver's reports into the core's events."""

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

from broker.cluster.head import Head
from broker.common.messages import driver
from broker.common.messages.jobs import Checkpoint, NodeConfig
from broker.common.terminal import plain_line
from broker.core import events
from broker.core.guests import Guest
from broker.core.model import Node, Power, Prices

log = logging.getLogger(__name__)

MEMORY_STEP = 0.1  # a smaller change in free memory is not worth planning again for


class Driver(Protocol):
    """Where a node's orders go: to the broker's own driver, or across its SSH connection."""

    def send(self, key: int, order: driver.Order) -> None: ...


@dataclass(eq=False)
class ConnectedNode:
    """A machine that is connected, whether or not it takes work."""

    name: str
    tier: str | None
    prices: Prices | None
    slots: int
    evict: Callable[[str], None]  # makes it start again, for this reason
    state: str = "starting"  # then measuring and ready; or draining, paused, lost or unused
    reason: str | None = None
    key: int | None = None  # names its agent to the driver
    config: NodeConfig | None = None
    node: Node | None = None  # while the core has it
    lending: tuple[int, str | None, float] | None = None  # slots, why no more, and the hold, as last told
    leaves_at: float = math.inf
    relay: Driver | None = None  # if its driver is its own
    guest: Guest | None = None
    power: Power | None = None
    details: dict[str, Any] = field(default_factory=dict)


class Listener(Protocol):
    """Who is told what the nodes report. The engine implements it."""

    def tell(self, event: events.Event) -> None: ...

    def on_updates(self, node: str, updated: driver.Updated) -> None: ...

    def on_checkpoint(self, node: str, checkpoint: Checkpoint) -> None: ...


class Monitor:
    """The nodes that are connected. The core knows only those that are measured and not paused."""

    def __init__(self, head: Head, listener: Listener, clock: Callable[[], float]) -> None:
        self.present: dict[str, ConnectedNode] = {}
        self.on_listing: Callable[[list[driver.ListedNode]], None] = lambda nodes: None
        self._head, self._listener, self._tell, self._clock = head, listener, listener.tell, clock
        self._keys = itertools.count(1)
        self._attached: dict[int, ConnectedNode] = {}
        head.on_message, head.on_down = self.on_message, self._on_down

    def arrive(self, connected: ConnectedNode) -> None:
        if earlier := self.present.get(connected.name):
            self.withdraw(earlier, "paused" if earlier.state == "paused" else "lost", "it connected again")
            earlier.evict("another connection has joined under this name")
        self.present[connected.name] = connected

    def attach(self, connected: ConnectedNode, ray_id: str, machine: str, config: NodeConfig) -> None:
        """Its Ray node is up: start its agent, warm its slots and measure it."""
        connected.key, connected.config = next(self._keys), config
        connected.state, connected.reason = "measuring", None
        self._attached[connected.key] = connected
        (connected.relay or self._head).send(connected.key, driver.Attach(ray_id, machine, config))

    def drain(self, connected: ConnectedNode, reason: str) -> None:
        connected.state, connected.reason = "draining", plain_line(reason)
        if connected.node:
            self._tell(events.NodeDraining(connected.name))
            self.send(connected.name, driver.SaveCheckpoints())

    def will_stay(self, connected: ConnectedNode, hours_left: float | None) -> None:
        connected.leaves_at = math.inf if hours_left is None else self._clock() + hours_left
        if connected.node:
            connected.node.leaves_at = connected.leaves_at

    def lend(self, connected: ConnectedNode, slots: int, reason: str | None, hold: float) -> None:
        """Its tasks on the other slots are frozen.

        One that is still being measured is told once it is ready.
        """
        connected.lending = (slots, reason, hold)
        if connected.node:
            slots = min(slots, connected.slots)
            connected.state, connected.reason = "ready" if slots else "paused", reason and plain_line(reason)
            self.send(connected.name, driver.Lend(slots, hold))
            self._tell(events.NodeLending(connected.name, slots))

    def withdraw(self, connected: ConnectedNode, state: str, reason: str) -> None:
        """It takes no more work. Only if it is lost are its running tasks charged an attempt."""
        reason = plain_line(reason)  # it may be a guest's, which must not make lines of its own in the log
        if connected.state != state and connected.state != "lost":
            log.info("%s is %s: %s", connected.name, state, reason)
        connected.state, connected.reason = state, reason
        if connected.key is not None:
            del self._attached[connected.key]
            (connected.relay or self._head).send(connected.key, driver.Detach())
        node, connected.node, connected.key = connected.node, None, None
        if node:
            self._tell(events.NodeLeft(connected.name, reason, lost=state == "lost"))

    def remove(self, connected: ConnectedNode, reason: str) -> None:
        self.withdraw(connected, "gone", reason)
        if self.present.get(connected.name) is connected:
            del self.present[connected.name]

    def send(self, name: str, order: driver.Order) -> None:
        connected = self.present.get(name)
        if connected and connected.key is not None:
            (connected.relay or self._head).send(connected.key, order)

    def _on_down(self, why: str) -> None:
        for connected in list(self.present.values()):
            if connected.relay is None and (connected.node or connected.state not in ("lost", "paused")):
                self.withdraw(connected, "starting", why)
                connected.evict(why)

    def on_message(self, message: driver.Alive | driver.FromNode) -> None:
        if isinstance(message, driver.Alive):
            self.on_listing(message.nodes)
        elif connected := self._attached.get(message.key):
            match report := message.report:
                case driver.Ended():
                    self._tell(events.AttemptsEnded(report.outcomes, connected.name))
                case driver.Updated():
                    self._listener.on_updates(connected.name, report)
                case driver.Checkpointed():
                    self._listener.on_checkpoint(connected.name, report.checkpoint)
                case driver.Measured():
                    self._on_measured(connected, report)
                case driver.Ready():
                    self._on_ready(connected, report)
                case driver.Installed():
                    self._tell(events.PackagesInstalled(connected.name, report.environment, report.prepared))
                case driver.Failed():
                    self.withdraw(connected, "lost", report.reason)
                    connected.evict(report.reason)

    def _on_ready(self, connected: ConnectedNode, measured: driver.Ready) -> None:
        if connected.state != "measuring":
            return
        assert connected.tier and connected.prices and connected.config
        connected.state = "ready"
        connected.node = node = Node(
            connected.name,
            connected.tier,
            connected.prices,
            connected.slots,
            mips=measured.mips,
            memory=measured.memory,
            round_trip=measured.round_trip,
            bandwidth=measured.bandwidth,
            disk=connected.config.disk,
            guest=connected.guest,
            leaves_at=connected.leaves_at,
            power=connected.power or Power(),
        )
        log.info(
            "%s is ready: %s, %d × %.0f MIPS, %.0f MB, round trip %.1f ms",
            *(node.name, node.tier, node.slot_count, node.mips, node.memory, node.round_trip * 1000),
        )
        self._tell(events.NodeJoined(node))
        connected.guest = node.guest  # the core's record, if it had one already
        if connected.lending:
            self.lend(connected, *connected.lending)

    def _on_measured(self, connected: ConnectedNode, measured: driver.Measured) -> None:
        if not (node := connected.node) or not connected.config:
            return
        if (memory := measured.memory) is not None:
            recovered = memory == connected.config.memory != node.memory
            if not recovered and abs(memory - node.memory) < MEMORY_STEP * node.memory:
                memory = None
        self._tell(
            events.NodeMeasured(node.name, measured.mips, memory, measured.round_trip, measured.bandwidth)
        )

    def describe(self, connected: ConnectedNode) -> dict[str, Any]:
        node = connected.node
        measured = {name: getattr(node, name, None) for name in ("mips", "memory", "round_trip", "bandwidth")}
        prices = asdict(connected.prices) if connected.prices else dict.fromkeys(Prices.__annotations__)
        state, reason = connected.state, connected.reason
        if node and node.state == "quarantined":
            state = "quarantined"
            reason = "tasks that failed on it succeeded elsewhere; it will be tried again"
        named = {"name": connected.name, "tier": connected.tier, "state": state, "reason": reason}
        return {
            **named,
            "slots": connected.slots,
            "lent": len(node.working) if node else 0,
            **measured,
            **prices,
            "guest": connected.guest and connected.guest.describe(),
            **(asdict(connected.power) if connected.power else dict.fromkeys(Power.__annotations__)),
            **connected.details,
        }
