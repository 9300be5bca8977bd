"""Schedules a sample of the queue as the broker would be likely to.

A task keeps to the slot that it is planned or booked on. Those of a proposed batch are given to the policy,
with all that it would plan beside them. The rest take slots by the rules of `list_schedule`.
"""

from collections import Counter
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from broker.core.forecast.demand import Demand, read_demand
from broker.core.forecast.outlook import Outlook, read_outlook
from broker.core.forecast.quote import Quote, read_quote
from broker.core.forecast.sample import Sample
from broker.core.placement.snapshot import LARGE_BLOB
from broker.core.specs import Blob
from broker.core.state.guest import LEAST_CHECKED, Guest
from broker.core.workflows.derived import rows_of
from broker.scheduling import list_schedule as rules
from broker.scheduling.problem import NOWHERE, Floats, Indices, Policy, Problem, Search, Tasks

SEARCH_TIME = 0.5  # seconds, for a policy that searches
CHECK_RATES = np.array(
    [Guest("", streak=streak).check_rate for streak in range(round(1 / LEAST_CHECKED) + 1)]
)


@dataclass(frozen=True)
class Forecast:
    """It shares nothing that changes with the core, so it may be worked out in a thread."""

    policy: Policy
    sample: Sample

    def outlook(self) -> Outlook:
        """For the unfinished batches."""
        return read_outlook(self.sample, self._schedule())

    def demand(self) -> Demand:
        """For deciding what to rent."""
        return read_demand(self.sample, self._schedule())

    def quote(self) -> Quote:
        """For the proposed batch."""
        return read_quote(self.sample, self._schedule())

    def quote_and_demand(self) -> tuple[Quote, Demand]:
        schedule = self._schedule()
        return read_quote(self.sample, schedule), read_demand(self.sample, schedule)

    def _schedule(self) -> Floats:
        sample, rows = self.sample, self.sample.rows
        tasks = np.zeros((rules.TASK_ROWS, len(rows)))
        copied = {rules.WEIGHT: "weight", rules.CAUTIOUS_WORK: "cautious_work", rules.CORES: "cores"}
        copied |= {rules.OUTPUT: "output", rules.AIM: "aim", rules.DROP_AFTER: "drop_after"}
        copied |= {rules.VERIFY: "verify", rules.APART: "apart", rules.READY: "ready"}
        copied |= {rules.CAUTIOUSLY_READY: "cautiously_ready", rules.TOO_LONG: "too_long"}
        for row, name in copied.items():
            tasks[row] = rows[name]
        tasks[rules.GUESSED] = ~rows["sized"]
        problem = _problem(sample)
        planned, place = self._plan(problem)
        tasks[rules.PINNED] = np.where(planned == NOWHERE, rows["booked_on"], planned)
        tasks[rules.PINNED_UNTIL] = np.where(planned == NOWHERE, rows["booked_until"], np.inf)
        tasks[rules.TURN] = _after_reservations(rows, _shared(sample, _turns(rows, planned, place)))
        edges = _link(sample, tasks)
        return rules.list_schedule(rules.Queue(problem, tasks, sample.slots, edges, CHECK_RATES))

    def _plan(self, problem: Problem) -> tuple[Indices, Floats]:
        """Each row's slot in the plan, and its place in the plan's order."""
        rows, sizes, slots = self.sample.rows, problem.tasks, problem.slots
        planned, place = rows["planned_on"].copy(), rows["place_in_plan"].copy()
        free = (rows["parents"] == 0) & (rows["cores"] == 1) & (rows["booked_on"] == NOWHERE)
        free &= rows["ready"] == 0
        free &= (rows["aim"] < np.inf) & (self.policy.replans | (planned == NOWHERE))
        if not len(slots) or not free[: len(self.sample.proposed)].any():
            return planned, place
        weight, kept = rows["weight"], ~free & (planned != NOWHERE) & (not self.policy.replans)
        grown = replace(sizes, work=rows["cautious_work"] * weight, penalty=sizes.penalty * weight)
        grown = replace(grown, traffic=sizes.traffic * weight, transfer=sizes.transfer * weight)
        ahead = np.bincount(planned[kept], sizes.work[kept], len(slots)) / slots.mips
        slots = replace(slots, free_at=slots.free_at + ahead, memory_price=slots.memory_price * weight[0])
        # In the order of their arrival, which puts the proposed ones last.
        asked = np.flatnonzero(free)[np.argsort(-rows["waited"][free], kind="stable")]
        chosen = Tasks(*(getattr(grown, column.name)[asked] for column in fields(Tasks)))
        search = Search(steps=0 if self.policy.improves else None, seconds=SEARCH_TIME, live=True)
        plan = self.policy.plan(Problem(chosen, slots, problem.ready), search)
        planned[asked], place[asked[plan.order]] = plan.slot, place.max() + 1 + np.arange(len(asked))
        return planned, place


