"""Who meets more deadlines, for less: fog-broker, plain Ray or Dask, on the same throttled machines?"""

import argparse
import functools
import itertools
import random
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from benchmarks import contenders
from benchmarks.contenders import Runner
from benchmarks.stage import Machine, Stage, print_heading, print_row, stage
from broker.common.benchmark import spin
from broker.model.settings import TierPrices
from broker.scheduling import costs
from broker.scheduling.registry import get_policy
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario, ScenarioNode, ScenarioTask

SHARES = {"fog": 0.2, "cloud": 0.8}
MACHINES = {
    **{f"fog-{number}": Machine("fog", SHARES["fog"]) for number in (1, 2, 3)},
    "cloud-1": Machine("cloud", SHARES["cloud"], round_trip=0.1),
}
WHOLE_CORE = 7500.0  # MIPS, in the paper's units
PERIOD = 5.0
LOADS = {"light": 6, "main": 9, "heavy": 12, "poisson": 9, "rough": 6}  # tasks a period
ROUND_TRIP = 0.008  # of an empty task through the gateway, which a simulated node adds to its own
KINDS = [((100, 372), (0.1, 0.5)), ((1028, 4280), (0.5, 2.5)), ((5123, 9784), (2.5, 10))]  # work, deadline


@dataclass(frozen=True)
class Draw:
    work: float
    deadline: float
    qos: float
    penalty: float
    memory: float


Arrivals = list[tuple[float, list[Draw]]]  # when each batch is submitted, and its tasks
Figures = tuple[float, float, float]  # percent of deadlines met, resource cost and penalty


def draw(seed: int, waves: int, load: str) -> Arrivals:
    """The paper's tasks, in waves. Under `poisson` and `rough` they come one by one, at random."""
    source, size = random.Random(seed), LOADS[load]

    def one() -> Draw:
        work, deadline = (source.uniform(*bounds) for bounds in source.choice(KINDS))
        return Draw(work, deadline, *(source.uniform(*r) for r in ((90, 99.99), (0.1, 0.5), (50, 200))))

    tasks = [one() for _ in range(size * waves)]
    if load in ("poisson", "rough"):
        times = itertools.accumulate(source.expovariate(size / PERIOD) for _ in tasks)
        return [(at, [task]) for at, task in zip(times, tasks, strict=True)]
    return [(number * PERIOD, tasks[number * size : (number + 1) * size]) for number in range(waves)]


def scale_of(set_up: Stage) -> float:
    """The broker's MI for one of the paper's, by what it has measured of its nodes."""
    speeds = [node["mips"] / MACHINES[name].share for name, node in set_up.pool.nodes().items()]
    return float(statistics.median(speeds)) / WHOLE_CORE


@functools.cache
def task_for(mode: str, rough: bool = False) -> Callable[[float], tuple[str, float]]:
    """Arithmetic for work ÷ 7,500 seconds of CPU time, so that all contenders get the same load, even on a
    machine whose cores change speed. A peer's task throttles itself by the volunteer's rule: CPU time ≤
    share × time. Returns a peer's tier, and the run time.

    With `rough`, the work is off by a log-normal 50%, and 5% of all but the longest kind take ten times that.
    """
    shares, whole_core, longest = dict(SHARES), WHOLE_CORE, KINDS[-1][0][0]

    def task(work: float) -> tuple[str, float]:
        tier, errors = "", random.Random(work)
        if rough:
            work *= (10 if errors.random() < 0.05 and work < longest else 1) * errors.lognormvariate(0.0, 0.5)
        if mode == "ray":
            import ray

            tier = ray.get_runtime_context().get_node_labels()["tier"]
        elif mode == "dask":
            from distributed import get_worker

            tier = str(get_worker().name).partition("-")[0]
        began, before = time.perf_counter(), time.thread_time()
        while (used := time.thread_time() - before) < work / whole_core:
            if tier and (ahead := used / shares[tier] - (time.perf_counter() - began)) > 0.001:
                time.sleep(ahead)
            while time.thread_time() - before < min(used + 0.004, work / whole_core):
                spin(1)
        return tier, time.perf_counter() - began

    task.__qualname__ = mode  # each mode is a function of its own, of which the broker knows nothing yet
    return task


def trial(contender: Any, mode: str, arrivals: Arrivals, scale: float, rough: bool = False) -> Figures:
    """Each contender is timed by its submitter."""
    waves = [wave for _, wave in arrivals]
    finished: dict[tuple[int, int], float] = {}
    all_done, count = threading.Event(), sum(map(len, waves))

    def note(key: tuple[int, int], sent: float) -> Callable[[Any], None]:
        def done(_: Any) -> None:
            finished[key] = time.perf_counter() - sent
            if len(finished) == count:
                all_done.set()

        return done

    began, started = time.perf_counter(), []
    for number, (at, wave) in enumerate(arrivals):
        time.sleep(max(0.0, began + at - time.perf_counter()))
        sent = time.perf_counter()
        futures = contender.start(
            task_for(mode, rough), [(task.work, _options(task, mode, scale)) for task in wave]
        )
        for index, future in enumerate(futures):
            future.add_done_callback(note((number, index), sent))
        started.append((futures, getattr(contender, "batch", None)))
    assert all_done.wait(300)

    met, resources, penalty, prices = 0, 0.0, 0.0, TierPrices()
    for number, (futures, batch) in enumerate(started):
        results = [future.result() for future in futures]
        if batch:  # every attempt is paid for
            attempts = [
                [(a["tier"], a["run_time"]) for a in t["history"] if a["run_time"]]
                for t in batch.report().tasks
            ]
        else:
            attempts = [[result] for result in results]
        for index, task in enumerate(waves[number]):
            response = finished[number, index]
            met += response <= task.deadline
            penalty += costs.violation_cost(response, task.deadline, task.qos, task.penalty)
            for tier, run_time in attempts[index]:
                price = prices.of(tier)
                resources += costs.computation_cost(
                    price.cpu_price, run_time, price.memory_price, task.memory
                )
    return 100 * met / count, resources, penalty


