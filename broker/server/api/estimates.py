"""The route that says what a batch would cost. It stores nothing."""

import asyncio
import json
import random
import sqlite3
import statistics
from collections import defaultdict
from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Request
from msgspec import structs
from pydantic import Field

from broker.common.text.spelling import counted
from broker.core.queries import GUESSED_MEMORY, GUESSED_WORK, MOST_ASKED, MOST_LINKED, Expectation, Quote
from broker.core.specs import BatchSpec, Blob, Links, TaskSpec
from broker.model.options import ResolvedOptions
from broker.model.refusals import TooLarge
from broker.model.report import format_cost
from broker.server.api.batches import BATCH_BODY
from broker.server.api.context import Context, context_of
from broker.server.intake.dependencies import IncomingDependencies
from broker.server.intake.lines import options_of, read_batch
from broker.server.intake.schema import BatchHeader, Digest, FunctionSpec, TaskLine
from broker.store.batches import environment_of, estimate_key
from broker.store.dependencies import ended_among
from broker.store.records import stored_estimate

router = APIRouter(prefix="/v1", tags=["batches"])

LINES_AT_ONCE = 200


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
        self.tasks: list[TaskSpec] = []
        self.whole: list[TaskSpec] = []
        self.count = self.deadlines = self.unplaced = self.unplaced_deadlines = 0
        self.first_unplaced = ""  # which it is, and why
        service = context.service
        self._service, self._header = service, header
        sql, self._first = service.database.sql, -header.size - 1  # the core's own ids are never negative
        self.dependencies = IncomingDependencies(sql, service.engine.batches, context.caller, header.size)
        runtime = header.environment and header.environment.model_dump_json()
        environment = environment_of(json.dumps(sorted(header.pip)), runtime)
        allowance = service.members.allowance(context.caller)
        self.batch = batch = BatchSpec(
            *("", 0.0, header.size, context.caller, allowance.share, environment, header.finish_by),
            max_rent=header.max_rent if service.settings.providers else 0.0,
            rent_allowance=allowance.max_rent,
        )
        self.proposal = service.engine.queries.propose(batch, partial(stored_estimate, sql))
        self._sampled = set(random.Random(0).sample(range(header.size), min(header.size, MOST_ASKED)))
        self._functions: list[tuple[str, Blob]] = []
        self._options: tuple[object, ResolvedOptions] = (False, ResolvedOptions())
        self._usual_size = statistics.fmean(header.sizes.values() or [0.0])
        self._code = (self._blob(header.code),) if header.code else ()

    @property
    def weight(self) -> float:
        """How many tasks each of the sample stands for."""
        return (self.count - self.unplaced) / len(self.tasks) if self.tasks else 1.0

    @property
    def is_graph(self) -> bool:
        return bool(self.dependencies or self._header.finish_by or self.batch.max_rent)

    def _blob(self, digest: str) -> Blob:
        size = self._header.sizes.get(digest) or self._service.blobs.size(digest)
        return Blob(digest, self._usual_size if size is None else size)

    def _function(self, given: int | FunctionSpec) -> tuple[str, Blob]:
        if isinstance(given, FunctionSpec):
            small = Blob(f"#{len(self._functions)}", len(given.pickle or b"") / 1e6)
            self._functions.append((given.key, self._blob(given.digest) if given.digest else small))
            return self._functions[-1]
        return self._functions[given]

    def add(self, line: TaskLine) -> None:
        key, function = self._function(line.function)
        if line.options != self._options[0]:
            own, _ = options_of(self.count, line.options)
            given = self._service.intake.with_defaults(own, self._header.system)
            self._options = (line.options, given.resolved())
        options, sizes = self._options[1], line.features or {}
        blobs = (function, *self._code, *map(self._blob, dict.fromkeys(line.blobs or ())))
        task = TaskSpec(
            self._first + self.count,
            estimate_key(key, options),
            options,
            input=len(line.call) / 1e6,
            blobs=blobs,
            features=(tuple(sizes), tuple(sizes.values())),
        )
        fits = self.proposal.fits(task)
        self.deadlines += options.deadline is not None
        self.unplaced += not fits
        self.unplaced_deadlines += not fits and options.deadline is not None
        if line.inputs or line.after:
            self.dependencies.add(self.count, line)
        if not (whole := self._header.size <= MOST_LINKED) and self.is_graph:
            raise TooLarge(
                f"a batch with dependencies, finish_by or max_rent is estimated up to {MOST_LINKED:,} tasks"
            )
        if whole:
            self.whole.append(task)
        if fits and self.count in self._sampled:
            self.tasks.append(task)
        if not fits and not self.first_unplaced:
            self.first_unplaced = f"Task {self.count}: {self.proposal.why_unplaced(task)}"
        self.count += 1

    async def read(self, lines: AsyncIterator[TaskLine]) -> None:
        async for line in lines:
            self.add(line)
            if self.count % LINES_AT_ONCE == 0:
                await asyncio.sleep(0)
        if self.dependencies.may_cycle:
            await asyncio.to_thread(self.dependencies.refuse_cycles)

    def link(self, sql: sqlite3.Connection) -> list[TaskSpec]:
        """The tasks with their parents, leaving out those that depend on one that did not succeed."""
        ended = ended_among(sql, {parent for _, parent, other, _ in self.dependencies.links() if other})
        parents: defaultdict[int, dict[int, None]] = defaultdict(dict)
        children, results, failing, taking = defaultdict(list), defaultdict(list), [], set()
        for index, parent, other, takes in self.dependencies.links():
            if takes:
                taking.add(index)
            if not other:
                parents[index][self._first + parent] = None
                children[parent].append(index)
            elif parent not in ended:
                parents[index][parent] = None
            elif (result := ended[parent]) is None:
                failing.append(index)
            elif takes:
                results[index].append(result)
        left = dict(enumerate(self.whole))
        while failing:
            if left.pop(index := failing.pop(), None):
                failing += children[index]
        return [
            structs.replace(
                task,
                links=Links(tuple(parents[index]), takes_inputs=index in taking),
                blobs=(*task.blobs, *results[index]),
            )
            for index, task in left.items()
        ]


