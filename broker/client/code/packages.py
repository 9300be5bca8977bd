"""Finding the installed distributions that some modules come from, with their dependencies."""

import contextlib
import functools
import json
import os
import re
import sys
from collections.abc import Iterable
from importlib.metadata import PathDistribution
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

import msgspec
import psutil
from packaging.markers import Marker
from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name
from packaging.version import InvalidVersion, Version

from broker.client.code.local_modules import OWN_PACKAGES, USES_PLUGINS, target_folders
from broker.client.code.pitfalls import warn_of_upgrade
from broker.common.errors import InputError
from broker.common.messages.manifest import Name, Package
from broker.common.text.spelling import quote

Packages = Literal["auto", "exact", "all", "none"]
Folders = tuple[tuple[str, int], ...]  # see `site_folders`

ON_EVERY_RUNNER = frozenset({"fog-broker", "cloudpickle"})  # every runner has them
LARGEST_LOCAL = 20e6  # bytes; a larger distribution that no index has is named like any other
_EXTRA = re.compile(r'extra == "([^"]+)"')
_NO_PLUGINS = frozenset({"console_scripts", "gui_scripts"})  # groups of entry points


def check_packages(packages: object) -> Packages:
    for choice in ("auto", "exact", "all", "none"):
        if packages == choice:
            return choice
    hint = "; list requirements in pip=[...]" if isinstance(packages, list | tuple) else ""
    raise InputError(f"packages must be 'auto', 'exact', 'all' or 'none', not {quote(packages)}{hint}")


class Needed(NamedTuple):
    """What a node needs for some modules."""

    pins: list[str]
    local: list[Path]  # files and folders of distributions that no index has, to travel as code
    editable: frozenset[str] = frozenset()  # modules that travel as the user's own do


