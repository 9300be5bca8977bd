"""The submitter's packages that a runner lacks, which are installed when one of its tasks looks for them.

`process.on_demand` is the runner's side, and describes the folder that they share.
"""

import os
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from broker.common.messages.attempts import Environment, Outcome
from broker.common.messages.codec import BadMessage, decode_line
from broker.common.messages.manifest import MANIFEST, Manifest, Package
from broker.common.system import files
from volunteer.runner.environments.provider import Environments, Installed, Unavailable
from volunteer.runner.environments.requirements import applies, name_of, unmet, versions_in
from volunteer.runner.process import on_demand

RETRY = 600.0  # seconds for which a new runner does not try again what could not be installed
NOT_ON_INDEX = "it comes from no index, so it travels only if the task imports it, or with packages='all'"
_SITECUSTOMIZE = """\
import sys
if "%d.%d" % sys.version_info[:2] == {version!r}:
    import fog_broker_on_demand
    fog_broker_on_demand.start_in_child({folder!r})
"""


def read_manifest(code: str | None) -> Manifest | None:
    try:
        manifest: Manifest = decode_line(Path(code or os.devnull, MANIFEST).read_bytes(), Manifest)
    except (OSError, BadMessage):
        return None
    return manifest


class Failure(NamedTuple):
    """A package could not be had, with all that it requires, at the submitter's versions."""

    differences: tuple[str, ...]
    why: str
    absent: bool  # whether the node has no version of the package itself
    folder: Path | None  # of those that could be had
    at: float


@dataclass
class Lacking:
    """What one submitter has beyond one environment. Runners that have both in common share it."""

    environment: Environment
    installed: Installed
    packages: dict[str, Package]
    failures: dict[str, Failure] = field(default_factory=dict)
    hidden: set[str] = field(default_factory=set)  # plugins that failed, and are no longer shown to tasks

    @classmethod
    def of(cls, manifest: Manifest, code: str, environment: Environment, installed: Installed) -> "Lacking":
        """What the environment names is settled, whether or not it could be installed."""
        own = versions_in(installed.python.path)
        named = {name_of(text) for text in (*environment.pip, *environment.packages)}
        named |= versions_in([code, *filter(None, [installed.packages])]).keys()
        named |= own.keys() if installed.python.of_conda else set()
        packages = {
            name: package
            for name, package in manifest.packages.items()
            if name not in named and own.get(name) != package.version
        }
        for package in packages.values():
            package.modules = [one for one in package.modules if not _is_in(code, one)]
        return cls(environment, installed, packages)

    def pins(self, name: str) -> dict[str, str]:
        """For the package and what it requires, as far as they are lacking and an index has them."""
        found, waiting = {}, [name]
        while waiting:
            if (other := waiting.pop()) in self.packages and other not in found:
                found[other] = f"{other}=={self.packages[other].version}"
                texts = self.packages[other].requires
                waiting += [name_of(text) for text in texts if applies(text, self.installed.python.version)]
        return {other: pin for other, pin in found.items() if self.packages[other].on_index}


def _is_in(folder: str, module: str) -> bool:
    path = os.path.join(folder, *module.split("."))
    return os.path.exists(path) or os.path.exists(f"{path}.py")


