"""Runs a scenario through the real core, under a virtual clock."""

import itertools
import math
import time
from dataclasses import replace
from functools import partial

from broker.core import commands, events
from broker.core.graph import dependency_fault
from broker.core.machine import Core
from broker.core.model import Batch, CoreConfig, Needs, Node, Prices, Round, Task
from broker.model.report import Record, finish_figures, summarise
from broker.scheduling.problem import Policy
from broker.simulation.clock import Clock
from broker.simulation.records import blank_records, node_records, why_never_run
from broker.simulation.scenario import Scenario, ScenarioNode
from broker.simulation.virtual_nodes import VirtualNode


def run_over_time(scenario: Scenario, policy: Policy, seed: int = 0) -> Record:
    return _Simulation(scenario, policy, seed).run()


class _Simulation:
    """Planning takes no virtual time, except that a background search takes all that it is allowed."""

    def __init__(self, scenario: Scenario, policy: Policy, seed: int) -> None:
        self._scenario, self._policy = scenario, policy
        self._clock = Clock()
        # The core adds the round's number to the seed, so seeds are set far apart.
        self._core = Core(policy, CoreConfig(explain=False, seed=seed << 32))
        self._nodes: dict[str, VirtualNode] = {}
        self._records = [{**record, "history": []} for record in blank_records(scenario)]
        # The core numbers tasks in arrival order; this gives each number's place in the scenario.
        self._places = sorted(range(len(scenario.tasks)), key=lambda place: scenario.tasks[place].arrival)
        ids = scenario.task_ids()
        self._numbers = {ids[place]: number for number, place in enumerate(self._places)}
        self._ended: dict[int, commands.RecordResult] = {}
        self._plan_time = 0.0

    def run(self) -> Record:
        scenario, clock, core = self._scenario, self._clock, self._core
        for node in scenario.nodes:
            clock.at(node.join, partial(self._join, node))
            if node.leave is not None:
                clock.at(node.leave, partial(self._leave, node.name))
        numbers = range(len(scenario.tasks))
        for arrival, together in itertools.groupby(
            numbers, lambda n: scenario.tasks[self._places[n]].arrival
        ):
            clock.at(arrival, partial(self._arrive, list(together)))

        while min(clock.next_due, core.next_wake) < math.inf:
            if clock.next_due <= core.next_wake:
                clock.step()
            else:
                clock.now = max(clock.now, core.next_wake)
                self._tell(events.Tick())

        for task, record in zip(scenario.tasks, self._records, strict=True):
            if record["state"] == "failed" and not record["error"]:
                record["error"] = why_never_run(task, scenario)
        report = summarise(self._policy.name, self._records, self._plan_time, nodes=node_records(scenario))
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

    def _join(self, node: ScenarioNode) -> None:
        self._nodes[node.name] = VirtualNode(node, self._clock, self._tell)
        measures = (node.slots, node.mips, node.memory, node.round_trip, node.transfer_rate())
        self._tell(events.NodeJoined(Node(node.name, node.tier, Prices(**dict(node.prices())), *measures)))

    def _leave(self, name: str) -> None:
        self._nodes[name].present = False
        self._tell(events.NodeLeft(name, "it left", lost=False))

    def _arrive(self, numbers: list[int]) -> None:
        """Tasks that arrive together are one batch, and all are calls of one function."""
        batch, estimate = Batch(str(numbers[0]), len(numbers)), self._core.estimator.of("scenario")
        batch.finish_by, tasks = self._scenario.finish_by, []
        for number in numbers:
            task = self._scenario.tasks[self._places[number]]
            parents = dict.fromkeys(self._numbers[name] for name in task.after)
            ended = (self._ended[parent] for parent in parents if parent in self._ended)
            faults = (
                dependency_fault(r.task.name, r.state, r.fault) for r in ended if r.state != "succeeded"
            )
            tasks.append(
                Task(
                    id=number,
                    batch=batch,
                    estimate=estimate,
                    received=task.arrival,
                    deadline=task.deadline,
                    qos=task.qos,
                    penalty=task.penalty,
                    work=task.work if task.estimate is None else task.estimate,
                    memory=task.memory,
                    input=task.input,
                    output=task.output,
                    wants=Needs(tier=task.tier),
                    drop=task.on_late == "drop",
                    parents=tuple(parent for parent in parents if parent not in self._ended),
                    doom=next(faults, None),
                )
            )
        self._tell(events.TasksArrived(batch, tasks))

    def _tell(self, event: events.Event) -> None:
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
        record, node = self._records[self._places[attempt.task.id]], attempt.slot.node
        line = {
            "node": node.name,
            "tier": node.tier,
            "slot": attempt.slot.number,
            "outcome": attempt.ending,
            "start": attempt.start - attempt.task.received,
            "run_time": attempt.run_time,
            "memory": attempt.billed_memory,
            "input": attempt.input,
            "output": attempt.output,
            "computation_cost": attempt.computation_cost,
            "communication_cost": attempt.communication_cost,
        }
        record["history"].append(line)
        record["attempts"] += 1
        record["computation_cost"] += attempt.computation_cost
        record["communication_cost"] += attempt.communication_cost
        if attempt.ending == "succeeded":
            record.update({key: line[key] for key in ("node", "tier", "start", "run_time")})

    def _record_result(self, result: commands.RecordResult) -> None:
        self._ended[result.task.id] = result
        self._records[self._places[result.task.id]].update(
            state=result.state,
            error=result.fault["message"] if result.fault else None,
            response_time=result.response_time,
            predicted_response_time=result.task.predicted_response,
            predicted_at_acceptance=result.task.predicted_at_acceptance,
            met=result.met,
            violation_cost=result.violation_cost,
        )
