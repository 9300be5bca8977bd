"""Why a task is still waiting, in plain words."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from broker.core.placement.choice import refusals
from broker.core.placement.fit import could_run
from broker.core.placement.fleet import Fleet
from broker.core.state.gpus import is_gpu
from broker.core.state.resources import MEMORY, NO_DEMAND
from broker.core.state.task import Task
from broker.core.state.transitions import TaskState, Wait

NAMES_SHOWN = 3

_WORDS = {
    Wait.PARENTS: "it waits for the tasks that it depends on",
    Wait.INPUTS: "it waits for the tasks that it depends on",
    Wait.DEADLINE: "it waits for its turn in the schedule that keeps to its batch's finish_by",
    Wait.TURN: "it waits for its turn in the schedule that keeps to its batch's finish_by",
    Wait.COMPARISON: "its results are being compared",
    Wait.SIZE: "its function's size is not known yet, so it waits for a free slot or for the first result",
    Wait.CORES: "it waits for {cores} slots of one node to be free at once",
    Wait.SPARE_SLOT: "it has no deadline, and waits its turn for a slot that no deadline needs",
}


def why_waiting(task: Task, fleet: Fleet, paused: Sequence[str] = ()) -> str:
    """A node may have left since the task was queued, so whether it fits any is asked afresh.

    `paused` are the volunteers that have withdrawn their nodes for now, of which the fleet knows nothing.
    """
    resting = {"paused by its owner or its terms": list(paused)} if paused else {}
    if task.state is not TaskState.HELD:
        if fleet.store_full:
            return "the broker's disk is full, so nothing is sent until there is room for results"
        if task.answers:
            return _why_unchecked(task, fleet)
        if not fleet.nodes and resting:
            return f"no node is taking work: {describe_refusals(resting)}"
        if not fleet.nodes:
            return "no node is taking work; the operator adds one with `broker invite`"
        if not fleet.fits_somewhere(task):
            needs = f"it needs {task.options.memory:,.0f} MB of memory and " if task.options.memory else "it "
            return f"{needs}fits no present node: {describe_refusals(resting | refusals(task, fleet))}"
        if in_the_way := _why_not_idle_slots(task, fleet):
            return describe_refusals(in_the_way)
    if task.waits_for in _WORDS:
        return _WORDS[task.waits_for].format(cores=task.wants.cores)
    if task.slot:
        return f"it is planned on {task.slot.node.name}, behind other tasks"
    return "it is queued behind tasks that are due sooner"


def _why_not_idle_slots(task: Task, fleet: Fleet) -> dict[str, list[str]]:
    """The nodes with an idle slot that it fits, by what keeps it off. Empty if nothing does, on one."""
    table, demand, found = fleet.table, fleet.demand_of(task), defaultdict[str, list[str]](list)
    idle = np.flatnonzero(table.idle & table.fitting(task.needs, demand[MEMORY]))
    nodes = [table.nodes[index] for index in np.unique(np.searchsorted(table.first, idle, "right") - 1)]
    for node in (node for node in nodes if task.slot is None or node is task.slot.node):
        kept, (stamp, first) = fleet.reservations.get(node), node.held_for or (None, task)
        kept_free = fleet.demand_of(first) if first is not task and first.stamp == stamp else NO_DEMAND
        free = (slot for slot in node.working if table.idle[slot.column])
        if short := node.resources.short_of(demand):
            why = f"it waits for {_named(short)} that other tasks hold"
        elif kept and kept.task is not task and all(slot.reservation for slot in free):
            why = f"the idle slots are reserved for a task of {kept.task.wants.cores} cores"
        elif short := node.resources.short_of(demand, keeping=kept_free):
            why = f"the free {_named(short)} is reserved for a larger task"
        else:
            return {}
        found[why].append(node.name)
    return found


def _named(resources: list[str]) -> str:
    return " and ".join(dict.fromkeys("GPU capacity" if is_gpu(name) else name for name in resources))


def _why_unchecked(task: Task, fleet: Fleet) -> str:
    if fleet.fits_somewhere(task):
        return "a guest's result waits to be checked by another run"
    checkers = "a member or another owner's guest" if task.wants.guests else "a member"
    why = f"a guest's result waits to be checked, and nobody present can do it: that takes {checkers}"
    lacking = (node for node in fleet.nodes.values() if not node.guest and not could_run(task, node))
    return f"{why}; {describe_refusals(refusals(task, fleet))}" if any(lacking) else why


def describe_refusals(refused: dict[str, list[str]]) -> str:
    def names(nodes: list[str]) -> str:
        more = len(nodes) - NAMES_SHOWN
        return ", ".join(nodes[:NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")

    return "; ".join(f"{why} ({names(nodes)})" for why, nodes in refused.items())
