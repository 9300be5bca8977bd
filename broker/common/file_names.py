"""The names of files that come from another machine, which may be a stranger's, or of another system."""

import itertools
import posixpath
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path

from broker.common.errors import TaskError
from broker.common.system import files


def is_plain_name(name: str) -> bool:
    return name not in ("", ".", "..") and "/" not in name and "\0" not in name


def is_plain_path(name: str) -> bool:
    return all(map(is_plain_name, name.split("/")))


class UnusableName(OSError):
    """This node's system cannot give a task's files their names, as another's may."""


def check_usable(names: Iterable[str]) -> None:
    for name, own in _names_here(names).items():
        if name != own:
            raise UnusableName(
                f"a file is named {name!r}, which this system forbids, or takes for another's name"
            )


def _names_here(names: Iterable[str]) -> dict[str, str]:
    """For paths in one folder, the nearest that are distinct on this system."""
    if not files.IGNORES_CASE:
        return {name: name for name in names}
    given, own, taken = list(names), {"": ""}, set[str]()
    for name in given:
        above = ""
        for part in name.split("/"):
            if (path := posixpath.join(above, part)) not in own:
                stem, suffix = posixpath.splitext(posixpath.join(own[above], files.usable_name(part)))
                tries = (f"{stem}{f'-{count}' * (count > 1)}{suffix}" for count in itertools.count(1))
                own[path] = next(one for one in tries if one.lower() not in taken)
                taken.add(own[path].lower())
            above = path
    return {name: own[name] for name in given}


def paths_in(folder: Path, names: Collection[str]) -> dict[str, Path]:
    """A node may have chosen the names, so one that leads outside is refused."""
    paths, top = {}, folder.resolve()
    if bad := [name for name in names if not is_plain_path(name)]:
        raise TaskError(f"{bad[0]!r} would lie outside {folder}")
    for name, own in _names_here(names).items():
        if not (folder / own).resolve().is_relative_to(top):
            raise TaskError(f"{name!r} would lie outside {folder}")
        paths[name] = folder / own
    if changed := [name for name, path in paths.items() if path.name != posixpath.basename(name)]:
        more = f", and {len(changed) - 1} more likewise" * (len(changed) > 1)
        why = "this system forbids that name, or takes it for another's"
        warnings.warn(f"{changed[0]!r} is saved as {paths[changed[0]]}, since {why}{more}", RuntimeWarning, 4)
    return paths


def inside(folder: Path, name: str) -> Path:
    """The path of `name` in `folder`."""
    return paths_in(folder, [name])[name]