def simulated_trial(
    policy: str, preempt: bool, mode: str, arrivals: Arrivals, error: float, seed: int
) -> Figures:
    """The same machines and tasks in the simulator. Run times are off by a log-normal `error`."""
    source, warm_up, rest = random.Random(f"error {seed}"), draw(0, 1, "main")[0][1], 60.0
    nodes = [
        ScenarioNode.model_validate(
            {
                "name": name,
                "tier": m.tier,
                "mips": m.share * WHOLE_CORE,
                "round_trip": m.round_trip + ROUND_TRIP,
            }
        )
        for name, m in MACHINES.items()
    ]
    tasks = [
        ScenarioTask(
            **asdict(task) | {"work": task.work * source.lognormvariate(0.0, error)},
            estimate=task.work,
            declared=mode == "declared",
            arrival=rest + at,
        )
        for at, wave in [(-rest, warm_up), *arrivals]
        for task in wave
    ]
    report = simulate(Scenario(nodes=nodes, tasks=tasks, preempt=preempt), get_policy(policy), seed)
    counted = report["tasks"][len(warm_up) :]
    met, resources, penalty = (
        sum(task[key] for task in counted) for key in ("met", "computation_cost", "violation_cost")
    )
    return 100 * met / len(counted), resources, penalty


def _options(task: Draw, mode: str, scale: float) -> dict[str, float]:
    """`scale` turns the paper's MI into the broker's, as measured on this machine."""
    declared = {"work": task.work * scale, "memory": task.memory} if mode == "declared" else {}
    return {"deadline": task.deadline, "qos": task.qos, "penalty": task.penalty, **declared}


def _mean(values: Sequence[float], form: str = ",.0f") -> str:
    """With the range over the seeds."""
    return f"{statistics.mean(values):{form}} ({min(values):,.0f}–{max(values):,.0f})"


def print_trials(load: str, name: str, trials: list[Figures]) -> None:
    met, resources, penalty = zip(*trials, strict=True)
    total = [sum(figures[1:]) for figures in trials]
    print_row(load, name, f"{_mean(met, '.1f')} %", *map(_mean, (resources, penalty, total)))


def _name(policy: str, preempt: bool, mode: str) -> str:
    return f"{policy}, {mode}" if preempt else f"preempt off, {policy}, {mode}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--waves", type=int, default=6, help="of tasks, five seconds apart")
    parser.add_argument("--loads", nargs="+", choices=LOADS.keys() - {"rough"}, default=["main", "poisson"])
    parser.add_argument("--only", nargs="+", help="contenders whose names start so")
    parser.add_argument("--short", action="store_true", help="one seed and four waves")
    parser.add_argument("--simulated", action="store_true", help="run no task, and leave out Ray and Dask")
    parser.add_argument("--error", type=float, default=0.1, help="of simulated run times, log-normal")
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + (1 if asked.short else asked.seeds))
    waves = 4 if asked.short else asked.waves

    def wanted(name: str) -> bool:
        return not asked.only or name.startswith(tuple(asked.only))

    def measure(name: str, run: Runner, mode: str, scale: float = 1.0) -> None:
        run(trial, mode, draw(0, 1, "main"), scale)  # one batch starts workers, and teaches sizes
        for load in asked.loads:
            print_trials(load, name, [run(trial, mode, draw(seed, waves, load), scale) for seed in seeds])

    where = "Simulated" if asked.simulated else "Live"
    print(f"{where}. Seeds {seeds[0]} to {seeds[-1]}, {waves} waves each.")
    print_heading("Load", "", "Met", "Resource cost", "Penalty", "Total cost")
    brokers = (("min-v-plus", True, []), ("min-v-plus", False, []), ("min-v", True, ["plain Ray"]))
    for policy, preempt, peers in brokers:
        modes = [mode for mode in ("declared", "undeclared") if wanted(_name(policy, preempt, mode))]
        if asked.simulated:
            for mode, load in itertools.product(modes, asked.loads):
                run_one = functools.partial(simulated_trial, policy, preempt, mode)
                trials = [run_one(draw(seed, waves, load), asked.error, seed) for seed in seeds]
                print_trials(load, _name(policy, preempt, mode), trials)
        elif modes or any(map(wanted, peers)):
            with stage(MACHINES, policy, preempt, for_ray=bool(peers)) as set_up:
                for mode in modes:
                    with contenders.ours(set_up) as run:
                        measure(_name(policy, preempt, mode), run, mode, scale_of(set_up))
                for name in filter(wanted, peers):
                    with contenders.plain_ray(set_up) as run:
                        measure(name, run, "ray")
    # At 1.0 a worker gets a task only when it is free, so priorities hold across the cluster. At the
    # default, 1.1, it holds a second one, so a distant worker does not idle.
    for saturation in (1.0,) if asked.short else (1.0, 1.1):
        if not asked.simulated and wanted(name := f"Dask, saturation {saturation}"):
            with contenders.dask(MACHINES, saturation) as run:
                measure(name, run, "dask")


if __name__ == "__main__":
    main()
