"""What a batch's tasks need on their nodes: the user's code, the manifest of this machine, and packages."""

import codecs
import functools
import hashlib
import io
import locale
import os
import sys
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from broker.client.code import imported
from broker.client.code.derived_values import derived_changes
from broker.client.code.extensions import extensions_of
from broker.client.code.local_modules import COMPUTES_IMPORTS, USES_FILES, working_folder
from broker.client.code.packages import (
    Folders,
    Needed,
    Packages,
    installed_packages,
    needed_for,
    site_folders,
    vendored_for,
)
from broker.client.code.shipping import Bundle, CodeShipper
from broker.client.code.stamps import Seen
from broker.common.messages.codec import encode_line
from broker.common.messages.manifest import MANIFEST, Manifest
from broker.common.pickling.module_state import Change
from broker.common.system import LINUX, NAME, clock

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Code(NamedTuple):
    """A zip of the user's modules and the manifest."""

    data: bytes
    digest: str

    def checksums(self) -> dict[str, int]:
        with zipfile.ZipFile(io.BytesIO(self.data)) as archive:
            return {entry.filename: entry.CRC for entry in archive.infolist()}


def first_change(before: set[Code], after: set[Code]) -> str | None:
    """Names something that `before` holds, and that is different or gone `after`. New files do not count."""
    if before == after:
        return None
    old, new = ({item for code in codes for item in code.checksums().items()} for codes in (before, after))
    name = min((name for name, _ in old - new), default=None)
    return "the time zone, or an installed package," if name == MANIFEST else name


@functools.lru_cache(maxsize=4)
def _with_manifest(modules: bytes | None, manifest: bytes) -> Code:
    with zipfile.ZipFile(buffer := io.BytesIO(modules or b""), "a") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), manifest, zipfile.ZIP_DEFLATED)
    return Code(data := buffer.getvalue(), hashlib.sha256(data).hexdigest())


_system_time_zone = functools.cache(clock.own_zone)


def _text_encoding() -> str:
    name = codecs.lookup(locale.getpreferredencoding(False)).name
    return "utf-8" if name == "ascii" else name


@functools.lru_cache(maxsize=4)
def _manifest(folders: Folders, zone: str) -> bytes:
    zone = zone if zone.isascii() and zone.isprintable() else ""
    return encode_line(Manifest(1, installed_packages(folders), zone, _text_encoding()))


class _Process(NamedTuple):
    """What the code and the manifest depend on, besides the user's files."""

    site_folders: Folders
    zone: str
    path: tuple[str, ...]

    @classmethod
    def now(cls) -> "_Process":
        zone = os.environ.get("TZ") or _system_time_zone()
        return cls(site_folders(), zone, (working_folder(), *sys.path))


class Needs:
    """Works them out for one batch. It looks at each file once, until it is told to look again."""

    def __init__(
        self, shipper: CodeShipper, pip: Sequence[str], roots: Sequence[Path], packages: Packages
    ) -> None:
        self._shipper, self._pip, self._roots, self._packages = shipper, tuple(pip), roots, packages
        self.look_again()

    def look_again(self) -> None:
        self._seen, self._process = Seen(), _Process.now()

    def may_have_changed(self) -> bool:
        """Whether any of the things that it has looked at may be different now."""
        return self._seen.may_have_changed() or self._process != _Process.now()

    def _collect(self, modules: Iterable[str], of_script: bool, installed: Sequence[Path] = ()) -> Bundle:
        return self._shipper.collect(self._roots, modules, installed, of_script, self._seen)

    def script_state(self, modules: frozenset[str]) -> tuple[list[str], list[Change]]:
        """For a task that imports these modules: those to import first, and what the script has changed."""
        records, bundle = imported.records(), self._collect(modules, of_script=False)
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

    def _gather(self, modules: set[str], of_script: bool) -> tuple[Code, Needed, bool]:
        bundle, folders = self._collect(modules, of_script), self._process.site_folders
        if self._packages == "none":
            needed, folders = vendored_for(bundle.imported, folders), ()
        else:
            needed = needed_for(bundle.imported, self._pip, folders, everything := self._packages == "all")
            if needed.editable - bundle.imported:  # editable modules that only another package imports
                bundle = self._collect(modules | needed.editable, of_script)
                needed = needed_for(bundle.imported, self._pip, folders, everything)
        whole = self._collect(modules | needed.editable, of_script, needed.local) if needed.local else bundle
        manifest = _manifest(folders, self._process.zone)
        return _with_manifest(whole.data, manifest), needed, USES_FILES in bundle.imported

    @property
    def stated(self) -> tuple[Sequence[str], str]:
        """What the user has said of packages."""
        return self._pip, self._packages

    def only_for(self, modules: set[str], for_guests: bool) -> Code:
        """Without the script's other modules, unless these import one by a name that they compute."""
        computes = COMPUTES_IMPORTS in self._collect(modules, of_script=False).imported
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
