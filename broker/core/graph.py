"""Which tasks wait for which.

A task is held, out of every policy's sight, until its parents have succeeded.
"""

from broker.common.messages.jobs import Fault
from broker.core.model import FinalState, Task
from broker.core.waiting import Waiting

DEPENDENCY_FAILED = "DependencyFailed"
_ENDED = {"failed": "failed", "cancelled": "was cancelled", "expired": "expired"}


def dependency_fault(parent: str, state: str, fault: Fault | None) -> Fault:
    """For a task whose parent did not succeed. However long the chain, it names the first cause."""
    if fault and fault["type"] == DEPENDENCY_FAILED:
        return fault
    cause = f" ({fault['type']}: {fault['message'][:500]})" if fault else ""
    message = f"it depends on task {parent}, which {_ENDED[state]}{cause}"
    return Fault(type=DEPENDENCY_FAILED, message=message, traceback="")


class Graph:
    """The children of each unfinished task, by its id, since a child may reach the core before its parent."""

    def __init__(self, waiting: Waiting) -> None:
        self.children: dict[int, list[Task]] = {}
        self._waiting = waiting

    def add(self, task: Task) -> None:
        task.waits = len(task.parents)
        for parent in task.parents:
            self.children.setdefault(parent, []).append(task)

    def ended(self, task: Task, state: FinalState, fault: Fault | None) -> None:
        children = self.children.pop(task.id, ())
        doom = dependency_fault(task.name, state, fault) if children and state != "succeeded" else None
        for child in children:
            child.waits -= 1
            if child.id in child.batch.tasks and not child.doom and (doom or not child.waits):
                child.doom = doom
                self._waiting.reconsider(child)
