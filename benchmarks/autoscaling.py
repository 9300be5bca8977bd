"""Who meets a deadline with less of a real Slurm cluster: fog-broker, or Dask's adaptive scaling?

Volunteers  two machines of two slots, there all the time
Jobs        up to three, of four slots each
Tasks       they sleep for 2 to 6 s, and both systems have seen a few before
Load        the work, over all that the volunteers could do in time
"""

import argparse
import concurrent.futures
import contextlib
import itertools
import logging
import os
import random
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from benchmarks.stage import network, print_heading, print_row, spread
from broker import Task
from broker.common.text.slurm import seconds
from harness import slurm
from harness.pool import Pool, wait_for
from harness.shop import configure

VOLUNTEERS, VOLUNTEER_SLOTS, JOBS, JOB_SLOTS = 2, 2, 3, 4
WARM_UP = [2.0, 3.0, 5.0, 6.0]
Run = Callable[[Sequence[float], float], object]  # returns once all the tasks have ended


def draw(seed: int, work: float) -> list[float]:
    source, lengths = random.Random(seed), list[float]()
    while sum(lengths) < work:
        lengths.append(source.uniform(2, 6))
    return lengths


@contextlib.contextmanager
def fog_broker(host: Any) -> Iterator[Run]:
    provider = {"name": "cluster", "kind": "slurm", "slots": JOB_SLOTS, "price_per_hour": 1, "max": JOBS}
    provider |= {
        "boot": 10,
        "volunteer": [sys.executable, "-P", "-m", "volunteer"],
        "terms": ["--on-battery"],
    }
    with Pool(host.home / "pool") as pool:
        client = configure(pool, provider).start_broker().client()
        for number in range(VOLUNTEERS):
            pool.join(f"desk-{number}", "--cores", VOLUNTEER_SLOTS, "--sandbox")
        list(client.map(time.sleep, WARM_UP))

        def run(lengths: Sequence[float], deadline: float) -> object:
            tasks = [Task(time.sleep, [length]) for length in lengths]
            return client.submit_batch(tasks, finish_by=deadline, max_rent=100).results(600)

        yield run


@contextlib.contextmanager
def dask(host: Any, target_duration: float) -> Iterator[Run]:
    """It is told of the volunteers, which its scaling would otherwise count as jobs to start or to end."""
    from dask_jobqueue import SLURMCluster
    from distributed import Client
    from distributed.deploy import Adaptive

    class BesideVolunteers(Adaptive):
        @property
        def observed(self) -> set[Any]:
            return {name for name in self.cluster.observed if not str(name).startswith("desk")}

        async def target(self) -> int:
            total = await super().target()  # type: ignore[no-untyped-call]
            return int(max(total - VOLUNTEERS * VOLUNTEER_SLOTS, 0))

        async def workers_to_close(self, target: int) -> list[Any]:
            idle = (one for one in self.cluster.scheduler.workers.values() if one.name in self.observed)
            jobs = itertools.groupby(
                sorted(idle, key=lambda one: one.name), lambda one: one.name.rpartition("-")[0]
            )
            by_load = sorted(
                (list(group) for _, group in jobs), key=lambda job: sum(one.occupancy for one in job)
            )
            return [one.name for job in by_load[: (len(self.plan) - target) // JOB_SLOTS] for one in job]

    cluster = SLURMCluster(
        cores=JOB_SLOTS,
        processes=JOB_SLOTS,
        memory="4GB",
        walltime="00:20:00",
        nanny=True,
        log_directory=str(host.home / "dask"),
        scheduler_options={"host": "127.0.0.1", "dashboard_address": None, "dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    worker = [
        sys.executable,
        "-m",
        "distributed.cli.dask_worker",
        cluster.scheduler_address,
        "--no-dashboard",
    ]
    worker += ["--nthreads", "1", "--no-nanny", "--host", "127.0.0.1"]
    quiet = {"DASK_LOGGING__DISTRIBUTED": "critical"}
    slots = range(VOLUNTEERS * VOLUNTEER_SLOTS)
    workers = [host.popen([*worker, "--name", f"desk-{number}"], env=quiet) for number in slots]
    with cluster, Client(cluster) as client:
        client.wait_for_workers(len(workers), timeout=120)
        client.gather(client.map(time.sleep, WARM_UP, pure=False))
        cluster.adapt(BesideVolunteers, maximum=JOBS * JOB_SLOTS, target_duration=f"{target_duration}s")
        yield lambda lengths, deadline: client.gather(client.map(time.sleep, lengths, pure=False))
    for one in workers:
        one.kill()


def job_times(cluster: slurm.Slurm) -> dict[str, float]:
    """By Slurm's own record, which keeps the jobs of the last five minutes."""
    lines = cluster.run("squeue", "--noheader", "--states=all", "--format=%i %M").splitlines()
    return {job: seconds(elapsed) or 0.0 for job, elapsed in map(str.split, lines)}


def trials(contender: Callable[[Any], Any], asked: argparse.Namespace) -> Iterator[tuple[float, list[Any]]]:
    """For each load, every seed's time to finish and seconds of jobs."""
    with network() as net:
        host = net.host("cluster")
        cluster = slurm.Slurm(host, JOBS * JOB_SLOTS)
        os.environ.update(cluster.environment)
        with host.inside(), contender(host) as run:
            for load in asked.loads:
                figures = []
                for seed in range(asked.seeds):
                    lengths = draw(seed, load * asked.deadline * VOLUNTEERS * VOLUNTEER_SLOTS)
                    before, began = job_times(cluster), time.perf_counter()
                    run(lengths, asked.deadline)
                    took = time.perf_counter() - began
                    wait_for(lambda: not cluster.jobs(), 120)
                    figures.append(
                        (took, sum(used for job, used in job_times(cluster).items() if job not in before))
                    )
                yield load, figures


def measure(target_duration: float | None, asked: argparse.Namespace) -> list[tuple[float, list[Any]]]:
    return list(
        trials(fog_broker if target_duration is None else lambda host: dask(host, target_duration), asked)
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--deadline", type=float, default=90)
    parser.add_argument("--loads", type=float, nargs="+", default=[0.7, 1.5])
    parser.add_argument(
        "--targets", type=float, nargs="*", default=[5, 30, 60], help="Dask's target_duration"
    )
    parser.add_argument("--at-once", type=int, default=1, help="contenders, each with a cluster of its own")
    asked = parser.parse_args()
    if why := slurm.obstacle():
        sys.exit(f"This benchmark cannot run here: {why}.")
    print_heading("System", "Load", "In time", "Finished in, s", "Machine time, s")
    with concurrent.futures.ProcessPoolExecutor(asked.at_once, max_tasks_per_child=1) as processes:
        targets = [None, *asked.targets]
        for target, rows in zip(
            targets, processes.map(measure, targets, itertools.repeat(asked)), strict=True
        ):
            for load, figures in rows:
                took, used = zip(*figures, strict=True)
                met = f"{sum(one <= asked.deadline for one in took)} of {len(took)}"
                name = "fog-broker" if target is None else f"Dask, `target_duration` {target:g} s"
                print_row(name, f"{load:g}", met, spread(took), spread(used))


if __name__ == "__main__":
    main()
