"""What the compiled policies share: how they are compiled, and the tables they read.

A kernel takes the tasks and the slots as two tables with one row a field. So it has one signature, whatever
arrays the problem was built from, and a loop over slots reads adjacent memory and is vectorised. Callers
allocate, because allocation inside a kernel is slow to compile.
"""

import hashlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from broker.scheduling import costs
from broker.scheduling.problem import NOWHERE, Floats, Indices, Problem

Function = TypeVar("Function", bound=Callable[..., Any])
RandomState = NDArray[np.uint64]

WORK, MEMORY, TRAFFIC, DEADLINE, QOS, PENALTY, WAITED, TRANSFER = range(8)
MIPS, CAPACITY, ROUND_TRIP, BANDWIDTH, CPU_PRICE, MEMORY_PRICE, BANDWIDTH_PRICE, FREE_AT = range(8)

# Kernels allocate nothing, so they need no reference counts, which cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

# Numba renews a cached kernel only when the kernel's own file changes, not when a helper's does.
_HELPERS_VERSION = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the code beside the source or in the user's cache."""
    function.__qualname__ += f"_{_HELPERS_VERSION:08x}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # neither place is writable
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels can call. It is inlined into them, and cached with them."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def tables(problem: Problem) -> tuple[Floats, Floats, Indices, Floats]:
    """Copies of the task table, the slot table, each task's kind and `ready`, as a kernel takes them."""
    t, s = problem.tasks, problem.slots
    transfer = t.transfer * np.isfinite(s.bandwidth).any()  # see `end_time`
    tasks = (t.work, t.memory, t.traffic, t.deadline, t.qos, t.penalty, t.waited, transfer)
    slots = (
        *(s.mips, s.memory, s.round_trip, s.bandwidth),
        *(s.cpu_price, s.memory_price, s.bandwidth_price, s.free_at),
    )
    return (
        np.array(tasks, np.float64),
        np.array(slots, np.float64),
        np.array(t.kind, np.int64),
        np.array(problem.ready, np.float64, order="C"),
    )


_computation_cost = helper(costs.computation_cost)
_communication_cost = helper(costs.communication_cost)
_violation_cost = helper(costs.violation_cost)


@helper
def fits(tasks: Floats, slots: Floats, ready: float, t: int, s: int) -> bool:
    return bool((tasks[MEMORY, t] <= slots[CAPACITY, s]) & (ready < np.inf))


@helper
def duration_of(tasks: Floats, slots: Floats, t: int, s: int) -> float:
    duration: float = tasks[WORK, t] / slots[MIPS, s] + tasks[TRANSFER, t] / slots[BANDWIDTH, s]
    return duration


@helper
def end_time(
    tasks: Floats, slots: Floats, ready: float, free: float, t: int, s: int, travels: bool = True
) -> float:
    """When slot `s`, free from `free`, is free again after task `t`.

    Divisions set the speed of a loop over slots, so one is spared where travel is known to take no time.
    """
    start = free if free > ready else ready
    end: float = start + tasks[WORK, t] / slots[MIPS, s]
    return end + (tasks[TRANSFER, t] / slots[BANDWIDTH, s] if travels else 0.0)


@helper
def response_time(tasks: Floats, slots: Floats, end: float, t: int, s: int) -> float:
    response: float = tasks[WAITED, t] + end + slots[ROUND_TRIP, s]
    return response


@helper
def price(tasks: Floats, slots: Floats, t: int, s: int) -> float:
    """Computation plus communication cost: the part that does not depend on the order."""
    run_time = tasks[WORK, t] / slots[MIPS, s]
    computation: float = _computation_cost(
        slots[CPU_PRICE, s], run_time, slots[MEMORY_PRICE, s], tasks[MEMORY, t]
    )
    communication: float = _communication_cost(slots[BANDWIDTH_PRICE, s], tasks[TRAFFIC, t])
    return computation + communication


@helper
def violation(tasks: Floats, response: float, t: int) -> float:
    return _violation_cost(response, tasks[DEADLINE, t], tasks[QOS, t], tasks[PENALTY, t])


@helper
def _bits(score: float) -> int:
    """Floats that are not negative are ordered as their bits are, and a minimum of integers is vectorised."""
    return np.float64(score + 0.0).view(np.int64)  # type: ignore[return-value]


@helper
def first_least(scores: Floats) -> int:
    """The first slot with the least score, or NOWHERE if every score is infinite."""
    least = _bits(np.inf)
    for s in range(len(scores)):
        bits = _bits(scores[s])
        least = bits if bits < least else least
    first = len(scores)
    for s in range(len(scores)):
        here = s if _bits(scores[s]) == least else len(scores)
        first = here if here < first else first
    return NOWHERE if least == _bits(np.inf) else first


@helper
def draw(state: RandomState, count: int) -> int:
    """A random number from 0 to `count - 1`, by a linear congruential generator's high bits."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(((state[0] >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32))  # type: ignore[return-value]


@helper
def chance(state: RandomState) -> float:
    """A random number between 0 and 1, both left out."""
    return (draw(state, 1 << 30) + 0.5) / (1 << 30)


@helper
def any_slot(tasks: Floats, slots: Floats, ready: Floats, kind: int, t: int, state: RandomState) -> int:
    """One of the slots that task `t` fits, all equally likely, or NOWHERE."""
    count = slots.shape[1]
    for _ in range(8 if count else 0):
        s = draw(state, count)
        if fits(tasks, slots, ready[kind, s], t, s):
            return s
    chosen, seen = NOWHERE, 0
    for s in range(count):
        if fits(tasks, slots, ready[kind, s], t, s):
            seen += 1
            chosen = s if draw(state, seen) == 0 else chosen
    return chosen


def random_state(seed: int) -> RandomState:
    """The state for `draw` and `chance`. Each plan has its own, so threads do not disturb each other."""
    digest = hashlib.blake2b(str(seed).encode(), digest_size=8).digest()
    return np.array([int.from_bytes(digest)], np.uint64)
