"""Do the broker's measurements and predictions hold on real, throttled machines?"""

import random
from collections.abc import Callable
from typing import Any

from benchmarks.stage import Machine, print_heading, print_row, spread, stage
from broker import Task

TAUGHT, ASKED = 12, 40


def functions() -> dict[str, tuple[Callable[[int], int], float, float]]:
    """Each with the range of its argument, in powers of ten."""

    def linear(n: int) -> int:
        return sum(i * i % 7 for i in range(n))

    def quadratic(n: int) -> int:
        return sum(i * j % 7 for i in range(n) for j in range(n))

    return {"linear": (linear, 5.0, 6.7), "quadratic": (quadratic, 2.5, 3.35)}


def errors(client: Any, function: Callable[[int], int], low: float, high: float) -> list[str]:
    """One batch teaches it. Then each task runs alone, at a size drawn afresh.

    Each then runs once more, to show how far the machine's own noise keeps any prediction off.
    """
    source = random.Random(1)

    def run(*sizes: int) -> list[dict[str, Any]]:
        batch = client.submit_batch([Task(function, (size,), deadline=60) for size in sizes])
        batch.results(300)
        return list(batch.report().tasks)

    drawn = [int(10 ** source.uniform(low, high)) for _ in range(TAUGHT + ASKED)]
    run(*drawn[:TAUGHT])
    first, again = ([run(size)[0] for size in drawn[TAUGHT:]] for _ in range(2))
    missed = [task["predicted_response_time"] / task["response_time"] for task in first]
    noise = [one["run_time"] / other["run_time"] for one, other in zip(again, first, strict=True)]
    return [spread([100 * abs(ratio - 1) for ratio in ratios], ".1f") for ratios in (missed, noise)]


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
        print_heading("Work", "Error in predicted response time, %", "Between two runs of one task, %")
        for name, (function, low, high) in functions().items():
            print_row(name, *errors(set_up.pool.client(), function, low, high))


if __name__ == "__main__":
    main()
