"""How much memory each task takes."""

from broker.common.system import processes

SHORT_TASK = 0.0002  # seconds of CPU; a task shorter than this cannot have freed much memory


class PeakMemory:
    """In MB."""

    def __init__(self) -> None:
        self._own, self._faults = processes.OwnMemory(), -1
        self.mark, self.resident = self._own.read()

    def growth(self, cpu_time: float) -> float:
        """By how much memory rose above its level at the last call. It cannot rise without a page fault."""
        faults, self._faults = self._faults, self._own.page_faults()
        if faults == self._faults and cpu_time < SHORT_TASK:
            return 0.0
        mark, resident = self._own.read()
        peak = mark if mark > self.mark else resident
        growth = max(0.0, peak - self.resident)
        self.mark = resident if mark > resident and self._own.reset_mark() else mark
        self.resident = resident
        return growth
