"""A batch that the broker has accepted."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from concurrent import futures as standard
from typing import TYPE_CHECKING, Any, Unpack

from broker.client.connection import Connection
from broker.client.connection.progress import batch_bar
from broker.client.results.futures import TaskFuture
from broker.client.sending.retries import retry
from broker.client.task import TaskOptions
from broker.common.public import public
from broker.model.finish_by import FinishBy
from broker.model.options import spending
from broker.model.report import Report

if TYPE_CHECKING:
    from broker.client.session import Session


@public
class Batch:
    """Tasks that were submitted together: their futures, status and report."""

    name: str | None = None  # as it was submitted
    _session: Session

    def __init__(
        self,
        connection: Connection,
        name: str,  # its id
        follow: Callable[[], list[TaskFuture[Any]]],
        futures: list[TaskFuture[Any]] | None = None,
    ) -> None:
        """`follow` subscribes to the batch's results again, and returns a new future for each task."""
        self.id = name
        self._connection, self._follow = connection, follow
        self._retracted: int = 0
        if futures is not None:
            self.futures = futures

    @functools.cached_property
    def futures(self) -> list[TaskFuture[Any]]:
        """One for each task, in submission order."""
        return self._follow()

    def results(self, timeout: float | None = None) -> list[Any]:
        """Wait for every result, in submission order. Raises the exception of the first task that failed."""
        end = None if timeout is None else time.monotonic() + timeout
        with batch_bar(self.status):
            while True:
                for future in self.futures:
                    if future.exception(end and end - time.monotonic()) and not future._unchecked:
                        future.result()
                if not self._follow_retracted():
                    break
        return [future.result() for future in self.futures]

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until every task has ended, in whatever way. False if the time ran out first."""
        end = None if timeout is None else time.monotonic() + timeout
        with batch_bar(self.status):
            while not standard.wait(self.futures, end and max(end - time.monotonic(), 0)).not_done:
                if not self._follow_retracted():
                    return True
        return False

    def _follow_retracted(self) -> bool:
        """Replace the futures if the broker has withdrawn results from a guest that was caught being wrong.

        Returns whether it has.
        """
        if not any(future._unchecked for future in self.futures):
            return False
        before, self._retracted = self._retracted, int(self.status()["retracted"])
        if before != self._retracted:
            self.futures = self._follow()
        return before != self._retracted

    def status(self) -> dict[str, Any]:
        """How many tasks are in each state, the costs so far, and why tasks wait."""
        status: dict[str, Any] = self._connection.get(f"/v1/batches/{self.id}")
        return status

    def report(self) -> Report:
        """The batch's report as it stands now, without waiting for tasks to end."""
        return Report(self._connection.get(f"/v1/batches/{self.id}/report"))

    def cancel(self) -> None:
        """Cancel every unfinished task, and stop those that are running."""
        self._connection.post(f"/v1/batches/{self.id}/cancel", {})

    def retry(
        self,
        *,
        budget: float | None = None,
        finish_by: FinishBy | None = None,
        max_rent: float = 0,
        from_start: bool | None = None,
        **options: Unpack[TaskOptions],
    ) -> Batch:
        """A new batch of the same tasks, of which only the unsuccessful run, each from its last checkpoint.

        The options replace those tasks' own. `from_start` discards the checkpoints, and must be given
        either way if there are any and `env` changes. It rents nothing without a `max_rent` of its own.
        """
        with self._session.gate:
            return self._session.batch(
                retry(self._connection, self.id, options, spending(budget, max_rent), finish_by, from_start)
            )

    def __repr__(self) -> str:
        return f"<Batch {self.id} {self.name!r}>" if self.name else f"<Batch {self.id}>"
