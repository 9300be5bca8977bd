"""Does the broker's CPU time grow linearly with the size of a chain, a merge and a layered graph?"""

import argparse
import random
import tempfile
from collections.abc import Callable

import psutil

from benchmarks.stage import print_heading, print_row
from broker import Task
from harness.pool import Pool

WIDTH = 1000  # tasks in a layer, at most


def step() -> Callable[..., int]:
    """Its result is the length of the longest chain that ends in it."""
    return lambda *depths: 1 + max(depths, default=0)


def chain(size: int) -> tuple[list[Task], int]:
    """The tasks, and the result of the last."""
    tasks = [Task(function := step())]
    for _ in range(size - 1):
        tasks.append(Task(function, (tasks[-1],)))
    return tasks, size


def merge(size: int) -> tuple[list[Task], int]:
    parts = [Task(abs, (number,)) for number in range(size)]
    return [*parts, Task(sum, (parts,))], sum(range(size))


def layers(size: int) -> tuple[list[Task], int]:
    """Each task takes the results of three in the layer before."""
    function, draw, width = step(), random.Random(0), max(min(WIDTH, size // 10), 3)
    tasks = [Task(function) for _ in range(width)]
    for _ in range(size // width - 1):
        before = tasks[-width:]
        tasks += [Task(function, draw.sample(before, 3)) for _ in range(width)]
    return tasks, size // width


SHAPES = {"chain": (chain, 10_000), "merge": (merge, 10_000), "layers": (layers, 100_000)}


def measure(shape: str, sizes: list[int], deadline: float | None) -> None:
    with tempfile.TemporaryDirectory() as folder, Pool(folder).start_broker() as pool:
        pool.join("a", wait=False).join("b").wait_ready("a")
        broker, client = (
            psutil.Process(pool.processes["broker"].pid),
            pool.client().options(deadline=deadline),
        )

        def spent() -> float:
            return sum(broker.cpu_times()[:2])

        client.estimate(warm_up := layers(100)[0])
        client.submit_batch(warm_up).results(600)
        for size in sizes:
            (tasks, expected), marks = SHAPES[shape][0](size), [spent()]
            client.estimate(tasks)
            marks.append(spent())
            batch = client.submit_batch(tasks)
            assert batch.results()[-1] == expected
            marks.append(spent())
            batch.report()
            marks.append(spent())
            for view in (f"batches/{batch.id}", f"tasks/{batch.futures[-1].id}"):
                pool.api("GET", f"/dashboard/views/{view}").raise_for_status()
            marks.append(spent())
            each = (1e6 * (marks[n + 1] - marks[n]) / len(tasks) for n in range(4))
            print_row(shape, f"{size:,}", *(f"{time:,.0f}" for time in each))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", choices=SHAPES, action="append", help="all of them, if left out")
    parser.add_argument("--scale", type=float, default=1.0, help="of the full sizes")
    parser.add_argument("--deadline", type=float, help="seconds, for every task; none if left out")
    given = parser.parse_args()
    print("The broker's CPU time, in µs a task. It grows linearly if both sizes of a shape cost the same.")
    print_heading("Shape", "Tasks", "Estimate", "Run", "Report", "Dashboard")
    for shape in given.shape or SHAPES:
        size = max(round(SHAPES[shape][1] * given.scale), 50)
        measure(shape, [size // 5, size], given.deadline)


if __name__ == "__main__":
    main()
