"""Random scenarios from the ranges of the paper's experiments. Every range is uniform."""

import random
from collections.abc import Mapping
from typing import Any

from broker.simulation.scenario import Scenario, ScenarioNode, ScenarioTask, Tier

Ranges = Mapping[str, tuple[float, float]]

TASK_SIZES: tuple[Ranges, ...] = (
    {"work": (100, 372), "deadline": (0.1, 0.5)},
    {"work": (1028, 4280), "deadline": (0.5, 2.5)},
    {"work": (5123, 9784), "deadline": (2.5, 10)},
)
EVERY_TASK: Ranges = {
    "memory": (50, 200),
    "input": (0.3, 1.5),
    "output": (0.1, 1),
    "qos": (90, 99.99),
    "penalty": (0.1, 0.5),
}
TIERS: Mapping[Tier, Ranges] = {
    "fog": {
        "mips": (500, 2000),
        "memory": (150, 250),
        "round_trip": (0.002, 0.01),
        "cpu_price": (0.2, 0.5),
        "memory_price": (0.01, 0.03),
        "bandwidth_price": (0.01, 0.02),
    },
    "cloud": {
        "mips": (3000, 10000),
        "memory": (256, 4096),
        "round_trip": (0.1, 0.5),
        "cpu_price": (1, 2.1),
        "memory_price": (0.02, 0.05),
        "bandwidth_price": (0.05, 0.1),
    },
}


def _from(ranges: Ranges, rng: random.Random) -> dict[str, Any]:
    return {key: rng.uniform(*ends) for key, ends in ranges.items()}


def draw_task(rng: random.Random) -> ScenarioTask:
    return ScenarioTask(**_from(rng.choice(TASK_SIZES), rng), **_from(EVERY_TASK, rng))


def draw_scenario(tasks: int, fog: int, cloud: int, seed: int) -> Scenario:
    """With one seed, a larger scenario holds all of a smaller one, so a sweep changes one thing at a time."""
    nodes = []
    for tier, count in zip(TIERS, (fog, cloud), strict=True):
        rng = random.Random(f"{tier} {seed}")
        nodes += [
            ScenarioNode(name=f"{tier}-{n + 1}", tier=tier, **_from(TIERS[tier], rng)) for n in range(count)
        ]
    rng = random.Random(f"tasks {seed}")
    return Scenario(nodes=nodes, tasks=[draw_task(rng) for _ in range(tasks)])
