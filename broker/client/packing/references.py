"""How a line of a batch names the tasks that it depends on."""

from collections.abc import Iterable
from typing import Any

from broker.client.results.futures import PendingBatch, TaskFuture
from broker.client.task import Task
from broker.common.errors import InputError


class Reference(str):
    """A task's position in this batch, or else its batch's key and its position there."""


class Unsent(BaseException):
    """A buffered task depends on one in another buffer. Waiting for it here would hold up this one."""

    def __init__(self, batch: PendingBatch) -> None:
        self.batch = batch


class References:
    """Makes the references for one batch.

    A task may depend on a later one only if all of the batch's tasks exist already.
    """

    def __init__(self, tasks: Iterable[Any] = (), key: str | None = None) -> None:
        """`key` is the batch's own, if its tasks have futures already."""
        self._tasks, self._key = tasks, key
        self._positions: dict[int, int] = {}
        self.futures: dict[str, TaskFuture[Any]] = {}  # those of other batches that it has referred to
        self.taken: set[int] = set()  # the positions of its tasks whose results others take
        self.later: dict[int, Task] = {}  # by position, once a task has referred to a later one

    def add(self, task: Task, position: int) -> None:
        self._positions.setdefault(task._serial, position)

    def note_taken(self, names: Iterable[str]) -> None:
        for name in names:
            if future := self.futures.get(name):
                future._pending.taken.add(future._index)
            else:
                self.taken.add(int(name))

    def to(self, parent: object) -> Reference:
        if isinstance(parent, TaskFuture):  # a key, unlike an id, cannot match a batch on another broker
            if parent._pending.key == self._key:
                return Reference(parent._index)
            if not parent._pending.wait_until_sent(0 if self._key else None):
                raise Unsent(parent._pending)
            if not parent._pending.id:
                raise InputError("a task depends on another that the broker did not accept")
            self.futures[name := Reference(f"@{parent._pending.key}.{parent._index}")] = parent
            return name
        if not isinstance(parent, Task):
            raise InputError("a task can depend only on a future that came from a broker's client")
        if parent._serial not in self._positions:
            for position, task in enumerate(self._tasks):
                if isinstance(task, Task):
                    self.add(task, position)
                    self.later[position] = task
            self._tasks = ()
        if parent._serial not in self._positions:
            raise InputError(
                f"a task depends on {parent!r}, which is not in its batch; add it, "
                "or submit it first and use its future"
            )
        return Reference(self._positions[parent._serial])
