"""The route that says what a batch would cost. It stores nothing."""

import asyncio
import json
import random
import sqlite3
import statistics
from collections import defaultdict
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Annotated, Any

from fastapi import APIRouter, Request
from pydantic import Field

from broker.common.errors import InputError
from broker.common.spelling import counted
from broker.core.choice import refusals
from broker.core.estimator import GUESSED_MEMORY, GUESSED_WORK, Estimate
from broker.core.fleet import is_sized
from broker.core.forecast import MOST_ASKED, ClusterSnapshot, Forecast, forecast
from broker.core.graph_forecast import Ancestors, forecast_graph
from broker.core.model import UNCHECKED, Batch, Blob, Needs, Task, disk_needed
from broker.core.reasons import describe_refusals
from broker.model.options import Options, parse_options
from broker.model.refusals import Invalid, TooLarge
from broker.model.report import format_cost
from broker.server.api.batches import BATCH_BODY
from broker.server.api.context import Context, context_of
from broker.server.dependencies import IncomingDependencies
from broker.server.intake import read_batch
from broker.server.schema import BatchHeader, Digest, FunctionSpec, TaskLine
from broker.store.batches import environment_of, estimate_key
from broker.store.dependencies import ended_among
from broker.store.records import restore_estimate

router = APIRouter(prefix="/v1", tags=["batches"])

LINES_AT_ONCE = 200
LARGEST_GRAPH = 200_000  # tasks; no sample can stand for a graph, so all are kept in memory

_forecaster = ThreadPoolExecutor(1, "forecast")  # one, so that estimates never crowd out real plans


class EstimateHeader(BatchHeader):
    """A batch's first line, with the sizes of blobs that were not uploaded."""

    sizes: dict[Digest, Annotated[float, Field(ge=0, le=1e9)]] = Field(
        default={}, description="MB, by digest"
    )


