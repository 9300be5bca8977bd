"""What the live benchmarks share: a broker on a host of its own, volunteers on theirs, and printing.

The hosts are network namespaces, so these benchmarks need root on Linux.
"""

import contextlib
import json
import statistics
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any

import psutil

from harness.hosts import Host, Network, obstacle
from harness.pool import Pool, family

# The broker has heartbeats of its own, and so makes Ray's slow. As a peer, Ray needs them.
QUICK_HEALTH_CHECKS = {"health_check_period_ms": 200, "health_check_timeout_ms": 1000}


@dataclass(frozen=True)
class Machine:
    tier: str = "fog"
    share: float = 1.0
    round_trip: float = 0.0
    tunnelled: bool = True  # on a host of its own, and so behind the gateway
    guest: bool = False


@dataclass(frozen=True)
class Stage:
    pool: Any
    hosts: Mapping[str, Host]
    broker_host: Host

    def process(self, ending: str) -> psutil.Process:
        """The first of the broker's processes with an argument that ends so."""
        members = family(self.pool.processes["broker"])
        return next(member for member in members if any(word.endswith(ending) for word in member.cmdline()))


@contextlib.contextmanager
def network() -> Iterator[Network]:
    if why := obstacle():
        sys.exit(f"This benchmark cannot run here: {why}.")
    resource_tracker.ensure_running()  # here, or it would be started on a host and ended with it
    with Network() as made:
        yield made


@contextlib.contextmanager
def stage(
    machines: Mapping[str, Machine],
    policy: str | None = None,
    preempt: bool = True,
    for_ray: bool = False,
    python: str = sys.executable,
    more_terms: Sequence[object] = (),
) -> Iterator[Stage]:
    """Inside it, this thread and all that it starts are on the broker's host.

    `python` may have another release.
    """
    with network() as net:
        server = net.host("broker")
        hosts = {name: net.host(name) for name, machine in machines.items() if machine.tunnelled}
        settings = {"BROKER_PREEMPT": str(preempt).lower()}
        settings |= {"FOG_BROKER_RAY_CONFIG": json.dumps(QUICK_HEALTH_CHECKS)} if for_ray else {}
        # Ray, as a peer, joins this cluster as a second driver, which it cannot do from outside a sandbox.
        with (
            server.inside(),
            Pool(net.folder / "pool", BROKER_SANDBOX=str(not for_ray).lower(), **settings) as pool,
        ):
            pool.python = python
            pool.start_broker("--host", "0.0.0.0", *(["--policy", policy] if policy else []))
            for name, machine in machines.items():
                # Release 0.1 refuses the key `guest`.
                ticket = pool.ticket(guest=True) if machine.guest else pool.ticket()
                terms = ["--name", name, "--tier", machine.tier, "--cpu-share", f"{machine.share:.0%}"]
                if machine.round_trip:
                    hosts[name].delay(machine.round_trip)
                with hosts.get(name, server).inside():
                    pool.spawn(
                        name, "volunteer", "join", ticket, *terms, *more_terms, "--cores", 1, "--on-battery"
                    )
                pool.wait_ready(name)
            yield Stage(pool, hosts, server)


def spread(values: Sequence[float], form: str = ",.0f") -> str:
    """The median, and the range."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def print_row(*cells: object) -> None:
    """A line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
