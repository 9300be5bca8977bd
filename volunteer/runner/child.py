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
from pathlib import Path

from broker.common import processes
from broker.common.messages.codec import decode_line, encode_line
from broker.common.messages.jobs import NodeConfig
from volunteer.runner.protocol import Call, Reply, Settings, Spin

# A slot is one core, so libraries should not start a thread for each of the machine's.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The runner's `__main__` has no file, so that `multiprocessing` does not run it again in a child.
PROGRAM = "from volunteer.runner.process import main; main()"


class OutputBuffer:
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


class RunnerProcess:
    """Starts a runner, passes it jobs, and collects what it prints."""

    def __init__(self, config: NodeConfig, scratch: Path, blobs: Path) -> None:
        clear(scratch)
        self.work, self.result, temp = scratch / "work", scratch / "result", scratch / "tmp"
        self.temp = temp
        self.work.mkdir(exist_ok=True)
        temp.mkdir(exist_ok=True)
        self.printed = OutputBuffer(config.output)
        self._received = bytearray()
        self._link, theirs = socket.socketpair()
        self._output, writer = os.pipe()
        os.set_blocking(self._output, False)
        settings = Settings(
            link=theirs.fileno(),
            blobs=str(blobs),
            scratch=str(scratch),
            result=str(self.result),
            folder=config.workdir or str(self.work),
            own=config.workdir is not None,
            confined=config.confined,
            disk=config.disk,
            payload=config.payload,
        )
        environment = ONE_THREAD | {n: v for n, v in os.environ.items() if not n.startswith("RAY_")}
        environment |= {"TMPDIR": str(temp), "PYTHONIOENCODING": "utf-8:backslashreplace"}
        if config.confined:
            environment["HOME"] = str(temp)
        with theirs, open(writer, "wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-uP", "-X", "faulthandler", "-c", PROGRAM, json.dumps(vars(settings))],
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
            self.empty = self.resident = hello.resident
            self.cpu_at_start = processes.cpu_time(self.pid)
        return hello is not None

    def ask(self, request: Call | Spin) -> Reply | None:
        """Run a job. None if the runner died."""
        try:
            self._link.sendall(encode_line(request))
        except OSError:
            return None
        reply = self._receive()
        if reply:
            self.resident = reply.resident
        return reply

    def _receive(self) -> Reply | None:
        while True:
            # With a timeout, since a forked child can hold the link open after the runner has died.
            ready = dict(self._poll.poll(200))
            if self._output in ready and not self._read_output():
                self._poll.unregister(self._output)
            if self._link.fileno() in ready:
                try:
                    data = self._link.recv(1 << 17)
                    self._received += data
                    if data.endswith(b"\n"):
                        line, self._received = bytes(self._received), bytearray()
                        reply: Reply = decode_line(line, Reply)
                        return reply
                except (OSError, ValueError):
                    return None
                if not data:
                    return None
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
            processes.send([self.pid], signal.SIGSTOP)
            processes.kill_descendants(self.pid)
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
