"""A running volunteer: it keeps a link to the broker, and on it a Ray node that leads to its agent."""

import asyncio
import contextlib
import math
import os
import random
import time
from collections.abc import Callable
from dataclasses import replace

from broker.common.errors import BrokerError
from broker.common.messages import gateway as protocol
from broker.common.messages.attempts import MOST_OFFERED, Gpu, NodeConfig
from broker.common.network.ssh import asyncssh, load_key
from broker.common.programs.lifetime import first_of, stop_requested
from broker.common.ray.launcher import Confinement, NodeFailed
from broker.common.release import own_label, own_system
from broker.common.system import NAME, clock, processes
from broker.common.text.units import LARGEST
from volunteer.agent_process import AgentProcess
from volunteer.lender import IDLE_POLL, LEAVING, NOTICE_TIMEOUT, POLL, RESUME_HINT, UPGRADING, Lender
from volunteer.link import Address, Disconnected, Link, Refused
from volunteer.link.connecting import NOT_ENROLLED, WRONG_KEY
from volunteer.owner import machine
from volunteer.owner.extras import Extras
from volunteer.owner.history import History
from volunteer.owner.home import PAUSED, Home
from volunteer.owner.terms import Terms
from volunteer.ray_node import run_member, run_own_driver
from volunteer.releases.switching import Installed
from volunteer.releases.upgrader import Upgrader
from volunteer.status import Status, introduction

FIRST_BACKOFF, BACKOFF_WITH_TASKS, LONGEST_BACKOFF = 0.25, 3.0, 15.0  # seconds
TRIAL_FAILURES = 5
DRAINED = "The operator has drained it, so it gets no more tasks for now."
WORKDIR_VARIABLE = "FOG_BROKER_WORKDIR"  # set by `Client.local`, whose tasks start in the user's own folder


class LeaveRequested(Exception):
    """The owner asked for it."""


