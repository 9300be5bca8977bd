"""The keys of one batch's cached tasks, and the modules that each of those gets.

A cached task has a zip of its own, with just the modules that its key covers. So a change to another task's
module leaves it alone, and no module can have a part in its result unseen.
"""

import functools
import hashlib
import json
import sys
from collections import Counter
from collections.abc import Mapping, Sequence

from broker.client.code import imported
from broker.client.code.needs import Needs
from broker.client.packing.fingerprints import Fingerprint
from broker.client.packing.pickles import Pickles
from broker.client.packing.references import References
from broker.client.packing.sent_options import SentOptions
from broker.client.packing.used_modules import NO_MODULES
from broker.model.options import OF_RESULT

Draws = Counter[bytes]  # how often each call has been made in one batch or `map`


@functools.lru_cache(maxsize=16)
def _concealed(name: str, secret: str) -> str:
    """Slowly, so that the broker's store is no help in guessing it."""
    return hashlib.scrypt(secret.encode(), salt=name.encode(), n=2**14, r=8, p=1).hex()


class CacheKeys:
    """Makes them, in the order of the tasks."""

    def __init__(self, needs: Needs, pickles: Pickles, references: References) -> None:
        self.keys: dict[int, bytes] = {}  # by position
        self._needs, self._pickles, self._references = needs, pickles, references
        self._draws = Draws()
        self._zips: dict[object, str] = {}
        self._last: tuple[object, bytes] = (None, b"")

    def forget_code(self) -> None:
        self._zips.clear()

    def code(self, modules: Sequence[frozenset[str]], sent: SentOptions, for_guests: bool) -> str:
        """The digest of the zip for a task that uses these, which also lists the submitter's packages."""
        parts = (*modules, sent.initializer.modules if sent.initializer else NO_MODULES)
        if (handle := (parts, for_guests, imported.generation)) not in self._zips:
            code = self._needs.only_for(set[str]().union(*parts), for_guests)
            if code.digest not in self._pickles.blobs:
                self._pickles.add_bytes(code.data)
            self._zips[handle] = code.digest
        return self._zips[handle]

    def _of_options(self, sent: SentOptions, secrets: Mapping[str, str]) -> bytes:
        """The broker adds them again with its defaults. They are here so that draws are counted for each."""
        if self._last[0] is not sent:
            given = {name: sent.given.get(name) for name in (*OF_RESULT, "conda")}
            given["secrets"] = [(name, _concealed(name, secrets[name])) for name in given["secrets"] or ()]
            loads = sent.initializer and sent.initializer.fingerprint
            parts = [given, loads and loads.digest.hex(), sys.version, self._needs.stated]
            self._last = (sent, hashlib.sha256(json.dumps(parts).encode()).digest())
        return self._last[1]

    def _key_of(self, parent: str) -> bytes:
        if parent.isdecimal():
            return self.keys.get(int(parent), b"")
        future = self._references.futures[parent]
        return future._pending.cache_keys.get(future._index, b"")

    def key(
        self,
        position: int,
        sent: SentOptions,
        secrets: Mapping[str, str],
        code: str,
        parts: tuple[Fingerprint, Fingerprint],
        parents: Sequence[str],
        draws: Draws | None,
    ) -> str:
        """`parts` are its function's and its call's. The broker adds the results of its `parents`.

        Their keys are in it too, so that equal results of different calls lead to separate draws.
        """
        text = self._of_options(sent, secrets) + code.encode() + parts[0].digest + parts[1].digest
        if parents or parts[0].tasks or parts[1].tasks:
            numbers = {name: number for number, name in enumerate(dict.fromkeys(parents))}
            keys = list(map(self._key_of, numbers))
            places = [[numbers.setdefault(name, len(numbers)) for name in part.tasks] for part in parts]
            text += repr((keys, places)).encode()
        draws = self._draws if draws is None else draws
        key = hashlib.sha256(text).digest()
        draws[key] = count = draws.get(key, 0) + 1
        self.keys[position] = key if count == 1 else hashlib.sha256(b"%b %d" % (key, count)).digest()
        return self.keys[position].hex()
