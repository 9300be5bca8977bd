"""The broker's side of the conversation with one volunteer. See `broker.common.messages.gateway`."""

import asyncio
import contextlib
import importlib.metadata
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from broker.cluster.head import Head
from broker.cluster.monitor import ConnectedNode, Monitor
from broker.cluster.ports import Ports
from broker.common.errors import BrokerError
from broker.common.lifetime import Watchdog, first_of
from broker.common.messages import driver
from broker.common.messages import gateway as protocol
from broker.common.messages.codec import BadMessage, decode_line, encode_line
from broker.common.messages.jobs import NodeConfig
from broker.common.ray.launcher import BLOCK_SIZE
from broker.common.ssh import asyncssh
from broker.common.traffic import watch_transfers
from broker.core.billing import power_of
from broker.core.model import Prices
from broker.model.members import Enrolments, Volunteer
from broker.model.refusals import Invalid, Refusal
from broker.model.settings import Settings

log = logging.getLogger(__name__)

LONGEST_LINE = 16_000


@dataclass(frozen=True)
class SessionContext:
    """The parts of the broker that a session needs."""

    settings: Settings
    members: Enrolments
    head: Head
    ports: Ports
    monitor: Monitor
    status_of: Callable[[ConnectedNode], dict[str, Any]]


def check_versions(theirs: protocol.Versions) -> None:
    ours = protocol.versions()
    if theirs.protocol != ours.protocol:
        advice = "upgrade fog-broker here to" if theirs.protocol < ours.protocol else "install"
        release = importlib.metadata.version("fog-broker")
        raise Invalid(
            f"the broker runs another release; {advice} its release ({release}) and run the same "
            "`volunteer join` again. No new ticket is needed"
        )
    if theirs.python != ours.python:
        raise Invalid(
            f"the broker runs Python {ours.python} and this machine runs Python {theirs.python}; "
            f"install fog-broker under Python {ours.python} (any patch release) and join again"
        )
    if theirs.ray != ours.ray:
        raise Invalid(
            f"the broker runs Ray {ours.ray} and this machine has Ray {theirs.ray}; "
            f"install the broker's release of fog-broker, or run `pip install ray=={ours.ray}`"
        )


