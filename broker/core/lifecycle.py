"""Admits tasks, prices their attempts, and gives each task its one final state."""

import copy
import heapq
import math
from collections.abc import Sequence

from broker.common.messages.jobs import Ending, Fault, Inputs, Outcome
from broker.core import billing
from broker.core.acceptance import AcceptedWork
from broker.core.commands import Abort, Command, FindInputs, RecordAttempt, RecordResult
from broker.core.finish_by import FinishBy, batch_end
from broker.core.fleet import Fleet, is_sized, sure_work, work_of
from broker.core.graph import Graph
from broker.core.model import (
    Answer,
    Attempt,
    Batch,
    Blob,
    CoreConfig,
    FinalState,
    Node,
    Place,
    Task,
    disk_needed,
    guest_allowed,
    tier_allows,
)
from broker.core.setups import Setups, could_run, install_fault
from broker.core.waiting import Waiting
from broker.scheduling import costs

ADMITTED_AT_ONCE = 2000  # so that no one event holds up the broker
FEW, URGENT = 10, 2.0  # a batch of so few tasks, due in so many seconds, is urgent
URGENT_MEMORY = 5.0  # seconds for which more such are expected
ANY_NODE = ""  # stands for the nodes that were there before the broker started


def reason(kind: str, message: str) -> Fault:
    return Fault(type=kind, message=message, traceback="")


