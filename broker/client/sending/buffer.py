"""For `Client(buffered=True)`: gathers single tasks into batches, which a thread sends.

A task is pickled when it is submitted, so that later changes to its arguments do not reach it. One that comes
alone is sent at once. While they come without a pause they gather, since a batch costs more than a task does.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from typing import Any

from broker.client.packing.packed_batch import Call, PackedBatch
from broker.client.packing.references import Unsent
from broker.client.results.futures import PendingBatch, TaskFuture
from broker.model.options import Options

MOST_TASKS, MOST_BYTES = 1000, 16_000_000  # `submit` waits once this much has gathered
LINGER = 0.05  # seconds that the idle thread waits for work before it ends
PAUSE, LONGEST_GATHERING = 0.004, 0.04  # seconds


class Buffer:
    """Gathers tasks into batches.

    `begin` makes an empty batch, and `send` stores one or fails its futures.
    """

    def __init__(
        self,
        begin: Callable[[], tuple[PackedBatch, PendingBatch]],
        send: Callable[[PackedBatch, PendingBatch], None],
    ) -> None:
        self._begin, self._send = begin, send
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Empty the buffer. A forked process does so too, since its parent will send what had gathered."""
        self._pid, self._changed = os.getpid(), threading.Condition()
        self._open: tuple[PackedBatch, PendingBatch] | None = None
        self._last: PendingBatch | None = None
        self._sealed = self._running = False

    def _has_room(self) -> bool:
        packed = self._open and self._open[0]
        return not packed or not (
            self._sealed
            or packed.is_outdated
            or packed.count >= packed.most(MOST_TASKS)
            or packed.size > MOST_BYTES
        )

    def add(self, call: Call, options: Options) -> TaskFuture[Any]:
        if self._pid != os.getpid():
            self._start_afresh()
        while True:
            try:
                return self._add(call, options)
            except Unsent as unsent:
                unsent.batch.wait_until_sent()

    def _add(self, call: Call, options: Options) -> TaskFuture[Any]:
        with self._changed:
            self._changed.wait_for(self._has_room)
            packed, pending = self._open or self._begin()
            try:
                packed.add(call, options)
            except BaseException:  # the task may be partly packed, so no other may join this batch
                if self._open:
                    self._sealed = True
                else:
                    packed.close()
                raise
            future: TaskFuture[Any] = TaskFuture(pending, packed.count - 1)
            pending.futures[packed.count - 1] = future
            if not self._open:
                self._open, self._last = (packed, pending), pending
                self._changed.notify_all()
            start, self._running = not self._running, True
        if start:
            try:  # not a daemon, so that the program's exit waits for it
                threading.Thread(target=self._run, args=(LINGER,), name="broker-buffer", daemon=False).start()
            except RuntimeError:  # the interpreter is exiting
                self._run(0.0)
        return future

    def _run(self, linger: float) -> None:
        while True:
            with self._changed:
                if linger and self._open and self._open[0].count > 1:
                    self._gather(self._open[0])
                self._changed.wait_for(lambda: self._open, linger)
                taken, self._open, self._sealed = self._open, None, False
                self._running = taken is not None
                self._changed.notify_all()
            if taken is None:
                return
            with contextlib.closing(taken[0]):
                self._send(*taken)

    def _gather(self, packed: PackedBatch) -> None:
        count, end = 0, time.monotonic() + LONGEST_GATHERING
        while packed.count > count and not self._sealed and time.monotonic() < end:
            count = packed.count
            self._changed.wait(PAUSE)

    def flush(self) -> None:
        if self._pid == os.getpid() and (last := self._last):
            with self._changed:
                self._sealed = self._open is not None
                self._changed.notify_all()
            last.wait_until_sent()
