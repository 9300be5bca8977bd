"""The record of an unfinished task."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Literal, NamedTuple

from msgspec import Struct, structs

from broker.common.messages.attempts import Environment, Fault, Inputs, Resources
from broker.core.specs import BatchSpec, Blob, SavedState, TaskSpec
from broker.core.state import gpus
from broker.core.state.estimate import Estimate
from broker.core.state.transitions import TaskState, Wait
from broker.model.options import ResolvedOptions
from broker.scheduling import costs

if TYPE_CHECKING:
    from broker.core.state.attempt import Answer, Attempt
    from broker.core.state.batch import Batch
    from broker.core.state.node import Slot
    from broker.core.state.round import Round

FinalState = Literal["succeeded", "failed", "cancelled", "expired"]


class Needs(NamedTuple):
    """What rules a node out, apart from memory. Tasks with equal needs share a queue."""

    tier: str | None = None
    environment: Environment | None = None
    disk: float = 0.0
    cores: int = 1
    resources: Resources = ()
    guests: bool = False
    data: frozenset[str] = frozenset()
    secret: bool = False  # it has secrets, which no guest may get
    systems: tuple[str, ...] = ("linux",)
    payer: str = ""  # its batch, if that may rent
    excluded: frozenset[str] = frozenset()  # nodes that turned out to lack a package or the memory
    apart_from: frozenset[str] = frozenset()  # keys, tickets and addresses of the guests that it checks
    # The rest are preferences, which a task has only while some node meets them.
    avoided_nodes: frozenset[str] = frozenset()
    avoided_guests: frozenset[str] = frozenset()  # by key
    members_only: bool = False
    mips: float = 0.0  # to end within its timeout
    lasting: float = 0.0  # MI that the node should be able to do before it is likely to leave


def disk_needed(blobs: tuple[Blob, ...]) -> float:
    """To the nearest 10 MB, so that tasks of much the same size share a queue."""
    return round(sum(blob.size for blob in blobs), -1)


class Failures(NamedTuple):
    """What has gone wrong with a task's attempts."""

    charged: int = 0  # attempts that counted against its retries
    nodes: frozenset[str] = frozenset()  # that it failed on
    doubted: tuple[str, ...] = ()  # a guest's key for each time that its word for a failure was not taken
    suspect: bool = False  # it was among several on a slot that was lost, and may have been the cause
    outgrown: int = 0  # times that it was stopped for memory
    least_memory: float = 0.0
    lacking: Fault | None = None  # the package or memory that some node turned out not to have


class Dependencies(NamedTuple):
    """How a task stands with its parents."""

    unfinished: int = 0
    failed_dependency: Fault | None = None  # why it can never run
    inputs: Inputs | None = None  # their results, once the store has found them
    blobs: tuple[Blob, ...] = ()  # that hold those results


class Predicted(Struct, gc=False):
    """What was expected of a task, for its record."""

    work: float = 0.0  # when it was accepted
    at_acceptance: float | None = None  # its response time
    when_sent: float | None = None  # its response time, when it was first sent


@dataclass(eq=False, slots=True)
class Booking:
    """A task's place in the schedule that finishes its batch by its `finish_by`."""

    slot: Slot
    start: float
    follows: Task | None  # on that slot
    next: Task | None = None


_NO_FAILURES, _NO_DEPENDENCIES = Failures(), Dependencies()


