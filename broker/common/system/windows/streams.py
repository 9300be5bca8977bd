"""Sockets are on loopback. Windows cannot wait for those and pipes together, so pipes are polled."""

import _winapi
import msvcrt
import os
import select
import socket
import sys
import time
from collections.abc import Container
from pathlib import Path

from broker.common.system.shared import Stream

assert sys.platform == "win32"

_PERIOD = 0.02  # seconds
_PIPE_SIZE = 1 << 20


def _at_once(link: socket.socket) -> socket.socket:
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def socket_pair() -> tuple[socket.socket, socket.socket]:
    one, other = socket.socketpair()
    return _at_once(one), _at_once(other)


def take_socket(word: str) -> socket.socket:
    link = socket.fromshare(_winapi.ReadFile(int(word), 4096)[0])
    _winapi.CloseHandle(int(word))
    link.set_inheritable(False)
    link.setblocking(True)
    return link


def listen(folder: Path) -> tuple[socket.socket, str]:
    listener = socket.create_server(("127.0.0.1", 0), backlog=socket.SOMAXCONN)
    return listener, str(listener.getsockname()[1])


def accept(listener: socket.socket) -> socket.socket:
    return _at_once(listener.accept()[0])


def connect(address: str) -> socket.socket:
    return _at_once(socket.create_connection(("127.0.0.1", int(address))))


def _waiting(pipe: int) -> int | None:
    """The bytes in it, or None once it has closed."""
    try:
        return int(_winapi.PeekNamedPipe(pipe)[0])
    except OSError:
        return None


def _read(pipe: int) -> bytes | None:
    if (count := _waiting(pipe)) is None:
        return b""
    return bytes(_winapi.ReadFile(pipe, count)[0]) if count else None


def read_input(timeout: float | None = None) -> bytes | None:
    """A read that blocks would hold up any other thread that asks about that handle, as a new DLL does."""
    pipe, began = msvcrt.get_osfhandle(0), time.monotonic()
    while (data := _read(pipe)) is None and (timeout is None or time.monotonic() - began < timeout):
        time.sleep(0.5 if timeout is None else 2 * _PERIOD)
    return data


def has_unread(writer: int) -> bool:
    return True


class Pipe:
    def __init__(self) -> None:
        self._reader, writer = _winapi.CreatePipe(None, _PIPE_SIZE)
        self.writer = msvcrt.open_osfhandle(writer, os.O_NOINHERIT)

    def fileno(self) -> int:
        return int(self._reader)

    def _is_ready(self) -> bool:
        return _waiting(self._reader) != 0

    def read(self) -> bytes | None:
        return _read(self._reader)

    def close(self) -> None:
        _winapi.CloseHandle(self._reader)


class NamedPipe:
    """A plain file."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w+b", buffering=0)

    def fileno(self) -> int:
        return msvcrt.get_osfhandle(self._file.fileno())

    def _is_ready(self) -> bool:
        return os.fstat(self._file.fileno()).st_size > self._file.tell()

    def read(self) -> bytes:
        return self._file.read()

    def close(self) -> None:
        self._file.close()


class Poller:
    def __init__(self, *streams: Stream) -> None:
        self._streams = list(streams)

    def add(self, stream: Stream) -> None:
        self._streams.append(stream)

    def remove(self, stream: Stream) -> None:
        self._streams.remove(stream)

    def ready(self, milliseconds: int) -> Container[int]:
        pipes = [one for one in self._streams if isinstance(one, Pipe | NamedPipe)]
        sockets = [one.fileno() for one in self._streams if one not in pipes]
        end = time.monotonic() + milliseconds / 1000
        while True:
            found, left = [one.fileno() for one in pipes if one._is_ready()], end - time.monotonic()
            found += select.select(sockets, [], [], 0 if found else min(max(left, 0), _PERIOD))[0]
            if found or left <= 0:
                return found
