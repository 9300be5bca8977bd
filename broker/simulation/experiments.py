"""The paper's three experiments: every policy on the same seeded draws, as one quantity is varied."""

import csv
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from broker.model.report import METRICS
from broker.scheduling.registry import get_policy
from broker.simulation.at_once import run_at_once
from broker.simulation.draws import draw_scenario

POLICIES = ("min-v-plus", "min-v", "min-ccv", "tcas", "round-robin", "random")
_USUAL = {"tasks": 200, "fog": 30, "cloud": 15}


@dataclass(frozen=True)
class Experiment:
    """One of the paper's experiments: the quantity that it varies, and over which values."""

    number: int
    varies: str  # a key of `sizes`
    label: str
    values: Sequence[int]

    def sizes(self, value: int) -> dict[str, int]:
        return _USUAL | {self.varies: value}


EXPERIMENTS = (
    Experiment(1, "tasks", "Tasks", range(50, 301, 50)),
    Experiment(2, "fog", "Fog nodes", range(10, 51, 10)),
    Experiment(3, "cloud", "Cloud nodes", range(5, 26, 5)),
)


@dataclass(frozen=True)
class Spread:
    """A metric over the runs at one point."""

    mean: float
    min: float
    max: float


Results = dict[tuple[int, str], dict[str, Spread]]  # by value and policy, then by metric


def run_experiment(experiment: Experiment, runs: int, seed: int, advance: Callable[[], None]) -> Results:
    """Calls `advance` after each draw. A run's draws depend only on `seed` and the run's number."""
    policies, results = [get_policy(name) for name in POLICIES], Results()
    for value in experiment.values:
        reports = []
        for run_seed in range(seed * runs, (seed + 1) * runs):
            scenario = draw_scenario(**experiment.sizes(value), seed=run_seed)
            reports.append([run_at_once(scenario, policy, run_seed) for policy in policies])
            advance()
        for name, own in zip(POLICIES, zip(*reports, strict=True), strict=True):
            results[value, name] = {metric: _spread([report[metric] for report in own]) for metric in METRICS}
    return results


def _spread(figures: list[float]) -> Spread:
    return Spread(statistics.fmean(figures), min(figures), max(figures))


def write_csv(experiment: Experiment, results: Results, path: Path) -> None:
    """One row for each point and policy."""
    parts = ("mean", "min", "max")
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*_USUAL, "policy", *(f"{metric}_{part}" for metric in METRICS for part in parts)])
        for (value, policy), spreads in results.items():
            figures = [round(getattr(spreads[metric], part), 4) for metric in METRICS for part in parts]
            writer.writerow([*experiment.sizes(value).values(), policy, *figures])
