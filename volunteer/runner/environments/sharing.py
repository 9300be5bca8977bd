"""Installs each version of a package once. An environment is a folder of hard links to their files."""

import contextlib
import filecmp
import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from volunteer.runner.environments.folders import SHARED, Folders
from volunteer.runner.environments.installer import Installer, InstallFailed, InstallStopped
from volunteer.runner.environments.requirements import versions_in

AT_ONCE = 4  # packages that are installed together


class PinsFailed(InstallFailed):
    """These packages could not be installed, and the others could."""

    def __init__(self, reasons: dict[str, str]) -> None:
        super().__init__(" ".join(dict.fromkeys(reasons.values()))[:1500])
        self.pins = list(reasons)


def _name(version: str, pin: str) -> str:
    return SHARED + hashlib.sha256(repr((version, pin)).encode()).hexdigest()[:16]


def _files(source: Path, target: Path) -> Iterator[tuple[str, str]]:
    """Each file among one folder's packages, and its place among another's. No link is followed."""
    source, target = source / "packages", target / "packages"
    for parent, _, names in os.walk(source) if not source.is_symlink() else ():
        there = os.path.join(target, os.path.relpath(parent, source))
        paths = ((os.path.join(parent, name), os.path.join(there, name)) for name in names)
        yield from (pair for pair in paths if not os.path.islink(pair[0]))


def _link(source: Path, target: Path, only_bytecode: bool = False) -> None:
    made = ""
    for file, link in _files(source, target):
        if file.endswith(".pyc") or not only_bytecode:
            if made != (made := os.path.dirname(link)):
                os.makedirs(made, exist_ok=True)
            try:
                os.link(file, link)
            except FileExistsError:
                pass
            except OSError:  # some file systems have no hard links
                shutil.copy2(file, link)


class SharedPackages:
    """Fills environments' folders. They can be used at once, and their bytecode follows."""

    def __init__(self, folders: Folders, installer: Installer) -> None:
        self._folders, self._installer = folders, installer
        self._compiler = ThreadPoolExecutor(1, "compile")

    def link(self, python: str, version: str, pins: Sequence[str], folder: Path) -> None:
        """Give `folder` exactly these packages."""

        def install(pin: str) -> Path:
            alone = partial(self._installer.packages, python, [pin], no_dependencies=True)
            return self._folders.build(_name(version, pin), alone, user=folder)[0]

        with ThreadPoolExecutor(AT_ONCE, "install") as threads:
            installs = {pin: threads.submit(install, pin) for pin in pins}
        errors = {pin: error for pin, one in installs.items() if (error := one.exception())}
        for error in errors.values():
            if isinstance(error, InstallStopped) or not isinstance(error, InstallFailed):
                self._folders.unlink(folder)
                raise error
        if errors:
            raise PinsFailed({pin: str(error) for pin, error in errors.items()})
        for one in installs.values():
            _link(one.result(), folder)
        for one in installs.values():
            self._compiler.submit(self._compile, python, one.result(), folder)

    def resolve(self, python: str, version: str, requirements: Sequence[str], folder: Path) -> None:
        """Give `folder` these packages and what they require. Files that another folder has become links."""
        self._installer.packages(python, requirements, folder, no_dependencies=False)
        for name, number in versions_in([folder / "packages"]).items():
            shared = self._folders.built(_name(version, f"{name}=={number}"))
            for file, copy in (
                _files(shared, folder) if shared and self._folders.links_to(folder, shared) else ()
            ):
                with contextlib.suppress(OSError):
                    if os.path.realpath(copy).startswith(f"{folder.resolve()}{os.sep}") and filecmp.cmp(
                        file, copy, False
                    ):
                        os.link(file, spare := folder / "link")
                        spare.replace(copy)
        self._compiler.submit(self._compile, python, folder)

    def _compile(self, python: str, folder: Path, user: Path | None = None) -> None:
        """Tasks cannot write bytecode there, so without it each runner would compile all that it imports."""
        with contextlib.suppress(InstallFailed, OSError):
            if not (folder / "compiled").exists() and self._folders.use(folder):
                self._installer.compile(python, folder)
                (folder / "compiled").mkdir()
            if user and self._folders.use(user):
                _link(folder, user, only_bytecode=True)
