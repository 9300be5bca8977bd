"""Conda environments, which their submitters have solved."""

import hashlib
import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from broker.common.messages.attempts import Variables
from broker.common.messages.codec import BadMessage, decode_line, encode_line
from broker.common.messages.conda import Lock, Package, python_of
from broker.common.system import LINUX
from volunteer.runner.environments.installer import InstallFailed, InstallRefused

PLATFORM = f"{platform.system().lower()}-{platform.machine().replace('x86_64', '64')}"
MOST_LOCKS = 64


@dataclass(frozen=True)
class Conda:
    """An environment that is built."""

    prefix: Path
    python: str | None  # the minor version that it has
    pip: tuple[str, ...]
    variables: Variables
    differences: tuple[str, ...]


class Locks:
    """Those that the broker has lately asked about."""

    def __init__(self, channels: Mapping[str, str], stored: Path) -> None:
        """The owner allows these `channels`. An attempt's own lock is among the blobs in `stored`."""
        self._channels, self._stored, self._data = channels, stored, dict[str, bytes]()

    def add(self, digest: str, data: bytes) -> None:
        self._data = {**dict(list(self._data.items())[-MOST_LOCKS:]), digest: data}

    def conda(
        self, digest: str, scripts: bool, build: Callable[[str, list[Package]], Path | None]
    ) -> Conda | None:
        """`build` gives the folder with this name and these packages, if it is there or may be made now."""
        if not LINUX:
            raise InstallFailed("conda environments are built only on Linux")
        try:
            lock: Lock = decode_line(self._data.get(digest) or (self._stored / digest).read_bytes(), Lock)
        except (OSError, BadMessage):
            raise InstallFailed("the list of its conda packages cannot be read") from None
        if (packages := lock.platforms.get(PLATFORM)) is None:
            raise InstallFailed(
                f"it has no solution for {PLATFORM}. {lock.unsolved.get(PLATFORM, '')}".strip()
            )
        if others := sorted({package.channel for package in packages} - self._channels.keys()):
            raise InstallRefused(
                f"its owner does not allow the conda channel {others[0]}, with --conda-channel"
            )
        name = f"conda{hashlib.sha256(encode_line([packages, scripts])).hexdigest()[:16]}"
        if (folder := build(name, packages)) is None:
            return None
        skipped = () if scripts else sorted((folder / "conda/bin").glob(".*-post-link.sh"))
        names = (script.name[1:].removesuffix("-post-link.sh") for script in skipped)
        differences = tuple(f"{name} is installed without its post-link script" for name in names)
        return Conda(
            folder / "conda", python_of(packages), tuple(lock.pip), tuple(lock.variables.items()), differences
        )
