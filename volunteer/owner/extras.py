"""What the owner lends beside cores, memory and disk: data folders, programs, GPUs and counted resources."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from broker.common.errors import InputError
from broker.common.messages.attempts import DataFolder, Gpu, Resources
from broker.common.sandbox import landlock
from broker.common.system import WINDOWS
from broker.common.task_context import data_variable
from volunteer.owner import gpus
from volunteer.owner.home import volunteer_home
from volunteer.owner.terms import Terms

TERMS = ("data", "programs", "gpus", "resource")
_OF_SYSTEM = [os.environ["SYSTEMROOT"]] if WINDOWS else ["/tmp", "/usr/bin", "/usr/lib", "/etc", "/dev"]


@dataclass(frozen=True)
class Extras:
    """Those that are there now."""

    data: dict[str, DataFolder] = field(default_factory=dict)
    programs: tuple[str, ...] = ()
    gpus: tuple[Gpu, ...] = ()
    resources: Resources = ()
    absent: tuple[str, ...] = ()  # why each of the others is not lent

    def folders(self, writable: bool) -> list[Path]:
        """For the sandbox."""
        data = [Path(one.path) for one in self.data.values() if one.writable == writable]
        return data if writable else data + list(map(Path, self.programs))

    def identities(self) -> list[tuple[int, int] | None]:
        """Of the folders that their paths lead to now."""
        return [_identity(folder) for writable in (False, True) for folder in self.folders(writable)]

    def devices(self) -> list[Path]:
        return [Path(one) for one in (*gpus.SHARED_DEVICES, *(gpu.device for gpu in self.gpus)) if self.gpus]

    def lines(self, sandbox: str | None) -> Iterator[str]:
        """For the owner, on joining."""
        lent = [
            *(f"{gpu.model} ({gpu.memory:,.0f} MB)" for gpu in self.gpus),
            *(
                f"{one.path} as {name}, {'writable' if one.writable else 'read-only'}"
                for name, one in self.data.items()
            ),
            *(f"the programs in {folder}" for folder in self.programs),
            *(f"{count:g} × {name}" for name, count in self.resources),
        ]
        if lent:
            yield f"It also lends {'; '.join(lent)}."
        if self.data and not sandbox:
            yield "Without a sandbox, every task can read those folders, and change them."
        elif (self.data or self.gpus) and sandbox and landlock.abi() < landlock.RENAMES_ABI:
            yield "Without Landlock, a task can reach those whether or not it has asked for them."
        yield from (f"Not lent until the next start: {why}." for why in self.absent)


def find(terms: Terms, insisted: Collection[str]) -> Extras:
    """What is absent is an error only for the terms in `insisted`, since a disk may just not be mounted."""
    if terms.ray_address and (given := [name for name in TERMS if getattr(terms, name) not in ((), "none")]):
        raise InputError(
            f"{given[0]} is for this machine, and ray_address lends a cluster's nodes in its place"
        )
    absent = list[str]()

    def is_there(term: str, check: Callable[..., object], *arguments: object) -> bool:
        try:
            check(*arguments)
        except InputError as error:
            if term in insisted:
                raise InputError(f"{term}: {error}") from None
            absent.append(str(error))
            return False
        return True

    data, found = dict(map(_data_folder, terms.data)), list[Gpu]()
    _check_apart(data, terms.programs)
    data = {name: one for name, one in data.items() if is_there("data", _check, one.path, one.writable)}
    programs = tuple(folder for folder in terms.programs if is_there("programs", _check, folder, False))
    is_there("gpus", lambda: found.extend(gpus.find(terms.gpus, terms.gpu_watts)))
    return Extras(data, programs, tuple(found), terms.resource, tuple(absent))


def _identity(folder: Path) -> tuple[int, int] | None:
    try:
        return (status := folder.stat()).st_dev, status.st_ino
    except OSError:
        return None


def _data_folder(term: str) -> tuple[str, DataFolder]:
    name, _, path = term.partition("=")
    return name, DataFolder(path.removesuffix(":rw"), path.endswith(":rw"))


def _check(folder: str, writable: bool) -> None:
    if not os.path.isdir(folder):
        raise InputError(f"{folder} {'is not a folder' if os.path.exists(folder) else 'does not exist'}")
    if not os.access(folder, os.R_OK | os.X_OK | os.W_OK * writable):
        raise InputError(f"{folder} cannot be {'written to' if writable else 'read'} by this user")


def _check_apart(data: dict[str, DataFolder], programs: tuple[str, ...]) -> None:
    """A data folder is hidden from the tasks that do not name it, so it must hold nothing that they need."""
    real = {name: Path(os.path.realpath(one.path)) for name, one in data.items()}
    needed: dict[str, Sequence[str | Path]] = {
        "the volunteer's own files": [volunteer_home(), __file__],
        "the volunteer's Python": [sys.prefix, sys.base_prefix],
        "the system's own files": [tempfile.gettempdir(), *_OF_SYSTEM],
        "a folder of --programs": programs,
    }
    for (name, path), (what, others) in itertools.product(real.items(), needed.items()):
        if any(Path(os.path.realpath(other)).is_relative_to(path) for other in others):
            raise InputError(f"data: {data[name].path} holds {what}; lend a folder that holds only data")
    for one, other in itertools.permutations(real, 2):
        if real[one].is_relative_to(real[other]):
            raise InputError(f"data: the folder {one} is in {other}, and each must stand apart")
        if data_variable(one) == data_variable(other):
            raise InputError(f"data: the names {one} and {other} are too much alike")
    for folder in map(Path, map(os.path.realpath, programs)):
        if Path(os.path.realpath(Path.home())).is_relative_to(folder):
            raise InputError(f"programs: {folder} holds your home, which every task could then read")
