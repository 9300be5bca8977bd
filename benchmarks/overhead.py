"""What does going through the broker cost, against plain Ray and Dask on the same two slots?"""

import argparse
import contextlib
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


def latency(contender: Contender) -> float:
    """Median milliseconds for one empty task."""
    empty, times = functions()[0], []
    for _ in range(100):
        began = time.perf_counter()
        contender.one(empty, 0)
        times.append(time.perf_counter() - began)
    return 1000 * statistics.median(times)


def throughput(contender: Contender, count: int) -> float:
    began = time.perf_counter()
    assert len(contender.many(functions()[0], range(count))) == count
    return count / (time.perf_counter() - began)


def submit_loop(contender: Contender, count: int) -> float:
    """Tasks a second when each is submitted by a call of its own."""
    began = time.perf_counter()
    assert len(contender.each(functions()[0], range(count))) == count
    return count / (time.perf_counter() - began)


def share_argument(contender: Any) -> None:
    argument = bytes(range(250)) * 200_000
    futures = contender.start(len, [(argument, {})] * 100)
    assert [future.result() for future in futures] == [50_000_000] * 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer rounds")
    rounds, count = 1 if parser.parse_args().short else 3, 10_000
    near = dict.fromkeys(("a", "b"), Machine(tunnelled=False))
    runners: dict[str, Runner] = {}

    def in_turns(times: int, *trial: Any) -> dict[str, tuple[float, ...]]:
        """The contenders alternate, so that a slow spell of the machine falls on them all."""
        figures = [[run(*trial) for run in runners.values()] for _ in range(times)]
        return dict(zip(runners, zip(*figures, strict=True), strict=True))

    with contextlib.ExitStack() as stack:

        def enter(name: str, contender: contextlib.AbstractContextManager[Runner]) -> Runner:
            run = runners[name] = stack.enter_context(contender)
            run(throughput, 200)
            return run

        apart = stack.enter_context(stage(dict.fromkeys(near, Machine())))
        tunnelled = enter("fog-broker, through the gateway", contenders.ours(apart))
        together = stack.enter_context(stage(near))
        enter("fog-broker, on one host", contenders.ours(together))
        enter("plain Ray, on one host", contenders.plain_ray(together))
        enter("Dask, on one host", contenders.dask(near))

        times, rates = in_turns(5 * rounds, latency), in_turns(rounds, throughput, count)
        loops, busy = in_turns(rounds, submit_loop, 2000), in_turns(rounds, busy_percent, 2, 60)
        print_heading(
            "", "One empty task, ms", "map, a second", "submit loop, a second", "100 ms tasks, % busy"
        )
        for name in runners:
            figures = spread(rates[name]), spread(loops[name]), spread(busy[name], ".1f")
            print_row(name, spread(times[name], ".1f"), *figures)

        before = {name: host.traffic()[0] for name, host in apart.hosts.items()}
        tunnelled(share_argument)
        crossed = [f"{(host.traffic()[0] - before[name]) / 1e6:.1f}" for name, host in apart.hosts.items()]
        print(f"\nA 50 MB argument shared by 100 tasks put {' and '.join(crossed)} MB on the links.")

    with stage({"far": Machine(round_trip=0.1)}) as set_up, contenders.ours(set_up) as run:
        print(f"100 ms tasks kept a slot 100 ms away {run(busy_percent, 1, 100):.1f}% busy.")


if __name__ == "__main__":
    main()
