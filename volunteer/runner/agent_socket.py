"""How the volunteer and the Ray actor speak to the agent's process.

The driver sends nodes a pickle that names `reach_agent`, so moving that changes the protocol.
"""

import os
import socket
import struct
import threading
from collections.abc import Callable
from pathlib import Path

from msgspec import Struct

from broker.common.messages.attempts import NodeConfig
from broker.common.messages.codec import LARGEST_MESSAGE, decode
from broker.common.ray.launcher import FOLDER_VARIABLE
from broker.common.system import processes, streams

VARIABLE = "FOG_BROKER_AGENT"  # tells a volunteer's Ray node of its agent: a token, a space and an address
ANSWER, OS_ERROR, OTHER_ERROR = range(3)
_HEADER = struct.Struct("<BI")


class Start(Struct):
    """The volunteer's first line."""

    config: NodeConfig
    token: str


class Terms(Struct, frozen=True):
    """Each of its later lines: when they change, and in answer to each of the agent's."""

    slots: int  # that its owner lends now
    hold: float = 0.0  # seconds that the others keep their attempts
    drains: int = 0  # rises whenever every attempt's checkpoint is due
    linked: bool = False
    payload: float = 0.0  # these two are the broker's limits
    output: float = 0.0


class Running(Struct):
    """The agent's lines are lists of these."""

    attempt: int
    elapsed: float
    progress: float | None
    suspended: bool


class Channel:
    """One thread's connection. It carries a call and then its answer, each with a kind and a length."""

    def __init__(self, link: socket.socket) -> None:
        self._link, self._reader = link, link.makefile("rb")

    def send(self, kind: int, data: bytes) -> None:
        self._link.sendall(_HEADER.pack(kind, len(data)) + data)

    def receive(self, most: int = LARGEST_MESSAGE) -> tuple[int, bytes]:
        if len(header := self._reader.read(_HEADER.size)) == _HEADER.size:
            kind, length = _HEADER.unpack(header)
            if length <= most and len(data := self._reader.read(length)) == length:
                return kind, data
        raise ConnectionError

    def close(self) -> None:
        self._reader.close()
        self._link.close()


class _Remote(threading.local):
    """A volunteer's agent, as each of the actor's threads sees it."""

    def __init__(self, token: str, address: str) -> None:
        self._token, self._address = token, address
        self._channel: Channel | None = None

    def call(self, message: bytes) -> bytes:
        try:
            if self._channel is None:
                self._channel = Channel(streams.connect(self._address))
                self._channel.send(ANSWER, self._token.encode())
            self._channel.send(ANSWER, message)
            kind, data = self._channel.receive()
        except OSError:
            raise RuntimeError("its agent died") from None
        if kind != ANSWER:
            raise (OSError if kind == OS_ERROR else RuntimeError)(data.decode())
        return data


def reach_agent(encoded: bytes) -> Callable[[bytes], bytes]:
    """For the Ray actor: the volunteer's agent, or where there is no volunteer, a new one."""
    config: NodeConfig = decode(encoded, NodeConfig)
    if not config.network:  # Ray is already connected to these sockets, and no task may connect
        for path in Path(os.environ.get(FOLDER_VARIABLE, os.devnull)).glob("session_*/sockets/*"):
            path.unlink(missing_ok=True)
    if found := os.environ.get(VARIABLE):
        processes.return_freed_memory()  # the pieces of a file pass through all of the actor's threads
        return _Remote(*found.split(" ", 1)).call
    from volunteer.runner.agent import Agent

    return Agent(config).call
