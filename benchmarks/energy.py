"""What does a price on energy save, and what does it cost in deadlines? In simulation.

Nodes   twelve fog and four cloud nodes from the paper's ranges. A busy core adds 4 to 30 W on a fog node,
        and 3 to 12 W on a cloud node, whatever its speed and price. These ranges are assumed, not measured.
        With `--hungry`, watts grow with the square of speed instead, so the slowest nodes use least energy
Tasks   the paper's, arriving at random, and known to within a log-normal error of 10%
Prices  a fog core-hour costs about 1,260 in the paper's units, so at 100,000 a kWh a 10 W core's energy costs
        about as much as its time
"""

import argparse
import random

from benchmarks.stage import print_heading, print_row, spread
from broker.model.report import Record
from broker.scheduling.registry import get_policy
from broker.simulation.draws import draw_scenario
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario, ScenarioPrices

WATTS = {"fog": (4.0, 30.0), "cloud": (3.0, 12.0)}
PRICES = (0, 30_000, 100_000, 300_000, 1_000_000)
LOADS = {"light": 0.3, "heavy": 0.7}  # of what the nodes can do


def draw(seed: int, count: int, load: float, hungry: bool) -> Scenario:
    rng, drawn = random.Random(seed), draw_scenario(count, 12, 4, seed)
    nodes = [node.model_copy(update={"watts": rng.uniform(*WATTS[node.tier])}) for node in drawn.nodes]
    if hungry:
        nodes = [node.model_copy(update={"watts": 10 * (node.mips / 1500) ** 2}) for node in nodes]
    rate = load * sum(node.mips for node in nodes) * count / sum(task.work for task in drawn.tasks)
    tasks, arrival = [], 0.0
    for task in drawn.tasks:
        arrival += rng.expovariate(rate)
        truth = {"work": task.work * rng.lognormvariate(0.0, 0.1), "estimate": task.work}
        tasks.append(task.model_copy(update={"arrival": arrival, **truth}))
    return Scenario(nodes=nodes, tasks=tasks)


def compared(report: Record, unpriced: Record, price: float) -> tuple[float, float, float, float]:
    """Energy saved, deadlines met and their change, and the change in cost with energy left out."""
    met, other_cost = report["deadlines_met_percent"], report["total_cost"] - price * report["energy"]
    saved = 100 * (1 - report["energy"] / unpriced["energy"])
    return (
        saved,
        met,
        met - unpriced["deadlines_met_percent"],
        100 * (other_cost / unpriced["total_cost"] - 1),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--tasks", type=int, default=200)
    parser.add_argument("--policy", default="min-v-plus")
    parser.add_argument(
        "--hungry", action="store_true", help="faster nodes use more energy for the same work"
    )
    asked = parser.parse_args()
    policy = get_policy(asked.policy)
    print_heading("Load", "Price of a kWh", "Energy saved, %", "Met, %", "Change, points", "Other costs, %")
    for name, load in LOADS.items():
        scenarios = [draw(seed, asked.tasks, load, asked.hungry) for seed in range(asked.seeds)]
        unpriced: list[Record] = []
        for price in PRICES:
            prices = {"prices": ScenarioPrices(energy=price)}
            reports = [simulate(scenario.model_copy(update=prices), policy) for scenario in scenarios]
            unpriced = unpriced or reports
            figures = zip(
                *(compared(*pair, price) for pair in zip(reports, unpriced, strict=True)), strict=True
            )
            print_row(name, f"{price:,}", *map(spread, figures, (".0f", ".1f", "+.1f", "+.0f")))


if __name__ == "__main__":
    main()