def _tasks(count: float) -> str:
    return counted(round(count), "task")


def _guesses(asked: EstimateRequest, quote: Quote) -> list[str]:
    guesses = []
    if quote.unsized:
        guesses.append(
            f"The work of {_tasks(quote.unsized)} is a guess ({GUESSED_WORK:,.0f} MI for a new function): "
            "nothing like it has run here. Run a few first, or state `work`."
        )
    if quote.unknown_memory:
        guesses.append(
            f"The memory of {_tasks(quote.unknown_memory)} is a guess ({GUESSED_MEMORY:,.0f} MB), and is "
            "part of the cost. Run a few first, or state `memory`."
        )
    if quote.queue_guessed:
        guesses.append("The wait is a guess: some tasks that are running or queued are of unknown size.")
    elif quote.finish_guessed and not quote.unsized:
        guesses.append("The finish is a guess: some tasks would still run when their node's hours end.")
    if asked.tasks and asked.proposal.must_install():
        guesses.append("Some nodes have yet to install its packages, and that time is not counted.")
    return guesses


def _remarks(asked: EstimateRequest, quote: Quote) -> list[str]:
    remarks = []
    if asked.unplaced:
        remarks.append(
            f"{_tasks(asked.unplaced)} would wait for a node that fits, which the cost and finish time "
            f"leave out. {asked.first_unplaced}."
        )
    if quote.uncheckable:
        remarks.append(
            f"{_tasks(quote.uncheckable)} would run on a guest and then wait, since nobody present can check "
            "the result. The finish time leaves that out."
        )
    if quote.dropped:
        remarks.append(f"{_tasks(quote.dropped)} would be dropped for being late, at no cost.")
    if quote.timed_out:
        remarks.append(f"{_tasks(quote.timed_out)} would fail, since a timeout is too short for the work.")
    if quote.queued:
        remarks.append(f"The queue already holds {_tasks(quote.queued)}.")
    if asked.proposal.weight > 1 or quote.queue_sampled:
        remarks.append("With so many tasks, the figures are scaled up from a sample.")
    return remarks


