"""How do the policies fare on a real grid's arrivals and run times, on hosts with real volunteers' speeds?

Work       a job's run time, taken to be on a host of the median speed, which counts as 1,500 MIPS
Nodes      one slot each, with speeds drawn from the file. The fastest quarter have cloud prices and a round
           trip of 0.1 s, the rest fog prices and 6 ms
Deadlines  a job's run time times a factor drawn uniformly from 1.5 to 6. QoS, penalty, memory and data are
           drawn from the paper's ranges
Estimates  the broker is told each job's work to within a log-normal error of 10%
Load       the gaps between arrivals are all scaled, so that the work is this part of what the nodes can do
"""

import argparse
import gzip
import itertools
import random
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from broker.model.report import Record
from broker.scheduling.registry import get_policy
from broker.simulation.draws import draw_task
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario, ScenarioNode
from harness.first_free import run_first_free

MEDIAN_MIPS = 1500.0
LOADS = {"light": 0.4, "heavy": 0.8, "over": 1.3}

Job = tuple[float, float]  # submit time and run time


def read_jobs(path: Path) -> Iterator[Job]:
    """From a log in the Standard Workload Format, less the jobs that did not run."""
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as lines:
        for fields in map(str.split, lines):
            if fields and not fields[0].startswith(";") and float(fields[3]) > 0:
                yield float(fields[1]), float(fields[3])


def draw_nodes(speeds: list[float], count: int, rng: random.Random) -> list[ScenarioNode]:
    scale = MEDIAN_MIPS / statistics.median(speeds)
    nodes = []
    for rank, speed in enumerate(sorted(rng.sample(speeds, count), reverse=True)):
        cloud = rank < count // 4
        nodes.append(
            ScenarioNode(
                name=f"host-{rank}",
                tier="cloud" if cloud else "fog",
                mips=speed * scale,
                round_trip=0.1 if cloud else 0.006,
            )
        )
    rng.shuffle(nodes)
    return nodes


def to_scenario(jobs: list[Job], speeds: list[float], hosts: int, load: float, seed: int) -> Scenario:
    rng = random.Random(seed)
    nodes = draw_nodes(speeds, hosts, rng)
    length = sum(run_time for _, run_time in jobs) * MEDIAN_MIPS / sum(node.mips for node in nodes) / load
    first, last = jobs[0][0], jobs[-1][0]
    tasks = []
    for submitted, run_time in jobs:
        own = {
            "arrival": (submitted - first) / (last - first or 1.0) * length,
            "work": run_time * MEDIAN_MIPS,
            "estimate": run_time * MEDIAN_MIPS * rng.lognormvariate(0.0, 0.1),
            "deadline": run_time * rng.uniform(1.5, 6.0),
        }
        tasks.append(draw_task(rng).model_copy(update=own))
    return Scenario(nodes=nodes, tasks=tasks)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("log", type=Path, help="jobs in the Standard Workload Format, gzipped or not")
    parser.add_argument("speeds", type=Path, help="relative host speeds, one a line")
    parser.add_argument("--jobs", type=int, default=1000, help="in each stretch of the log")
    parser.add_argument("--stretches", type=int, default=3, help="consecutive, each on other hosts")
    parser.add_argument(
        "--hosts", type=int, default=16, help="with many, a stretch is too short to overload them"
    )
    parser.add_argument("--short", action="store_true", help="one stretch of 300 jobs")
    options = parser.parse_args()
    size, count = (300, 1) if options.short else (options.jobs, options.stretches)
    try:
        jobs = list(itertools.islice(read_jobs(options.log), size * count))
        speeds = [speed for speed in map(float, options.speeds.read_text().split()) if speed > 0]
    except (OSError, ValueError, IndexError) as error:
        parser.error(f"cannot read the log or the speeds: {error}")
    if not jobs or not 0 < options.hosts <= len(speeds):
        parser.error(f"there are {len(jobs)} jobs, and {len(speeds)} speeds for {options.hosts} hosts")
    stretches = [jobs[start : start + size] for start in range(0, len(jobs), size)]

    schedulers: dict[str, Callable[[Scenario], Record]] = {
        "first free slot, arrival order": partial(run_first_free, by_deadline=False),
        "first free slot, deadline order": partial(run_first_free, by_deadline=True),
    }
    for name in ("min-ccv", "min-v", "min-v-plus"):
        schedulers[f"`{name}`"] = partial(simulate, policy=get_policy(name))
    print("| Load | Scheduler | Deadlines met | Range | Price a job | Violation cost a job |")
    print("| --- " * 6 + "|")
    for label, load in LOADS.items():
        scenarios = [to_scenario(part, speeds, options.hosts, load, n) for n, part in enumerate(stretches)]
        for name, run in schedulers.items():
            reports = [run(scenario) for scenario in scenarios]
            met = [report["deadlines_met_percent"] for report in reports]
            total, violation = (
                sum(r[key] for r in reports) / len(jobs) for key in ("total_cost", "violation_cost")
            )
            print(
                f"| {label}, {load} | {name} | {statistics.fmean(met):.1f}% | {min(met):.0f}–{max(met):.0f}% "
                f"| {total - violation:,.0f} | {violation:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