class Lifecycle:
    """The unfinished batches and attempts, from admission to their final state."""

    def __init__(self, config: CoreConfig, fleet: Fleet, waiting: Waiting, commands: list[Command]) -> None:
        self.urgent_until = -math.inf  # more urgent tasks are to be expected until then
        self.answers: set[int] = set()  # the attempts whose results wait for a verdict
        self._members_check = config.members_check
        self.batches: dict[str, Batch] = {}
        self.attempts: dict[int, Attempt] = {}  # sent and not yet heard of
        self.expiries: list[tuple[float, int, Task]] = []
        self.absent: dict[str, tuple[float, Node | None]] = {}  # nodes that may be back, and until when
        self._fleet, self._waiting, self._commands = fleet, waiting, commands
        self.accepted = AcceptedWork(fleet)
        self.graph = Graph(waiting)
        self.finish_by = FinishBy(fleet, waiting)
        self.setups = Setups(fleet, waiting, commands)

    def receive(self, batch: Batch, tasks: Sequence[Task], now: float) -> None:
        if batch.unfinished and batch.id not in self.batches:
            self.batches[batch.id] = batch
            self._fleet.shares.batch_began(batch)
        consents = not batch.guests and any(task.wants.guests for task in tasks)
        batch.guests |= consents
        if tasks and (consents or not batch.tasks):
            self.setups.batch_began(batch, tasks[0].wants.environment, now)
        if 0 < batch.unfinished <= FEW and any(task.due < now + URGENT for task in tasks):
            self.urgent_until = now + URGENT_MEMORY
        self.check_budget(batch)
        self.accepted.add(tasks, now)
        for task in tasks:
            batch.tasks[task.id] = task
            if task.parents:
                self.graph.add(task)
        for task in tasks:  # only now, since one may end at once, and its children must hear of that
            self.admit(task, now)
        self.finish_by.add(batch, tasks)

    def admit(self, task: Task, now: float) -> None:
        """Put a task where it should wait."""
        fleet, waiting = self._fleet, self._waiting
        waiting.move(task, Place.ADMITTING)
        if task.batch.stopped:
            return self.finish(task, "cancelled", now, reason("Cancelled", task.batch.stopped))
        if task.doom:
            return self.finish(task, "failed", now, task.doom)
        if task.deadline is None and task.batch.finish_by is not None:  # it is about to be given one
            return waiting.move(task, Place.HELD)
        if task.waits or (task.takes_inputs and task.inputs is None):
            if not task.waits:
                self._commands.append(FindInputs(task))
            return waiting.move(task, Place.HELD)
        if task.answers:
            self._choose_checkers(task)
        if task.booking and not task.answers and self.finish_by.keeps_back(task, now):
            return None
        task.needs = fleet.needs_of(task)
        if task.drop and task.own_deadline is not None and not task.expiry_set:
            task.expiry_set = True
            heapq.heappush(self.expiries, (self._latest_start(task), task.id, task))
        if not fleet.fits_somewhere(task):
            if (fault := self._unrunnable(task)) and not self.awaits_absent(task):
                return self.finish(task, "failed", now, fault)
            waiting.block(task)
            self.setups.look_again(now)
        elif task.wants.cores > 1:
            waiting.hold_wide(task)
        elif task.deadline is None:
            waiting.hold_open(task)
        elif is_sized(task):
            work = work_of(task)
            waiting.queue(task, task.accepted_work if work == task.accepted_work else work)  # saves memory
            waiting.arrivals = True
        else:
            waiting.hold_unsized(task)

    def _choose_checkers(self, task: Task) -> None:
        """Guests that share a ticket or an address with one that has answered, only if nobody else could."""
        guests = [answer.guest for answer in task.answers if answer.guest]
        if self._members_check or len(guests) < len(task.answers):
            task.wants = task.wants._replace(guests=False)
            return
        keys = frozenset(guest.key for guest in guests)
        tickets, addresses = {guest.ticket for guest in guests}, {guest.address for guest in guests}
        for owners in (keys | tickets | addresses, keys | addresses, keys | tickets, keys):
            task.wants = task.wants._replace(apart_from=owners)
            if any(guest_allowed(task.wants, n) and could_run(task, n) for n in self._fleet.nodes.values()):
                return

    def hold_answer(self, answer: Answer, now: float) -> None:
        """Its attempt is recorded when the task ends, by when it is known whether it is to be paid for."""
        task = answer.attempt.task
        self._abort(task, now)
        task.answers += (answer,)
        self.answers.add(answer.attempt.id)

    def _abort(self, task: Task, now: float) -> None:
        for attempt in task.attempts:
            self.abort(attempt, now)

    def abort(self, attempt: Attempt, now: float) -> None:
        self.close(attempt, "cancelled", now)
        self._commands.append(Abort(attempt.slot.node.name, [attempt.id]))
        self.check_budget(attempt.task.batch)

    def inputs_found(self, task: Task, blobs: tuple[Blob, ...], inputs: Inputs, now: float) -> None:
        if task.place is Place.HELD and task.inputs is None:
            at = len(task.blobs) - (len(task.portable.blobs) if task.portable else 0)
            task.blobs, task.inputs = task.blobs[:at] + blobs + task.blobs[at:], inputs
            task.wants = task.wants._replace(disk=disk_needed(task.blobs))
            self.admit(task, now)

    def admit_some(self, now: float) -> None:
        admitting = self._waiting.admitting
        for _ in range(min(len(admitting), ADMITTED_AT_ONCE)):
            stamp, task = admitting.popleft()
            if task.stamp == stamp:
                self.admit(task, now)

    def _unrunnable(self, task: Task) -> Fault | None:
        """A fault if every node that is large enough has been tried, and lacks what the task needs."""
        wants = task.wants
        if not wants.environment and not task.lacking:
            return None
        fault = None
        for node in (node for node in self._fleet.nodes.values() if tier_allows(wants, node)):
            if could_run(task, node):
                return None
            if node.name in wants.excluded:
                fault = task.lacking
            elif (task.memory or 0.0) <= node.memory:
                fault = fault or install_fault(task, node)
        return fault

    def awaits_absent(self, task: Task) -> bool:
        """Whether a node that may be back soon could run it. If so, the first to rejoin must not fail it."""
        return any(node is None or could_run(task, node) for _, node in self.absent.values())

    def give_up_on_absent(self, now: float) -> float:
        """Returns when to do so next."""
        for name in [name for name, (until, _) in self.absent.items() if until <= now]:
            del self.absent[name]
            for task in [
                task
                for task in self._waiting.blocked.values()
                if task.lacking or task.wants.environment or task.answers
            ]:
                self._waiting.reconsider(task)
        return min((until for until, _ in self.absent.values()), default=math.inf)

    def _latest_start(self, task: Task) -> float:
        """After this time not even the best node, were it free, could meet the task's deadline."""
        table = self._fleet.table
        if not (work := sure_work(task)) or not self._fleet.fits_somewhere(task):
            return task.own_due
        times = work / table.columns.mips + table.columns.round_trip
        return task.own_due - float(times[table.allowed(task.needs)].min())

    def expire_due(self, now: float) -> None:
        for _ in range(ADMITTED_AT_ONCE):
            if not self.expiries or self.expiries[0][0] > now:
                return
            task = heapq.heappop(self.expiries)[2]
            if task.place in (Place.SENT, Place.DONE):
                task.expiry_set = False
            elif (latest_start := self._latest_start(task)) > now:
                heapq.heappush(self.expiries, (latest_start, task.id, task))
            else:
                self.expire(task, now)

    def expire(self, task: Task, now: float) -> None:
        task.estimate.unchecked += now < task.own_due
        message = f"dropped after {now - task.received:.3g} s: it could no longer meet its deadline"
        self.finish(task, "expired", now, reason("Expired", f"{message} of {task.own_deadline:g} s"))

    def stop(self, batch: Batch, why: str) -> None:
        """Cancel all that is waiting, and whatever comes back to wait."""
        batch.stopped = batch.stopped or why
        for task in batch.tasks.values():
            if task.place is not Place.SENT:
                self._waiting.reconsider(task)

    def close(
        self,
        attempt: Attempt,
        ending: Ending,
        now: float,
        outcome: Outcome | None = None,
        record: bool = True,
    ) -> None:
        """Price an attempt. Without an outcome, its run time is taken from the broker's own clock."""
        task, slot = attempt.task, attempt.slot
        task.attempts = tuple(other for other in task.attempts if other is not attempt)
        attempt.ending = ending
        if outcome:
            billing.time_from_outcome(attempt, outcome, now)
        else:
            billing.time_from_clock(attempt, attempt.run_time_at(now), slot.attempts[0] is attempt, now)
        if attempt.run_time and slot.attempts[0] is attempt:
            slot.ran_until = (
                attempt.start + attempt.run_time + sum(length for _, length in attempt.suspensions)
            )
        if record and not attempt.run_time and attempt.input <= task.input:  # nor did it take blobs there
            return
        if not slot.node.guest or not record:  # a guest is paid only for an answer
            billing.price(attempt)
        task.batch.spent += attempt.computation_cost + attempt.communication_cost
        if record:
            self._record(attempt, outcome)

    def _record(self, attempt: Attempt, outcome: Outcome | None) -> None:
        record = RecordAttempt(attempt, None, None)
        if outcome:
            record.fault, record.differences = outcome.get("fault"), outcome.get("differences")
            record.printed, record.printed_length = outcome.get("printed"), outcome.get("printed_length")
        self._commands.append(record)

    def if_interrupted(self, now: float, least: float) -> list[Attempt]:
        """Copies of the attempts that have run for `least` seconds, priced as if they ended now."""
        copies = []
        for slot in (slot for node in self._fleet.nodes.values() if not node.guest for slot in node.slots):
            for attempt in slot.attempts[:1] if slot not in self._fleet.suspended else slot.attempts:
                if attempt.ending is None and (run_time := attempt.run_time_at(now)) >= least:
                    copies.append(copied := copy.copy(attempt))
                    copied.ending = "returned"
                    billing.time_from_clock(copied, run_time, True, now)
                    billing.price(copied)
        return copies

    def check_budget(self, batch: Batch) -> None:
        if batch.budget is not None and batch.spent >= batch.budget and not batch.stopped:
            self.stop(batch, f"its batch's budget of {batch.budget:g} is spent")

    def finish(
        self,
        task: Task,
        state: FinalState,
        now: float,
        fault: Fault | None = None,
        node: str | None = None,
        outcome: Outcome | None = None,
    ) -> None:
        if task.attempts:
            self._abort(task, now)
        answers, task.answers = task.answers, ()
        for answer in answers:
            answer.attempt.verdict = answer.attempt.verdict or "unconfirmed"
            self.answers.discard(answer.attempt.id)
            self._record(answer.attempt, answer.outcome)
        self._waiting.move(task, Place.DONE)
        batch = task.batch
        self.accepted.remove(task)
        del batch.tasks[task.id]
        batch.unfinished -= 1
        if not batch.unfinished:
            del self.batches[batch.id]
            self._fleet.shares.batch_ended(batch)
            self.setups.batch_ended(batch, task.wants.environment)
        response = now - task.received if state in ("succeeded", "failed") else None
        met, violation = None, 0.0
        if task.own_deadline is not None:
            met = state == "succeeded" and now - task.received <= task.own_deadline
            if response is not None:
                violation = costs.violation_cost(response, task.own_deadline, task.qos, task.penalty)
        if end := batch_end(task, now, ran=response is not None):
            violation += end.lateness_cost
        self._commands.append(
            RecordResult(task, state, response, met, violation, fault, node, outcome, end, answers)
        )
        self.finish_by.ended(task, self.graph.children.get(task.id, ()))
        if self.graph.children:
            self.graph.ended(task, state, fault)
