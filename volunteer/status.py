"""What a running volunteer tells its owner: when it joins, and through `volunteer status`."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import msgspec

from broker.common.messages import gateway as protocol
from broker.common.release import own_label
from volunteer.agent_process import AgentProcess
from volunteer.owner.home import Home
from volunteer.owner.machine import Offer
from volunteer.owner.terms import Terms

_SHOWN = ("id", "function", "elapsed", "progress", "suspended")  # of a running task


class Status:
    """The broker's last record of the node, with what the volunteer knows better."""

    def __init__(self, home: Home, agent: AgentProcess) -> None:
        self.facts = home.status() | {"running": [], "release": own_label()}
        self.set("connecting", None)
        self._home, self._agent = home, agent
        self._published: dict[str, Any] | None = None
        self._names: dict[int | None, protocol.RunningTask] = {}  # as the broker last gave them, by attempt

    @property
    def state(self) -> str:
        return str(self.facts["state"])

    def set(self, state: str, reason: str | None) -> None:
        self.facts |= {"state": state, "reason": reason}

    def is_quiet(self) -> bool:
        return self.state in ("ready", "paused", "drained", "refused") and not self.facts["running"]

    def _running(self, told: protocol.Status | None) -> list[dict[str, Any]]:
        """As the broker names them. While it does not have the node, the agent tells."""
        if told and told.mips is not None:
            self._names = {task.attempt: task for task in told.running}
            tasks = told.running
        else:
            unknown = protocol.RunningTask(None, None, 0.0)
            named = ((one, self._names.get(one.attempt, unknown)) for one in self._agent.running)
            tasks = [
                protocol.RunningTask(n.id, n.function, a.elapsed, a.progress, a.suspended) for a, n in named
            ]
        return [{key: getattr(task, key) for key in _SHOWN} for task in tasks]

    def publish(self, told: protocol.Status | None) -> None:
        if told:
            self.facts |= msgspec.to_builtins(told)
            del self.facts["kind"]
        self.facts["running"] = self._running(told)
        if self.facts != self._published:
            self._published = dict(self.facts)
            with contextlib.suppress(OSError):
                self._home.publish(self.facts | {"pid": os.getpid()})

    def publish_stop(self) -> None:
        with contextlib.suppress(OSError):
            self._home.publish(self.facts | {"state": "stopped", "reason": None, "running": []})


def introduction(
    terms: Terms, offer: Offer, sandbox: str | None, guest: bool, way: str, welcome: protocol.Welcome
) -> Iterator[str]:
    offered = f"{offer.slots} × {offer.share:.0%} of a core and {offer.memory:,.0f} MB"
    offered = f"the nodes of the Ray cluster at {terms.ray_address}" if terms.ray_address else offered
    yield (
        f"Joined the broker at {way} as {welcome.name} ({welcome.tier}{', a guest' * guest}), "
        f"offering {offered}. {f'Tasks are confined by {sandbox}' if sandbox else 'Tasks are NOT confined'}"
        f"{'' if terms.has_network(guest) else ', and reach no network'}."
    )
    limits = [
        terms.hours and f"during {terms.hours}",
        terms.days and f"on {terms.days}",
        terms.busy_above and f"while other programs use under {terms.busy_above:g}% of the CPU",
        terms.idle and f"once nobody has touched the keyboard or the mouse for {terms.idle:,.0f} s",
    ]
    if any(limits):
        yield f"It works only {' and '.join(str(limit) for limit in limits if limit)}."
    if terms.tier not in (None, welcome.tier):
        yield f"The invitation fixes the tier at {welcome.tier}."
    for name, price in welcome.prices.items():
        if getattr(terms, name) not in (None, price):
            yield f"The invitation caps {name} at {price:g}."
    if welcome.own_driver and not guest and not terms.ray_address:
        yield "Its system, Python, Ray or release differs from the broker's, so it runs a Ray of its own."
    if welcome.release != own_label() and terms.upgrade == "ask":
        yield f"The broker runs release {welcome.release}, which `volunteer upgrade` installs."
