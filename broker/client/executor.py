"""The `concurrent.futures.Executor` interface of a client."""

from __future__ import annotations

import contextlib
import itertools
import threading
import time
import warnings
import weakref
from collections.abc import (
    Callable,
    ItemsView,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    Sequence,
    Sized,
    ValuesView,
)
from concurrent import futures as standard
from datetime import datetime
from types import TracebackType
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar, Unpack

from broker.client.batch import Batch
from broker.client.estimate import Estimate
from broker.client.packing.cache_keys import Draws
from broker.client.packing.packed_batch import Call
from broker.client.results.futures import TaskFuture, cancel_all, stop_all
from broker.client.session import Session, SubmitGate
from broker.client.task import Task, TaskOptions, check_callable
from broker.common.errors import BrokerError, InputError
from broker.model.finish_by import FinishBy, parse_finish_by, seconds_left
from broker.model.options import Options, parse_options, spending

P = ParamSpec("P")
T = TypeVar("T")

InnerCall = tuple[Callable[..., Any], Sequence[Any], Mapping[str, Any]]

NO_OPTIONS = Options()
_HOLDERS = (list, tuple, range, set, frozenset, dict, str, KeysView, ValuesView, ItemsView)
_NAMED_HOLDERS = ("array", "Series", "Index", "deque", "bytes")  # matched against the end of a class's name


