"""The agent's handle on one runner process."""

import contextlib
import itertools
import json
import os
import select
import signal
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from volunteer.runner import tree
from volunteer.runner.wire import Frames, frame

# A slot is one core, so libraries should not start a thread for each of the machine's.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The runner's `__main__` has no file, so that `multiprocessing` does not run it again in a child.
PROGRAM = "from volunteer.runner.process import main; main()"


@dataclass(frozen=True)
class Conditions:
    """What a node offers, and the broker's limits. Sizes are in MB."""

    slots: int
    share: float  # of a core, for each slot
    memory: float
    disk: float
    folder: str | None  # for the cache and scratch folders; None for a temporary one
    workdir: str | None  # where tasks start, if not in their scratch folder
    confined: bool
    allow_pip: bool
    payload: float
    output: float


class Printed:
    """The start and the end of what a task prints."""

    def __init__(self, limit: float) -> None:
        self._half = max(1, int(limit * 1e6) // 2)
        self._kept = bytearray()
        self._cut = 0

    def add(self, data: bytes) -> None:
        self._kept += data
        if (excess := len(self._kept) - 2 * self._half) > 0:
            del self._kept[self._half : self._half + excess]
            self._cut += excess

    def take(self) -> str:
        if self._cut:
            self._kept[self._half : self._half] = f"\n[… {self._cut:,} bytes cut …]\n".encode()
        text = self._kept.decode(errors="replace")
        self._kept.clear()
        self._cut = 0
        return text


def clear(folder: Path) -> None:
    """Leave the folder there and empty, whatever a task did to it."""
    with contextlib.suppress(OSError):
        if not os.listdir(folder):
            return
    if folder.is_symlink() or not folder.is_dir():
        folder.unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    # Each subfolder is moved to the top before it is emptied, so that no depth is too great.
    pending, prefix, numbers = [str(folder)], f"{folder}/{os.urandom(8).hex()}-", itertools.count()
    while pending:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(parent := pending.pop())):
                if entry.is_dir(follow_symlinks=False):
                    os.chmod(entry, 0o700)
                    os.rename(entry, moved := f"{prefix}{next(numbers)}")
                    pending.append(moved)
                else:
                    os.unlink(entry)
            if parent != str(folder):
                os.rmdir(parent)


class Child:
    def __init__(self, conditions: Conditions, scratch: Path, blobs: Path) -> None:
        clear(scratch)
        self.work, self.result, temp = scratch / "work", scratch / "result", scratch / "tmp"
        self.temp = temp
        self.work.mkdir(exist_ok=True)
        temp.mkdir(exist_ok=True)
        self.printed = Printed(conditions.output)
        self._frames = Frames()
        self._link, theirs = socket.socketpair()
        self._output, writer = os.pipe()
        os.set_blocking(self._output, False)
        settings = {
            "link": theirs.fileno(),
            "blobs": str(blobs),
            "scratch": str(scratch),
            "result": str(self.result),
            "folder": conditions.workdir or str(self.work),
            "own": conditions.workdir is not None,
            "confined": conditions.confined,
            "disk": conditions.disk,
            "payload": conditions.payload,
        }
        environment = ONE_THREAD | {n: v for n, v in os.environ.items() if not n.startswith("RAY_")}
        environment |= {"TMPDIR": str(temp), "PYTHONIOENCODING": "utf-8:backslashreplace"}
        if conditions.confined:
            environment["HOME"] = str(temp)
        with theirs, open(writer, "wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-uP", "-X", "faulthandler", "-c", PROGRAM, json.dumps(settings)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,
            )
        self.pid = self._process.pid
        self._poll = select.poll()
        self._poll.register(self._link, select.POLLIN)
        self._poll.register(self._output, select.POLLIN)
        self.empty = self.resident = 0.0  # MB held when new, and after its last job
        self.cpu_at_start = 0.0

    def wait_until_warm(self) -> bool:
        hello = self._receive()
        if hello:
            self.empty = self.resident = hello["resident"]
            self.cpu_at_start = tree.cpu_time(self.pid)
        return hello is not None

    def ask(self, job: dict[str, Any]) -> dict[str, Any] | None:
        """Run a job. None if the runner died."""
        try:
            self._link.sendall(frame(job))
        except OSError:
            return None
        reply = self._receive()
        if reply:
            self.resident = reply.pop("resident")
        return reply

    def _receive(self) -> dict[str, Any] | None:
        while True:
            # With a timeout, since a forked child can hold the link open after the runner has died.
            ready = dict(self._poll.poll(200))
            if self._output in ready and not self._read_output():
                self._poll.unregister(self._output)
            if self._link.fileno() in ready:
                try:
                    data = self._link.recv(1 << 17)
                    replies: list[dict[str, Any]] = self._frames.feed(data)
                except (OSError, ValueError):
                    return None
                if replies or not data:
                    return replies[0] if replies else None
            elif not self.alive():
                return None

    def _read_output(self) -> bool:
        try:
            data = os.read(self._output, 1 << 20)
        except BlockingIOError:
            return True
        self.printed.add(data)
        return bool(data)

    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        """End it and all that it started. Any thread may call this."""
        if self._process.returncode is None:
            tree.send([self.pid], signal.SIGSTOP)
            tree.kill_descendants(self.pid)
            self._process.kill()

    def close(self) -> str:
        """Kill it if need be, and say how it ended."""
        self.kill()
        status = self._process.wait()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        self._read_output()
        self._link.close()
        os.close(self._output)
        if status >= 0:
            return f"exited with status {status}"
        name = signal.Signals(-status).name if -status in set(signal.Signals) else f"signal {-status}"
        return f"was killed by {name} ({signal.strsignal(-status)})"
