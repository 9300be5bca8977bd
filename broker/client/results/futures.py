"""Futures, and the thread that completes them as the broker pushes results."""

import contextlib
import os
import socket
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from typing import Any, TypeVar

import httpx

from broker.client.connection import Connection, read_results
from broker.client.results.callbacks import Callbacks, mark_receiving
from broker.client.results.misses import Misses, Told
from broker.client.results.task_warnings import Raised
from broker.client.results.values import Deferred, checkpoint_of, exception_of, value_of
from broker.common.errors import BrokerError, InputError
from broker.common.task_context import progress_values
from broker.common.text.terminal import plain_line
from broker.model.replies import Cancelled, Result, checked

T = TypeVar("T")

CHECK_PERIOD = 4.0  # seconds between asking whether the broker still has its batches
BATCHES_PER_CHECK = 10
_SUSPECT = "results of batch {0} came unchecked from a guest that has since been refuted, and may be wrong; "
_RUN_AGAIN = _SUSPECT + "they have been run again, and client.batch('{0}').results() has the new ones"


_forks = 0  # how many forks separate this process from the one that imported the module


def _count_fork() -> None:
    global _forks
    _forks += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_count_fork)


class PendingBatch:
    """A batch's unfinished futures, by position."""

    __slots__ = (
        "cache_keys",
        "connection",
        "for_guests",
        "futures",
        "id",
        "key",
        "misses",
        "modules",
        "stream",
        "taken",
        "unsent",
    )

    def __init__(self, stream: "ResultStream", size: int, key: str, batch: str = "") -> None:
        self.stream, self.connection, self.key, self.id = stream, stream.connection, key, batch
        self.modules: Iterable[str] = ()  # the modules that its tasks use, which their results may need
        self.for_guests: Iterable[str] = ()  # those of them that a guest may have
        self.cache_keys: Mapping[int, bytes] = {}  # by position
        self.taken: set[int] = set()  # the positions of those whose results other tasks take
        self.misses = Misses()
        self.futures: dict[int, TaskFuture[Any]] = {index: TaskFuture(self, index) for index in range(size)}
        # While it is buffered: the id of the process that will send it, and an event for when it has.
        self.unsent: tuple[int, threading.Event] | None = None

    def wait_until_sent(self, timeout: float | None = None) -> bool:
        return not (unsent := self.unsent) or unsent[0] != os.getpid() or unsent[1].wait(timeout)

    def sent(self) -> None:
        unsent, self.unsent = self.unsent, None
        if unsent:
            unsent[1].set()


