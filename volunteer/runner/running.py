"""One job, from its start on this node to its outcome."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from broker.common.messages.jobs import (
    Checkpoint,
    Ending,
    Fault,
    Job,
    Outcome,
    Payload,
    Update,
    blobs_of,
    fetched_name,
)
from broker.common.units import LARGEST
from volunteer.runner.cache import Cache
from volunteer.runner.child import Died, RunnerProcess
from volunteer.runner.protocol import Reply

SAVING_SHARE = 0.04  # of a task's time, at most, goes to checkpoints


class Running:
    """A job that has started, whether it runs now or is suspended. Its times leave suspensions out."""

    def __init__(self, job: Job, child: RunnerProcess, cache: Cache, began: float | None = None) -> None:
        self.job, self.child, self._cache = job, child, cache
        self.began = time.monotonic() if began is None else began
        self.peak = self.held = 0.0  # MB: the most that it has grown by, and what it holds now
        self._peaked_at, self._over = 0.0, False
        self.stop_reason: Ending | None = None
        self.suspended_at: float | None = None
        self._suspensions: list[tuple[float, float]] = []
        self._suspended_for = 0.0
        self._told: tuple[int, float | None] = (0, None)  # the length of its output, and its progress
        self._checkpoint_at: float | None = job["checkpoint_every"]  # None while one is due or on its way
        self._checkpoint: Checkpoint | None = None  # saved, and not yet reported
        self._next_checkpoint = 0.0

    def run_time(self, now: float) -> float:
        return max((self.suspended_at or now) - self.began - self._suspended_for, 1e-6)

    def _unsuspended(self, start: float, end: float) -> float:
        """The runner's own clock goes on while it is suspended."""
        pauses = ((self.began + offset, self.began + offset + length) for offset, length in self._suspensions)
        return end - start - sum(max(min(end, until) - max(start, since), 0.0) for since, until in pauses)

    def suspend(self) -> None:
        self.child.pause("suspended")
        self.suspended_at = time.monotonic()

    def resume(self) -> None:
        if (since := self.suspended_at) is not None:
            length = time.monotonic() - since
            self._suspensions.append((since - self.began, length))
            self._suspended_for += length
            self.suspended_at = None
            self.child.resume("suspended")

    def stop(self, reason: Ending) -> None:
        self.stop_reason = self.stop_reason or reason
        self.child.kill()

    def saw_memory(self, held: float) -> None:
        """The MB that its runner holds, with all that it started."""
        self.held = max(0.0, held - self.child.empty)
        if (growth := held - self.child.resident) > self.peak:
            self._peaked_at, self.peak = time.monotonic(), growth

    def update(self) -> Update | None:
        (printed, length), progress = self.child.printed.since(self._told[0]), self.child.progress()
        if self._over or (length, progress) == self._told:  # its runner may have another job by now
            return None
        self._told = (length, progress)
        return Update(self.job["id"], printed, length, progress)

    def ask_for_checkpoint(self, now: float, at_once: bool = False) -> None:
        """If one is due."""
        if at_once:
            self._next_checkpoint = 0.0
        if self._checkpoint_at is not None and (at_once or self.run_time(now) >= self._checkpoint_at):
            self._checkpoint_at = None
            self.child.ask_for_checkpoint()

    def saved_checkpoint(self, reply: Reply) -> None:
        now = time.monotonic()
        run_time, saving = self.run_time(now), self._unsuspended(now - _amount(reply.load_time), now)
        self._next_checkpoint = run_time + max(self.job["checkpoint_every"], saving / SAVING_SHARE)
        self._checkpoint = Checkpoint(self.job["id"], self._take_payload(reply, "checkpoint"), run_time)

    def take_checkpoint(self) -> Checkpoint | None:
        checkpoint, self._checkpoint = self._checkpoint, None
        return checkpoint

    def checkpoint_fetched(self) -> None:
        self._checkpoint_at = self._next_checkpoint

    def _take_payload(self, reply: Reply, kind: Literal["result", "checkpoint"]) -> Payload:
        """Moves its blobs out of the task's reach. The task could have written the reply itself."""
        payload = Payload()
        if reply.value is not None:
            payload["value"] = reply.value
        elif reply.blob:
            payload["digest"], payload["size"] = reply.blob
        if reply.files:
            payload["files"] = reply.files
        for digest, size in blobs_of(payload).items():
            path = self.child.scratch.out / digest
            try:
                if (
                    not re.fullmatch("[0-9a-f]{64}", digest)
                    or path.is_symlink()
                    or path.stat().st_size != size
                ):
                    raise Died
                path.rename(self._cache.outbox / fetched_name(kind, self.job["id"], digest))
            except OSError:
                raise Died from None
        return payload

    def outcome(self, reply: Reply, at: float | None = None) -> Outcome:
        """`at` is when its runner went on to another job. Raises `Died` if the reply is not true."""
        outcome = self.ended(reply.ending if reply.ending != "checkpoint" else "crashed", at)
        outcome.update(self._take_payload(reply, "result"))  # type: ignore[typeddict-item]
        outcome["cpu_time"] = _amount(reply.cpu_time)
        outcome["load_time"] = max(self._unsuspended(self.began, self.began + _amount(reply.load_time)), 0.0)
        seen = self.peak if at is None or self._peaked_at <= at else 0.0
        outcome["peak_memory"] = max(seen, _amount(reply.peak_memory))
        if error := reply.fault:
            outcome["fault"] = Fault(type=error.type, message=error.message, traceback=error.traceback)
        elif reply.ending in ("raised", "missing"):
            raise Died
        return outcome

    def ended(self, ending: Ending, at: float | None = None) -> Outcome:
        self._over, run_time = True, self.run_time(time.monotonic() if at is None else at)
        outcome = Outcome(id=self.job["id"], ending=ending, run_time=run_time, peak_memory=self.peak)
        if self._suspensions:
            outcome["suspended"] = self._suspensions
        if unreported := self.take_checkpoint():
            self._cache.drop(
                [fetched_name("checkpoint", unreported.id, d) for d in blobs_of(unreported.payload)]
            )
        return outcome


@dataclass(eq=False, slots=True)
class Entry:
    """A job in a slot's queue."""

    job: Job
    deliver: Callable[[Outcome], None]
    before: int | None = None  # the job that it was sent ahead of
    running: Running | None = None  # once it has started


def _amount(value: float) -> float:
    return min(max(value, 0.0), LARGEST)
