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

from packaging.markers import Marker
from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from broker.common.errors import InputError
from broker.common.spelling import quote

Packages = Literal["auto", "exact", "none"]

OURS = frozenset({"fog-broker", "cloudpickle"})  # every runner has them
LARGEST_LOCAL = 20e6  # bytes; a larger distribution that no index has is named like any other
_EXTRA = re.compile(r'extra == "([^"]+)"')
_FOR_DEVELOPERS = re.compile("test|dev|doc|bench|example|lint|build|all|typ|maint|install")


def check_packages(packages: object) -> Packages:
    for choice in ("auto", "exact", "none"):
        if packages == choice:
            return choice
    hint = "; list requirements in pip=[...]" if isinstance(packages, list | tuple) else ""
    raise InputError(f"packages must be 'auto', 'exact' or 'none', not {quote(packages)}{hint}")


class Needed(NamedTuple):
    """What a node needs for some modules."""

    pins: list[str]
    local: list[Path]  # files and folders of distributions that no index has, to travel as code
    editable: frozenset[str] = frozenset()  # modules that travel as the user's own do


class Distribution:
    """One that is installed here."""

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
    def requirements(self) -> list[Requirement]:
        text = (self._metadata.read_text("METADATA") or "").partition("\n\n")[0]
        found = []
        for line in re.findall(r"(?m)^Requires-Dist: (.*)", text) if text else self._metadata.requires or ():
            with contextlib.suppress(InvalidRequirement):
                found.append(Requirement(line))
        return found

    @functools.cached_property
    def editable_modules(self) -> frozenset[str]:
        """Few build tools list them, so they are looked for where its path files lead."""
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
        """Where it came from, if not from an index."""
        with contextlib.suppress(ValueError):
            if isinstance(direct := json.loads(self._metadata.read_text("direct_url.json") or "{}"), dict):
                return direct if "url" in direct else {}
        return {}

    @functools.cached_property
    def origin(self) -> Literal["index", "editable", "local"]:
        if not self._direct or (self._metadata.read_text("INSTALLER") or "").strip() == "conda":
            return "index"
        if self._direct.get("dir_info", {}).get("editable"):
            return "editable"
        size = sum(map(int, re.findall(r",(\d+)\r?$", self.record, re.MULTILINE)))
        return "local" if size <= LARGEST_LOCAL else "index"


@functools.lru_cache(maxsize=4)
def _installed(folders: tuple[tuple[str, int], ...]) -> dict[str, Distribution]:
    found: dict[str, Distribution] = {}
    for folder, _ in folders:
        for entry in os.listdir(folder):
            if entry.endswith((".dist-info", ".egg-info")):
                distribution = Distribution(Path(folder, entry))
                found.setdefault(distribution.name, distribution)
    return found


def _site_folders() -> tuple[tuple[str, int], ...]:
    """With the time of each one's last change, so that a package installed meanwhile is noticed."""
    found = []
    for folder in sys.path:
        if folder.endswith("-packages"):
            with contextlib.suppress(OSError):
                found.append((folder, os.stat(folder).st_mtime_ns))
    return tuple(found)


def needed_for(modules: frozenset[str], listed: tuple[str, ...]) -> Needed:
    """`listed` are requirements that the user gave, which take the place of this machine's versions."""
    modules -= sys.stdlib_module_names | {"__main__", "broker", "volunteer", "cloudpickle"}
    return _needed(modules, listed, _site_folders()) if modules else Needed([], [])


@functools.lru_cache(maxsize=64)
def _needed(modules: frozenset[str], listed: tuple[str, ...], folders: tuple[tuple[str, int], ...]) -> Needed:
    installed = _installed(folders)
    skipped = OURS | {canonicalize_name(found[0]) for text in listed if (found := re.match(r"[\w.-]+", text))}
    # A name, one of its extras, and the markers that must all hold for it to be wanted.
    waiting: list[tuple[str, str, frozenset[str]]] = []
    for module in modules:
        likely = installed.get(canonicalize_name(module))
        among = [likely] if likely and likely.provides(module) else installed.values()
        waiting += [(one.name, "", frozenset()) for one in among if one.provides(module)]
    markers: dict[str, set[frozenset[str]]] = {}
    foreign: dict[str, None] = {}  # requirements for other platforms, so not installed here
    seen = set()
    while waiting:
        name, extra, under = entry = waiting.pop()
        if entry in seen or name in skipped:
            continue
        seen.add(entry)
        markers.setdefault(name, set()).add(under)
        for requirement, marker in _dependencies(installed[name], extra, installed):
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


def _condition(alternatives: set[frozenset[str]]) -> str:
    least = [one for one in alternatives if not any(other < one for other in alternatives)]
    texts = sorted(" and ".join(f"({marker})" for marker in sorted(one)) for one in least)
    return "; " + " or ".join(texts) if all(texts) else ""


def _dependencies(
    distribution: Distribution, extra: str, installed: dict[str, Distribution]
) -> Iterable[tuple[Requirement, str]]:
    """Each with what its marker says of the platform, which only a node can judge.

    An optional one counts if this process has imported it, as pandas does PyArrow where it finds it.
    """
    for requirement in distribution.requirements:
        marker = str(requirement.marker or "")
        extras = _EXTRA.findall(marker)
        if extras and canonicalize_name(extra) not in map(canonicalize_name, extras):
            optional = installed.get(canonicalize_name(requirement.name))
            if not optional or all(map(_FOR_DEVELOPERS.search, extras)):
                continue
            if not any(top.partition(".")[0] in sys.modules for top in optional.top_level):
                continue
        if re.search("platform|os_name", _EXTRA.sub("", marker)):
            yield requirement, _EXTRA.sub('os_name != ""', re.sub(f" and {_EXTRA.pattern}$", "", marker))
        elif not requirement.marker or requirement.marker.evaluate({"extra": [*extras, ""][0]}):
            yield requirement, ""  # the node's Python is this one
