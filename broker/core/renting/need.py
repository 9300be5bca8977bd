"""How many machines of one kind a batch needs now.

Rent is paid by the second, so waiting costs nothing and shows what the volunteers will do. A machine is
rented early only if it would be busy to the end even if they did well. The rest are left until last.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.core.state.machine import Provider
from broker.scheduling.problem import Floats

SWING = 0.25  # by which the volunteers may do more, or less, than they have been doing
WORTHWHILE = 5.0  # times what a machine wastes in booting and at its end; no later one is waited for
ROOM = 0.5  # the part of a provider's machines that a plan may count on


class Supply(NamedTuple):
    """What will work for a batch without any new machine."""

    now: float  # the volunteers' MIPS
    usually: float
    slots: int  # theirs
    machines: Sequence[tuple[float, float, float, int]]  # each one's start and end from now, MIPS and slots

    def of_machines(self, until: Floats, half_task: float) -> Floats:
        total = np.zeros(len(until))
        for start, end, speed, slots in self.machines:
            total += np.maximum((np.minimum(until, end) - start) * speed - slots * half_task, 0.0)
        return total


class Bulk(NamedTuple):
    """For each time that some of a batch's work aims at, the work that is due by then."""

    aims: Floats
    work: Floats
    ahead: Floats  # other batches'
    half_task: float  # a slot's last task ends so much early, on average

    @classmethod
    def of(cls, own: NDArray[np.void], aims: Floats, others: NDArray[np.void]) -> "Bulk":
        order = np.argsort(aims, kind="stable")
        others = np.sort(others[["due", "weight", "left", "cores"]], order="due")
        earlier = np.concatenate([[0.0], np.cumsum(work_of(others))])
        ahead = earlier[np.searchsorted(others["due"], aims[order], "right")]
        return cls(aims[order], np.cumsum(work_of(own)[order]), ahead, float(own["left"].mean()) / 2)

    def beyond(self, speed: float, slots: int) -> Floats:
        """What volunteers of this speed would leave undone."""
        theirs = np.maximum(speed * np.maximum(self.aims, 0.0) - slots * self.half_task - self.ahead, 0.0)
        return self.work - theirs


def work_of(tasks: NDArray[np.void]) -> Floats:
    return np.asarray(tasks["weight"] * tasks["left"] * tasks["cores"])


def is_timed(tasks: NDArray[np.void]) -> NDArray[np.bool_]:
    """Whether each is of known size, and has a deadline that has yet to pass."""
    return np.asarray(tasks["sized"] & (tasks["due"] > 0) & (tasks["due"] < np.inf))


class Need(NamedTuple):
    """`more` is negative if the batch could do without one of its machines."""

    more: int
    why: str
    useful_for: float = 0.0  # seconds from now
    shortest: float = 0.0  # a machine that cannot stay so long is of no use


def spare_time(tasks: NDArray[np.void], provider: Provider, look: float) -> float:
    """What it takes to notice a lost task and to run it again on a new machine."""
    return look + provider.boot + float(tasks["whole"].max(initial=0.0)) / provider.mips


def need_of(
    own: NDArray[np.void],
    others: NDArray[np.void],
    supply: Supply,
    provider: Provider,
    spare: float,
    look: float,
) -> Need:
    """`own` are the batch's tasks that the provider's machines fit. The next look is in `look` seconds."""
    lengths, boot = own["whole"] / provider.mips, provider.boot
    longest, ends_by = float(lengths.max()), own["due"] - own["after"] / provider.mips
    timed = is_timed(own)
    useful_for = float(own["due"][timed].max(initial=0.0)) + longest
    coming = sum(slots for start, _, _, slots in supply.machines if start > 0)
    more, why = -1, "it has no deadline that a machine could help to meet"
    if (~own["sized"] & (own["due"] > 0) & (own["due"] < np.inf)).any():
        why = "the size of its tasks is not known until one has ended; state `work` to rent sooner"
    if timed.any():
        more, why = _for_the_bulk(own[timed], ends_by[timed] - spare, others, supply, provider, look)
        if more > 0:  # work that has yet to become ready could not fill them
            ready = float((own["weight"] * own["cores"])[~own["running"] & (own["ready"] <= boot)].sum())
            more = max(min(more, math.ceil((ready - coming) / provider.spec.slots)), 0)
            why = why if more or coming else "none of its waiting tasks is ready for a machine"

    # A task that the present nodes would end too late, and that a new machine must start by the next look.
    late = timed & (own["end"] > ends_by) & (own["ready"] <= boot + look)
    possible = boot + own["left"] / provider.mips < own["due"]
    pressing = late & possible & (ends_by - lengths <= boot + 2 * look)
    if cores := float((own["weight"] * own["cores"])[pressing].sum()):
        if (count := math.ceil((cores - coming) / provider.spec.slots)) > more:
            more, why = count, "some of its tasks would end too late on the present nodes"
        more = max(more, 0)

    if not supply.slots and not timed.any():
        why = "some of its tasks fit no present node"
    if not supply.slots and (unplaced := ~own["running"] & ~timed & (own["ready"] < np.inf)).any():
        work = float((own["weight"] * own["whole"] * own["cores"]).sum())
        useful_for = max(useful_for, boot + 2 * work / provider.speed + longest)
        if not own["sized"][unplaced].all():
            useful_for = math.inf
        if (count := int(not supply.machines)) > more:
            more, why = count, "some of its tasks fit no present node"
    return Need(more, why, useful_for, boot + float(lengths.mean()))


def _for_the_bulk(
    own: NDArray[np.void],
    aims: Floats,
    others: NDArray[np.void],
    supply: Supply,
    provider: Provider,
    look: float,
) -> tuple[int, str]:
    bulk = Bulk.of(own, aims, others)
    aims, half_task = bulk.aims, bulk.half_task
    waste = provider.boot + half_task / provider.mips
    rented = supply.of_machines(aims, half_task)

    def lacking(speed: float) -> Floats:
        return bulk.beyond(speed, supply.slots) - rented

    at_best = lacking(max(supply.now, supply.usually) * (1 + SWING))
    at_worst = lacking(min(supply.now, supply.usually) * (1 - SWING))
    likely = lacking(supply.now)
    each = (aims - waste) * provider.speed  # that one more machine would do
    room = ROOM * (provider.spec.most - len(provider.machines))
    cannot_wait = (aims <= WORTHWHILE * waste + look) | (at_worst > room * (each - look * provider.speed))
    usable = aims > 2 * waste
    each[~usable] = 1.0
    counts = np.where(cannot_wait, np.ceil(likely / each), np.floor(at_best / each))
    if (count := int(counts[usable].max(initial=0))) > 0:
        return count, "the volunteers cannot do its work in time"
    if not supply.machines:
        if (likely[~usable] > 0).any():
            return 0, "it is too late for a new machine to do much"
        may_need = (at_worst > 0).any()
        return 0, "renting can wait, and may not be needed" if may_need else "the volunteers will be in time"
    without = likely + rented - supply._replace(machines=supply.machines[:-1]).of_machines(aims, half_task)
    # A machine that is let go still finishes what it has begun.
    if (without < supply.machines[-1][3] * half_task).all():
        return -1, "the volunteers can manage again"
    return 0, "its machines are enough"
