"""What does going through the broker cost, against plain Ray and Dask on the same two slots?"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

from benchmarks import contenders
from benchmarks.contenders import Contender, Runner
from benchmarks.stage import Machine, print_heading, print_row, spread, stage

NAP = 0.1


def functions() -> tuple[Callable[[Any], None], Callable[[Any], None]]:
    """Closures, which every contender pickles whole, so that no node needs this file."""

    def empty(_: Any) -> None:
        pass

    def nap(seconds: Any) -> None:
        time.sleep(seconds)

    return empty, nap


def busy_percent(contender: Contender, slots: int, count: int) -> float:
    nap = functions()[1]
    contender.many(nap, [NAP] * 2 * slots)
    began = time.perf_counter()
    contender.many(nap, [NAP] * count)
    return 100 * count * NAP / slots / (time.perf_counter() - began)


def trial(contender: Contender, count: int) -> tuple[float, float, float]:
    """Median milliseconds for one empty task, empty tasks a second, and how busy 100 ms tasks keep the slots."""
    empty = functions()[0]
    contender.many(empty, range(200))
    times = []
    for _ in range(200):
        began = time.perf_counter()
        contender.one(empty, 0)
        times.append(time.perf_counter() - began)
    began = time.perf_counter()
    assert len(contender.many(empty, range(count))) == count
    rate = count / (time.perf_counter() - began)
    return 1000 * statistics.median(times), rate, busy_percent(contender, 2, 60)


def share_argument(contender: Any) -> None:
    argument = bytes(range(250)) * 200_000
    futures = contender.start(len, [(argument, {})] * 100)
    assert [future.result() for future in futures] == [50_000_000] * 100


def measure(name: str, run: Runner, count: int, repeats: int) -> None:
    times, rates, busy = zip(*(run(trial, count) for _ in range(repeats)), strict=True)
    print_row(name, spread(times, ".1f"), spread(rates), spread(busy, ".1f"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one repeat")
    repeats, count = 1 if parser.parse_args().short else 3, 10_000
    near = dict.fromkeys(("a", "b"), Machine(tunnelled=False))

    print_heading("", "One empty task, ms", f"{count:,} empty tasks, a second", "100 ms tasks, % busy")
    with stage(dict.fromkeys(near, Machine())) as set_up, contenders.ours(set_up) as run:
        measure("fog-broker, through the gateway", run, count, repeats)
        before = {name: host.traffic()[0] for name, host in set_up.hosts.items()}
        run(share_argument)
        crossed = [(host.traffic()[0] - before[name]) / 1e6 for name, host in set_up.hosts.items()]
    with stage(near) as set_up:
        with contenders.ours(set_up) as run:
            measure("fog-broker, on one host", run, count, repeats)
        with contenders.plain_ray(set_up) as run:
            measure("plain Ray, on one host", run, count, repeats)
    with contenders.dask(near) as run:
        measure("Dask, on one host", run, count, repeats)

    print(
        f"\nA 50 MB argument shared by 100 tasks put {' and '.join(f'{mb:.1f}' for mb in crossed)} MB on the links."
    )
    with stage({"far": Machine(round_trip=0.1)}) as set_up, contenders.ours(set_up) as run:
        print(f"100 ms tasks kept a slot 100 ms away {run(busy_percent, 1, 100):.1f}% busy.")


if __name__ == "__main__":
    main()
