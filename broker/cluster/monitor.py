"""Each node's state and measurements. It turns the driver's reports into the core's events."""

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

from broker.cluster.head import Head
from broker.common.messages import driver
from broker.common.messages.attempts import Checkpoint, Gpu, NodeConfig, Outcome, Resources
from broker.common.text.terminal import plain_line
from broker.core import events
from broker.core.queries import NodeView, Queries
from broker.core.specs import GuestSpec, NodeSpec, Power, Prices, is_among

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
    joined: bool = False  # whether the core has it
    leased: bool = False  # whether its tasks go on without the link, as a volunteer's own do
    draining: str | None = None  # why, as last told
    lending: tuple[int, str | None, float] | None = None  # slots, why no more, and the hold, as last told
    leaves_at: float = math.inf
    relay: Driver | None = None  # if its driver is its own
    guest: GuestSpec | None = None
    power: Power | None = None
    gpus: tuple[Gpu, ...] = ()
    data: tuple[str, ...] = ()
    system: str = "linux"
    resources: Resources = ()
    details: dict[str, Any] = field(default_factory=dict)


class Listener(Protocol):
    """Who is told what the nodes report. The engine implements it."""

    def tell(self, event: events.Event) -> None: ...

    def on_ended(self, node: str, outcomes: list[Outcome]) -> None: ...

    def on_updates(self, node: str, updated: driver.Updated) -> None: ...

    def on_checkpoint(self, node: str, checkpoint: Checkpoint) -> None: ...


