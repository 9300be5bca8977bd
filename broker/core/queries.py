"""Questions about the core's state. None changes it."""

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

from broker.core import billing
from broker.core.attempts.checkpoints import checkpoint_work
from broker.core.attempts.outages import is_worth_keeping
from broker.core.commands import RecordAttempt
from broker.core.forecast.demand import Demand
from broker.core.forecast.forecast import Forecast
from broker.core.forecast.outlook import TASKS_NAMED, BatchOutlook, Outlook, TaskAtRisk
from broker.core.forecast.proposal import MOST_ASKED, MOST_LINKED, Proposal
from broker.core.forecast.quote import Quote
from broker.core.forecast.sample import BLOCKED_SEARCHED, Sampler
from broker.core.lifecycle import Lifecycle
from broker.core.placement.choice import compare
from broker.core.placement.fleet import Fleet
from broker.core.placement.reasons import describe_refusals, why_waiting
from broker.core.prediction.absence import Stays
from broker.core.prediction.work import speed_of
from broker.core.renting.expectation import Expectation
from broker.core.renting.renter import Renter
from broker.core.specs import BatchSpec, GuestSpec
from broker.core.state.attempt import Attempt
from broker.core.state.estimate import FUNCTIONS_KEPT, GUESSED_MEMORY, GUESSED_WORK
from broker.core.state.guest import EXCLUDED_AFTER, Guest
from broker.core.state.saved import SavedAttempt
from broker.core.state.task import Task
from broker.core.state.transitions import TaskState
from broker.core.state.waiting import Waiting
from broker.core.views import UNREACHABLE, AttemptView, Capacity, GuestView, NewCheckpoint, NodeView, TaskView
from broker.scheduling.problem import Policy
from broker.scheduling.subdeadlines import Steps

__all__ = [
    "EXCLUDED_AFTER",
    "FUNCTIONS_KEPT",
    "GUESSED_MEMORY",
    "GUESSED_WORK",
    "MOST_ASKED",
    "MOST_LINKED",
    "TASKS_NAMED",
    "UNREACHABLE",
    "AttemptView",
    "BatchOutlook",
    "Capacity",
    "Demand",
    "Expectation",
    "Forecast",
    "GuestView",
    "NodeView",
    "Outlook",
    "Proposal",
    "Queries",
    "Quote",
    "SavedAttempt",
    "TaskAtRisk",
    "TaskView",
    "describe_refusals",
]


