"""One attempt's folder, and the files that are put in it."""

import contextlib
import functools
import itertools
import os
import re
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from broker.common import task_files
from broker.common.errors import InputError
from broker.common.file_names import check_usable
from broker.common.system import files
from broker.common.task_files import File, StoredFile
from volunteer.runner.disk import is_marked_empty
from volunteer.runner.process.inputs import Inputs
from volunteer.runner.process.layout import HERE, Layout, lay_out
from volunteer.runner.process.origins import Origins
from volunteer.runner.protocol import Scratch

_numbers = itertools.count(1)


class Restart(BaseException):
    """The task has to begin again, because what it has computed so far may be wrong."""


class TaskFolder:
    """The task's current folder.

    With files, it has a path that no earlier task's had, since libraries remember what they read by its path.
    """

    def __init__(self, scratch: Scratch, work: Path, inputs: Inputs, start_in: str | None) -> None:
        """It lies in `work`. `start_in` is the submitter's own folder, if the task is to start there."""
        self.path, self._work, self._scratch, self._inputs, self._start_in = (
            work,
            work,
            scratch,
            inputs,
            start_in,
        )
        self.root = f"{work}{os.sep}"  # of every path that is this attempt's alone
        self.times: set[int] = set()  # of the files that it was given
        self.confused: set[str] = set()  # names that the task has used for an input and for an output
        self.by_runner = False  # whether it is the runner that is using the files, and not the task
        self.placed: dict[StoredFile, Path] = {}
        self._given: dict[StoredFile, Path] = {}  # the paths that a function gets, which lead to those
        self._exposed: dict[str, Path] = {}  # inputs from elsewhere, by the bare names that lead to them
        self._exposed_folders: dict[str, Path] = {}
        self._copies: set[str] = set()  # bare names that hold a copy of such an input, and nothing else yet
        self._overwritten: dict[str, str] = {}  # the bare names of those that are written over, by given path
        os.chdir(start_in or self.path)

    @functools.cached_property
    def _origins(self) -> Origins:
        """Until `make`. Most tiny tasks never need it."""
        return Origins(self._work, HERE)

    def make(self, origin: str = HERE) -> Path:
        if self.path is self._work:
            self._origins = Origins(self._work / str(next(_numbers)), origin)
            self.path = self._origins.folder
            self.path.mkdir(parents=True)
            os.chdir(self._start_in or self.path)
        return self.path

    def place(self, stored: StoredFile) -> Path:
        """Copy a file in, where the task may change it. `arrange` may yet move it."""
        if stored not in self.placed:
            check_usable([stored.name])
            target = self.make(stored.origin) / task_files.checked_name(stored)
            if os.path.lexists(target):
                (target := self._origins.root / f"new-{len(self.placed)}" / stored.name).parent.mkdir()
            self._put(stored, target)
            self.placed[stored] = target
        return self._given.get(stored) or self.placed[stored]

    def _put(self, stored: StoredFile, target: Path) -> None:
        self.by_runner = True
        try:
            self.times |= self._inputs.put(stored, target)
        finally:
            self.by_runner = False

    def arrange(self, written: Collection[str], copied: Collection[str] | None) -> bool:
        """Move the files to their final places, now that all are known. Returns whether any path has changed.

        The task will write the names in `written`, and may also read those in `copied`. That is None for a
        command, which has said all that it writes.
        """
        if not self.placed:
            return False
        layout = lay_out(list(self.placed), {*written, *(copied or ())})
        check_usable([*layout.paths.values(), *layout.by_name])
        if moved := any(self.path / layout.paths[one] != path for one, path in self.placed.items()):
            self._move(layout)
        for name, stored in layout.by_name.items():
            if files.HAS_LINKS or copied is None or stored.origin == HERE:
                files.link(self.path / name, layout.paths[stored])
        if copied is None:
            return moved
        apart = {stored: path for stored, path in self.placed.items() if stored not in layout.within}
        self._given = self.placed | self._origins.paths(apart)
        for stored in layout.within:
            holder, rest = layout.within[stored]
            self._given[stored] = self._given[holder] / rest
        moved = moved or self._given != self.placed
        if not files.HAS_LINKS:
            self.placed.update(self._given)
        for stored in self.placed:
            if not os.path.lexists(self.path / stored.name):
                if stored.name in copied and files.HAS_LINKS:
                    self._put(stored, self.path / stored.name)
                    self._copies.add(stored.name)
            elif stored.origin != HERE and stored.name not in copied:
                by_name = layout.paths[stored] == stored.name or layout.by_name.get(stored.name) == stored
                exposed = self._exposed_folders if stored.is_folder else self._exposed
                exposed |= {stored.name: self._given[stored]} if by_name else {}
        return moved

    def _move(self, layout: Layout) -> None:
        (aside := self._origins.root / "aside").mkdir()
        sources = [aside / str(number) for number in range(len(self.placed))]
        for path, source in zip(self.placed.values(), sources, strict=True):
            files.replace(path, source)
        for stored, source in zip(self.placed, sources, strict=True):
            target = self.placed[stored] = self.path / layout.paths[stored]
            if stored not in layout.within:
                target.parent.mkdir(exist_ok=True)
                files.replace(source, target)
        shutil.rmtree(aside)

    def is_from_elsewhere(self, path: Path) -> bool:
        return any(placed == path and one.origin != HERE for one, placed in self.placed.items())

    def _is_current(self) -> bool:
        """Whether the task is still here, so that a bare name is one of this folder's."""
        return os.getcwd() == str(self.path.resolve())

    def will_open(self, name: str, replaces: bool) -> None:
        """At home, writing to a bare name leaves an input from another folder as it was.

        A task that has the input open can go on reading it. One that opens it afterwards is restarted.
        """
        if name in self._overwritten and not replaces and not self.by_runner:
            self.confused.add(self._overwritten[name])
            raise Restart
        bare = self._bare(name)
        if replaces:
            self._copies.discard(bare)
            self._will_write_in(bare)
        if replaces and bare in self._exposed and self._is_current():
            if self._origins.followed(path := self._exposed.pop(bare)).parent == self.path:
                self._overwritten[str(path)] = bare
            try:
                mode = os.stat(bare).st_mode
                os.unlink(bare)
                os.close(os.open(bare, os.O_CREAT | os.O_WRONLY, mode & 0o777))
            except OSError as error:
                if isinstance(error, PermissionError) and files.KEEPS_OPEN_FILES:  # it would be emptied
                    self.confused.add(bare)
                    raise Restart from None

    def will_append(self, name: str) -> bool:
        """Whether it is an input's bare name, where the task would have found no such file at home."""
        bare = self._bare(name)
        if not self._is_current():
            return False
        self._will_write_in(bare)
        if bare in self._exposed:
            self.confused.add(bare)
            raise Restart
        return bare in self._copies

    def will_make_folder(self, name: str) -> None:
        """At home it would be a new one, whatever an input from another folder is called."""
        self._will_write_in(bare := self._bare(name))
        if bare in self._copies and self._is_current() and os.path.isdir(bare):
            self._copies.discard(bare)
            shutil.rmtree(bare)

    def _will_write_in(self, bare: str) -> None:
        if (top := bare.partition("/")[0]) in self._exposed_folders and self._is_current():
            self.confused.add(top)
            raise Restart

    def _bare(self, name: str) -> str:
        """With an input's name as that spells it."""
        top, slash, rest = files.with_slashes(name).removeprefix("./").rstrip("/").partition("/")
        for known in (*self._exposed, *self._exposed_folders) if files.IGNORES_CASE else ():
            top = known if known.lower() == top.lower() else top
        return top + slash + rest

    def will_run(self, line: str) -> None:
        """What a program does cannot be seen, so one given a path and its bare name gets two files."""
        both = {name for path, name in self._overwritten.items() if path in line}
        for name, path in self._exposed.items():
            alone = rf"(?<![\w./\\-])(\.[/\\])?{re.escape(name)}(?![\w./-])"
            if str(path) in line and re.search(alone, line):
                both.add(name)
        if both:
            self.confused |= both
            raise Restart

    def written_over(self) -> set[str]:
        """The names of inputs from elsewhere that the task has given to files of its own."""
        return set(self._overwritten.values())

    def keep_apart(self, names: set[str]) -> None:
        """An earlier attempt had files of its own by these names, which its checkpoint may hold."""
        if both := names & {*self._exposed, *self._exposed_folders}:
            self.confused |= both
            raise Restart

    @property
    def watching(self) -> bool:
        return bool(self._exposed or self._exposed_folders or self._overwritten or self._copies)

    def left_behind(self, named: list[str | Path]) -> str | None:
        """A file that the task has written here, if its result is empty, or only names that file."""
        with contextlib.suppress(OSError, InputError, ValueError):
            if self.path is self._work and is_marked_empty(self.path):
                return None
            for stored, path in self.placed.items() if not named and 0 not in self.times else ():
                if any(time not in self.times for _, _, time, _ in task_files.stamp_of(path)):
                    return stored.name
            written = set(os.listdir(self.path)) - {stored.name for stored in self.placed}
            written = {name for name in written if not name.startswith((".", "__pycache__"))}
            for given in named if written else ():
                name = files.with_slashes(
                    os.path.relpath(self._origins.followed(self.path / given), self.path)
                )
                if name.partition("/")[0] in written and os.path.exists(self.path / name):
                    return name
            return None if named else min(written, default=None)
        return None

    def origin_of(self, path: Path) -> str:
        """The same on every node, for a file in the task's own, temporary or home folder."""
        path = self._origins.followed(path)
        for name, base in self._roots().items():
            if path.is_relative_to(base):
                return f"{name}/{task_files.origin_of(path, base)}".removeprefix("./")
        return HERE

    def _roots(self) -> dict[str, Path]:
        temp = Path(os.environ.get("TMPDIR") or self._scratch.temp)  # a link to the same folder
        own = {".": self.path, "/tmp": temp, "/home": self._scratch.home, "/links": self._origins.root}
        return own | {"/initializer": self._scratch.initializer}

    def name_of(self, path: Path) -> str | None:
        """What `path_of` turns into the same place, in any attempt. None if the path is not the task's."""
        for name, base in self._roots().items():
            if path.is_relative_to(base):
                return f"{name}/{path.relative_to(base).as_posix()}"
        return None

    def beside_input(self, path: Path) -> str | None:
        """The submitter's name for it, if it is in the folder of one of the task's files."""
        return self._origins.at_home(path)

    def path_of(self, name: str) -> Path:
        for top, base in self._roots().items():
            if name.startswith(f"{top}/"):
                return self._origins.after_moves(Path(os.path.normpath(base / name[len(top) + 1 :])))
        return self._origins.after_moves(Path(os.path.normpath(self.path / name)))

    def restore(self, restored: dict[StoredFile, Path], *fields: Any) -> File:
        """Put a checkpoint's file back where it was, in place of whatever is there."""
        stored = StoredFile(*fields)
        if stored not in restored:
            target = self.path_of(f"{stored.origin or HERE}/{task_files.checked_name(stored)}")
            if not stored.origin and target in restored.values():  # an earlier release kept only its name
                return File(self.place(stored))
            if stored.is_folder and target.is_dir():
                for entry in target.iterdir():
                    shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink()
            elif target.is_symlink():
                target.unlink()
            target.parent.mkdir(parents=True, exist_ok=True)
            self._put(stored, restored.setdefault(stored, target))
            self._origins.show_beside_inputs(target)
        return File(restored[stored])