class Catalogue:
    """One runner's. Its folder is outside the runner's own, so that no task can write to it."""

    def __init__(self, lacking: Lacking, environments: Environments, folder: Path, pipe: Path) -> None:
        self.folder, self._lacking, self._environments = folder, lacking, environments
        self.in_use: set[Environment] = set()
        self._supplied: dict[str, Path | None] = {}
        self._lock = threading.Lock()
        for name, failure in list(lacking.failures.items()):
            if time.monotonic() > failure.at + RETRY:
                lacking.failures.pop(name, None)
                lacking.hidden.discard(name)
        # A task cannot be seen to look for a plugin that it is not shown, so any may have.
        self._failures = {name: one for name, one in list(lacking.failures.items()) if name in lacking.hidden}
        self._write(pipe)

    def _write(self, pipe: Path) -> None:
        folder, packages = self.folder, self._lacking.packages
        folder.mkdir()
        (folder / "wants").write_bytes(os.fsencode(pipe))
        (folder / "supplied").touch()
        lines = (" ".join([name, *package.modules]) + "\n" for name, package in packages.items())
        (folder / "lacking").write_text("".join(lines), "utf-8")
        files.link(folder / "fog_broker_on_demand.py", on_demand.__file__)
        version = self._lacking.installed.python.version
        (folder / "sitecustomize.py").write_text(
            _SITECUSTOMIZE.format(version=version, folder=str(folder)), "utf-8"
        )
        for name, package in packages.items():
            for module in package.modules:  # a namespace package must be found before what is in it can be
                folder.joinpath(*module.split(".")[:-1]).mkdir(parents=True, exist_ok=True)
            if package.plugins and name not in self._failures:
                (stub := folder / f"{name.replace('-', '_')}-{package.version}.dist-info").mkdir()
                metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {package.version}\n"
                (stub / "METADATA").write_text(metadata)
                (stub / "entry_points.txt").write_text(package.plugins, "utf-8", "replace")

    def supply(self, names: list[str]) -> bool:
        """Install these packages and tell the task. Returns False if it has to begin again, in a new runner.

        Raises `Unavailable` if it may not go on without them. It takes as long as the install.
        """
        lacking = self._lacking
        with self._lock:
            told = set(self._supplied)
            for name in (name for name in names if name in lacking.packages and name not in self._supplied):
                pins = lacking.pins(name)
                folder, failure = self._install(name, pins)
                if failure:
                    lacking.failures[name] = failure
                    if lacking.environment.exact:
                        raise Unavailable(f"{'; '.join(failure.differences[:5])}: {failure.why}")
                    if failure.absent and lacking.packages[name].plugins and name not in self._failures:
                        lacking.hidden.add(name)
                        return False
                    self._failures = {**self._failures, name: failure}
                self._supplied = dict.fromkeys([name, *pins], folder) | self._supplied
            # Windows could not replace the file under a frozen reader.
            with (self.folder / "supplied").open("a", encoding="utf-8", errors="surrogateescape") as file:
                file.write(
                    "".join(
                        f"{one} {self._supplied[one] or ''}\n" for one in self._supplied if one not in told
                    )
                )
        return True

    def _install(self, name: str, pins: dict[str, str]) -> tuple[Path | None, Failure | None]:
        lacking, python = self._lacking, self._lacking.installed.python
        if (known := lacking.failures.get(name)) and (known.folder is None or known.folder.exists()):
            return known.folder, known
        folder, why, own = None, NOT_ON_INDEX, f"{name}=={lacking.packages[name].version}"
        if name in pins:
            conda = lacking.environment.conda if python.of_conda else None
            wanted = Environment(
                lacking.environment.python, packages=tuple(sorted(pins.values())), conda=conda
            )
            self.in_use = {*self.in_use, wanted}
            try:
                installed = self._environments.installed(wanted, retry=True)
                folder, why = installed.packages, installed.why
            except (Unavailable, OSError) as error:
                why = str(error)
        versions = versions_in([*filter(None, [folder]), *python.path])
        if not (differing := unmet({own, *pins.values()}, versions, python.version)):
            return folder, None
        differences = tuple(sorted(differing.values()))
        return folder, Failure(differences, why, name not in versions, folder, time.monotonic())

    def annotate(self, outcome: Outcome) -> None:
        """A library remembers what it did not find, so a failure concerns all the runner's later tasks."""
        for name, failure in self._failures.items():
            outcome["differences"] = list(
                dict.fromkeys([*outcome.get("differences", ()), *failure.differences])
            )
            if failure.absent:
                outcome["missed"] = [("package", f"{name}: {failure.why}"[:400]), *outcome.get("missed", ())]
