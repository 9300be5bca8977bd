"""The running broker: its parts, wired together."""

import asyncio
import contextlib
import gc
import importlib.metadata
import logging
import resource
import secrets
import sqlite3
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from broker import addresses
from broker.api.app import make_app
from broker.api.dashboard.pages import Pages
from broker.api.dashboard.passes import Passes
from broker.api.intake import Intake
from broker.api.listener import Listener
from broker.api.metrics import Tally
from broker.api.tls import load_certificate
from broker.cluster.attached import Attached
from broker.cluster.gateway import Gateway
from broker.cluster.head import Head
from broker.cluster.monitor import Monitor
from broker.cluster.ports import Ports
from broker.core.events import Resumed
from broker.core.model import Rules
from broker.engine import Engine
from broker.members import Members
from broker.scheduling.registry import get_policy, warm
from broker.settings import Settings
from broker.store import retention
from broker.store.blobs import Blobs
from broker.store.clock import Clock
from broker.store.database import Database
from broker.views import Views
from volunteer import protocol
from volunteer.lifetime import first_of
from volunteer.ssh import load_key
from volunteer.state_files import read_state, write_state
from volunteer.ticket import Ticket

log = logging.getLogger(__name__)

CLEANING_PERIOD, SWEEPING_PERIOD = 600.0, 2.0


class Service:
    """Call it with the home locked, on the event loop."""

    def __init__(self, settings: Settings, home: Path) -> None:
        self.settings, self.home = settings, home
        self.version, self.versions = importlib.metadata.version("fog-broker"), protocol.versions()
        policy = get_policy(settings.policy)
        last = read_state(home / "broker.json") or {}
        self._api_sockets = addresses.listen(settings.host, settings.port, last.get("port"), "--port")
        self._gateway_sockets = []
        if not settings.ray_address:
            wanted = (settings.host, settings.gateway_port, last.get("gateway_port"))
            self._gateway_sockets = addresses.listen(*wanted, "--gateway-port")
        self.port: int = self._api_sockets[0].getsockname()[1]
        self.gateway_port: int | None = next((s.getsockname()[1] for s in self._gateway_sockets), None)
        self.address = addresses.for_tickets(settings.address, settings.host)
        self.certificate = load_certificate(settings, home)
        self.operator_token: str = last.get("token") or secrets.token_urlsafe(32)

        self.database = database = Database(home / "store.sqlite")
        self.clock = clock = Clock(database)
        self.blobs = blobs = Blobs(database, clock, home, settings.limits.free_disk)
        self.members = Members(database, clock, self.operator_token)
        self.engine = engine = Engine(policy, Rules(quarantine=settings.quarantine), database, blobs, clock)
        self.intake = Intake(settings, database, blobs, engine, clock)
        ports = Ports()
        self.head = Head(settings, home, blobs, ports)
        self.monitor = Monitor(self.head, engine.tell)
        engine.send = self.monitor.send
        self.views = Views(database, engine.core, self.monitor, clock)
        self.pages, self.passes = Pages(self), Passes(self.operator_token, self.port, clock)
        self.tally = Tally(database, engine.journal.shown)
        self.listener = Listener(self.certificate.context)
        key = load_key(home / "gateway.key")
        self.gateway = Gateway(settings, key, self.members, self.head, ports, self.monitor, self.views.node)
        if settings.ray_address:
            Attached(settings, self.monitor)

    def ticket(
        self, role: Literal["volunteer", "submitter"], secret: str, lifetime: float | None, uses: int
    ) -> Ticket:
        expires = None if lifetime is None else round(self.clock() + lifetime)
        if role == "submitter":
            return Ticket(role, self.address, self.port, self.certificate.pin, secret, expires)
        return Ticket(
            role, self.address, self.gateway_port or 0, self.gateway.fingerprint, secret, expires, uses
        )

    async def run(self, on_ready: Callable[[], None]) -> None:
        _tune_process()
        try:
            await first_of(self.head.run(), self._serve(on_ready), self._failure())
        finally:
            self.gateway.close()
            self.engine.close()
            self.database.close()

    async def _failure(self) -> None:
        await asyncio.shield(self.engine.failure)

    async def _serve(self, on_ready: Callable[[], None]) -> None:
        await asyncio.to_thread(warm, self.engine.core.policy)
        app = make_app(self)
        gc.freeze()
        self.blobs.remove_strays()
        with contextlib.suppress(sqlite3.OperationalError):
            self.engine.batches.discard("received IS NULL AND NOT removed")
        for row in self.engine.batches.unfinished():
            self.engine.tell(Resumed())
            self.engine.admit(row)
            await asyncio.sleep(0)
        await self.head.up.wait()
        await self.gateway.start(self._gateway_sockets)
        found = {"port": self.port, "gateway_port": self.gateway_port, "token": self.operator_token}
        if read_state(self.home / "broker.json") != found:
            write_state(self.home / "broker.json", found)
        on_ready()
        await first_of(self.listener.serve(app, self._api_sockets), self._clean(), self._sweep())

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(SWEEPING_PERIOD)
            self.blobs.remove_unclaimed(self.engine.core.ledger.attempts, self.engine.journal.unwritten)

    async def _clean(self) -> None:
        while True:
            try:
                await retention.remove_old(self.database, self.blobs, self.clock(), self.settings.retention)
            except (sqlite3.OperationalError, OSError) as error:
                log.warning("Old batches could not be removed: %s", error)
            await asyncio.sleep(min(CLEANING_PERIOD, self.settings.retention / 2))


def _tune_process() -> None:
    sys.setswitchinterval(0.001)  # a report being built in a thread must not hold up a deadline
    # A full collection walks every queued task. The core frees tasks by reference count, so it can be rare.
    gc.set_threshold(20_000, 20, 100)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError):  # each distant volunteer takes some twenty descriptors
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536) if most > 0 else 65536, most))
