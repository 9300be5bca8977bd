"""How near min-v-plus comes to the best plan of a small problem."""

from dataclasses import replace

from broker.scheduling.outcome import predict
from broker.scheduling.policies import min_v, min_v_plus
from broker.scheduling.problem import Search
from harness import exhaustive


def in_currency(problem, factor):
    """With every price and penalty multiplied."""
    keys = ("cpu_price", "memory_price", "bandwidth_price")
    slots = replace(problem.slots, **{key: getattr(problem.slots, key) * factor for key in keys})
    return replace(problem, slots=slots, tasks=replace(problem.tasks, penalty=problem.tasks.penalty * factor))


def gap_to_best(problem):
    """The part by which its objective exceeds the least of all plans that are no worse than Min-V's."""
    greedy = min_v.plan(problem, Search())
    most_cost, most_late = exhaustive.figures(problem, greedy)
    charge = min_v_plus.LATE_CHARGE * predict(problem, greedy).price.mean()
    least = min(
        cost + charge * late
        for late, cost in exhaustive.least_costs(problem).items()
        if late <= most_late and cost <= most_cost * (1 + 1e-9)
    )
    cost, late = exhaustive.figures(problem, min_v_plus.plan(problem, Search()))
    return (cost + charge * late) / least - 1
