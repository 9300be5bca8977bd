"""Why a task is still waiting, in plain words."""

from broker.core.choice import refusals
from broker.core.fleet import Fleet
from broker.core.model import Place, Task

NAMES_SHOWN = 3


def why_waiting(task: Task, fleet: Fleet) -> str:
    if task.answers:
        if task.place is Place.HELD:
            return "its results are being compared"
        if fleet.fits_somewhere(task):
            return "a guest's result waits to be checked by another run"
        checkers = "a member or another owner's guest" if task.wants.guests else "a member"
        return f"a guest's result waits to be checked, and nobody present can do it: that takes {checkers}"
    if task.place is Place.HELD and task.batch.finish_by and not task.waits:
        return "it waits for its turn in the schedule that keeps to its batch's finish_by"
    if task.place is Place.HELD:
        return "it waits for the tasks that it depends on"
    if not fleet.nodes:
        return "no node is taking work; the operator adds one with `broker invite`"
    if not fleet.fits_somewhere(task):
        needs = f"it needs {task.memory:,.0f} MB of memory and " if task.memory else "it "
        return f"{needs}fits no present node: {describe_refusals(refusals(task, fleet))}"
    if task.place is Place.UNSIZED:
        return "its function's size is not known yet, so it waits for a free slot or for the first result"
    if task.place is Place.WIDE:
        return f"it waits for {task.wants.cores} slots of one node to be free at once"
    if task.place is Place.OPEN:
        return "it has no deadline, and waits its turn for a slot that no deadline needs"
    if task.slot:
        return f"it is planned on {task.slot.node.name}, behind other tasks"
    return "it is queued behind tasks that are due sooner"


def describe_refusals(refused: dict[str, list[str]]) -> str:
    def names(nodes: list[str]) -> str:
        more = len(nodes) - NAMES_SHOWN
        return ", ".join(nodes[:NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")

    return "; ".join(f"{why} ({names(nodes)})" for why, nodes in refused.items())
