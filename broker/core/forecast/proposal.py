"""A batch that is only asked about. Its tasks are built as real ones are, and never reach a queue."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from broker.core.placement.choice import refusals
from broker.core.placement.fit import cannot_set_up
from broker.core.placement.fleet import Fleet
from broker.core.placement.reasons import describe_refusals
from broker.core.specs import BatchSpec, TaskSpec
from broker.core.state.batch import Batch
from broker.core.state.estimate import Estimate, Estimator
from broker.core.state.node import UNCHECKED
from broker.core.state.task import Needs, Task, build_tasks, wants_of
from broker.core.workflows.derived import AT_ONCE
from broker.scheduling.subdeadlines import Steps

MOST_ASKED = 20_000  # tasks that are scheduled one by one; beyond these, a sample stands for them
MOST_LINKED = 200_000  # the same for graphs, for which no sample can stand


def once_installed(needs: Needs, fleet: Fleet) -> Needs:
    """The same needs, were the packages there on every node that can install them."""
    unable = (name for name, node in fleet.nodes.items() if cannot_set_up(needs.environment, node))
    return needs._replace(environment=None, excluded=needs.excluded.union(unable))


class Proposal:
    """Ask `fits` of each task, and then set `tasks`. Their ids must differ from all that the core has."""

    def __init__(
        self,
        batch: BatchSpec,
        fleet: Fleet,
        estimator: Estimator,
        stored: Callable[[str], dict[str, Any] | None],
    ) -> None:
        self.tasks: Sequence[TaskSpec] = ()
        self.weight = 1.0  # how many each stands for
        self._batch, self._fleet, self._estimator, self._stored = Batch.of(batch), fleet, estimator, stored
        self._estimate = cache(self._find_estimate)
        self._once_installed = cache(lambda needs: once_installed(needs, fleet))

    def _find_estimate(self, key: str) -> Estimate:
        """Asking about a function must not push another out of the core's memory."""
        if (estimate := self._estimator.peek(key)) is None:
            estimate = Estimate(key)
            if dumped := self._stored(key):
                estimate.restore(dumped)
        return estimate

    def fits(self, task: TaskSpec) -> bool:
        """Whether some node that takes work could run it, once its packages are installed."""
        needs = self._once_installed(wants_of(task, self._batch.spec))
        return self._fleet.table.fits_any(needs, task.options.memory or 0.0)

    def why_unplaced(self, task: TaskSpec) -> str:
        refused = refusals(build_tasks(self._batch, [task], self._estimate)[0], self._fleet)
        return describe_refusals(refused) or "no node is taking work"

    def must_install(self) -> bool:
        environment = self._batch.spec.environment
        states = {node.packages.get(environment, UNCHECKED).state for node in self._fleet.nodes.values()}
        unchecked = "checking" in states and environment is not None and bool(environment.pip)
        return unchecked or not states.isdisjoint(("buildable", "installing"))

    def build(self, now: float) -> Steps[list[Task]]:
        """Its tasks, as they would be on being received now."""
        batch, tasks = Batch.of(replace(self._batch.spec, received=now)), list[Task]()
        for start in range(0, len(self.tasks), AT_ONCE):
            for task in build_tasks(batch, self.tasks[start : start + AT_ONCE], self._estimate):
                task.needs = self._once_installed(task.wants)
                tasks.append(task)
            yield
        return tasks
