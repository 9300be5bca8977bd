"""Keeps Ray's head and the driver running, and starts both afresh if either dies."""

import asyncio
import logging
import os
import secrets
import socket
import sys
from collections.abc import Callable
from pathlib import Path

from broker.cluster.ports import Ports
from broker.common import sandbox
from broker.common.errors import BrokerError, InputError
from broker.common.lifetime import Watchdog, first_of
from broker.common.messages.codec import BadMessage, MessageStream, encode, encode_line
from broker.common.messages.driver import Alive, FromNode, Order, Start, ToNode
from broker.common.ray.launcher import NodeFailed, RayNode, StderrTail, kill, ray_environment
from broker.model.settings import Settings

log = logging.getLogger(__name__)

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


class Head:
    """Ray's head and the driver. They may read the files in `blobs`, and write results to `incoming`."""

    def __init__(self, settings: Settings, home: Path, blobs: Path, incoming: Path, ports: Ports) -> None:
        self.up = asyncio.Event()
        self.first_port = 0
        self.token = ""
        self.on_message: Callable[[Alive | FromNode], None] = lambda message: None
        self.on_down: Callable[[str], None] = lambda why: None
        self._settings, self._home, self._blobs, self._ports = settings, home, blobs, ports
        self._incoming = incoming
        self._writer: asyncio.StreamWriter | None = None
        self._ever_up = self._was_up = False
        self.sandbox = sandbox.detect() if settings.sandbox and not settings.ray_address else None

    def send(self, key: int, order: Order) -> None:
        if self._writer and not self._writer.is_closing():
            self._writer.write(encode(ToNode(key, order)))

    async def run(self) -> None:
        """Raises if the cluster cannot be had the first time. After that it tries for ever."""
        failures = 0
        while True:
            self._was_up = False
            try:
                await self._run_once()
            except (NodeFailed, OSError) as error:  # such as no room for its temporary folder
                failures = 0 if self._was_up else failures + 1
                # One of our own ports may have been taken at the last moment.
                if not self._ever_up and (self._settings.ray_address or failures == 2):
                    raise BrokerError(str(error)) from None
                log.warning("%s; starting it again", error)
            await asyncio.sleep(min(failures, 10))

    async def _run_once(self) -> None:
        ours, theirs = socket.socketpair()
        try:
            if address := self._settings.ray_address:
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
                sandbox_kind=self.sandbox,
                hidden=[self._home],
                writable=[self._incoming],
                readable=[self._blobs],
                program=DRIVER,
                link=theirs.fileno(),
            )
            theirs.close()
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
        driver = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", DRIVER, str(theirs.fileno()), "--attached"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            pass_fds=[theirs.fileno()],
            env={**os.environ, **ray_environment(None)},
            start_new_session=True,
        )
        try:
            theirs.close()
            assert driver.stderr
            await self._drive(ours, init, StderrTail(driver.stderr))
        finally:
            await kill(driver)

    async def _drive(self, link: socket.socket, init: dict[str, str], stderr: StderrTail) -> None:
        reader, self._writer = await asyncio.open_unix_connection(sock=link, limit=1 << 20)
        settings = self._settings
        start = Start(init, bool(settings.ray_address), str(self._incoming), settings.node_timeout)
        self._writer.write(encode_line(start))
        watchdog, messages = Watchdog(CONNECT_TIMEOUT), MessageStream(Alive | FromNode)

        async def listen() -> str:
            try:
                while data := await reader.read(1 << 20):
                    for message in messages.feed(data):
                        if isinstance(message, Alive):
                            watchdog.timeout, self._ever_up, self._was_up = DRIVER_TIMEOUT, True, True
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
            self.on_down("the broker's Ray cluster is starting again")
        raise NodeFailed(f"the Ray cluster at {init['address']} cannot be used: {why}")
