"""Futures, and the thread that completes them as the broker pushes results."""

import contextlib
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from typing import Any, TypeVar

import httpx

from broker.client.callbacks import Callbacks, mark_receiving
from broker.client.connection import Connection, read_results
from broker.client.values import exception_of, value_of
from broker.common.errors import BrokerError, InputError
from broker.model.replies import Cancelled, Result, checked

T = TypeVar("T")

QUIET = 4.0  # seconds without a result, after which a feed asks whether the broker still has its batches
ASKED_AT_ONCE = 10


class PendingBatch:
    """A batch's unfinished futures, by position."""

    __slots__ = ("callbacks", "connection", "futures", "id")

    def __init__(self, connection: Connection, callbacks: Callbacks, size: int, batch: str = "") -> None:
        self.connection, self.callbacks, self.id = connection, callbacks, batch
        self.futures: dict[int, TaskFuture[Any]] = {index: TaskFuture(self, index) for index in range(size)}


class TaskFuture(Future[T]):
    """A `concurrent.futures.Future` for one task."""

    def __init__(self, pending: PendingBatch, index: int) -> None:
        super().__init__()
        self._pending, self._index = pending, index
        self._told_waiters = False

    @property
    def id(self) -> str:
        """The task's id, as `broker explain` takes it."""
        return f"{self._pending.id}.{self._index}"

    def running(self) -> bool:
        """Asks the broker."""
        return not self.done() and self._pending.connection.get(f"/v1/tasks/{self.id}")["state"] == "running"

    def cancel(self, *, force: bool = False) -> bool:
        """Cancel the task unless it has started. With `force`, stop it even then."""
        cancel_all([self], force)
        return self.cancelled()

    def add_done_callback(self, fn: Callable[["TaskFuture[T]"], object]) -> None:
        """The callback may submit tasks and wait for results, though other callbacks wait meanwhile."""
        super().add_done_callback(self._pending.callbacks.wrap(fn, self))

    def _cancel_here(self) -> None:
        with self._condition:
            first, self._told_waiters = not self._told_waiters, True
        if super().cancel() and first:
            self.set_running_or_notify_cancel()

    def _settle(self, result: Result) -> None:
        connection = self._pending.connection
        with contextlib.suppress(InvalidStateError):
            try:
                if result["state"] == "cancelled":
                    return self._cancel_here()
                if result["state"] != "succeeded":
                    return self.set_exception(exception_of(connection, result))
                value = value_of(connection, result)
            except Exception as error:
                return self.set_exception(error)
            self.set_result(value)


def cancel_all(futures: Iterable[TaskFuture[Any]], force: bool) -> None:
    """With one request a batch."""
    by_batch: defaultdict[PendingBatch, dict[int, TaskFuture[Any]]] = defaultdict(dict)
    for future in futures:
        if not future.done() and future._pending.id:
            by_batch[future._pending][future._index] = future
    for pending, asked in by_batch.items():
        reply = pending.connection.post(
            f"/v1/batches/{pending.id}/cancel", {"tasks": list(asked), "running": force}
        )
        for index in checked(reply, Cancelled)["tasks"]:
            asked[index]._cancel_here()


class ResultStream:
    """One stream of results. If the broker is gone for good, every future in it fails: none hangs."""

    def __init__(self, connection: Connection, path: str, parameters: dict[str, Any], lasting: bool) -> None:
        self._connection, self._path, self._parameters, self._lasting = connection, path, parameters, lasting
        self._batches: dict[str | None, PendingBatch] = {}  # by key; a feed of one batch has no need of one
        self._lock = threading.Lock()
        self._downloads = ThreadPoolExecutor(2, "broker-download", mark_receiving)
        self._downloading: set[TaskFuture[Any]] = set()
        self._thread: threading.Thread | None = None
        self._socket: socket.socket | None = None
        self._closed = self._retired = False
        self._after = self._pieces = 0

    def expect(self, key: str | None, pending: PendingBatch) -> None:
        with self._lock:
            if pending.futures:
                self._batches[key] = pending
            if self._batches and self._thread is None:
                self._thread = threading.Thread(target=self._run, name="broker-results", daemon=True)
                self._thread.start()

    def forget(self, key: str) -> None:
        with self._lock:
            self._batches.pop(key, None)

    def unfinished(self) -> list[TaskFuture[Any]]:
        with self._lock:
            return [
                *self._downloading,
                *(f for batch in self._batches.values() for f in batch.futures.values()),
            ]

    def retire(self) -> None:
        """Stop once the last future is done. It takes no lock, since the garbage collector calls it."""
        self._retired = True

    def _wanted(self) -> bool:
        return not self._closed and (bool(self._batches) or (self._lasting and not self._retired))

    def _run(self) -> None:
        mark_receiving()
        failure: Exception | None = None
        try:
            while self._wanted():
                self._connection.persist(self._read, lambda: self._pieces)
        except Exception as error:
            failure = error
        with self._lock:
            batches, self._batches, self._thread = self._batches, {}, None
        if not self._lasting:
            self._downloads.shutdown(wait=False)
        for future in (future for batch in batches.values() for future in batch.futures.values()):
            with contextlib.suppress(InvalidStateError):
                future.set_exception(
                    failure or BrokerError(f"the client was shut down before task {future.id} ended")
                )

    def _read(self, http: httpx.Client) -> None:
        if self._closed:
            return
        with self._connection.stream(http, self._path, **self._parameters, after=self._after) as response:
            self._socket = response.extensions["network_stream"].get_extra_info("socket")
            heard = time.monotonic()
            for results in read_results(response):
                self._pieces += 1
                for result in results:
                    self._deliver(result)
                    self._after = result["sequence"]
                if results or time.monotonic() - heard > QUIET:
                    if not results:
                        self._fail_removed()
                    heard = time.monotonic()
                if not self._wanted():
                    return

    def _fail_removed(self) -> None:
        """A batch that passed its retention while this process slept would never send another result."""
        asked = 0
        while asked < min(ASKED_AT_ONCE, len(self._batches)):
            with self._lock:  # each goes to the back, so that all have their turn
                if not self._batches:
                    return
                key = next(iter(self._batches))
                pending = self._batches[key] = self._batches.pop(key)
            try:
                if pending.id:
                    self._connection.get(f"/v1/batches/{pending.id}")
                asked += 1
            except InputError as error:
                for future in pending.futures.values():
                    with contextlib.suppress(InvalidStateError):
                        future.set_exception(BrokerError(f"task {future.id} has no result: {error}"))
                with self._lock:
                    self._batches.pop(key, None)

    def _deliver(self, result: Result) -> None:
        key = result["key"] if self._lasting else None
        pending = self._batches.get(key)
        if pending is None or (future := pending.futures.get(result["index"])) is None:
            return
        pending.id = result["batch"]
        if "large" in result:  # fetched aside, so that it holds up no urgent result behind it
            with self._lock:
                self._downloading.add(future)
            Future.add_done_callback(future, self._downloaded)
            try:
                self._downloads.submit(future._settle, result)
            except RuntimeError:  # the interpreter is exiting
                future._settle(result)
        else:
            future._settle(result)
        with self._lock:
            del pending.futures[result["index"]]
            if not pending.futures:
                self._batches.pop(key, None)

    def _downloaded(self, future: Any) -> None:
        with self._lock:
            self._downloading.discard(future)

    def close(self) -> None:
        self._closed = True
        if self._socket:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)  # wakes the thread that reads it
        if (thread := self._thread) and thread is not threading.current_thread():
            thread.join(5)
        self._downloads.shutdown(wait=False)