class EstimateRequest:
    """A batch that is only asked about. Every task is checked and counted.

    `tasks` is a sample of those that fit some node. `whole` has all, in case they turn out to be a graph.
    """

    def __init__(self, context: Context, header: EstimateHeader) -> None:
        self.tasks: list[Task] = []
        self.whole: list[Task] = []
        self.count = self.deadlines = self.unplaced = self.unplaced_deadlines = 0
        self.first_unplaced: Task | None = None
        self._service, self._header = context.service, header
        self._fleet = fleet = context.service.engine.core.fleet
        self.dependencies = IncomingDependencies(
            context.service.database.sql, context.service.engine.batches, context.caller, header.size
        )
        self._batch = Batch("", header.size)
        self._sampled = set(random.Random(0).sample(range(header.size), min(header.size, MOST_ASKED)))
        self._functions: list[tuple[str, Blob]] = []
        self._estimates: dict[str, Estimate] = {}
        self._options: tuple[object, Options] = (False, Options())
        self._usual_size = statistics.fmean(header.sizes.values() or [0.0])
        self._code = (self._blob(header.code),) if header.code else ()
        runtime = header.environment and header.environment.model_dump_json()
        environment = environment_of(json.dumps(sorted(header.pip)), runtime)
        states = {name: node.packages.get(environment, UNCHECKED).state for name, node in fleet.nodes.items()}
        unready = any(state in ("checking", "buildable", "installing") for state in states.values())
        self.must_install = unready and bool(
            environment.pip or {*states.values()} & {"buildable", "installing"}
        )
        self.cannot_install = frozenset(
            name for name, state in states.items() if state in ("failed", "no_python")
        )

    @property
    def weight(self) -> float:
        """How many tasks each of the sample stands for."""
        return (self.count - self.unplaced) / len(self.tasks) if self.tasks else 1.0

    @property
    def is_graph(self) -> bool:
        return bool(self.dependencies or self._header.finish_by)

    def _blob(self, digest: str) -> Blob:
        size = self._header.sizes.get(digest) or self._service.blobs.size(digest)
        return Blob(digest, self._usual_size if size is None else size)

    def _function(self, given: int | FunctionSpec) -> tuple[str, Blob]:
        if isinstance(given, FunctionSpec):
            small = Blob(f"#{len(self._functions)}", len(given.pickle or b"") / 1e6)
            self._functions.append((given.key, self._blob(given.digest) if given.digest else small))
            return self._functions[-1]
        if given >= len(self._functions):
            raise Invalid(f"task {self.count}: no function number {given} has been given yet")
        return self._functions[given]

    def _estimate(self, key: str) -> Estimate:
        """Asking about a function must not push another out of the core's memory."""
        if key not in self._estimates:
            known = self._service.engine.core.estimator
            self._estimates[key] = known.of(key) if key in known else Estimate(key)
            if key not in known:
                restore_estimate(self._service.database.sql, self._estimates[key])
        return self._estimates[key]

    def add(self, line: TaskLine) -> None:
        if self.count == self._header.size:
            raise Invalid(f"the batch has more tasks than the {self.count:,} that its first line says")
        key, function = self._function(line.function)
        if line.options != self._options[0]:
            try:
                own = parse_options(line.options or {})
            except InputError as error:
                raise Invalid(f"task {self.count}: {error}") from None
            self._options = (line.options, own.over(self._service.intake.defaults))
        options, sizes = self._options[1], line.features or {}
        blobs = (function, *self._code, *map(self._blob, dict.fromkeys(line.blobs or ())))
        needs = Needs(
            options.tier,
            None,
            self.cannot_install,
            disk_needed(blobs),
            options.cores or 1,
            bool(options.guests),
        )
        fits = (options.memory or 0.0) <= self._fleet.table.largest(needs)
        self.deadlines += options.deadline is not None
        self.unplaced += not fits
        self.unplaced_deadlines += not fits and options.deadline is not None
        if line.inputs or line.after:
            self.dependencies.add(self.count, line)
        if not (whole := self._header.size <= LARGEST_GRAPH) and self.is_graph:
            raise TooLarge(
                f"a batch with dependencies or finish_by can be estimated only up to {LARGEST_GRAPH:,} tasks"
            )
        if whole or (self.count in self._sampled if fits else self.first_unplaced is None):
            assert options.qos is not None and options.penalty is not None
            task = Task(
                id=self.count,
                batch=self._batch,
                estimate=self._estimate(estimate_key(key, needs.cores)),
                received=0.0,
                deadline=options.deadline,
                qos=options.qos,
                penalty=options.penalty,
                work=options.work,
                memory=options.memory,
                input=len(line.call) / 1e6,
                blobs=blobs,
                features=(tuple(sizes), tuple(sizes.values())),
                wants=needs,
                drop=options.on_late == "drop",
            )
            if whole:
                self.whole.append(task)
            if not fits:
                self.first_unplaced = self.first_unplaced or task
            elif self.count in self._sampled:
                self.tasks.append(task)
        self.count += 1

    async def read(self, lines: AsyncIterator[TaskLine]) -> None:
        async for line in lines:
            self.add(line)
            if self.count % LINES_AT_ONCE == 0:
                await asyncio.sleep(0)
        if self.count < self._header.size:
            raise Invalid(f"the batch ended after {self.count:,} of its {self._header.size:,} tasks")
        if self.dependencies.may_cycle:
            await asyncio.to_thread(self.dependencies.refuse_cycles)

    def link(self, sql: sqlite3.Connection) -> list[Task]:
        """Gives the tasks their parents, and returns those that could run.

        Their ids become negative, apart from the core's. The rest depend on a task that has ended badly.
        """
        ended = ended_among(sql, {parent for _, parent, other, _ in self.dependencies.links() if other})
        parents: defaultdict[int, dict[int, None]] = defaultdict(dict)
        children, results, doomed = defaultdict(list), defaultdict(list), []
        for index, parent, other, takes in self.dependencies.links():
            self.whole[index].takes_inputs |= takes
            if not other:
                parents[index][~parent] = None
                children[parent].append(index)
            elif parent not in ended:
                parents[index][parent] = None
            elif (result := ended[parent]) is None:
                doomed.append(index)
            elif takes:
                results[index].append(result)
        left = dict(enumerate(self.whole))
        while doomed:
            if left.pop(index := doomed.pop(), None):
                doomed += children[index]
        return [
            replace(task, id=~index, parents=tuple(parents[index]), blobs=(*task.blobs, *results[index]))
            for index, task in left.items()
        ]


def _tasks(count: float) -> str:
    return counted(round(count), "task")


def _guesses(asked: EstimateRequest, seen: Forecast) -> list[str]:
    guesses, weight = [], asked.weight
    if unsized := sum(not is_sized(task) for task in asked.tasks):
        guesses.append(
            f"The work of {_tasks(unsized * weight)} is a guess ({GUESSED_WORK:,.0f} MI for a new function): "
            "nothing like it has run here. Run a few first, or state `work`."
        )
    if unknown := sum(task.memory is None and task.estimate.usual_peak() is None for task in asked.tasks):
        guesses.append(
            f"The memory of {_tasks(unknown * weight)} is a guess ({GUESSED_MEMORY:,.0f} MB), and is part of "
            "the cost. Run a few first, or state `memory`."
        )
    if seen.queue_guessed:
        guesses.append("The wait is a guess: some tasks that are running or queued are of unknown size.")
    if asked.must_install and asked.tasks:
        guesses.append("Some nodes have yet to install its packages, and that time is not counted.")
    return guesses


