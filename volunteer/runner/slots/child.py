"""The agent's handle on one runner process."""

import codecs
import contextlib
import json
import operator
import os
import socket
import subprocess
import threading
import time
from binascii import crc32
from pathlib import Path
from typing import NamedTuple

from broker.common.messages.attempts import (
    AttemptSpec,
    Environment,
    Gpu,
    NodeConfig,
    Resources,
    Variables,
    cut_mark,
)
from broker.common.messages.codec import decode_line, encode_line
from broker.common.system import files, processes, streams
from volunteer.runner import disk
from volunteer.runner.environments.catalogue import Catalogue
from volunteer.runner.environments.provider import Installed, Interpreter
from volunteer.runner.masking import Masker
from volunteer.runner.permits import Permits
from volunteer.runner.protocol import (
    CHECKPOINT_DUE,
    HELD_BACK,
    NO_SIGNALS,
    PROGRESS,
    SIGNALS_SIZE,
    VALUES,
    Bind,
    Call,
    Check,
    Reply,
    Scratch,
    Settings,
    Spin,
)
from volunteer.runner.slots.leftovers import Leftovers

# The runner's `__main__` has no file, so that `multiprocessing` does not run it again in a child.
PROGRAM = "from volunteer.runner.process.main import main; main()"
LONGEST_REPLY = 16 << 20  # bytes
PRIVATE = ("RAY_", "FOG_BROKER_", "PIP_INDEX_URL", "PIP_EXTRA_INDEX_URL", "UV_INDEX", "UV_DEFAULT_INDEX")


class Key(NamedTuple):
    """What the attempts that share a runner have in common."""

    session: str
    code: str | None
    installed: Installed
    cores: int
    env: Variables
    secrets: tuple[str, ...]
    initializer: str | None
    data: tuple[str, ...]
    resources: Resources
    gpus: int
    gpu_memory: float
    cached: bool

    @classmethod
    def of(cls, spec: AttemptSpec, installed: Installed) -> "Key":
        return cls(spec["session"], spec["code"], installed, *_rest_of_key(spec))


_rest_of_key = operator.itemgetter(*Key._fields[3:])


class Died(Exception):
    """The runner has ended, or no longer answers as a runner does."""


