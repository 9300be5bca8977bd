"""The broker's side of the conversation with one volunteer. See `broker.common.messages.gateway`."""

import asyncio
import contextlib
import ipaddress
import logging
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from broker.cluster.attached import Attached
from broker.cluster.head import Head
from broker.cluster.monitor import ConnectedNode, Monitor
from broker.cluster.relay import Relay
from broker.cluster.throttle import Throttle, TokenBucket
from broker.cluster.wheels import Wheels
from broker.common.errors import BrokerError
from broker.common.messages import driver
from broker.common.messages import gateway as protocol
from broker.common.messages.attempts import Gpu, NodeConfig
from broker.common.messages.codec import BadMessage, decode_line, encode_line
from broker.common.network.ssh import asyncssh
from broker.common.network.traffic import watch_transfers
from broker.common.programs.lifetime import Watchdog, first_of
from broker.common.ray.launcher import BLOCK_SIZE
from broker.common.ray.ports import Ports
from broker.common.system import NAME
from broker.common.text.terminal import plain_line
from broker.core.specs import GuestSpec, Prices, power_of
from broker.model.members import Contact, Enrolments, Volunteer
from broker.model.refusals import OtherRelease, Refusal
from broker.model.settings import Settings

log = logging.getLogger(__name__)

LONGEST_LINE = 16_000
LINES_A_SECOND, LINES_AT_ONCE = 5.0, 100.0  # from a guest; beyond these it is dropped
JOINS_A_SECOND, JOINS_AT_ONCE = 0.1, 10.0  # of one guest
RETURN_TIME = 2.0  # seconds in which a volunteer that seems to have died may connect again
MOST_UNREAD = 1 << 20  # bytes of statuses
UNNAMED_RELEASES = {1: "0.1.0", 2: "0.2.0"}  # by their protocols


@dataclass(frozen=True)
class SessionContext:
    """The parts of the broker that a session needs."""

    settings: Settings
    members: Enrolments
    head: Head
    ports: Ports
    monitor: Monitor
    status_of: Callable[[ConnectedNode], dict[str, Any]]
    contributions_of: Callable[[str], list[protocol.Contribution]]
    wheels: Wheels
    url: Callable[[], str | None]  # as in a ticket
    incoming: Path
    joins: dict[str, TokenBucket] = field(default_factory=dict)  # by a guest's key


def network_of(address: str) -> str:
    """One owner has a whole IPv6 network's addresses."""
    with contextlib.suppress(ValueError):
        if isinstance(parsed := ipaddress.ip_address(address), ipaddress.IPv6Address):
            return str(parsed.ipv4_mapped or ipaddress.ip_network((parsed, 64), strict=False))
    return address


