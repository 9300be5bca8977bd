"""Notes what a task looks for and does not find: paths, variables and modules.

Its submitter may have them, and then the task's answer is not the one that it gives at home. An audit hook
would see more, but would slow every call of `id`.
"""

import builtins
import contextlib
import dis
import enum
import functools
import genericpath
import glob
import io
import os
import re
import shutil
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import BuiltinFunctionType, FrameType
from typing import Any

from broker.common.system import files
from broker.common.task_context import LONGEST_MISS, MOST_MISSES, Miss, MissKind
from volunteer.runner.process.folder import TaskFolder
from volunteer.runner.process.on_demand import OnDemand
from volunteer.runner.process.watched import Watched, caller

MOST_NOTED, MOST_WARNINGS = 2000, 10
_lstat = os.lstat  # before it is watched
_SYSTEM = re.compile(
    r"(/(proc|sys|dev|etc|usr|run|lib(32|64|x32|exec)?|s?bin|snap|var/(lib|run|cache))"
    r"|(?i:[a-z]:/(windows|programdata|program files( \(x86\))?)))(/|$)"
)
_CODE = re.compile(r"\.(py[cd]?|so)$|__pycache__|^<")  # which tracebacks and `inspect` look for
_NOT_LOOKING = {"makedirs", "mkdir", "realpath"}
_TESTS = ("exists", "lexists", "isfile", "is_file")
_WRITTEN = re.compile(r">\s*([^\s;&|)]+)")
_VARIABLE = re.compile(r"\$\{?([A-Za-z_]\w*)")
_PATH = re.compile(r"[\w~*?.-]*[/.][\w*?][\w*?./-]*")


class _How(enum.Flag):
    """What is known of a miss beside its name."""

    PLAIN = 0
    SURE = enum.auto()  # it counts even if it is there in the end
    READ = enum.auto()  # the same, if it is then a file: the task went by its absence, and then wrote it
    OWN = enum.auto()  # the submitter's own code looked for it
    ABSOLUTE = enum.auto()  # so the path may have been made from an input's