class Queries:
    """Batches are named by their ids, and tasks and attempts by their numbers."""

    def __init__(
        self,
        policy: Policy,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        stays: Stays,
        guests: Mapping[str, Guest],
        renter: Renter,
    ) -> None:
        self._policy, self._fleet, self._waiting, self._lifecycle = policy, fleet, waiting, lifecycle
        self._stays, self._guests, self._renter = stays, guests, renter

    # Batches and tasks

    def batches(self) -> Collection[str]:
        """Those that are unfinished."""
        return self._lifecycle.batches.keys()

    def unfinished_tasks(self) -> int:
        return sum(batch.unfinished for batch in self._lifecycle.batches.values())

    def running_tasks(self) -> dict[int, str]:
        """The tasks that are on nodes, each with its batch."""
        attempts = self._lifecycle.attempts.values()
        return {one.task.id: one.task.batch.id for one in attempts if one in one.task.attempts}

    def suspended_tasks(self) -> Counter[str]:
        """For each batch, how many of those have no attempt that can go on. One that is out of reach may."""
        tasks = {one.task for one in self._lifecycle.attempts.values() if one.suspended and not one.loss}
        return Counter(
            one.batch.id for one in tasks if one.attempts and all(a.suspended for a in one.attempts)
        )

    def _tasks_of(self, batch: str) -> Mapping[int, Task]:
        return found.tasks if (found := self._lifecycle.batches.get(batch)) else {}

    def first_tasks(self, batch: str, most: int) -> list[int]:
        """Of those that are unfinished."""
        return list(itertools.islice(self._tasks_of(batch), most))

    def blocked_tasks(self, batch: str, most: int) -> list[int]:
        """Some of those that fit no node."""
        blocked = itertools.islice(self._waiting.blocked.values(), BLOCKED_SEARCHED)
        return list(itertools.islice((task.id for task in blocked if task.batch.id == batch), most))

    def tasks(
        self, batch: str, ids: Iterable[int], now: float, paused: Sequence[str] = ()
    ) -> dict[int, TaskView]:
        """Those that are unfinished."""
        tasks, views, reasons = self._tasks_of(batch), {}, dict[object, str]()
        for task in (tasks[number] for number in ids if number in tasks):
            predicted = (task.predicted.at_acceptance, task.predicted.when_sent)
            shown = min(task.attempts, key=lambda one: one.suspended, default=None)
            others = (*task.attempts, *self._lifecycle.set_aside.get(task, ()))
            away = tuple(one.slot.node.name for one in others if one.loss and one is not shown)
            if shown:
                attempt = AttemptView.of(shown, now)
                views[task.id] = TaskView(attempt, task.attempts[0].id, None, *predicted, away)
                continue
            alike = (task.waits_for, bool(task.answers), task.needs, task.options.memory, task.slot)
            if alike not in reasons:
                reasons[alike] = why_waiting(task, self._fleet, paused)
            views[task.id] = TaskView(None, None, reasons[alike], *predicted, away)
        return views

    def compare_nodes(self, batch: str, number: int, now: float) -> dict[str, Any] | None:
        """For a task that waits for nothing but a place to run."""
        task = self._tasks_of(batch).get(number)
        if task is None or task.state in (TaskState.HELD, TaskState.SENT):
            return None
        return compare(task, self._fleet, now, "waiting", None)

    def knows_function(self, key: str) -> bool:
        return key in self._lifecycle.estimator

    def installs(self, batch: str) -> dict[str, float]:
        """The nodes that are installing the batch's packages, and since when."""
        if (found := self._lifecycle.batches.get(batch)) is None:
            return {}
        nodes = self._fleet.nodes.items()
        setups = ((name, node.packages.get(one)) for name, node in nodes for one in found.environments)
        return {name: setup.since for name, setup in setups if setup and setup.state == "installing"}

    # Attempts

    def attempts(self) -> Collection[int]:
        """Those that their nodes have yet to report."""
        return self._lifecycle.attempts.keys()

    def unverified(self) -> Set[int]:
        """The attempts whose results wait for a verdict."""
        return self._lifecycle.answers.keys()

    def worth_saving(self) -> set[int]:
        """The attempts under way that a restart should adopt."""
        return {number for number, one in self._lifecycle.attempts.items() if is_worth_keeping(one)}

    def saved(self, number: int, now: float) -> SavedAttempt:
        """One of those, or of the `unverified`."""
        if answer := self._lifecycle.answers.get(number):
            return SavedAttempt.of(answer.attempt, now, answer.outcome)
        return SavedAttempt.of(self._lifecycle.attempts[number], now)

    def is_under_way(self, node: str, attempt: int) -> bool:
        return self._lifecycle.under_way(node, attempt) is not None

    def choice(self, number: int) -> tuple[dict[str, Any] | None, int | None] | None:
        """The comparison of nodes behind an attempt, and the attempt whose comparison it shares."""
        attempt = self._lifecycle.attempts.get(number)
        return (attempt.choice, attempt.leader) if attempt else None

    def attempts_on(self, name: str, now: float) -> list[AttemptView]:
        """The first on each of the node's slots. Of a disconnected node's, those that may yet be adopted."""
        node = self._fleet.nodes.get(name) or self._fleet.disconnected.get(name)
        firsts = (slot.attempts[0] for slot in node.slots if slot.attempts) if node else ()
        return [AttemptView.of(one, now) for one in firsts if not (one.ending and one.slot.node.outage)]

    def _started(self) -> list[Attempt]:
        """The first on each slot, and those that it has suspended. Others may wait behind them."""
        attempts = (one for one in self._lifecycle.attempts.values() if one.ending is None)
        return [one for one in attempts if one.slot.attempts[0] is one or one.suspension.ran]

    def started(self, now: float) -> list[AttemptView]:
        return [AttemptView.of(attempt, now) for attempt in self._started() if not attempt.set_aside]

    def new_checkpoint(
        self, node: str, number: int, run_time: float, now: float, mips: float | None = None
    ) -> NewCheckpoint | None:
        """None if it is not to be kept. `mips` is the node's true speed, which only a simulation knows."""
        if (attempt := self._lifecycle.under_way(node, number)) is None:
            return None
        guest = attempt.slot.node.guest
        run_time = min(run_time, now - attempt.sent) if guest else run_time
        work = checkpoint_work(attempt, run_time, mips or speed_of(attempt.task, attempt.slot.node))
        return None if work is None else NewCheckpoint(attempt.task.id, work, guest.key if guest else None)

    def if_interrupted(self, now: float, least: float) -> list[RecordAttempt]:
        """Members' attempts that have run for `least` seconds, priced as if they ended now."""
        records = []
        for attempt in self._started():
            if not attempt.slot.node.guest and attempt.run_time_at(now) >= least:
                billing.price(bill := billing.from_clock(attempt, now), attempt)
                records.append(RecordAttempt(attempt, "returned", bill))
        return records

    def if_never_checked(self) -> list[RecordAttempt]:
        """The attempts whose results wait for a verdict, as they would be recorded if none came."""
        tasks = (task for batch in self._lifecycle.batches.values() for task in batch.tasks.values())
        return [
            RecordAttempt(
                one.attempt, one.outcome["ending"], replace(one.attempt.bill, verdict="unconfirmed")
            )
            for task in tasks
            for one in task.answers
        ]

    # Nodes, guests and submitters

    def node(self, name: str) -> NodeView | None:
        return NodeView.of(node) if (node := self._fleet.nodes.get(name)) else None

    def is_disconnected(self, name: str) -> bool:
        return name in self._fleet.disconnected

    def nodes(self) -> list[NodeView]:
        return [NodeView.of(node) for node in self._fleet.nodes.values()]

    def capacity(self) -> Capacity:
        table = self._fleet.table
        return Capacity(len(table.nodes), len(table.slots), len(table.slots) - int(table.idle.sum()))

    def guest(self, spec: GuestSpec) -> GuestView:
        """By its stored standing, until it has joined."""
        guest = self._guests.get(spec.key) or Guest(**spec._asdict())
        return GuestView(guest.describe(), guest.trusted, guest.excluded)

    def submitters(self) -> list[str]:
        """Those with unfinished batches."""
        return list(self._fleet.shares.active)

    def use(self, now: float) -> dict[str, float]:
        """Each submitter's slot-seconds, decayed."""
        return self._fleet.shares.used(now)

    def stays(self) -> dict[str, list[float]]:
        """The lengths of each node's past stays."""
        return self._stays.dump()

    def stays_ended(self) -> int:
        """Since the broker started."""
        return self._stays.version

    # Renting

    def why_rented(self, batch: str) -> str | None:
        """Why machines are rented for an unfinished batch, or are not."""
        return tenant.why or None if (tenant := self._renter.tenants.get(batch)) else None

    def machine_states(self) -> dict[str, str]:
        return {name: one.state.value for name, one in self._renter.machines.by_name.items()}

    def has_ending_machines(self, batch: str) -> bool:
        """That have cost this batch anything."""
        ending = (
            one for one in self._renter.machines.by_name.values() if one.ending and one.began is not None
        )
        return any(one.payer.spec.id == batch for one in ending)

    def providers(self, now: float) -> dict[str, dict[str, float]]:
        """What has been learnt of each, and for how long it rests after a failure."""
        return {
            name: {"boot": one.boot, "mips": one.mips, "rests_for": max(one.rests_until - now, 0.0)}
            for name, one in self._renter.providers.items()
        }

    def expect_rent(self, batch: BatchSpec, demand: Demand, now: float) -> Expectation | None:
        """For the batch that was proposed in that demand's forecast."""
        return self._renter.expect(batch, demand, now)

    def with_renting(self, outlook: Outlook) -> Outlook:
        """A forecast knows only the present nodes. This adds what the machines yet to be rented will do."""
        changed = {}
        for name, tenant in self._renter.tenants.items():
            if name in outlook and (expected := tenant.expected) and expected.finish is not None:
                finish = tenant.looked_at + expected.finish - tenant.batch.spec.received
                past = [task for task in outlook[name].soonest if task.left < 0]
                changed[name] = replace(
                    outlook[name], finish=finish, at_risk=outlook[name].overdue, soonest=past
                )
        return outlook | changed

    # The forecast

    def propose(self, batch: BatchSpec, stored: Callable[[str], dict[str, Any] | None]) -> Proposal:
        """`stored` gives the stored estimate of a function."""
        return Proposal(batch, self._fleet, self._lifecycle.estimator, stored)

    def without_forecast(self, outlook: Outlook) -> Outlook:
        """The unfinished batches that it lacks, with nothing known of them."""
        new = (batch for name, batch in self._lifecycle.batches.items() if name not in outlook)
        return {one.id: BatchOutlook(one.owner, None, unknown=one.unfinished) for one in new}

    def forecast(self, now: float, proposal: Proposal | None = None) -> Steps[Forecast]:
        """Copies what a forecast needs, a stretch at a time. The core may handle events in between."""
        sampler = Sampler(self._fleet, self._waiting, self._lifecycle, now)
        return Forecast(self._policy, (yield from sampler.take(proposal)))
