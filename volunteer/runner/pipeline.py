"""Sending a runner several calls at once, since waking it and the agent takes longer than a tiny task does.

`permits` decides which of them start.
"""

import itertools
import operator
import threading
from collections import deque
from collections.abc import Callable

from broker.common import processes
from volunteer.runner.child import RunnerProcess
from volunteer.runner.running import Entry

MOST_JOBS, MOST_BYTES = 300, 64_000
PATIENCE, TRIES = 0.1, 30  # seconds for a runner to tell of the permits that it has taken, and how many times

_kind = operator.itemgetter(
    *("function", "code", "environment", "session", "encoding"),
    *("own_folder", "cores", "blobs", "inputs", "checkpoint"),
)


class Pipeline:
    """The jobs that a slot has sent behind the one that runs. Call it with the slot's lock held."""

    def __init__(self, changed: threading.Condition, interrupt: Callable[[], None]) -> None:
        """`interrupt` has the slot's thread call `caught_up` once it has read the runner's replies."""
        self._changed, self._interrupt = changed, interrupt
        self._sent: deque[Entry] = deque()
        self._child: RunnerProcess
        self._reach = 1  # how many may be sent; it grows while they are run, and falls back when one is not
        self._recalls = 0  # under way
        self._holding = False  # whether the runner has been told to begin no more

    def __len__(self) -> int:
        return len(self._sent)

    def fill(self, queue: deque[Entry], child: RunnerProcess) -> list[Entry]:
        """With the jobs that follow the first and differ only in their calls. It needs Linux's pipes."""
        if len(queue) < 2 or self._recalls or not processes.LINUX:
            return []
        kind, room = _kind(queue[0].job), MOST_BYTES
        for entry in itertools.islice(queue, 1, 1 + self._reach):
            if entry.running or _kind(entry.job) != kind or (room := room - len(entry.job["call"])) < 0:
                break
            self._sent.append(entry)
        if self._sent:
            self._child, self._holding = child, False
            child.permits.give(len(self._sent))
        return list(self._sent)

    def advance(self) -> Entry:
        """The job that the runner has gone on to."""
        entry, self._reach = self._sent.popleft(), min(self._reach + 1, MOST_JOBS)
        if self._recalls and not self._sent:
            if self._holding:
                self._child.hold_back(False)
            self._changed.notify_all()
        return entry

    def drop(self) -> None:
        """The runner will begin none of the rest."""
        if self._sent:
            self._child.permits.withdraw()
            self._sent.clear()
            self._reach = 1
            self._changed.notify_all()

    def recall(self) -> None:
        """Empty it, so that each job either is known to have started, or cannot. It may release the lock."""
        if not self._sent:
            return
        for _ in range(min(self._child.permits.take_back(), len(self._sent))):
            self._sent.pop()
        self._recalls, tries = self._recalls + 1, itertools.count(1)
        while not self._changed.wait_for(lambda: not self._sent, PATIENCE):
            self._holding = True
            self._child.hold_back(True)
            self._interrupt()
            if next(tries) == TRIES:  # its task has taken the permits, and floods the link
                self._child.kill()
        self._recalls -= 1

    def caught_up(self) -> None:
        """A runner tells of a job before it looks whether it is held back. So one untold never starts."""
        if self._sent and self._holding and not self._child.has_sent_more():
            self.drop()
