"""What a policy is given and what it returns. Units: seconds, MB, MI and MIPS.

For task `t` placed on slot `s` after the tasks before it there:

    start     = max(when the slot is free, ready[kind[t], s])
    run time  = work[t] / mips[s]
    end       = start + run time + transfer[t] / bandwidth[s]      the slot is free again
    response  = waited[t] + end + round_trip[s]

The task fits the slot if memory[t] <= memory[s] and ready[kind[t], s] is finite. With `waited`, `transfer`,
`free_at` and `ready` all zero, this is the paper's model.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

NOWHERE = -1


@dataclass(frozen=True)
class Tasks:
    """One entry a task, in arrival order. Every deadline is finite and counts from the task's receipt."""

    work: Floats
    memory: Floats
    traffic: Floats  # input + output, which the bandwidth price is paid on
    deadline: Floats
    qos: Floats
    penalty: Floats
    waited: Floats  # since receipt
    transfer: Floats  # the MB whose travel keeps the slot waiting
    kind: Indices  # the task's row of Problem.ready

    def __len__(self) -> int:
        return len(self.work)


@dataclass(frozen=True)
class Slots:
    """One entry a slot, which is the paper's node: it runs one task at a time."""

    mips: Floats
    memory: Floats
    round_trip: Floats
    bandwidth: Floats  # MB a second; may be infinite
    cpu_price: Floats
    memory_price: Floats
    bandwidth_price: Floats
    free_at: Floats  # from now

    def __len__(self) -> int:
        return len(self.mips)


@dataclass(frozen=True)
class Problem:
    """An immutable snapshot to plan on."""

    tasks: Tasks
    slots: Slots
    ready: NDArray[np.float64]  # kinds × slots: the earliest start from now, or infinity where ruled out


@dataclass(frozen=True)
class Plan:
    """Where each task runs, and in what order."""

    slot: Indices  # for each task, or NOWHERE if it fits none
    order: Indices  # every task once; each slot runs its own tasks in this order


@dataclass(frozen=True)
class Search:
    """How hard a policy may look, and what the last round left. A policy ignores what it has no use for."""

    seed: int = 0
    steps: int | None = None  # None: the policy's own default. 0: answer at once, without searching
    seconds: float | None = None  # stop after this long, even with steps left
    live: bool = False  # more tasks will arrive, and this plan will be made again
    previous: Plan | None = None  # the standing plan for these tasks, with NOWHERE for those it lacks
    last_slot: int = NOWHERE  # where the last round put its last task


@dataclass(frozen=True)
class Policy:
    """A module in `policies/` becomes a policy by defining `POLICY`."""

    name: str
    summary: str
    plan: Callable[[Problem, Search], Plan]
    replans: bool = False  # live, waiting tasks are planned again each round; otherwise a choice stands
    improves: bool = False  # live, each instant plan (steps=0) is followed by a search while slots are busy
