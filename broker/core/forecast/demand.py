"""What a forecast says of the unfinished work, for deciding what to rent."""

import graphlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from broker.core.forecast.sample import Sample
from broker.core.state.task import Needs
from broker.core.workflows.derived import DOUBT, PADDING
from broker.scheduling import list_schedule as rules
from broker.scheduling.problem import Floats

# An unfinished task. Times count from now, and work is in MI.
TASK = np.dtype(
    [
        *((name, np.int64) for name in ("id", "batch", "needs", "cores")),
        ("weight", np.float64),  # how many tasks it stands for
        ("left", np.float64),  # its likely work, less what a running attempt has done
        ("whole", np.float64),  # the most that a new attempt is thought to have to do
        ("after", np.float64),  # likewise, for the longest chain of the tasks that wait for it
        *(
            (name, np.float64) for name in ("memory", "due", "ready", "end")
        ),  # the last is without new machines
        *((name, np.bool_) for name in ("running", "sized")),
    ]
)


@dataclass(frozen=True)
class Demand:
    """The tasks' `batch` and `needs` are positions in these lists."""

    made: float
    tasks: NDArray[np.void]
    batches: list[str]
    needs: list[Needs]

    def split(self, batch: str, now: float) -> tuple[NDArray[np.void], NDArray[np.void]]:
        """The batch's tasks and all the others, with their times counted from `now`."""
        tasks = self.tasks.copy()
        for time in ("due", "ready", "end"):
            tasks[time] -= now - self.made
        is_own = tasks["batch"] == (self.batches.index(batch) if batch in self.batches else -1)
        return tasks[is_own], tasks[~is_own]


def read_demand(sample: Sample, schedule: Floats) -> Demand:
    rows, names = sample.rows, [spec.id for spec in sample.batches]
    waiting = np.zeros(len(rows), TASK)
    for name in ("id", "batch", "needs", "cores", "weight", "memory", "due", "sized"):
        waiting[name] = rows[name]
    waiting["left"], waiting["ready"] = rows["work"], schedule[rules.READY]
    scale = np.array([DOUBT / PADDING if spec.finish_by else 1.0 for spec in sample.batches])[rows["batch"]]
    waiting["whole"] = rows["work"] + scale * (rows["cautious_work"] - rows["work"])
    stranded = schedule[rules.FATE] == rules.STRANDED
    waiting["end"] = np.where(stranded, np.inf, schedule[rules.CAUTIOUS_END])
    waiting["ready"][stranded & (rows["parents"] > 0)] = np.inf
    places, running = {name: place for place, name in enumerate(names)}, []
    for number, (batch, timing) in sample.running.items():
        if batch.id in places:
            task = sample.under_way[number]
            sizes = (1.0, task.left, task.whole, 0.0, task.memory, timing.due, 0.0)
            end = np.inf if task.frozen else timing.cautious_end
            running.append((number, places[batch.id], task.needs, task.cores, *sizes, end, True, task.sized))
    tasks = np.concatenate([waiting, np.array(running, TASK)])
    _add_chains(tasks, sample.edges[sample.edges[:, 2] != rules.FOLLOWS])
    return Demand(sample.now, tasks, names, sample.needs)


def _add_chains(tasks: NDArray[np.void], edges: NDArray[np.int64]) -> None:
    if not len(edges):
        return
    row_of = {number: row for row, number in enumerate(tasks["id"].tolist())}
    children: dict[int, list[int]] = {}
    for parent, child, _ in edges.tolist():
        if parent in row_of:
            children.setdefault(row_of[parent], []).append(row_of[child])
    whole, after, due = tasks["whole"].tolist(), tasks["after"].tolist(), tasks["due"].tolist()
    for row in graphlib.TopologicalSorter(children).static_order():
        for child in children.get(row, ()):
            after[row], due[row] = max(after[row], whole[child] + after[child]), min(due[row], due[child])
    tasks["after"], tasks["due"] = after, due
