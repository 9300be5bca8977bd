"""The broker's parts, wired together."""

import asyncio
import contextlib
import dataclasses
import functools
import gc
import importlib.metadata
import logging
import secrets
import sqlite3
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from broker.cluster.attached import Attached
from broker.cluster.gateway import Gateway
from broker.cluster.head import Head
from broker.cluster.monitor import ConnectedNode, Monitor
from broker.cluster.session import SessionContext
from broker.cluster.wheels import Wheels
from broker.common.messages.gateway import versions
from broker.common.network.hosts import with_port
from broker.common.network.ssh import load_key
from broker.common.network.ticket import Ticket, usual_url
from broker.common.programs.lifetime import first_of
from broker.common.programs.state_files import read_state, write_state
from broker.common.ray.ports import Ports
from broker.core.specs import CoreConfig
from broker.model.reloads import reload_lines
from broker.model.settings import Settings
from broker.scheduling.registry import get_policy, warm
from broker.server.engine.engine import Engine
from broker.server.engine.forecaster import Forecaster
from broker.server.engine.output import LiveOutput
from broker.server.intake.receiver import Intake
from broker.server.intake.retries import Retries
from broker.server.network import addresses
from broker.server.network.install_line import one_line
from broker.server.network.tls import load_certificate
from broker.server.reloading import Reloaded, reloaded
from broker.server.renting.rentals import Rentals, provider_specs
from broker.server.reporting.views import Views
from broker.store import machines, retention
from broker.store.backup import skip_lost_batches
from broker.store.blobs import Blobs
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.members import Members

log = logging.getLogger(__name__)

CLEANING_PERIOD, SWEEPING_PERIOD = 600.0, 2.0
CLOCK_LOOKS = 5  # in a row that find the clock wrong


class ClockSet(Exception):
    """The machine's time of day has been corrected, which the broker follows by starting again."""


