"""What a client and the executors made from it share: the connection, and the streams of results."""

import contextlib
import os
import secrets
import threading
import weakref
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import InvalidStateError
from datetime import datetime
from functools import partial
from typing import Any

from broker.client.batch import Batch
from broker.client.code.packages import Packages
from broker.client.connection import Connection
from broker.client.listing import id_of, statuses
from broker.client.packing.packed_batch import Call, PackedBatch
from broker.client.results.callbacks import Callbacks, mark_receiving
from broker.client.results.exiting import wait_at_exit
from broker.client.results.futures import PendingBatch, ResultStream, TaskFuture
from broker.client.results.misses import Misses
from broker.client.sending.buffer import Buffer
from broker.client.sending.sender import Sender
from broker.model.options import Options


class SubmitGate:
    """Admits calls of `submit` until the executor is shut down, and counts those in progress."""

    def __init__(self) -> None:
        self.open = True
        self._inside = 0
        self._changed = threading.Condition()

    def __enter__(self) -> None:
        with self._changed:
            if not self.open:
                raise RuntimeError("cannot schedule new futures after shutdown")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._inside -= 1
            self._changed.notify_all()

    def shut(self) -> None:
        """Refuse new submissions, and wait for those in progress to finish."""
        with self._changed:
            self.open = False
            self._changed.wait_for(lambda: not self._inside)


class Session:
    """One connection to a broker, and the futures of what was submitted through it."""

    def __init__(
        self,
        connection: Connection,
        pip: Sequence[str],
        packages: Packages,
        local: bool = False,
        buffered: bool = False,
    ) -> None:
        self.connection, self.sender = connection, Sender(connection, pip, (), packages)
        self._channel = secrets.token_hex(8)
        self.gate, self.callbacks = SubmitGate(), Callbacks()
        self._stream = ResultStream(
            connection, self.callbacks, "/v1/results", {"channel": self._channel}, lasting=True
        )
        self._stream.broker_stays = not local
        self._followed: list[ResultStream] = []
        self.buffer: Buffer | None = None
        if buffered:
            # Holding the session itself would keep it from being collected.
            parts = (self.sender, self._stream)
            self.buffer = Buffer(
                partial(_begin_buffered, *parts), partial(_send_buffered, *parts, self._channel)
            )
        weakref.finalize(self, self._stream.retire).atexit = False
        wait_at_exit(self.callbacks, self._stream if local else None)

    def submit(
        self,
        calls: Iterable[Call],
        size: int | None,
        options: Options,
        name: str | None,
        limits: Mapping[str, float | None],
        finish_by: float | datetime | None = None,
    ) -> Batch:
        key = secrets.token_hex(12)
        self.flush()
        try:
            with self.gate, contextlib.closing(self.sender.pack(calls, options, size)) as packed:
                pending = PendingBatch(self._stream, packed.count, key)
                pending.modules, pending.for_guests = packed.modules, packed.for_guests or ()
                pending.cache_keys, pending.taken = packed.cache.keys, packed.taken
                futures = list(pending.futures.values())
                self._stream.expect(pending)  # before sending, since a result can overtake the reply
                header = {"key": key, "channel": self._channel, "name": name, **limits}
                pending.id = self.sender.send(packed, header | {"finish_by": finish_by})
        except BaseException:
            self._stream.forget(key)
            raise
        return self._own(
            Batch(self.connection, pending.id, lambda: self.batch(pending.id).futures, futures), name
        )

    def _own(self, batch: Batch, name: str | None) -> Batch:
        batch.name, batch._session = name, self
        return batch

    def flush(self) -> None:
        if self.buffer:
            self.buffer.flush()

    def batch(self, name: str) -> Batch:
        return self._opened(self.connection.get(f"/v1/batches/{id_of(self.connection, str(name))}"))

    def batches(self, name: str | None, state: str | None) -> list[Batch]:
        self.flush()
        return list(map(self._opened, statuses(self.connection, name=name, state=state)))

    def _opened(self, status: dict[str, Any]) -> Batch:
        def follow() -> list[TaskFuture[Any]]:
            path = f"/v1/batches/{status['id']}/results"
            stream = ResultStream(self.connection, self.callbacks, path, {}, lasting=False)
            pending = PendingBatch(stream, status["size"], status["key"], status["id"])
            pending.misses = Misses(made=status["received"])
            futures = list(pending.futures.values())
            stream.expect(pending)
            self._followed = [*(other for other in self._followed if other.unfinished()), stream]
            return futures

        return self._own(Batch(self.connection, status["id"], follow), status["name"])

    def nodes(self) -> list[dict[str, Any]]:
        nodes: list[dict[str, Any]] = self.connection.get("/v1/nodes")
        return nodes

    def unfinished(self) -> list[TaskFuture[Any]]:
        """The unfinished futures of the tasks that were submitted through this session."""
        self.flush()
        return self._stream.unfinished()

    def close(self) -> None:
        self.connection.give_up()
        for stream in (self._stream, *self._followed):
            stream.close()
        self.connection.close()


def _begin_buffered(sender: Sender, stream: ResultStream) -> tuple[PackedBatch, PendingBatch]:
    pending = PendingBatch(stream, 0, secrets.token_hex(12))
    pending.unsent = (os.getpid(), threading.Event())
    packed = sender.pack((), Options(), None, pending.key)
    pending.modules, pending.cache_keys, pending.taken = packed.modules, packed.cache.keys, packed.taken
    return packed, pending


def _send_buffered(
    sender: Sender, stream: ResultStream, channel: str, packed: PackedBatch, pending: PendingBatch
) -> None:
    futures, pending.for_guests = list(pending.futures.values()), packed.for_guests or ()
    try:
        stream.expect(pending)
        pending.id = sender.send(packed, {"key": pending.key, "channel": channel})
    except Exception as error:
        stream.forget(pending.key)
        mark_receiving()  # a callback that submits must not run on the thread that it would wait for
        for future in futures:
            with contextlib.suppress(InvalidStateError):
                future.set_exception(error)
    finally:
        pending.sent()
