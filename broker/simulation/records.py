"""A simulated task's line in the report, in the shape of a live one."""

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
            **dict.fromkeys(("start", "run_time", "response_time", "predicted_response_time")),
            "predicted_at_acceptance": None,
            "met": None if task.deadline is None else False,
            **dict.fromkeys(COSTS, 0.0),
        }
        for name, task in zip(scenario.task_ids(), scenario.tasks, strict=True)
    ]


class Host:
    """A node that runs each task it is given once, to the end."""

    def __init__(self, node: ScenarioNode) -> None:
        self._node, self._prices = node, node.prices()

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
            "computation_cost": costs.computation_cost(
                prices.cpu_price, run_time, prices.memory_price, task.memory
            ),
            "communication_cost": costs.communication_cost(prices.bandwidth_price, task.input + task.output),
        }
        if task.deadline is not None:
            record["met"] = response <= task.deadline
            record["violation_cost"] = costs.violation_cost(response, task.deadline, task.qos, task.penalty)
        return record


def node_records(scenario: Scenario) -> list[Record]:
    keys = ("name", "tier", "slots", "mips", "memory", "round_trip", "bandwidth")
    return [{key: getattr(node, key) for key in keys} | dict(node.prices()) for node in scenario.nodes]


def why_never_run(task: ScenarioTask, scenario: Scenario) -> str:
    allowed = [node.memory for node in scenario.nodes if task.tier in (None, node.tier)]
    if not allowed:
        return f"it fits no node: there is no {task.tier} node" if task.tier else "there is no node"
    if task.memory > max(allowed):
        largest = f"the largest {task.tier} node" if task.tier else "the largest"
        return (
            f"it fits no node: it needs {task.memory:g} MB of memory, and {largest} has {max(allowed):g} MB"
        )
    return "every node that it fits left before it could finish"
