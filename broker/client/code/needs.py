"""What a batch's tasks need on their nodes: the user's code, the manifest of this machine, and packages."""

import codecs
import functools
import hashlib
import io
import locale
import os
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from broker.client.code import imported
from broker.client.code.derived_values import derived_changes
from broker.client.code.extensions import extensions_of
from broker.client.code.local_modules import COMPUTES_IMPORTS, USES_FILES
from broker.client.code.packages import Needed, Packages, installed_packages, needed_for, vendored_for
from broker.client.code.shipping import CodeShipper
from broker.common.messages.codec import encode_line
from broker.common.messages.manifest import MANIFEST, Manifest, Package
from broker.common.pickling.module_state import Change
from broker.common.system import LINUX, NAME, clock

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_NO_PACKAGES: dict[str, Package] = {}


class Code(NamedTuple):
    """A zip of the user's modules and the manifest."""

    data: bytes
    digest: str


@functools.lru_cache(maxsize=4)
def _with_manifest(modules: bytes | None, manifest: bytes) -> Code:
    with zipfile.ZipFile(buffer := io.BytesIO(modules or b""), "a") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), manifest, zipfile.ZIP_DEFLATED)
    return Code(data := buffer.getvalue(), hashlib.sha256(data).hexdigest())


_system_time_zone = functools.cache(clock.own_zone)


def _text_encoding() -> str:
    name = codecs.lookup(locale.getpreferredencoding(False)).name
    return "utf-8" if name == "ascii" else name


class Needs:
    """Works them out for one client, and remembers what it can between batches."""

    def __init__(self, pip: Sequence[str], roots: Sequence[Path], packages: Packages) -> None:
        self._pip, self._roots, self._packages = tuple(pip), roots, packages
        self._shipper = CodeShipper()
        self._manifest: tuple[object, str, bytes] = (None, "", b"")

    def script_state(self, modules: frozenset[str]) -> tuple[list[str], list[Change]]:
        """For a task that imports these modules: those to import first, and what the script has changed."""
        records, bundle = imported.records(), self._shipper.collect(self._roots, modules, of_script=False)
        imports, patches = extensions_of(bundle.imported, records)
        reached = imported.reached(modules, bundle.modules) if bundle.modules else []
        changes = {one: one.changes() for one in reached}
        changed = {record.module.__name__ for record, own in changes.items() if own}
        # A module that was imported after the changes would copy new values, where the script's has the old.
        imports += [one.module.__name__ for one in reached if not changed.isdisjoint(one.imports)]
        return imports, [
            *patches,
            *(one for own in changes.values() for one in own),
            *derived_changes(changes),
        ]

    def _manifest_now(self) -> bytes:
        packages = _NO_PACKAGES if self._packages == "none" else installed_packages()
        zone = os.environ.get("TZ") or _system_time_zone()
        if (known := self._manifest)[0] is not packages or known[1] != zone:
            manifest = Manifest(
                1, packages, zone if zone.isascii() and zone.isprintable() else "", _text_encoding()
            )
            known = self._manifest = (packages, zone, encode_line(manifest))
        return known[2]

    def _gather(self, modules: set[str], of_script: bool) -> tuple[Code, Needed, bool]:
        collect = functools.partial(self._shipper.collect, self._roots, of_script=of_script)
        bundle, everything = collect(modules), self._packages == "all"
        if self._packages == "none":
            needed = vendored_for(bundle.imported)
        else:
            needed = needed_for(bundle.imported, self._pip, everything)
            if needed.editable - bundle.imported:  # editable modules that only another package imports
                bundle = collect(modules | needed.editable)
                needed = needed_for(bundle.imported, self._pip, everything)
        data = collect(modules | needed.editable, needed.local).data if needed.local else bundle.data
        return _with_manifest(data, self._manifest_now()), needed, USES_FILES in bundle.imported

    @property
    def stated(self) -> tuple[Sequence[str], str]:
        """What the user has said of packages."""
        return self._pip, self._packages

    def only_for(self, modules: set[str], for_guests: bool) -> Code:
        """Without the script's other modules, unless these import one by a name that they compute."""
        computes = COMPUTES_IMPORTS in self._shipper.collect(self._roots, modules, of_script=False).imported
        return self._gather(modules, of_script=computes and not for_guests)[0]

    def of(self, modules: set[str], for_guests: set[str] | None) -> tuple[set[Code], dict[str, Any]]:
        """The code that travels, and the fields of a batch's header that say what its tasks need.

        `for_guests` are the modules of the tasks that a guest may run, if any may. A guest gets no others.
        """
        code, needed, own_folder = self._gather(modules, of_script=True)
        fields = {
            "code": code.digest,
            "pip": self._pip,
            "environment": {"python": PYTHON, "packages": needed.pins, "exact": self._packages == "exact"},
            "own_folder": own_folder,
            **({} if LINUX else {"system": NAME}),
        }
        less = code if for_guests is None else self._gather(for_guests, of_script=False)[0]
        return {code, less}, fields | ({"guest_code": less.digest} if less.digest != code.digest else {})
