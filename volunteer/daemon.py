"""A running volunteer: it keeps a link to the broker, and a Ray node while its owner's terms allow."""

import asyncio
import contextlib
import math
import os
import random
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import msgspec

from broker.common import processes
from broker.common.errors import BrokerError
from broker.common.lifetime import first_of, stop_requested
from broker.common.messages import gateway as protocol
from broker.common.ray.launcher import NodeFailed
from broker.common.ssh import asyncssh, load_key
from broker.common.units import LARGEST
from volunteer.link import Address, Disconnected, Link, Refused
from volunteer.owner import machine
from volunteer.owner.availability import BUSY, Availability
from volunteer.owner.home import PAUSED, Home
from volunteer.owner.terms import Terms
from volunteer.ray_node import NodeStarter

POLL, IDLE_POLL = 0.1, 0.5  # seconds
NOTICE_TIMEOUT = 2.0
LENDING_PERIOD = 5.0  # it repeats how few slots it lends, which frees those of a wide task that has gone
RESUME_HINT = "; `volunteer resume` undoes that"
FIRST_BACKOFF, LONGEST_BACKOFF = 0.25, 15.0
WORKDIR_VARIABLE = "FOG_BROKER_WORKDIR"  # set by `Client.local`, whose tasks start in the user's own folder


class LeaveRequested(Exception):
    """The owner asked for it."""


