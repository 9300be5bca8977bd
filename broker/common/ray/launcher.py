"""Starting and stopping a Ray node in a child process, inside a sandbox if asked."""

import asyncio
import contextlib
import os
import socket
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from broker.common import sandbox
from broker.common.messages.codec import decode_line, encode_line
from broker.common.messages.ray_node import NodeStarted, StartNode
from broker.common.ray.folder import RayFolder
from broker.common.system import WINDOWS, processes

BLOCK_SIZE = 8  # ports a node owns: the head's GCS, two for the raylet, four for workers, and one kept shut
START_TIMEOUT = 90.0
FOLDER_VARIABLE = "FOG_BROKER_RAY_FOLDER"  # tells the node's processes of a writable folder with a short path


class NodeFailed(Exception):
    """A Ray node, its driver or its agent did not start, or has stopped."""


@dataclass(frozen=True)
class Confinement:
    """What a program that `start_program` starts may reach, and the variables that it gets."""

    sandbox_kind: str | None
    hidden: Sequence[Path] = ()
    writable: Sequence[Path] = ()
    readable: Sequence[Path] = ()
    variables: Mapping[str, str] | None = None
    devices: Sequence[Path] = ()


def ray_environment(token: str | None) -> dict[str, str]:
    """What must be set before `import ray`. Without a token it is for a cluster that someone else runs."""
    environment = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "",
        "RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL": "minor",
        "RAY_ROTATION_MAX_BYTES": str(2 << 20),
        "RAY_ROTATION_BACKUP_COUNT": "1",
    }
    if token is not None:
        environment |= {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray's address at 127.0.0.1, on Linux too
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": token,
        }
    return environment


def child_environment(token: str | None, sandbox_kind: str | None, folder: Path) -> dict[str, str]:
    """The environment of a member of our own cluster, which no Ray setting of the user's may redirect."""
    inherited = sandbox.clean_environment(folder) if sandbox_kind else os.environ
    kept = {name: value for name, value in inherited.items() if not name.startswith("RAY_")}
    return kept | (ray_environment(token) if token else {}) | {FOLDER_VARIABLE: str(folder)}


def block_is_free(first: int) -> bool:
    for port in range(first, first + BLOCK_SIZE):
        with socket.socket() as probe:
            # On Windows that would let it share a port that is in use.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not WINDOWS)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                return False
    return True


class StderrTail:
    """Reads a child's standard error, and keeps the last line of it."""

    def __init__(self, stream: asyncio.StreamReader) -> None:
        self._last = "it died"
        self._reader = asyncio.create_task(self._read(stream))

    async def _read(self, stream: asyncio.StreamReader) -> None:
        while data := await stream.read(65536):
            if lines := data.decode(errors="replace").strip().splitlines():
                self._last = lines[-1]

    async def last(self) -> str:
        await asyncio.wait([self._reader], timeout=1)
        return self._last


async def kill(process: asyncio.subprocess.Process) -> None:
    """Kill a process and its descendants, without asking it to stop, since a frozen process never would."""
    if process.returncode is None:
        processes.kill_tree(process.pid)
    if process.stdin:
        process.stdin.close()
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(process.wait(), 5)
    processes.forget_tree(process.pid)


async def start(launch: processes.Launch, **options: Any) -> asyncio.subprocess.Process:
    """Its three standard streams are pipes. End it with `kill`."""
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    process = await asyncio.create_subprocess_exec(*launch.command, **launch.options | pipes | options)
    launch.started(process.pid)
    return process


async def start_program(
    program: str, folder: Path, confinement: Confinement, token: str | None, link: socket.socket | None
) -> asyncio.subprocess.Process:
    """Run a module of ours, with `folder` for its temporary files. `link` is a socket for it."""
    command, kind = [sys.executable, "-P", "-m", program], confinement.sandbox_kind
    if kind:
        writable = [folder, *confinement.writable]
        command = sandbox.confine(
            command,
            kind=kind,
            writable=writable,
            readable=confinement.readable,
            hidden=confinement.hidden,
            devices=confinement.devices,
        )
    environment = child_environment(token, kind, folder) | dict(confinement.variables or {})
    return await start(
        processes.Launch(command, environment, [link] if link else []), cwd=folder, limit=1 << 20
    )


class RayNode:
    """A Ray node and all its processes, which end with `stop` or with this process, however it ends."""

    def __init__(self) -> None:
        self._folder = RayFolder()
        self.folder = self._folder.path
        self.ray_id = ""
        self._process: asyncio.subprocess.Process | None = None

    async def start(
        self,
        *,
        first_port: int,
        head_port: int,
        token: str,
        labels: Mapping[str, str],
        confinement: Confinement,
        program: str = "broker.common.ray.node",
        link: socket.socket | None = None,
    ) -> None:
        """The node is the head if `head_port` is its own first port. `link` is a socket for `program`."""
        self._process = process = await start_program(program, self.folder, confinement, token, link)
        assert process.stdin and process.stdout and process.stderr
        self.stderr = stderr = StderrTail(process.stderr)
        settings = StartNode(
            first_port, first_port + BLOCK_SIZE - 1, head_port, dict(labels), str(self.folder)
        )
        process.stdin.write(encode_line(settings))
        try:
            answer = await asyncio.wait_for(process.stdout.readline(), START_TIMEOUT)
        except TimeoutError:
            raise NodeFailed(f"Ray did not start within {START_TIMEOUT:.0f} s") from None
        if not answer:
            raise NodeFailed(f"Ray did not start: {await stderr.last()}")
        self.ray_id = decode_line(answer, NodeStarted).ray_id

    async def ended(self) -> None:
        assert self._process
        await self._process.wait()

    async def stop(self) -> None:
        try:
            if self._process:
                await kill(self._process)
        finally:
            self._folder.remove()
