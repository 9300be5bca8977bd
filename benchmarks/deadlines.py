"""Who meets more deadlines, for less: fog-broker, plain Ray or Dask, on the same throttled machines?"""

import argparse
import functools
import random
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from benchmarks import contenders
from benchmarks.contenders import Runner
from benchmarks.stage import Machine, print_heading, print_row, stage
from broker.common.benchmark import spin
from broker.model.settings import TierPrices
from broker.scheduling import costs

SHARES = {"fog": 0.2, "cloud": 0.8}
MACHINES = {
    **{f"fog-{number}": Machine("fog", SHARES["fog"]) for number in (1, 2, 3)},
    "cloud-1": Machine("cloud", SHARES["cloud"], round_trip=0.1),
}
WHOLE_CORE = 7500.0  # MIPS, in the paper's units
PERIOD = 5.0
LOADS = {"light": 6, "main": 9, "heavy": 12}  # tasks a period
KINDS = [((100, 372), (0.1, 0.5)), ((1028, 4280), (0.5, 2.5)), ((5123, 9784), (2.5, 10))]  # work, deadline


@dataclass(frozen=True)
class Draw:
    work: float
    deadline: float
    qos: float
    penalty: float
    memory: float


def draw(seed: int, waves: int, size: int) -> list[list[Draw]]:
    """The paper's tasks."""
    source = random.Random(seed)

    def one() -> Draw:
        work, deadline = (source.uniform(*bounds) for bounds in source.choice(KINDS))
        return Draw(work, deadline, *(source.uniform(*r) for r in ((90, 99.99), (0.1, 0.5), (50, 200))))

    return [[one() for _ in range(size)] for _ in range(waves)]


def core_speed() -> float:
    """The mean over two seconds, since a shared machine's cores speed up and slow down."""
    began, work = time.process_time(), 0
    while (taken := time.process_time() - began) < 2:
        spin(100)
        work += 100
    return work / taken


@functools.cache
def task_for(mode: str) -> Callable[[float], tuple[str, float]]:
    """Arithmetic for work ÷ 7,500 seconds of CPU time, so that all contenders get the same load, even on a
    machine whose cores change speed. A peer's task throttles itself by the volunteer's rule: CPU time ≤
    share × time. Returns a peer's tier, and the run time.
    """
    shares, whole_core = dict(SHARES), WHOLE_CORE

    def task(work: float) -> tuple[str, float]:
        tier = ""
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


def trial(contender: Any, mode: str, waves: list[list[Draw]], scale: float) -> tuple[float, float, float]:
    """Percent of deadlines met, resource cost and penalty. Each contender is timed by its submitter."""
    finished: dict[tuple[int, int], float] = {}
    all_done, count = threading.Event(), sum(map(len, waves))

    def note(key: tuple[int, int], sent: float) -> Callable[[Any], None]:
        def done(_: Any) -> None:
            finished[key] = time.perf_counter() - sent
            if len(finished) == count:
                all_done.set()

        return done

    began, started = time.perf_counter(), []
    for number, wave in enumerate(waves):
        time.sleep(max(0.0, began + number * PERIOD - time.perf_counter()))
        sent = time.perf_counter()
        futures = contender.start(task_for(mode), [(task.work, _options(task, mode, scale)) for task in wave])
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


def _options(task: Draw, mode: str, scale: float) -> dict[str, float]:
    """`scale` turns the paper's MI into the broker's, as measured on this machine."""
    declared = {"work": task.work * scale, "memory": task.memory} if mode == "declared" else {}
    return {"deadline": task.deadline, "qos": task.qos, "penalty": task.penalty, **declared}


def _mean(values: Sequence[float], form: str = ",.0f") -> str:
    """With the range over the seeds."""
    return f"{statistics.mean(values):{form}} ({min(values):,.0f}–{max(values):,.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--waves", type=int, default=6, help="of tasks, five seconds apart")
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=["main"])
    parser.add_argument("--only", nargs="+", help="contenders whose names start so")
    parser.add_argument("--short", action="store_true", help="one seed and four waves")
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + (1 if asked.short else asked.seeds))
    waves, scale = 4 if asked.short else asked.waves, core_speed() / WHOLE_CORE

    def wanted(name: str) -> bool:
        return not asked.only or name.startswith(tuple(asked.only))

    def measure(name: str, run: Runner, mode: str) -> None:
        run(trial, mode, draw(0, 1, LOADS["main"]), scale)  # one batch starts workers, and teaches sizes
        for load in asked.loads:
            trials = [run(trial, mode, draw(seed, waves, LOADS[load]), scale) for seed in seeds]
            met, resources, penalty = zip(*trials, strict=True)
            total = [sum(figures[1:]) for figures in trials]
            print_row(load, name, f"{_mean(met, '.1f')} %", *map(_mean, (resources, penalty, total)))

    print(f"A core here does {scale * WHOLE_CORE:,.0f} MIPS. Seeds {list(seeds)}, {waves} waves each.")
    print_heading("Load", "", "Met", "Resource cost", "Penalty", "Total cost")
    for policy, peers in (("min-v-plus", []), ("min-v", ["plain Ray"])):
        modes = [mode for mode in ("declared", "undeclared") if wanted(f"{policy}, {mode}")]
        if modes or any(map(wanted, peers)):
            with stage(MACHINES, policy) as set_up:
                for mode in modes:
                    with contenders.ours(set_up) as run:
                        measure(f"{policy}, {mode}", run, mode)
                for name in filter(wanted, peers):
                    with contenders.plain_ray(set_up) as run:
                        measure(name, run, "ray")
    # At 1.0 a worker gets a task only when it is free, so priorities hold across the cluster. At the
    # default, 1.1, it holds a second one, so a distant worker does not idle.
    for saturation in (1.0,) if asked.short else (1.0, 1.1):
        if wanted(name := f"Dask, saturation {saturation}"):
            with contenders.dask(MACHINES, saturation) as run:
                measure(name, run, "dask")


if __name__ == "__main__":
    main()
