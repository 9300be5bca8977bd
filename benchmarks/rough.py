"""As `deadlines`, but with sizes that are known only roughly, links that drop and owners who come back.

In each run, one fog machine's link is cut for 8 s, and another's owner takes it for 8 s, with no grace. The
peers' workers are ended then and started again afterwards, which tells their schedulers at once. Only their
attempts that count are charged, and all of fog-broker's.
"""

import argparse
import contextlib
import random
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks import contenders
from benchmarks.deadlines import MACHINES, PERIOD, draw, print_trials, trial
from benchmarks.stage import Stage, print_heading, stage

LENGTH = 8.0  # seconds
NAMES = ("fog-broker", "plain Ray", "Dask")


class Volunteer:
    """As a `DaskWorker`."""

    def __init__(self, set_up: Stage, name: str) -> None:
        self.host, self._paused = set_up.hosts[name], set_up.pool.folder / "volunteers" / name / "paused"

    def pause(self) -> None:
        self._paused.touch()

    def resume(self) -> None:
        self._paused.unlink()


@contextlib.contextmanager
def faults(machines: Mapping[str, Any], seed: int, within: float) -> Iterator[None]:
    def spell(at: float, begin: Callable[[], None], end: Callable[[], None]) -> None:
        time.sleep(at)
        begin()
        time.sleep(LENGTH)
        end()

    source = random.Random(f"faults {seed}")
    cut, taken = (machines[name] for name in source.sample([n for n in MACHINES if n.startswith("fog")], 2))
    with ThreadPoolExecutor(2) as aside:
        spells = [
            aside.submit(spell, source.uniform(0, within - LENGTH), *actions)
            for actions in ((cut.host.cut, cut.host.heal), (taken.pause, taken.resume))
        ]
        yield
    for one in spells:
        one.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--waves", type=int, default=4, help="five seconds of arrivals each")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    asked = parser.parse_args()

    def measure(
        name: str, mode: str, run: Any, machines: Mapping[str, Any], whole: Callable[[], Any]
    ) -> None:
        run(trial, mode, draw(0, 2, "main"), 1.0, True)  # it starts workers, and teaches sizes
        figures = []
        for seed in range(1, asked.seeds + 1):
            whole()
            with faults(machines, seed, asked.waves * PERIOD):
                figures.append(run(trial, mode, draw(seed, asked.waves, "rough"), 1.0, True))
        print_trials("rough", name, figures)

    print_heading("Load", "", "Met", "Resource cost", "Penalty", "Total cost")
    for name, mode, terms in (("fog-broker", "undeclared", ()), ("plain Ray", "ray", ("--hold", 0))):
        if name not in asked.only:
            continue
        with stage(MACHINES, for_ray=mode == "ray", more_terms=("--grace", 0, *terms)) as set_up:
            volunteers = {one: Volunteer(set_up, one) for one in MACHINES}
            with (contenders.plain_ray if mode == "ray" else contenders.ours)(set_up) as run:
                measure(name, mode, run, volunteers, lambda pool=set_up.pool: pool.wait_ready(*MACHINES))
    if "Dask" in asked.only:
        with contenders.dask(MACHINES, 1.0, workers := {}) as run:
            run(contenders.Dask.copy_results_to, "cloud-1")
            measure("Dask", "dask", run, workers, lambda: run(contenders.Dask.wait_for_workers))


if __name__ == "__main__":
    main()
