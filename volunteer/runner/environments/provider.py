"""The interpreters and packages that attempts run with.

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
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from msgspec import structs

from broker.common.messages.attempts import Environment, NodeConfig, Outcome, Prepared
from broker.common.messages.conda import RATTLER, Package
from broker.common.system import WINDOWS, files
from volunteer.owner.installs import node_sources
from volunteer.runner import disk
from volunteer.runner.environments.conda import Conda, Locks
from volunteer.runner.environments.folders import Folders
from volunteer.runner.environments.installer import (
    Children,
    Installer,
    InstallFailed,
    InstallRefused,
    InstallStopped,
)
from volunteer.runner.environments.requirements import blamed, name_of, unmet, versions_in
from volunteer.runner.environments.sharing import PinsFailed, SharedPackages

MOST_OF_DISK = 0.8  # the part of the owner's disk limit that environments may take
NOT_ALLOWED = "its owner does not allow packages to be installed (volunteer join --install wheels)"
_ASK_PATH = "import sys; print(*sys.path, sep='\\n')"


class Unavailable(Exception):
    """An attempt's environment cannot be had here."""


class NoPython(InstallFailed):
    """The node has no Python of the version that was asked for, and cannot install one."""


@dataclass(frozen=True, eq=False)
class Interpreter:
    """A Python that can run the runner."""

    version: str
    executable: str
    path: list[str]  # where its own packages are
    variables: dict[str, str] = field(default_factory=dict)
    of_conda: bool = False  # then its own packages stand, whatever versions the submitter has

    @property
    def key(self) -> str:
        """Equal for those that can share installed packages, whose programs name their Python."""
        return self.executable if self.of_conda else self.version


OWN_PYTHON = Interpreter("{}.{}".format(*sys.version_info), sys.executable, sys.path)


@dataclass(frozen=True)
class Installed:
    """An environment that is ready."""

    python: Interpreter
    packages: Path | None = None
    differences: tuple[str, ...] = ()
    why: str = ""  # the reason for the differences
    conda: Conda | None = None

    @property
    def has_other_python(self) -> bool:
        return bool(self.conda and self.conda.python and not self.python.of_conda)

    @property
    def folders(self) -> list[Path]:
        return [one.parent for one in (self.packages, self.conda and self.conda.prefix) if one]