class TaskFuture(Future[T]):
    """A `concurrent.futures.Future` for one task."""

    _unchecked = False  # whether its result is an unchecked one from a guest, which the broker may withdraw
    _call: str | None = None

    def __init__(self, pending: PendingBatch, index: int) -> None:
        self._pending, self._index = pending, index
        self._told_waiters = False
        super().__init__()

    @property
    def _condition(self) -> threading.Condition:
        """Every wait for a future takes this lock, so a forked process restarts the stream here."""
        if _forks != self._pending.stream.forks:
            self._pending.stream.after_fork()
        return self._own_condition

    @_condition.setter
    def _condition(self, condition: threading.Condition) -> None:
        self._own_condition = condition

    @property
    def id(self) -> str:
        """The task's id, as `broker explain` takes it."""
        self._pending.wait_until_sent()
        if not self._pending.id:
            raise BrokerError("the task has no id, since the broker did not accept it")
        return f"{self._pending.id}.{self._index}"

    @property
    def call(self) -> str:
        """Such as `fit(C=0.1)`. Unless the task has ended without success, the broker is asked for it."""
        if self._call is None:
            record = self._pending.connection.get(f"/v1/tasks/{self.id}")
            self._call = plain_line(record["call"] or record["function"])
        return self._call

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}: {self._call}>" if self._call else super().__repr__()

    def running(self) -> bool:
        """Whether the task is running now. Each call asks the broker."""
        self._pending.wait_until_sent()
        return not self.done() and self._pending.connection.get(f"/v1/tasks/{self.id}")["state"] == "running"

    def progress(self) -> dict[str, Any] | None:
        """What the task last gave to `broker.progress`. None unless it runs, and has called that."""
        if self.done():
            return None
        told = self._pending.connection.get(f"/v1/tasks/{self.id}/progress")
        values = progress_values(told["values"])
        return {"fraction": told["fraction"], **values} if values or told["fraction"] is not None else None

    def result(self, timeout: float | None = None) -> T:
        """A large one that other tasks take is downloaded only now."""
        self._pending.stream.repeated = (None, 0)
        try:
            value = super().result(timeout)
            return value.fetch(timeout) if type(value) is Deferred else value  # type: ignore[attr-defined]
        finally:
            del self  # as the standard library does, since an exception would hold it in a cycle

    def checkpoint(self) -> Any:
        """The state that the task saved last. None if it has succeeded, or has saved none on a member."""
        return checkpoint_of(self._pending.connection, self.id)

    def cancel(self, *, force: bool = False) -> bool:
        """Cancel the task unless it has started. With `force`, stop it even then."""
        cancel_all([self], force)
        return self.cancelled()

    def add_done_callback(self, fn: Callable[["TaskFuture[T]"], object]) -> None:
        """The callback may submit tasks and wait for results, though other callbacks wait meanwhile."""
        super().add_done_callback(self._pending.stream.callbacks.wrap(fn, self))

    def _cancel_here(self) -> None:
        with self._condition:
            first, self._told_waiters = not self._told_waiters, True
        if super().cancel() and first:
            self.set_running_or_notify_cancel()

    def _can_wait(self, result: Result) -> bool:
        """A broker that ends with its client could not be asked later."""
        return "large" in result and self._index in self._pending.taken and self._pending.stream.broker_stays

    def _settle(self, result: Result) -> None:
        connection = self._pending.connection
        with contextlib.suppress(InvalidStateError):
            try:
                if "call" in result:
                    self._call = plain_line(result["call"])
                if "checked" in result:
                    self._unchecked = result["checked"] == "unchecked"
                    if result["checked"] == "suspect":
                        _warn(_SUSPECT.format(result["batch"]) + "its report says which")
                if result["state"] == "cancelled":
                    return self._cancel_here()
                missed = self._pending.misses.warnings(connection, result) if "missed" in result else []
                if missed:
                    self._pending.stream.told.tell(missed)
                if result["state"] != "succeeded":
                    return self.set_exception(
                        exception_of(
                            connection,
                            result,
                            [text for cause, text in missed if not isinstance(cause, Raised)],
                        )
                    )
                value: Any = None
                if self._can_wait(result):
                    value = Deferred(connection, result)
                elif "withheld" not in result:
                    value = value_of(connection, result)
            except Exception as error:
                return self.set_exception(error)
            self.set_result(value)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def cancel_all(futures: Iterable[TaskFuture[Any]], force: bool) -> None:
    """Cancel these futures' tasks, with one request for each batch."""
    by_batch: defaultdict[PendingBatch, dict[int, TaskFuture[Any]]] = defaultdict(dict)
    for future in futures:
        future._pending.wait_until_sent()
        if not future.done() and future._pending.id:
            by_batch[future._pending][future._index] = future
    for pending, asked in by_batch.items():
        reply = pending.connection.post(
            f"/v1/batches/{pending.id}/cancel", {"tasks": list(asked), "running": force}
        )
        for index in checked(reply, Cancelled)["tasks"]:
            asked[index]._cancel_here()


def stop_all(futures: list[TaskFuture[Any]]) -> None:
    """Cancel tasks even if they are running, without waiting for a broker that is away.

    The futures must all belong to one client.
    """
    if futures := [future for future in futures if not future.done()]:
        with futures[0]._pending.connection.without_patience(), contextlib.suppress(BrokerError, InputError):
            cancel_all(futures, force=True)