class OutputBuffer:
    """The start and the end of what a task prints."""

    def __init__(self, limit: float) -> None:
        self._half = max(1, int(limit * 1e6) // 2)
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        # The kept text and the total length, in one tuple so that other threads see them change together.
        self._state = ("", 0)
        self.masker = Masker()

    def add(self, data: bytes, last: bool = False) -> None:
        text, (kept, length) = self._decoder.decode(data), self._state
        text = self.masker.stream(text, last) if self.masker else text
        kept += text
        if len(kept) > 2 * self._half:
            kept = kept[: self._half] + kept[-self._half :]
        self._state = (kept, length + len(text))

    def since(self, seen: int) -> tuple[str, int]:
        """The kept text that follows the first `seen` characters, and the total length printed."""
        kept, length = self._state
        fresh = length - seen if length == len(kept) else min(length - seen, self._half)
        return kept[len(kept) - fresh :], length

    def take(self) -> tuple[str, int]:
        if self.masker:
            self.add(b"", last=True)
        (kept, length), self._state = self._state, ("", 0)
        if cut := length - len(kept):
            kept = kept[: self._half] + cut_mark(cut) + kept[self._half :]
        return kept, length


class RunnerProcess:
    """Starts a runner, passes it attempts, and collects what it prints."""

    def __init__(self, config: NodeConfig, python: Interpreter, root: Path, short: Path, blobs: Path) -> None:
        """`short` becomes a link to its folder, since a socket's path is limited to 107 bytes."""
        self.config = config
        self.scratch = scratch = Scratch(root)
        for folder in (scratch.work, scratch.temp, scratch.home, scratch.out, scratch.initializer):
            folder.mkdir(parents=True)
        self.folders = disk.EmptyFolders(scratch.work, scratch.temp, scratch.home, scratch.out)
        scratch.signals.write_bytes(NO_SIGNALS.ljust(SIGNALS_SIZE, b"\0"))
        if files.HAS_LINKS:
            short.symlink_to(root)
        self.catalogue: Catalogue | None = None
        self.key: Key | None = None
        self.function: str | None = None  # that it was last taken for
        self.user: object = None  # the slot that used this runner last
        self.printed = OutputBuffer(config.output)
        self.empty = self.resident = 0.0  # MB held when new, and after its last attempt
        self.environment: Environment | None = None  # if it is worth keeping for this runner's sake
        self.gpus: tuple[Gpu, ...] = ()
        self.leftovers = Leftovers()
        self.cold: str | None = None  # why it was started, until an attempt has said so
        self.was_missed = False  # whether it was started because others had crowded the last one out
        self.is_second_try = False  # whether it was started because the last one's initializer had failed
        self.has_succeeded = False
        self.failed_at: float | None = None  # when it last said that its initializer had failed
        self.cpu_counted = 0.0  # seconds that the governor has charged to a slot
        self._short, self._signals = short, os.open(scratch.signals, os.O_RDWR)
        self._wants = streams.NamedPipe(scratch.wants)
        self._received = bytearray()
        self._wanted: list[str] = []
        self._pauses: set[str] = set()
        self._stopped: list[int] = []
        self._pausing = threading.Lock()
        self._link, theirs = streams.socket_pair()
        self.permits, self._output = Permits(), streams.Pipe()
        settings = Settings(
            blobs=str(blobs),
            scratch=str(root),
            workdir=config.workdir,
            confined=config.confined,
            network=config.network,
            disk=config.disk,
            payload=config.payload,
        )
        environment = {name: value for name, value in os.environ.items() if not name.startswith(PRIVATE)}
        environment |= {
            **dict.fromkeys(
                files.TEMP_VARIABLES, str((short if files.HAS_LINKS else root) / scratch.temp.name)
            ),
            "PYTHONHASHSEED": "0",  # a client's tasks must agree on hashes, as one process's calls do
            "PYTHONIOENCODING": "utf-8:backslashreplace",
            **python.variables,
        }
        if config.confined:
            environment["HOME"] = str(scratch.home)
        command = [python.executable, "-uP", "-X", "faulthandler", "-c", PROGRAM, json.dumps(vars(settings))]
        with theirs, open(self._output.writer, "wb") as output, contextlib.ExitStack() as on_failure:
            on_failure.callback(self._close_descriptors)
            launch = processes.Launch(command, environment, [theirs, self.permits.taking])
            self._process = subprocess.Popen(
                launch.command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **launch.options
            )
            launch.started(self._process.pid)
            on_failure.pop_all()
        self.pid = self._process.pid
        self._poll = streams.Poller(self._output, self._link, self._wants)

    def wait_until_warm(self) -> None:
        if not self.empty:
            hello = self.receive()
            assert hello
            self.empty = self.resident = hello.resident or 1.0
            self.cpu_counted = processes.cpu_time(self.pid)

    def send(self, request: Bind | Call | Spin | Check) -> None:
        with contextlib.suppress(OSError):  # `receive` will report that the runner has died
            self._link.sendall(encode_line(request))

    def has_leaks(self) -> bool:
        """Whether its tasks have left the user's modules other than as they were imported."""
        self.send(Check())
        try:
            return (reply := self.receive()) is None or bool(reply.dirty)
        except Died:
            return True

    def has_reply(self) -> bool:
        return b"\n" in self._received

    def has_sent_more(self) -> bool:
        """Whether the runner has sent anything that has not been read from the socket yet."""
        return self._link.fileno() in self._poll.ready(0)

    def receive(self, interrupt: socket.socket | None = None) -> Reply | None:
        """The next reply, or None once `interrupt` can be read or packages are wanted."""
        try:
            if not self.has_reply() and not self._wait_for_reply(interrupt):
                return None
            end = self._received.index(b"\n")
            reply: Reply = decode_line(bytes(self._received[:end]), Reply)
        except (OSError, ValueError):
            raise Died from None
        del self._received[: end + 1]
        # Once the runner has gone on, the output may be a later attempt's.
        if not reply.went_on_at and reply.ending not in ("checkpoint", "initialized"):
            self._read_output()
        if reply.kept_temp:
            (scratch := self.scratch).keep_temp()
            self.folders = disk.EmptyFolders(scratch.work, scratch.temp, scratch.home, scratch.out)
        if reply.uninitialized:
            self.failed_at = time.monotonic()
        self.has_succeeded |= reply.ending == "succeeded" and self.key is not None
        self.resident = reply.resident or self.resident
        return reply

    def _wait_for_reply(self, interrupt: socket.socket | None) -> bool:
        if interrupt is not None:
            self._poll.add(interrupt)
        try:
            while not self.has_reply():
                # With a timeout, since a forked child can hold the link open after the runner has died.
                ready = self._poll.ready(200)
                if self._link.fileno() in ready:
                    self._received += (data := self._link.recv(1 << 17))
                    if not data or len(self._received) > LONGEST_REPLY:
                        raise Died
                    continue
                if self._output.fileno() in ready and not self._read_output():
                    self._poll.remove(self._output)
                if self._wants.fileno() in ready and not self.has_sent_more():
                    self._wanted += self._wants.read().decode(errors="replace").split()
                    return False
                if interrupt and interrupt.fileno() in ready:
                    return False
                if not self.alive() and not self.has_sent_more():
                    raise Died
            return True
        finally:
            if interrupt is not None:
                self._poll.remove(interrupt)

    def _read_output(self) -> bool:
        self.permits.withdraw()
        if (data := self._output.read()) is None:
            return True
        self.printed.add(data)
        return bool(data)

    def take_wanted(self) -> list[str]:
        """The packages that the task's processes have asked for since the last call."""
        wanted, self._wanted = self._wanted, []
        return wanted

    def reset_signals(self) -> None:
        files.write_at(self._signals, NO_SIGNALS, 0)

    def progress(self) -> tuple[float | None, str] | None:
        """The fraction and the values. None if the task is just writing them."""
        with self._pausing:
            data = files.read_at(self._signals, SIGNALS_SIZE, 0) if self._signals >= 0 else b""
        fraction, length, checksum = PROGRESS.unpack_from(data if len(data) > VALUES else NO_SIGNALS)
        if crc32(values := data[VALUES : VALUES + length]) != checksum:
            return None
        return fraction if 0 <= fraction <= 1 else None, values.decode("ascii", "replace")

    def ask_for_checkpoint(self) -> None:
        with self._pausing, contextlib.suppress(OSError):
            files.write_at(self._signals, b"\1", CHECKPOINT_DUE)

    def hold_back(self, held: bool) -> None:
        with self._pausing, contextlib.suppress(OSError):
            files.write_at(self._signals, bytes([held]), HELD_BACK)

    def pause(self, reason: str) -> None:
        """Stop the runner and its descendants until every `reason` has been resumed.

        Any thread may call this.
        """
        with self._pausing:
            self._pauses.add(reason)
            if self._process.returncode is None:
                self._stopped = processes.freeze(self.pid)

    def resume(self, reason: str) -> None:
        with self._pausing:
            self._pauses.discard(reason)
            if not self._pauses:
                processes.thaw(self._stopped)
                self._stopped = []

    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        """Kill the runner and its descendants. Any thread may call this."""
        with self._pausing:
            if self._process.returncode is None:
                processes.kill_tree(self.pid)
            self._stopped = []

    def _close_descriptors(self) -> None:
        self._link.close()
        self.permits.close()
        self._output.close()
        self._wants.close()
        with self._pausing:
            os.close(self._signals)
            self._signals = -1

    def close(self) -> str:
        """Kill the runner if it is alive, remove its folder, and return a phrase that says how it ended."""
        self.kill()
        status = self._process.wait()
        processes.forget_tree(self.pid)
        self._read_output()
        self._close_descriptors()
        try:
            self._short.unlink(missing_ok=True)
        except OSError:  # a task has put a folder in the link's place
            disk.remove(self._short)
        disk.remove(self.scratch.root)
        if self.catalogue:
            disk.remove(self.catalogue.folder)
        return processes.how_it_ended(status)
