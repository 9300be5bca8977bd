"""How much better than Min-V does min-v-plus plan, at once and as tasks arrive, and how near to the best?"""

import argparse
import random
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from broker.model.report import Record
from broker.scheduling.outcome import predict
from broker.scheduling.problem import Problem, Search
from broker.scheduling.registry import get_policy, warm
from broker.simulation.at_once import to_problem
from broker.simulation.draws import draw_scenario
from broker.simulation.inputs import read_inputs
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario
from harness.first_free import run_first_free
from harness.optimality import gap_to_best, in_currency
from harness.streams import draw_stream

SAVED = sorted((Path(__file__).parents[1] / "tests" / "scenarios").glob("*.json"))
LONG_SEARCH = 10_000_000  # steps


def gains(problem: Problem, search: Search) -> tuple[float, float, float]:
    """Percent of Min-V's total cost saved, points of deadlines met gained, and CPU seconds."""
    before = predict(problem, get_policy("min-v").plan(problem, search))
    began = time.process_time()
    plan = get_policy("min-v-plus").plan(problem, search)
    seconds = time.process_time() - began
    after = predict(problem, plan)
    return (
        100 * (1 - after.total_cost / before.total_cost),
        100 * (after.met.mean() - before.met.mean()),
        seconds,
    )


def at_once(seeds: int) -> None:
    saved = [read_inputs(path) for path in SAVED]
    fresh = []
    for scenario in saved * seeds:
        fog = sum(node.tier == "fog" for node in scenario.nodes)
        fresh.append(draw_scenario(len(scenario.tasks), fog, len(scenario.nodes) - fog, 1000 + len(fresh)))
    print("| Draws | Search | Total cost below Min-V's | Deadlines met above Min-V's | Time |")
    print("| --- " * 5 + "|")

    def row(name: str, scenarios: list[Scenario], steps: int | None = None, currency: float = 1.0) -> None:
        problems = [in_currency(to_problem(scenario), currency) for scenario in scenarios]
        each = [gains(problem, Search(n // len(saved), steps)) for n, problem in enumerate(problems)]
        saving, points, seconds = np.mean(each, axis=0)
        search = f"{steps:,} steps" if steps else "default"
        print(f"| {name} | {search} | {saving:.1f}% | {points:.1f} points | {seconds:.2f} s |", flush=True)

    for name, scenarios in [(f"{len(saved)} saved", saved * seeds), (f"{len(fresh)} fresh", fresh)]:
        row(name, scenarios)
        row(name, scenarios, LONG_SEARCH)
    for currency in (0.001, 1000.0):
        row(f"{len(saved)} saved, prices × {currency:,g}", saved * seeds, currency=currency)


def small(count: int) -> None:
    gaps = []
    for seed in range(1000, 1000 + count):
        rng = random.Random(seed)
        scenario = draw_scenario(rng.randint(3, 6), rng.randint(1, 3), 1, seed)
        gaps.append(gap_to_best(to_problem(scenario)))
    exact = sum(gap < 1e-9 for gap in gaps)
    print(f"\nOf {count} small draws it finds the best plan in {exact}, and is at most {max(gaps):.2%} off")


def over_time(seeds: int) -> None:
    schedulers: dict[str, Callable[[Scenario], Record]] = {
        "first free slot, arrival order": partial(run_first_free, by_deadline=False),
        "first free slot, deadline order": partial(run_first_free, by_deadline=True),
    }
    for name in ("min-ccv", "min-v", "min-v-plus"):
        schedulers[f"`{name}`"] = partial(simulate, policy=get_policy(name))
    sizes = (6, 9, 12, 15)
    print("\nDeadlines met and total cost, for twelve batches that arrive 5 s apart\n")
    print("| Tasks a batch | " + " | ".join(map(str, sizes)) + " |")
    print("| --- " * (1 + len(sizes)) + "|")
    for name, run in schedulers.items():
        cells = []
        for size in sizes:
            reports = [run(draw_stream(12, size, 1000 + seed)) for seed in range(seeds)]
            met, cost = np.mean([(r["deadlines_met_percent"], r["total_cost"]) for r in reports], axis=0)
            cells.append(f"{met:.1f}%, {cost:,.0f}")
        print(f"| {name} | {' | '.join(cells)} |")


PARTS = {"draws": (at_once, 1, 3), "small": (small, 20, 300), "arrivals": (over_time, 5, 25)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer seeds")
    parser.add_argument("--only", choices=PARTS)
    options = parser.parse_args()
    warm(get_policy("min-v-plus"))
    for name, (part, few, many) in PARTS.items():
        if options.only in (None, name):
            part(few if options.short else many)


if __name__ == "__main__":
    main()
