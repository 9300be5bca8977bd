"""Sending a runner several calls at once, since waking it and the agent takes longer than a tiny task does.

`permits` decides which of them start.
"""

import itertools
import operator
import threading
from collections import deque
from collections.abc import Callable

from broker.common.system import LINUX
from volunteer.runner.slots.child import Key, RunnerProcess
from volunteer.runner.slots.running import Entry

MOST_ATTEMPTS, MOST_BYTES = 300, 64_000
# Seconds that a recall waits for the runner's replies, and the waits before it kills the runner.
RECALL_WAIT, RECALL_TRIES = 0.1, 30

_kind = operator.itemgetter(
    *("function", "code", "environment", "session", "encoding"),
    *("own_folder", "blobs", "inputs", "checkpoint", "repeatable", *Key._fields[3:]),
)


class Pipeline:
    """The attempts that a slot has sent behind the one that runs. Call it with the slot's lock held."""

    def __init__(self, changed: threading.Condition, interrupt: Callable[[], None]) -> None:
        """`interrupt` makes the slot's thread read the runner's replies and then call `caught_up`."""
        self._changed, self._interrupt = changed, interrupt
        self._sent: deque[Entry] = deque()
        self._child: RunnerProcess
        self._window = 1  # how many attempts may be sent; it grows as they run, and is reset if one does not
        self._recalls = 0  # how many calls of `recall` are in progress
        self._holding = False  # whether the runner has been told to begin no more

    def __len__(self) -> int:
        return len(self._sent)

    def fill(self, queue: deque[Entry], child: RunnerProcess) -> list[Entry]:
        """Add and return the attempts that follow the queue's first and differ from it only in their calls.

        It adds none outside Linux, whose pipes it depends on.
        """
        if len(queue) < 2 or self._recalls or not LINUX:
            return []
        kind, room = _kind(queue[0].spec), MOST_BYTES
        for entry in itertools.islice(queue, 1, 1 + self._window):
            if entry.running or _kind(entry.spec) != kind or (room := room - len(entry.spec["call"])) < 0:
                break
            self._sent.append(entry)
        if self._sent:
            self._child, self._holding = child, False
            child.permits.give(len(self._sent))
        return list(self._sent)

    def advance(self) -> Entry:
        """Remove and return the attempt that the runner has just started."""
        entry, self._window = self._sent.popleft(), min(self._window + 1, MOST_ATTEMPTS)
        if self._recalls and not self._sent:
            if self._holding:
                self._child.hold_back(False)
            self._changed.notify_all()
        return entry

    def drop(self) -> None:
        """Forget the remaining attempts, none of which the runner will start."""
        if self._sent:
            self._child.permits.withdraw()
            self._sent.clear()
            self._window = 1
            self._changed.notify_all()

    def recall(self) -> None:
        """Empty the pipeline, so that each attempt is either known to have started or unable to start.

        It may release the slot's lock while it waits.
        """
        if not self._sent:
            return
        for _ in range(min(self._child.permits.take_back(), len(self._sent))):
            self._sent.pop()
        self._recalls, tries = self._recalls + 1, itertools.count(1)
        while not self._changed.wait_for(lambda: not self._sent, RECALL_WAIT):
            self._holding = True
            self._child.hold_back(True)
            self._interrupt()
            if next(tries) == RECALL_TRIES:  # the task itself has taken the permits, and floods the socket
                self._child.kill()
        self._recalls -= 1

    def caught_up(self) -> None:
        """Drop the remaining attempts if the runner is held back and all of its replies have been read.

        A runner reports each attempt before checking whether it is held back, so none starts unreported.
        """
        if self._sent and self._holding and not self._child.has_sent_more():
            self.drop()
