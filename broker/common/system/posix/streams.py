"""The sockets and pipes between our processes."""

import array
import fcntl
import os
import select
import socket
import termios
from collections.abc import Container
from pathlib import Path

from broker.common.system.shared import Stream


def socket_pair() -> tuple[socket.socket, socket.socket]:
    return socket.socketpair()


def take_socket(word: str) -> socket.socket:
    """From an argument that `processes.Launch` has added."""
    (link := socket.socket(fileno=int(word))).set_inheritable(False)
    return link


def listen(folder: Path) -> tuple[socket.socket, str]:
    """With its address, which this machine's processes can reach, or those that can see the folder."""
    (listener := socket.socket(socket.AF_UNIX)).bind(address := os.fspath(folder / "agent"))
    listener.listen(socket.SOMAXCONN)
    return listener, address


def accept(listener: socket.socket) -> socket.socket:
    return listener.accept()[0]


def connect(address: str) -> socket.socket:
    (link := socket.socket(socket.AF_UNIX)).connect(address)
    return link


def read_input(timeout: float | None = None) -> bytes | None:
    """From standard input, which is a pipe. It is empty at the end, and None once the time is up."""
    return os.read(0, 1 << 16) if select.select([0], [], [], timeout)[0] else None


def has_unread(writer: int) -> bool:
    """Whether the pipe may hold anything."""
    try:
        fcntl.ioctl(writer, termios.FIONREAD, count := array.array("i", [0]))
    except OSError:
        return True
    return bool(count[0])


class Pipe:
    """For a child's output. Close `writer` once the child has it."""

    def __init__(self) -> None:
        self._reader, self.writer = os.pipe()
        os.set_blocking(self._reader, False)

    def fileno(self) -> int:
        return self._reader

    def read(self) -> bytes | None:
        """As `read_input`, without waiting."""
        try:
            return os.read(self._reader, 1 << 20)
        except BlockingIOError:
            return None

    def close(self) -> None:
        os.close(self._reader)


class NamedPipe:
    """Any process may open the path, and append a line."""

    def __init__(self, path: Path) -> None:
        os.mkfifo(path)
        self._reader = os.open(path, os.O_RDWR | os.O_NONBLOCK)

    def fileno(self) -> int:
        return self._reader

    def read(self) -> bytes:
        return os.read(self._reader, 4096)

    def close(self) -> None:
        os.close(self._reader)


class Poller:
    """Waits for sockets and pipes. What is written to a socket is seen before a pipe's later data."""

    def __init__(self, *streams: Stream) -> None:
        """The pipes come first."""
        self._poll = select.poll()
        for stream in streams:
            self.add(stream)

    def add(self, stream: Stream) -> None:
        self._poll.register(stream, select.POLLIN)

    def remove(self, stream: Stream) -> None:
        self._poll.unregister(stream)

    def ready(self, milliseconds: int) -> Container[int]:
        """The `fileno` of each that can be read."""
        return dict(self._poll.poll(milliseconds))
