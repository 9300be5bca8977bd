"""What do checkpoints cost, do urgent tasks get past long ones, and do two submitters get equal shares?

    python -m benchmarks.long_tasks [--short]

A broker and one sandboxed volunteer of two slots run on this machine. It exits with 1 if a target is missed.
"""

import argparse
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import broker
from benchmarks.stage import print_heading, print_row
from broker import Task
from harness.pool import Pool, wait_for

SLOTS = 2
DEADLINE, URGENT_A_SECOND = 0.5, 5.0
PRESSING = {"deadline": 0.5, "penalty": 1000}
# For each contest, the seconds that the rival's tasks take and their options. The other's are plain.
RIVALS: dict[str, tuple[float, dict[str, Any]]] = {
    "plain tasks": (0.1, {}),
    "tight deadlines and high penalties": (0.1, PRESSING),
    "tasks of 5 ms": (0.005, {}),
    "tasks of two cores": (0.1, {"cores": 2}),
}


def make_spinner() -> Callable[[float], None]:
    def spin(seconds: float) -> None:
        end = time.process_time() + seconds
        while time.process_time() < end:
            pass

    return spin


def checkpoint_cost(pool: Any, calls: int) -> float:
    """Seconds of CPU for a call that saves nothing, with the loop around it."""

    def offer() -> float:
        state, began = list(range(1000)), time.thread_time()
        saved = sum(broker.checkpoint(state) for _ in range(calls))
        assert not saved
        return (time.thread_time() - began) / calls

    client = pool.client()
    return float(statistics.median(client.submit(offer).result() for _ in range(5)))


def occupy(pool: Any, **options: Any) -> Any:
    """Gives every slot a task of an hour."""
    batch = pool.client().submit_batch([Task(make_spinner(), (3600,), **options) for _ in range(SLOTS)])
    wait_for(lambda: sum(one["elapsed"] > 2 for one in pool.nodes()["node"]["running"]) == SLOTS)
    return batch


def cancel(pool: Any, batches: list[Any]) -> None:
    for batch in batches:
        pool.api("POST", f"/v1/batches/{batch.id}/cancel").raise_for_status()


def urgent_responses(pool: Any, count: int) -> list[float]:
    """Of tiny tasks from a new client, which arrive at random while every slot runs a task of an hour."""
    long, client, draw, batches = occupy(pool), pool.client(), random.Random(1), []
    for number in range(count):
        batches.append(client.submit_batch([Task(abs, (number,), deadline=DEADLINE)]))
        time.sleep(draw.expovariate(URGENT_A_SECOND))
    time.sleep(2 * DEADLINE)
    cancel(pool, [*batches, long])
    tasks = [batch.report().to_dict()["tasks"][0] for batch in batches]
    return [task["response_time"] if task["state"] == "succeeded" else float("inf") for task in tasks]


def rivals_share(pool: Any, length: float, seconds: float, options: dict[str, Any]) -> float:
    """The rival's part of the slot time billed, while both have more work than the pool can do."""
    blockers = occupy(pool, preemptible=False)  # so that neither has a head start
    tickets = [pool.api("POST", "/v1/invitations", json={"role": "submitter"}).json() for _ in range(2)]
    batches = [
        pool.client(ticket["ticket"]).submit_batch(
            [Task(time.sleep, (each,), **stated) for _ in range(int(SLOTS * length / each))]
        )
        for ticket, (each, stated) in zip(tickets, [(seconds, options), (0.1, {})], strict=True)
    ]
    cancel(pool, [blockers])
    time.sleep(length)
    cancel(pool, batches)
    rival, other = (
        sum(attempt["run_time"] for task in batch.report().to_dict()["tasks"] for attempt in task["history"])
        for batch in batches
    )
    rival *= options.get("cores", 1)
    return float(rival / (rival + other))


def play(pool: Any, short: bool) -> bool:
    held = []

    def show(what: str, found: str, target: str, holds: bool) -> None:
        held.append(holds)
        print_row(what, found, target, "yes" if holds else "NO")

    print_heading("Measure", "Found", "Target", "Holds")
    cost = checkpoint_cost(pool, 100_000 if short else 1_000_000)
    show("`broker.checkpoint`, when none is due", f"{cost * 1e6:.2f} µs", "under 5 µs", cost < 5e-6)
    responses = urgent_responses(pool, 20 if short else 200)
    met = statistics.mean(response <= DEADLINE for response in responses)
    times = f"median {statistics.median(responses) * 1e3:.0f} ms, slowest {max(responses) * 1e3:.0f} ms"
    show("Deadlines of 500 ms met, behind tasks of an hour", f"{met:.1%} ({times})", "95%", met >= 0.95)
    for name, (seconds, options) in RIVALS.items():
        share = rivals_share(pool, 4 if short else 20, seconds, options)
        show(f"Share of a rival with {name}", f"{share:.1%}", "50 ± 5%", abs(share - 0.5) <= 0.05)
    return all(held)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--short", action="store_true", help="under a minute, not three")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Pool(folder) as pool:
        holds = play(pool.start_broker().join("node", "--cores", SLOTS, "--sandbox"), options.short)
    sys.exit(0 if holds else 1)


if __name__ == "__main__":
    main()
