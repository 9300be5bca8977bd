"""Starting and stopping a Ray node in a child process, inside a sandbox if asked."""

import asyncio
import contextlib
import json
import os
import shutil
import socket
import sys
import tempfile
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

from volunteer import sandbox
from volunteer.runner import tree

BLOCK_SIZE = 8  # ports a node owns: the head's GCS, two for the raylet, four for workers, and one kept shut
START_TIMEOUT = 90.0
LONGEST_TEMP_PATH = 20  # Ray's Unix sockets lie 80 characters below it, and a socket's path ends at 103


class NodeFailed(Exception):
    """The Ray node did not start."""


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


def child_environment(token: str, sandbox_kind: str | None, folder: Path) -> dict[str, str]:
    """The environment of a member of our own cluster, which no Ray setting of the user's may redirect."""
    inherited = sandbox.clean_environment(folder) if sandbox_kind else os.environ
    kept = {name: value for name, value in inherited.items() if not name.startswith("RAY_")}
    return kept | ray_environment(token)


def block_is_free(first: int) -> bool:
    for port in range(first, first + BLOCK_SIZE):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                return False
    return True


def short_temp_folder() -> Path:
    usual = tempfile.gettempdir()
    return Path(tempfile.mkdtemp(prefix="fb", dir=usual if len(usual) <= LONGEST_TEMP_PATH else "/tmp"))


class RayNode:
    """A Ray node and all its processes, which end with `stop` or with this process, however it ends."""

    def __init__(self) -> None:
        self.folder = short_temp_folder()
        self.ray_id = ""
        self._process: asyncio.subprocess.Process | None = None
        self._complaints: deque[str] = deque(maxlen=5)
        self._listener: asyncio.Task[None] | None = None

    async def start(
        self,
        *,
        first_port: int,
        head_port: int,
        token: str,
        labels: Mapping[str, str],
        sandbox_kind: str | None,
        hidden: Sequence[Path],
        writable: Sequence[Path] = (),
    ) -> None:
        """The node is the head if `head_port` is its own first port."""
        command = [sys.executable, "-P", "-m", "volunteer.ray_node"]
        if sandbox_kind:
            command = sandbox.confine(
                command, kind=sandbox_kind, writable=[self.folder, *writable], hidden=hidden
            )
        self._process = process = await asyncio.create_subprocess_exec(
            *command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
            cwd=self.folder,
            env=child_environment(token, sandbox_kind, self.folder),
            start_new_session=True,
        )
        assert process.stdin and process.stdout and process.stderr
        self._listener = asyncio.create_task(self._keep_complaints(process.stderr))
        settings = {
            "ports": [first_port, first_port + BLOCK_SIZE - 1],
            "head_port": head_port,
            "labels": dict(labels),
            "folder": str(self.folder),
        }
        process.stdin.write(json.dumps(settings).encode() + b"\n")
        try:
            answer = await asyncio.wait_for(process.stdout.readline(), START_TIMEOUT)
        except TimeoutError:
            raise NodeFailed(f"Ray did not start within {START_TIMEOUT:.0f} s") from None
        if not answer:
            await asyncio.wait([self._listener], timeout=1)
            raise NodeFailed(f"Ray did not start: {self._complaints[-1] if self._complaints else 'it died'}")
        self.ray_id = json.loads(answer)["ray_id"]

    async def _keep_complaints(self, stream: asyncio.StreamReader) -> None:
        while text := await stream.read(65536):
            self._complaints.extend(line for line in text.decode(errors="replace").splitlines() if line)

    async def ended(self) -> None:
        assert self._process
        await self._process.wait()

    async def stop(self) -> None:
        if process := self._process:
            if process.returncode is None:
                # Killed from here, since a frozen launcher would never read the end of its input.
                tree.kill_descendants(process.pid)
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
            assert process.stdin
            process.stdin.close()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), 5)
        if self._listener:
            self._listener.cancel()
        shutil.rmtree(self.folder, ignore_errors=True)
