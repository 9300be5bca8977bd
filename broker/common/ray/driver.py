"""Runs the driver: beside a Ray head of its own, or attached to a cluster that someone else runs."""

import asyncio
import os
import secrets
import socket
import sys
from collections.abc import Callable
from pathlib import Path

from broker.common.errors import InputError
from broker.common.messages.codec import BadMessage, FrameStream, encode_frame, encode_line
from broker.common.messages.driver import Alive, FromNode, Order, Start, ToNode
from broker.common.programs.lifetime import Watchdog, first_of
from broker.common.ray.launcher import (
    Confinement,
    NodeFailed,
    RayNode,
    StderrTail,
    kill,
    ray_environment,
    start,
)
from broker.common.ray.ports import Ports
from broker.common.system import processes, streams

DRIVER = "volunteer.driver.main"
CONNECT_TIMEOUT = 45.0
DRIVER_TIMEOUT = 30.0


def connection_to(address: str) -> dict[str, str]:
    """Arguments for `ray.init`. Told no address of its own, Ray would aim a socket at a public DNS server."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdigit() or "://" in host:
        raise InputError(f"ray_address must be the head's HOST:PORT, such as 10.0.0.5:6379, not {address!r}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=5) as probe:
            ours, theirs = probe.getsockname()[0], probe.getpeername()[0]
    except (OSError, OverflowError) as error:
        raise NodeFailed(f"no Ray cluster answers at {address}: {error}") from None
    if theirs == "127.0.0.1":
        raise InputError("ray_address must be the address that the head was started with, not localhost")
    return {"address": address, "_node_ip_address": theirs if ours == "127.0.0.1" else ours}


class DriverProcess:
    """The driver, and Ray's head unless `ray_address` names another's. See `Start` for `incoming`."""

    def __init__(
        self,
        ray_address: str | None,
        node_timeout: float,
        incoming: Path | None,
        confinement: Confinement,
        ports: Ports,
    ) -> None:
        self.up = asyncio.Event()
        self.first_port = 0
        self.token = self.ray_id = ""
        self.on_message: Callable[[Alive | FromNode], None] = lambda message: None
        self.on_down: Callable[[str], None] = lambda why: None
        self._ray_address, self._node_timeout, self._incoming = ray_address, node_timeout, incoming
        self._confinement, self._ports = confinement, ports
        self._writer: asyncio.StreamWriter | None = None
        self._was_up = False

    def send(self, key: int, order: Order) -> None:
        if self._writer and not self._writer.is_closing():
            self._writer.write(encode_frame(ToNode(key, order)))

    async def run_once(self) -> None:
        """Run the driver until this is cancelled. Raises `NodeFailed` if the driver or the head stops."""
        ours, theirs = streams.socket_pair()
        try:
            if address := self._ray_address:
                await self._attach(address, ours, theirs)
            else:
                await self._start_own(ours, theirs)
        finally:
            if self._writer:
                self._writer.close()
            self._writer = None
            ours.close()
            theirs.close()

    async def _start_own(self, ours: socket.socket, theirs: socket.socket) -> None:
        self.first_port, self.token = self._ports.take(), secrets.token_hex(32)
        node = RayNode()
        try:
            await node.start(
                first_port=self.first_port,
                head_port=self.first_port,
                token=self.token,
                labels={},
                confinement=self._confinement,
                program=DRIVER,
                link=theirs,
            )
            theirs.close()
            self.ray_id = node.ray_id
            init = {"address": f"127.0.0.1:{self.first_port}", "_node_ip_address": "127.0.0.1"}
            await first_of(
                self._drive(ours, init | {"_temp_dir": str(node.folder)}, node.stderr), node.ended()
            )
            raise NodeFailed("Ray's head died")
        finally:
            await node.stop()
            self._ports.release(self.first_port)

    async def _attach(self, address: str, ours: socket.socket, theirs: socket.socket) -> None:
        init = await asyncio.to_thread(connection_to, address)
        command = [sys.executable, "-P", "-m", DRIVER, "--attached"]
        launch = processes.Launch(command, {**os.environ, **ray_environment(None)}, [theirs])
        driver = await start(launch, stdout=asyncio.subprocess.DEVNULL)
        try:
            theirs.close()
            assert driver.stderr
            await self._drive(ours, init, StderrTail(driver.stderr))
        finally:
            await kill(driver)

    async def _drive(self, link: socket.socket, init: dict[str, str], stderr: StderrTail) -> None:
        reader, self._writer = await asyncio.open_connection(sock=link, limit=1 << 20)
        incoming = str(self._incoming) if self._incoming else None
        first = Start(init, bool(self._ray_address), incoming, self._node_timeout)
        self._writer.write(encode_line(first))
        watchdog, messages = Watchdog(CONNECT_TIMEOUT), FrameStream(Alive | FromNode)

        async def listen() -> str:
            try:
                while data := await reader.read(1 << 20):
                    for message in messages.feed(data):
                        if isinstance(message, Alive):
                            watchdog.timeout, self._was_up = DRIVER_TIMEOUT, True
                            watchdog.heard()
                            self.up.set()
                        self.on_message(message)
            except BadMessage as error:
                return f"its driver sent a message that cannot be used ({error})"
            except ConnectionError:
                pass
            return await stderr.last()

        try:
            why = await first_of(listen(), watchdog.expired()) or "it does not answer"
        finally:
            self.up.clear()
            self.on_down("the broker's Ray cluster has stopped")
        raise NodeFailed(f"the Ray cluster at {init['address']} cannot be used: {why}")
