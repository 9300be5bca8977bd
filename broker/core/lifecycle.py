"""Admits tasks, prices their attempts, and gives each task its one final state."""

import heapq
import itertools
import math
from collections.abc import Sequence

from broker.common.messages.attempts import Ending, Fault, Inputs, Outcome
from broker.core import billing
from broker.core.commands import Abort, CachedResult, Command, FindInputs, RecordAttempt, RecordResult
from broker.core.placement.fit import could_run, unrunnable
from broker.core.placement.fleet import Fleet
from broker.core.placement.reasons import why_waiting
from broker.core.placement.setups import Setups
from broker.core.placement.slot_figures import speeds_for
from broker.core.prediction.acceptance import AcceptedWork
from broker.core.prediction.work import is_sized, sure_work, work_of
from broker.core.specs import NO_LINKS, BatchSpec, Blob, CoreConfig, TaskSpec, UncheckedResult
from broker.core.state.attempt import Answer, Attempt
from broker.core.state.batch import Batch
from broker.core.state.estimate import Estimator
from broker.core.state.node import Node
from broker.core.state.task import FinalState, Task, build_tasks, disk_needed
from broker.core.state.transitions import TaskState, Wait
from broker.core.state.unchecked import UncheckedResults
from broker.core.state.waiting import Waiting
from broker.core.workflows.dependencies import Graph
from broker.core.workflows.finish_by import FinishBy, batch_end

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
        self.answers: dict[int, Answer] = {}  # those that wait for a verdict, by attempt
        self.unchecked = UncheckedResults()
        self.members_check = config.members_check
        self.batches: dict[str, Batch] = {}
        self.attempts: dict[int, Attempt] = {}  # sent and not yet heard of
        self.set_aside: dict[Task, list[Attempt]] = {}  # those of them that their tasks no longer wait for
        self.expiries: list[tuple[float, int, Task]] = []
        self._expiring: set[Task] = set()  # those that have an entry there
        self.absent: dict[str, tuple[float, Node | None]] = {}  # nodes that may be back, and until when
        self._fleet, self._waiting, self._commands = fleet, waiting, commands
        self.accepted = AcceptedWork()
        self.estimator = Estimator()
        self.graph = Graph(waiting)
        self.finish_by = FinishBy(fleet, waiting)
        self.setups = Setups(fleet, waiting, commands)

    def begin(self, spec: BatchSpec, unchecked: Sequence[UncheckedResult]) -> Batch:
        batch = Batch.of(spec)
        if batch.unfinished:
            self.batches[batch.id] = batch
            self._fleet.shares.batch_began(batch)
            for guest, task in unchecked:
                self.unchecked.add(guest, batch, task)
        return batch

    def under_way(self, node: str, number: int) -> Attempt | None:
        """The attempt, if it is on this node and has not been closed."""
        attempt = self.attempts.get(number)
        reachable = attempt and attempt.ending is None and attempt.loss is None
        return attempt if attempt and reachable and attempt.slot.node.name == node else None

    def receive(self, batch: Batch, specs: Sequence[TaskSpec], now: float) -> list[Task]:
        tasks = build_tasks(batch, specs, self.estimator.of)
        for wants in {id(task.wants): task.wants for task in tasks}.values():
            if wants.environment and (known := batch.environments.get(wants.environment)) is not True:
                batch.environments[wants.environment] = for_guests = wants.guests and not wants.secret
                if known != for_guests:
                    self.setups.batch_began(batch, wants.environment, now)
        if 0 < batch.unfinished <= FEW and any(task.due < now + URGENT for task in tasks):
            self.urgent_until = now + URGENT_MEMORY
        self.check_budget(batch)
        self.accepted.add(tasks, self._fleet.table.columns, now)
        for task in tasks:
            batch.tasks[task.id] = task
            if task.options.initializer:
                self._fleet.warmth.add(task)
            if task.spec.links is not NO_LINKS:
                self.graph.add(task)
                self.unchecked.forget_tasks(task.spec.links.ended_parents)
        for task in tasks:  # only now, since one may end at once, and its children must hear of that
            self.admit(task, now)
        self.finish_by.add(batch, tasks)
        return tasks

    def admit(self, task: Task, now: float) -> None:
        """Put a task where it should wait."""
        fleet, waiting = self._fleet, self._waiting
        waiting.move(task, TaskState.ADMITTING)
        if task.batch.stopped:
            return self.finish(task, "cancelled", now, reason("Cancelled", task.batch.stopped))
        dependencies = task.dependencies
        if dependencies.failed_dependency:
            return self.finish(task, "failed", now, dependencies.failed_dependency)
        if dependencies.unfinished:
            self._expire_in_time(task)
            return waiting.wait(task, Wait.PARENTS)
        if task.deadline is None and task.batch.finish_by is not None:
            return waiting.wait(task, Wait.DEADLINE)
        links = task.spec.links
        looks_up = task.options.cache and links is not NO_LINKS
        if (links.takes_inputs or looks_up) and dependencies.inputs is None:
            self._commands.append(FindInputs(task))
            return waiting.wait(task, Wait.INPUTS)
        if task.answers:
            self.choose_checkers(task)
        if task.booking and not task.answers and self.finish_by.keeps_back(task, now):
            return None
        task.needs = fleet.needs_of(task)
        self._expire_in_time(task)
        if not fleet.fits_somewhere(task):
            if (fault := unrunnable(task, fleet.nodes.values())) and not self.awaits_absent(task):
                return self.finish(task, "failed", now, fault)
            waiting.block(task)
            self.setups.look_again(now)
        elif task.wants.cores > 1:
            waiting.queue_wide(task)
        elif task.deadline is None:
            waiting.queue_open(task)
        elif is_sized(task):
            work = work_of(task)
            waiting.queue(task, task.predicted.work if work == task.predicted.work else work)  # saves memory
            waiting.arrivals, waiting.first_arrival_due = True, min(waiting.first_arrival_due, task.due)
        else:
            waiting.queue_unsized(task)

    def _expire_in_time(self, task: Task) -> None:
        if task.drop and task.own_deadline is not None and task not in self._expiring:
            self._expiring.add(task)
            heapq.heappush(self.expiries, (self._latest_start(task), task.id, task))

    def choose_checkers(self, task: Task) -> None:
        """Those on the guest's own system, if there are any, since floats may differ on another.

        Guests that share a ticket or an address with one that has answered, only if nobody else could.
        """
        guests = [answer.guest for answer in task.answers if answer.guest]
        keys = frozenset(guest.key for guest in guests)
        tickets, addresses = {guest.ticket for guest in guests}, {guest.address for guest in guests}
        apart = [keys | tickets | addresses, keys | addresses, keys | tickets, keys]
        if self.members_check or len(guests) < len(task.answers):
            task.wants, apart = task.wants._replace(guests=False), [task.wants.apart_from]
        own_kind = tuple(sorted({one.attempt.node_spec.system for one in task.answers if one.guest}))
        for owners, systems in itertools.product(apart, (own_kind, task.options.allowed_systems)):
            task.wants = task.wants._replace(apart_from=owners, systems=systems)
            if not self._fleet.nodes or any(could_run(task, node) for node in self._fleet.nodes.values()):
                return

    def hold_answer(self, answer: Answer, now: float) -> None:
        """Its attempt is recorded when the task ends, by when it is known whether it is to be paid for."""
        task = answer.attempt.task
        self._abort(task, now)
        task.answers += (answer,)
        task.checkpoint = None  # a check that went on from this run's state would only repeat it
        self.answers[answer.attempt.id] = answer

    def _abort(self, task: Task, now: float) -> None:
        for attempt in task.attempts:
            self.abort(attempt, now)
        for attempt in list(self.set_aside.get(task, ())):
            self.write_off(attempt, now)

    def put_aside(self, attempt: Attempt) -> None:
        task = attempt.task
        task.attempts = tuple(other for other in task.attempts if other is not attempt)
        self.set_aside.setdefault(task, []).append(attempt)

    def take_up(self, attempt: Attempt) -> None:
        """Its task waits for an attempt that it did not wait for, wherever the task is."""
        task = attempt.task
        self._drop_aside(attempt)
        if task.state is not TaskState.SENT:
            self._waiting.move(task, TaskState.ADMITTING)
            self._waiting.move(task, TaskState.SENT)
        task.attempts += (attempt,)

    def _drop_aside(self, attempt: Attempt) -> None:
        if others := [one for one in self.set_aside.pop(attempt.task, ()) if one is not attempt]:
            self.set_aside[attempt.task] = others

    def write_off(self, attempt: Attempt, now: float) -> None:
        """Close an attempt whose node is disconnected, as far as it was seen to run."""
        assert attempt.loss
        self._drop_aside(attempt)
        self.close(attempt, "lost" if attempt.loss.running else "returned", now)
        attempt.bill.charged = attempt.loss.charged
        self.check_budget(attempt.task.batch)

    def abort(self, attempt: Attempt, now: float) -> None:
        self.close(attempt, "cancelled", now)
        self._commands.append(Abort(attempt.slot.node.name, [attempt.id]))
        self.check_budget(attempt.task.batch)

    def inputs_found(self, task: Task, blobs: tuple[Blob, ...], inputs: Inputs, now: float) -> None:
        """A task that was running when the broker stopped is on its node already."""
        if task.dependencies.inputs is None and task.state is not TaskState.DONE:
            task.dependencies = task.dependencies._replace(inputs=inputs, blobs=blobs)
            task.wants = task.wants._replace(disk=disk_needed(task.blobs))
            if task.waits_for is Wait.INPUTS:
                self.admit(task, now)

    def result_found(self, task: Task, result: CachedResult, now: float) -> None:
        if task.state is not TaskState.DONE:
            self.finish(task, "succeeded", now, cached=result)

    def admit_some(self, now: float) -> None:
        admitting = self._waiting.admitting
        for _ in range(min(len(admitting), ADMITTED_AT_ONCE)):
            stamp, task = admitting.popleft()
            if task.stamp == stamp:
                self.admit(task, now)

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
                if task.failures.lacking or task.wants.environment or task.answers
            ]:
                self._waiting.reconsider(task)
        return min((until for until, _ in self.absent.values()), default=math.inf)

    def _latest_start(self, task: Task) -> float:
        """After this time not even the best node, were it free, could meet the task's deadline."""
        table = self._fleet.table
        if not (work := sure_work(task)) or not self._fleet.fits_somewhere(task):
            return task.own_due
        times = work / speeds_for(task, table) + table.columns.round_trip
        return task.own_due - float(times[table.allowed(task.needs)].min())

    def expire_due(self, now: float) -> None:
        for _ in range(ADMITTED_AT_ONCE):
            if not self.expiries or self.expiries[0][0] > now:
                return
            task = heapq.heappop(self.expiries)[2]
            if task.state in (TaskState.SENT, TaskState.DONE):
                self._expiring.remove(task)
            elif (latest_start := self._latest_start(task)) > now:
                heapq.heappush(self.expiries, (latest_start, task.id, task))
            else:
                self._expiring.remove(task)
                self.expire(task, now)

    def expire(self, task: Task, now: float) -> None:
        task.estimate.unchecked += now < task.own_due
        message = f"dropped after {now - task.received:.3g} s: it could no longer meet its deadline"
        message += f" of {task.own_deadline:g} s"
        if task.state is TaskState.QUEUED and self._fleet.nodes and not self._fleet.fits_somewhere(task):
            message += f"; {why_waiting(task, self._fleet)}"
        self.finish(task, "expired", now, reason("Expired", message))

    def cancel(self, name: str, ids: Sequence[int] | None, running_too: bool, why: str, now: float) -> None:
        """Without `ids`, the whole batch."""
        if (batch := self.batches.get(name)) is None:
            return
        if ids is None:
            self.stop(batch, why)
            tasks = [task for task in batch.tasks.values() if task.state is TaskState.SENT]
        else:
            tasks = [batch.tasks[number] for number in dict.fromkeys(ids) if number in batch.tasks]
        for task in tasks:
            if running_too or task.state is not TaskState.SENT:
                self.finish(task, "cancelled", now, reason("Cancelled", why))

    def stop(self, batch: Batch, why: str) -> None:
        """Cancel all that is waiting, and whatever comes back to wait."""
        batch.stopped = batch.stopped or why
        for task in batch.tasks.values():
            if task.state is not TaskState.SENT:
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
        bill = billing.from_outcome(attempt, outcome, now) if outcome else billing.from_clock(attempt, now)
        attempt.close(ending, bill)
        if bill.run_time and slot.attempts[0] is attempt:
            slot.ran_until = bill.start + bill.run_time + sum(length for _, length in bill.suspensions)
        if record and not bill.run_time and bill.input <= task.spec.input:  # nor did it take blobs there
            return
        if not slot.node.guest or not record:  # a guest is paid only for an answer
            billing.price(bill, attempt)
        task.batch.spent += bill.cost
        if record:
            self._record(attempt, outcome)

    def _record(self, attempt: Attempt, outcome: Outcome | None) -> None:
        assert attempt.ending
        record = RecordAttempt(attempt, attempt.ending, attempt.bill)
        if outcome:
            record.fault, record.differences = outcome.get("fault"), outcome.get("differences")
            record.printed, record.printed_length = outcome.get("printed"), outcome.get("printed_length")
        self._commands.append(record)

    def check_budget(self, batch: Batch) -> None:
        if (budget := batch.spec.budget) is not None and batch.spent >= budget and not batch.stopped:
            self.stop(batch, f"its batch's budget of {budget:g} is spent")

    def finish(
        self,
        task: Task,
        state: FinalState,
        now: float,
        fault: Fault | None = None,
        node: str | None = None,
        outcome: Outcome | None = None,
        cached: CachedResult | None = None,
    ) -> None:
        if task.attempts or self.set_aside:
            self._abort(task, now)
        answers, task.answers = task.answers, ()
        for answer in answers:
            answer.attempt.bill.verdict = answer.attempt.bill.verdict or "unconfirmed"
            del self.answers[answer.attempt.id]
            self._record(answer.attempt, answer.outcome)
        self._waiting.move(task, TaskState.DONE)
        batch = task.batch
        self.accepted.remove(task)
        del batch.tasks[task.id]
        if task.options.initializer:
            self._fleet.warmth.remove(task)
        batch.unfinished -= 1
        if not batch.unfinished:
            del self.batches[batch.id]
            self._fleet.shares.batch_ended(batch)
            self.setups.batch_ended(batch)
            self.unchecked.forget_batch(batch)
        response = now - task.received if state in ("succeeded", "failed") else None
        met, violation = None, 0.0
        if task.own_deadline is not None:
            met = state == "succeeded" and now - task.received <= task.own_deadline
            if response is not None:
                violation = task.violation(response, task.own_deadline)
        if end := batch_end(task, now, ran=response is not None):
            violation += end.lateness_cost
        self._commands.append(
            RecordResult(task, state, response, met, violation, fault, node, outcome, end, answers, cached)
        )
        self.finish_by.ended(task, self.graph.children.get(task.id, ()))
        if self.graph.children:
            self.graph.ended(task, state, fault)