def _problem(sample: Sample) -> Problem:
    """A large blob of a task's own travels wherever it goes. A shared one travels once to each node."""
    rows, slots = sample.rows, replace(sample.columns, free_at=sample.slots[rules.FREE])
    traffic, kind = rows["traffic"].copy(), rows["needs"].copy()
    ready = [np.where(allowed, 0.0, np.inf) for allowed in sample.allowed]
    users = Counter(blob for blobs in sample.blobs.values() for blob in blobs if blob.size >= LARGE_BLOB)
    held, kinds = set[str]().union(*sample.holds), dict[tuple[int, tuple[Blob, ...]], int]()
    counts = np.unique(sample.slots[rules.FIRST], return_counts=True)[1]
    for row, blobs in sample.blobs.items() if users else ():
        shared = tuple(blob for blob in blobs if users[blob] > 1 or (users[blob] and blob.digest in held))
        traffic[row] += sum(blob.size for blob in blobs if users[blob] and blob not in shared)
        if shared and (alike := (int(kind[row]), shared)) not in kinds:
            missing = [sum(blob.size for blob in shared if blob.digest not in has) for has in sample.holds]
            kinds[alike] = len(ready)
            ready.append(ready[kind[row]] + np.repeat(missing, counts) / slots.bandwidth)
        kind[row] = kinds[alike] if shared else kind[row]
    deadline = np.maximum(rows["aim"] + rows["waited"], 1e-9)
    terms = (deadline, rows["qos"], rows["penalty"], rows["waited"])
    tasks = Tasks(rows["work"], rows["memory"], traffic, *terms, traffic, kind)
    return Problem(tasks, slots, np.array(ready).reshape(len(ready), len(slots)))


def _turns(rows: NDArray[np.void], planned: Indices, place: Floats) -> Indices:
    """Tasks with deadlines go in the policy's order. After them, the batches take turns with the others."""
    key, is_open = rows["key"].copy(), rows["aim"] == np.inf
    in_plan, last, least = np.flatnonzero(planned != NOWHERE), NOWHERE, np.inf
    for row in in_plan[np.lexsort((place[in_plan], planned[in_plan]))][::-1].tolist():
        # A task is as pressing as any that is planned behind it.
        key[row] = least = min(key[row], least if planned[row] == last else np.inf)
        last = planned[row]
    taken = np.cumsum(rows["weight"] * is_open) - rows["weight"] * is_open
    key[is_open] = (taken - taken[np.searchsorted(rows["batch"], rows["batch"])])[is_open]
    order = np.lexsort((-rows["waited"], np.where(planned == NOWHERE, np.inf, place), key, is_open))
    return np.argsort(order)


def _shared(sample: Sample, turns: Indices) -> Indices:
    """Each submitter's tasks keep their order. The next turn is for whoever has had least for their share."""
    owners = {spec.owner: spec.share for spec in sample.batches}
    if len(owners) < 2 or not len(sample.columns):
        return turns
    rows, in_turn, standing = sample.rows, np.argsort(turns), np.zeros(len(turns))
    seconds = rows["work"] * rows["weight"] * rows["cores"] / sample.columns.mips.mean()
    owner_of = np.array([spec.owner for spec in sample.batches])[rows["batch"][in_turn]]
    for owner, share in owners.items():
        own = in_turn[owner_of == owner]
        standing[own] = (sample.use.get(owner, 0.0) + np.cumsum(seconds[own]) - seconds[own]) / share
    return np.argsort(np.lexsort((turns, standing)))


def _after_reservations(rows: NDArray[np.void], turns: Indices) -> Floats:
    """A task that has reserved slots goes before all but the more pressing ones that were waiting by then."""
    moved = turns.astype(float)
    for row in np.flatnonzero(rows["reserved_at"] < np.inf).tolist():
        ahead = (-rows["waited"] <= rows["reserved_at"][row]) & (turns < turns[row])
        moved[row] = turns[~ahead].min() - 0.5
    return moved


def _link(sample: Sample, tasks: Floats) -> Indices:
    """The edges between rows. A running parent sets its child's release; one left out is a guess."""
    ids, (parent_ids, child_ids, ties) = sample.rows["id"], sample.edges.T
    if not len(ties):
        return sample.edges
    parents, children = rows_of(parent_ids, ids), rows_of(child_ids, ids)
    outside = (parents < 0) & (ties != rules.FOLLOWS)
    for parent, child in zip(parent_ids[outside].tolist(), children[outside].tolist(), strict=True):
        inherited = sample.running[parent][1][1:] if parent in sample.running else (0.0, 0.0, True)
        for row, value in zip((rules.READY, rules.CAUTIOUSLY_READY, rules.GUESSED), inherited, strict=True):
            tasks[row, child] = max(tasks[row, child], value)
        if parent in sample.too_long:
            tasks[rules.FATE, child] = rules.TIMES_OUT
    return np.column_stack([parents, children, ties])[parents >= 0]
