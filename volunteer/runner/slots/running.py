"""One attempt, from its start on this node to its outcome."""

import itertools
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from broker.common.messages.attempts import (
    LONGEST_LOAD,
    AttemptSpec,
    Checkpoint,
    Ending,
    Fault,
    Outcome,
    Payload,
    Update,
    blobs_of,
    fetched_name,
)
from broker.common.system import files, processes
from broker.common.task_context import LONGEST_MISS, MOST_MISSES
from broker.common.text.units import LARGEST
from volunteer.runner.environments.catalogue import Catalogue
from volunteer.runner.environments.provider import Unavailable
from volunteer.runner.outbox import Outbox, checkpoint_names
from volunteer.runner.protocol import Reply
from volunteer.runner.slots.child import Died, RunnerProcess

_installs = itertools.count()
SAVING_SHARE = 0.04  # the largest part of a task's time that may go to checkpoints
LONGEST_GAP = 2.0  # seconds between the governor's looks, beyond which the machine has been asleep
LEAST_TIMED = 0.05  # seconds; of a shorter attempt it cannot be told whether it waited
MOST_SUSPENSIONS = 100  # that are told apart
_NO_NEWS = (0, (None, ""), False, False)


class Running:
    """An attempt that has started, whether it runs now or is suspended. Its times leave suspensions out."""

    def __init__(
        self, spec: AttemptSpec, child: RunnerProcess, outbox: Outbox, began: float | None = None
    ) -> None:
        self.spec, self.child, self._outbox = spec, child, outbox
        self.began = time.monotonic() if began is None else began
        self.peak = self.held = 0.0  # MB: the most that it has grown by, and what it holds now
        self._peaked_at, self._has_ended = 0.0, False
        self.stop_reason: Ending | None = None
        self._cold, child.cold = child.cold, None
        self.initializing = bool(self._cold and spec["initializer"])
        self._init_time: float | None = None
        self._loaded = (0.0, child.cpu_counted)  # its run time and its runner's CPU time, once it had
        self.crowded_out = False  # it is stopped for what earlier attempts left in its runner
        self.suspended_at: float | None = None
        self._suspensions: list[tuple[float, float]] = []
        self._suspended_for = 0.0
        self._pauses: set[str] = set()
        self._pausing = threading.Lock()
        self.lacks = ""  # why it was stopped, if that was for want of a package
        self._looked_at: float | None = None  # by the governor, since it last began to run
        self.starving, self._starved, self._starved_reported = False, 0.0, 0.0
        # The length of its output, its progress, and whether it was installing or starving, as last reported.
        self._reported: tuple[int, tuple[float | None, str], bool, bool] = _NO_NEWS
        self._checkpoint_at = spec["checkpoint_every"]  # the run time at which the next is due
        self._checkpoint: Checkpoint | None = None  # saved, and not yet fetched
        self._checkpoint_asked = self._checkpoint_reported = False
        self._saving = threading.Lock()

    def run_time(self, now: float) -> float:
        return max((self.suspended_at or now) - self.began - self._suspended_for, 1e-6)

    def _unsuspended(self, start: float, end: float) -> float:
        """The seconds from `start` to `end`, less suspensions, which the runner's own clock includes."""
        pauses = ((self.began + offset, self.began + offset + length) for offset, length in self._suspensions)
        return end - start - sum(max(min(end, until) - max(start, since), 0.0) for since, until in pauses)

    def _leave_out(self, end: float, length: float) -> None:
        """The `length` seconds before `end` are no part of its run time. Call it with the lock held."""
        self._suspended_for += length
        if len(self._suspensions) >= MOST_SUSPENSIONS:
            self._suspensions[-1] = (self._suspensions[-1][0], self._suspensions[-1][1] + length)
        else:
            self._suspensions.append((max(end - length - self.began, 0.0), length))

    def look(self, now: float) -> None:
        """A long gap since the last look is a sleep that the clock counted, as a virtual machine's may."""
        with self._pausing:
            last, self._looked_at = self._looked_at, None if self.suspended_at else now
            if last is not None and now - last > LONGEST_GAP:
                used = max(processes.cpu_time(self.child.pid) - self.child.cpu_counted, 0.0)
                self._leave_out(now, max(now - last - used, 0.0))

    def starved(self, now: float, length: float) -> None:
        with self._pausing:
            if not self.suspended_at and not self._has_ended:
                self._starved += length
                self._leave_out(now, length)

    def suspend(self, reason: str = "suspended") -> None:
        if self._looked_at is not None:
            self.look(time.monotonic())
        with self._pausing:
            self._looked_at = None
            self._pauses.add(reason)
            self.child.pause(reason)
            self.suspended_at = self.suspended_at or time.monotonic()

    def resume(self, reason: str = "suspended") -> None:
        with self._pausing:
            if reason not in self._pauses:
                return
            self._pauses.remove(reason)
            if not self._pauses and (since := self.suspended_at) is not None:
                self._leave_out(now := time.monotonic(), now - since)
                self.suspended_at = None
            self.child.resume(reason)

    def supply(self, names: list[str]) -> None:
        """Have these packages installed. The attempt is suspended meanwhile, so the wait costs it nothing."""

        def install(catalogue: Catalogue, reason: str) -> None:
            try:
                if not catalogue.supply(names):
                    self.stop("returned")
            except (Unavailable, OSError) as error:
                self.lacks = f"a package that it looked for cannot be installed: {error}"
                self.stop("missing")
            finally:
                self.resume(reason)

        if catalogue := self.child.catalogue:
            self.suspend(reason := f"installing {next(_installs)}")
            threading.Thread(target=install, args=(catalogue, reason), daemon=True).start()

    def stop(self, reason: Ending) -> None:
        self.stop_reason = self.stop_reason or reason
        self.child.kill()

    def why_runner_ended(self) -> str:
        if self.crowded_out:
            return "what earlier tasks had left in the last one took room that a task needed"
        return "an earlier task had been stopped" if self.stop_reason else "an earlier task had crashed"

    def initialized(self, reply: Reply) -> None:
        now, child = time.monotonic(), self.child
        if self.initializing:
            self.initializing, self._init_time = False, self.run_time(now)
            self._loaded = (self._init_time, self._cpu_time())
            self._checkpoint_at += self._init_time
            child.leftovers.initialized(child.resident - child.empty)

    def is_past_timeout(self, now: float) -> bool:
        """Its initializer's time does not count, but has a limit of its own."""
        if (timeout := self.spec["timeout"]) is None:
            return False
        return self.run_time(now) > timeout + (LONGEST_LOAD if self.initializing else self._init_time or 0.0)

    def _cpu_time(self) -> float:
        return processes.cpu_time(self.child.pid, processes.descendants(self.child.pid))

    def saw_memory(self, held: float) -> None:
        """Record the MB that the attempt's runner and its descendants hold now."""
        self.held = max(0.0, held - self.child.empty)
        if (growth := held - self.child.resident + self.child.leftovers.initializer) > self.peak:
            self._peaked_at, self.peak = time.monotonic(), growth

    def progress(self) -> tuple[float | None, str]:
        return self.child.progress() or self._reported[1]

    def update(self) -> Update | None:
        (printed, length), progress = self.child.printed.since(self._reported[0]), self.progress()
        # Once it has ended, its runner may have another attempt.
        installing, starving = bool(self._pauses - {"suspended"}), self.starving and not self.suspended_at
        news, starved = (length, progress, installing, starving), self._starved - self._starved_reported
        if self._has_ended or (news == self._reported and not (installing or starving or starved)):
            return None
        self._reported, self._starved_reported = news, self._starved_reported + starved
        return Update(
            self.spec["id"], printed, length, progress[0], installing, starved, starving, values=progress[1]
        )

    def report_afresh(self) -> None:
        """What an earlier driver was told may not have reached the broker, or not outlived it."""
        self._reported, self._starved_reported, self._checkpoint_reported = _NO_NEWS, self._starved, False

    def ask_for_checkpoint(self, now: float, at_once: bool = False) -> None:
        """Ask the task for a checkpoint if one is due, or regardless with `at_once`.

        The last must have been fetched, unless the node has no link.
        """
        if at_once:
            self._checkpoint_at = 0.0
        free = not self._checkpoint_asked and (self._checkpoint is None or self._outbox.offline)
        if free and self.run_time(now) >= self._checkpoint_at:
            self._checkpoint_asked = True
            self.child.ask_for_checkpoint()

    def saved_checkpoint(self, reply: Reply) -> None:
        now = time.monotonic()
        run_time, saving = self.run_time(now), self._unsuspended(now - _amount(reply.load_time), now)
        self._checkpoint_at = run_time + max(self.spec["checkpoint_every"], saving / SAVING_SHARE)
        with self._saving:
            self._keep_checkpoint(
                Checkpoint(self.spec["id"], self._take_payload(reply, "checkpoint"), run_time)
            )
        self._checkpoint_asked = False

    def _keep_checkpoint(self, new: Checkpoint | None) -> None:
        if old := self._checkpoint:
            self._outbox.remove(checkpoint_names(old) - (checkpoint_names(new) if new else set()))
        self._checkpoint, self._checkpoint_reported = new, False

    def take_checkpoint(self) -> Checkpoint | None:
        """The one that is kept, if it is yet to be reported."""
        with self._saving:
            reported, self._checkpoint_reported = self._checkpoint_reported, True
            return None if reported else self._checkpoint

    def checkpoint_fetched(self, run_time: float) -> None:
        with self._saving:
            if self._checkpoint and self._checkpoint.run_time == run_time:
                self._keep_checkpoint(None)

    def _take_payload(self, reply: Reply, kind: Literal["result", "checkpoint"]) -> Payload:
        """Check the reply's blobs, which the task could have forged, and move them out of its reach."""
        payload = Payload()
        if reply.value is not None:
            payload["value"] = reply.value
        elif reply.blob:
            payload["digest"], payload["size"] = reply.blob
        if reply.files:
            payload["files"] = reply.files
        for digest, size in blobs_of(payload).items():
            path = self.child.scratch.made(kind, digest)
            try:
                if (
                    not re.fullmatch("[0-9a-f]{64}", digest)
                    or path.is_symlink()
                    or path.stat().st_size != size
                ):
                    raise Died
                files.replace(path, self._outbox.folder / fetched_name(kind, self.spec["id"], digest))
            except OSError:
                raise Died from None
        return payload

    def outcome(self, reply: Reply, at: float | None = None) -> Outcome:
        """The outcome that a reply describes. Raises `Died` if the reply is not valid.

        `at` is when the runner went on to another attempt, if it did.
        """
        if reply.ending == "checkpoint" or reply.ending == "initialized":
            raise Died
        outcome = self.ended(reply.ending, at)
        outcome.update(self._take_payload(reply, "result"))  # type: ignore[typeddict-item]
        outcome["cpu_time"] = _amount(reply.cpu_time)
        outcome["load_time"] = max(self._unsuspended(self.began, self.began + _amount(reply.load_time)), 0.0)
        seen = self.peak if at is None or self._peaked_at <= at else 0.0
        inherited = 0.0 if self._cold else self.child.leftovers.initializer
        outcome["peak_memory"] = max(seen, _amount(reply.peak_memory + inherited))
        length = outcome["run_time"] - self._loaded[0]
        if length > LEAST_TIMED and outcome["run_time"] - outcome["load_time"] > length / 2:
            busy = (self._cpu_time() - self._loaded[1]) / self.child.config.share
            outcome["waiting"] = min(max(1 - busy / length, 0.0), 1.0)
        if self.child.gpus:
            outcome["gpu"] = self.child.gpus[0].model
        if reply.missed:
            outcome["missed"] = [(kind, name[:LONGEST_MISS]) for kind, name in reply.missed[:MOST_MISSES]]
        if error := reply.fault:
            outcome["fault"] = Fault(type=error.type, message=error.message, traceback=error.traceback)
        elif reply.ending in ("raised", "missing"):
            raise Died
        return outcome

    def ended(self, ending: Ending, at: float | None = None) -> Outcome:
        now = time.monotonic() if at is None else at
        if self._looked_at is not None:
            self.look(now)
        self._has_ended, run_time = True, self.run_time(now)
        outcome = Outcome(id=self.spec["id"], ending=ending, run_time=run_time, peak_memory=self.peak)
        if self._suspensions:
            outcome["suspended"] = self._suspensions
        if self._cold:
            outcome["cold"] = self._cold
        if self._init_time is not None:
            outcome["init_time"] = self._init_time
        if self._starved:
            outcome["starved"] = self._starved
        if self._checkpoint:
            with self._saving:
                if self._checkpoint and ending != "succeeded":
                    outcome["saved"], self._checkpoint = self._checkpoint, None
                self._keep_checkpoint(None)
        return outcome


@dataclass(eq=False, slots=True)
class Entry:
    """An attempt in a slot's queue."""

    spec: AttemptSpec
    deliver: Callable[[Outcome], None]
    before: int | None = None  # the attempt that it was sent ahead of
    running: Running | None = None  # once it has started


def _amount(value: float) -> float:
    return min(max(value, 0.0), LARGEST)
