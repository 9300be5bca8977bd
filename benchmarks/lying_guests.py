"""What does checking guests cost, and how many wrong results get past it? In simulation.

Guests   one slot each, 1,000 to 3,000 MIPS, 50 ms away, each with its own ticket and address. No members
Tasks    5,000 to 15,000 MI, without deadlines, and with verify="adaptive"
Batches  one of all the tasks, or batches of 20 that arrive at 80% of the rate that the whole pool could serve
Liars    one guest of ten, or three. Those that collude give the same wrong answer to the same tasks

Each figure is the median over the seeds, with the range.
"""

import argparse
import random
from collections.abc import Mapping
from typing import Any

from benchmarks.stage import print_heading, print_row, spread
from broker.model.report import Record
from broker.scheduling.registry import get_policy
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario, ScenarioNode, ScenarioTask

POOL, SMALL_BATCH, LOAD, MEAN_WORK = 10, 20, 0.8, 10_000.0
LIES: Mapping[str, Mapping[str, Any]] = {
    "always": {"wrong": 1.0},
    "10%": {"wrong": 0.1},
    "1%": {"wrong": 0.01},
    "once trusted": {"wrong": 1.0, "only_once_trusted": True},
}
LIARS = {"1": (1, False), "3 apart": (3, False), "3 colluding": (3, True)}


def to_scenario(guests: int, liars: list[dict[str, Any]], tasks: int, batch: int, seed: int) -> Scenario:
    rng = random.Random(seed)
    habits = liars + [{}] * (guests - len(liars))
    rng.shuffle(habits)
    nodes = [
        ScenarioNode(name=f"guest-{n}", mips=rng.uniform(1000, 3000), round_trip=0.05, guest=True, **habit)
        for n, habit in enumerate(habits)
    ]
    period = batch * MEAN_WORK / (LOAD * sum(node.mips for node in nodes))
    return Scenario(
        nodes=nodes,
        tasks=[
            ScenarioTask(work=rng.uniform(0.5, 1.5) * MEAN_WORK, arrival=n // batch * period, guests=True)
            for n in range(tasks)
        ],
    )


def attempts_a_task(report: Record) -> float:
    return float(sum(task["attempts"] for task in report["tasks"]) / len(report["tasks"]))


def harm(scenario: Scenario, report: Record) -> dict[str, int]:
    tasks, accepted = report["tasks"], ("succeeded", "retracted")
    standings = zip(scenario.nodes, report["nodes"], strict=True)
    excluded = [node for node, line in standings if line["guest"]["excluded"]]
    return {
        "Wrong at first": sum(
            any(one["wrong"] and one["outcome"] in accepted for one in task["history"]) for task in tasks
        ),
        "Left wrong": sum(task["wrong"] for task in tasks),
        "Of those, not flagged": sum(task["wrong"] and task["checked"] != "suspect" for task in tasks),
        "Failed": sum(task["state"] != "succeeded" for task in tasks),
        "Liars excluded": sum(node.wrong > 0 for node in excluded),
        "Honest excluded": sum(node.wrong == 0 for node in excluded),
    }


def show_honest(asked: argparse.Namespace) -> None:
    print_heading("Honest guests", "Attempts a task")
    for size in asked.sizes:
        reports = (
            simulate(to_scenario(size, [], asked.tasks, asked.tasks, seed), get_policy(asked.policy), seed)
            for seed in range(asked.seeds)
        )
        print_row(size, spread([attempts_a_task(report) for report in reports], ".3f"))


def show_liars(asked: argparse.Namespace, batch: int) -> None:
    print(f"\nOf {asked.tasks:,} tasks, in batches of {batch:,}:")
    headed = False
    for lies, habit in LIES.items():
        for liars, (count, colludes) in LIARS.items():
            runs = []
            for seed in range(asked.seeds):
                scenario = to_scenario(
                    POOL, [{**habit, "colludes": colludes}] * count, asked.tasks, batch, seed
                )
                runs.append(harm(scenario, simulate(scenario, get_policy(asked.policy), seed)))
            if not headed:
                print_heading("They lie", "Liars", *runs[0])
                headed = True
            columns = ([run[name] for run in runs] for name in runs[0])
            print_row(lies, liars, *(spread(one) if min(one) < max(one) else one[0] for one in columns))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tasks", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[2, 5, 10, 15, 20, 50, 100], help="of honest pools"
    )
    parser.add_argument("--policy", default="min-v")
    parser.add_argument("--only", choices=["honest", "large", "small"], help="one of the three tables")
    asked = parser.parse_args()
    if min(asked.tasks, asked.seeds) < 1 or min(asked.sizes) < 2:
        parser.error("--tasks and --seeds must be at least 1, and --sizes at least 2")
    if asked.only in (None, "honest"):
        show_honest(asked)
    for name, batch in (("large", asked.tasks), ("small", SMALL_BATCH)):
        if asked.only in (None, name):
            show_liars(asked, batch)


if __name__ == "__main__":
    main()
