"""The record of an unfinished batch."""

from dataclasses import dataclass, field

from broker.common.messages.attempts import Environment
from broker.core.specs import BatchSpec
from broker.core.state.task import Task


@dataclass(eq=False, slots=True)
class Batch:
    """Tasks that were submitted together, and share a budget."""

    spec: BatchSpec
    id: str
    owner: str
    finish_by: float | None
    unfinished: int  # counting tasks that have yet to be handed to the core
    spent: float  # on computation and communication
    stopped: str | None  # why its waiting tasks are cancelled
    plan_time: float
    # Those of its tasks, and whether any task of each may go to a guest.
    environments: dict[Environment, bool] = field(default_factory=dict)
    has_parents: bool = False  # whether any of its tasks has had to wait for another
    spare_time: float = 0.0  # by which it aims to be early, to run a lost task again on a rented machine
    tasks: dict[int, Task] = field(default_factory=dict)  # the unfinished ones

    @classmethod
    def of(cls, spec: BatchSpec) -> "Batch":
        return cls(
            spec,
            spec.id,
            spec.owner,
            spec.finish_by,
            spec.unfinished,
            spec.spent,
            spec.stopped,
            spec.plan_time,
        )
