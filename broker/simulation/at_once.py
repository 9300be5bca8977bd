"""The paper's model: every task is there at the start, and one plan is made and followed."""

import time
from collections.abc import Iterable

import numpy as np

from broker.model.report import Record, summarise
from broker.scheduling.outcome import predict
from broker.scheduling.problem import NOWHERE, Floats, Policy, Problem, Search, Slots, Tasks
from broker.simulation.records import Host, blank_records, node_records, why_never_run
from broker.simulation.scenario import Scenario

_KINDS = (None, "fog", "cloud")  # the tier that a task asks for


def to_problem(scenario: Scenario) -> Problem:
    """One slot a node. Every task must have a deadline."""
    tasks, nodes = scenario.tasks, scenario.nodes
    prices = [node.prices() for node in nodes]
    traffic = _column(tasks, "input") + _column(tasks, "output")
    return Problem(
        Tasks(
            **{key: _column(tasks, key) for key in ("work", "memory", "deadline", "qos", "penalty")},
            traffic=traffic,
            waited=np.zeros(len(tasks)),
            transfer=traffic,
            kind=np.array([_KINDS.index(task.tier) for task in tasks], np.int64),
        ),
        Slots(
            **{key: _column(nodes, key) for key in ("mips", "memory", "round_trip")},
            **{key: _column(prices, key) for key in ("memory_price", "bandwidth_price")},
            cpu_price=np.array([scenario.price_a_second(node) for node in nodes], np.float64),
            bandwidth=np.array([node.transfer_rate() for node in nodes]),
            free_at=np.zeros(len(nodes)),
        ),
        ready=np.array([[0.0 if kind in (None, node.tier) else np.inf for node in nodes] for kind in _KINDS]),
    )


def _column(entries: Iterable[object], key: str) -> Floats:
    return np.array([getattr(entry, key) for entry in entries], np.float64)


def run_at_once(scenario: Scenario, policy: Policy, seed: int = 0) -> Record:
    problem = to_problem(scenario)
    began = time.perf_counter()
    plan = policy.plan(problem, Search(seed=seed))
    plan_time = time.perf_counter() - began

    outcome, records = predict(problem, plan), blank_records(scenario)
    hosts = [Host(node, scenario) for node in scenario.nodes]
    columns = (plan.slot.tolist(), outcome.start.tolist(), outcome.response.tolist())
    for task, record, slot, start, response in zip(scenario.tasks, records, *columns, strict=True):
        if slot == NOWHERE:
            record["error"] = why_never_run(task, scenario)
        else:
            record.update(hosts[slot].ran(task, start, response), predicted_response_time=response)
            record["predicted_at_acceptance"] = response
    return summarise(policy.name, records, plan_time, nodes=node_records(scenario))