def _remarks(asked: EstimateRequest, cluster: ClusterSnapshot, seen: Forecast) -> list[str]:
    remarks = []
    if asked.first_unplaced:
        refused = refusals(asked.first_unplaced, cluster.fleet)
        if asked.cannot_install:
            refused["cannot install its packages"] = refused.pop("failed this task before", [])
        why = describe_refusals({why: nodes for why, nodes in refused.items() if nodes})
        remarks.append(
            f"{_tasks(asked.unplaced)} would wait for a node that fits, which the cost and finish time "
            f"leave out. Task {asked.first_unplaced.id}: {why or 'no node is taking work'}."
        )
    if seen.dropped:
        remarks.append(f"{_tasks(seen.dropped)} would be dropped for being late, at no cost.")
    if seen.queued:
        remarks.append(f"The queue already holds {_tasks(seen.queued)}.")
    if (asked.weight > 1 and not asked.is_graph) or (cluster.weight > 1 and seen.queued):
        remarks.append("With so many tasks, the figures are scaled up from a sample.")
    return remarks


def _answer(
    asked: EstimateRequest,
    cluster: ClusterSnapshot,
    header: EstimateHeader,
    graph: list[Task],
    above: Ancestors,
) -> dict[str, Any]:
    for task in graph or asked.tasks:
        task.received, task.due = cluster.now, task.due + cluster.now
    budget, deadlines, more = header.budget, asked.deadlines + bool(header.finish_by and asked.count), []
    if asked.is_graph:
        seen: Forecast = (whole := forecast_graph(cluster, graph, above, header.finish_by))
        unplaced, missed = whole.stranded, whole.stranded_deadlines
        missed += bool(header.finish_by) and (whole.misses_finish_by or len(graph) < asked.count)
        if (behind := unplaced - sum(not cluster.fleet.fits_somewhere(task) for task in graph)) > 0:
            more.append(f"{_tasks(behind)} would wait for a task that fits no node.")
        if doomed := asked.count - len(graph):
            more.append(f"{_tasks(doomed)} would fail at once, for depending on one that did not succeed.")
            missed += asked.deadlines - sum(task.deadline is not None for task in graph)
    else:
        seen = forecast(cluster, asked.tasks, asked.weight)
        unplaced, missed = asked.unplaced, asked.unplaced_deadlines
    guesses, remarks = _guesses(asked, seen), _remarks(asked, cluster, seen) + more
    price = seen.computation_cost + seen.communication_cost
    if budget is not None and price > budget:
        remarks.append(
            f"Its budget of {format_cost(budget)} is less than the {format_cost(price)} that it would spend, "
            "so some tasks would be cancelled."
        )
    return {
        "policy": cluster.policy.name,
        "size": asked.count,
        "total_cost": price + seen.violation_cost,
        "computation_cost": seen.computation_cost,
        "communication_cost": seen.communication_cost,
        "violation_cost": seen.violation_cost,
        "finish_time": seen.finish_time if asked.count else 0.0,
        "deadlines": deadlines,
        "deadlines_at_risk": min(round(seen.at_risk) + missed, deadlines),
        "unplaced": unplaced,
        "guessing": bool(guesses),
        "notes": guesses + remarks,
    }


@router.post("/estimates", openapi_extra=BATCH_BODY)
async def estimate(request: Request) -> dict[str, Any]:
    """A batch's predicted cost, finish time and deadlines at risk, were it submitted now.

    The body is a batch's. Its blobs need not be uploaded: its header may give `sizes`, in MB by digest.
    """
    context = context_of(request)
    service = context.service
    header, lines = await read_batch(request.stream(), EstimateHeader)
    if header.size > (limit := service.settings.limits.tasks):
        raise TooLarge(f"the batch has {header.size:,} tasks, and limits.tasks allows {limit:,}")
    asked = EstimateRequest(context, header)
    await asked.read(lines)
    graph = await service.database.read(asked.link) if asked.is_graph else []
    core, now = service.engine.core, service.clock()
    earlier = (parent for task in graph for parent in task.parents if parent >= 0)
    cluster, above = ClusterSnapshot.of(core, now), Ancestors.of(core, earlier, now)
    loop = asyncio.get_running_loop()
    return await loop.run_in_executor(_forecaster, _answer, asked, cluster, header, graph, above)
