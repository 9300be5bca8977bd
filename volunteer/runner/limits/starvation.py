"""Notices a task that wants the CPU and does not get it, since its owner's programs go first."""

from broker.common.system import processes
from volunteer.runner.slots.running import Running

PERIOD = 1.0  # seconds between looks
STARVED_BELOW = 0.3  # the part of the CPU time that it wants and is allowed
LEAST_WAITING = 0.5  # the part of the time that it waits for the CPU; one that sleeps or reads does not
LEAST_PERIODS = 2  # in a row


class Starvation:
    """Follows the attempt on one slot, by the kernel's count of how long its threads were kept waiting."""

    def __init__(self) -> None:
        self._running: Running | None = None
        self._at = self._ran = self._used = 0.0
        self._times: dict[int, tuple[float, float]] | None = None  # by thread
        self._periods, self._unreported = 0, 0.0

    def look(self, running: Running, family: list[int], share: float, now: float) -> None:
        """`share` is that of one core."""
        if running is not self._running:
            self._running, self._at, self._times, self._periods, self._unreported = (
                running,
                now,
                None,
                0,
                0.0,
            )
        if now - self._at < (PERIOD if self._times is not None else PERIOD / 4):
            return
        before, passed = self._times, running.run_time(now) - self._ran
        self._times = times = processes.thread_times([running.child.pid, *family])
        if before is not None:
            ran, waited = (sum(times[one][n] - before.get(one, (0, 0))[n] for one in times) for n in (0, 1))
            # The first count misses processes that have ended, and the second may be making up for one.
            used, waiting = max(ran, running.child.cpu_counted - self._used), min(waited, passed)
            # The kernel adds a wait only when it is over, so one that got no turn at all shows none.
            waiting = passed if not used and processes.is_runnable(running.child.pid) else waiting
            starved = waiting > LEAST_WAITING * passed and used < STARVED_BELOW * share * passed
            self._periods = self._periods + 1 if starved else 0
            self._unreported = self._unreported + min(waiting, passed - used / share) if starved else 0.0
            running.starving = self._periods >= LEAST_PERIODS
            if running.starving:
                running.starved(now, self._unreported)
                self._unreported = 0.0
        self._at, self._ran, self._used = now, running.run_time(now), running.child.cpu_counted
