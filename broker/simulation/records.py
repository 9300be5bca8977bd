"""A simulated task's line in the report, in the shape of a live one."""

import graphlib
from dataclasses import asdict

from broker.model.report import COSTS, Record
from broker.scheduling import costs
from broker.simulation.scenario import Scenario, ScenarioNode, ScenarioTask


def blank_records(scenario: Scenario) -> list[Record]:
    """One for each task, as it stands if the task never runs."""
    return [
        {
            "id": name,
            "state": "failed",
            "node": None,
            "tier": None,
            "attempts": 0,
            "error": None,
            **{
                key: getattr(task, key) for key in ("deadline", "qos", "penalty", "memory", "input", "output")
            },
            "required_tier": task.tier,
            "on_late": task.on_late,
            "cores": task.cores,
            "after": task.after,
            "checked": None,
            **dict.fromkeys(("start", "run_time", "response_time", "predicted_response_time")),
            "predicted_at_acceptance": None,
            "met": None if task.deadline is None else False,
            **dict.fromkeys((*COSTS, "energy"), 0.0),
        }
        for name, task in zip(scenario.task_ids(), scenario.tasks, strict=True)
    ]


class Host:
    """A node that runs each task it is given once, to the end."""

    def __init__(self, node: ScenarioNode, scenario: Scenario) -> None:
        self._node, self._prices = node, node.prices()
        self._watts, self._price_a_second = scenario.power_of(node).watts, scenario.price_a_second(node)

    def ran(self, task: ScenarioTask, start: float, response: float) -> Record:
        """What that changes in the task's record. Both times count from its arrival."""
        prices, run_time = self._prices, task.work / self._node.mips
        record = {
            "state": "succeeded",
            "node": self._node.name,
            "tier": self._node.tier,
            "attempts": 1,
            "start": start,
            "run_time": run_time,
            "response_time": response,
            "energy": costs.energy(self._watts, run_time),
            "computation_cost": costs.computation_cost(
                self._price_a_second, run_time, prices.memory_price, task.memory
            ),
            "communication_cost": costs.communication_cost(prices.bandwidth_price, task.input + task.output),
        }
        if task.deadline is not None:
            record["met"] = response <= task.deadline
            record["violation_cost"] = costs.violation_cost(response, task.deadline, task.qos, task.penalty)
        return record


def node_records(scenario: Scenario) -> list[Record]:
    keys = ("name", "tier", "slots", "mips", "memory", "round_trip", "bandwidth")
    return [
        {key: getattr(node, key) for key in keys} | dict(node.prices()) | asdict(scenario.power_of(node))
        for node in scenario.nodes
    ]


def _has_all_for(task: ScenarioTask, node: ScenarioNode) -> bool:
    counted = all(amount <= dict(node.resources).get(name, 0.0) for name, amount in task.resources)
    return (
        counted
        and node.system in task.systems
        and set(task.data) <= set(node.data)
        and len(task.gpus_on(node)) == task.gpu_count
    )


def why_never_run(task: ScenarioTask, scenario: Scenario) -> str:
    in_tier = [node for node in scenario.nodes if task.tier in (None, node.tier)]
    if not in_tier:
        return f"it fits no node: there is no {task.tier} node" if task.tier else "there is no node"
    if not task.guests and any(node.guest for node in in_tier):
        members = scenario.model_copy(update={"nodes": [node for node in in_tier if not node.guest]})
        why = why_never_run(task, members) if members.nodes else "it fits no node"
        return f"{why} (guests are left out, since it lacks guests: true)"
    if not (in_tier := [node for node in in_tier if _has_all_for(task, node)]):
        return "it fits no node: none that it may use has its system, GPUs, data and resources"
    allowed = [node.memory for node in in_tier if node.slots >= task.cores]
    if not allowed:
        most = max(node.slots for node in in_tier)
        return f"it fits no node: it needs {task.cores} cores, and none that it may use has more than {most}"
    if task.memory > max(allowed):
        largest = f"the largest {task.tier} node" if task.tier else "the largest"
        return (
            f"it fits no node: it needs {task.memory:g} MB of memory, and {largest} has {max(allowed):g} MB"
        )
    if any(node.wrong for node in in_tier):
        return "every node that it fits left or was excluded before it could finish"
    return "every node that it fits left before it could finish"


def _of_rent(scenario: Scenario) -> str:
    if not scenario.providers:
        return ""
    if not scenario.max_rent:
        return "; no machine may be rented, since max_rent is 0"
    return "; no rented machine finished it, and rent_decisions in the JSON report says why"


def explain_unfinished(scenario: Scenario, records: list[Record]) -> None:
    """Gives an error to each task that never ended. One that waited for another names the first cause."""
    places = {record["id"]: place for place, record in enumerate(records)}
    parents = {
        place: [places[name] for name in task.after]
        for place, task in enumerate(scenario.tasks)
        if records[place]["state"] == "failed" and not records[place]["error"]
    }
    inherited: dict[int, str] = {}
    for place in graphlib.TopologicalSorter(parents).static_order():
        if place in parents:
            cause = next((inherited[parent] for parent in parents[place] if parent in inherited), None)
            record = records[place]
            record["error"] = error = cause or why_never_run(scenario.tasks[place], scenario) + _of_rent(
                scenario
            )
            inherited[place] = cause or f"it depends on task {record['id']}, which never finished ({error})"
