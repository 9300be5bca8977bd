"""Outcomes on their way back to the driver. Any call that is waiting here takes all that are ready."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from broker.common.messages.jobs import Outcome
from volunteer.runner.agent_calls import Collected

REPLY_BYTES = 1 << 20


@dataclass(eq=False, slots=True)
class Bundle:
    """Jobs that came in one call. Times are on the monotonic clock."""

    unfinished: int
    hold: float  # seconds that a finished job may wait for the rest
    held_until: float
    hand_back: Callable[[], None]  # gives up the jobs that have not started
    hand_back_at: float = math.inf
    held: list[Outcome] = field(default_factory=list)


class Bundles:
    """The unfinished bundles. Each call that waits takes one of Ray's threads, so only `most_waiting` do."""

    def __init__(self, most_waiting: int) -> None:
        self._most_waiting, self._waiting = most_waiting, 0
        self._unfinished: set[Bundle] = set()
        self._ready: deque[Outcome] = deque()
        self._changed = threading.Condition(threading.Lock())

    def open(self, size: int, hold: float, hand_back: Callable[[], None]) -> Bundle:
        bundle = Bundle(size, hold, time.monotonic() + hold, hand_back)
        with self._changed:
            self._unfinished.add(bundle)
        return bundle

    def hand_back_after(self, bundle: Bundle, seconds: float) -> None:
        with self._changed:
            bundle.hand_back_at = time.monotonic() + seconds
            self._changed.notify()

    def deliver(self, bundle: Bundle, outcome: Outcome) -> None:
        with self._changed:
            bundle.held.append(outcome)
            bundle.unfinished -= 1
            if not bundle.unfinished:
                self._unfinished.remove(bundle)
            now = time.monotonic()
            if not bundle.unfinished or now >= bundle.held_until:
                self._release(bundle, now)
                self._changed.notify()

    def _release(self, bundle: Bundle, now: float) -> None:
        self._ready += bundle.held
        bundle.held, bundle.held_until = [], now + bundle.hold

    def collect(self) -> Collected:
        with self._changed:
            if self._waiting < self._most_waiting:
                self._waiting += 1
                try:
                    while self._unfinished and not self._ready:
                        self._wait()
                finally:
                    self._waiting -= 1
            taken, size = [], 0
            while self._ready and size < REPLY_BYTES:
                taken.append(outcome := self._ready.popleft())
                size += len(outcome.get("value", b"")) + len(outcome.get("printed", ""))
                size += len(outcome["fault"]["traceback"]) if "fault" in outcome else 0
            self._changed.notify()  # another call takes over the timers, or finds nothing left to wait for
            wanted = min(len(self._unfinished) + bool(self._ready), self._most_waiting)
            return Collected(taken, more=self._waiting < wanted)

    def _wait(self) -> None:
        """Until there is news. The waiting calls keep the bundles' timers."""
        now, wake = time.monotonic(), math.inf
        for bundle in self._unfinished:
            if bundle.hand_back_at <= now:
                bundle.hand_back_at = math.inf
                self._changed.release()
                try:
                    return bundle.hand_back()
                finally:
                    self._changed.acquire()
            if bundle.held and bundle.held_until <= now:
                return self._release(bundle, now)
            wake = min(wake, bundle.hand_back_at, bundle.held_until if bundle.held_until > now else math.inf)
        self._changed.wait(min(wake - now, threading.TIMEOUT_MAX))
