"""Gives each of a function's files a path that ends as it did at home.

Code takes a sample's name from its file's folder, and sorts files by their paths. The files still lie side by
side in the task's folder, as released programs expect, so these paths lead there through links. Where the
system has none for folders, each file is moved there, since two copies would drift apart.
"""

import os
import posixpath
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from broker.common import system
from broker.common.file_names import is_plain_path
from broker.common.task_files import StoredFile

MOST_FOLDERS, LONGEST_NAME = 8, 255
UNNAMED = ("work",)  # stands for the submitter's current folder, and for another task's


def _folders(origin: str) -> tuple[str, ...]:
    """A guest may have chosen the origin, so only plain names are taken."""
    names = origin.split("/")[3 if origin.startswith("//") else 0 :]
    plain = (
        name for name in names if is_plain_path(name) and len(name.encode("utf-8", "replace")) < LONGEST_NAME
    )
    return tuple(name for name in plain if system.files.usable_name(name) == name)[-MOST_FOLDERS:] or UNNAMED


class Origins:
    """Numbered trees of folders and links. A path that one tree cannot hold goes in the next."""

    def __init__(self, root: Path, first: str) -> None:
        """The task's folder is named after the origin of its `first` file."""
        self.root, self._trees = root, Counter[tuple[str, ...]]()
        self.folder = self._path(0, _folders(first))
        self._links: dict[Path, Path] = {}  # with the folder that each leads to
        self._taken: dict[Path, Path] = {}  # the same, with the plain folders that stand in for links
        self.moved: dict[Path, Path] = {}  # where each file has gone, for want of links
        self._at_home: dict[Path, str] = {}  # the origins that are the submitter's own folders

    def _path(self, tree: int, folders: tuple[str, ...]) -> Path:
        return self.root.joinpath(f"{tree:06}", *folders)

    def paths(self, files: Mapping[StoredFile, Path]) -> dict[StoredFile, Path]:
        """The path to give the task for each file, from where it lies."""
        folders = dict.fromkeys((file.origin, path.parent) for file, path in files.items())
        # Paths sort as at home only within one tree, so the task's folder shares its own if it can.
        tree = int(bool(folders) and next(iter(folders))[1] != self.folder)
        shown = {key: self._lead_to(*key, tree) for key in folders}
        self._at_home = {path: origin for (origin, _), path in shown.items() if not origin.startswith("//")}
        given = {file: shown[file.origin, path.parent] / path.name for file, path in files.items()}
        for file, path in given.items() if not system.files.HAS_LINKS else ():
            if path != files[file]:
                system.files.replace(files[file], self.moved.setdefault(files[file], path))
        return given

    def _lead_to(self, origin: str, folder: Path, first_tree: int) -> Path:
        names = _folders(origin)
        if folder == self.folder and (names == UNNAMED or folder == self._path(0, names)):
            return folder
        while True:
            link = self._path(first_tree + self._trees[names], names)
            self._trees[names] += 1
            if not os.path.lexists(link) and all(
                p not in self._taken and p != self.folder for p in link.parents
            ):
                self._taken[link] = folder
                (link.parent if system.files.HAS_LINKS else link).mkdir(parents=True, exist_ok=True)
                if system.files.HAS_LINKS:
                    link.symlink_to(self._links.setdefault(link, folder))
                return link

    def followed(self, path: Path) -> Path:
        """The same file, by way of the task's folder."""
        link = next((above for above in (path, *path.parents) if above in self._links), None)
        return self._links[link] / path.relative_to(link) if link else path

    def after_moves(self, path: Path) -> Path:
        gone = next((above for above in (path, *path.parents) if above in self.moved), None)
        return self.moved[gone] / path.relative_to(gone) if gone else path

    def show_beside_inputs(self, path: Path) -> None:
        """As links would. Where it was saved, the task may have known it by such a path."""
        for shown, folder in self._taken.items() if not system.files.HAS_LINKS else ():
            if path.is_relative_to(folder) and not (other := shown / path.relative_to(folder)).exists():
                other.parent.mkdir(parents=True, exist_ok=True)
                system.files.link(other, path)

    def at_home(self, path: Path) -> str | None:
        """What a path beside one of the files would be on the submitter's machine."""
        beside = next((above for above in path.parents if above in self._at_home), None)
        return (
            posixpath.normpath(f"{self._at_home[beside]}/{path.relative_to(beside).as_posix()}")
            if beside
            else None
        )