class VolunteerSession:
    """From a volunteer's `Hello` until its connection closes."""

    def __init__(
        self, context: SessionContext, connection: asyncssh.SSHServerConnection, reader: Any, writer: Any
    ) -> None:
        self.own_ports = self.head_ports = range(0)  # what it may forward
        self._context, self._connection, self._reader, self._writer = context, connection, reader, writer
        self._watchdog = Watchdog(context.settings.node_timeout)
        self._block: int | None = None
        self._evicted: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._wants_ports = asyncio.Event()

    def _send(self, message: protocol.FromGateway) -> None:
        with contextlib.suppress(OSError):
            self._writer.write(encode_line(message))

    async def _read_line(self) -> bytes:
        line: bytes = await self._reader.readline()
        if not line or len(line) > LONGEST_LINE:
            raise ConnectionError("its connection closed")
        self._watchdog.heard()
        return line

    async def run(self, fingerprint: str | None, secret: str | None, admitted: Callable[[], None]) -> None:
        monitor, connected, why = self._context.monitor, None, "its connection closed"
        try:
            hello = await self._read_line()
            check_versions(decode_line(hello, protocol.AnyHello).versions)
            self._hello: protocol.Hello = decode_line(hello, protocol.Hello)
            connected = self._welcome(self._identify(fingerprint, secret))
            admitted()
            silent = f"it did not answer within {self._watchdog.timeout:g} s"
            work = (self._listen(connected), self._report(connected), self._grant_ports(), self._eviction())
            why = await first_of(*work, self._watch_transfers(connected), self._watchdog.expired()) or silent
        except Refusal as refusal:
            self._send(protocol.Refused(str(refusal), refusal.code))
        except (OSError, asyncssh.Error):
            pass
        except BadMessage as error:
            why = f"it sent a message that the broker cannot use ({str(error)[:200]})"
        except BrokerError as error:
            why = str(error)
        finally:
            active = connected and (connected.node or connected.state not in ("lost", "gone", "paused"))
            if connected and active and not self._evicted.done():
                monitor.withdraw(connected, "lost", why)
            self._release_block()
            self._send(protocol.Goodbye(why))
            self._connection.close()
            asyncio.get_running_loop().call_later(1, self._connection.abort)

    def _identify(self, fingerprint: str | None, secret: str | None) -> Volunteer:
        members, hello = self._context.members, self._hello
        if secret is not None:
            return members.enrol(secret, hello.key, hello.name, hello.insists_on_name)
        volunteer = members.volunteer(fingerprint or "")
        assert volunteer
        return volunteer

    def _welcome(self, volunteer: Volunteer) -> ConnectedNode:
        hello, settings = self._hello, self._context.settings
        tier = volunteer.tier or hello.tier or "fog"
        asked: dict[str, float] = {
            name: hello.prices.get(name, float(price)) for name, price in settings.prices.of(tier)
        }
        prices = {name: min(price, volunteer.caps.get(name, price)) for name, price in asked.items()}
        connected = ConnectedNode(volunteer.name, tier, Prices(**prices), hello.slots, self._evict)
        connected.power = power_of(tier, hello.watts, settings.prices.energy, hello.share)
        connected.details = {"cpu_share": 100 * hello.share, "sandbox": hello.sandbox}
        self._context.monitor.arrive(connected)
        self._direct = hello.loopback == protocol.loopback_identity()
        self._send(protocol.Welcome(volunteer.name, tier, prices, self._watchdog.timeout))
        return connected

    def _evict(self, why: str) -> None:
        self.own_ports = self.head_ports = range(0)
        if not self._evicted.done():
            self._evicted.set_result(why)

    async def _eviction(self) -> str:
        return await asyncio.shield(self._evicted)

    async def _watch_transfers(self, connected: ConnectedNode) -> None:
        def on_progress() -> None:
            self._watchdog.heard()
            self._context.monitor.send(connected.name, driver.Transferring())

        await watch_transfers(self._connection, on_progress)

    async def _report(self, connected: ConnectedNode) -> None:
        while True:
            self._send(msgspec.convert(self._context.status_of(connected), protocol.Status))
            await asyncio.sleep(min(self._watchdog.beat, 1.0 if connected.state == "ready" else 0.25))

    async def _listen(self, connected: ConnectedNode) -> str:
        monitor = self._context.monitor
        while True:
            message = decode_line(await self._read_line(), protocol.FromVolunteer)
            if self._evicted.done():
                continue
            match message:
                case protocol.AskPorts() if connected.key is None:
                    connected.state, connected.reason = "starting", None
                    self._wants_ports.set()
                case protocol.Started() if self._block and connected.key is None:
                    monitor.will_stay(connected, message.hours_left)
                    monitor.attach(connected, message.ray_id, self._hello.loopback[:36], self._config())
                case protocol.Lending():
                    monitor.will_stay(connected, message.hours_left)
                    monitor.lend(connected, min(message.slots, connected.slots), message.reason, message.hold)
                case protocol.Draining():
                    monitor.drain(connected, message.reason)
                case protocol.Paused():
                    monitor.withdraw(connected, "paused", message.reason)
                case protocol.Leaving():
                    monitor.remove(connected, "it left")
                    return "it left"

    async def _grant_ports(self) -> None:
        head = self._context.head
        while True:
            await self._wants_ports.wait()
            await head.up.wait()
            self._wants_ports.clear()
            self._release_block()
            self._block = self._context.ports.take()
            if not self._direct:
                self.own_ports = range(self._block, self._block + BLOCK_SIZE)
                self.head_ports = range(head.first_port, head.first_port + BLOCK_SIZE)
            self._send(protocol.Ports(self._block, head.first_port, head.token, forward=not self._direct))

    def _release_block(self) -> None:
        if self._block:
            self._context.ports.release(self._block)
        self._block, self.own_ports = None, range(0)

    def _config(self) -> NodeConfig:
        hello, limits = self._hello, self._context.settings.limits
        return NodeConfig(
            slots=hello.slots,
            share=hello.share,
            memory=hello.memory,
            disk=hello.disk,
            folder=hello.folder,
            workdir=hello.workdir,
            confined=hello.sandbox is not None,
            install=hello.install,
            network=hello.network,
            payload=limits.payload,
            output=limits.output,
        )
