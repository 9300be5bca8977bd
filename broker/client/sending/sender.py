"""Sends a packed batch: the blobs that the broker lacks, and then its lines."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from broker.client.code.needs import Needs
from broker.client.code.packages import Packages
from broker.client.code.shipping import CodeShipper
from broker.client.connection import BlobGone, Connection
from broker.client.connection.progress import transfer_bar
from broker.client.connection.transfers import upload
from broker.client.estimate import Estimate, read_estimate
from broker.client.packing.packed_batch import Call, PackedBatch
from broker.common import task_context
from broker.common.errors import BrokerError, InputError
from broker.model.options import Options
from broker.model.replies import API_LEVEL, Accepted, checked

DIGESTS_AT_ONCE = 5000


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
        self._connection = connection
        self._needs = functools.partial(Needs, CodeShipper(), pip, roots, packages)
        self._folder = roots[0] if roots else Path()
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
        known = tasks if isinstance(tasks, list) else ()
        packed = PackedBatch(about, self._needs(), size is None, known, key, self._folder)
        try:
            packed.check_size(size or 0)
            for task in tasks:
                packed.add(task, shared)
        except BaseException:
            packed.close()
            raise
        return packed

    def upload(self, packed: PackedBatch) -> dict[str, Any]:
        """Upload the blobs that the broker lacks. Returns the header's fields for what the tasks need."""
        zips, needs = packed.code()
        for code in zips:
            if code.digest not in self._uploaded and code.digest not in packed.blobs:
                packed.add_bytes(code.data)
        unsure, missing = [name for name in packed.blobs if name not in self._uploaded], []
        for start in range(0, len(unsure), DIGESTS_AT_ONCE):
            missing += self._connection.post(
                "/v1/blobs/missing", {"digests": unsure[start : start + DIGESTS_AT_ONCE]}
            )
        if missing:
            with transfer_bar("Uploading", sum(packed.blobs[name] for name in missing)) as advance:
                for name in missing:
                    self._upload_blob(packed, name, advance)
        if len(self._uploaded) > 10_000:
            self._uploaded.clear()
        self._uploaded.update(unsure)
        return needs | ({"secrets": packed.options.secrets} if packed.options.secrets else {})

    def _upload_blob(self, packed: PackedBatch, name: str, advance: Callable[[int], None]) -> None:
        read = functools.partial(packed.pickles.read, name)
        upload(self._connection, name, packed.blobs[name], read, advance)

    def estimate(
        self,
        packed: PackedBatch,
        limits: Mapping[str, float | None],
        finish_by: float | datetime | None = None,
    ) -> Estimate:
        """Ask for an estimate, sending the sizes of blobs but not their contents.

        Only `DIGESTS_AT_ONCE` sizes are sent, and the broker assumes their mean for the other blobs.
        """
        blobs = itertools.islice(packed.blobs.items(), DIGESTS_AT_ONCE)
        sizes = {digest: size / 1e6 for digest, size in blobs}
        zips, needs = packed.code()
        header: dict[str, Any] = {"key": "estimate", **limits, "sizes": sizes, **needs}
        sizes.update((code.digest, len(code.data) / 1e6) for code in zips)
        body = functools.partial(_body, packed, header | {"finish_by": finish_by})
        return read_estimate(self._connection.post_lines("/v1/estimates", body))

    def send(self, packed: PackedBatch, header: dict[str, Any]) -> str:
        """Upload and submit the batch, and return its id."""
        if task_context.current:
            header = header | {"parent_seed": task_context.current.seed}
        try:
            return self._send(packed, header)
        except BlobGone:
            self._uploaded.clear()
            return self._send(packed, header)

    def _send(self, packed: PackedBatch, header: dict[str, Any]) -> str:
        body = functools.partial(_body, packed, header | self.upload(packed))
        return checked(self._connection.post_lines("/v1/batches", body), Accepted)["id"]
