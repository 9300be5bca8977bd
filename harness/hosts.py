"""Test hosts in network namespaces, on a bridge that has a namespace of its own. Needs root.

    with Network() as network:
        server, laptop = network.host("server"), network.host("laptop", ordinary_user=True)
        laptop.drop_inbound()
        laptop.delay(0.1)
        server.popen([...])
        laptop.run([..., server.address])

No host has a route beyond the bridge, and the machine's own network is never touched.
"""

import contextlib
import ctypes
import json
import math
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from harness import ordinary

Command = Sequence[str | Path]

_SEARCH_PATH = f"{Path(sys.executable).parent}:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin"
_DROP_INBOUND = """
table inet firewall {
    chain input {
        type filter hook input priority 0;
        iifname "eth0" tcp flags & (syn | ack) == syn drop
        iifname "eth0" meta l4proto != tcp drop
    }
}
"""


def obstacle() -> str | None:
    """Why hosts cannot be made here, or None if they can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces need root on Linux"
    missing = [tool for tool in ("ip", "nft", "nsenter") if not shutil.which(tool, path=_SEARCH_PATH)]
    return f"{' and '.join(missing)} must be installed" if missing else None


def _tool(*command: str, text: str | None = None) -> str:
    done = subprocess.run(
        command, input=text, capture_output=True, text=True, env={"PATH": _SEARCH_PATH}, timeout=60
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)}: {done.stderr.strip()}")
    return done.stdout


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, 0):
        raise OSError(ctypes.get_errno(), "setns")


class Namespace:
    """A host with only loopback. Its commands get a home folder and none of the caller's environment."""

    def __init__(self, name: str, folder: Path, ordinary_user: bool = False) -> None:
        self.name = name
        self.home = folder
        self.ordinary_user = ordinary_user
        self.environment = {"PATH": _SEARCH_PATH, "HOME": str(folder), "LANG": "C.UTF-8"}
        self._started: list[subprocess.Popen[Any]] = []
        folder.mkdir()
        if ordinary_user:
            ordinary.hand_over(folder)
        _tool("ip", "netns", "add", name)
        self.ip("link set lo up")

    def command(self, command: Command, *, as_root: bool = False) -> list[str]:
        """What runs `command` on this host. The process id stays the same throughout."""
        words = list(map(str, command))
        if self.ordinary_user and not as_root:
            words = ordinary.as_ordinary_user(words)
        return ["nsenter", f"--net=/run/netns/{self.name}", *words]

    def run(
        self, command: Command, *, env: Mapping[str, str] = {}, timeout: float = 60, **options: Any
    ) -> subprocess.CompletedProcess[str]:
        options = {"cwd": self.home, "capture_output": True, "text": True, **options}
        return subprocess.run(self.command(command), env=self.environment | env, timeout=timeout, **options)

    def popen(
        self, command: Command, *, env: Mapping[str, str] = {}, **options: Any
    ) -> subprocess.Popen[Any]:
        options = {"cwd": self.home, "stdin": subprocess.DEVNULL, "text": True, **options}
        process = subprocess.Popen(self.command(command), env=self.environment | env, **options)
        self._started.append(process)
        return process

    @contextlib.contextmanager
    def inside(self) -> Iterator[None]:
        """Sockets, threads and processes that this thread makes meanwhile belong to this host."""
        with open("/proc/thread-self/ns/net") as before, open(f"/run/netns/{self.name}") as namespace:
            _enter(namespace.fileno())
            try:
                yield
            finally:
                _enter(before.fileno())

    def ip(self, *lines: str) -> str:
        return _tool("ip", "-n", self.name, "-json", "-stats", "-batch", "-", text="\n".join(lines))

    def pids(self) -> list[int]:
        listed = map(int, _tool("ip", "netns", "pids", self.name).split())
        return [pid for pid in listed if pid != os.getpid()]

    def close(self) -> None:
        """End every process in the namespace: each descends from one that was started here."""
        for process in self._started:
            process.kill()
        give_up = time.monotonic() + 20
        while (pids := self.pids()) and time.monotonic() < give_up:
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        for process in self._started:
            with contextlib.suppress(BrokenPipeError), process:  # closes its pipes and reaps it
                pass
        _tool("ip", "netns", "delete", self.name)


