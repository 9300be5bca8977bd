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
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from broker.common.messages.jobs import Environment, NodeConfig, Outcome, Prepared
from volunteer.owner.installs import node_sources
from volunteer.runner import disk
from volunteer.runner.installer import Children, Installer, InstallFailed, InstallStopped
from volunteer.runner.requirements import blamed, unmet, versions_in

MOST_OF_DISK = 0.8  # of what is on offer, that environments may take
NOT_ALLOWED = "its owner does not allow packages to be installed (volunteer join --install wheels)"
_ASK_PATH = "import sys; print(*sys.path, sep='\\n')"


class Unavailable(Exception):
    """A job's environment cannot be had here."""


class NoPython(InstallFailed):
    """Not of the version that was asked for."""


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
    differences: tuple[str, ...] = ()
    why: str = ""  # there are differences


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
        self._installer = Installer(config, self._sources, children, self._make_room)
        self._pythons = {OWN_PYTHON.version: OWN_PYTHON}
        self._ready: dict[Environment, Installed] = {}
        self._sizes: dict[Path, float] = {}  # MB in each folder, but for one that is being built
        self._building, self._lock = threading.Lock(), threading.RLock()
        for folder in root.glob("*"):
            if (folder / "done").exists():
                self._sizes[folder] = disk.folder_size(folder)
            else:
                disk.remove(folder)

    def prepare(self, environment: Environment, build: bool) -> Prepared:
        """Without `build` it is quick, and installs nothing.

        One that is ready has a reason if an install failed, and asking again then tries again.
        """
        try:
            installed = self._prepare(environment, build)
        except NoPython as error:
            return Prepared("no_python", str(error)[:2000])
        except (InstallFailed, OSError) as error:
            return Prepared("failed", str(error)[:2000])
        if installed is None:
            return Prepared("buildable")
        return Prepared("ready", "" if installed.why == NOT_ALLOWED else installed.why[:2000])

    def installed(self, environment: Environment) -> Installed:
        """It is built again if it has been evicted since the broker was told that it was ready."""
        with self._lock:
            installed = self._ready.get(environment)
            if installed and installed.packages:
                try:
                    os.utime(installed.packages.parent)
                except FileNotFoundError:  # the owner has cleared it away
                    self._sizes.pop(installed.packages.parent, None)
                    installed = None
            if installed:
                return installed
        try:
            installed = self._prepare(environment, True)
        except InstallFailed as error:
            raise Unavailable(f"its packages cannot be installed: {error}") from None
        assert installed
        return installed

    def _prepare(self, environment: Environment, build: bool) -> Installed | None:
        version = environment.python or OWN_PYTHON.version
        try:
            python = self._python(version, build)
        except (InstallFailed, OSError, subprocess.SubprocessError) as error:
            raise NoPython(f"it has no Python {version}, and cannot install it: {error}") from None
        installed = self._find(environment, python, build) if python else None
        with self._lock:
            if installed and installed.packages and not self._holds(installed.packages.parent):
                installed = None  # evicted just now
            elif installed:
                self._ready[environment] = installed
        return self._prepare(environment, build) if build and not installed else installed

    def annotate(self, environment: Environment, outcome: Outcome) -> None:
        if (installed := self._ready.get(environment)) and installed.differences:
            outcome["differences"] = list(installed.differences)
            if outcome["ending"] == "missing" and outcome["fault"]["type"] == "ModuleNotFoundError":
                absent = sorted(installed.differences, key=lambda text: not text.endswith("missing"))
                outcome["fault"]["message"] += f" ({'; '.join(absent[:5])}: {installed.why})"

    def _python(self, version: str, build: bool) -> Interpreter | None:
        if version not in self._pythons:
            executable = self._sources.pythons.get(version)
            if executable is None:
                if (folder := self._built(f"python{version}")) is None:
                    if self._config.install == "none":
                        raise InstallFailed(NOT_ALLOWED)
                    if not build:
                        return None
                    folder, _ = self._build(f"python{version}", partial(self._installer.python, version))
                executable = str(next(folder.glob(f"python/*/bin/python{version}"), folder))
            listed = subprocess.run(
                [executable, "-I", "-c", _ASK_PATH], capture_output=True, text=True, timeout=60
            )
            listed.check_returncode()
            variables = {"PYTHONPATH": self._runtime_folder(), "PYTHONNOUSERSITE": "1"}
            variables["PATH"] = os.pathsep.join(
                [os.path.dirname(executable), os.environ.get("PATH", os.defpath)]
            )
            found = Interpreter(version, executable, listed.stdout.splitlines(), variables)
            self._pythons.setdefault(version, found)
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
        versions = versions_in(python.path)
        listed = unmet(environment.pip, versions, python.version)
        differing = unmet(environment.packages, versions, python.version)
        folder, why = None, NOT_ALLOWED
        if self._config.install == "none" and listed:
            raise InstallFailed(NOT_ALLOWED)
        if not self._config.network and any("/" in text for text in (*listed, *differing)):
            raise InstallFailed(
                "its owner keeps tasks off the network, so it installs only from its own index"
            )
        if self._config.install != "none" and (listed or differing):
            pip = list(environment.pip) if listed else []
            # The submitter's pins are all that is needed, unless one is for a platform that it does not have.
            alone = not pip and all("==" in pin for pin in differing)
            pins = list(differing if alone else unmet(environment.packages, {}, python.version))
            name = hashlib.sha256(repr((python.version, pip, pins)).encode()).hexdigest()[:16]
            folder, why = self._built(name), ""
            if folder is None:
                if not build:
                    return None
                install = partial(self._install, python, pip, pins, alone, environment.exact)
                folder, why = self._build(name, install)
            versions |= versions_in([folder / "packages"])
            differing = unmet(environment.packages, versions, python.version)
        if differing and environment.exact:
            raise InstallFailed(f"{'; '.join(list(differing.values())[:5])}: {why}")
        return Installed(python, folder and folder / "packages", tuple(differing.values()), why)

    def _install(
        self, python: Interpreter, pip: list[str], pins: list[str], alone: bool, exact: bool, folder: Path
    ) -> str:
        """A pin that cannot be had is left out, and spoils no others. Returns why, if any was."""
        reasons = []
        while pip or pins:
            try:
                self._installer.packages(python.executable, [*pip, *pins], folder, alone)
                self._installer.compile(python.executable, folder)
                break
            except (InstallFailed, OSError) as error:
                disk.clear(folder)
                culprits = [] if isinstance(error, InstallStopped) else blamed(pins, str(error))
                if exact and not pip:
                    raise InstallFailed(f"{', '.join((culprits or pins)[:5])}: {error}") from None
                if exact or not pins:
                    raise
                reasons.append(str(error))
                # For a build such as torch 2.1+cpu, which few indexes have, the plain release is nearest.
                plain = [pin.partition("+")[0] for pin in culprits if "+" in pin]
                pins = [pin for pin in pins if pin not in culprits] + plain if culprits else []
                alone = alone and not plain
        return " ".join(reasons)[:1500]

    def _holds(self, folder: Path) -> bool:
        if folder not in self._sizes and (folder / "done").exists():  # an earlier agent finished it late
            self._sizes[folder] = disk.folder_size(folder)
        return folder in self._sizes

    def _built(self, name: str) -> Path | None:
        return next((done.parent for done in self._root.glob(f"{name}-*/done")), None)

    def _build(self, name: str, install: Callable[[Path], str | None]) -> tuple[Path, str]:
        """Always in a new folder, so that none changes under a task.

        One that lacks something is used, but is not marked done.
        """
        with self._building:
            if folder := self._built(name):
                return folder, ""
            self._root.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self._root))
            try:
                why = install(folder) or ""
            except BaseException:
                disk.remove(folder)
                raise
            size = disk.folder_size(folder)
            with self._lock:
                self._sizes[folder] = size
                if not why:
                    (folder / "done").touch()
            return folder, why

    def _make_room(self, size: float) -> float:
        most = MOST_OF_DISK * self._config.disk
        self.evict(self.size() + size - most)
        return most - self.size()

    def size(self) -> float:
        """In MB."""
        with self._lock:
            return sum(self._sizes.values())

    def evict(self, wanted: float) -> None:
        """Free about this many MB, from the environments that have gone unused for longest."""
        if wanted <= 0:
            return
        in_use, gone = self._in_use(), []
        with self._lock:
            used = {one.packages.parent for e in in_use if (one := self._ready.get(e)) and one.packages}
            unused = [one for one in self._sizes if one not in used and not one.name.startswith("python")]
            for folder in sorted(unused, key=_last_used):
                if wanted > 0:
                    wanted -= self._sizes.pop(folder)
                    (folder / "done").unlink(missing_ok=True)
                    self._ready = {e: v for e, v in self._ready.items() if v.packages != folder / "packages"}
                    gone.append(folder)
        for folder in gone:
            disk.remove(folder)


def _last_used(folder: Path) -> float:
    with contextlib.suppress(OSError):
        return folder.stat().st_mtime
    return 0.0
