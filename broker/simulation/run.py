"""A scenario and a policy in, a report out."""

from broker.model.report import Record
from broker.scheduling.problem import Policy
from broker.scheduling.registry import warm
from broker.simulation.at_once import run_at_once
from broker.simulation.over_time import run_over_time
from broker.simulation.scenario import Scenario


def simulate(scenario: Scenario, policy: Policy, seed: int = 0) -> Record:
    """But for `plan_time`, the same scenario, policy and seed give the same report."""
    warm(policy)
    return (run_at_once if scenario.is_papers_model() else run_over_time)(scenario, policy, seed)
