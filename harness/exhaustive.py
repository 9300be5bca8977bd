"""The model and the rules in plain Python, to hold the compiled code to."""

import itertools
import math

from broker.scheduling.problem import NOWHERE


def fitting(problem, t):
    tasks, slots = problem.tasks, problem.slots
    ready = problem.ready[tasks.kind[t]]
    return [s for s in range(len(slots)) if tasks.memory[t] <= slots.memory[s] and ready[s] < math.inf]


def place(problem, t, s, free):
    """The end, price, violation cost and whether the deadline is met, for a slot that is free from `free`."""
    tasks, slots = problem.tasks, problem.slots
    run_time = tasks.work[t] / slots.mips[s]
    end = max(free, problem.ready[tasks.kind[t], s]) + run_time + tasks.transfer[t] / slots.bandwidth[s]
    response = tasks.waited[t] + end + slots.round_trip[s]
    price = slots.cpu_price[s] * run_time + slots.memory_price[s] * tasks.memory[t]
    price += slots.bandwidth_price[s] * tasks.traffic[t]
    lateness = 100 * max(0, response - tasks.deadline[t]) / tasks.deadline[t]
    violation = max(0, lateness - (100 - tasks.qos[t])) * tasks.penalty[t]
    return end, price, violation, bool(response <= tasks.deadline[t])


def _greedy(problem, order, score):
    free, chosen = list(problem.slots.free_at), [NOWHERE] * len(problem.tasks)
    for t in order:
        if options := {s: place(problem, t, s, free[s]) for s in fitting(problem, t)}:
            s = chosen[t] = min(options, key=lambda s: score(*options[s][1:]))
            free[s] = options[s][0]
    return chosen, list(order)


def min_ccv(problem):
    return _greedy(problem, range(len(problem.tasks)), lambda price, violation, met: price + violation)


def min_v(problem):
    tasks = problem.tasks
    order = sorted(range(len(tasks)), key=lambda t: tasks.deadline[t] - tasks.waited[t])
    return _greedy(problem, order, lambda price, violation, met: (0, price) if met else (1, violation))


def round_robin(problem, last):
    tasks, slots, chosen = problem.tasks, problem.slots, []
    for t in range(len(tasks)):
        turns = sorted(fitting(problem, t), key=lambda s: (s <= last, s))
        quick = [s for s in turns if tasks.work[t] / slots.mips[s] < tasks.deadline[t]]
        chosen.append((quick or turns or [NOWHERE])[0])
        last = chosen[-1] if turns else last
    return chosen


def queue_figures(problem, s, queue):
    """Total cost and late tasks."""
    free, cost, late = problem.slots.free_at[s], 0.0, 0
    for t in queue:
        free, price, violation, met = place(problem, t, s, free)
        cost, late = cost + price + violation, late + (not met)
    return cost, late


def figures(problem, plan):
    """Total cost and late tasks, of those that are placed."""
    queues = [[t for t in plan.order if plan.slot[t] == s] for s in range(len(problem.slots))]
    each = [queue_figures(problem, s, queue) for s, queue in enumerate(queues)]
    return sum(cost for cost, _ in each), sum(late for _, late in each)


def least_costs(problem):
    """Over every assignment and every order: the least total cost for each number of late tasks."""
    placed = frozenset(t for t in range(len(problem.tasks)) if fitting(problem, t))
    reached = {frozenset(): {0: 0.0}}
    for s in range(len(problem.slots)):
        able = [t for t in placed if s in fitting(problem, t)]
        alone = {}
        for queue in itertools.chain(*(itertools.permutations(able, n) for n in range(len(able) + 1))):
            _keep_least(alone, frozenset(queue), *queue_figures(problem, s, queue))
        before, reached = reached, {}
        for (done, costs), (own, own_costs) in itertools.product(before.items(), alone.items()):
            if not done & own:
                for (late, cost), (own_late, own_cost) in itertools.product(costs.items(), own_costs.items()):
                    _keep_least(reached, done | own, cost + own_cost, late + own_late)
    return reached[placed]


def _keep_least(table, key, cost, late):
    costs = table.setdefault(key, {})
    costs[late] = min(cost, costs.get(late, math.inf))