class Service:
    """Call it with the home locked, on the event loop."""

    def __init__(self, read_settings: Callable[[], Settings], home: Path) -> None:
        self.settings = settings = read_settings()
        self.home, self._read_settings = home, read_settings
        self.version, self.versions = importlib.metadata.version("fog-broker"), versions()
        policy = get_policy(settings.policy)
        last = read_state(home / "broker.json") or {}
        self.api_sockets = addresses.listen(settings.host, settings.port, last.get("port"), "--port")
        self._gateway_sockets = []
        if not settings.ray_address:
            wanted = (settings.host, settings.gateway_port, last.get("gateway_port"))
            self._gateway_sockets = addresses.listen(*wanted, "--gateway-port")
        self.port: int = self.api_sockets[0].getsockname()[1]
        self.gateway_port: int | None = next((s.getsockname()[1] for s in self._gateway_sockets), None)
        self.address = addresses.for_tickets(settings)
        self.certificate = load_certificate(settings, home)
        self.operator_token: str = last.get("token") or secrets.token_urlsafe(32)

        self.database = database = Database(home / "store.sqlite")
        skip_lost_batches(database)
        self.clock = clock = Clock(database)
        self.blobs = blobs = Blobs(database, clock, home, settings.limits.free_disk)
        self.members = Members(database, clock, self.operator_token)
        config = CoreConfig(
            quarantine=settings.quarantine,
            lease=settings.lease,
            preempt=settings.preempt,
            half_life=settings.share_half_life,
            members_check=settings.checkers == "members",
            check_seed=secrets.randbits(128),
            providers=provider_specs(settings, self.address, database),
            machine_tag=machines.tag_of(database) if settings.providers else database.get(machines.TAG, ""),
            first_machine=database.get(machines.NEXT_NUMBER, 1),
        )
        output = LiveOutput(int(settings.limits.output * 1e6))
        self.engine = engine = Engine(policy, config, database, blobs, clock, self.members, output)
        self.intake = Intake(settings, database, blobs, engine, clock, self.members)
        self.retries = Retries(self.intake, self.members, clock)
        ports = Ports()
        self.head = Head(settings, home, blobs.folder, blobs.incoming, ports)
        self.monitor = Monitor(self.head, engine, engine.queries, clock)
        engine.send, engine.exclude = self.monitor.send, self._exclude
        self.forecaster = Forecaster(engine.queries, clock)
        self.views = Views(database, engine.queries, self.forecaster, self.monitor, clock, output)
        self.rentals = Rentals(
            *(settings, database, self.members, engine, self.forecaster, self.monitor, clock),
            self._for_machine,
        )
        engine.rent, engine.retracted = self.rentals.carry_out, self.views.forget_earnings
        self.wheels = Wheels()
        context = SessionContext(
            *(settings, self.members, self.head, ports, self.monitor, self._status_of),
            contributions_of=functools.partial(engine.contributions.take, database.sql),
            wheels=self.wheels,
            url=self._url_for_volunteers,
            incoming=blobs.incoming,
        )
        self.gateway = Gateway(context, load_key(home / "gateway.key"))
        self._attached = Attached(settings, self.monitor) if settings.ray_address else None

    def reload(self) -> dict[str, list[str]]:
        """Read the settings and the certificate again. If either is bad, raise and change nothing."""
        settings, *names = reloaded(self.settings, self._read_settings())
        address, certificate = addresses.for_tickets(settings), load_certificate(settings, self.home)
        self.settings, self.address, self.certificate = settings, address, certificate
        self.intake.use(settings)
        self.blobs.keep_free(settings.limits.free_disk)
        self.gateway.context = dataclasses.replace(self.gateway.context, settings=settings)
        if self._attached:
            self._attached.settings = settings
        reply = dict(zip(Reloaded._fields[1:], names, strict=True))
        log.info("%s", " ".join(reload_lines(reply)))
        return reply

    def drain(self, name: str, drained: bool) -> None:
        """It lasts through the node's rejoining, and through a restart."""
        names = self.monitor.drained | {name} if drained else self.monitor.drained - {name}
        if names != self.monitor.drained:
            self.database.set("drained", sorted(names))
            self.monitor.set_drained(names)

    def ticket(
        self, role: Literal["volunteer", "guest", "submitter"], secret: str, lifetime: float | None, uses: int
    ) -> Ticket:
        expires = None if lifetime is None else round(self.clock() + lifetime)
        if role == "submitter":
            url, pin = urlsplit(self.url), None if self.settings.public_url else self.certificate.pin
            return Ticket(role, url.hostname or "", url.port or 443, pin, secret, expires)
        gateway = (self.address, self.gateway_port or 0, self.gateway.fingerprint)
        return Ticket(role, *gateway, secret, expires, uses, self._url_for_volunteers())

    @property
    def curl_flags(self) -> str:
        """The broker's own certificate is trusted by its key alone, and any other in the usual way."""
        pinned = f"k --pinnedpubkey sha256//{self.key_pin}" if self.key_pin else ""
        return f"--connect-timeout 20 -sS{pinned}"

    def _for_machine(self, secret: str) -> tuple[str, str]:
        ticket = self.ticket("volunteer", secret, None, 1).encode()
        return ticket, one_line(self.curl_flags, self.url, None)

    def _status_of(self, connected: ConnectedNode) -> dict[str, Any]:
        return self.views.for_volunteer(connected) | {"ends_in": self.rentals.ends_in(connected.name)}

    @property
    def url(self) -> str:
        """Where others reach the API."""
        return self.settings.public_url or f"https://{with_port(self.address, self.port)}"

    @property
    def key_pin(self) -> str | None:
        """That of the certificate at `url`, if it is the broker's own."""
        return None if self.settings.public_url else self.certificate.key_pin

    def _url_for_volunteers(self) -> str | None:
        return None if self.url == usual_url(self.address) else self.url

    def _note_who_is_here(self) -> None:
        self.members.note_seen(name for name, one in self.monitor.present.items() if one.state != "lost")

    async def run(self, serve: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """`serve` is called once the stored batches are resumed and volunteers can join.

        Sessions and requests write to the store as they are cancelled, so close it only after the loop.
        """
        try:
            await first_of(self.head.run(), self._start(serve), self._failure())
        finally:
            self.engine.close()
            self._note_who_is_here()
            self.gateway.close()

    def _exclude(self, key: str) -> None:
        why = "it was excluded, since other runs refuted too many of its results"
        for connected in list(self.monitor.present.values()):
            if connected.guest and connected.guest.key == key:
                self.monitor.remove(connected, why)
                connected.evict(why)

    async def _failure(self) -> None:
        await asyncio.shield(self.engine.failure)

    async def _start(self, serve: Callable[[], Coroutine[Any, Any, None]]) -> None:
        await asyncio.to_thread(warm, self.engine.core.policy)
        gc.freeze()
        self.blobs.remove_strays()
        with contextlib.suppress(sqlite3.OperationalError):
            self.engine.batches.discard_incomplete()
        self.engine.journal.check_room()
        self.monitor.set_drained(frozenset(self.database.get("drained", ())))
        await self.engine.resume()
        await self.head.up.wait()
        self.rentals.resume()
        await self.gateway.start(self._gateway_sockets)
        found = {"port": self.port, "gateway_port": self.gateway_port, "token": self.operator_token}
        if read_state(self.home / "broker.json") != found:
            write_state(self.home / "broker.json", found)
        await first_of(serve(), self._clean(), self._sweep(), self._watch_clock())

    async def _watch_clock(self) -> None:
        """The core's times cannot be moved under it, and a restart costs no work."""
        looks = 0
        while looks < CLOCK_LOOKS:
            await asyncio.sleep(SWEEPING_PERIOD)
            looks = looks + 1 if self.clock.error() and not self.engine.journal.full else 0
        log.warning("The time of day has moved by %+.0f s, so the broker starts again.", self.clock.error())
        raise ClockSet

    async def _sweep(self) -> None:
        queries = self.engine.queries
        while True:
            await asyncio.sleep(SWEEPING_PERIOD)
            self.blobs.remove_unclaimed(
                queries.attempts(), lambda: self.engine.journal.unwritten() | queries.unverified()
            )
            self.engine.save_state()
            self.engine.journal.check_room()
            with contextlib.suppress(sqlite3.OperationalError, OSError):
                self.blobs.remove_released()
            for owner in queries.submitters():
                if why := self.intake.overspent(owner):
                    await self.cancel_all_of(owner, False, why)

    async def cancel_all_of(self, owner: str, running_too: bool, why: str) -> None:
        for row in self.engine.batches.unfinished():
            if row["owner"] == owner and (running_too or not row["stopped"]):
                await self.engine.cancel(row, None, running_too, why)

    async def _clean(self) -> None:
        while True:
            self._note_who_is_here()
            try:
                await retention.remove_old(self.database, self.blobs, self.clock(), self.settings.retention)
            except (sqlite3.OperationalError, OSError) as error:
                log.warning("Old batches could not be removed: %s", error)
            await asyncio.sleep(min(CLEANING_PERIOD, self.settings.retention / 2))
