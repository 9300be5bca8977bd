"""What does one deadline for a whole workflow cost, beside HEFT's schedule, and how often is it met?

    python -m benchmarks.workflows FOLDER            simulated, on recorded workflows and on generated graphs
    python -m benchmarks.workflows FILE --live       one workflow, scaled down, beside Dask; needs root

FOLDER holds workflows in WfFormat 1.5, such as those of WfCommons' WfInstances (LGPL 3.0).
"""

import argparse
import random
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import contenders
from benchmarks.deadlines import MACHINES, SHARES, WHOLE_CORE, scale_of, task_for
from benchmarks.stage import print_heading, print_row, spread, stage
from broker.common.errors import InputError
from broker.common.files import Document
from broker.model.settings import TierPrices
from broker.scheduling.registry import get_policy
from broker.simulation.run import simulate
from broker.simulation.scenario import ScenarioNode
from broker.simulation.wfformat import workflow_tasks
from harness.workflows import SHAPES, Graph, floor, heft

MULTIPLES = (1.25, 1.5, 2.0, 4.0)
Ran = tuple[float, list[tuple[str, float]]]  # the time taken, and each attempt's tier and run time


class Trial(NamedTuple):
    """Costs are shares of HEFT's. Lateness is included."""

    cost: float
    met: bool
    floor: float


def read(path: Path) -> Graph:
    """Without its data."""
    tasks = workflow_tasks(Document.read(path))
    numbers = {task.id: number for number, task in enumerate(tasks)}
    return Graph([task.work for task in tasks], [[numbers[name] for name in task.after] for task in tasks])


def trial(graph: Graph, seed: int, policy: str, error: float) -> list[Trial]:
    """One for each deadline."""
    (makespan, cost), trials = heft(graph), []
    for column, multiple in enumerate(MULTIPLES):
        scenario = graph.scenario(multiple * makespan, error, seed * len(MULTIPLES) + column)
        report = simulate(scenario, get_policy(policy), seed)
        least = floor(graph, multiple * makespan)
        trials.append(Trial(report["total_cost"] / cost, report["finish_by_met"], least / cost))
    return trials


def table(title: str, graphs: Mapping[str, Sequence[Graph]], asked: argparse.Namespace) -> None:
    """Each cell has the mean cost and the deadlines met. There is a graph for each seed."""

    def cell(trials: Sequence[Trial]) -> str:
        met = sum(one.met for one in trials)
        return f"{statistics.fmean(one.cost for one in trials):.3f}, {met}/{len(trials)}"

    print_heading(title, "Tasks", *(f"{multiple:g} \N{MULTIPLICATION SIGN}" for multiple in MULTIPLES))
    every: list[list[Trial]] = []
    with ProcessPoolExecutor(asked.jobs) as pool:
        started = {
            name: [pool.submit(trial, one, seed, asked.policy, asked.error) for seed, one in enumerate(drawn)]
            for name, drawn in graphs.items()
        }
        for name, futures in started.items():
            every += (rows := [future.result() for future in futures])
            print_row(name, len(graphs[name][0].work), *map(cell, zip(*rows, strict=True)))
    columns = list(zip(*every, strict=True))
    print_row("All", "", *map(cell, columns))
    print_row("Floor", "", *(f"{statistics.fmean(one.floor for one in column):.3f}" for column in columns))


def _step(mode: str) -> Callable[..., tuple[str, float]]:
    task = task_for(mode)

    def step(work: float, *parents: object) -> tuple[str, float]:
        return task(work)

    return step


def on_ours(ours: Any, graph: Graph, scale: float, finish_by: float, error: float, seed: int) -> Ran:
    from broker import Task

    draw, step, tasks = random.Random(seed), _step("declared"), dict[int, Task]()
    for number in graph.order():
        work, parents = graph.work[number], [tasks[parent] for parent in graph.parents[number]]
        stated = max(work * scale * draw.lognormvariate(0.0, error), 0.001)
        tasks[number] = Task(step, (work, *parents), work=stated)
    began = time.perf_counter()
    batch = ours.client.submit_batch(list(tasks.values()), finish_by=finish_by)
    batch.results(600)
    taken = time.perf_counter() - began
    return taken, [(a["tier"], a["run_time"]) for task in batch.report().tasks for a in task["history"]]


