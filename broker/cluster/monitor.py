"""Each node's state and measurements. It turns the driver's news into the core's events."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from broker.cluster.head import Head
from broker.core import events
from broker.core.model import Node, Prices
from volunteer.runner.child import Conditions

log = logging.getLogger(__name__)

MEMORY_STEP = 0.1  # a smaller change in free memory is not worth planning again for


@dataclass(eq=False)
class Presence:
    """A machine that is connected, whether or not it takes work."""

    name: str
    tier: str | None
    prices: Prices | None
    slots: int
    evict: Callable[[str], None]  # makes it start again, for this reason
    state: str = "starting"  # then measuring and ready; or draining, paused, lost or unused
    reason: str | None = None
    key: int | None = None  # names its agent to the driver
    conditions: Conditions | None = None
    node: Node | None = None  # while the core has it
    details: dict[str, Any] = field(default_factory=dict)


def _is_digest(value: object) -> bool:
    """It comes from inside the head's sandbox, and names a file outside it."""
    return isinstance(value, str) and len(value) == 64 and value.isalnum()


class Monitor:
    def __init__(self, head: Head, tell: Callable[[events.Event], None]) -> None:
        self.present: dict[str, Presence] = {}
        self.on_listing: Callable[[list[dict[str, Any]]], None] = lambda nodes: None
        self._head, self._tell = head, tell
        self._keys = itertools.count(1)
        self._attached: dict[int, Presence] = {}
        head.on_news, head.on_down = self._on_news, self._on_down

    def arrive(self, presence: Presence) -> None:
        if earlier := self.present.get(presence.name):
            self.withdraw(earlier, "paused" if earlier.state == "paused" else "lost", "it connected again")
            earlier.evict("another connection has joined under this name")
        self.present[presence.name] = presence

    def attach(self, presence: Presence, ray_id: str, machine: str, conditions: Conditions) -> None:
        """Its Ray node is up: start its agent, warm its slots and measure it."""
        presence.key, presence.conditions = next(self._keys), conditions
        presence.state, presence.reason = "measuring", None
        self._attached[presence.key] = presence
        self._head.send(presence.key, "attach", ray_id, machine, asdict(conditions))

    def drain(self, presence: Presence, reason: str) -> None:
        presence.state, presence.reason = "draining", reason
        if presence.node:
            self._tell(events.NodeDraining(presence.name))

    def withdraw(self, presence: Presence, state: str, reason: str) -> None:
        """It takes no more work. Only if it is lost are its running tasks charged an attempt."""
        if presence.state != state and presence.state != "lost":
            log.info("%s is %s: %s", presence.name, state, reason)
        presence.state, presence.reason = state, reason
        if presence.key is not None:
            del self._attached[presence.key]
            self._head.send(presence.key, "detach")
        node, presence.node, presence.key = presence.node, None, None
        if node:
            self._tell(events.NodeLeft(presence.name, reason, lost=state == "lost"))

    def remove(self, presence: Presence, reason: str) -> None:
        self.withdraw(presence, "gone", reason)
        if self.present.get(presence.name) is presence:
            del self.present[presence.name]

    def send(self, name: str, *order: Any) -> None:
        presence = self.present.get(name)
        if presence and presence.key is not None:
            self._head.send(presence.key, *order)

    def _on_down(self, why: str) -> None:
        for presence in list(self.present.values()):
            if presence.state not in ("lost", "paused"):
                self.withdraw(presence, "starting", why)
                presence.evict(why)

    def _on_news(self, key: int | None, kind: str, *details: Any) -> None:
        if key is None:
            self.on_listing(details[0])
        elif presence := self._attached.get(key):
            match kind:
                case "outcomes" if any(
                    "digest" in one and not _is_digest(one["digest"]) for one in details[0]
                ):
                    self._on_news(key, "failed", "it misnamed a result")
                case "outcomes":
                    self._tell(events.AttemptsEnded(details[0]))
                case "measured":
                    self._on_measured(presence, details[0])
                case "ready":
                    self._on_ready(presence, details[0])
                case "installed":
                    self._tell(events.PackagesInstalled(presence.name, tuple(details[0]), details[1]))
                case "failed":
                    self.withdraw(presence, "lost", details[0])
                    presence.evict(details[0])

    def _on_ready(self, presence: Presence, measured: dict[str, float]) -> None:
        if presence.state != "measuring":
            return
        assert presence.tier and presence.prices and presence.conditions
        presence.state = "ready"
        presence.node = node = Node(
            presence.name,
            presence.tier,
            presence.prices,
            presence.slots,
            mips=measured["mips"],
            memory=measured["memory"],
            round_trip=measured["round_trip"],
            bandwidth=measured["bandwidth"],
            disk=presence.conditions.disk,
        )
        log.info(
            "%s is ready: %s, %d × %.0f MIPS, %.0f MB, round trip %.1f ms",
            *(node.name, node.tier, node.slot_count, node.mips, node.memory, node.round_trip * 1000),
        )
        self._tell(events.NodeJoined(node))

    def _on_measured(self, presence: Presence, measured: dict[str, float]) -> None:
        if not (node := presence.node) or not presence.conditions:
            return
        memory = measured.get("memory", node.memory)
        recovered = memory == presence.conditions.memory != node.memory
        if not recovered and abs(memory - node.memory) < MEMORY_STEP * node.memory:
            measured.pop("memory", None)
        self._tell(events.NodeMeasured(presence.name, **measured))

    def describe(self, presence: Presence) -> dict[str, Any]:
        node = presence.node
        measured = {name: getattr(node, name, None) for name in ("mips", "memory", "round_trip", "bandwidth")}
        prices = asdict(presence.prices) if presence.prices else dict.fromkeys(Prices.__annotations__)
        state, reason = presence.state, presence.reason
        if node and node.state == "quarantined":
            state, reason = (
                "quarantined",
                "tasks that failed on it succeeded elsewhere; it will be tried again",
            )
        named = {"name": presence.name, "tier": presence.tier, "state": state, "reason": reason}
        return {**named, "slots": presence.slots, **measured, **prices, **presence.details}
