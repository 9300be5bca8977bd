"""The broker's parts, wired together."""

import asyncio
import contextlib
import gc
import importlib.metadata
import logging
import secrets
import sqlite3
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Literal

from broker.cluster.attached import Attached
from broker.cluster.gateway import Gateway
from broker.cluster.head import Head
from broker.cluster.monitor import Monitor
from broker.common.lifetime import first_of
from broker.common.messages.gateway import versions
from broker.common.ray.ports import Ports
from broker.common.ssh import load_key
from broker.common.state_files import read_state, write_state
from broker.common.ticket import Ticket
from broker.core.events import Resumed
from broker.core.guests import Guest
from broker.core.model import CoreConfig
from broker.model.settings import Settings
from broker.scheduling.registry import get_policy, warm
from broker.server import addresses
from broker.server.engine import Engine
from broker.server.intake import Intake
from broker.server.output import LiveOutput
from broker.server.tls import load_certificate
from broker.server.views import Views
from broker.store import retention
from broker.store.blobs import Blobs
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.members import Members

log = logging.getLogger(__name__)

CLEANING_PERIOD, SWEEPING_PERIOD = 600.0, 2.0


class Service:
    """Call it with the home locked, on the event loop."""

    def __init__(self, settings: Settings, home: Path) -> None:
        self.settings, self.home = settings, home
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
        self.address = addresses.for_tickets(settings.address, settings.host)
        self.certificate = load_certificate(settings, home)
        self.operator_token: str = last.get("token") or secrets.token_urlsafe(32)

        self.database = database = Database(home / "store.sqlite")
        self.clock = clock = Clock(database)
        self.blobs = blobs = Blobs(database, clock, home, settings.limits.free_disk)
        self.members = Members(database, clock, self.operator_token)
        config = CoreConfig(
            quarantine=settings.quarantine,
            preempt=settings.preempt,
            half_life=settings.share_half_life,
            members_check=settings.checkers == "members",
            check_seed=secrets.randbits(128),
        )
        output = LiveOutput(int(settings.limits.output * 1e6))
        self.engine = engine = Engine(policy, config, database, blobs, clock, self.members, output)
        self.intake = Intake(settings, database, blobs, engine, clock, self.members)
        ports = Ports()
        self.head = Head(settings, home, blobs.folder, blobs.incoming, ports)
        self.monitor = Monitor(self.head, engine, clock)
        engine.send, engine.exclude = self.monitor.send, self._exclude
        self.views = Views(database, engine.core, self.monitor, clock, output)
        key = load_key(home / "gateway.key")
        self.gateway = Gateway(
            settings, key, self.members, self.head, ports, self.monitor, self.views.node, blobs.incoming
        )
        if settings.ray_address:
            Attached(settings, self.monitor)

    def ticket(
        self, role: Literal["volunteer", "guest", "submitter"], secret: str, lifetime: float | None, uses: int
    ) -> Ticket:
        expires = None if lifetime is None else round(self.clock() + lifetime)
        if role == "submitter":
            return Ticket(role, self.address, self.port, self.certificate.pin, secret, expires)
        return Ticket(
            role, self.address, self.gateway_port or 0, self.gateway.fingerprint, secret, expires, uses
        )

    async def run(self, serve: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """`serve` is called once the stored batches are resumed and volunteers can join."""
        try:
            await first_of(self.head.run(), self._start(serve), self._failure())
        finally:
            self.gateway.close()
            self.engine.close()
            self.database.close()

    def _exclude(self, guest: Guest) -> None:
        why = "it was excluded, since other runs refuted too many of its results"
        for connected in list(self.monitor.present.values()):
            if connected.guest and connected.guest.key == guest.key:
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
        for row in self.engine.batches.unfinished():
            self.engine.tell(Resumed())
            self.engine.admission.admit(row)
            await asyncio.sleep(0)
        await self.head.up.wait()
        await self.gateway.start(self._gateway_sockets)
        found = {"port": self.port, "gateway_port": self.gateway_port, "token": self.operator_token}
        if read_state(self.home / "broker.json") != found:
            write_state(self.home / "broker.json", found)
        await first_of(serve(), self._clean(), self._sweep())

    async def _sweep(self) -> None:
        lifecycle = self.engine.core.lifecycle
        while True:
            await asyncio.sleep(SWEEPING_PERIOD)
            self.blobs.remove_unclaimed(
                lifecycle.attempts, lambda: self.engine.journal.unwritten() | lifecycle.answers
            )
            self.engine.save_state()
            with contextlib.suppress(sqlite3.OperationalError, OSError):
                self.blobs.remove_released()
            for owner in list(self.engine.core.fleet.shares.active):
                if why := self.intake.overspent(owner):
                    await self.cancel_all_of(owner, False, why)

    async def cancel_all_of(self, owner: str, running_too: bool, why: str) -> None:
        for row in self.engine.batches.unfinished():
            if row["owner"] == owner and (running_too or not row["stopped"]):
                await self.engine.cancel(row, None, running_too, why)

    async def _clean(self) -> None:
        while True:
            try:
                await retention.remove_old(self.database, self.blobs, self.clock(), self.settings.retention)
            except (sqlite3.OperationalError, OSError) as error:
                log.warning("Old batches could not be removed: %s", error)
            await asyncio.sleep(min(CLEANING_PERIOD, self.settings.retention / 2))
