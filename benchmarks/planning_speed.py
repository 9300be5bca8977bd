"""How fast do Min-V and Min-CCV plan, against a loop over tasks that is vectorised over nodes with NumPy?"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

from broker.scheduling.problem import NOWHERE, Indices, Problem, Search
from broker.scheduling.registry import get_policy, warm
from broker.simulation.at_once import to_problem
from broker.simulation.draws import draw_scenario


def with_numpy(problem: Problem, name: str) -> Indices:
    """The paper's model alone, which is less than the compiled policies work out."""
    tasks, slots = problem.tasks, problem.slots
    chosen, free = np.full(len(tasks), NOWHERE), np.zeros(len(slots))
    order = tasks.deadline.argsort(kind="stable").tolist() if name == "min-v" else range(len(tasks))
    columns = (tasks.work, tasks.memory, tasks.traffic, tasks.deadline, tasks.qos, tasks.penalty)
    rows = np.column_stack(columns).tolist()
    for t in order:
        work, memory, traffic, deadline, qos, penalty = rows[t]
        run_time = work / slots.mips
        response = free + run_time + slots.round_trip
        allowed = slots.memory >= memory
        if name == "min-v" and (in_time := allowed & (response <= deadline)).any():
            allowed, pays_price, pays_violation = in_time, True, False
        else:
            pays_price, pays_violation = name == "min-ccv", True
        if pays_price:
            score = slots.cpu_price * run_time + slots.memory_price * memory + slots.bandwidth_price * traffic
        if pays_violation:
            violation = np.maximum(response * (100 / deadline) - (200 - qos), 0.0) * penalty
            score = score + violation if pays_price else violation
        s = np.where(allowed, score, np.inf).argmin()
        if allowed[s]:
            chosen[t] = s
            free[s] += run_time[s]
    return chosen


def cpu_time(action: Callable[[], object]) -> float:
    began = time.process_time()
    action()
    return time.process_time() - began


def peak_megabytes(action: Callable[[], object]) -> float:
    """Kernels allocate nothing, so all that a plan takes is traced."""
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=100_000)
    parser.add_argument("--nodes", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=5, help="the least CPU time of these is reported")
    parser.add_argument("--short", action="store_true", help="one repeat")
    options = parser.parse_args()
    cloud = options.nodes // 3
    full, tenth = (
        to_problem(draw_scenario(count, options.nodes - cloud, cloud, seed=0))
        for count in (options.tasks, options.tasks // 10)
    )
    print(f"{options.tasks:,} tasks on {options.nodes:,} nodes\n")
    print("| Policy | Compiled | NumPy | Ratio | Over a tenth of the tasks | Memory | Same plan |")
    print("| --- " * 7 + "|")
    for name in ("min-v", "min-ccv"):
        policy = get_policy(name)
        warm(policy)
        actions = [partial(policy.plan, each, Search()) for each in (full, tenth)]
        actions.append(partial(with_numpy, full, name))
        times = [
            [cpu_time(action) for action in actions] for _ in range(1 if options.short else options.repeats)
        ]
        compiled, smaller, vectorised = np.min(times, axis=0)
        same = "yes" if np.array_equal(policy.plan(full, Search()).slot, with_numpy(full, name)) else "NO"
        print(
            f"| `{name}` | {compiled:.3f} s | {vectorised:.2f} s | {vectorised / compiled:.1f} × "
            f"| {compiled / smaller:.1f} × | {peak_megabytes(actions[0]):.1f} MB | {same} |"
        )


if __name__ == "__main__":
    main()
