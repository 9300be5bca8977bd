"""Running uv, at low priority and within the owner's disk."""

import os
import re
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from uv import find_uv_bin

from broker.common import processes
from volunteer.runner import disk

TIMEOUT = 3600.0
_CREDENTIALS = re.compile(r"(?<=://)[^/@\s]+@")


class InstallFailed(Exception):
    """With the installer's reason."""


@dataclass
class Children:
    """The processes that the agent has started on purpose. Hold the lock while starting one."""

    pids: set[int] = field(default_factory=set)
    lock: threading.Lock = field(default_factory=threading.Lock)


class Installer:
    """Each method works in `folder`, and may use up to `room` MB there."""

    def __init__(self, variables: Mapping[str, str], children: Children, may_build: bool) -> None:
        self._variables, self._children, self._may_build = variables, children, may_build

    def packages(
        self, python: str, requirements: Sequence[str], folder: Path, room: float, alone: bool
    ) -> None:
        """Into `folder/packages`. With `alone`, without their dependencies."""
        command = ["pip", "install", "--python", python, "--target", str(folder / "packages")]
        command += ["--compile-bytecode", "--index-strategy", "unsafe-best-match", *["--no-deps"] * alone]
        try:
            self._run(
                [*command, "--only-binary", ":all:", "--", *requirements], self._variables, folder, room
            )
        except InstallFailed:
            if not self._may_build:
                raise
            # A build runs the package's own code, which must not see the owner's credentials.
            variables = {name: _CREDENTIALS.sub("", value) for name, value in self._variables.items()}
            self._run([*command, "--", *requirements], variables, folder, room)

    def python(self, version: str, folder: Path, room: float) -> None:
        """Into `folder/python`."""
        command = ["python", "install", "--no-bin", "--install-dir", str(folder / "python"), version]
        self._run(command, self._variables, folder, room)

    def _run(self, arguments: list[str], variables: Mapping[str, str], folder: Path, room: float) -> None:
        (scratch := folder / "scratch").mkdir(parents=True, exist_ok=True)
        environment = {
            "PATH": os.environ.get("PATH", os.defpath),
            "HOME": str(scratch),
            "TMPDIR": str(scratch),
        }
        environment |= {"UV_CACHE_DIR": str(scratch), "UV_NO_CONFIG": "1", "NO_COLOR": "1", **variables}
        command = ["nice", "-n", "19", find_uv_bin(), "--quiet", "--native-tls", *arguments]
        with tempfile.TemporaryFile(dir=scratch) as log:
            with self._children.lock:
                uv = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=environment,
                    start_new_session=True,
                )
                self._children.pids.add(uv.pid)
            try:
                _wait(uv, folder, room)
            finally:
                if uv.poll() is None:
                    processes.send(processes.stop_tree(uv.pid), signal.SIGKILL)
                    uv.wait()
                self._children.pids.discard(uv.pid)
                disk.remove(scratch)
            if uv.returncode:
                log.seek(0)
                words = re.sub(r"[×╰─▶│├]", " ", log.read().decode(errors="replace")).split()
                raise InstallFailed(_CREDENTIALS.sub("", " ".join(words))[:1000] or "uv gave no reason")


def _wait(uv: "subprocess.Popen[bytes]", folder: Path, room: float) -> None:
    end, ended = time.monotonic() + TIMEOUT, False
    while not ended:
        try:
            uv.wait(1.0)
            ended = True
        except subprocess.TimeoutExpired:
            if time.monotonic() > end:
                raise InstallFailed(f"it took more than {TIMEOUT:.0f} s") from None
        if disk.folder_size(folder) > room:
            raise InstallFailed(f"it needs more than the {room:,.0f} MB of disk that the owner's terms leave")
