"""Prometheus metrics. They are worked out when scraped, and so cost the tasks nothing."""

import asyncio
import itertools
import sqlite3
from collections import Counter
from collections.abc import Iterator
from typing import Any

from fastapi import APIRouter, Request, Response
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from broker.server.api.context import Operator
from broker.store import results
from broker.store.database import Database
from broker.store.records import COUNTS

router = APIRouter(tags=["broker"])

PREFIX = "fog_broker_"
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800, 3600)  # seconds


# Each metric of a node: its kind, its help, its key in the node's view, and the factor to base units.
_OF_NODES: dict[str, tuple[Any, str, str, float]] = {
    "node_slots": (GaugeMetricFamily, "Slots on offer.", "slots", 1),
    "node_busy_slots": (GaugeMetricFamily, "Slots that are running a task.", "busy", 1),
    "node_instructions_per_second": (GaugeMetricFamily, "Measured speed of one slot.", "mips", 1e6),
    "node_memory_bytes": (GaugeMetricFamily, "Memory on offer.", "memory", 1e6),
    "node_round_trip_seconds": (GaugeMetricFamily, "Measured round trip.", "round_trip", 1),
    "node_tasks": (CounterMetricFamily, "Tasks that succeeded on the node.", "tasks", 1),
    "node_run_seconds": (CounterMetricFamily, "Time spent running attempts.", "run_time", 1),
    "node_earnings": (CounterMetricFamily, "Computation and communication cost earned.", "earned", 1),
    "node_energy_joules": (CounterMetricFamily, "Energy used by attempts.", "energy", 3.6e6),
    "node_slot_watts": (GaugeMetricFamily, "Power that one busy slot adds.", "watts", 1),
    "node_watts_estimated": (GaugeMetricFamily, "1 if that is its tier's default.", "watts_estimated", 1),
}


class ResultCounters:
    """Counts the results stored since the broker started, reading on from where the last scrape stopped."""

    def __init__(self, database: Database, after: int) -> None:
        self._database, self._after, self._lock = database, after, asyncio.Lock()
        self._states: Counter[str] = Counter()
        self._met: Counter[int | None] = Counter()
        self._buckets: Counter[int | None] = Counter()
        self._response_time = self._violation_cost = 0.0

    async def catch_up(self, until: int) -> None:
        def read(sql: sqlite3.Connection) -> list[sqlite3.Row]:
            return results.count_between(sql, self._after, until, BOUNDS)

        async with self._lock:
            for state, met, bucket, count, response_time, violation_cost in await self._database.read(read):
                self._states[state] += count
                self._met[met] += count
                self._buckets[bucket] += count
                self._response_time += response_time
                self._violation_cost += violation_cost
            self._after = max(self._after, until)

    def metrics(self) -> Iterator[Metric]:
        states = {state: self._states[state] for state in COUNTS[:4]}
        yield _by(CounterMetricFamily, "tasks_finished", "Tasks that have ended.", "state", states)
        outcomes = {"met": self._met[1], "missed": self._met[0]}
        yield _by(CounterMetricFamily, "deadlines", "Ended tasks that had a deadline.", "outcome", outcomes)
        yield CounterMetricFamily(f"{PREFIX}violation_cost", "The cost of lateness.", self._violation_cost)
        counts = itertools.accumulate(self._buckets[n] for n in range(len(BOUNDS) + 1))
        yield HistogramMetricFamily(
            f"{PREFIX}task_response_seconds",
            "Time from a task's receipt to its result or error.",
            buckets=list(zip([*map(floatToGoString, BOUNDS), "+Inf"], counts, strict=True)),
            sum_value=self._response_time,
        )


def _by(kind: Any, name: str, summary: str, label: str, values: dict[str, Any]) -> Metric:
    family = kind(PREFIX + name, summary, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    metric: Metric = family
    return metric


def _of_nodes(nodes: list[dict[str, Any]]) -> Iterator[Metric]:
    states = {"ready": 0} | Counter(node["state"] for node in nodes)
    yield _by(GaugeMetricFamily, "nodes", "Nodes that are present. Ready ones take work.", "state", states)
    nodes = [node | {"busy": len(node["running"])} for node in nodes]
    for name, (kind, summary, key, factor) in _OF_NODES.items():
        family = kind(PREFIX + name, summary, labels=["node", "tier"])
        for node in nodes:
            if node[key] is not None:
                family.add_metric([node["name"], node["tier"] or ""], node[key] * factor)
        yield family


def _of_providers(providers: list[dict[str, Any]]) -> Iterator[Metric]:
    for kind, name, summary, key in (
        (GaugeMetricFamily, "rented_machines", "Machines that are asked for and not yet gone.", "machines"),
        (CounterMetricFamily, "rent", "Rent charged.", "rent"),
        (CounterMetricFamily, "provider_failures", "Calls to a provider that failed.", "failures"),
    ):
        yield _by(kind, name, summary, "provider", {one["name"]: one[key] for one in providers})


class _Collected(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> list[Metric]:
        return self._metrics


@router.get("/metrics", response_class=Response)
async def metrics(context: Operator, request: Request) -> Response:
    """Metrics in Prometheus's text format."""
    service, counters = context.service, request.app.state.counters
    queries, journal = service.engine.queries, service.engine.journal
    await counters.catch_up(journal.shown)
    running = len(queries.running_tasks())
    waiting = queries.unfinished_tasks() - running
    about = {"version": service.version, "policy": service.settings.policy}
    collected = [
        InfoMetricFamily(f"{PREFIX}build", "The broker's version and policy.", about),
        _by(
            GaugeMetricFamily, "tasks", "Unfinished tasks.", "state", {"waiting": waiting, "running": running}
        ),
        GaugeMetricFamily(f"{PREFIX}store_writable", "0 while the disk is full.", not journal.blocked),
        *counters.metrics(),
        *_of_nodes(service.views.nodes()),
        *_of_providers(service.rentals.providers()),
    ]
    registry = CollectorRegistry()
    registry.register(_Collected(collected))
    ProcessCollector(registry=registry)
    return Response(await asyncio.to_thread(generate_latest, registry), media_type=CONTENT_TYPE)