class VolunteerSession:
    """From a volunteer's `Hello` until its connection closes."""

    def __init__(
        self, context: SessionContext, connection: asyncssh.SSHServerConnection, reader: Any, writer: Any
    ) -> None:
        self.own_ports = self.head_ports = range(0)  # what it may forward
        self._context, self._connection, self._reader, self._writer = context, connection, reader, writer
        self._watchdog = Watchdog(context.settings.node_timeout)
        self._address: str = (connection.get_extra_info("peername") or [""])[0]
        self._own_address = protocol.address_of(connection, "sockname")
        self._block: int | None = None
        self._evicted: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._wants_ports = asyncio.Event()
        self._relayed = False  # whether its driver is its own
        self._driver_channel: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._cluster: Attached | None = None
        self._lines: TokenBucket | None = None
        self._throttle: Throttle | None = None
        self._ended_by_peer = False

    def connection_lost(self, error: Exception | None) -> None:
        """A volunteer that lives says goodbye, or resets the connection. A plain end means its death."""
        self._ended_by_peer = isinstance(error, asyncssh.ConnectionLost)

    def _has_died(self) -> bool:
        """A proxy ends connections too. One that hides itself is allowed for by `RETURN_TIME`."""
        return self._ended_by_peer and self._hello.gateway == self._own_address

    def open_driver_channel(self, reader: Any, writer: Any) -> bool:
        if opened := self._relayed and not self._driver_channel.done():
            self._driver.connect(writer)
            self._driver_channel.set_result(reader)
        return opened

    def _send(self, message: protocol.FromGateway) -> None:
        with contextlib.suppress(OSError):
            self._writer.write(encode_line(message))

    async def _read_line(self) -> bytes:
        line: bytes = await self._reader.readline()
        if not line or len(line) > LONGEST_LINE:
            raise ConnectionError("its connection closed")
        if self._lines and self._lines.take():
            raise BadMessage("there were too many")
        self._watchdog.heard()
        return line

    async def run(self, fingerprint: str | None, secret: str | None, admitted: Callable[[], None]) -> None:
        monitor, connected, why = self._context.monitor, None, "its connection closed"
        broke_protocol = False
        try:
            hello = await self._read_line()
            self._check_release(decode_line(hello, protocol.AnyHello), fingerprint)
            self._hello: protocol.Hello = decode_line(hello, protocol.Hello)
            connected = self._welcome(volunteer := self._identify(fingerprint, secret))
            admitted()
            silent = f"it did not answer within {self._watchdog.timeout:g} s"
            work: list[Coroutine[Any, Any, Any]] = [
                self._listen(connected),
                self._report(connected),
                self._eviction(),
            ]
            work += (
                [self._relay()] if self._relayed else [self._grant_ports(), self._watch_transfers(connected)]
            )
            why = await first_of(*work, self._watchdog.expired()) or silent
            if self._evicted.done():
                # If it was revoked or excluded, this refuses it, so that it does not try again.
                self._context.members.volunteer(volunteer.key)
        except Refusal as refusal:
            self._send(protocol.Refused(str(refusal), refusal.code, self._context.wheels.label))
        except (OSError, asyncssh.Error):
            pass
        except BadMessage as error:
            why, broke_protocol = f"it sent a message that the broker cannot use ({str(error)[:200]})", True
        except BrokerError as error:
            why = str(error)
        finally:
            if self._cluster:
                self._stop_listing()
                self._cluster.on_listing([])
            active = connected and (connected.joined or connected.state not in ("lost", "gone", "paused"))
            if connected and active and not self._evicted.done():
                if broke_protocol:
                    monitor.withdraw(connected, "lost", why)
                else:
                    monitor.disconnect(connected, why, self._watchdog.silent)
                if self._has_died():  # a new connection by then has a new record, which this leaves alone
                    asyncio.get_running_loop().call_later(
                        RETURN_TIME, monitor.withdraw, connected, "lost", why
                    )
            if connected:
                self._context.members.note_seen([connected.name], self._watchdog.silent)
            self._release_block()
            self._send(protocol.Goodbye(why))
            self._connection.close()
            asyncio.get_running_loop().call_later(1, self._connection.abort)

    def _check_release(self, hello: protocol.AnyHello, fingerprint: str | None) -> None:
        """A ticket is not spent on a volunteer that could not work."""
        members, versions, ours = self._context.members, hello.versions, self._context.wheels.label
        release = plain_line(hello.release) or UNNAMED_RELEASES.get(versions.protocol, "unknown")
        system = plain_line(", ".join(filter(None, (hello.system, f"Python {versions.python}"))))
        self._contact = Contact(release, system, self._address.removeprefix("::ffff:"))
        if protocol.OLDEST <= versions.protocol <= protocol.VERSION:
            return
        known = members.volunteer(fingerprint or "")
        if known and hello.release:
            advice = "run `volunteer upgrade`"
        elif known or not hello.release:
            advice = "upgrade fog-broker here, and run the same `volunteer join`. No new ticket is needed"
        else:
            advice = "join with the line that `broker invite --script` prints, which installs it"
        if known:
            age = "old" if versions.protocol < protocol.OLDEST else "new"
            way = "`volunteer upgrade` there" if hello.release else "Installing that there"
            why = f"its release is too {age} for the broker's, {ours}. {way} lets it in"
            members.note_contact(known.name, self._contact, why)
        raise OtherRelease(f"the broker runs another release ({ours}); {advice}")

    def _identify(self, fingerprint: str | None, secret: str | None) -> Volunteer:
        members, hello = self._context.members, self._hello
        known = members.volunteer(fingerprint or "") if secret is None else None
        volunteer = known or members.enrol(secret or "", hello.key, hello.name, hello.insists_on_name)
        apart = (
            hello.guest or hello.cluster or (hello.versions, hello.system_name) != (protocol.versions(), NAME)
        )
        self._relayed = volunteer.guest or apart
        return volunteer

    def _restrain(self, volunteer: Volunteer) -> GuestSpec:
        if self._context.joins.setdefault(volunteer.key, TokenBucket(JOINS_A_SECOND, JOINS_AT_ONCE)).take():
            self._context.joins[volunteer.key].take(-1.0)
            raise BrokerError("it connects too often")
        self._lines = TokenBucket(LINES_A_SECOND + 10 / self._watchdog.timeout, LINES_AT_ONCE)
        self._throttle = Throttle(self._connection)
        return GuestSpec(volunteer.key, volunteer.ticket, network_of(self._address), *volunteer.standing)

    def _welcome(self, volunteer: Volunteer) -> ConnectedNode:
        hello, settings = self._hello, self._context.settings
        tier = volunteer.tier or hello.tier or "fog"
        asked: dict[str, float] = {
            name: hello.prices.get(name, float(price)) for name, price in settings.prices.of(tier)
        }
        caps = (dict(settings.prices.of(tier)) if volunteer.guest else {}) | volunteer.caps
        prices = {name: min(price, caps.get(name, price)) for name, price in asked.items()}
        connected = ConnectedNode(volunteer.name, tier, Prices(**prices), hello.slots, self._evict)
        connected.guest = self._restrain(volunteer) if volunteer.guest else None
        if self._relayed:
            context = self._context
            connected.relay = self._driver = Relay(
                settings.limits, context.incoming, context.monitor.on_message
            )
        if hello.cluster:
            connected.slots, self._cluster = 0, Attached(settings, self._context.monitor, connected)
        connected.power = power_of(tier, hello.watts, settings.prices.energy, hello.share)
        connected.details = {"cpu_share": 100 * hello.share, "sandbox": hello.sandbox}
        connected.gpus = tuple(Gpu(plain_line(gpu.model), gpu.memory, gpu.watts) for gpu in hello.gpus)
        connected.data, connected.system = tuple(sorted(hello.data)), hello.system_name
        connected.details |= {"writable": sorted(hello.writable), "programs": hello.programs}
        connected.resources = tuple(sorted(pair for pair in hello.resources.items() if pair[0] != "memory"))
        connected.leased = not hello.cluster
        self._context.monitor.arrive(connected, hello.holds)
        self._direct = hello.loopback == protocol.loopback_identity()
        self._context.members.note_contact(volunteer.name, self._contact, None)
        terms = (volunteer.name, tier, prices, self._watchdog.timeout, volunteer.guest)
        limits = (settings.lease, settings.limits.payload, settings.limits.output)
        self._send(
            protocol.Welcome(*terms, *limits, self._relayed, self._context.wheels.label, self._context.url())
        )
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

    def _nodes(self, connected: ConnectedNode) -> list[ConnectedNode]:
        return [connected, *self._cluster.nodes.values()] if self._cluster else [connected]

    def _status(self, connected: ConnectedNode) -> protocol.Status:
        """A lent cluster's is the sum of its nodes'."""
        status, *lent = map(self._context.status_of, self._nodes(connected))
        for name in ("slots", "running", "tasks", "run_time", "earned", "energy"):
            status[name] = sum((one[name] for one in lent), status[name])
        if measured := [one for one in lent if one["mips"]]:
            status |= {"state": measured[0]["state"], "reason": measured[0]["reason"]}
            status |= {
                "mips": max(one["mips"] for one in measured),
                "memory": sum(one["memory"] for one in measured),
            }
        return msgspec.convert(status, protocol.Status)

    def _tell_contributions(self, connected: ConnectedNode) -> bool:
        if contributions := self._context.contributions_of(connected.name):
            self._send(protocol.Ran(contributions))
        return bool(contributions)

    async def _report(self, connected: ConnectedNode) -> str:
        """An idle node's status is only a heartbeat, which its volunteer expects once in two timeouts."""
        told, told_at, beat = None, 0.0, self._watchdog.beat
        while self._writer.channel.get_write_buffer_size() < MOST_UNREAD:
            monitor, joined = self._context.monitor, connected.joined
            busy = self._cluster is not None or monitor.is_busy(connected)
            seen = (monitor.state_of(connected), joined, busy)
            ran = self._tell_contributions(connected)
            if busy or ran or seen != told or time.monotonic() - told_at > 3 * beat:
                self._send(self._status(connected))
                told, told_at = seen, time.monotonic()
            steady = connected.state in ("ready", "lending") or (connected.state == "paused" and not joined)
            await asyncio.sleep(min(beat, 1.0 if steady else 0.25))
        return "it does not read what it is sent"

    async def _listen(self, connected: ConnectedNode) -> str:
        while True:
            message = decode_line(await self._read_line(), protocol.FromVolunteer)
            if self._evicted.done() or isinstance(message, protocol.Heartbeat):
                continue
            began = time.thread_time()
            if isinstance(message, protocol.Paused):  # it hangs up once it hears that it is
                self._tell_contributions(connected)
            self._on_message(connected, message)
            if isinstance(message, protocol.Leaving):
                self._tell_contributions(connected)
                return "it left"
            if self._throttle:  # lines that have been read already must wait too
                await asyncio.sleep(self._throttle.charge(time.thread_time() - began))

    def _on_message(self, connected: ConnectedNode, message: protocol.FromVolunteer) -> None:
        monitor, nodes = self._context.monitor, self._nodes(connected)
        match message:
            case protocol.AskPorts() if self._relayed:
                raise BadMessage("it asked for ports, and has a Ray cluster of its own")
            case protocol.AskPorts() if connected.key is None:
                connected.state, connected.reason = "starting", None
                self._wants_ports.set()
            case protocol.Started() if self._relayed and not self._driver_channel.done():
                raise BadMessage("it has opened no channel for its driver")
            case protocol.Started() if self._cluster:
                connected.state, connected.reason = "lending", "it lends the nodes of a Ray cluster"
                self._driver.on_listing = self._cluster.on_listing
            case protocol.Started() if (self._block or self._relayed) and connected.key is None:
                monitor.will_stay(nodes, message.hours_left)
                monitor.attach(connected, message.ray_id, self._hello.loopback[:36], self._config())
            case protocol.Lending():
                monitor.will_stay(nodes, message.hours_left)
                monitor.lend(nodes, message.slots, message.reason, message.hold)
            case protocol.Draining():
                monitor.drain(nodes, message.reason)
            case protocol.Paused():
                self._stop_listing()
                monitor.withdraw_all(nodes, "paused", message.reason)
            case protocol.Leaving():
                self._stop_listing()
                monitor.withdraw_all(nodes, "gone", "it left")
                for one in nodes:
                    monitor.remove(one, "it left")

    def _stop_listing(self) -> None:
        if self._cluster:
            self._driver.on_listing = lambda nodes: None

    async def _relay(self) -> None:
        await self._driver.run(await asyncio.shield(self._driver_channel), self._watchdog.heard)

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
            folder=None,
            workdir=None,
            confined=hello.sandbox is not None,
            install=hello.install,
            network=hello.network,
            payload=limits.payload,
            output=limits.output,
        )
