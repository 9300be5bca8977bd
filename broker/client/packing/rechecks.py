"""Between a generator's items, its code may change whatever their tasks depend on."""

import time

from broker.client.code.pitfalls import warn_of_late_notice

FREE_TIME, SHARE = 0.1, 0.1  # the seconds that looking may take, and the part of all the time besides


class Rechecks:
    """Decides for which tasks to look again, which takes ten times as long as packing a tiny one."""

    def __init__(self) -> None:
        self.due = False  # whether to, for the task that is being packed
        self._began = self._task_began = time.perf_counter()
        self._spent, self._skipped, self._changing = 0.0, False, False

    def begin_task(self, position: int) -> None:
        self._task_began = now = time.perf_counter()
        self.due = position > 0 and (self._changing or self._spent <= FREE_TIME + SHARE * (now - self._began))
        self._skipped |= position > 0 and not self.due

    def end_task(self) -> None:
        if self.due:
            self._spent += time.perf_counter() - self._task_began

    def saw_change(self, function: str) -> None:
        """From now on, each task is looked at."""
        if self._skipped:
            warn_of_late_notice(function)
        self._changing = True