class PlainCall(NamedTuple):
    """A task of `submit` or `map`, which needs none of the checks that `Task` makes."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    options: Options = NO_OPTIONS
    inner: Sequence[InnerCall] = ()  # the user's calls, if it only makes those
    draws: Draws | None = None  # shared by the calls of one `map`, which may be several batches


class Executor(standard.Executor):
    """Submits tasks with a set of options. Shutting it down leaves the client that it came from open."""

    def __init__(self, session: Session, options: Options) -> None:
        self._session, self._options = session, options
        self._lock = threading.Lock()
        self._gate = SubmitGate()
        # Not a set: `shutdown` cancels in submission order, so that those next in line go first.
        self._futures: weakref.WeakKeyDictionary[TaskFuture[Any], None] = weakref.WeakKeyDictionary()

    def options(self, **options: Unpack[TaskOptions]) -> Executor:
        """An executor whose tasks have these options, which override those of this executor."""
        return Executor(self._session, parse_options(options).over(self._options))

    def _submit(
        self,
        calls: Iterable[Call],
        size: int | None,
        name: str | None = None,
        limits: Mapping[str, float | None] | None = None,
        finish_by: float | datetime | None = None,
    ) -> Batch:
        with self._gate:
            batch = self._session.submit(calls, size, self._options, name, limits or {}, finish_by)
            self._track(batch.futures)
        return batch

    def _track(self, futures: list[TaskFuture[Any]]) -> None:
        with self._lock:
            self._futures.update(dict.fromkeys(futures))

    def _unfinished(self) -> list[TaskFuture[Any]]:
        with self._lock:
            return [future for future in self._futures if not future.done()]

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> TaskFuture[T]:
        """Run `fn(*args, **kwargs)`. Every keyword is the function's: options come from `options(...)`."""
        check_callable(fn)
        future = self._submit_call(PlainCall(fn, args, kwargs))
        if self._options.cache:
            self._warn_of_repeats(future)
        return future

    def _warn_of_repeats(self, future: TaskFuture[Any]) -> None:
        """Such a loop seems to draw afresh in its first run, since none of its results is there yet."""
        key, stream = future._pending.cache_keys.get(future._index), future._pending.stream
        stream.repeated = (key, stream.repeated[1] + 1 if key and key == stream.repeated[0] else 1)
        if stream.repeated[1] == 3:
            advice = "For separate draws, use map or submit_batch, or give each call a seed"
            warnings.warn(
                f"with cache=True, these submits are one call. {advice}", RuntimeWarning, stacklevel=3
            )

    def _submit_call(self, call: PlainCall) -> TaskFuture[Any]:
        if not (buffer := self._session.buffer):
            return self._submit([call], 1).futures[0]
        with self._gate, self._session.gate:
            future = buffer.add(call, self._options)
            self._track([future])
        return future

    def flush(self) -> None:
        """With `buffered`, wait until each task submitted so far is stored, or its future has the refusal."""
        self._session.flush()

    def submit_batch(
        self,
        tasks: Iterable[Task],
        *,
        name: str | None = None,
        budget: float | None = None,
        finish_by: FinishBy | None = None,
        max_rent: float = 0,
    ) -> Batch:
        """Submit tasks together: all are stored, or none is.

        Once their computation and communication have cost `budget`, those still waiting are cancelled.
        `finish_by` is one deadline for them all: a duration such as "10min", or a time such as "18:00".
        Up to `max_rent` is spent on rented machines, if the volunteers would be late.
        """
        due = _checked_finish_by(finish_by)
        return self._submit(checked(tasks), _size(tasks), name, spending(budget, max_rent), due)

    def estimate(
        self,
        tasks: Iterable[Task],
        *,
        budget: float | None = None,
        finish_by: FinishBy | None = None,
        max_rent: float = 0,
    ) -> Estimate:
        """What `submit_batch(tasks)` would cost now, and when it would finish. Nothing is run or stored."""
        limits, sender = spending(budget, max_rent), self._session.sender
        due = _checked_finish_by(finish_by)
        with contextlib.closing(sender.pack(checked(tasks), self._options, _size(tasks))) as packed:
            return sender.estimate(packed, limits, due)

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[T]:
        """Like `map`, as one batch. With `chunksize`, each task makes that many calls."""
        check_callable(fn)
        if chunksize < 1:
            raise ValueError("chunksize must be >= 1.")
        if buffersize is not None and buffersize < 1:
            raise ValueError("buffersize must be None or > 0")
        end = None if timeout is None else time.monotonic() + timeout
        rows, draws = zip(*iterables, strict=False), Draws()
        if chunksize == 1:
            calls = (PlainCall(fn, row, {}, NO_OPTIONS, (), draws) for row in rows)
        else:
            each = _for_each(fn)
            chunks = iter(lambda: list(itertools.islice(rows, chunksize)), [])
            calls = (
                PlainCall(each, (chunk,), {}, inner=[(fn, row, {}) for row in chunk[:2]], draws=draws)
                for chunk in chunks
            )

        size = _size(*iterables)
        size = size and min(-(-size // chunksize), buffersize or size)

        def results(waiting: list[TaskFuture[Any]]) -> Iterator[T]:
            try:
                while waiting:
                    waiting[-1].exception(end and end - time.monotonic())
                    if buffersize and (call := next(calls, None)):
                        waiting[:0] = self._submit([call], 1).futures
                    # No name holds the result, so that it goes as soon as the caller has done with it.
                    if chunksize > 1:
                        yield from waiting.pop().result()
                    else:
                        yield waiting.pop().result()
            finally:
                with contextlib.suppress(BrokerError, InputError):
                    cancel_all(waiting, force=False)

        return results(self._submit(itertools.islice(calls, buffersize), size).futures[::-1])

    def get(self, graph: Any, keys: Any, **settings: Any) -> Any:
        """A scheduler for Dask, which sends the whole graph as one batch: `x.compute(scheduler=client.get)`.

        Of `compute`'s keywords it takes the task options and those of `submit_batch`. Like Dask's own
        schedulers, it ignores the rest.
        """
        from broker.client.dask_graph import compute

        own = self.options(**{key: settings[key] for key in TaskOptions.__annotations__ if key in settings})
        of_batch = {
            key: settings[key] for key in ("name", "budget", "finish_by", "max_rent") if key in settings
        }

        def submit(tasks: list[Task]) -> Batch:
            with self._gate:
                batch = own.submit_batch(tasks, **of_batch)
                self._track(batch.futures)
            return batch

        return compute(graph, keys, submit)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more tasks. `wait` waits for those submitted here, and for their callbacks."""
        self._gate.shut()
        self.flush()
        if cancel_futures:
            cancel_all(self._unfinished(), force=False)
        if wait:
            self._wait_for_tasks()
            self._session.callbacks.wait(self._futures)

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> Literal[False]:
        """On Ctrl-C, in the block or while this waits at its end, the tasks are cancelled."""
        if isinstance(error, KeyboardInterrupt):
            self._interrupted()
            return False
        try:
            self._gate.shut()
            self._wait_for_tasks()
        except KeyboardInterrupt:
            self._interrupted()
            raise
        self.shutdown()
        return False

    def _wait_for_tasks(self) -> None:
        standard.wait([future for future in self._unfinished() if not future.done()])

    def _interrupted(self) -> None:
        self._gate.open = False
        stop_all(self._unfinished())

    @property
    def _max_workers(self) -> int:
        """Dask reads this to decide how many tasks to keep submitted, as the joblib backend does."""
        return max(1, sum(node["slots"] for node in self._session.nodes() if node["state"] == "ready"))


def _size(*iterables: Iterable[Any]) -> int | None:
    """The length of the shortest iterable, or None if any of them may produce its items lazily."""
    lengths = []
    for iterable in iterables:
        if isinstance(iterable, _HOLDERS) or (
            type(iterable).__name__.endswith(_NAMED_HOLDERS) and isinstance(iterable, Sized)
        ):
            lengths.append(len(iterable))
        elif type(iterable) not in (itertools.repeat, itertools.count):
            return None
    return min(lengths, default=None)


def _checked_finish_by(finish_by: FinishBy | None) -> float | datetime | None:
    if finish_by is None:
        return None
    seconds_left(due := parse_finish_by(finish_by))  # a time that has passed is refused before any packing
    return due


def checked(tasks: Iterable[Task]) -> Iterable[Task]:
    return list(_checked(tasks)) if isinstance(tasks, _HOLDERS) else _checked(tasks)


def _checked(tasks: Iterable[Task]) -> Iterator[Task]:
    if not isinstance(tasks, Iterable):
        raise InputError(f"a batch is a list of Task objects, not a {type(tasks).__name__}")
    for task in tasks:
        if not isinstance(task, Task):
            raise InputError(
                f"a batch holds Task objects, not a {type(task).__name__}; write Task(function, args)"
            )
        yield task


def _for_each(function: Callable[..., T]) -> Callable[[list[tuple[Any, ...]]], list[T]]:
    """Wrap `function` so that one task makes a chunk of calls.

    The wrapper is a closure, which is pickled by value, so that nodes need not import this module.
    """

    def each(rows: list[tuple[Any, ...]]) -> list[T]:
        import asyncio
        import types

        values = (function(*row) for row in rows)
        return [asyncio.run(value) if isinstance(value, types.CoroutineType) else value for value in values]

    each.__qualname__ = f"{getattr(function, '__qualname__', type(function).__name__)} (chunks)"
    return each
