"""Min-V's plan, improved by a search that never lets it cost more or meet fewer deadlines.

The objective is total cost plus a charge for each late task. Without the charge, a search spends every task's
QoS tolerance, and misses deadlines by a little to save a little.

Live, two rules come first. Under overload, if hopeless tasks make Min-V miss other deadlines, they give way:
the plan to beat is then Min-V's for the savable tasks, with the hopeless ones fitted around it. And once one
has waited very long, a share of the rounds are plain Min-V's, which runs the longest overdue first.
"""

import random
from dataclasses import dataclass

import numpy as np

from broker.scheduling.annealing import Goal, anneal
from broker.scheduling.outcome import could_meet, predict
from broker.scheduling.overload import Mask, is_overloaded, is_starving
from broker.scheduling.policies import min_v
from broker.scheduling.problem import NOWHERE, Indices, Plan, Policy, Problem, Search
from broker.scheduling.queues import Queues

LATE_CHARGE = 0.7  # of a task's mean computation and communication cost under Min-V
STARVED_SHARE = 0.125  # of the rounds

_MOST_STEPS = 1_200_000
_MOST_VISITS = 18_000_000  # steps × queue length, which is what a search's time follows
_MOST_INSERTION_VISITS = 2_000_000  # newcomers × tasks, for an answer that is wanted at once
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Judged:
    plan: Plan
    price: float
    cost: float
    late: int  # of the tasks that are placed

    def beats(self, other: "_Judged", goal: Goal) -> bool:
        within = self.cost <= goal.most_cost and self.late <= goal.most_late
        return within and self.cost + goal.charge * self.late < other.cost + goal.charge * other.late


def _judge(problem: Problem, plan: Plan) -> _Judged:
    outcome = predict(problem, plan)
    late = int(np.count_nonzero(plan.slot != NOWHERE)) - outcome.deadlines_met
    return _Judged(plan, float(outcome.price.sum()), outcome.total_cost, late)


def plan(problem: Problem, search: Search) -> Plan:
    greedy = min_v.plan(problem, search)
    placed = greedy.slot != NOWHERE
    if not placed.any():
        return greedy
    best = _judge(problem, greedy)
    # If every slot is free of charge, the penalties give the scale.
    scale = best.price / int(placed.sum()) or float(problem.tasks.penalty[placed].mean()) or 1.0
    charge = insertion_charge = LATE_CHARGE * scale

    if search.live and best.late:
        savable = could_meet(problem)
        hopeless = placed & ~savable
        if is_starving(problem, hopeless, savable) and random.Random(search.seed).random() < STARVED_SHARE:
            return greedy
        if is_overloaded(problem, hopeless, savable):
            spared = _judge(problem, _hopeless_last(problem, greedy, hopeless))
            if spared.late < best.late:
                insertion_charge += spared.cost  # more than making any task late could save
                around = Plan(np.where(hopeless, NOWHERE, spared.plan.slot), spared.plan.order)
                fitted = _completed(problem, around, greedy.order, insertion_charge)
                best = fitted if fitted and fitted.beats(spared, _goal(spared, charge)) else spared

    goal = _goal(best, charge)
    if search.previous is not None:
        standing = _completed(problem, search.previous, greedy.order, insertion_charge)
        if standing and standing.beats(best, goal):
            best = standing
    steps = _default_steps(best.plan, search.live) if search.steps is None else search.steps
    if steps > 0:
        found = _judge(problem, anneal(problem, best.plan, goal, search.seed, steps, search.seconds))
        if found.beats(best, goal):
            best = found
    return best.plan


def _goal(yardstick: _Judged, charge: float) -> Goal:
    return Goal(charge, yardstick.cost * (1.0 + _ROUNDING), yardstick.late)


def _hopeless_last(problem: Problem, greedy: Plan, hopeless: Mask) -> Plan:
    return min_v.assign(problem, greedy.order[hopeless[greedy.order].argsort(kind="stable")])


def _completed(problem: Problem, partial: Plan, order: Indices, charge: float) -> _Judged | None:
    """The plan with the tasks that it lacks put in, in `order`; None if that would take too long."""
    if np.count_nonzero(partial.slot == NOWHERE) * len(order) > _MOST_INSERTION_VISITS:
        return None
    queues = Queues(problem, partial)
    queues.insert(order, charge)
    return _judge(problem, queues.plan())


def _default_steps(start: Plan, live: bool) -> int:
    """Enough to settle a small problem, and a bounded effort on a large one. Live, a small part of that."""
    lengths = np.bincount(start.slot[start.slot != NOWHERE])
    count = int(lengths.sum())
    own_queue = int(lengths @ lengths) / count  # the mean length of the queue that a task is in
    steps = min(_MOST_STEPS, _MOST_VISITS / (3 + own_queue))
    return int(min(steps / 6, 60 * count**2, 500 * count) if live else min(steps, 3000 * count**2))


POLICY = Policy(
    "min-v-plus", "Min-V's plan, improved by a search within a time budget", plan, replans=True, improves=True
)