class Distribution:
    """A distribution that is installed on the submitter's machine."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._metadata = folder, PathDistribution(folder)
        self.name = canonicalize_name(folder.stem.partition("-")[0])

    @functools.cached_property
    def version(self) -> str:
        return self.folder.stem.split("-")[1] if "-" in self.folder.stem else self._metadata.version

    @functools.cached_property
    def record(self) -> str:
        listed = self._metadata.read_text("RECORD")
        return "\n" + (listed or (self._metadata.read_text("top_level.txt") or "").replace("\n", "/\n"))

    def provides(self, module: str) -> bool:
        if self.origin == "editable":
            return module in self.editable_modules
        return f"\n{module}/" in self.record or f"\n{module}." in self.record

    @functools.cached_property
    def top_level(self) -> set[str]:
        return set(re.findall(r"\n([\w.-]+)[/,]", self.record)) - {"..", "__pycache__"}

    @functools.cached_property
    def modules(self) -> list[str]:
        """Its top-level modules; and in a namespace package, which others may share, those below it."""
        if self.origin == "editable":
            return sorted(name for name in self.editable_modules if name.isidentifier())
        found, namespaces = [], [""]
        for above in namespaces:
            if above and above[:-1].replace("/", ".").count(".") > 2:
                break
            entries = re.findall(rf"\n{above}(\w+)(/|\.py,|[\w.-]*\.(?:so|pyd),)", self.record)
            for name, after in dict.fromkeys(entries):
                folder = f"\n{above}{name}/"
                if after != "/" or f"{folder}__init__." in self.record or f"{folder}\n" in self.record:
                    found.append(f"{above}{name}".replace("/", "."))
                elif name != "__pycache__":
                    namespaces.append(folder[1:])
        return sorted({name for name in found if len(name) <= 100} - sys.stdlib_module_names)

    @functools.cached_property
    def plugins(self) -> tuple[frozenset[str], str]:
        """The groups of its entry points, other than commands; and if it has any, the text of them all."""
        text = self._metadata.read_text("entry_points.txt") or ""
        groups = frozenset(re.findall(r"(?m)^\[(.+)\]", text)) - _NO_PLUGINS
        return groups, text if groups else ""

    @functools.cached_property
    def requires(self) -> list[str]:
        text = (self._metadata.read_text("METADATA") or "").partition("\n\n")[0]
        return re.findall(r"(?m)^Requires-Dist: (.*)", text) if text else self._metadata.requires or []

    @functools.cached_property
    def requirements(self) -> list[Requirement]:
        found = []
        for line in self.requires:
            with contextlib.suppress(InvalidRequirement):
                found.append(Requirement(line))
        return found

    @functools.cached_property
    def editable_modules(self) -> frozenset[str]:
        """The top-level modules of an editable install.

        Few build tools list them, so they are looked for in the folders that its `.pth` files name.
        """
        if listed := (self._metadata.read_text("top_level.txt") or "").split():
            return frozenset(listed)
        folders: list[str] = []
        for name in self.top_level:
            if name.endswith(".pth"):
                with contextlib.suppress(OSError, ValueError):
                    folders += filter(os.path.isdir, (self.folder.parent / name).read_text().splitlines())
        own, project = self.name.replace("-", "_"), url2pathname(urlsplit(self._direct["url"]).path)
        found = {path.parent.name for folder in folders for path in Path(folder).glob("*/__init__.py")}
        # Beside a project's package, its own folder holds others, such as its tests.
        return frozenset({own} if own in found and project in folders else found | {own})

    @functools.cached_property
    def _direct(self) -> dict[str, Any]:
        """The contents of its `direct_url.json`, which are empty if it came from an index."""
        with contextlib.suppress(ValueError):
            if isinstance(direct := json.loads(self._metadata.read_text("direct_url.json") or "{}"), dict):
                return direct if "url" in direct else {}
        return {}

    @functools.cached_property
    def origin(self) -> Literal["index", "editable", "local"]:
        if self.is_vendored:
            return "local"
        if not self._direct or (self._metadata.read_text("INSTALLER") or "").strip() == "conda":
            return "index"
        if self._direct.get("dir_info", {}).get("editable"):
            return "editable"
        return "local" if self._is_small else "index"

    @property
    def _is_small(self) -> bool:
        return sum(map(int, re.findall(r",(\d+)\r?$", self.record, re.MULTILINE))) <= LARGEST_LOCAL

    @functools.cached_property
    def is_vendored(self) -> bool:
        """Pure Python from `pip --target`. It travels as it lies, since its user may have edited it."""
        pure = not re.search(r"\.(so|pyd|dylib|dll)[.,]", self.record)
        return not self.folder.parent.name.endswith("-packages") and pure and self._is_small

    @property
    def has_index(self) -> bool:
        return self.origin == "index" or (self.is_vendored and not self._direct)


@functools.lru_cache(maxsize=4)
def _installed(folders: Folders) -> dict[str, Distribution]:
    found: dict[str, Distribution] = {}
    for folder, _ in folders:
        for entry in os.listdir(folder):
            if entry.endswith(".dist-info") or (entry.endswith(".egg-info") and folder.endswith("-packages")):
                distribution = Distribution(Path(folder, entry))
                found.setdefault(distribution.name, distribution)
    return found


def site_folders() -> Folders:
    """The folders of installed packages, with their modification times so that an install is noticed."""
    found, targets = [], dict(target_folders())
    for folder in sys.path:
        if folder.endswith("-packages"):
            with contextlib.suppress(OSError):
                found.append((folder, os.stat(folder).st_mtime_ns))
        elif targets and (real := os.path.realpath(folder)) in targets:
            found.append((real, hash(targets[real])))
    return tuple(found)


@functools.lru_cache(maxsize=1)
def installed_packages(folders: Folders) -> dict[str, Package]:
    """For the manifest."""
    found: dict[str, Package] = {}
    for name, one in sorted(_installed(folders).items()):
        with contextlib.suppress(Exception):  # one damaged install must not stop every submit
            requires = [text for text in one.requires if "extra" not in text.partition(";")[2]]
            package = Package(one.version, one.modules, requires, one.plugins[1], one.has_index)
            found |= msgspec.convert({name: msgspec.to_builtins(package)}, dict[Name, Package])
    return {name: package for name, package in found.items() if name not in ON_EVERY_RUNNER}


def vendored_for(modules: frozenset[str], folders: Folders) -> Needed:
    """What travels even with `packages="none"`, as the user's own modules do."""
    has_targets = not all(folder.endswith("-packages") for folder, _ in folders)
    local = needed_for(modules, (), folders).local if has_targets else []
    return Needed([], [path for path in local if not path.parent.name.endswith("-packages")])