class Monitor:
    """The nodes that are connected. The core hears of one once it is measured."""

    def __init__(self, head: Head, listener: Listener, queries: Queries, clock: Callable[[], float]) -> None:
        self.present: dict[str, ConnectedNode] = {}
        self.drained = frozenset[str]()  # by the operator
        self.on_listing: Callable[[list[driver.ListedNode]], None] = lambda nodes: None
        self._head, self._listener, self._tell, self._clock = head, listener, listener.tell, clock
        self._queries, self._keys = queries, itertools.count(1)
        self._attached: dict[int, ConnectedNode] = {}
        head.on_message, head.on_down = self.on_message, self._on_down

    def arrive(self, connected: ConnectedNode, holds: bool = False) -> None:
        """`holds` says whether it may have attempts from an earlier connection."""
        if earlier := self.present.get(connected.name):
            if earlier.joined or earlier.state != "paused":
                self.disconnect(earlier, "it connected again")
            earlier.evict("another connection has joined under this name")
        self.present[connected.name] = connected
        if not holds:
            self.forget(connected.name, "it came back without its tasks", lost=True)
        elif self._queries.is_disconnected(connected.name):
            self._tell(events.NodeReturning(connected.name))

    def attach(self, connected: ConnectedNode, ray_id: str, machine: str, config: NodeConfig) -> None:
        """Its Ray node is up: start its agent, warm its slots and measure it."""
        connected.key, connected.config = next(self._keys), config
        connected.state, connected.reason = "measuring", None
        self._attached[connected.key] = connected
        (connected.relay or self._head).send(connected.key, driver.Attach(ray_id, machine, config))

    def drain(self, nodes: list[ConnectedNode], reason: str) -> None:
        """One that is still being measured is drained once it is ready."""
        for connected in nodes:
            connected.draining = plain_line(reason)
            if connected.joined or connected.state == "lending":
                connected.state, connected.reason = "draining", connected.draining
        if names := [connected.name for connected in nodes if connected.joined]:
            self._tell(events.NodesDraining(names))
        for name in names:
            self.send(name, driver.SaveCheckpoints())

    def set_drained(self, names: frozenset[str]) -> None:
        self.drained = names
        self._tell(events.DrainsChanged(names))

    def will_stay(self, nodes: list[ConnectedNode], seconds_left: float | None) -> None:
        """The core hears of it when they join, or with the next `lend`."""
        leaves_at = math.inf if seconds_left is None else self._clock() + seconds_left
        for connected in nodes:
            connected.leaves_at = leaves_at

    def lend(self, nodes: list[ConnectedNode], slots: int, reason: str | None, hold: float) -> None:
        """One owner's nodes. Their tasks on the other slots are frozen.

        One that is still being measured is told once it is ready.
        """
        for connected in nodes:
            connected.lending, connected.draining = (slots, reason, hold), None
        for connected in (joined := [connected for connected in nodes if connected.joined]):
            connected.state, connected.reason = "ready" if slots else "paused", reason and plain_line(reason)
            self.send(connected.name, driver.Lend(min(slots, connected.slots), hold))
        if joined:
            self._tell(events.NodesLending([one.name for one in joined], slots, joined[0].leaves_at))

    def withdraw_all(self, nodes: list[ConnectedNode], state: str, reason: str) -> None:
        """They stop taking work together, so that the core rebuilds its table of slots only once."""
        if len(names := [connected.name for connected in nodes if connected.joined]) > 1:
            self._tell(events.NodesDraining(names))
        for connected in nodes:
            self.withdraw(connected, state, reason)

    def withdraw(self, connected: ConnectedNode, state: str, reason: str) -> None:
        """It has no tasks any more. Only if it is lost are those that were running charged an attempt."""
        if self._detach(connected, state, reason):
            self._tell(events.NodeLeft(connected.name, plain_line(reason), lost=state == "lost"))
        elif self.present.get(connected.name) is connected:
            self.forget(connected.name, plain_line(reason), lost=state == "lost")

    def forget(self, name: str, reason: str, lost: bool) -> None:
        """If the core is waiting for a node of this name to come back, it need not."""
        if self._queries.is_disconnected(name):
            self._tell(events.NodeLeft(name, reason, lost))

    def disconnect(
        self, connected: ConnectedNode, reason: str, silent: float = 0.0, blameless: bool = False
    ) -> None:
        """It cannot be reached, and was last heard from `silent` seconds ago."""
        if not connected.leased:
            self.withdraw(connected, "starting" if blameless else "lost", reason)
        elif self._detach(connected, "starting" if blameless else "lost", reason):
            self._tell(events.NodeDisconnected(connected.name, plain_line(reason), silent, blameless))

    def _detach(self, connected: ConnectedNode, state: str, reason: str) -> bool:
        """Returns whether the core had it."""
        reason = plain_line(reason)  # it may be a guest's, which must not make lines of its own in the log
        if connected.state != state and connected.state != "lost":
            log.info("%s is %s: %s", connected.name, state, reason)
        connected.state, connected.reason = state, reason
        if connected.key is not None:
            del self._attached[connected.key]
            (connected.relay or self._head).send(connected.key, driver.Detach())
        joined, connected.joined, connected.key = connected.joined, False, None
        return joined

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
            if connected.relay is None and (connected.joined or connected.state not in ("lost", "paused")):
                self.disconnect(connected, why, blameless=True)
                connected.evict(why)

    def on_message(self, message: driver.Alive | driver.FromNode) -> None:
        if isinstance(message, driver.Alive):
            self.on_listing(message.nodes)
        elif connected := self._attached.get(message.key):
            match report := message.report:
                case driver.Ended():
                    self._listener.on_ended(connected.name, report.outcomes)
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
                    self.disconnect(connected, report.reason, report.silent)
                    connected.evict(report.reason)

    def _on_ready(self, connected: ConnectedNode, measured: driver.Ready) -> None:
        if connected.state != "measuring":
            return
        assert connected.tier and connected.prices and connected.config
        connected.state, connected.joined = "ready", True
        node = NodeSpec(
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
            gpus=connected.gpus,
            data=frozenset(connected.data),
            resources=connected.resources,
            system=connected.system,
        )
        log.info(
            "%s is ready: %s, %d × %.0f MIPS, %.0f MB, round trip %.1f ms",
            *(node.name, node.tier, node.slots, node.mips, node.memory, node.round_trip * 1000),
        )
        lending, draining = connected.lending, connected.draining
        self._tell(events.NodeJoined(node, measured.holdings, more=bool(lending or draining)))
        if lending:
            self.lend([connected], *lending)
        if draining:
            self.drain([connected], draining)

    def _on_measured(self, connected: ConnectedNode, measured: driver.Measured) -> None:
        if not (node := self._node(connected)) or not connected.config:
            return
        if (memory := measured.memory) is not None:
            recovered = memory == connected.config.memory != node.memory
            if not recovered and abs(memory - node.memory) < MEMORY_STEP * node.memory:
                memory = None
        self._tell(
            events.NodeMeasured(node.name, measured.mips, memory, measured.round_trip, measured.bandwidth)
        )

    def _node(self, connected: ConnectedNode) -> NodeView | None:
        return self._queries.node(connected.name) if connected.joined else None

    def is_busy(self, connected: ConnectedNode) -> bool:
        return connected.joined and bool(self._queries.attempts_on(connected.name, self._clock()))

    def state_of(self, connected: ConnectedNode) -> tuple[str, str | None]:
        """With the reason for it."""
        if connected.state == "ready" and is_among(connected.name, self.drained):
            return "drained", "the operator lets its tasks finish and sends it no more, until `broker resume`"
        if (node := self._node(connected)) and node.quarantined:
            return "quarantined", "tasks that failed on it succeeded elsewhere; it will be tried again"
        return connected.state, connected.reason

    def describe(self, connected: ConnectedNode) -> dict[str, Any]:
        node = self._node(connected)
        measured = {name: getattr(node, name, None) for name in ("mips", "memory", "round_trip", "bandwidth")}
        prices = asdict(connected.prices) if connected.prices else dict.fromkeys(Prices.__annotations__)
        state, reason = self.state_of(connected)
        named = {"name": connected.name, "tier": connected.tier, "state": state, "reason": reason}
        return {
            **named,
            "slots": connected.slots,
            "lent": node.working if node else 0,
            **measured,
            **prices,
            "guest": connected.guest and self._queries.guest(connected.guest).figures,
            **(asdict(connected.power) if connected.power else dict.fromkeys(Power.__annotations__)),
            "gpus": [gpu.figures() for gpu in connected.gpus],
            "data": list(connected.data),
            "system_name": connected.system,
            "resources": dict(connected.resources),
            **connected.details,
        }
