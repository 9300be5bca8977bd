"""Runs a scenario through the real core, under a virtual clock."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from broker.core import commands, events
from broker.core.commands import Round
from broker.core.machine import Core
from broker.core.specs import NO_LINKS, BatchSpec, CoreConfig, EndedTask, Links, SavedState, TaskSpec
from broker.model.options import OPTION_NAMES, ResolvedOptions
from broker.model.report import Record, finish_figures, summarise
from broker.scheduling.problem import Policy
from broker.simulation.clock import Clock
from broker.simulation.guests import NOBODY_CHECKS, Guests, name_of, take_back
from broker.simulation.machines import Machines
from broker.simulation.presence import Presence
from broker.simulation.records import blank_records, explain_unfinished, node_records
from broker.simulation.scenario import Scenario, ScenarioNode, ScenarioTask
from broker.simulation.virtual_nodes import VirtualNode

_OPTIONS = [name for name in OPTION_NAMES if name in ScenarioTask.model_fields and name != "work"]
PATIENCE = 100  # absences of every node in which no task gets further than before, after which none will


def run_over_time(scenario: Scenario, policy: Policy, seed: int = 0) -> Record:
    return _Simulation(scenario, policy, seed).run()


def _function_of(task: ScenarioTask) -> str:
    """All are calls of one function, unless they behave differently."""
    return repr((bool(task.checkpoint_every), task.gpu_count, task.initializer, task.waiting))


@dataclass(frozen=True, eq=False, slots=True, kw_only=True)
class _Batch(BatchSpec):
    """Errors call its tasks by their ids in the scenario."""

    label_of: Callable[[int], str]

    def task_name(self, task: int) -> str:
        return self.label_of(task)


class _Simulation:
    """Planning takes no virtual time, except that a background search takes all that it is allowed."""

    def __init__(self, scenario: Scenario, policy: Policy, seed: int) -> None:
        self._scenario, self._policy, self._seed = scenario, policy, seed
        self._clock = Clock()
        # The core adds the round's number to the seed, so seeds are set far apart.
        config = CoreConfig(explain=False, seed=seed << 32, preempt=scenario.preempt, check_seed=seed)
        config = replace(config, providers=tuple(one.spec() for one in scenario.providers))
        self._core = Core(
            policy, replace(config, members_check=scenario.checkers == "members", lease=scenario.lease)
        )
        self._guests = Guests(self._core.queries, seed)
        self._machines = Machines(scenario, seed, self._clock, self._tell, self._presence_of)
        self._presences: dict[str, Presence] = {}
        self._nodes: dict[str, VirtualNode] = {}
        self._records = [{**record, "history": []} for record in blank_records(scenario)]
        self._has_guests = any(node.guest for node in scenario.nodes)
        # The core numbers tasks in arrival order; this gives each number's place in the scenario.
        self._places = sorted(range(len(scenario.tasks)), key=self._batch_of)
        ids = scenario.task_ids()
        self._numbers = {ids[place]: number for number, place in enumerate(self._places)}
        self._ended: dict[int, commands.RecordResult] = {}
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
            self._presences[node.name] = self._presence_of(node)
        numbers = range(len(scenario.tasks))
        for (arrival, owner), together in itertools.groupby(
            numbers, lambda n: self._batch_of(self._places[n])
        ):
            clock.at(arrival, partial(self._arrive, list(together), owner))
        cycles = [node.stay + node.away for node in scenario.nodes if node.stay and node.away]
        if cycles := cycles + self._machines.cycles():
            starts = [task.arrival for task in scenario.tasks] + [node.join for node in scenario.nodes]
            clock.at(max(starts), partial(self._watch_progress, PATIENCE * max(cycles)))

        while min(clock.next_due, core.next_wake) < math.inf:
            if self._stuck or (len(self._ended) == len(scenario.tasks) and not self._machines.existing):
                break
            if clock.next_due <= core.next_wake:
                clock.step()
            else:
                clock.now = max(clock.now, core.next_wake)
                self._tell(events.Tick())

        self._machines.end_all()
        for interrupted in core.queries.if_interrupted(clock.now, least=1e-9):
            self._record_attempt(interrupted)
        for unconfirmed in core.queries.if_never_checked():
            self._record_attempt(unconfirmed)
            self._record_of(unconfirmed.attempt.task.id)["error"] = NOBODY_CHECKS
        explain_unfinished(scenario, self._records)
        nodes = node_records(scenario)
        if self._has_guests:
            self._guests.describe(self._records, nodes, [one.node for one in self._nodes.values()])
        report = summarise(self._policy.name, self._records, self._plan_time, nodes=nodes)
        return report | self._finish_figures() | (self._machines.figures() if scenario.providers else {})

    def _finish_figures(self) -> Record:
        """Of several batches, the one that took longest gives the time."""
        ends = [result.batch_end for result in self._ended.values() if result.batch_end]
        return finish_figures(
            self._scenario.finish_by,
            max((end.finish_time for end in ends), default=0.0),
            all(record["state"] == "succeeded" for record in self._records),
            sum((end.lateness_cost for end in ends), 0.0),
        )

    def _presence_of(self, node: ScenarioNode) -> Presence:
        return Presence(node, self._scenario, self._seed, self._clock, self._tell, self._start)

    def _forecast(self) -> None:
        steps = self._core.queries.forecast(self._clock.now)
        try:
            while True:
                next(steps)
        except StopIteration as done:
            self._tell(events.DemandForecast(done.value.demand()))

    def _start(self, node: ScenarioNode) -> VirtualNode:
        self._nodes[node.name] = VirtualNode(node, self._clock, self._tell, self._save, self._guests.lie)
        return self._nodes[node.name]

    def _save(self, node: str, number: int, run_time: float) -> None:
        """The work is the true work, since the next attempt is shortened by it."""
        mips = self._nodes[node].speed_of(number)
        if new := self._core.queries.new_checkpoint(node, number, run_time, self._clock.now, mips):
            self._tell(events.CheckpointSaved(number, SavedState((), new.work, new.guest)))

    def _note_progress(self, task: int, node: str, resumed_work: float, run_time: float) -> None:
        work = resumed_work + run_time * self._scenario.tasks[self._places[task]].speed_on(
            self._nodes[node].node
        )
        if work > self._furthest.get(task, 0.0) + 1e-3:
            self._furthest[task], self._advanced = work, True

    def _watch_progress(self, period: float) -> None:
        """Nodes that keep coming back would keep a task that outlasts their stays going for ever."""
        for attempt in self._core.queries.started(self._clock.now):
            self._note_progress(attempt.task, attempt.node, attempt.resumed_work, attempt.run_time)
        self._stuck, self._advanced = not self._advanced, False
        self._clock.at(self._clock.now + period, partial(self._watch_progress, period))

    def _arrive(self, numbers: list[int], owner: str) -> None:
        """One submitter's tasks that arrive together are one batch."""
        batch = _Batch(
            str(numbers[0]),
            self._scenario.tasks[self._places[numbers[0]]].arrival,
            len(numbers),
            owner,
            self._shares.get(owner, 1.0),
            finish_by=self._scenario.finish_by,
            max_rent=self._scenario.max_rent,
            session=owner,
            label_of=lambda number: self._record_of(number)["id"],
        )
        self._tell(events.BatchArrived(batch, [self._spec(number) for number in numbers]))

    def _spec(self, number: int) -> TaskSpec:
        task = self._scenario.tasks[self._places[number]]
        told = task.work if task.estimate is None else task.estimate
        options = {name: getattr(task, name) for name in _OPTIONS}
        return TaskSpec(
            number,
            _function_of(task),
            ResolvedOptions(**options, work=told if task.declared else None),
            input=task.input,
            output=task.output,
            features=((), ()) if task.declared else (("size",), (told,)),
            links=self._links(task) if task.after else NO_LINKS,
        )

    def _links(self, task: ScenarioTask) -> Links:
        parents = dict.fromkeys(self._numbers[name] for name in task.after)
        ended = {parent: self._ended[parent] for parent in parents if parent in self._ended}
        failed = (EndedTask(r.task.name, r.state, r.fault) for r in ended.values() if r.state != "succeeded")
        return Links(
            tuple(parent for parent in parents if parent not in ended), tuple(ended), next(failed, None)
        )

    def _tell(self, event: events.Event) -> None:
        for command in self._core.handle(event, self._clock.now):
            match command:
                case commands.MakePlan():
                    self._plan(command.round)
                case commands.Dispatch():
                    tasks = [self._scenario.tasks[self._places[a.task.id]] for a in command.attempts]
                    self._order(command.slot.node.name, VirtualNode.run, command, tasks)
                case commands.Resume():
                    self._order(command.node, VirtualNode.put_first, command.attempt)
                case commands.Abort():
                    self._order(command.node, VirtualNode.abort, command.attempts)
                case commands.Adopt():
                    self._order(command.node, VirtualNode.adopt, command.attempts)
                case commands.Measure():
                    node = self._nodes[command.node].node
                    self._tell_after(node.round_trip, events.NodeMeasured(node.name, mips=node.mips))
                case commands.RecordAttempt():
                    self._record_attempt(command)
                case commands.RecordResult():
                    self._record_result(command)
                case commands.Compare():
                    self._tell_after(0.0, self._guests.compare(command))
                case commands.RecordStanding() if command.guest.excluded:
                    self._clock.at(
                        self._clock.now, self._presences[name_of(command.guest.key)].leave_for_good
                    )
                case commands.MakeForecast():
                    self._clock.at(self._clock.now, self._forecast)
                case commands.StartMachine():
                    self._machines.start(command)
                case commands.EndMachine():
                    self._machines.end(command.name)
                case commands.RecordDecision():
                    self._machines.note(command)
                case commands.RecordMachine():
                    self._machines.charge(command)
                case commands.Retract():
                    self._record_retraction(command)

    def _order(self, name: str, method: Callable[..., None], *arguments: object) -> None:
        (node := self._nodes[name]).order(partial(method, node, *arguments))

    def _record_retraction(self, retraction: commands.Retract) -> None:
        for number in self._guests.take_unchecked(retraction.guest):
            self._record_of(number)["checked"] = "suspect"
        for task in retraction.tasks:
            del self._ended[task.id]
            take_back(self._record_of(task.id))

    def _tell_after(self, delay: float, event: events.Event) -> None:
        self._clock.at(self._clock.now + delay, partial(self._tell, event))

    def _plan(self, asked: Round) -> None:
        began = time.perf_counter()
        # Bounded by steps alone, so that the result does not depend on this machine's speed.
        plan = self._policy.plan(asked.problem, replace(asked.search, seconds=None))
        self._plan_time += time.perf_counter() - began
        self._tell_after(asked.search.seconds or 0.0, events.PlanMade(asked, plan))

    def _record_attempt(self, command: commands.RecordAttempt) -> None:
        attempt, bill = command.attempt, command.bill
        record, node = self._record_of(attempt.task.id), attempt.slot.node
        resumed_work = attempt.resumes.work if attempt.resumes else 0.0
        self._note_progress(attempt.task.id, node.name, resumed_work, bill.run_time)
        line = {
            "node": node.name,
            "tier": node.tier,
            "slot": attempt.slot.number,
            "outcome": command.outcome,
            "start": bill.start - attempt.task.received,
            "run_time": bill.run_time,
            "suspensions": [[at - attempt.task.received, length] for at, length in bill.suspensions],
            "resumed": attempt.resumes is not None,
            "memory": bill.memory,
            "input": bill.input,
            "output": bill.output,
            "computation_cost": bill.computation_cost,
            "communication_cost": bill.communication_cost,
            "energy": bill.energy,
        }
        if bill.cold:
            line |= {"cold": bill.cold, "init_time": bill.init_time}
        if self._has_guests:
            line["wrong"] = self._guests.was_wrong(attempt)
        record["history"].append(line)
        record["attempts"] += 1
        record["energy"] += bill.energy
        record["computation_cost"] += bill.computation_cost
        record["communication_cost"] += bill.communication_cost
        if line["outcome"] == "succeeded":
            record.update({key: line[key] for key in ("node", "tier", "start", "run_time")})

    def _record_result(self, result: commands.RecordResult) -> None:
        self._ended[result.task.id] = result
        self._advanced |= bool(result.answers)  # a check gets no further than the run that it checks
        self._record_of(result.task.id).update(
            checked=self._guests.note_accepted(result),
            state=result.state,
            error=result.fault["message"] if result.fault else None,
            response_time=result.response_time,
            predicted_response_time=result.task.predicted.when_sent,
            predicted_at_acceptance=result.task.predicted.at_acceptance,
            met=result.met,
            violation_cost=result.violation_cost,
        )
