"""Runs a scenario through the real core, under a virtual clock."""

import itertools
import math
import time
from dataclasses import dataclass, replace
from functools import partial

from broker.core import commands, events
from broker.core.graph import dependency_fault
from broker.core.guests import Guest
from broker.core.machine import Core
from broker.core.model import Attempt, Batch, CoreConfig, Needs, Round, SavedState, Task
from broker.model.report import Record, finish_figures, summarise
from broker.scheduling.problem import Policy
from broker.simulation.clock import Clock
from broker.simulation.guests import NOBODY_CHECKS, Guests, name_of, take_back
from broker.simulation.presence import Presence
from broker.simulation.records import blank_records, explain_unfinished, node_records
from broker.simulation.scenario import Scenario, ScenarioNode
from broker.simulation.virtual_nodes import VirtualNode

PATIENCE = 100  # absences of every node in which no task gets further than before, after which none will


def run_over_time(scenario: Scenario, policy: Policy, seed: int = 0) -> Record:
    return _Simulation(scenario, policy, seed).run()


@dataclass(eq=False, slots=True)
class _Task(Task):
    """Errors call it by its id in the scenario."""

    label: str = ""

    @property
    def name(self) -> str:
        return self.label


class _Simulation:
    """Planning takes no virtual time, except that a background search takes all that it is allowed."""

    def __init__(self, scenario: Scenario, policy: Policy, seed: int) -> None:
        self._scenario, self._policy, self._seed = scenario, policy, seed
        self._clock = Clock()
        # The core adds the round's number to the seed, so seeds are set far apart.
        config = CoreConfig(explain=False, seed=seed << 32, preempt=scenario.preempt, check_seed=seed)
        self._core = Core(policy, replace(config, members_check=scenario.checkers == "members"))
        self._guests = Guests(self._core, seed)
        self._presences: dict[str, Presence] = {}
        self._nodes: dict[str, VirtualNode] = {}
        self._records = [{**record, "history": []} for record in blank_records(scenario)]
        self._has_guests = any(node.guest for node in scenario.nodes)
        # The core numbers tasks in arrival order; this gives each number's place in the scenario.
        self._places = sorted(range(len(scenario.tasks)), key=self._batch_of)
        ids = scenario.task_ids()
        self._numbers = {ids[place]: number for number, place in enumerate(self._places)}
        self._ended: dict[int, commands.RecordResult] = {}
        self._depended_on: set[int] = set()  # by the tasks that have arrived
        self._plan_time = 0.0
        self._shares = {submitter.name: submitter.share for submitter in scenario.submitters}
        self._furthest: dict[int, float] = {}  # MI, by task
        self._advanced, self._stuck = True, False

    def _batch_of(self, place: int) -> tuple[float, str]:
        task = self._scenario.tasks[place]
        return task.arrival, task.submitter or ""

    def _record_of(self, number: int) -> Record:
        return self._records[self._places[number]]

    def run(self) -> Record:
        scenario, clock, core = self._scenario, self._clock, self._core
        for node in scenario.nodes:
            power = scenario.power_of(node)
            self._presences[node.name] = Presence(node, power, self._seed, clock, self._tell, self._start)
        numbers = range(len(scenario.tasks))
        for (arrival, owner), together in itertools.groupby(
            numbers, lambda n: self._batch_of(self._places[n])
        ):
            clock.at(arrival, partial(self._arrive, list(together), owner))
        if cycles := [node.stay + node.away for node in scenario.nodes if node.stay and node.away]:
            starts = [task.arrival for task in scenario.tasks] + [node.join for node in scenario.nodes]
            clock.at(max(starts), partial(self._watch_progress, PATIENCE * max(cycles)))

        while min(clock.next_due, core.next_wake) < math.inf:
            if self._stuck or len(self._ended) == len(scenario.tasks):
                break
            if clock.next_due <= core.next_wake:
                clock.step()
            else:
                clock.now = max(clock.now, core.next_wake)
                self._tell(events.Tick())

        for attempt in core.lifecycle.if_interrupted(clock.now, least=1e-9):
            self._record_attempt(commands.RecordAttempt(attempt, None, None))
        for task in (task for batch in core.lifecycle.batches.values() for task in batch.tasks.values()):
            for answer in task.answers:
                answer.attempt.verdict = "unconfirmed"
                self._record_attempt(commands.RecordAttempt(answer.attempt, None, None))
                self._record_of(task.id)["error"] = NOBODY_CHECKS
        explain_unfinished(scenario, self._records)
        nodes = node_records(scenario)
        if self._has_guests:
            self._guests.describe(self._records, nodes)
        report = summarise(self._policy.name, self._records, self._plan_time, nodes=nodes)
        return report | self._finish_figures()

    def _finish_figures(self) -> Record:
        """Of several batches, the one that took longest gives the time."""
        ends = [result.batch_end for result in self._ended.values() if result.batch_end]
        return finish_figures(
            self._scenario.finish_by,
            max((end.finish_time for end in ends), default=0.0),
            all(record["state"] == "succeeded" for record in self._records),
            sum((end.lateness_cost for end in ends), 0.0),
        )

    def _start(self, node: ScenarioNode) -> VirtualNode:
        self._nodes[node.name] = VirtualNode(node, self._clock, self._tell, self._save, self._guests.lie)
        return self._nodes[node.name]

    def _save(self, node: str, number: int, run_time: float) -> None:
        """The work is the true work, since the next attempt is shortened by it."""
        attempt = self._core.live_attempt(node, number)
        if attempt:
            work, kept = self._work_done(attempt, run_time), attempt.task.checkpoint
            guest, replaces = attempt.slot.node.guest, kept is None or work > kept.work
            if guest or (kept and kept.guest):
                replaces = self._core.checkpoint_work(attempt, run_time) is not None
            if replaces:
                self._tell(events.CheckpointSaved(number, SavedState((), work, guest.key if guest else None)))

    def _work_done(self, attempt: Attempt, run_time: float) -> float:
        before = attempt.resumes.work if attempt.resumes else 0.0
        return before + run_time * self._nodes[attempt.slot.node.name].node.mips

    def _note_progress(self, attempt: Attempt, run_time: float) -> None:
        if (work := self._work_done(attempt, run_time)) > self._furthest.get(attempt.task.id, 0.0) + 1e-3:
            self._furthest[attempt.task.id], self._advanced = work, True

    def _watch_progress(self, period: float) -> None:
        """Nodes that keep coming back would keep a task that outlasts their stays going for ever."""
        for attempt in self._core.lifecycle.attempts.values():
            self._note_progress(attempt, attempt.run_time_at(self._clock.now))
        self._stuck, self._advanced = not self._advanced, False
        self._clock.at(self._clock.now + period, partial(self._watch_progress, period))

    def _arrive(self, numbers: list[int], owner: str) -> None:
        """One submitter's tasks that arrive together are one batch."""
        batch = Batch(str(numbers[0]), len(numbers), owner=owner, share=self._shares.get(owner, 1.0))
        batch.finish_by = self._scenario.finish_by
        self._tell(events.TasksArrived(batch, self._tasks(batch, numbers)))

    def _tasks(self, batch: Batch, numbers: list[int], again: bool = False) -> list[Task]:
        tasks: list[Task] = []
        for number in numbers:
            task = self._scenario.tasks[self._places[number]]
            parents = dict.fromkeys(self._numbers[name] for name in task.after)
            self._depended_on.update(parents)
            ended = (self._ended[parent] for parent in parents if parent in self._ended)
            faults = (
                dependency_fault(r.task.name, r.state, r.fault) for r in ended if r.state != "succeeded"
            )
            told = task.work if task.estimate is None else task.estimate
            # All are calls of one function, or of another that saves checkpoints.
            estimate = self._core.estimator.of("saving" if task.checkpoint_every else "scenario")
            tasks.append(
                _Task(
                    label=self._record_of(number)["id"],
                    id=number,
                    batch=batch,
                    estimate=estimate,
                    received=task.arrival,
                    deadline=task.deadline,
                    qos=task.qos,
                    penalty=task.penalty,
                    work=told if task.declared else None,
                    features=((), ()) if task.declared else (("size",), (told,)),
                    timeout=task.timeout,
                    preemptible=task.preemptible,
                    checkpoint_every=task.checkpoint_every,
                    memory=task.memory,
                    input=task.input,
                    output=task.output,
                    wants=Needs(tier=task.tier, cores=task.cores, guests=task.guests),
                    verify="always" if again else task.verify,
                    drop=task.on_late == "drop",
                    parents=tuple(parent for parent in parents if parent not in self._ended),
                    doom=next(faults, None),
                )
            )
        return tasks

    def _tell(self, event: events.Event) -> None:
        arrivals: list[events.TasksArrived] = []
        for command in self._core.handle(event, self._clock.now):
            match command:
                case commands.MakePlan():
                    self._plan(command.round)
                case commands.Dispatch():
                    tasks = [self._scenario.tasks[self._places[a.task.id]] for a in command.attempts]
                    self._nodes[command.slot.node.name].run(command, tasks)
                case commands.Resume():
                    self._nodes[command.node].put_first(command.attempt)
                case commands.Abort():
                    self._nodes[command.node].abort(command.attempts)
                case commands.Measure():
                    node = self._nodes[command.node].node
                    self._tell_after(node.round_trip, events.NodeMeasured(node.name, mips=node.mips))
                case commands.RecordAttempt():
                    self._record_attempt(command)
                case commands.RecordResult():
                    self._record_result(command)
                case commands.Compare():
                    self._tell_after(0.0, self._guests.compare(command))
                case commands.RecordStanding() if command.unfinished is not None:
                    arrivals += self._on_refuted(command.guest, command.unfinished)
        for arrival in arrivals:
            self._tell(arrival)

    def _on_refuted(self, guest: Guest, unfinished: list[Batch]) -> list[events.TasksArrived]:
        """As in the live broker, a result that a later task depends on is only flagged."""
        again: dict[Batch, list[int]] = {batch: [] for batch in unfinished if not batch.stopped}
        for number in self._guests.take_unchecked(guest):
            record, batch = self._record_of(number), self._ended[number].task.batch
            record["checked"] = "suspect"
            if batch in again and number not in self._depended_on:
                again[batch].append(number)
                batch.unfinished += 1
                del self._ended[number]
                take_back(record)
        if guest.excluded:
            self._clock.at(self._clock.now, self._presences[name_of(guest)].leave_for_good)
        return [
            events.TasksArrived(batch, self._tasks(batch, sorted(numbers), again=True))
            for batch, numbers in again.items()
            if numbers
        ]

    def _tell_after(self, delay: float, event: events.Event) -> None:
        self._clock.at(self._clock.now + delay, partial(self._tell, event))

    def _plan(self, asked: Round) -> None:
        began = time.perf_counter()
        # Bounded by steps alone, so that the result does not depend on this machine's speed.
        plan = self._policy.plan(asked.problem, replace(asked.search, seconds=None))
        self._plan_time += time.perf_counter() - began
        self._tell_after(asked.search.seconds or 0.0, events.PlanMade(asked, plan))

    def _record_attempt(self, command: commands.RecordAttempt) -> None:
        attempt = command.attempt
        record, node = self._record_of(attempt.task.id), attempt.slot.node
        self._note_progress(attempt, attempt.run_time)
        line = {
            "node": node.name,
            "tier": node.tier,
            "slot": attempt.slot.number,
            "outcome": attempt.verdict or attempt.ending,
            "start": attempt.start - attempt.task.received,
            "run_time": attempt.run_time,
            "suspensions": [[at - attempt.task.received, length] for at, length in attempt.suspensions],
            "resumed": attempt.resumes is not None,
            "memory": attempt.billed_memory,
            "input": attempt.input,
            "output": attempt.output,
            "computation_cost": attempt.computation_cost,
            "communication_cost": attempt.communication_cost,
            "energy": attempt.energy,
        }
        if self._has_guests:
            line["wrong"] = self._guests.was_wrong(attempt)
        record["history"].append(line)
        record["attempts"] += 1
        record["energy"] += attempt.energy
        record["computation_cost"] += attempt.computation_cost
        record["communication_cost"] += attempt.communication_cost
        if line["outcome"] == "succeeded":
            record.update({key: line[key] for key in ("node", "tier", "start", "run_time")})

    def _record_result(self, result: commands.RecordResult) -> None:
        if result.batch_end and result.task.batch.unfinished:  # results have just been taken back
            result.violation_cost -= result.batch_end.lateness_cost
            result.batch_end = None
        self._ended[result.task.id] = result
        self._advanced |= bool(result.answers)  # a check gets no further than the run that it checks
        self._record_of(result.task.id).update(
            checked=self._guests.note_accepted(result),
            state=result.state,
            error=result.fault["message"] if result.fault else None,
            response_time=result.response_time,
            predicted_response_time=result.task.predicted_response,
            predicted_at_acceptance=result.task.predicted_at_acceptance,
            met=result.met,
            violation_cost=result.violation_cost,
        )
