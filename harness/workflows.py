"""Generated graphs of tasks, the nodes to run them on, and HEFT to compare with."""

import bisect
import graphlib
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from broker.simulation.scenario import Scenario, ScenarioNode, ScenarioTask

MIPS = 1000.0  # of a slot of speed 1
_FREE = {"memory_price": 0.0, "bandwidth_price": 0.0}
NODES = [
    ScenarioNode.model_validate(
        {"name": name, "tier": tier, "mips": speed * MIPS, "cpu_price": price} | _FREE
    )
    for name, tier, speed, price in [
        *((f"fog-{speed}-{n}", "fog", speed, 0.35) for speed in (0.6, 0.8, 1.0, 1.2) for n in range(3)),
        *((f"cloud-{n}", "cloud", 2.5, 1.55) for n in range(4)),
    ]
]


@dataclass(frozen=True)
class Graph:
    work: list[float]
    parents: list[list[int]]

    def order(self) -> list[int]:
        return list(graphlib.TopologicalSorter(dict(enumerate(self.parents))).static_order())

    def scenario(
        self, finish_by: float, error: float = 0.0, seed: int = 0, nodes: Sequence[ScenarioNode] = NODES
    ) -> Scenario:
        """The broker is told each task's work, off by a log-normal `error`."""
        draw = random.Random(seed)
        tasks = [
            ScenarioTask(
                id=str(number),
                after=list(map(str, parents)),
                work=work,
                estimate=work * draw.lognormvariate(0.0, error),
            )
            for number, (work, parents) in enumerate(zip(self.work, self.parents, strict=True))
        ]
        return Scenario(nodes=list(nodes), tasks=tasks, finish_by=finish_by)


def heft(graph: Graph, nodes: Sequence[ScenarioNode] = NODES) -> tuple[float, float]:
    """The makespan and the cost under HEFT (Topcuoglu et al. 2002), with insertion and the true work."""
    rank, order = list(graph.work), graph.order()
    for task in reversed(order):
        for parent in graph.parents[task]:
            rank[parent] = max(rank[parent], graph.work[parent] + rank[task])
    busy: list[list[tuple[float, float]]] = [[] for _ in nodes]
    ends, cost = [0.0] * len(rank), 0.0
    for task in sorted(order, key=lambda task: -rank[task]):
        ready, options = max((ends[parent] for parent in graph.parents[task]), default=0.0), []
        for number, node in enumerate(nodes):
            start, length = ready, graph.work[task] / node.mips
            for begins, finishes in busy[number]:
                if start + length <= begins:
                    break
                start = max(start, finishes)
            options.append((start + length, length * node.prices().cpu_price, start, number))
        ends[task], price, start, number = min(options)
        bisect.insort(busy[number], (start, ends[task]))
        cost += price
    return max(ends), cost


def floor(graph: Graph, deadline: float) -> float:
    """The least cost, were work divisible and free of any order."""
    left, cost = sum(graph.work), 0.0
    for price, mips in sorted((node.prices().cpu_price / node.mips, node.mips) for node in NODES):
        done = min(left, mips * deadline)
        left, cost = left - done, cost + done * price
    return cost


def _sized(parents: list[list[int]], draw: random.Random, spread: float = 0.7) -> Graph:
    return Graph([20 * MIPS * draw.lognormvariate(0.0, spread) for _ in parents], parents)


def _stages(draw: random.Random) -> Graph:
    parents: list[list[int]] = [[]]
    for _ in range(4):
        first, width = len(parents), draw.randint(8, 60)
        parents += [*([first - 1] for _ in range(width)), list(range(first, first + width))]
    return _sized(parents, draw)


def _random(draw: random.Random) -> Graph:
    earlier = [range(max(0, task - 60), task) for task in range(200)]
    return _sized([draw.sample(some, min(len(some), draw.randint(0, 3))) for some in earlier], draw, 1.0)


def _wavefront(draw: random.Random) -> Graph:
    cells = [(row, column) for row in range(12) for column in range(12)]
    return _sized([[12 * r + c - 12] * (r > 0) + [12 * r + c - 1] * (c > 0) for r, c in cells], draw, 0.3)


SHAPES: dict[str, Callable[[random.Random], Graph]] = {
    "independent": lambda draw: _sized([[] for _ in range(150)], draw),
    "chain": lambda draw: _sized([[n - 1] * (n > 0) for n in range(40)], draw),
    "pipelines": lambda draw: _sized([[n - 1] * (n % 6 > 0) for n in range(144)], draw),
    "stages": _stages,
    "reduction": lambda draw: _sized([[2 * n + 1, 2 * n + 2] * (n < 63) for n in range(127)], draw),
    "wavefront": _wavefront,
    "random": _random,
}
