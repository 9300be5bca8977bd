"""How much CPU and memory this machine has to lend."""

import math
import os
from dataclasses import dataclass

import psutil

from volunteer.owner import cgroups, slurm

_MB = 1e6


@dataclass(frozen=True)
class Offer:
    """The slots and memory that this machine lends."""

    slots: int
    share: float  # of one core, for each slot: above 0 and at most 1
    memory: float  # MB, for all slots together


def usable_cores() -> float:
    """The cores that this process may run on, or its container's quota if that is less."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(float(allowed), cgroups.own().cpu_quota())


def free_memory() -> float:
    """MB that could be used now, within the container's limit."""
    _, headroom = cgroups.own().memory()
    return min(float(psutil.virtual_memory().available), headroom) / _MB


def offer(cores: int | None, cpu_share: float, memory: float | None) -> Offer:
    """What the owner's terms come to here: by default, every usable core and half of the free memory.

    The owner gets the slots they ask for. Under a quota each is slowed evenly, since the kernel would
    otherwise stop the whole container in bursts, heartbeats included.
    """
    slots = cores or slurm.cores() or math.ceil(usable_cores())
    if given := slurm.memory():
        memory = min(memory or given, given)
    elif memory is None and slurm.cores():  # other jobs have the rest of the node
        memory = free_memory() / 2 * min(slots / (os.cpu_count() or 1), 1.0)
    return Offer(
        slots=slots,
        share=min(cpu_share / 100, cgroups.own().cpu_quota() / slots),
        memory=free_memory() / 2 if memory is None else min(memory, installed_memory()),
    )


def is_short_of_memory() -> bool:
    """Whether the owner's programs would soon have to swap, or be killed."""
    return free_memory() < max(100.0, 0.05 * installed_memory())


def installed_memory() -> float:
    return min(float(psutil.virtual_memory().total), cgroups.own().memory()[0]) / _MB
