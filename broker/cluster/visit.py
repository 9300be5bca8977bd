"""The broker's side of the conversation with one volunteer. See `volunteer.protocol`."""

import asyncio
import contextlib
import json
import logging
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from broker.cluster.head import Head
from broker.cluster.monitor import Monitor, Presence
from broker.cluster.ports import Ports
from broker.core.model import Prices
from broker.members import Members, Volunteer
from broker.refusals import Invalid, Refusal
from broker.settings import Settings
from volunteer import protocol
from volunteer.errors import BrokerError
from volunteer.launcher import BLOCK_SIZE
from volunteer.lifetime import Watchdog, first_of
from volunteer.runner.child import Conditions
from volunteer.ssh import asyncssh
from volunteer.traffic import watch_transfers

log = logging.getLogger(__name__)

LONGEST_LINE = 16_000


@dataclass(frozen=True)
class Hosts:
    """The parts of the broker that a visit needs."""

    settings: Settings
    members: Members
    head: Head
    ports: Ports
    monitor: Monitor
    status_of: Callable[[Presence], dict[str, Any]]


class Hello(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    key: str  # its fingerprint
    name: str
    insists_on_name: bool
    tier: Literal["fog", "cloud"] | None
    prices: dict[str, Annotated[float, Field(ge=0)]]
    slots: int = Field(ge=1, le=1024)
    share: float = Field(gt=0, le=1)
    memory: float = Field(gt=0)
    disk: float = Field(gt=0)
    folder: str
    workdir: str | None
    sandbox: Literal["bubblewrap", "landlock"] | None
    allow_pip: bool
    loopback: str


def check_versions(theirs: dict[str, Any]) -> None:
    ours = protocol.versions()
    if theirs["python"] != ours["python"]:
        raise Invalid(
            f"the broker runs Python {ours['python']} and this machine runs Python {theirs['python']}; "
            f"install fog-broker under Python {ours['python']} (any patch release) and join again"
        )
    if theirs["ray"] != ours["ray"]:
        raise Invalid(
            f"the broker runs Ray {ours['ray']} and this machine has Ray {theirs['ray']}; "
            f"install the broker's release of fog-broker, or run `pip install ray=={ours['ray']}`"
        )
    if theirs["protocol"] != ours["protocol"]:
        raise Invalid("the broker runs another release of fog-broker; install the same one and join again")


class Visit:
    def __init__(
        self, hosts: Hosts, connection: asyncssh.SSHServerConnection, reader: Any, writer: Any
    ) -> None:
        self.own_ports = self.head_ports = range(0)  # what it may forward
        self._hosts, self._connection, self._reader, self._writer = hosts, connection, reader, writer
        self._watchdog = Watchdog(hosts.settings.node_timeout)
        self._block: int | None = None
        self._evicted: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._wants_ports = asyncio.Event()

    def _say(self, kind: str, **fields: Any) -> None:
        with contextlib.suppress(OSError):
            self._writer.write(protocol.line(kind, **fields))

    async def _hear(self) -> dict[str, Any]:
        line = await self._reader.readline()
        if not line or len(line) > LONGEST_LINE:
            raise ConnectionError("its connection closed")
        self._watchdog.heard()
        return dict(json.loads(line))

    async def run(self, fingerprint: str | None, secret: str | None, admitted: Callable[[], None]) -> None:
        monitor, presence, why = self._hosts.monitor, None, "its connection closed"
        try:
            hello = await self._hear()
            check_versions(hello["versions"])
            self._hello = Hello.model_validate(hello)
            presence = self._welcome(self._identify(fingerprint, secret))
            admitted()
            silent = f"it did not answer within {self._watchdog.timeout:g} s"
            work = (self._listen(presence), self._report(presence), self._grant_ports(), self._eviction())
            why = await first_of(*work, self._watch_transfers(presence), self._watchdog.expired()) or silent
        except Refusal as refusal:
            self._say("refused", message=str(refusal))
        except sqlite3.OperationalError as error:
            self._say("refused", message=f"the broker cannot write to its store ({error}); try again later")
        except (OSError, asyncssh.Error):
            pass
        except (ValueError, KeyError, TypeError, BrokerError) as error:
            why = f"it said something that the broker cannot use ({type(error).__name__})"
        finally:
            if presence and presence.state not in ("lost", "gone", "paused") and not self._evicted.done():
                monitor.withdraw(presence, "lost", why)
            self._release_block()
            self._say("goodbye", message=why)
            self._connection.close()
            asyncio.get_running_loop().call_later(1, self._connection.abort)

    def _identify(self, fingerprint: str | None, secret: str | None) -> Volunteer:
        members, hello = self._hosts.members, self._hello
        if secret is not None:
            return members.enrol(secret, hello.key, hello.name, hello.insists_on_name)
        volunteer = members.volunteer(fingerprint or "")
        assert volunteer
        return volunteer

    def _welcome(self, volunteer: Volunteer) -> Presence:
        hello, settings = self._hello, self._hosts.settings
        tier = volunteer.tier or hello.tier or "fog"
        asked: dict[str, float] = {
            name: hello.prices.get(name, float(price)) for name, price in settings.prices.of(tier)
        }
        prices = {name: min(price, volunteer.caps.get(name, price)) for name, price in asked.items()}
        presence = Presence(volunteer.name, tier, Prices(**prices), hello.slots, self._evict)
        presence.details = {"cpu_share": 100 * hello.share, "sandbox": hello.sandbox}
        self._hosts.monitor.arrive(presence)
        self._direct = hello.loopback == protocol.loopback_identity()
        self._say("welcome", name=volunteer.name, tier=tier, prices=prices, timeout=self._watchdog.timeout)
        return presence

    def _evict(self, why: str) -> None:
        self.own_ports = self.head_ports = range(0)
        if not self._evicted.done():
            self._evicted.set_result(why)

    async def _eviction(self) -> str:
        return await asyncio.shield(self._evicted)

    async def _watch_transfers(self, presence: Presence) -> None:
        def on_progress() -> None:
            self._watchdog.heard()
            self._hosts.monitor.send(presence.name, "heard")

        await watch_transfers(self._connection, on_progress)

    async def _report(self, presence: Presence) -> None:
        while True:
            self._say("status", **self._hosts.status_of(presence))
            await asyncio.sleep(min(self._watchdog.beat, 1.0 if presence.state == "ready" else 0.25))

    async def _listen(self, presence: Presence) -> str:
        monitor = self._hosts.monitor
        while True:
            message = await self._hear()
            if self._evicted.done():
                continue
            match message["kind"]:
                case "ports" if presence.key is None:
                    presence.state, presence.reason = "starting", None
                    self._wants_ports.set()
                case "started" if self._block and presence.key is None:
                    monitor.attach(
                        presence, str(message["ray_id"]), self._hello.loopback[:36], self._conditions()
                    )
                case "draining":
                    monitor.drain(presence, str(message["reason"])[:200])
                case "resting":
                    monitor.withdraw(presence, "paused", str(message["reason"])[:200])
                case "leaving":
                    monitor.remove(presence, "it left")
                    return "it left"

    async def _grant_ports(self) -> None:
        head = self._hosts.head
        while True:
            await self._wants_ports.wait()
            await head.up.wait()
            self._wants_ports.clear()
            self._release_block()
            self._block = self._hosts.ports.take()
            if not self._direct:
                self.own_ports = range(self._block, self._block + BLOCK_SIZE)
                self.head_ports = range(head.first_port, head.first_port + BLOCK_SIZE)
            self._say(
                "ports", own=self._block, head=head.first_port, token=head.token, forward=not self._direct
            )

    def _release_block(self) -> None:
        if self._block:
            self._hosts.ports.release(self._block)
        self._block, self.own_ports = None, range(0)

    def _conditions(self) -> Conditions:
        hello, limits = self._hello, self._hosts.settings.limits
        return Conditions(
            slots=hello.slots,
            share=hello.share,
            memory=hello.memory,
            disk=hello.disk,
            folder=hello.folder,
            workdir=hello.workdir,
            confined=hello.sandbox is not None,
            allow_pip=hello.allow_pip,
            payload=limits.payload,
            output=limits.output,
        )