@functools.lru_cache(maxsize=64)
def needed_for(
    modules: frozenset[str], listed: tuple[str, ...], folders: Folders, everything: bool = False
) -> Needed:
    """What a node needs in order to import `modules`, or else `everything` that is installed.

    `listed` are the requirements that the user gave, which take the place of this machine's versions.
    """
    modules -= sys.stdlib_module_names | {"__main__", *OWN_PACKAGES, "cloudpickle"}
    if not modules and not everything:
        return Needed([], [])
    installed = _installed(folders)
    skipped = ON_EVERY_RUNNER | {
        canonicalize_name(found[0]) for text in listed if (found := re.match(r"[\w.-]+", text))
    }
    # A name, one of its extras, and the markers that must all hold for it to be wanted.
    waiting: list[tuple[str, str, frozenset[str]]] = []
    for module in modules:
        likely = installed.get(canonicalize_name(module))
        among = [likely] if likely and likely.provides(module) else installed.values()
        providers = [one for one in among if one.provides(module)]
        waiting += [(one.name, "", frozenset()) for one in providers]
        if len(providers) == 1:
            _check_version(module, providers[0])
    for one in installed.values():
        if everything or (not one.has_index and _may_plug_into(one, modules)):
            waiting.append((one.name, "", frozenset()))
    markers: dict[str, set[frozenset[str]]] = {}
    foreign: dict[str, None] = {}  # requirements for other platforms, so not installed here
    seen = set()
    while waiting:
        name, extra, under = entry = waiting.pop()
        if entry in seen or name in skipped:
            continue
        seen.add(entry)
        markers.setdefault(name, set()).add(under)
        for requirement, marker in _dependencies(installed[name], extra):
            other, all_of = canonicalize_name(requirement.name), under | ({marker} - {""})
            if other in installed:
                waiting += [(other, wanted, all_of) for wanted in ("", *requirement.extras)]
            elif marker and other not in skipped and not Marker(marker).evaluate():
                foreign[f"{other}{requirement.specifier}{_condition({all_of})}"] = None
    pins, local, editable = sorted(foreign), [], set[str]()
    for name, alternatives in sorted(markers.items()):
        distribution = installed[name]
        if distribution.origin == "index":
            pins.append(f"{name}=={distribution.version}{_condition(alternatives)}")
        elif distribution.origin == "local":
            local += [distribution.folder.parent / entry for entry in sorted(distribution.top_level)]
        else:
            local.append(distribution.folder)  # many a package asks `importlib.metadata` for its version
            editable |= distribution.editable_modules
    return Needed(pins, local, frozenset(editable))


def _check_version(module: str, installed: Distribution) -> None:
    """A notebook often installs over what it has imported."""
    with contextlib.suppress(AttributeError, KeyError, OSError, TypeError, InvalidVersion):
        if installed.origin == "index" and installed.folder.stat().st_ctime > psutil.Process().create_time():
            loaded = object.__getattribute__(sys.modules[module], "__dict__")["__version__"]
            numbers = zip(Version(loaded).release, Version(installed.version).release, strict=False)
            if any(mine != theirs for mine, theirs in numbers):  # some wheels add a number of their own
                warn_of_upgrade(module, loaded, installed.version)


def _may_plug_into(distribution: Distribution, modules: frozenset[str]) -> bool:
    """For one that no index has. A node could not fetch it once a task has found its entry points."""
    groups = distribution.plugins[0] - {"pytest11"}
    hosts = {
        *(re.split(r"[.]", group)[0] for group in groups),
        *(re.split(r"[._]", group)[0] for group in groups),
    }
    return bool(groups) and (USES_PLUGINS in modules or not hosts.isdisjoint(modules))


def _condition(alternatives: set[frozenset[str]]) -> str:
    least = [one for one in alternatives if not any(other < one for other in alternatives)]
    texts = sorted(" and ".join(f"({marker})" for marker in sorted(one)) for one in least)
    return "; " + " or ".join(texts) if all(texts) else ""


def _dependencies(distribution: Distribution, extra: str) -> Iterable[tuple[Requirement, str]]:
    """The distribution's requirements, each with the part of its marker that a node must evaluate."""
    for requirement in distribution.requirements:
        marker = str(requirement.marker or "")
        extras = _EXTRA.findall(marker)
        if extras and canonicalize_name(extra) not in map(canonicalize_name, extras):
            continue
        if re.search("platform|os_name", _EXTRA.sub("", marker)):
            yield requirement, _EXTRA.sub('os_name != ""', re.sub(f" and {_EXTRA.pattern}$", "", marker))
        elif not requirement.marker or requirement.marker.evaluate({"extra": [*extras, ""][0]}):
            yield requirement, ""  # the node will run the same version of Python
