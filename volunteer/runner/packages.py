"""Installing the packages that a batch asks for, each set once, in a folder of its own."""

import hashlib
import importlib.metadata
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from packaging.requirements import InvalidRequirement, Requirement

INSTALL_TIMEOUT = 1800.0


def _is_met(text: str) -> bool:
    try:
        requirement = Requirement(text)
        version = importlib.metadata.version(requirement.name)
    except (InvalidRequirement, importlib.metadata.PackageNotFoundError):
        return False
    return not requirement.url and not requirement.extras and version in requirement.specifier


class Packages:
    """The sets of packages that are installed on this node."""

    def __init__(self, root: Path, allowed: bool) -> None:
        self._root, self._allowed = root, allowed
        self._folders: dict[tuple[str, ...], list[str]] = {(): []}
        self.installers: set[int] = set()  # process ids
        self.spawning = threading.Lock()

    def paths(self, requirements: Sequence[str]) -> list[str]:
        return self._folders[tuple(requirements)]

    def install(self, requirements: Sequence[str]) -> str | None:
        """Blocks. Returns why they could not be installed, if so."""
        if all(map(_is_met, requirements)):
            self._folders[tuple(requirements)] = []
            return None
        if not self._allowed:
            return "its owner does not allow packages to be installed (volunteer join --allow-pip)"
        folder = self._root / hashlib.sha256("\n".join(requirements).encode()).hexdigest()[:16]
        done = folder / ".installed"
        if not done.exists():
            shutil.rmtree(folder, ignore_errors=True)
            if failure := self._pip(folder, requirements):
                shutil.rmtree(folder, ignore_errors=True)
                return failure
            folder.mkdir(parents=True, exist_ok=True)
            done.touch()
        self._folders[tuple(requirements)] = [str(folder)]
        return None

    def _pip(self, folder: Path, requirements: Sequence[str]) -> str | None:
        command = ["nice", "-n", "19", sys.executable, "-m", "pip", "install", "--quiet", "--no-input"]
        command += ["--disable-pip-version-check", "--no-cache-dir", "--target", str(folder)]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
        with self.spawning:
            pip = subprocess.Popen(
                [*command, "--", *requirements],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=environment,
                errors="replace",
            )
            self.installers.add(pip.pid)
        with pip:
            try:
                lines = pip.communicate(timeout=INSTALL_TIMEOUT)[0].strip().splitlines()
            except subprocess.TimeoutExpired:
                pip.kill()
                lines = [f"it took more than {INSTALL_TIMEOUT:.0f} s"]
        self.installers.discard(pip.pid)
        errors = [line for line in lines if line.startswith("ERROR")] or lines or ["no message"]
        return f"pip failed: {errors[-1]}" if pip.returncode else None