class ResultStream:
    """One stream of results. If the broker is gone for good, every future in it fails: none hangs."""

    def __init__(
        self,
        connection: Connection,
        callbacks: Callbacks,
        path: str,
        parameters: dict[str, Any],
        lasting: bool,
    ) -> None:
        self.connection, self.callbacks = connection, callbacks
        self._path, self._parameters, self._lasting = path, parameters, lasting
        self._batches: dict[str, PendingBatch] = {}  # by key
        self._downloading: dict[TaskFuture[Any], Result] = {}
        self._unchecked: dict[str, bool] = {}  # by key, the batches whose results the broker may withdraw
        self.told, self.broker_stays = Told(), False
        # The key of the last cached call, and how often in a row it has come since a result was asked for.
        self.repeated: tuple[bytes | None, int] = (None, 0)
        self._closed = self._retired = False
        self._after = self._pieces = 0
        self._own_threads()

    def _own_threads(self) -> None:
        self.forks, self._lock = _forks, threading.Lock()
        self._downloads = ThreadPoolExecutor(2, "broker-download", mark_receiving)
        self._thread: threading.Thread | None = None
        self._socket: socket.socket | None = None

    def after_fork(self) -> None:
        """Restart the stream's threads in a forked process, which inherits none.

        The child reads on from where its parent was, and does not run the parent's callbacks.
        """
        if self.forks != _forks:
            self._own_threads()
            self.callbacks.after_fork()
            for future in self.unfinished():
                future._done_callbacks = []  # type: ignore[attr-defined]
            for future, result in list(self._downloading.items()):
                self._download(future, result)
            self._listen()

    def expect(self, pending: PendingBatch) -> None:
        self.after_fork()
        if pending.futures:
            with self._lock:
                self._batches[pending.key] = pending
            self._listen()

    def _listen(self) -> None:
        with self._lock:
            if self._batches and self._thread is None:
                self._thread = threading.Thread(target=self._run, name="broker-results", daemon=True)
                self._thread.start()

    def forget(self, key: str) -> None:
        with self._lock:
            self._batches.pop(key, None)

    def unfinished(self) -> list[TaskFuture[Any]]:
        self.after_fork()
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
                self.connection.persist(self._read, lambda: self._pieces)
        except Exception as error:
            failure = error
        with self._lock:
            batches, self._batches, self._thread = self._batches, {}, None
        if not self._lasting:
            self._downloads.shutdown(wait=False)
        for future in (future for batch in batches.values() for future in batch.futures.values()):
            with contextlib.suppress(InvalidStateError):
                future.set_exception(
                    failure
                    or BrokerError(
                        f"the client was shut down before task {future._pending.id}.{future._index} ended"
                    )
                )

    def _read(self, http: httpx.Client) -> None:
        if self._closed:
            return
        with (
            self.connection.stream(http, self._path, **self._parameters, after=self._after) as response,
            self._open_to_close(response),
        ):
            heard = time.monotonic()
            for results in read_results(response):
                self._pieces += 1
                for result in results:
                    self._deliver(result)
                    self._after = result["sequence"]
                if time.monotonic() - heard > CHECK_PERIOD:
                    self._fail_removed()
                    heard = time.monotonic()
                if not self._wanted():
                    return
        self._fail_removed()

    @contextlib.contextmanager
    def _open_to_close(self, response: httpx.Response) -> Iterator[None]:
        """`close` may shut its socket down meanwhile."""
        self._socket = response.extensions["network_stream"].get_extra_info("socket")
        try:
            yield
        finally:
            with self._lock:
                self._socket = None

    def _fail_removed(self) -> None:
        """Fail the futures of batches that the broker no longer has, since they would never get a result.

        A batch goes when its retention ends, or when the home is restored from an older backup.
        """
        asked = 0
        while asked < min(BATCHES_PER_CHECK, len(self._batches)):
            with self._lock:  # each goes to the back, so that all have their turn
                if not self._batches:
                    return
                key = next(iter(self._batches))
                pending = self._batches[key] = self._batches.pop(key)
            try:
                path = f"/v1/batches/{pending.id}"
                if pending.id and self.connection.get(path, forecast=False).get("key", key) != key:
                    raise InputError("the broker's home was restored from before its batch")
                asked += 1
            except InputError as error:
                for future in pending.futures.values():
                    with contextlib.suppress(InvalidStateError):
                        future.set_exception(BrokerError(f"task {future.id} has no result: {error}"))
                with self._lock:
                    self._batches.pop(key, None)

    def _deliver(self, result: Result) -> None:
        key = result["key"]
        pending = self._batches.get(key)
        if pending is None or (future := pending.futures.get(result["index"])) is None:
            if self._unchecked.pop(key, False):  # a second result of one task
                with contextlib.suppress(RuntimeWarning):
                    _warn(_RUN_AGAIN.format(result["batch"]))
            return
        pending.id = result["batch"]
        if result.get("checked") == "unchecked" and len(pending.futures) > 1:
            self._unchecked[key] = True
        if "large" in result:  # another thread fetches it, so that it delays no urgent result
            self._download(future, result)
        else:
            future._settle(result)
        with self._lock:
            del pending.futures[result["index"]]
            if not pending.futures:
                self._batches.pop(key, None)

    def _download(self, future: TaskFuture[Any], result: Result) -> None:
        with self._lock:
            self._downloading[future] = result
        Future.add_done_callback(future, self._downloaded)
        try:
            self._downloads.submit(future._settle, result)
        except RuntimeError:  # the interpreter is exiting
            future._settle(result)

    def _downloaded(self, future: Any) -> None:
        with self._lock:
            self._downloading.pop(future, None)

    def close(self) -> None:
        self._closed = True
        self.after_fork()
        with self._lock, contextlib.suppress(OSError):
            if link := self._socket:
                # This wakes the thread that reads it, which may close its own handle before this returns.
                with socket.fromfd(link.fileno(), link.family, link.type) as own:
                    own.shutdown(socket.SHUT_RDWR)
        if (thread := self._thread) and thread is not threading.current_thread():
            thread.join(5)
        self._downloads.shutdown(wait=False)