class Misses:
    """Watches this process from its making on, and notes misses between `begin` and `end`."""

    def __init__(self, code: str | None, libraries: list[str]) -> None:
        """`code` is the folder of the submitter's modules, and `libraries` are those of all others."""
        self._code, self._libraries = code, tuple(libraries)
        self._folder: TaskFolder | None = None
        self._noted: dict[Miss, _How] = {}
        self._mode = "r"  # of the last file to be opened
        self._told: set[Miss] = set()
        self.inherited: list[Miss] = []  # those of the attempt whose checkpoint this one has restored
        self.notes_outside, self._outside, self._software = False, "", tuple[str, ...]()
        self._watch_paths()
        self._watch_variables()
        self._watch_arguments()
        self._watch_programs()
        self._watch_warnings()
        sys.meta_path.append(self)

    def note(self, kind: MissKind, name: str, how: _How = _How.PLAIN) -> None:
        if self._folder and len(self._noted) < MOST_NOTED and len(name) <= LONGEST_MISS:
            self._noted[kind, name] = how | self._noted.get((kind, name), how)

    def note_path(self, path: object, how: _How = _How.PLAIN) -> None:
        name = os.fsdecode(path) if self._folder and isinstance(path, str | bytes | os.PathLike) else ""
        self._note_backslash(name if _How.OWN in how else "")
        if name and (_How.OWN in how or not _CODE.search(name)) and "\0" not in name:
            how |= _How.ABSOLUTE if os.path.isabs(name) else _How.PLAIN
            self.note("path", self._whole(name), how)

    def _is_own(self, frame: FrameType) -> bool:
        """Whether it is of a function that was pickled whole, or of the submitter's modules."""
        whole = "__spec__" not in frame.f_globals or frame.f_globals.get("__name__") == "__main__"
        return whole or frame.f_code.co_filename.startswith(self._code or "\0")

    def _whole(self, name: str) -> str:
        """With slashes, on any system. One from the root gains no drive, so that it is as it was at home."""
        try:
            folder = "" if name.startswith("/") else os.getcwd()
        except OSError:
            folder = "/dev"
        return files.with_slashes(os.path.normpath(os.path.join(folder, name)))

    def note_error(self, error: BaseException) -> None:
        """Compiled code opens files unseen, but its errors name them."""
        if isinstance(error, OSError) and error.filename:
            self.note_path(error.filename)
        if (raiser := _raised_in(error)) and self._is_own(raiser):  # its own words may name anything
            return
        for word in _PATH.findall(" ".join(arg[:2000] for arg in error.args if isinstance(arg, str))):
            self.note_path(word.rstrip("."))

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if path is None:
            self.note("module", name)

    def _watch_paths(self) -> None:
        for name in ("stat", "lstat", "listdir", "scandir"):
            Watched(os, name, self._not_found)
        for name in ("exists", "lexists", "isfile", "isdir"):  # Windows has some that never call `os.stat`
            if isinstance(getattr(os.path, name), BuiltinFunctionType) and hasattr(genericpath, name):
                setattr(os.path, name, getattr(genericpath, name))
        Watched(os, "access", before=lambda path=None, *_, **__: self._will_ask(path))
        for name in ("rename", "replace"):
            Watched(os, name, before=lambda src=None, dst=None, **_: self._will_open(dst, "w"))
        Watched(os, "mkdir", before=lambda path=None, *_, **__: self._will_make_folder(path))
        Watched(shutil, "copyfile", before=self._will_copy)
        builtins.open = Watched(io, "open", self._not_opened, self._will_open)
        Watched(
            glob, "iglob", before=lambda pathname="", root_dir=None, **_: self._will_match(root_dir, pathname)
        )
        for name, prefix in (("glob", ""), ("rglob", "**/")):
            setattr(Path, name, self._matching(getattr(Path, name), prefix))

    def _not_found(self, error: OSError, mode: str = "") -> None:
        if not self._folder or self._folder.by_runner:
            return
        called = caller()
        if called.module.startswith(("broker.", "volunteer.")) or called.through & _NOT_LOOKING:
            return
        how = _How.OWN if self._is_own(called.frame) else _How.PLAIN
        if isinstance(error, PermissionError):  # a sandbox may show a folder, and refuse to list it
            how |= _How.SURE if os.path.isdir(error.filename or "") else _How.PLAIN
            how |= _How.READ if mode in ("r", "rb", "rt") else _How.PLAIN
        elif mode and "r" not in mode:  # for want of its folder
            self.note_path(os.path.dirname(error.filename or ""), how)
        elif mode or (how and not called.through.isdisjoint(_TESTS)):
            how |= _How.READ
        self.note_path(error.filename, how)

    def _not_opened(self, error: OSError) -> None:
        self._not_found(error, self._mode)

    def _will_open(self, file: Any = None, mode: Any = "r", *_: Any, **__: Any) -> None:
        if (folder := self._folder) and isinstance(file, str | os.PathLike) and isinstance(mode, str):
            self._mode = mode
            self._note_backslash(file)
            if self.notes_outside:
                self._note_use(file, to_write="r" not in mode)
            if folder.watching:
                folder.will_open(os.fsdecode(file), replaces="w" in mode)
                if "a" in mode and folder.will_append(os.fsdecode(file)):
                    self.note("appended", os.path.basename(file))
            if "a" in mode:
                self._will_ask(file)

    def _will_make_folder(self, path: Any) -> None:
        if (folder := self._folder) and not folder.by_runner and isinstance(path, str | os.PathLike):
            self._note_backslash(path)
            if folder.watching:
                folder.will_make_folder(os.fsdecode(path))

    def _note_backslash(self, path: Any) -> None:
        if os.sep == "/" and "\\" in (name := os.fsdecode(path)):
            self.note("backslash", name.rpartition("/")[2] if name.startswith("/") else name)

    def watch_outside(self, programs: list[str]) -> None:
        """From now on, note the use of a file that is neither the task's own, nor software."""
        self.notes_outside = True
        self._software = (*self._libraries, *(f"{files.with_slashes(folder)}/" for folder in programs))
        for name in ("listdir", "scandir"):
            Watched(os, name, before=lambda path=".", **_: self._note_use(path))

    def may_use(self, values: Iterable[object]) -> None:
        for value in values:
            if type(value) in (list, tuple):
                self.may_use(one for one in value[:10] if isinstance(one, str | os.PathLike))  # type: ignore[index]
            elif isinstance(value, os.PathLike) or (type(value) is str and value[:LONGEST_MISS].strip("./")):
                self._note_use(value)

    def _note_use(self, path: Any, to_write: bool = False) -> None:
        """It holds for all the runner's later tasks, since a module may have kept what it read."""
        if self._outside or not (folder := self._folder) or folder.by_runner:
            return
        with contextlib.suppress(OSError, ValueError, TypeError):
            if len(name := os.fsdecode(path)) > LONGEST_MISS:
                return
            whole = self._whole(name)
            how = _How.OWN if self._is_own(caller().frame) else _How.PLAIN
            is_data = self._as_at_home(whole, how, folder) == whole
            if is_data and not f"{whole}/".startswith(self._software) and (to_write or _lstat(whole)):
                self._outside = whole[-LONGEST_MISS:]

    def _will_copy(self, src: Any = None, dst: Any = None, **_: Any) -> None:
        """It checks that the two are not one file before it opens either."""
        self._will_open(dst, "w")
        self._will_open(src)

    def _will_ask(self, path: Any) -> None:
        """For calls that raise nothing if it is missing. `exists` notes it, as the caller's own question."""
        if self._folder and isinstance(path, str | os.PathLike) and self._is_own(caller().frame):
            os.path.exists(path)

    def _will_match(self, start: Any, pattern: Any) -> None:
        if self._folder and "*" in str(pattern) and self._is_own(caller().frame):
            with contextlib.suppress(TypeError):
                self.note_path(os.path.join(start or "", pattern), _How.OWN)

    def _matching(self, method: Callable[..., Any], prefix: str) -> Callable[..., Any]:
        @functools.wraps(method)
        def watched_method(path: Path, pattern: Any, **keywords: Any) -> Any:
            self._will_match(path, f"{prefix}{pattern}")
            return method(path, pattern, **keywords)

        return watched_method

    def _watch_variables(self) -> None:
        misses, plain = self, type(os.environ)

        class _Environ(plain):  # type: ignore[misc,valid-type]
            def __getitem__(self, name: str) -> Any:
                try:
                    return plain.__getitem__(self, name)
                except KeyError:
                    misses._note_variable(name)
                    raise

        os.environ.__class__ = _Environ

    def _note_variable(self, name: str) -> None:
        if self._is_own((called := caller()).frame):
            self.note("variable", name, _How.SURE if "setdefault" in called.through else _How.PLAIN)
        else:
            self.note("setting", name)

    def _watch_arguments(self) -> None:
        misses = self

        class _Arguments(list[str]):
            def __getitem__(self, index: Any) -> Any:
                if index != 0 and misses._is_own(caller().frame):
                    misses.note("arguments", "")
                return super().__getitem__(index)

            def __len__(self) -> int:
                return len(self[:])

            def __reduce_ex__(self, protocol: Any) -> Any:
                return list, (self[:],)

        sys.argv = _Arguments(sys.argv)

    def _watch_warnings(self) -> None:
        """Again whenever something else has taken the hook, as `logging.captureWarnings` does."""
        show = warnings.showwarning

        def watched_show(message: Any, category: Any, filename: str, lineno: int, *rest: Any) -> None:
            if sum(kind == "warning" for kind, _ in self._noted) < MOST_WARNINGS:
                frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
                module = next((one.f_globals for one in frames if one.f_code.co_filename == filename), {})
                kind = f"{category.__module__}:{category.__name__}"
                place = f"{os.path.basename(filename)[:60]}:{lineno}"
                parts = (kind[:80], str(module.get("__name__", ""))[:80], place, str(message))
                self.note("warning", "\n".join(parts)[:LONGEST_MISS])
            show(message, category, filename, lineno, *rest)

        warnings.showwarning = self._show = watched_show  # type: ignore[assignment]

    def _watch_programs(self) -> None:
        start, system = subprocess.Popen.__init__, os.system

        @functools.wraps(start)
        def watched_start(process: Any, args: Any, *rest: Any, **keywords: Any) -> None:
            words = [args] if isinstance(args, str | bytes | os.PathLike) else args
            if isinstance(words, list | tuple):
                self._will_run(words, keywords.get("env"), keywords.get("cwd"))
            start(process, args, *rest, **keywords)

        @functools.wraps(system)
        def watched_system(command: Any) -> int:
            self._will_run([command], None, None)
            return system(command)

        subprocess.Popen.__init__, os.system = watched_start, watched_system  # type: ignore[assignment,method-assign]

    def _will_run(self, words: Any, variables: Any, start_in: Any) -> None:
        """What a program looks for cannot be seen, so what its command line names stands for that."""
        if folder := self._folder:
            line = " ".join(
                os.fsdecode(word) for word in words if isinstance(word, str | bytes | os.PathLike)
            )
            folder.will_run(line)
            known = set(os.environ if variables is None else variables)
            for name in _VARIABLE.findall(line := line[:20_000]):
                if name not in known and not re.search(rf"\b{name}=|\b(for|read)\s[^;]*\b{name}\b", line):
                    self.note("variable", name)
            written = set(_WRITTEN.findall(line))
            for word in (word for word in _PATH.findall(line) if word not in written):
                self.note_path(os.path.join(os.fsdecode(start_in or "."), word))
            if self.notes_outside:
                self.may_use(os.path.join(os.fsdecode(start_in or "."), word) for word in _PATH.findall(line))

    def begin(self, folder: TaskFolder) -> None:
        self._folder, self._noted, self.inherited = folder, {}, []
        if warnings.showwarning is not self._show:
            self._watch_warnings()

    def for_checkpoint(self) -> list[Miss]:
        """What the state that is being saved was computed without."""
        folder, asked = self._folder, [one.asked for one in sys.meta_path if isinstance(one, OnDemand)]
        found = self._found()
        self._folder, absent = folder, {name for kind, name in self._noted if kind == "module"}
        packages = (package for one in asked for module, package in one.items() if module in absent)
        return [("package", f"{package}: before its checkpoint") for package in packages] + found

    def end(self) -> list[Miss]:
        """A library's misses are told once, since most are its ordinary work."""
        if not self._noted and not self.inherited and not self._outside:
            self._folder = None
            return []
        found = self._found()
        self._told.update(miss for miss in found if miss[0] == "setting")
        return found

    def _found(self) -> list[Miss]:
        """What is still not there. This ends the watch."""
        folder, self._folder, found = self._folder, None, list(self.inherited)
        found[:0] = [("outside", self._outside)] if self._outside else []
        for (kind, name), how in self._noted.items() if folder else ():
            if kind == "path" and folder:
                names = [self._as_at_home(name, how, folder)]
                names += [folder.beside_input(Path(name))] if _How.ABSOLUTE in how else []
                if any(names) and _still_counts(name, how):
                    found += [(kind, one) for one in dict.fromkeys(names) if one and len(one) <= LONGEST_MISS]
            elif kind in ("variable", "setting") and name in os.environ and _How.SURE not in how:
                continue
            elif (kind, name) not in self._told:
                found.append((kind, name))
        return sorted(dict.fromkeys(found), key=lambda miss: miss[0] in ("setting", "module"))[:MOST_MISSES]

    def _as_at_home(self, path: str, how: _How, folder: TaskFolder) -> str | None:
        """None for what belongs to the node, and for the hidden folders where libraries keep caches."""
        own = folder.name_of(Path(path))
        if own is None and self._code and path.startswith(f"{(code := files.with_slashes(self._code))}/"):
            own = f".{path.removeprefix(code)}"
        if own is None:
            hidden = "/." in path and _How.OWN not in how
            return None if _SYSTEM.match(path) or hidden or path.startswith(self._libraries) else path
        if own.startswith("/home/"):
            return None if "/." in own and _How.OWN not in how else own.replace("/home", "~", 1)
        return own[2:] if own.startswith("./") else None


def _still_counts(path: str, how: _How) -> bool:
    if _How.SURE in how or (_How.READ in how and os.path.isfile(path)):
        return True
    return not (os.path.lexists(path) or ("*" in path and any(glob.iglob(path, recursive=_How.OWN in how))))


def _raised_in(error: BaseException) -> FrameType | None:
    """That of the `raise` statement. None if compiled code raised it."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS":
        return last.tb_frame
    return None
