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
from typing import Literal, NamedTuple

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from broker.common.errors import InputError
from broker.common.spelling import quote

Packages = Literal["auto", "exact", "none"]

OURS = frozenset({"fog-broker", "cloudpickle"})  # every runner has them
LARGEST_LOCAL = 20e6  # bytes; a larger distribution that no index has is named like any other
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
    def origin(self) -> Literal["index", "editable", "local"]:
        direct = json.loads(self._metadata.read_text("direct_url.json") or "null")
        if not direct or (self._metadata.read_text("INSTALLER") or "").strip() == "conda":
            return "index"
        if direct.get("dir_info", {}).get("editable"):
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
    waiting: list[
        tuple[str, str, str]
    ] = []  # a name, one of its extras, and the marker that it is wanted under
    for module in modules:
        likely = installed.get(canonicalize_name(module))
        providers = [likely] if likely and (likely.provides(module) or likely.origin == "editable") else []
        waiting += [
            (one.name, "", "") for one in providers or installed.values() if providers or one.provides(module)
        ]
    markers: dict[str, set[str]] = {}
    seen = set()
    while waiting:
        name, extra, marker = entry = waiting.pop()
        if entry not in seen and name not in skipped:
            seen.add(entry)
            markers.setdefault(name, set()).add(marker)
            if name in installed:
                waiting += _dependencies(installed[name], extra, marker, installed)
    pins, local = [], []
    for name, under in sorted(markers.items()):
        distribution = installed.get(name)
        condition = "" if "" in under else "; " + " or ".join(f"({marker})" for marker in sorted(under))
        if distribution is None:
            pins += [name + condition] * bool(condition)  # for another platform than this one
        elif distribution.origin == "index":
            pins.append(f"{name}=={distribution.version}{condition}")
        elif distribution.origin == "local":
            local += [distribution.folder.parent / entry for entry in sorted(distribution.top_level)]
    return Needed(pins, local)


def _dependencies(
    distribution: Distribution, extra: str, inherited: str, installed: dict[str, Distribution]
) -> Iterable[tuple[str, str, str]]:
    """An optional one counts if this process has imported it, as pandas does PyArrow where it finds it."""
    for requirement in distribution.requirements:
        name, marker = canonicalize_name(requirement.name), str(requirement.marker or "")
        if extras := re.findall(r'extra == "([^"]+)"', marker):
            optional = installed.get(name) if not all(map(_FOR_DEVELOPERS.search, extras)) else None
            loaded = optional and any(top.partition(".")[0] in sys.modules for top in optional.top_level)
            if not loaded and extra not in extras:
                continue
            marker = ""
        elif requirement.marker and not re.search(
            "platform|os_name", marker
        ):  # the node's Python is this one
            if not requirement.marker.evaluate():
                continue
            marker = ""
        for wanted in ("", *requirement.extras):
            yield name, wanted, marker or inherited
