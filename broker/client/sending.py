"""Sends a packed batch: the blobs that the broker lacks, and then its lines."""

import functools
import hashlib
import itertools
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from broker.client.connection import BlobGone, Connection
from broker.client.estimate import Estimate, read_estimate
from broker.client.packing import Call, PackedBatch
from broker.client.shipping import CodeShipper
from broker.common.errors import InputError
from broker.model.options import Options
from broker.model.replies import Accepted, checked

DIGESTS_AT_ONCE = 5000


def check_pip(pip: Iterable[str] | None) -> list[str]:
    requirements = [pip] if isinstance(pip, str) else list(pip or ())
    for requirement in requirements:
        if not isinstance(requirement, str) or not requirement.strip() or requirement.strip().startswith("-"):
            raise InputError(f"pip takes requirements such as 'pillow>=10', not {requirement!r}")
    return [requirement.strip() for requirement in requirements]


class Sender:
    """Packs and uploads batches, remembering which blobs the broker has."""

    def __init__(self, connection: Connection, pip: Sequence[str] = (), roots: Sequence[Path] = ()) -> None:
        self._connection, self._pip, self._roots = connection, list(pip), roots
        self._shipper = CodeShipper()
        self._code: tuple[bytes | None, str] = (None, "")  # the last bundle of modules, and its digest
        self._uploaded: set[str] = set()

    def pack(self, tasks: Iterable[Call], shared: Options) -> PackedBatch:
        ours, theirs = f"{sys.version_info.major}.{sys.version_info.minor}", self._connection.about["python"]
        if ours != theirs:
            raise InputError(
                f"the broker's nodes run Python {theirs}, which cannot load functions from Python {ours}; "
                f"submit from Python {theirs} (any patch release)"
            )
        packed = PackedBatch(self._connection.about["limits"])
        try:
            for task in tasks:
                packed.add(task, shared)
        except BaseException:
            packed.close()
            raise
        return packed

    def upload(self, packed: PackedBatch) -> dict[str, Any]:
        """Returns the header's fields that say what the tasks need on their nodes."""
        code, digest = self._shipper.bundle(self._roots, packed.modules), None
        if code:
            if code is not (known := self._code)[0]:
                known = self._code = (code, hashlib.sha256(code).hexdigest())
            digest = known[1]
            if digest not in self._uploaded and digest not in packed.blobs:
                packed.add_bytes(code)
        unsure = [name for name in packed.blobs if name not in self._uploaded]
        for start in range(0, len(unsure), DIGESTS_AT_ONCE):
            asked = {"digests": unsure[start : start + DIGESTS_AT_ONCE]}
            for name in self._connection.post("/v1/blobs/missing", asked):
                length = {"Content-Length": str(packed.blobs[name][1])}
                body = functools.partial(packed.blob, name)
                self._connection.request("PUT", f"/v1/blobs/sha256/{name}", body, headers=length)
        if len(self._uploaded) > 10_000:
            self._uploaded.clear()
        self._uploaded.update(unsure)
        return {"code": digest, "pip": self._pip}

    def estimate(self, packed: PackedBatch, budget: float | None) -> Estimate:
        """Of blobs, only the sizes are sent. Past those that fit on a line, the broker takes their mean."""
        blobs = itertools.islice(packed.blobs.items(), DIGESTS_AT_ONCE)
        sizes = {digest: size / 1e6 for digest, (_, size) in blobs}
        header: dict[str, Any] = {"key": "estimate", "budget": budget, "pip": self._pip, "sizes": sizes}
        if code := self._shipper.bundle(self._roots, packed.modules):
            header["code"] = digest = hashlib.sha256(code).hexdigest()
            sizes[digest] = len(code) / 1e6
        body = functools.partial(packed.body, header)
        return read_estimate(self._connection.post_lines("/v1/estimates", body))

    def send(self, packed: PackedBatch, header: dict[str, Any]) -> str:
        """Returns the batch's id."""
        try:
            return self._send(packed, header)
        except BlobGone:
            self._uploaded.clear()
            return self._send(packed, header)

    def _send(self, packed: PackedBatch, header: dict[str, Any]) -> str:
        body = functools.partial(packed.body, header | self.upload(packed))
        return checked(self._connection.post_lines("/v1/batches", body), Accepted)["id"]
