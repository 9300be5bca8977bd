"""Can one broker hold a thousand guests?

Each has a real SSH connection and speaks the real protocol, but its far end is a light stand-in, with no Ray
and no runner (`harness.stand_in`). They run in one process beside the broker, on loopback.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import random
import resource
import signal
import tempfile
import time
from typing import Any

import psutil

from benchmarks.stage import print_heading, print_row
from broker import Task
from broker.common.messages.attempts import AttemptSpec
from harness.pool import Pool, wait_for
from harness.stand_in import StandIn, absolute
from volunteer.daemon import FIRST_BACKOFF, LONGEST_BACKOFF
from volunteer.link import Disconnected

TASK_TIME, RATE, IDLE_TIME = 2.0, 100, 20.0
JOINS_A_SECOND = 50  # at first; after the restart they come back as volunteers do


async def _stay_joined(guest: StandIn, first_wait: float) -> None:
    """With a volunteer's pauses between tries."""
    await asyncio.sleep(first_wait)
    backoff, guest.keeps_orders = FIRST_BACKOFF, False
    while True:
        guest.node = None
        with contextlib.suppress(Disconnected, OSError):
            await guest.run()
        backoff = FIRST_BACKOFF if guest.node else min(1.5 * backoff, LONGEST_BACKOFF)
        await asyncio.sleep(backoff * random.uniform(0.5, 1))


def _answer(spec: AttemptSpec) -> Any:
    """It sits on a task that has a timeout."""
    return None if spec["timeout"] else absolute(spec)


def _far_ends(ticket: str, count: int) -> None:
    async def run() -> None:
        guests = [StandIn(ticket, f"guest-{number}", _answer, delay=TASK_TIME) for number in range(count)]
        await asyncio.gather(*(_stay_joined(one, n / JOINS_A_SECOND) for n, one in enumerate(guests)))

    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    asyncio.run(run())


def _wait_for_all(pool: Pool, count: int) -> None:
    def all_ready() -> bool:
        time.sleep(1.0)
        return sum(node["state"] == "ready" for node in pool.nodes().values()) == count

    wait_for(all_ready, 600)


def _cpu(pool: Pool) -> float:
    return sum(psutil.Process(pool.processes["broker"].pid).cpu_times()[:2])


def _work(pool: Pool, seconds: int) -> None:
    client, batches = pool.client(), []
    began, used = time.monotonic(), _cpu(pool)
    for tenth in range(10 * seconds):
        time.sleep(max(began + tenth / 10 - time.monotonic(), 0))
        batches.append(client.submit_batch([Task(abs, (-n,), guests=True) for n in range(RATE // 10)]))
    right = sum(value == n for batch in batches for n, value in enumerate(batch.results(300)))
    taken, used = time.monotonic() - began, _cpu(pool) - used
    tasks = [task for batch in batches for task in batch.report().tasks]
    lost = sum(attempt["outcome"] == "lost" for task in tasks for attempt in task["history"])
    print_row(
        f"{RATE} tasks a second for {seconds} s: right", f"{right:,} of {len(tasks):,}, after {taken:.1f} s"
    )
    print_row("… attempts, and those lost", f"{sum(task['attempts'] for task in tasks):,} and {lost}")
    print_row("… the broker's share of a core", f"{used / taken:.0%}")


def _restart(pool: Pool, count: int) -> None:
    """Each guest holds a task of an hour."""

    def running() -> dict[str, Any]:
        time.sleep(1.0)
        ready = (node for node in pool.nodes().values() if node["state"] == "ready")
        return {node["name"]: node["running"][0] for node in ready if node["running"]}

    batch = pool.client().submit_batch([Task(abs, (1,), guests=True, timeout="24h", work=36e6)] * count)
    before = wait_for(lambda: len(found := running()) == count and found, 600)
    pool.stop("broker", signal.SIGKILL)
    began = time.monotonic()
    pool.start_broker("--address", "localhost")
    after = wait_for(lambda: len(found := running()) == count and found, 600)
    taken, tasks = time.monotonic() - began, batch.report().tasks
    adopted = sum(
        after[name]["id"] == task["id"] and after[name]["elapsed"] > task["elapsed"]
        for name, task in before.items()
    )
    print_row("After a kill and a restart: tasks adopted", f"{adopted:,} of {count:,}, in {taken:.0f} s")
    print_row("… attempts that had ended", sum(len(task["history"]) for task in tasks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--guests", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=30, help="of work")
    asked = parser.parse_args()
    count = asked.guests
    with tempfile.TemporaryDirectory() as folder, Pool(folder).start_broker("--address", "localhost") as pool:
        ticket = pool.ticket(guest=True, uses=count, joins_per_hour=count)
        far_ends = multiprocessing.get_context("spawn").Process(
            target=_far_ends, args=(ticket, count), daemon=True
        )
        far_ends.start()
        try:
            _wait_for_all(pool, count)
            print_heading(f"{count:,} guests, with stand-ins for their far ends", "")
            used = _cpu(pool)
            time.sleep(IDLE_TIME)
            print_row("Idle: the broker's share of a core", f"{(_cpu(pool) - used) / IDLE_TIME:.0%}")
            _work(pool, asked.seconds)
            print_row(
                "The broker's memory",
                f"{psutil.Process(pool.processes['broker'].pid).memory_info().rss / 1e6:,.0f} MB",
            )
            print_row("Guests lost so far", pool.log("broker").count(" is lost"))
            _restart(pool, count)
        finally:
            far_ends.kill()


if __name__ == "__main__":
    main()
