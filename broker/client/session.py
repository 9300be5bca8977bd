"""What a client and the executors made from it share: the connection, and the streams of results."""

import contextlib
import secrets
import threading
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import quote

from broker.client.batch import Batch
from broker.client.connection import Connection
from broker.client.futures import Feed, Pending, TaskFuture
from broker.client.packing import Call
from broker.client.sending import Sender
from broker.options import Options


class Session:
    def __init__(self, connection: Connection, pip: Sequence[str]) -> None:
        self.connection, self.sender = connection, Sender(connection, pip)
        self._channel = secrets.token_hex(8)
        self._feed = Feed(connection, "/v1/results", {"channel": self._channel}, lasting=True)
        self._followed: list[Feed] = []
        self._submitting = 0
        self._changed = threading.Condition()
        self._accepting = True

    def submit(
        self, calls: Iterable[Call], options: Options, name: str | None, budget: float | None
    ) -> Batch:
        with self._changed:
            if not self._accepting:
                raise RuntimeError("cannot schedule new futures after shutdown")
            self._submitting += 1
        key = secrets.token_hex(12)
        try:
            with contextlib.closing(self.sender.pack(calls, options)) as parcel:
                pending = Pending(self.connection, parcel.count)
                futures = list(pending.futures.values())
                self._feed.expect(key, pending)  # first, since a result can overtake the reply
                header = {"key": key, "channel": self._channel, "name": name, "budget": budget}
                pending.id = self.sender.send(parcel, header)
        except BaseException:
            self._feed.forget(key)
            raise
        finally:
            with self._changed:
                self._submitting -= 1
                self._changed.notify_all()
        return Batch(self.connection, pending.id, lambda: futures)

    def batch(self, name: str) -> Batch:
        status = self.connection.get(f"/v1/batches/{quote(str(name), safe='') or '-'}")

        def follow() -> list[TaskFuture[Any]]:
            pending = Pending(self.connection, status["size"], status["id"])
            futures = list(pending.futures.values())
            feed = Feed(self.connection, f"/v1/batches/{status['id']}/results", {}, lasting=False)
            feed.expect(None, pending)
            self._followed = [*(other for other in self._followed if other.unfinished()), feed]
            return futures

        return Batch(self.connection, status["id"], follow)

    def nodes(self) -> list[dict[str, Any]]:
        nodes: list[dict[str, Any]] = self.connection.get("/v1/nodes")
        return nodes

    def stop_accepting(self) -> None:
        with self._changed:
            self._accepting = False
            self._changed.wait_for(lambda: not self._submitting)

    def unfinished(self) -> list[TaskFuture[Any]]:
        """Of the tasks submitted through this session."""
        return self._feed.unfinished()

    def close(self) -> None:
        for feed in (self._feed, *self._followed):
            feed.close()
        self.connection.close()
