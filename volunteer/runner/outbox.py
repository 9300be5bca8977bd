"""The outcomes that the broker has yet to store, with their blobs.

Those that have blobs are written to its disk too, as are all while it has no link. The volunteer does not
rest while any is there, and its next agent finds them.
"""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from broker.common.messages.attempts import Checkpoint, Outcome, blobs_of, fetched_name, has_blobs
from broker.common.messages.codec import BadMessage, decode, encode
from broker.common.system import files

FOLDER = "outbox"
_OUTCOME = "outcome.1."  # with the version of its format, and followed by the attempt's number


def count_outcomes(folder: Path) -> int:
    return len(list(folder.glob(f"{_OUTCOME}*")))


def checkpoint_names(checkpoint: Checkpoint) -> set[str]:
    return {fetched_name("checkpoint", checkpoint.id, digest) for digest in blobs_of(checkpoint.payload)}


def _names(outcome: Outcome) -> set[str]:
    names = {fetched_name("result", outcome["id"], digest) for digest in blobs_of(outcome)}
    return names | checkpoint_names(outcome["saved"]) if "saved" in outcome else names


class Outbox:
    """`Bundles` holds its lock around every call but `read` and `remove`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.offline = folder, False
        self.outcomes: dict[int, Outcome] = {}  # in the order that they ended
        self._written: set[int] = set()
        folder.mkdir(exist_ok=True)
        for path in sorted(folder.glob(f"{_OUTCOME}*")):
            with contextlib.suppress(OSError, BadMessage):
                outcome: Outcome = decode(path.read_bytes(), Outcome)
                self.outcomes[outcome["id"]] = outcome
                self._written.add(outcome["id"])
        wanted = {f"{_OUTCOME}{number}" for number in self._written}.union(
            *map(_names, self.outcomes.values())
        )
        self.remove(set(os.listdir(folder)) - wanted)

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome["id"]] = outcome
        if self.offline or has_blobs(outcome):
            self._write(outcome)

    def go_offline(self) -> None:
        self.offline = True
        for number in self.outcomes.keys() - self._written:
            self._write(self.outcomes[number])

    def _write(self, outcome: Outcome) -> None:
        """A power cut may spoil it or its blobs, and then its task runs again."""
        with contextlib.suppress(OSError):
            (part := self.folder / "part").write_bytes(encode(outcome))
            files.replace(part, self.folder / f"{_OUTCOME}{outcome['id']}")
            self._written.add(outcome["id"])

    def drop(self, attempts: Iterable[int]) -> None:
        for number in attempts:
            outcome = self.outcomes.pop(number, None)
            if outcome and has_blobs(outcome):
                self.remove(_names(outcome))
            if number in self._written:
                self._written.remove(number)
                self.remove([f"{_OUTCOME}{number}"])

    def read(self, name: str, offset: int, length: int) -> bytes:
        with open(os.open(self.folder / name, os.O_RDONLY | files.NO_FOLLOW), "rb") as file:
            file.seek(offset)
            return file.read(length)

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with contextlib.suppress(OSError):
                (self.folder / name).unlink()
