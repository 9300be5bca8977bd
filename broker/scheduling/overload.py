"""When hopeless tasks should give way, and when they have done so for long enough.

A task is hopeless if it would be late even running first on its best slot. The others are savable.
"""

import numpy as np
from numpy.typing import NDArray

from broker.scheduling.problem import Problem

Mask = NDArray[np.bool_]

HOPELESS_A_SLOT = 2
SHARE_OF_TIME_LEFT = 0.5
STARVATION_LIMIT = 10.0  # deadlines


def is_overloaded(problem: Problem, hopeless: Mask, savable: Mask) -> bool:
    """Whether hopeless tasks are a backlog, by number or by work, and there is anything to save from it.

    One such task is not: running it soon is usually much cheaper than sparing the tasks behind it.
    """
    if not savable.any():
        return False
    tasks = problem.tasks
    backlog = tasks.work[hopeless].sum() / problem.slots.mips.sum()
    time_left = (tasks.deadline - tasks.waited)[savable].mean()
    many = hopeless.sum() >= HOPELESS_A_SLOT * len(problem.slots)
    return bool(many or backlog >= SHARE_OF_TIME_LEFT * time_left)


def is_starving(problem: Problem, hopeless: Mask, savable: Mask) -> bool:
    """Patience counts in the longer of a task's own deadline and the mean of those that it gives way to."""
    tasks = problem.tasks
    usual = tasks.deadline[savable].mean() if savable.any() else 0.0
    return bool(
        (tasks.waited[hopeless] > STARVATION_LIMIT * np.maximum(tasks.deadline[hopeless], usual)).any()
    )
