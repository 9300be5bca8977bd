"""Holds running tasks to the owner's CPU share and memory, and to their timeouts. Needs no root."""

import math
import threading
import time
from dataclasses import dataclass, field

from broker.common.messages.attempts import Ending, NodeConfig
from broker.common.system import processes
from volunteer.runner.limits.starvation import Starvation
from volunteer.runner.slots.child import RunnerProcess
from volunteer.runner.slots.leftovers import SMALL_MEMORY
from volunteer.runner.slots.runners import Runners
from volunteer.runner.slots.running import Running
from volunteer.runner.slots.slot import Slot

THROTTLED_TICK, TICK = 0.004, 0.015
FAMILY_PERIOD = 0.06
CATCH_UP = 0.25  # seconds of its share that a task kept off the CPU by others may make up
MEMORY_SLACK = 32.0  # MB over a stated size, for imports and the copy that pickling makes
RESERVED_MEMORY = 100.0  # MB of the machine's memory that tasks leave free, whatever its owner offered


@dataclass
class CpuBudget:
    """The CPU time that a slot may still use.

    When it is negative, the slot's processes are stopped until its share has made up the difference.
    """

    name: str
    share: float
    credit: float = 0.0
    child: RunnerProcess | None = None
    stopped: set[RunnerProcess] = field(default_factory=set)
    family: list[int] = field(default_factory=list)
    family_memory: float = 0.0
    counted_at: float = 0.0
    starvation: Starvation = field(default_factory=Starvation)


def stop(slot: Slot, running: Running, ending: Ending) -> None:
    slot.end(lambda entry: entry.running is running, ending)


class Governor:
    """A thread that watches the running tasks, and pauses or stops those past a limit."""

    def __init__(
        self, config: NodeConfig, slots: list[Slot], runners: Runners, busy: threading.Event
    ) -> None:
        self._config, self._slots, self._runners, self._busy = config, slots, runners, busy
        self._budgets = [CpuBudget(f"share of slot {n}", config.share) for n in range(len(slots))]
        self._started: list[Running] = []  # the attempts that had started when free memory was last measured
        self._room = math.inf  # MB that all tasks together may hold
        threading.Thread(target=self._govern, daemon=True).start()

    def saw_free_memory(self, free: float) -> float:
        """Record the machine's free MB. Returns the MB that tasks could take now, counting what they hold."""
        self._started = [one for slot in self._slots for one in slot.started()]
        held = sum(one.held for one in self._started if not one.stop_reason) + self._runners.idle_memory()
        self._room = max(free + held - RESERVED_MEMORY, 0.0)
        return min(self._config.memory, free + held)

    def _govern(self) -> None:
        last = time.monotonic()
        while True:
            self._busy.clear()
            working = any(slot.running or slot.benchmarking for slot in self._slots)
            if not working and not any(budget.stopped for budget in self._budgets):
                self._busy.wait()
                idle, last = time.monotonic() - last, time.monotonic()
                for budget in self._budgets:
                    budget.credit = min(budget.credit + idle * budget.share, 0.0)
            time.sleep(self._pause())
            now, running = time.monotonic(), []
            for slot, budget in zip(self._slots, self._budgets, strict=True):
                if one := slot.running:
                    one.look(now)
                self._throttle(slot, budget, now, now - last)
                if one and one is slot.running and one.child is budget.child:
                    self._check(slot, one, budget, now)
                    running.append((slot, one))
            self._check_total(running)
            last = now

    def _pause(self) -> float:
        if self._config.share >= 1:
            return TICK
        waits = (
            -budget.credit / budget.share if budget.stopped else THROTTLED_TICK
            for slot, budget in zip(self._slots, self._budgets, strict=True)
            if slot.running or slot.benchmarking or budget.stopped
        )
        return min(max(min(waits, default=THROTTLED_TICK), 0.001), 0.05)

    def _throttle(self, slot: Slot, budget: CpuBudget, now: float, elapsed: float) -> None:
        running, child, spent = slot.running, slot.child, 0.0
        share = budget.share = self._config.share * (running.spec["cores"] if running else 1)
        if child is not budget.child:
            budget.child, budget.family, budget.family_memory, budget.counted_at = child, [], 0.0, 0.0
        if child and child.user is slot:
            if running and now - budget.counted_at >= FAMILY_PERIOD:
                budget.family = processes.descendants(child.pid)
                budget.family_memory = processes.tree_memory(child.pid) if budget.family else 0.0
                budget.counted_at = now
            used = processes.cpu_time(child.pid, budget.family)
            # A child's time vanishes when it exits and comes back when it is waited for: count it once.
            spent, child.cpu_counted = max(0.0, used - child.cpu_counted), max(used, child.cpu_counted)
        most = CATCH_UP * share if running or slot.benchmarking else 0
        budget.credit = min(budget.credit + elapsed * share - spent, most)
        # A whole core is only exceeded by threads or children; do not stop a task over clock jitter.
        slack = 0.0 if budget.stopped else max(0.05 * (self._config.share >= 1), 4 * processes.CPU_TICK)
        if budget.credit >= -slack:
            while budget.stopped:
                budget.stopped.pop().resume(budget.name)
        elif child and child.user is slot and child not in budget.stopped:
            child.pause(budget.name)
            budget.stopped.add(child)

    def _check(self, slot: Slot, running: Running, budget: CpuBudget, now: float) -> None:
        """Stop a task that is past its own limits."""
        child, memory = running.child, running.spec["memory"]
        held = max(
            processes.resident(child.pid), budget.family_memory if budget.counted_at > running.began else 0
        )
        running.saw_memory(held)
        running.ask_for_checkpoint(now)
        budget.starvation.look(running, budget.family, self._config.share, now)
        if running.is_past_timeout(now):
            stop(slot, running, "timeout")
        elif memory is not None and running.peak > memory + MEMORY_SLACK:
            stop(slot, running, "memory")

    def _check_total(self, running: list[tuple[Slot, Running]]) -> None:
        holders = {one for _, one in running}.union(one for one in self._started if one.suspended_at)
        held = sum(one.held for one in holders if not one.stop_reason)
        most = min(self._config.memory, self._room) + MEMORY_SLACK
        if not running or held + self._runners.idle_memory() <= most or self._runners.free_memory():
            return
        slot, one = max(running, key=lambda pair: pair[1].held - (pair[1].spec["memory"] or 0))
        leftovers = one.child.leftovers
        one.crowded_out = leftovers.memory - leftovers.initializer > SMALL_MEMORY
        one.peak = one.peak if one.crowded_out else max(one.peak, one.held)
        stop(slot, one, "returned" if one.crowded_out else "memory")
