"""Stand-ins for volunteers, which answer the core as real ones do.

Times are on the sender's clock, as in the core: a command takes effect when it is sent, and the whole round
trip passes on the way back.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from broker.common.messages.jobs import Ending, Outcome
from broker.core import events
from broker.core.commands import Dispatch
from broker.simulation.clock import Clock
from broker.simulation.scenario import ScenarioNode, ScenarioTask


@dataclass(eq=False)
class _Job:
    attempt: int
    task: ScenarioTask
    run_time: float  # when it has run to its end
    length: float  # the same, with the time that its data travels
    ending: Ending = "succeeded"
    before: int | None = None  # the attempt that it was sent ahead of
    saved: float = 0.0  # how long it had run at its last checkpoint
    began: float | None = None
    since: float | None = None  # when it last began to run; None while it waits or is suspended
    ran: float = 0.0  # before that
    suspended: list[tuple[float, float]] = field(default_factory=list)
    turn: int = 0  # rises whenever it stops, which voids what was set to happen to it


class VirtualNode:
    """Runs each attempt for its task's true work ÷ the node's speed."""

    def __init__(
        self,
        node: ScenarioNode,
        clock: Clock,
        tell: Callable[[events.Event], None],
        save: Callable[[str, int, float], None],
        lie: Callable[[ScenarioNode, int], bytes | None],
    ) -> None:
        """`save` takes a checkpoint: the node's name, the attempt, and how long that had run.

        `lie` gives an attempt's result, if that is wrong. A right one has no value.
        """
        self.node = node
        self.present, self.frozen = True, False
        self._clock, self._tell, self._save, self._lie = clock, tell, save, lie
        self._queues: list[deque[_Job]] = [deque() for _ in range(node.slots)]  # the first is running
        self._slot_of: dict[int, int] = {}  # by attempt, until it ends

    def run(self, order: Dispatch, tasks: list[ScenarioTask]) -> None:
        slot, node = order.slot.number, self.node
        queue = self._queues[slot]
        place = len(queue)
        if order.before is not None:
            earlier = max((n + 1 for n, job in enumerate(queue) if job.before == order.before), default=0)
            place = next((n for n, job in enumerate(queue) if job.attempt == order.before), earlier)
            if not place:
                self._suspend(slot)
        for attempt, task in zip(order.attempts, tasks, strict=True):
            run_time = max(task.work - (attempt.resumes.work if attempt.resumes else 0.0), 0.0) / node.mips
            job = _Job(
                attempt.id, task, run_time, run_time + (task.input + task.output) / node.transfer_rate()
            )
            if task.timeout is not None and run_time > task.timeout:
                job.run_time, job.length, job.ending = task.timeout, task.timeout, "timeout"
            job.before = order.before
            queue.insert(place, job)
            self._slot_of[attempt.id], place = slot, place + 1
        self._start_next(slot)
        if order.start_timeout is not None:
            self._clock.at(
                self._clock.now + order.start_timeout,
                partial(self._hand_back, [a.id for a in order.attempts]),
            )

    @property
    def busy(self) -> bool:
        return bool(self._slot_of)

    def freeze(self) -> None:
        self.frozen = True
        for slot in range(self.node.slots):
            self._suspend(slot)

    def thaw(self) -> None:
        self.frozen = False
        for slot in range(self.node.slots):
            self._start_next(slot)

    def put_first(self, attempt: int) -> None:
        if job := self._find(attempt):
            self._suspend(slot := self._slot_of[attempt])
            self._queues[slot].remove(job)
            self._queues[slot].appendleft(job)
            self._start_next(slot)

    def abort(self, attempts: list[int]) -> None:
        for attempt in attempts:
            if job := self._find(attempt):
                self._end(job, job.turn, "cancelled")

    def _hand_back(self, attempts: list[int]) -> None:
        for attempt in attempts:
            if (job := self._find(attempt)) and job.began is None:
                self._end(job, job.turn, "returned")

    def _find(self, attempt: int) -> _Job | None:
        if attempt not in self._slot_of:
            return None
        return next(job for job in self._queues[self._slot_of[attempt]] if job.attempt == attempt)

    def _ran(self, job: _Job) -> float:
        return job.ran + (0.0 if job.since is None else self._clock.now - job.since)

    def _suspend(self, slot: int) -> None:
        if self._queues[slot] and (job := self._queues[slot][0]).since is not None:
            job.ran, job.since, job.turn = self._ran(job), None, job.turn + 1

    def _start_next(self, slot: int) -> None:
        if not self.frozen and self._queues[slot] and (job := self._queues[slot][0]).since is None:
            now = job.since = self._clock.now
            if job.began is None:
                job.began = now
            else:
                stopped = job.ran + sum(length for _, length in job.suspended)
                job.suspended.append((stopped, max(now - job.began - stopped, 0.0)))
            self._clock.at(now + job.length - job.ran, partial(self._end, job, job.turn, job.ending))
            self._plan_checkpoint(job)

    def _plan_checkpoint(self, job: _Job) -> None:
        if (every := job.task.checkpoint_every) and job.saved + every < job.run_time:
            due = self._clock.now + job.saved + every - self._ran(job)
            self._clock.at(due, partial(self._checkpoint, job, job.turn, job.saved + every))

    def _checkpoint(self, job: _Job, turn: int, ran: float) -> None:
        if turn == job.turn and self.present and job.attempt in self._slot_of:
            job.saved = ran
            self._plan_checkpoint(job)
            self._save(self.node.name, job.attempt, ran)

    def _end(self, job: _Job, turn: int, ending: Ending) -> None:
        if turn != job.turn or not self.present or (slot := self._slot_of.pop(job.attempt, None)) is None:
            return
        self._queues[slot].remove(job)
        outcome = Outcome(id=job.attempt, ending=ending, run_time=min(self._ran(job), job.run_time))
        if ending == "succeeded":
            outcome["run_time"] = job.run_time
            outcome["peak_memory"], outcome["size"] = job.task.memory, round(job.task.output * 1e6)
            if self.node.wrong and (value := self._lie(self.node, job.attempt)):
                outcome["value"] = value
        if job.suspended:
            outcome["suspended"] = job.suspended
        self._clock.at(
            self._clock.now + self.node.round_trip, partial(self._tell, events.AttemptsEnded([outcome]))
        )
        self._start_next(slot)