def on_dask(dask: Any, graph: Graph) -> Ran:
    """The whole graph at once, so that Dask can order it."""
    step, keys = _step("dask"), [f"step-{time.monotonic_ns()}-{n}" for n in range(len(graph.work))]
    tasks = {
        key: (step, work, *(keys[parent] for parent in parents))
        for key, work, parents in zip(keys, graph.work, graph.parents, strict=True)
    }
    began = time.perf_counter()
    attempts = dask._client.get(tasks, keys)
    return time.perf_counter() - began, attempts


def live(graph: Graph, seconds: float, multiples: Sequence[float], asked: argparse.Namespace) -> None:
    """The graph is scaled so that HEFT's schedule takes `seconds`. Dask takes no deadline."""
    nodes = [
        ScenarioNode.model_validate({"name": name, "tier": one.tier, "mips": SHARES[one.tier] * WHOLE_CORE})
        for name, one in MACHINES.items()
    ]
    factor = seconds / heft(graph, nodes)[0]
    graph, prices = Graph([work * factor for work in graph.work], graph.parents), TierPrices()
    warm_up = Graph([300.0] * 8, [[]] * 8)

    def show(name: str, deadline: float, runs: list[Ran]) -> None:
        times = [taken for taken, _ in runs]
        costs = [sum(prices.of(tier).cpu_price * length for tier, length in ran) for _, ran in runs]
        met = f"{sum(taken <= deadline for taken in times)}/{len(runs)}"
        print_row(name, f"{deadline:.1f}", spread(times, ".1f"), met, spread(costs, ".2f"))

    print(f"HEFT's schedule, on paper: {seconds:g} s, at a cost of {heft(graph, nodes)[1]:.2f}")
    print_heading("", "Deadline, s", "Took, s", "Met", "Cost of CPU time")
    with stage(MACHINES, asked.policy) as staged, contenders.ours(staged) as run:
        run(on_ours, warm_up, scale := scale_of(staged), 0.1, 0.0, 0)
        for deadline in (multiple * seconds for multiple in multiples):
            runs = [run(on_ours, graph, scale, deadline, asked.error, seed) for seed in range(asked.seeds)]
            show("fog-broker", deadline, runs)
    with contenders.dask(MACHINES) as run:
        run(on_dask, warm_up)
        runs = [run(on_dask, graph) for _ in range(asked.seeds)]
    for multiple in multiples:
        show("Dask", multiple * seconds, runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", type=Path, nargs="?", help="without it, only the generated graphs")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, help="processes; one a core if not given")
    parser.add_argument("--policy", default="min-v")
    parser.add_argument("--error", type=float, default=0.1, help="of the estimates, log-normal")
    parser.add_argument("--recorded", action="store_true", help="leave out the generated graphs")
    parser.add_argument("--live", action="store_true")
    parser.add_argument("--seconds", type=float, default=20.0, help="live: HEFT's makespan")
    parser.add_argument("--multiples", type=float, nargs="+", default=[1.5, 2.0, 4.0], help="live: of that")
    asked = parser.parse_args()
    paths = sorted(asked.path.glob("*.json*")) if asked.path and asked.path.is_dir() else [asked.path]
    try:
        recorded = {path.name.partition(".json")[0]: read(path) for path in paths if path}
    except InputError as error:
        parser.error(str(error))
    if asked.path and not recorded:
        parser.error(f"{asked.path} holds no .json or .json.gz file")
    if asked.live:
        if len(recorded) != 1:
            parser.error("--live takes one workflow's file")
        return live(next(iter(recorded.values())), asked.seconds, asked.multiples, asked)
    if recorded:
        table("Workflow", {name: [one] * asked.seeds for name, one in recorded.items()}, asked)
    if not asked.recorded:
        drawn = {name: [make(random.Random(n)) for n in range(asked.seeds)] for name, make in SHAPES.items()}
        table("Shape", drawn, asked)


if __name__ == "__main__":
    main()
