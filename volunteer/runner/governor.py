"""Holds running tasks to the owner's CPU share, memory and disk, and to their timeouts. Needs no root."""

import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from broker.common import processes
from broker.common.messages.jobs import NodeConfig
from volunteer.runner.slot import Running, Slot

THROTTLED_TICK, TICK = 0.004, 0.015
FAMILY_PERIOD, DISK_PERIOD = 0.06, 1.0
CATCH_UP = 0.25  # seconds of its share that a task kept off the CPU by others may make up
MEMORY_SLACK = 32.0  # MB over a stated size, for imports and the copy that pickling makes
LAST_FREE = 100.0  # MB of the machine's memory that tasks leave free, whatever its owner offered


@dataclass
class CpuBudget:
    """A slot's CPU time in hand. In debt, its processes are stopped until the share has paid it off."""

    pid: int = 0
    used: float = 0.0
    credit: float = 0.0
    stopped: list[int] = field(default_factory=list)
    family: list[int] = field(default_factory=list)
    family_memory: float = 0.0
    counted_at: float = 0.0


def _folder_size(folder: Path) -> float:
    total, pending = 0, [str(folder)]
    while pending:  # `os.walk` recurses, and a task may nest folders past Python's limit
        with contextlib.suppress(OSError), os.scandir(pending.pop()) as entries:
            for entry in entries:
                with contextlib.suppress(OSError):
                    total += entry.stat(follow_symlinks=False).st_blocks * 512
                    if entry.is_dir(follow_symlinks=False):
                        pending.append(entry.path)
    return total / 1e6


class Governor:
    """Threads that watch the running tasks, and pause or stop those past a limit."""

    def __init__(
        self,
        config: NodeConfig,
        slots: list[Slot],
        busy: threading.Event,
        stored: list[Path],
        sweep: Callable[[], None],
    ) -> None:
        self._config, self._slots, self._busy = config, slots, busy
        self._stored, self._sweep = stored, sweep
        self._accounts = [CpuBudget() for _ in slots]
        self.memory_in_use = 0.0
        self._room = math.inf
        threading.Thread(target=self._govern, daemon=True).start()
        threading.Thread(target=self._watch_disk, daemon=True).start()

    def saw_free_memory(self, free: float) -> float:
        """Returns the MB that tasks could take now, counting what they hold."""
        self._room = max(free + self.memory_in_use - LAST_FREE, 0.0)
        return min(self._config.memory, free + self.memory_in_use)

    def _govern(self) -> None:
        share = self._config.share
        last = time.monotonic()
        while True:
            self._busy.clear()
            if not any(slot.running for slot in self._slots) and not any(a.stopped for a in self._accounts):
                self.memory_in_use = 0.0
                self._busy.wait()
                idle, last = time.monotonic() - last, time.monotonic()
                for account in self._accounts:
                    account.credit = min(account.credit + idle * share, 0.0)
            time.sleep(self._pause())
            now = time.monotonic()
            sizes = []
            for slot, account in zip(self._slots, self._accounts, strict=True):
                running = slot.running
                self._throttle(slot, account, now, now - last)
                if running:
                    sizes.append((self._check(slot, running, account, now), slot, running))
            self._check_total(sizes)
            last = now

    def _pause(self) -> float:
        share = self._config.share
        if share >= 1:
            return TICK
        waits = (
            -account.credit / share if account.stopped else THROTTLED_TICK
            for slot, account in zip(self._slots, self._accounts, strict=True)
            if slot.running or account.stopped
        )
        return min(max(min(waits, default=THROTTLED_TICK), 0.001), 0.05)

    def _throttle(self, slot: Slot, account: CpuBudget, now: float, elapsed: float) -> None:
        child, share = slot.child, self._config.share
        if child is None:
            account.stopped = []
            return
        if child.pid != account.pid:
            account.pid, account.used = child.pid, child.cpu_at_start
            account.stopped, account.family, account.family_memory = [], [], 0.0
        if slot.running and now - account.counted_at >= FAMILY_PERIOD:
            account.family = processes.descendants(child.pid)
            members = [child.pid, *account.family] if account.family else []
            account.family_memory = sum(map(processes.proportional, members))
            account.counted_at = now
        pids = [child.pid, *account.family]
        used = sum(map(processes.cpu_time, pids))
        # A child's time vanishes when it exits and comes back when it is waited for: never count it twice.
        spent, account.used = max(0.0, used - account.used), max(used, account.used)
        account.credit = min(
            account.credit + elapsed * share - spent, CATCH_UP * share if slot.running else 0
        )
        # A whole core is only exceeded by threads or children; do not stop a task over clock jitter.
        in_debt = account.credit < (-0.05 if share >= 1 and not account.stopped else 0)
        if in_debt and pids != account.stopped:
            processes.send(pids, signal.SIGSTOP)
            account.stopped = pids
        elif not in_debt and account.stopped:
            processes.send(account.stopped, signal.SIGCONT)
            account.stopped = []

    def _check(self, slot: Slot, running: Running, account: CpuBudget, now: float) -> float:
        """Stop a task that is past its own limits. Returns the MB that its processes hold."""
        child = running.child
        held = max(
            processes.resident(child.pid), account.family_memory if account.counted_at > running.began else 0
        )
        running.peak = max(running.peak, held - child.resident)
        if running.timeout is not None and now - running.began > running.timeout:
            slot.stop(running, "timeout")
        elif running.memory is not None and running.peak > running.memory + MEMORY_SLACK:
            slot.stop(running, "memory")
        return max(0.0, held - child.empty)

    def _check_total(self, sizes: list[tuple[float, Slot, Running]]) -> None:
        self.memory_in_use = sum(size for size, _, running in sizes if not running.stop_reason)
        if self.memory_in_use > min(self._config.memory, self._room) + MEMORY_SLACK:
            size, slot, running = max(sizes, key=lambda entry: entry[0] - (entry[2].memory or 0))
            running.peak = max(running.peak, size)
            slot.stop(running, "memory")

    def _watch_disk(self) -> None:
        """In a thread of its own, since walking a large folder would hold up the throttle."""
        while True:
            time.sleep(DISK_PERIOD)
            self._sweep()
            sizes = [(_folder_size(s.scratch), s, running) for s in self._slots if (running := s.running)]
            written = sum(size for size, _, _ in sizes)
            if written >= 1 and written + sum(map(_folder_size, self._stored)) > self._config.disk:
                _, slot, running = max(sizes, key=lambda entry: entry[0])
                slot.stop(running, "disk")
