"""Do the broker's measurements and predictions hold on real, throttled machines?"""

import random
from collections.abc import Callable
from typing import Any

from benchmarks.stage import Machine, print_heading, print_row, spread, stage
from broker import Task

TAUGHT, ASKED = 12, 16


def functions() -> dict[str, tuple[Callable[[int], int], float, float]]:
    """Each with the range of its argument, in powers of ten."""

    def linear(n: int) -> int:
        return sum(i * i % 7 for i in range(n))

    def quadratic(n: int) -> int:
        return sum(i * j % 7 for i in range(n) for j in range(n))

    return {"linear": (linear, 5.0, 6.7), "quadratic": (quadratic, 2.5, 3.35)}


def errors(client: Any, function: Callable[[int], int], low: float, high: float) -> list[float]:
    """One batch teaches it. Then each task runs alone, at a size drawn afresh."""
    source = random.Random(1)

    def run(count: int) -> list[dict[str, Any]]:
        sizes = [int(10 ** source.uniform(low, high)) for _ in range(count)]
        batch = client.submit_batch([Task(function, (size,), deadline=60) for size in sizes])
        batch.results(300)
        return list(batch.report().tasks)

    run(TAUGHT)
    asked = [run(1)[0] for _ in range(ASKED)]
    return [100 * abs(task["predicted_response_time"] / task["response_time"] - 1) for task in asked]


def main() -> None:
    with stage(
        {"whole": Machine("cloud"), "half": Machine("fog", 0.5), "quarter": Machine("fog", 0.25)}
    ) as set_up:
        nodes = set_up.pool.nodes()
        print_heading("CPU share", "Measured MIPS", "Of a whole core's")
        for name in ("whole", "half", "quarter"):
            mips = nodes[name]["mips"]
            print_row(
                f"{nodes[name]['cpu_share']:.0f}%", f"{mips:,.0f}", f"{mips / nodes['whole']['mips']:.0%}"
            )
        print_heading("Work", "Error in predicted response time, %")
        for name, (function, low, high) in functions().items():
            print_row(name, spread(errors(set_up.pool.client(), function, low, high), ".1f"))


if __name__ == "__main__":
    main()