class Daemon:
    """One volunteer, from its join until it leaves."""

    def __init__(
        self,
        home: Home,
        terms: Terms,
        address: Address,
        sandbox_kind: str | None,
        on_welcome: Callable[[Address], None],
        say: Callable[[str], None],
    ) -> None:
        self._home, self._terms, self._address, self._sandbox = home, terms, address, sandbox_kind
        self._on_welcome, self._say = on_welcome, say
        self._availability = Availability(terms)
        self._offer = machine.offer(terms.cores, terms.cpu_share, terms.memory)
        if terms.ray_address:  # the most of each node
            self._offer = machine.Offer(terms.cores or 1024, terms.cpu_share / 100, terms.memory or LARGEST)
        self._link: Link | None = None
        self._status: dict[str, Any] = home.status() | {"state": "connecting", "reason": None, "running": []}
        self._welcomed = self._worked = self._leaving = False
        self._said = ""
        self._node = NodeStarter(home, terms, self._offer, sandbox_kind, self._availability.hours_left)

    async def run(self) -> None:
        processes.adopt_orphans()
        self._home.leave.unlink(missing_ok=True)
        try:
            with contextlib.suppress(LeaveRequested):
                await first_of(self._stay_joined(), self._publish(), self._stop_on_signal())
            self._say("Left the broker.")
        finally:
            processes.kill_descendants(os.getpid())
            self._node.clear_work()
            self._home.leave.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                self._home.publish(self._status | {"state": "stopped", "reason": None, "running": []})

    async def _stop_on_signal(self) -> None:
        await stop_requested()
        if self._link:
            self._leaving = True
            self._link.send(protocol.Leaving())
            await asyncio.sleep(POLL)  # so that the broker hears of it before it sees the node die

    def _announce(self, text: str) -> None:
        if text != self._said:
            self._said = text
            self._say(text)

    async def _stay_joined(self) -> None:
        backoff = FIRST_BACKOFF
        while True:
            try:
                await self._connect_and_work()
                continue
            except (Disconnected, NodeFailed) as error:
                if self._leaving:
                    raise LeaveRequested from None
                if self._is_first_join():
                    raise BrokerError(f"{error}. Is it running, and is its gateway port open?") from None
                self._status |= {"state": "connecting", "reason": str(error), "running": []}
                self._announce(f"{str(error)[0].upper()}{str(error)[1:]}. Trying again.")
            backoff = FIRST_BACKOFF if self._worked else min(1.5 * backoff, LONGEST_BACKOFF)
            await first_of(
                asyncio.sleep(backoff * random.uniform(0.5, 1)), self._until(self._home.leave.exists)
            )
            if self._home.leave.exists():
                raise LeaveRequested

    def _is_first_join(self) -> bool:
        """Only then is a broker out of reach an error: a service gives its old ticket at every start."""
        return (self._home.enrolment() or {}).get("pin") != self._address.pin

    async def _connect_and_work(self) -> None:
        self._worked = False
        link = await self._join()
        self._link = link
        try:
            await first_of(
                self._work(link), link.listen(), link.beat(self._address.guest), link.watch_heartbeat()
            )
        finally:
            self._link = None
            await link.close()

    async def _join(self) -> Link:
        try:
            return await self._join_with(load_key(self._home.key))
        except Refused as refusal:
            if not self._address.secret or refusal.code != protocol.KEY_ENROLLED:
                raise
        # A revoked key stays out, but the ticket is good.
        return await self._join_with(load_key(self._home.key, fresh=True))

    async def _join_with(self, key: asyncssh.SSHKey) -> Link:
        terms, offer = self._terms, self._offer
        own_driver = self._address.guest or terms.ray_address
        link = await Link.open(self._address, key)
        hello = protocol.Hello(
            versions=protocol.versions(),
            key=key.get_fingerprint(),
            name=self._home.name,
            insists_on_name=terms.name is not None,
            tier=terms.tier,
            prices={name: price for name in protocol.PRICES if (price := getattr(terms, name)) is not None},
            slots=offer.slots,
            share=offer.share,
            memory=offer.memory,
            disk=terms.disk,
            folder="" if own_driver else str(self._home.work),
            workdir=None if self._sandbox else os.environ.get(WORKDIR_VARIABLE),
            sandbox=self._sandbox,
            install=terms.install,
            network=terms.has_network(self._address.guest),
            loopback="" if own_driver else protocol.loopback_identity(),
            watts=terms.watts,
            guest=self._address.guest,
            cluster=terms.ray_address is not None,
        )
        link.send(hello)
        try:
            welcome = await first_of(link.receive(), link.watch_heartbeat())
            if not isinstance(welcome, protocol.Welcome):
                raise Disconnected("the broker did not answer as a gateway does")
        except BaseException:
            await link.close()
            raise
        link.watchdog.timeout, link.watchdog.beat = 2 * welcome.timeout, welcome.timeout / 5
        self._status |= {"name": welcome.name, "tier": welcome.tier, **welcome.prices}
        self._address = replace(self._address, guest=self._address.guest or welcome.guest)
        if not self._welcomed:
            self._welcomed, self._address = True, replace(self._address, secret=None)
            self._on_welcome(self._address)
            self._introduce(welcome)
        return link

    def _introduce(self, welcome: protocol.Welcome) -> None:
        terms, offer, address = self._terms, self._offer, self._address
        offered = f"{offer.slots} × {offer.share:.0%} of a core and {offer.memory:,.0f} MB"
        offered = f"the nodes of the Ray cluster at {terms.ray_address}" if terms.ray_address else offered
        self._say(
            f"Joined the broker at {address.host}:{address.port} as {welcome.name} "
            f"({welcome.tier}{', a guest' * address.guest}), "
            f"offering {offered}. "
            f"{f'Tasks are confined by {self._sandbox}' if self._sandbox else 'Tasks are NOT confined'}"
            f"{'' if terms.has_network(address.guest) else ', and reach no network'}. Ctrl-C leaves."
        )
        limits = [
            terms.hours and f"during {terms.hours}",
            terms.days and f"on {terms.days}",
            terms.busy_above and f"while other programs use under {terms.busy_above:g}% of the CPU",
        ]
        if any(limits):
            self._say(f"It works only {' and '.join(str(limit) for limit in limits if limit)}.")
        if terms.tier not in (None, welcome.tier):
            self._say(f"The invitation fixes the tier at {welcome.tier}.")
        for name, price in welcome.prices.items():
            if getattr(terms, name) not in (None, price):
                self._say(f"The invitation caps {name} at {price:g}.")

    def _why_paused(self) -> str | None:
        if self._home.leave.exists():
            return "leaving"
        return PAUSED if self._home.paused.exists() else self._availability.reason()

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._pause_between_looks()

    async def _pause_between_looks(self) -> None:
        idle = self._status["state"] in ("ready", "paused") and not self._status["running"]
        await asyncio.sleep(IDLE_POLL if idle else POLL)

    async def _wait(self, seconds: float, done: Callable[[], bool]) -> None:
        end = time.monotonic() + seconds
        await self._until(lambda: done() or time.monotonic() >= end)

    async def _work(self, link: Link) -> None:
        """Rest until the terms allow work, then work until they do not."""
        while (reason := self._why_paused()) and not self._slots_while(reason):
            self._worked = True
            self._pause(link, reason)
            await self._until(lambda: self._why_paused() != reason)
        try:
            await first_of(
                self._node.run(link, self._status["tier"], self._address.guest),
                self._follow_terms(link),
                self._lower_tasks(),
            )
        finally:
            processes.kill_descendants(os.getpid())
            _reap()
            self._node.clear_work()

    def _pause(self, link: Link, reason: str) -> None:
        if reason == "leaving":
            self._leaving = True
            link.send(protocol.Leaving())
            raise LeaveRequested
        link.send(protocol.Paused(reason))
        self._announce(f"Resting: {reason}{RESUME_HINT * (reason == PAUSED)}.")

    def _slots_while(self, reason: str | None) -> int:
        slots = self._offer.slots
        return slots if reason is None else min(self._terms.busy_cores, slots) if reason == BUSY else 0

    async def _follow_terms(self, link: Link) -> None:
        """Lend as many slots as the terms allow. Returns once they allow none, and no task is held."""
        told: str | None = None
        while True:
            period = LENDING_PERIOD if told else math.inf
            await self._wait(period, lambda: self._why_paused() != told)  # noqa: B023
            lent, told = self._slots_while(told), self._why_paused()
            if slots := self._slots_while(told):
                if told and slots < lent and link.status and link.status.running:
                    link.send(protocol.Draining(told))
                    await self._wait(
                        self._terms.grace, lambda: _is_idle(link, "draining") or self._why_paused() != BUSY
                    )
                link.send(protocol.Lending(slots, told, self._terms.hold, self._availability.hours_left()))
                self._announce(
                    f"Lending {slots} of {self._offer.slots} cores: {told}." if told else "Working again."
                )
            elif told and not await self._hold_tasks(link, told):
                return await self._wind_down(link, self._why_paused() or told)

    async def _hold_tasks(self, link: Link, reason: str) -> bool:
        """Give running tasks their grace, and then freeze them. Returns whether work may go on."""

        def allowed() -> bool:
            return self._slots_while(self._why_paused()) > 0

        def measured() -> bool:
            return link.status is not None and link.status.mips is not None

        link.send(protocol.Draining(reason))
        # A node that has only just been measured may have a task before it has heard so.
        await self._wait(NOTICE_TIMEOUT, lambda: measured() or _is_idle(link, "draining"))
        await self._wait(self._terms.grace, lambda: _is_idle(link, "draining") or (measured() and allowed()))
        if not measured() or _is_idle(link, "draining") or not self._terms.hold or self._home.leave.exists():
            return measured() and allowed()
        if not allowed():
            link.send(protocol.Lending(0, reason, self._terms.hold))
            self._announce(f"Tasks are frozen: {reason}{RESUME_HINT * (reason == PAUSED)}.")
            await self._wait(
                self._terms.hold, lambda: _is_idle(link, "paused") or allowed() or self._home.leave.exists()
            )
        return allowed()

    async def _lower_tasks(self) -> None:
        while True:
            await asyncio.sleep(1.0)
            if self._status["running"] and WORKDIR_VARIABLE not in os.environ:
                processes.lower_task_sessions(os.getpid())

    async def _wind_down(self, link: Link, reason: str) -> None:
        """Hand back whatever is left."""
        # The node must outlive the notice, or it would look lost.
        if self._home.leave.exists():
            self._leaving = True
            link.send(protocol.Leaving())
            await asyncio.sleep(NOTICE_TIMEOUT)  # cut short by the broker's goodbye
            raise LeaveRequested
        link.send(protocol.Paused(reason))
        await self._wait(NOTICE_TIMEOUT, lambda: _is_idle(link, "paused"))

    async def _publish(self) -> None:
        published = None
        while True:
            if self._link and self._link.status:
                self._status |= msgspec.to_builtins(self._link.status)
                del self._status["kind"]
                if self._status["state"] == "ready" and not self._worked:
                    self._worked = True
                    self._announce(f"Ready for work, measured at {self._status['mips']:,.0f} MIPS a slot.")
            if self._status != published:
                published = dict(self._status)
                with contextlib.suppress(OSError):
                    self._home.publish(published)
            await self._pause_between_looks()


def _is_idle(link: Link, state: str) -> bool:
    """Whether the broker last said that the node is in this state, and has no task."""
    return link.status is not None and link.status.state == state and not link.status.running


def _reap() -> None:
    """Wait for the orphans that this process adopted and has killed."""
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