class Daemon:
    """One volunteer, from its join until it leaves. On `trial` it takes no work, and leaves once it could."""

    def __init__(
        self,
        home: Home,
        terms: Terms,
        address: Address,
        sandbox_kind: str | None,
        extras: Extras,
        remember: Callable[[Address], None],
        say: Callable[[str], None],
        trial: bool = False,
    ) -> None:
        self._home, self._terms, self._address, self._sandbox = home, terms, address, sandbox_kind
        self._remember, self._say, self._trial, self._extras = remember, say, trial, extras
        self._offer = machine.offer(terms.cores, terms.cpu_share, terms.memory)
        if terms.ray_address:  # the most of each node
            self._offer = machine.Offer(terms.cores or 1024, terms.cpu_share / 100, terms.memory or LARGEST)
        self._agent = AgentProcess(home, self._offer.slots, sandbox_kind, terms, extras)
        self._lender = Lender(home, terms, self._offer.slots, self._agent, self._announce)
        self._link: Link | None = None
        self._lease_ends = math.inf
        self._rented_until: float | None = None
        self._status, self._history = Status(home, self._agent), History(home.history)
        self._upgrader = Upgrader(home, terms, say)
        self._new_release: Installed | None = None
        self._welcomed = self._worked = self._leaving = self._proven = self._changing_over = False
        self._dismissed = False  # whether the broker has said that it wants no result that is here
        self._said = ""

    async def run(self) -> Installed | None:
        """Returns the release to change to, if that is why it has stopped."""
        processes.adopt_orphans()
        try:
            with contextlib.suppress(LeaveRequested):
                work = [
                    self._stay_joined(),
                    self._look_after_tasks(),
                    self._publish(),
                    self._stop_on_signal(),
                    self._stop_when_rent_ends(),
                ]
                await first_of(
                    *work, *([self._prove()] if self._trial else [self._follow_terms(), self._upgrade()])
                )
            if self._trial and not self._proven:
                raise BrokerError("it was stopped before it was ready")
            if not self._trial and not self._changing_over:
                self._say("Left the broker.")
        except Refused as refusal:
            self._dismissed = refusal.code == NOT_ENROLLED
            if not self.is_rented:
                raise
            self._say("It is no longer rented.")
        finally:
            await self._agent.stop()
            processes.kill_descendants(os.getpid())
            if self._dismissed:
                self._agent.discard_results()
            elif self._agent.has_results() and not self.is_rented:
                self._say(
                    "What its tasks have done stays on this disk, for the broker to collect at the next join."
                )
            self._history.note_rest(None)
            self._status.publish_stop()
        return self._new_release if self._changing_over else None

    async def _follow_terms(self) -> None:
        def upgrading() -> bool:
            return self._lender.why_paused() == UPGRADING

        await self._lender.run()
        # One that was resting may still be delivering results, which leaving would give up.
        await self._until(lambda: not (upgrading() and self._link and self._agent.has_results()))
        self._changing_over = upgrading()
        await self._say_goodbye(NOTICE_TIMEOUT)  # cut short by the broker's

    async def _upgrade(self) -> None:
        """Never returns: the lender ends the run, once the tasks have finished."""
        while not self._new_release:
            await asyncio.sleep(1.0)
            if self._upgrader.is_wanted(resting=self._lender.why_paused() is not None):
                self._new_release = await self._upgrader.prepare(self._address)
        self._say(f"It changes to release {self._new_release.label} once its tasks have finished.")
        self._lender.upgrading = True
        await asyncio.Event().wait()

    async def _prove(self) -> None:
        """It has started Ray and its agent, run the benchmark, and delivered what was on its disk."""

        def works() -> bool:
            status = self._link and self._link.status
            lends = status and self._terms.ray_address and status.state != "starting"
            return bool(
                status and (status.mips or lends) and not status.running and not self._agent.has_results()
            )

        self._lender.drain("it is being tried out")
        await self._until(lambda: works() or self._home.leave.exists())
        self._proven = works()
        await self._say_goodbye(NOTICE_TIMEOUT)

    async def _stop_on_signal(self) -> None:
        await stop_requested()
        self._changing_over = False
        await self._say_goodbye(POLL)

    @property
    def is_rented(self) -> bool:
        return self._rented_until is not None

    def _note_status(self, status: protocol.Status) -> None:
        if status.ends_in is not None:
            self._rented_until = clock.steady_time() + status.ends_in

    async def _stop_when_rent_ends(self) -> None:
        """Whoever started a rented volunteer shuts its machine down once it has ended."""
        while True:
            await asyncio.sleep(1.0)
            if self._rented_until is None:
                continue
            if not self._link and clock.steady_time() > self._lease_ends:
                return self._say("It is rented, and its broker has been away for longer than the lease.")
            if clock.steady_time() > self._rented_until:
                self._say("The time that it was rented for is up.")
                return await self._say_goodbye(POLL)

    async def _say_goodbye(self, wait: float) -> None:
        """The node must outlive the notice, or it would look lost.

        While it is still rejoining with results, the broker had better go on waiting for those.
        """
        rejoining = self._link and (self._link.status is None or self._link.status.mips is None)
        if self._link and not (rejoining and self._agent.has_results()):
            self._leaving = True
            self._link.send(protocol.Leaving())
            await asyncio.sleep(wait)

    def _announce(self, text: str) -> None:
        if text != self._said:
            self._said = text
            self._say(text)

    async def _stay_joined(self) -> None:
        backoff, failures = FIRST_BACKOFF, 0
        while True:
            try:
                await self._connect_and_work()
                continue
            except Refused as refusal:
                if refusal.code != protocol.OTHER_RELEASE or self._trial or self._is_first_join():
                    raise
                self._wait_for_upgrade(refusal)
                backoff = LONGEST_BACKOFF
            except (Disconnected, NodeFailed) as error:
                if self._leaving:
                    raise LeaveRequested from None
                if self._is_first_join():
                    raise BrokerError(f"{error}. Is it running, and is either of its ports open?") from None
                if self._trial and (failures := failures + 1) >= TRIAL_FAILURES:
                    raise BrokerError(str(error)) from None
                self._status.set("connecting", str(error))
                meanwhile = " Its tasks go on meanwhile." * any(
                    not one.suspended for one in self._agent.running
                )
                self._announce(f"{str(error)[0].upper()}{str(error)[1:]}. Trying again.{meanwhile}")
            longest = BACKOFF_WITH_TASKS if self._agent.running else LONGEST_BACKOFF
            backoff = FIRST_BACKOFF if self._worked else min(1.5 * backoff, longest)
            await asyncio.sleep(backoff * random.uniform(0.5, 1))

    def _wait_for_upgrade(self, refusal: Refused) -> None:
        if self._status.state != "refused":
            self._remember(self._address)  # the new release is to have today's terms
        self._upgrader.offered = self._status.facts["broker_release"] = refusal.release
        self._status.set("refused", str(refusal))
        self._announce(f"It waits, since {refusal}.")

    def _is_first_join(self) -> bool:
        """Only then is a broker out of reach an error: a service gives its old ticket at every start."""
        return (self._home.enrolment() or {}).get("pin") != self._address.pin

    async def _connect_and_work(self) -> None:
        self._worked = False
        link, welcome = await self._join()
        self._link, link.on_contributions, link.on_status = link, self._history.note_work, self._note_status
        try:
            await first_of(
                self._work(link, welcome),
                link.listen(),
                link.beat(self._address.guest),
                link.watch_heartbeat(),
            )
        finally:
            self._link, self._lease_ends = None, clock.steady_time() - link.watchdog.silent + welcome.lease
            self._dismissed = self._leaving and link.said_goodbye
            await link.close()
            await asyncio.to_thread(processes.kill_strays, lambda: {self._agent.pid, self._upgrader.pid})

    async def _join(self) -> tuple[Link, protocol.Welcome]:
        try:
            return await self._join_with(load_key(self._home.key))
        except Refused as refusal:
            # On another network, a stranger may answer at the broker's address.
            if refusal.code == WRONG_KEY and self._agent.running and clock.steady_time() < self._lease_ends:
                raise Disconnected(
                    f"{self._address.host} answers with another key than the broker's"
                ) from None
            if not self._address.secret or refusal.code != protocol.KEY_ENROLLED:
                raise
        # A revoked key stays out, but the ticket is good.
        return await self._join_with(load_key(self._home.key, fresh=True))

    async def _join_with(self, key: asyncssh.SSHKey) -> tuple[Link, protocol.Welcome]:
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
            sandbox=self._sandbox,
            install=terms.install,
            network=terms.has_network(self._address.guest),
            loopback="" if own_driver else protocol.loopback_identity(),
            watts=terms.watts,
            guest=self._address.guest,
            cluster=terms.ray_address is not None,
            holds=self._agent.alive or self._agent.has_results(),
            gateway=link.gateway,
            release=own_label(),
            system=own_system(),
            system_name=NAME,
            gpus=[Gpu(gpu.model, gpu.memory, gpu.watts) for gpu in self._extras.gpus],
            data=list(self._extras.data),
            programs=[folder[-200:] for folder in self._extras.programs[:MOST_OFFERED]],
            writable=[name for name, folder in self._extras.data.items() if folder.writable],
            resources=dict(self._extras.resources),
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
        self._status.facts |= {"name": welcome.name, "tier": welcome.tier, **welcome.prices}
        self._upgrader.offered = self._status.facts["broker_release"] = welcome.release
        before = self._address
        self._address = replace(before.moved_to(welcome.url, link.way), secret=None)
        self._address = replace(self._address, guest=before.guest or welcome.guest)
        if self._is_first_join() and self._agent.has_results():
            self._say("The results that another broker had yet to collect are dropped.")
            self._agent.discard_results()
        if not self._welcomed or self._address != before:
            self._remember(self._address)
        if not self._welcomed:
            self._welcomed = True
            for line in introduction(terms, offer, self._sandbox, self._address.guest, link.way, welcome):
                self._say(line + " Ctrl-C leaves." * (line.startswith("Joined") and not self._trial))
            for line in self._extras.lines(self._sandbox):
                self._say(line)
        return link, welcome

    async def _until(self, condition: Callable[[], object], timeout: float = math.inf) -> None:
        end = time.monotonic() + timeout
        while not condition() and time.monotonic() < end:
            await self._pause_between_looks()

    async def _pause_between_looks(self) -> None:
        await asyncio.sleep(IDLE_POLL if self._status.is_quiet() else POLL)

    async def _work(self, link: Link, welcome: protocol.Welcome) -> None:
        """Rest until the terms allow work, then work until they do not. Results are delivered even so."""
        lender, agent = self._lender, self._agent
        if lender.resting:
            await agent.stop()
        while (reason := lender.resting) and not agent.has_results():
            self._worked = True
            link.send(protocol.Paused(reason))
            self._announce(f"Resting: {reason}{RESUME_HINT * (reason == PAUSED)}.")
            await self._until(lambda: lender.resting != reason)
        agent.tell(linked=True, payload=welcome.payload, output=welcome.output)
        lender.work_for(link)
        try:
            paused = await first_of(self._run_node(link, welcome), self._wind_down(link))
        finally:
            lender.work_for(None)
            agent.tell(linked=False)
        await agent.stop()
        if paused:
            agent.discard_results()

    async def _run_node(self, link: Link, welcome: protocol.Welcome) -> None:
        terms, offer, hours_left = self._terms, self._offer, self._lender.availability.hours_left
        config = NodeConfig(
            slots=offer.slots,
            share=offer.share,
            memory=offer.memory,
            disk=terms.disk,
            folder=None if terms.ray_address else str(self._home.work),
            workdir=None if self._sandbox or self._address.guest else os.environ.get(WORKDIR_VARIABLE),
            confined=self._sandbox is not None,
            install=terms.install,
            network=terms.has_network(self._address.guest),
            payload=welcome.payload,
            output=welcome.output,
        )
        if terms.ray_address:
            return await run_own_driver(link, Confinement(None), config, terms.ray_address, hours_left)
        confinement = await self._agent.start(config)
        await first_of(
            self._agent.died(),
            run_own_driver(link, confinement, config, None, hours_left)
            if self._address.guest or welcome.own_driver
            else run_member(link, confinement, welcome.tier, hours_left),
        )

    async def _wind_down(self, link: Link) -> bool:
        """Once it is to rest. Returns whether the broker has heard so, and wants nothing more of it."""

        def heard() -> bool:
            return link.status is not None and link.status.state == "paused" and link.status.mips is None

        while await self._lender.at_rest.wait() and self._agent.has_results():
            await asyncio.sleep(POLL)
        link.send(protocol.Paused(self._lender.resting or PAUSED))
        await self._until(heard, NOTICE_TIMEOUT)  # the node must outlive the notice, or it would look lost
        return heard()

    async def _look_after_tasks(self) -> None:
        agent = self._agent
        while True:
            await asyncio.sleep(1.0)
            if not self._trial and (reason := self._lender.why_paused()) not in (LEAVING, UPGRADING):
                refused = self._status.state == "refused"
                self._history.note_rest(reason or ("the broker runs another release" if refused else None))
            if agent.running and WORKDIR_VARIABLE not in os.environ:
                processes.lower_task_sessions(os.getpid())
            if self._link or not agent.alive:
                continue
            if (expired := clock.steady_time() > self._lease_ends) and agent.running:
                self._say("Its lease has run out, so it stops its tasks until the broker is back.")
            if expired or self._lender.resting:
                await agent.stop()

    async def _publish(self) -> None:
        while True:
            self._status.publish(told := self._link.status if self._link else None)
            if told and told.state == "drained":
                self._announce(DRAINED)
            elif told and told.state == "ready" and (not self._worked or self._said == DRAINED):
                self._worked = True
                self._announce(f"Ready for work, measured at {told.mips:,.0f} MIPS a slot.")
            await self._pause_between_looks()
