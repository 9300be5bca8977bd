"""A batch that the broker has accepted."""

import functools
import time
from collections.abc import Callable
from concurrent import futures as standard
from typing import Any

from broker.client.connection import Connection
from broker.client.futures import TaskFuture
from broker.common.public import public
from broker.model.report import Report


@public
class Batch:
    """Tasks that were submitted together: their futures, status and report."""

    def __init__(
        self, connection: Connection, name: str, follow: Callable[[], list[TaskFuture[Any]]]
    ) -> None:
        self.id = name
        self._connection, self._follow = connection, follow

    @functools.cached_property
    def futures(self) -> list[TaskFuture[Any]]:
        """One for each task, in submission order."""
        return self._follow()

    def results(self, timeout: float | None = None) -> list[Any]:
        """Wait for every result, in submission order. Raises the exception of the first task that failed."""
        end = None if timeout is None else time.monotonic() + timeout
        return [future.result(end and end - time.monotonic()) for future in self.futures]

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until every task has ended, in whatever way. False if the time ran out first."""
        return not standard.wait(self.futures, timeout).not_done

    def status(self) -> dict[str, Any]:
        """How many tasks are in each state, the costs so far, and why tasks wait."""
        status: dict[str, Any] = self._connection.get(f"/v1/batches/{self.id}")
        return status

    def report(self) -> Report:
        """The record so far. It does not wait."""
        return Report(self._connection.get(f"/v1/batches/{self.id}/report"))

    def cancel(self) -> None:
        """Cancel every unfinished task, and stop those that are running."""
        self._connection.post(f"/v1/batches/{self.id}/cancel", {})

    def __repr__(self) -> str:
        return f"<Batch {self.id}>"