def _answer(asked: EstimateRequest, header: EstimateHeader, quote: Quote) -> dict[str, Any]:
    budget, deadlines = header.budget, asked.deadlines + bool(header.finish_by and asked.count)
    guesses, remarks, unplaced = _guesses(asked, quote), _remarks(asked, quote), round(quote.stranded)
    unknown, price = round(quote.unknown), quote.computation_cost + quote.communication_cost
    too_dear = budget is not None and price > budget
    if asked.is_graph:
        graph = asked.proposal.tasks
        missed = int(
            bool(header.finish_by) and (quote.misses_finish_by or too_dear or len(graph) < asked.count)
        )
        unknown += bool(header.finish_by) and quote.finish_guessed and not missed
        if (behind := unplaced - asked.unplaced - round(quote.uncheckable)) > 0:
            remarks.append(f"{_tasks(behind)} would wait for a task that fits no node.")
        if failing := asked.count - len(graph):
            remarks.append(
                f"{_tasks(failing)} would fail at once, for depending on one that did not succeed."
            )
            missed += asked.deadlines - sum(task.options.deadline is not None for task in graph)
    else:
        unplaced, missed = unplaced + asked.unplaced, asked.unplaced_deadlines
    if budget is not None and too_dear:
        remarks.append(
            f"Its budget of {format_cost(budget)} is less than the {format_cost(price)} that it would spend, "
            "so some tasks would be cancelled."
        )
    return {
        "size": asked.count,
        "total_cost": price + quote.violation_cost,
        "computation_cost": quote.computation_cost,
        "communication_cost": quote.communication_cost,
        "violation_cost": quote.violation_cost,
        "finish_time": quote.finish_time if asked.count else 0.0,
        "deadlines": deadlines,
        "deadlines_at_risk": (at_risk := min(round(quote.at_risk) + missed, deadlines)),
        "deadlines_unknown": min(unknown, deadlines - at_risk),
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
    service.intake.check_size(header.size)
    asked = EstimateRequest(context, header)
    await asked.read(lines)
    if asked.is_graph:
        asked.proposal.tasks = await service.database.read(asked.link)
    else:
        asked.proposal.tasks, asked.proposal.weight = asked.tasks, asked.weight
    if asked.batch.max_rent:
        quote, demand = await service.forecaster.quote_and_demand(asked.proposal)
        expected = service.engine.queries.expect_rent(asked.batch, demand, demand.made)
    else:
        quote, expected = await service.forecaster.quote(asked.proposal), None
    if expected and expected.rent_helps:
        asked.unplaced, quote = (
            max(asked.unplaced - round(expected.only_rented), 0),
            expected.applied_to(quote),
        )
    answer = {"policy": service.engine.core.policy.name, **_answer(asked, header, quote)}
    return answer | {
        "rent": expected.rent if expected else 0.0,
        "notes": answer["notes"] + _of_rent(header, asked, expected),
    }


def _of_rent(header: EstimateHeader, asked: EstimateRequest, expected: Expectation | None) -> list[str]:
    if not header.max_rent:
        return []
    if expected is None:
        why = (
            "no provider's machines fit its tasks" if asked.batch.max_rent else "the broker has no providers"
        )
        return [f"Nothing would be rented, since {why}."]
    notes = [f"Rented machines would do about {expected.share:.0%} of its work."] * bool(expected.share)
    late = f"Renting would not be enough, since {expected.limit}. The finish time leaves it out."
    return notes + [late] * bool(expected.limit)
