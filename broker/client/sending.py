"""Sends a packed batch: the blobs that the broker lacks, and then its lines."""

import functools
import hashlib
import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from broker.client.connection import BlobGone, Connection
from broker.client.estimate import Estimate, read_estimate
from broker.client.local_modules import USES_FILES
from broker.client.packages import Needed, Packages, needed_for
from broker.client.packing import Call, PackedBatch
from broker.client.progress import transfer_bar
from broker.client.shipping import CodeShipper
from broker.common.errors import BrokerError, InputError
from broker.model.options import Options
from broker.model.replies import API_LEVEL, Accepted, checked

DIGESTS_AT_ONCE = 5000
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def check_pip(pip: Iterable[str] | None) -> list[str]:
    requirements = [pip] if isinstance(pip, str) else list(pip or ())
    for requirement in requirements:
        if not isinstance(requirement, str) or not requirement.strip() or requirement.strip().startswith("-"):
            raise InputError(f"pip takes requirements such as 'pillow>=10', not {requirement!r}")
    return [requirement.strip() for requirement in requirements]


def _body(packed: PackedBatch, header: dict[str, Any]) -> bytes | Iterator[bytes]:
    """A `finish_by` becomes seconds only now, so that neither an upload nor a retry moves a time of day."""
    if isinstance(due := header.get("finish_by"), datetime):
        header = header | {"finish_by": max(due.timestamp() - time.time(), 0.001)}
    return packed.body(header)


class Sender:
    """Packs and uploads batches, remembering which blobs the broker has."""

    def __init__(
        self,
        connection: Connection,
        pip: Sequence[str] = (),
        roots: Sequence[Path] = (),
        packages: Packages = "auto",
    ) -> None:
        self._connection, self._pip, self._roots, self._packages = connection, tuple(pip), roots, packages
        self._shipper = CodeShipper()
        self._code: tuple[bytes | None, str] = (None, "")  # the last bundle of modules, and its digest
        self._uploaded: set[str] = set()

    def pack(
        self, tasks: Iterable[Call], shared: Options, size: int | None = None, key: str | None = None
    ) -> PackedBatch:
        """`size` is given if the tasks all exist already, so that none can change while another is packed."""
        about = self._connection.about
        if about.get("api", 1) < API_LEVEL:
            raise BrokerError(
                f"the broker runs fog-broker {about['version']}, which is too old for this client; have its "
                "operator upgrade it, or install that release here"
            )
        packed = PackedBatch(about["limits"], size is None, tasks if isinstance(tasks, list) else (), key)
        try:
            packed.check_size(size or 0)
            for task in tasks:
                packed.add(task, shared)
        except BaseException:
            packed.close()
            raise
        return packed

    def _needs(self, packed: PackedBatch) -> tuple[bytes | None, dict[str, Any]]:
        """The code that travels, and the header's fields that say what the tasks need on their nodes."""
        bundle = self._shipper.collect(self._roots, packed.modules)
        needed = Needed([], [])
        if self._packages != "none":
            needed = needed_for(bundle.imported, self._pip)
            if needed.editable - bundle.imported:  # that only another package imports
                bundle = self._shipper.collect(self._roots, packed.modules | needed.editable)
                needed = needed_for(bundle.imported, self._pip)
        pins, code = needed.pins, bundle.data
        if needed.local:
            code = self._shipper.collect(self._roots, packed.modules | needed.editable, needed.local).data
        if code and code is not self._code[0]:
            self._code = (code, hashlib.sha256(code).hexdigest())
        known = self._code
        return code, {
            "code": code and (known[1] if known[0] is code else hashlib.sha256(code).hexdigest()),
            "pip": self._pip,
            "environment": {"python": PYTHON, "packages": pins, "exact": self._packages == "exact"},
            "own_folder": USES_FILES in bundle.imported,
        }

    def upload(self, packed: PackedBatch) -> dict[str, Any]:
        """Returns the header's fields that say what the tasks need on their nodes."""
        code, needs = self._needs(packed)
        if code and needs["code"] not in self._uploaded and needs["code"] not in packed.blobs:
            packed.add_bytes(code)
        unsure, missing = [name for name in packed.blobs if name not in self._uploaded], []
        for start in range(0, len(unsure), DIGESTS_AT_ONCE):
            missing += self._connection.post(
                "/v1/blobs/missing", {"digests": unsure[start : start + DIGESTS_AT_ONCE]}
            )
        if missing:
            with transfer_bar("Uploading", sum(packed.blobs[name][1] for name in missing)) as advance:
                for name in missing:
                    self._upload_blob(packed, name, advance)
        if len(self._uploaded) > 10_000:
            self._uploaded.clear()
        self._uploaded.update(unsure)
        return needs

    def _upload_blob(self, packed: PackedBatch, name: str, advance: Callable[[int], None]) -> None:
        def body() -> Iterator[bytes]:
            for piece in packed.blob(name):
                yield piece
                advance(len(piece))

        length = {"Content-Length": str(packed.blobs[name][1])}
        self._connection.request("PUT", f"/v1/blobs/sha256/{name}", body, headers=length)

    def estimate(
        self, packed: PackedBatch, budget: float | None, finish_by: float | datetime | None = None
    ) -> Estimate:
        """Of blobs, only the sizes are sent. Past those that fit on a line, the broker takes their mean."""
        blobs = itertools.islice(packed.blobs.items(), DIGESTS_AT_ONCE)
        sizes = {digest: size / 1e6 for digest, (_, size) in blobs}
        code, needs = self._needs(packed)
        header: dict[str, Any] = {"key": "estimate", "budget": budget, "sizes": sizes, **needs}
        if code:
            sizes[needs["code"]] = len(code) / 1e6
        body = functools.partial(_body, packed, header | {"finish_by": finish_by})
        return read_estimate(self._connection.post_lines("/v1/estimates", body))

    def send(self, packed: PackedBatch, header: dict[str, Any]) -> str:
        """Returns the batch's id."""
        try:
            return self._send(packed, header)
        except BlobGone:
            self._uploaded.clear()
            return self._send(packed, header)

    def _send(self, packed: PackedBatch, header: dict[str, Any]) -> str:
        body = functools.partial(_body, packed, header | self.upload(packed))
        return checked(self._connection.post_lines("/v1/batches", body), Accepted)["id"]
