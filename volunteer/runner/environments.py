"""The interpreters and packages that jobs run with.

What the node's Python already has at the right version is used as it is. The rest is installed once, into a
folder that goes first on the runner's path and that no task can write to.
"""

import contextlib
import hashlib
import importlib.util
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from packaging.markers import default_environment
from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from broker.common.messages.jobs import Environment, NodeConfig, Outcome, Prepared
from volunteer.owner.installs import node_sources
from volunteer.runner import disk
from volunteer.runner.installer import Children, Installer, InstallFailed

MOST_OF_DISK = 0.8  # of what is on offer, that environments may take
TRIED_APART = 12  # after a failure, this many packages are tried one by one, so that one spoils no others
NOT_ALLOWED = "its owner does not allow packages to be installed (volunteer join --install wheels)"
_ASK_PATH = "import sys; print(*sys.path, sep='\\n')"


class Unavailable(Exception):
    """A job's environment cannot be had here."""


@dataclass(frozen=True, eq=False)
class Interpreter:
    """A Python that can run the runner."""

    version: str
    executable: str
    path: list[str]  # where its own packages are
    variables: dict[str, str] = field(default_factory=dict)


OWN_PYTHON = Interpreter("{}.{}".format(*sys.version_info), sys.executable, sys.path)


@dataclass(frozen=True)
class Installed:
    """An environment that is ready."""

    python: Interpreter
    packages: Path | None = None
    differences: list[str] = field(default_factory=list)
    why: str = ""  # there are differences


def versions_in(folders: Iterable[str | Path]) -> dict[str, str]:
    """The version of each distribution that an import would find first."""
    versions: dict[str, str] = {}
    for folder in folders:
        with contextlib.suppress(OSError):
            for entry in os.listdir(folder):
                stem, _, kind = entry.rpartition(".")
                if kind in ("dist-info", "egg-info") and len(parts := stem.split("-")) > 1:
                    versions.setdefault(canonicalize_name(parts[0]), parts[1])
    return versions


def _unmet(texts: Iterable[str], versions: dict[str, str], python: str) -> dict[str, str]:
    """Each requirement that applies here and is not met, with what there is instead."""
    markers = {**default_environment(), "python_version": python}
    if python != OWN_PYTHON.version:
        markers["python_full_version"] = f"{python}.99"
    unmet = {}
    for text in texts:
        try:
            wanted = Requirement(text)
        except InvalidRequirement:  # such as the path of a wheel
            unmet[text] = text
            continue
        if wanted.marker and not wanted.marker.evaluate(markers):  # type: ignore[arg-type]
            continue
        version = versions.get(canonicalize_name(wanted.name))
        if version is None or wanted.url or wanted.extras or not wanted.specifier.contains(version, True):
            had = "is missing" if version is None else f"is {version}"
            unmet[text] = (
                f"{wanted.name} {had}, not {str(wanted.specifier).removeprefix('==') or 'installed'}"
            )
    return unmet