@dataclass(eq=False, slots=True)
class Task:
    """`build_tasks` makes one, and `Waiting.move` changes its state.

    The features' records are shared between tasks until they differ, so that a long queue stays small.
    """

    id: int
    spec: TaskSpec
    options: ResolvedOptions
    batch: Batch
    estimate: Estimate  # its function's
    received: float
    deadline: float | None  # to plan by: its own, or an earlier one from its batch's `finish_by`
    due: float
    wants: Needs  # what it cannot run without
    needs: Needs  # `wants`, with its preferences
    predicted: Predicted
    failures: Failures
    dependencies: Dependencies
    checkpoint: SavedState | None

    state: TaskState = TaskState.ADMITTING
    waits_for: Wait | None = None  # while it is held or queued
    stamp: int = 0  # changes with each move, which voids its entries in queues
    booked: float = 0.0  # the work that it adds to the backlog, or to its slot's queue
    slot: Slot | None = None  # where it is planned
    round: Round | None = None  # the round that planned it
    row: int = 0  # in that round's problem
    booking: Booking | None = None
    attempts: tuple[Attempt, ...] = ()  # under way
    answers: tuple[Answer, ...] = ()  # that wait for a verdict

    def __lt__(self, other: Task) -> bool:
        """For heaps, where a task that is run again may tie with a void entry of its first run."""
        return self.id < other.id

    @property
    def name(self) -> str:
        return self.batch.spec.task_name(self.id)

    @property
    def own_deadline(self) -> float | None:
        """The deadline that is judged and charged."""
        return self.options.deadline

    @property
    def own_due(self) -> float:
        return math.inf if self.options.deadline is None else self.received + self.options.deadline

    @property
    def paced(self) -> bool:
        """Whether the deadline that it is planned by comes from its batch's."""
        return self.deadline != self.options.deadline

    @property
    def drop(self) -> bool:
        """Whether it expires rather than run late."""
        return self.options.on_late == "drop"

    @property
    def portable(self) -> SavedState | None:
        """Its checkpoint, if any node may have it."""
        return self.checkpoint if self.checkpoint and self.checkpoint.guest is None else None

    @property
    def blobs(self) -> tuple[Blob, ...]:
        """All that any node must hold to run it."""
        saved = self.checkpoint and self.portable
        return self.spec.blobs + self.dependencies.blobs + (saved.blobs if saved else ())

    @property
    def saves_checkpoints(self) -> bool:
        return self.options.checkpoint_every is not None or self.estimate.checkpoints

    @property
    def retries_left(self) -> int:
        """Negative once it has failed more often than it may."""
        return self.options.retries - self.failures.charged

    @property
    def never_bundled(self) -> bool:
        """A task that has failed is sent alone, so that a further failure is blamed on the right task."""
        return self.failures.charged > 0 or self.failures.suspect

    def violation(self, response: float, deadline: float | None) -> float:
        """The cost of that response time, against its own deadline, a derived one or its batch's."""
        options = self.options
        return costs.violation_cost(response, deadline, options.qos, options.penalty) if deadline else 0.0

    def note_failure(self, node: str, guest: str | None = None) -> None:
        """`guest` is the key of the node's owner, if its word for the failure is in doubt."""
        failures = self.failures
        doubted = failures.doubted if guest is None else (*failures.doubted, guest)
        self.failures = failures._replace(nodes=failures.nodes | {node}, doubted=doubted)


_shared_needs = lru_cache(maxsize=1024)(Needs)


def wants_of(spec: TaskSpec, batch: BatchSpec) -> Needs:
    options, disk, environment = spec.options, disk_needed(spec.blobs), batch.environment
    if options.conda:
        environment = structs.replace(environment or Environment(), conda=options.conda)
    resources = (options.resources or ()) + gpus.needed(options.gpu_count, options.gpu_memory)
    access = (options.guests, frozenset(options.data or ()), bool(options.secrets))
    payer = batch.id if batch.max_rent else ""
    return _shared_needs(
        options.tier,
        environment,
        disk,
        options.cores,
        resources,
        *access,
        options.allowed_systems,
        payer,
    )


def build_tasks(
    batch: Batch, specs: Iterable[TaskSpec], estimate_of: Callable[[str], Estimate]
) -> list[Task]:
    """The one place where tasks are made. Neighbours that are alike share their needs and their due time."""
    tasks, received, last = [], batch.spec.received, None
    for spec in specs:
        options, parents = spec.options, spec.links.parents
        if (kind := (options, spec.blobs, spec.function)) != last:
            last, estimate, wants = kind, estimate_of(spec.function), wants_of(spec, batch.spec)
            due = math.inf if options.deadline is None else received + options.deadline
        failures = Failures(spec.charged) if spec.charged else _NO_FAILURES
        dependencies = Dependencies(len(parents)) if parents else _NO_DEPENDENCIES
        given = (spec.id, spec, options, batch, estimate, received, options.deadline, due, wants, wants)
        tasks.append(Task(*given, Predicted(), failures, dependencies, spec.checkpoint))
    return tasks