class Host(Namespace):
    """A namespace with a link to the bridge."""

    def __init__(self, name: str, folder: Path, ordinary_user: bool, switch: Namespace, number: int) -> None:
        super().__init__(name, folder, ordinary_user)
        self.address = f"10.77.0.{number}"
        self._switch = switch
        self._wire = self._port = f"wire{number}"  # the link's far end, and what is plugged into the bridge
        self._relay: subprocess.Popen[str] | None = None
        switch.ip(f"link add {self._wire} type veth peer name eth0 netns {name}", *_up(self._wire))
        self.ip(f"address add {self.address}/24 dev eth0", *_up("eth0"))
        self.heal()

    def drop_inbound(self) -> None:
        """Accept no connection from outside, like a machine behind NAT."""
        _tool(*self.command(["nft", "-f", "-"], as_root=True), text=_DROP_INBOUND)

    def cut(self) -> None:
        """Lose every packet silently: the host's own interface stays up."""
        self._switch.ip(f"link set {self._port} nomaster")

    def heal(self) -> None:
        self._switch.ip(f"link set {self._port} master bridge0")
        self.ip("neighbour flush dev eth0")

    def delay(self, round_trip: float, rate: float = math.inf) -> None:
        """Add `round_trip` seconds, and cap each direction at `rate` MB a second. `delay(0)` undoes both."""
        near, far = f"{self._wire}a", f"{self._wire}b"
        self.cut()
        if self._relay:
            self._relay.communicate(timeout=30)
            self._switch.ip(f"link delete {near}")
        self._relay, self._port = None, self._wire
        if round_trip or rate < math.inf:
            self._switch.ip(f"link add {near} type veth peer name {far}", *_up(near), *_up(far))
            relay = [sys.executable, "-I", Path(__file__).with_name("relay.py"), self._wire, near]
            self._relay = self._switch.popen(
                [*relay, str(round_trip / 2), str(rate)], stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            assert self._relay.stdout and self._relay.stdout.readline() == "ready\n"
            self._port = far
        self.heal()

    def traffic(self) -> tuple[int, int]:
        """Bytes that this host has received and sent over its link, headers included."""
        counts = json.loads(self.ip("link show eth0"))[0]["stats64"]
        return counts["rx"]["bytes"], counts["tx"]["bytes"]


def _up(interface: str) -> tuple[str, str]:
    # Without an IPv6 address an interface sends nothing of its own accord.
    return f"link set {interface} addrgenmode none", f"link set {interface} up"


class Network:
    def __init__(self) -> None:
        self._prefix = f"fb-{os.getpid()}-{secrets.token_hex(3)}"
        self._cleanup = contextlib.ExitStack()
        self._hosts = 0
        # Short, for the Unix sockets that Ray puts under it, and open to the ordinary user.
        self.folder = Path(tempfile.mkdtemp(prefix="fn", dir="/tmp"))
        self.folder.chmod(0o755)
        self._cleanup.callback(shutil.rmtree, self.folder, ignore_errors=True)
        self._switch = self.loopback_only("switch")
        self._switch.ip("link add bridge0 type bridge mcast_snooping 0", *_up("bridge0"))

    def host(self, name: str, *, ordinary_user: bool = False) -> Host:
        self._hosts += 1
        host = Host(f"{self._prefix}-{name}", self.folder / name, ordinary_user, self._switch, self._hosts)
        self._cleanup.callback(host.close)
        return host

    def loopback_only(self, name: str, *, ordinary_user: bool = False) -> Namespace:
        namespace = Namespace(f"{self._prefix}-{name}", self.folder / name, ordinary_user)
        self._cleanup.callback(namespace.close)
        return namespace

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
