"""What does going through the broker cost, against plain Ray, Dask and TaskVine on the same two slots?"""

import argparse
import contextlib
import shutil
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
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


def urgent_time(contender: Any) -> float:
    began = time.perf_counter()
    contender.client.options(deadline=0.5).submit(functions()[0], 0).result()
    return 1000 * (time.perf_counter() - began)


def urgent_times(flooder: Runner, other: Runner, count: int) -> list[float]:
    """Milliseconds for one client's urgent tasks, five a second, while another's `map` runs."""
    other(urgent_time)
    times = []
    with ThreadPoolExecutor(1) as aside:
        flood = aside.submit(flooder, throughput, count)
        while not wait([flood], 0.2).done:
            times.append(other(urgent_time))
        flood.result()
    return times


def share_argument(contender: Any) -> None:
    argument = bytes(range(250)) * 200_000
    futures = contender.start(len, [(argument, {})] * 100)
    assert [future.result() for future in futures] == [50_000_000] * 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer rounds")
    parser.add_argument(
        "--baseline", metavar="PYTHON", help="one with another release installed, to run beside"
    )
    asked = parser.parse_args()
    rounds, count = 1 if asked.short else 3, 10_000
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
        floods = {"fog-broker": (enter("fog-broker, on one host", contenders.ours(together)), together)}
        enter("fog-broker, buffered", contenders.ours(together, buffered=True))
        if asked.baseline:
            earlier = stack.enter_context(stage(near, python=asked.baseline))
            floods["the baseline"] = (enter("the baseline, on one host", contenders.ours(earlier)), earlier)
        enter("plain Ray, on one host", contenders.plain_ray(stack.enter_context(stage(near, for_ray=True))))
        enter("Dask, on one host", contenders.dask(near))
        if shutil.which("vine_worker"):
            enter("TaskVine, on one host", contenders.taskvine(len(near)))

        times, rates = in_turns(5 * rounds, latency), in_turns(rounds, throughput, count)
        loops, busy = in_turns(rounds, submit_loop, 2000), in_turns(rounds, busy_percent, 2, 40)
        print_heading(
            "", "One empty task, ms", "map, a second", "submit loop, a second", "100 ms tasks, % busy"
        )
        for name in runners:
            figures = spread(rates[name]), spread(loops[name]), spread(busy[name], ".1f")
            print_row(name, spread(times[name], ".1f"), *figures)

        print_heading("", "An urgent task behind 100,000 empty ones, ms")
        for name, (flooder, set_up) in floods.items():
            with set_up.broker_host.inside(), contenders.ours(set_up) as other:
                print_row(name, spread(urgent_times(flooder, other, 100_000)))

        before = {name: host.traffic()[0] for name, host in apart.hosts.items()}
        tunnelled(share_argument)
        crossed = [f"{(host.traffic()[0] - before[name]) / 1e6:.1f}" for name, host in apart.hosts.items()]
        print(f"\nA 50 MB argument shared by 100 tasks put {' and '.join(crossed)} MB on the links.")

    with stage({"far": Machine(round_trip=0.1)}) as set_up, contenders.ours(set_up) as run:
        print(f"100 ms tasks kept a slot 100 ms away {run(busy_percent, 1, 100):.1f}% busy.")


if __name__ == "__main__":
    main()
