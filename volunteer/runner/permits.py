"""Which of the calls in a pipeline start.

The runner goes from one call to the next only with a permit, and only if the last left nothing for the agent
to do: no output, no file, and a small result. A permit is a byte on a socket, which either side can take. So
the agent can take back all that are left, and knows exactly which calls will not start.
"""

import contextlib
import os
import socket
import threading

from broker.common.system import streams
from volunteer.runner import disk
from volunteer.runner.protocol import Reply, Scratch

LARGEST_RESULT = 2000  # bytes; larger ones would fill the link while the agent is not reading


def _take(permits: socket.socket, most: int) -> int:
    try:
        return len(permits.recv(most))
    except OSError:
        return 0


class Permits:
    """The agent's side of the permits. Any thread may call it."""

    def __init__(self) -> None:
        self._giving, self.taking = streams.socket_pair()  # the runner has the second too
        for end in (self._giving, self.taking):
            end.setblocking(False)
        self._out, self._withdrawn, self._lock = False, 0, threading.Lock()

    def give(self, count: int) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._out, self._withdrawn = True, 0
            self._giving.send(bytes(count))

    def withdraw(self) -> None:
        with self._lock:
            if self._out:
                self._out, self._withdrawn = False, _take(self.taking, 1 << 16)

    def take_back(self) -> int:
        """Withdraw the remaining permits, and return how many have been withdrawn since the last call."""
        self.withdraw()
        with self._lock:
            count, self._withdrawn = self._withdrawn, 0
        return count

    def close(self) -> None:
        self.withdraw()
        self._giving.close()
        self.taking.close()


class RunnerSide:
    """Tells a runner whether it may go on to its next call."""

    def __init__(self, permits: socket.socket, scratch: Scratch) -> None:
        permits.setblocking(False)
        self._permits, self._output = permits, os.dup(1)
        self._scratch = scratch

    def begin(self) -> None:
        """Start a pipeline. The agent has just emptied the runner's folders."""
        self._folders = disk.EmptyFolders(self._scratch.work, self._scratch.temp)
        with contextlib.suppress(OSError):
            self._folders.mark()

    def may_go_on(self, reply: Reply) -> bool:
        """Take a permit for the next call, unless the last one left something for the agent to handle.

        The agent withdraws the permits before it reads any output, so no output can go unnoticed here.
        """
        if not reply.is_plain() or len(reply.value or b"") > LARGEST_RESULT or not self._folders.untouched():
            return False
        return not streams.has_unread(self._output) and _take(self._permits, 1) == 1
