"""Fetches the broker's release and installs it beside this one, while the volunteer works on."""

import asyncio
import math
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from broker.common.errors import BrokerError, InputError
from broker.common.messages import gateway as protocol
from broker.common.network.ssh import asyncssh, load_key
from broker.common.ray import launcher
from broker.common.release import own_label
from broker.common.system import processes
from broker.common.text.terminal import plain_line
from volunteer.link.connecting import Address, Disconnected, connect
from volunteer.owner.home import Home, volunteer_home
from volunteer.owner.terms import Terms, load_terms
from volunteer.releases import installing
from volunteer.releases.switching import Installed, conclude, record_of

LARGEST_WHEEL, DOWNLOAD_TIMEOUT = 100_000_000, 300.0  # bytes, seconds
# Seconds before an upgrade that failed is tried again unasked. The cause may have been a short outage.
FIRST_PAUSE, LONGEST_PAUSE = 60.0, 6 * 3600.0
_WHEEL = re.compile(rb"(fog_broker-[0-9][\w.+]{0,60}-py3-none-any\.whl)\n")


async def _download(address: Address, key: asyncssh.SSHKey, folder: Path) -> Path:
    connection, _ = await connect(address, key)
    try:
        async with asyncio.timeout(DOWNLOAD_TIMEOUT):
            sender = await connection.create_process(subsystem=protocol.RELEASE_SUBSYSTEM, encoding=None)
            received = bytearray()
            while len(received) < LARGEST_WHEEL and (piece := await sender.stdout.read(1 << 20)):
                received += piece
            if sender.stdout.at_eof():
                await sender.wait_closed()
    except (OSError, asyncssh.Error):
        raise Disconnected("the connection to the broker closed") from None
    finally:
        connection.abort()
    if sender.exit_status != 0 or not (named := _WHEEL.match(received)):
        raise Disconnected("the broker did not send the whole of its release")
    (wheel := folder / named[1].decode()).write_bytes(received[named.end() :])
    return wheel


class Upgrader:
    """`offered` is the broker's release as last heard, and `pid` is the installer's while it runs."""

    def __init__(self, home: Home, terms: Terms, say: Callable[[str], None]) -> None:
        self.offered, self.pid = own_label(), 0
        self._home, self._terms, self._say = home, terms, say
        self._tried_at = -math.inf  # in case the disk is too full for the record

    def is_wanted(self, resting: bool) -> bool:
        """Unasked, it uses the machine only while its owner's terms allow work."""
        if self._home.upgrade.exists():
            return True
        if self._terms.upgrade != "auto" or self.offered == own_label() or resting:
            return False
        last = record_of(self._home).get("last", {})
        if last.get("label") == self.offered and last["failures"]:
            pause = min(FIRST_PAUSE * 4.0 ** min(last["failures"] - 1, 10), LONGEST_PAUSE)
            if time.time() < last["time"] + pause:
                return False
        return time.monotonic() > self._tried_at + FIRST_PAUSE

    async def prepare(self, address: Address) -> Installed | None:
        """None if it has the broker's release already, or could not get it."""
        self._tried_at = time.monotonic()
        try:
            self._home.ask(self._home.upgrade)
            if config := (self._home.enrolment() or {}).get("config"):
                load_terms(Path(config), {})  # without which neither release would start again
            with tempfile.TemporaryDirectory() as folder:
                wheel = await _download(address, load_key(self._home.key), Path(folder))
                self.offered = installing.label_of(wheel)
                if self.offered != own_label():
                    self._say(f"Installing release {self.offered} beside this one.")
                    return Installed(self.offered, await self._install(wheel))
            succeeded, text = True, f"It runs the broker's release already, {own_label()}."
        except (BrokerError, InputError, Disconnected, OSError) as error:
            succeeded, text = False, f"It stays at release {own_label()}: {error}"
        self._say(text)
        conclude(self._home, self.offered, succeeded, text)
        return None

    async def _install(self, wheel: Path) -> Path:
        index = {"PIP_INDEX_URL": self._terms.package_index} if self._terms.package_index else {}
        words = ["-X", "utf8", "-P", "-m", installing.__name__, wheel, volunteer_home() / installing.FOLDER]
        launch = processes.Launch([sys.executable, *map(str, words)], os.environ | index, low_priority=True)
        installer = await launcher.start(launch, stdin=asyncio.subprocess.DEVNULL)
        self.pid = installer.pid
        try:
            folder, complaint = await installer.communicate()
        finally:
            processes.forget_tree(installer.pid)
            self.pid = 0
        if installer.returncode:
            raise BrokerError(plain_line(complaint.decode(errors="replace").strip()[-1200:]))
        return Path(os.fsdecode(folder.rstrip(b"\r\n")))