class Environments:
    """Finds or builds each environment. Its methods block, and any thread may call them."""

    def __init__(
        self,
        config: NodeConfig,
        root: Path,
        runtime: Path,
        children: Children,
        in_use: Callable[[], set[Environment]],
    ) -> None:
        self._config, self._root, self._runtime, self._in_use = config, root, runtime, in_use
        self._sources = node_sources()
        self._installer = Installer(self._sources.variables, children, may_build=config.install == "any")
        self._pythons = {OWN_PYTHON.version: OWN_PYTHON}
        self._ready: dict[Environment, Installed] = {}
        self._sizes: dict[Path, float] = {}
        self._building = threading.RLock()

    def prepare(self, environment: Environment, build: bool) -> Prepared:
        """Without `build` it is quick, and installs nothing."""
        version = environment.python or OWN_PYTHON.version
        try:
            python = self._python(version, build)
        except (InstallFailed, OSError, subprocess.SubprocessError) as error:
            return Prepared("no_python", f"it has no Python {version}, and cannot install it: {error}")
        try:
            installed = python and self._find(environment, python, build)
        except (InstallFailed, OSError) as error:
            return Prepared("failed", str(error)[:2000])
        if not installed:
            return Prepared("buildable")
        self._ready[environment] = installed
        return Prepared("ready")

    def installed(self, environment: Environment) -> Installed:
        """It is built again if it has been evicted since the broker was told that it was ready."""
        if environment not in self._ready and (prepared := self.prepare(environment, True)).state != "ready":
            raise Unavailable(f"its packages cannot be installed: {prepared.reason}")
        installed = self._ready[environment]
        if installed.packages:
            os.utime(installed.packages.parent)
        return installed

    def annotate(self, environment: Environment, outcome: Outcome) -> None:
        if (installed := self._ready.get(environment)) and installed.differences:
            outcome["differences"] = installed.differences
            if outcome["ending"] == "missing" and outcome["fault"]["type"] == "ModuleNotFoundError":
                outcome["fault"]["message"] += f" ({'; '.join(installed.differences[:5])}: {installed.why})"

    def _python(self, version: str, build: bool) -> Interpreter | None:
        if version not in self._pythons:
            folder = self._root / f"python-{version}"
            executable = self._sources.pythons.get(version)
            if executable is None:
                if not (folder / "done").exists():
                    if self._config.install == "none":
                        raise InstallFailed(NOT_ALLOWED)
                    if not build:
                        return None
                    self._build(folder, lambda room: self._installer.python(version, folder, room))
                executable = str(next(folder.glob(f"python/*/bin/python{version}"), folder))
            listed = subprocess.run(
                [executable, "-I", "-c", _ASK_PATH], capture_output=True, text=True, timeout=60
            )
            listed.check_returncode()
            variables = {"PYTHONPATH": self._runtime_folder(), "PYTHONNOUSERSITE": "1"}
            variables["PATH"] = os.pathsep.join(
                [os.path.dirname(executable), os.environ.get("PATH", os.defpath)]
            )
            self._pythons[version] = Interpreter(version, executable, listed.stdout.splitlines(), variables)
        return self._pythons[version]

    def _runtime_folder(self) -> str:
        """The runner's own code and nothing else of the node's, which is built for another Python."""
        self._runtime.mkdir(exist_ok=True)
        for name in ("broker", "volunteer", "cloudpickle"):
            spec = importlib.util.find_spec(name)
            assert spec and spec.origin
            with contextlib.suppress(FileExistsError):
                (self._runtime / name).symlink_to(Path(spec.origin).parent)
        return str(self._runtime)

    def _find(self, environment: Environment, python: Interpreter, build: bool) -> Installed | None:
        own = versions_in(python.path)
        listed = _unmet(environment.pip, own, python.version)
        pinned = _unmet(environment.packages, own, python.version)
        folder, why = None, NOT_ALLOWED
        if self._config.install == "none" and listed:
            raise InstallFailed(NOT_ALLOWED)
        if not self._config.network and any("/" in text for text in (*listed, *pinned)):
            raise InstallFailed(
                "its owner keeps tasks off the network, so it installs only from its own index"
            )
        if self._config.install != "none" and (listed or pinned):
            pip = list(environment.pip) if listed else []
            name = hashlib.sha256(repr((python.version, pip, list(pinned))).encode()).hexdigest()[:16]
            folder, why = self._root / name, ""
            if not (folder / "done").exists():
                if not build:
                    return None
                pins = list(environment.packages if listed else pinned)
                why = self._build(
                    folder, lambda room: self._install(python, pip, pins, self._root / name, room)
                )
            pinned = _unmet(environment.packages, own | versions_in([folder / "packages"]), python.version)
        if pinned and environment.exact:
            raise InstallFailed(f"{'; '.join(list(pinned.values())[:5])}: {why}")
        return Installed(python, folder and folder / "packages", list(pinned.values()), why)

    def _install(
        self, python: Interpreter, pip: list[str], pins: list[str], folder: Path, room: float
    ) -> str:
        """Returns why some of the pins are left out, if so. Nothing of `pip` may be."""

        def install(requirements: list[str]) -> str:
            try:
                self._installer.packages(python.executable, requirements, folder, room, alone=not pip)
            except InstallFailed as error:
                return str(error)
            return ""

        why = install([*pip, *pins])
        if why and pip and (failure := install(pip) if pins else why):
            raise InstallFailed(failure)
        if why and not pip and 1 < len(pins) <= TRIED_APART:
            for pin in pins:
                install([pin])
        return why

    def _build(self, folder: Path, install: Callable[[float], str | None]) -> str:
        """One that lacks something is used, but not marked done, so the next start tries again."""
        with self._building:
            if (folder / "done").exists() or folder in self._sizes:
                return "an earlier install failed" * (not (folder / "done").exists())
            disk.remove(folder)
            most = MOST_OF_DISK * self._config.disk
            self.evict(self.size() - most / 2)
            try:
                why = install(most - self.size()) or ""
            except BaseException:
                disk.remove(folder)
                raise
            if not why:
                (folder / "done").touch()
            self._sizes[folder] = disk.folder_size(folder)
            return why

    def size(self) -> float:
        """MB, with those left by earlier runs. One that is being built is not counted."""
        for done in self._root.glob("*/done"):
            if done.parent not in self._sizes:
                self._sizes[done.parent] = disk.folder_size(done.parent)
        return sum(self._sizes.values())

    def evict(self, wanted: float) -> None:
        """Free about this many MB, from the environments that have gone unused for longest."""
        used = {one.packages.parent for e in self._in_use() if (one := self._ready.get(e)) and one.packages}
        unused = [
            folder for folder in list(self._sizes) if folder not in used and "python-" not in folder.name
        ]
        for folder in sorted(unused, key=os.path.getmtime):
            if wanted <= 0:
                return
            for environment, one in list(self._ready.items()):
                if one.packages == folder / "packages":
                    del self._ready[environment]
            wanted -= self._sizes.pop(folder)
            disk.remove(folder)
