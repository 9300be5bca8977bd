"""The volunteer's one outbound connection to the broker, and the ports that it forwards."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Callable
from typing import Any

from broker.common.messages import gateway as protocol
from broker.common.messages.codec import decode_line, encode_line
from broker.common.network.ssh import asyncssh
from broker.common.network.traffic import watch_transfers
from broker.common.programs.lifetime import Watchdog, first_of
from broker.common.ray.launcher import BLOCK_SIZE, block_is_free
from broker.common.system import WINDOWS
from broker.common.text.terminal import plain
from volunteer.link.connecting import LOGIN_TIMEOUT, Address, Disconnected, Refused, connect

__all__ = ["Address", "Disconnected", "Link", "Refused"]

MOST_BLOCKS = 50


class Link:
    """An SSH connection to the gateway."""

    def __init__(self, connection: asyncssh.SSHClientConnection, way: str, reader: Any, writer: Any) -> None:
        self.way = way  # where it went, in words
        self.on_contributions: Callable[[list[protocol.Contribution]], None] = lambda contributions: None
        self.on_status: Callable[[protocol.Status], None] = lambda status: None
        self._connection, self._reader, self._writer = connection, reader, writer
        self._grants: asyncio.Queue[protocol.Ports] = asyncio.Queue()
        self._head_forwards: dict[int, asyncssh.SSHListener] = {}
        self.gateway = protocol.address_of(connection, "peername")
        self.said_goodbye = False  # whether the broker has
        self.watchdog = Watchdog(LOGIN_TIMEOUT)
        self.status: protocol.Status | None = None

    @classmethod
    async def open(cls, address: Address, key: asyncssh.SSHKey) -> "Link":
        connection, way = await connect(address, key)
        try:
            async with asyncio.timeout(LOGIN_TIMEOUT):
                writer, reader, _ = await connection.open_session(subsystem=protocol.SUBSYSTEM, encoding=None)
        except (OSError, asyncssh.Error):
            connection.abort()
            raise Disconnected("the connection to the broker closed") from None
        return cls(connection, way, reader, writer)

    def send(self, message: protocol.Hello | protocol.FromVolunteer) -> None:
        with contextlib.suppress(OSError):
            self._writer.write(encode_line(message))

    async def receive(self) -> protocol.FromGateway:
        try:
            message: protocol.FromGateway = decode_line(await self._reader.readline(), protocol.FromGateway)
        except (OSError, asyncssh.Error, ValueError):
            raise Disconnected("the connection to the broker closed") from None
        self.watchdog.heard()
        if isinstance(message, protocol.Refused):
            raise Refused(plain(message.message), message.code, plain(message.release))
        if isinstance(message, protocol.Goodbye):
            self.said_goodbye = True
            raise Disconnected(f"the broker dropped this node: {plain(message.message)}")
        return message

    async def listen(self) -> None:
        while True:
            match message := await self.receive():
                case protocol.Status():
                    self.status = message
                    self.on_status(message)
                case protocol.Ran():
                    self.on_contributions(message.contributions)
                case protocol.Ports():
                    self._grants.put_nowait(message)

    async def beat(self, guest: bool) -> None:
        """A guest's is slower, since a broker may have a thousand."""
        while True:
            self.send(protocol.Heartbeat())
            await asyncio.sleep(self.watchdog.beat * (1.5 if guest else 0.5))

    async def watch_heartbeat(self) -> None:
        await first_of(self.watchdog.expired(), watch_transfers(self._connection, self.watchdog.heard))
        raise Disconnected("the broker stopped answering")

    async def open_driver_channel(self) -> tuple[Any, Any]:
        """Its writer and its reader."""
        writer, reader, _ = await self._connection.open_session(
            subsystem=protocol.DRIVER_SUBSYSTEM, encoding=None
        )
        return writer, reader

    async def get_ports(self) -> protocol.Ports:
        """Ask for blocks until one is free on both machines, and forward it and the head's."""
        for _ in range(MOST_BLOCKS):
            self.send(protocol.AskPorts())
            grant = await self._grants.get()
            if block_is_free(grant.own) and (not grant.forward or await self._forward_own(grant.own)):
                return grant
        raise Disconnected(f"{MOST_BLOCKS} blocks of ports in a row were in use")

    async def _forward_own(self, first: int) -> bool:
        here = protocol.LOOPBACK
        asked = (
            self._connection.forward_remote_port(here, p, here, p) for p in range(first, first + BLOCK_SIZE)
        )
        answers = await asyncio.gather(*asked, return_exceptions=True)
        listeners = [answer for answer in answers if isinstance(answer, asyncssh.SSHListener)]
        if len(listeners) == BLOCK_SIZE:
            return True
        for listener in listeners:
            listener.close()
        return False

    async def forward_head(self, first: int) -> list[int]:
        """Returns the ports that are taken here, which another volunteer of this broker may be forwarding."""
        here, taken = protocol.LOOPBACK, []
        for port in sorted(set(range(first, first + BLOCK_SIZE)) - self._head_forwards.keys()):
            try:
                self._head_forwards[port] = await self._connection.forward_local_port(here, port, here, port)
            except OSError:
                taken.append(port)
        return taken

    async def close(self) -> None:
        """A connection that just ends would tell the broker that the volunteer has died."""
        link = self._connection.get_extra_info("socket")
        with contextlib.suppress(OSError, AttributeError):
            if self._connection._transport.get_write_buffer_size():  # type: ignore[union-attr]
                link.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("HH" if WINDOWS else "ii", 1, 0)
                )
        self._connection.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._connection.wait_closed(), 1)
        self._connection.abort()
