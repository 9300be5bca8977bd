"""Bounds on how much of the broker's time one connection may take."""

import asyncio
import time
from typing import Any

CPU_SHARE, CPU_BURST = 0.25, 0.5  # of a core, and the seconds that may be taken at once


class TokenBucket:
    """Allows `rate` a second, and `burst` at once."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst
        self._left, self._at = burst, time.monotonic()

    def take(self, amount: float = 1.0) -> float:
        """Returns the seconds until what has been taken is within bounds again; 0 if it is."""
        now = time.monotonic()
        self._left, self._at = min(self._left + (now - self._at) * self._rate, self._burst) - amount, now
        return max(-self._left / self._rate, 0.0)


def throttle(connection: Any) -> None:
    """Stop reading from an SSH connection while its packets, of whatever kind, take too much of the CPU."""
    bucket = TokenBucket(CPU_SHARE, CPU_BURST)
    receive, transport = connection.data_received, connection._transport

    def timed(data: bytes, *rest: Any) -> None:
        began = time.thread_time()
        receive(data, *rest)
        if (pause := bucket.take(time.thread_time() - began)) and transport.is_reading():
            transport.pause_reading()
            asyncio.get_running_loop().call_later(pause, transport.resume_reading)

    connection.data_received = timed
