"""Who meets more deadlines, for less: fog-broker, plain Ray or Dask, on the same throttled machines?"""

import argparse
import random
import statistics
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from benchmarks import contenders
from benchmarks.contenders import Runner
from benchmarks.stage import Machine, print_heading, print_row, stage
from broker.scheduling import costs
from broker.settings import TierPrices
from volunteer.runner.benchmark import spin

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


def draw(seed: int, waves: int, size: int, scale: float) -> list[list[Draw]]:
    """The paper's tasks, with their work scaled so that one core of this machine counts as 7,500 MIPS."""
    source = random.Random(seed)

    def one() -> Draw:
        work, deadline = (source.uniform(*bounds) for bounds in source.choice(KINDS))
        return Draw(
            work * scale, deadline, *(source.uniform(*r) for r in ((90, 99.99), (0.1, 0.5), (50, 200)))
        )

    return [[one() for _ in range(size)] for _ in range(waves)]


def core_speed() -> float:
    times = []
    for _ in range(9):
        began = time.process_time()
        spin(500)
        times.append(time.process_time() - began)
    return 500 / statistics.median(times)


def throttled(peer: str) -> Callable[[float], tuple[str, float]]:
    """A peer's task holds itself to its node's share by the volunteer's rule: CPU time ≤ share × time."""
    shares = dict(SHARES)

    def task(work: float) -> tuple[str, float]:
        if peer == "ray":
            import ray

            tier = ray.get_runtime_context().get_node_labels()["tier"]
        else:
            from distributed import get_worker

            tier = str(get_worker().name).partition("-")[0]
        began, used = time.perf_counter(), time.thread_time()
        while work > 0:
            spin(min(work, 30))
            work -= 30
            ahead = (time.thread_time() - used) / shares[tier] - (time.perf_counter() - began)
            if work > 0 and ahead > 0:
                time.sleep(ahead)
        return tier, time.perf_counter() - began

    return task


_functions: dict[str, Callable[[float], Any]] = {}


def trial(contender: Any, mode: str, waves: list[list[Draw]]) -> tuple[float, float]:
    """Percent of deadlines met, and total cost. Response times are the submitter's own, for all contenders."""
    if mode not in _functions:
        _functions[mode] = (
            throttled(mode) if mode in ("ray", "dask") else spin if mode == "declared" else lambda n: spin(n)
        )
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
        futures = contender.start(_functions[mode], [(task.work, _options(task, mode)) for task in wave])
        for index, future in enumerate(futures):
            future.add_done_callback(note((number, index), sent))
        started.append((futures, getattr(contender, "batch", None)))
    assert all_done.wait(300)

    met, total, prices = 0, 0.0, TierPrices()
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
            total += costs.violation_cost(response, task.deadline, task.qos, task.penalty)
            for tier, run_time in attempts[index]:
                price = prices.of(tier)
                total += costs.computation_cost(price.cpu_price, run_time, price.memory_price, task.memory)
    return 100 * met / count, total


def _options(task: Draw, mode: str) -> dict[str, float]:
    declared = {"work": task.work, "memory": task.memory} if mode == "declared" else {}
    return {"deadline": task.deadline, "qos": task.qos, "penalty": task.penalty, **declared}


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
        run(
            trial, mode, draw(0, 1, LOADS["main"], scale)
        )  # one batch, which starts workers and teaches sizes
        for load in asked.loads:
            met, cost = zip(
                *(run(trial, mode, draw(s, waves, LOADS[load], scale)) for s in seeds), strict=True
            )
            each = " ".join(f"{m:.0f}%/{c:.0f}" for m, c in zip(met, cost, strict=True))
            print_row(load, name, f"{statistics.mean(met):.1f}%", f"{statistics.mean(cost):,.0f}", each)

    print(f"A core here does {scale * WHOLE_CORE:,.0f} MIPS. Seeds {list(seeds)}, {waves} waves each.")
    print_heading("Load", "", "Met", "Total cost", "Each seed")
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
    if wanted("Dask"):
        # At 1.0 a worker is given a task only when it is free, so priorities hold across the cluster.
        with contenders.dask(MACHINES, saturation=1.0) as run:
            measure("Dask", run, "dask")


if __name__ == "__main__":
    main()
