"""Stand-ins for volunteers, which answer the core as real ones do.

Times are on the sender's clock, as in the core: a command takes effect when it is sent, and the whole round
trip passes on the way back.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from broker.common.messages.jobs import Ending, Outcome
from broker.simulation.clock import Clock
from broker.simulation.scenario import ScenarioNode, ScenarioTask


@dataclass(eq=False)
class _Job:
    attempt: int
    task: ScenarioTask
    began: float | None = None


class VirtualNode:
    """Runs each attempt for its task's true work ÷ the node's speed."""

    def __init__(self, node: ScenarioNode, clock: Clock, tell: Callable[[list[Outcome]], None]) -> None:
        self.node = node
        self.present = True
        self._clock, self._tell = clock, tell
        self._queues: list[deque[_Job]] = [deque() for _ in range(node.slots)]  # the first is running
        self._slot_of: dict[int, int] = {}  # by attempt, until it ends

    def run(self, slot: int, attempts: list[tuple[int, ScenarioTask]], start_timeout: float | None) -> None:
        for attempt, task in attempts:
            self._queues[slot].append(_Job(attempt, task))
            self._slot_of[attempt] = slot
        self._start_next(slot)
        if start_timeout is not None:
            self._clock.at(
                self._clock.now + start_timeout, partial(self._hand_back, [a for a, _ in attempts])
            )

    def abort(self, attempts: list[int]) -> None:
        for attempt in attempts:
            if job := self._find(attempt):
                self._end(job, "cancelled", 0.0 if job.began is None else self._clock.now - job.began)

    def _hand_back(self, attempts: list[int]) -> None:
        for attempt in attempts:
            if (job := self._find(attempt)) and job.began is None:
                self._end(job, "returned", 0.0)

    def _find(self, attempt: int) -> _Job | None:
        if attempt not in self._slot_of:
            return None
        return next(job for job in self._queues[self._slot_of[attempt]] if job.attempt == attempt)

    def _start_next(self, slot: int) -> None:
        if self._queues[slot] and (job := self._queues[slot][0]).began is None:
            job.began = self._clock.now
            run_time = job.task.work / self.node.mips
            end = job.began + run_time + (job.task.input + job.task.output) / self.node.transfer_rate()
            self._clock.at(end, partial(self._end, job, "succeeded", run_time))

    def _end(self, job: _Job, ending: Ending, run_time: float) -> None:
        slot = self._slot_of.pop(job.attempt, None)
        if slot is None or not self.present:
            return
        self._queues[slot].remove(job)
        outcome = Outcome(id=job.attempt, ending=ending, run_time=run_time)
        if ending == "succeeded":
            outcome["peak_memory"], outcome["size"] = job.task.memory, round(job.task.output * 1e6)
        self._clock.at(self._clock.now + self.node.round_trip, partial(self._tell, [outcome]))
        self._start_next(slot)