class Environments:
    """Finds or builds each environment. Its methods block, and any thread may call them."""

    def __init__(
        self,
        config: NodeConfig,
        root: Path,
        runtime: Path,
        blobs: Path,
        children: Children,
        in_use: Callable[[], set[Environment]],
    ) -> None:
        self._config, self._runtime, self._in_use = config, runtime, in_use
        self._sources = node_sources()
        self._folders = Folders(root, MOST_OF_DISK * config.disk, self._folders_in_use)
        self.size, self.evict = self._folders.size, self._folders.evict
        self._installer = Installer(config, self._sources, children, self._folders.make_room)
        self._shared = SharedPackages(self._folders, self._installer)
        self._pythons = {OWN_PYTHON.version: OWN_PYTHON}
        self._ready: dict[Environment, Installed] = {}
        self._building, self._linking = threading.Lock(), threading.Lock()
        self._locks = Locks(self._sources.channels, blobs)
        self._conda_pythons: dict[Path, Interpreter] = {}
        self._needed: list[Path] = []  # by what is being built

    def _folders_in_use(self) -> set[Path]:
        ready = map(self._ready.get, self._in_use())
        return {folder for installed in ready if installed for folder in installed.folders}.union(
            self._needed
        )

    @contextlib.contextmanager
    def _keeping(self, folders: list[Path]) -> Iterator[None]:
        self._needed += folders
        try:
            yield
        finally:
            for folder in folders:
                self._needed.remove(folder)

    def _build(self, name: str, install: Callable[[Path], str | None]) -> tuple[Path, str]:
        with self._building:
            return self._folders.build(name, install)

    def prepare(self, environment: Environment, build: bool, lock: bytes = b"") -> Prepared:
        """Say whether an environment is ready. With `build`, install whatever it lacks first.

        A ready environment comes with a reason if part of its install failed. Asking again retries that part.
        """
        if environment.conda:
            self._locks.add(environment.conda, lock)
        try:
            installed = self._prepare(environment, build)
        except InstallRefused as error:
            return Prepared("refused", str(error)[:2000])
        except NoPython as error:
            return Prepared("no_python", str(error)[:2000])
        except (InstallFailed, OSError) as error:
            return Prepared("failed", str(error)[:2000])
        if installed is None:
            return Prepared("buildable")
        return Prepared("ready", "" if installed.why == NOT_ALLOWED else installed.why[:2000])

    def installed(self, environment: Environment, retry: bool = False) -> Installed:
        """The environment for an attempt.

        It is built again if it was evicted after the broker heard it was ready, and with `retry`, if
        a part of it could not be installed before.
        """
        installed = self._ready.get(environment)
        there = installed and all(map(self._folders.use, installed.folders))
        if installed and there and not (retry and installed.why):
            return installed
        try:
            installed = self._prepare(environment, True)
        except InstallFailed as error:
            raise Unavailable(f"its packages cannot be installed: {error}") from None
        assert installed
        return installed

    def _prepare(self, environment: Environment, build: bool) -> Installed | None:
        conda = self._conda(environment.conda, build) if environment.conda else None
        if environment.conda and not conda:
            return None
        with self._keeping([conda.prefix.parent] if conda else []):
            version = environment.python or OWN_PYTHON.version
            try:
                python = (
                    self._conda_python(conda)
                    if conda and conda.python == version
                    else self._python(version, build)
                )
            except (InstallFailed, OSError, subprocess.SubprocessError) as error:
                raise NoPython(f"it has no Python {version}, and cannot install it: {error}") from None
            wanted = structs.replace(environment, pip=environment.pip + conda.pip) if conda else environment
            installed = self._find(wanted, python, build) if python else None
        if installed and conda:
            installed = replace(installed, conda=conda, differences=installed.differences + conda.differences)
        if installed:
            self._ready[environment] = installed
            if not all(map(self._folders.use, installed.folders)):
                installed = None  # evicted just now
        return self._prepare(environment, build) if build and not installed else installed

    def _conda(self, digest: str, build: bool) -> Conda | None:
        scripts = self._installer.may_run_scripts()

        def find(name: str, packages: list[Package]) -> Path | None:
            if (folder := self._folders.built(name)) or not build:
                return folder
            try:
                rattler = self.installed(Environment(pip=(RATTLER,)))
            except Unavailable as error:
                raise InstallFailed(f"py-rattler, which installs it, cannot be had: {error}") from None
            with self._keeping(rattler.folders):
                return self._build(name, partial(self._installer.conda, packages, rattler.packages, scripts))[
                    0
                ]

        if self._config.install == "none":
            raise InstallRefused(NOT_ALLOWED)
        return self._locks.conda(digest, scripts, find)

    def _conda_python(self, conda: Conda) -> Interpreter:
        if conda.prefix not in self._conda_pythons:
            version, executable = str(conda.python), conda.prefix / "bin/python"
            path = [str(conda.prefix / f"lib/python{version}/site-packages")]
            variables = {"PYTHONPATH": self._runtime_folder(), "PYTHONNOUSERSITE": "1"}
            self._conda_pythons[conda.prefix] = Interpreter(version, str(executable), path, variables, True)
        return self._conda_pythons[conda.prefix]

    def annotate(self, environment: Environment, outcome: Outcome) -> None:
        if not (installed := self._ready.get(environment)):
            return
        no_module = outcome["ending"] == "missing" and outcome["fault"]["type"] == "ModuleNotFoundError"
        if no_module and installed.conda and installed.has_other_python:
            outcome["fault"]["message"] += (
                f" (the conda environment has Python {installed.conda.python}, and a function runs on its "
                f"submitter's, {installed.python.version})"
            )
        if installed.differences:
            outcome["differences"] = list(installed.differences)
            if no_module:
                absent = sorted(installed.differences, key=lambda text: not text.endswith("missing"))
                outcome["fault"]["message"] += (
                    f" ({'; '.join(absent[:5])}{installed.why and ': '}{installed.why})"
                )

    def _python(self, version: str, build: bool) -> Interpreter | None:
        if version not in self._pythons:
            executable = self._sources.pythons.get(version)
            if executable is None:
                if (folder := self._folders.built(f"python{version}")) is None:
                    if self._config.install == "none":
                        raise InstallFailed(NOT_ALLOWED)
                    if not build:
                        return None
                    folder, _ = self._build(f"python{version}", partial(self._installer.python, version))
                name = "python.exe" if WINDOWS else f"bin/python{version}"
                executable = str(next(folder.glob(f"python/*/{name}"), folder))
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
        """A folder of links to the runner's own code, without the node's other packages.

        Those are built for another version of Python.
        """
        self._runtime.mkdir(exist_ok=True)
        for name in ("broker", "volunteer", "cloudpickle"):
            spec = importlib.util.find_spec(name)
            assert spec and spec.origin
            with self._linking, contextlib.suppress(FileExistsError):  # on Windows it is a copy
                files.link(self._runtime / name, Path(spec.origin).parent)
        return str(self._runtime)

    def _find(self, environment: Environment, python: Interpreter, build: bool) -> Installed | None:
        versions = versions_in(python.path)
        of_conda = [pin for pin in environment.packages if python.of_conda and name_of(pin) in versions]
        if of_conda:
            rest = tuple(pin for pin in environment.packages if pin not in of_conda)
            environment = structs.replace(environment, packages=rest)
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
            no_dependencies = not pip and all("==" in pin for pin in differing)
            pins = list(differing if no_dependencies else unmet(environment.packages, {}, python.version))
            name = hashlib.sha256(repr((python.key, pip, pins)).encode()).hexdigest()[:16]
            folder, why = self._folders.built(name), ""
            if folder is None:
                if not build:
                    return None
                install = partial(self._install, python, pip, pins, no_dependencies, environment.exact)
                folder, why = self._build(name, install)
            versions |= versions_in([folder / "packages"])
            differing = unmet(environment.packages, versions, python.version)
        if differing and environment.exact:
            raise InstallFailed(f"{'; '.join(list(differing.values())[:5])}: {why}")
        others = (
            f"{text}, in its conda environment" for text in unmet(of_conda, versions, python.version).values()
        )
        return Installed(python, folder and folder / "packages", (*differing.values(), *others), why)

    def _install(
        self,
        python: Interpreter,
        pip: list[str],
        pins: list[str],
        no_dependencies: bool,
        exact: bool,
        folder: Path,
    ) -> str:
        """Install into `folder`, leaving out any pin that cannot be installed.

        Returns why, if one was left out.
        """
        reasons = []
        while pip or pins:
            try:
                if no_dependencies:
                    self._shared.link(python.executable, python.key, pins, folder)
                elif python.of_conda:
                    lacking = self._installer.lacking(python.executable, [*pip, *pins], folder)
                    self._shared.link(python.executable, python.key, lacking, folder)
                else:
                    self._shared.resolve(python.executable, python.key, [*pip, *pins], folder)
                break
            except (InstallFailed, OSError) as error:
                disk.clear(folder)
                culprits = [] if isinstance(error, InstallStopped) else blamed(pins, str(error))
                if isinstance(error, PinsFailed):
                    culprits = [pin for pin in error.pins if pin in pins]
                if exact and not pip:
                    raise InstallFailed(f"{', '.join((culprits or pins)[:5])}: {error}") from None
                if exact or not pins:
                    raise
                reasons.append(str(error))
                # For a build such as torch 2.1+cpu, which few indexes have, the plain release is nearest.
                plain = [pin.partition("+")[0] for pin in culprits if "+" in pin]
                pins = [pin for pin in pins if pin not in culprits] + plain if culprits else []
                no_dependencies = no_dependencies and not plain
        return " ".join(reasons)[:1500]
