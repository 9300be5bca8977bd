"""The files that a batch file names, by their paths or by patterns."""

import glob
import os
import posixpath
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from broker.common.errors import InputError
from broker.common.system import files
from broker.common.task_files import File
from broker.common.text.spelling import closest, quote

WILDCARD = re.compile(r"\{([^\W\d]\w*)\}")
Labels = dict[str, str]  # what each wildcard stands for


class Paths:
    """Finds files relative to `folder`. A path that exists is never treated as a pattern."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._found: dict[str, File | list[File]] = {}

    def find(self, written: str | Sequence[str]) -> File | list[File]:
        """A path gives a file, and a pattern or a list gives a list."""
        if not isinstance(written, str):
            return [file for item in written for file in self.all(item)]
        if written not in self._found:
            self._found[written] = self._look_for(written)
        return self._found[written]

    def all(self, written: str | Sequence[str]) -> list[File]:
        found = self.find(written)
        return found if isinstance(found, list) else [found]

    def labelled(self, written: str | Sequence[str]) -> list[tuple[File, Labels]]:
        """As `all`, where `{name}` stands for a part of a path, unless something is really named so."""
        if not isinstance(written, str):
            return [found for item in written for found in self.labelled(item)]
        try:
            return [(file, {}) for file in self.all(written)]
        except InputError:
            if not WILDCARD.search(written):
                raise
        pattern = os.path.expanduser(written.replace("\\", "/"))
        shape = _expression(pattern)
        names = sorted(set(glob.glob(WILDCARD.sub("?*", pattern), root_dir=self.folder, recursive=True)))
        matches = ((name, shape.fullmatch(posixpath.normpath(name.replace(os.sep, "/")))) for name in names)
        if not (found := [(File(self.folder / name), match.groupdict()) for name, match in matches if match]):
            raise InputError(f"nothing in {self.folder} matches {quote(written)}")
        return found

    def _look_for(self, written: str) -> File | list[File]:
        if not written.strip() or "\0" in written:
            raise InputError(f"{quote(written)} is not a path")
        # The file may have been written on Windows, or on macOS, which stores accents apart from letters.
        name = os.path.expanduser(written.replace("\\", "/"))
        forms = (unicodedata.normalize("NFD", name), unicodedata.normalize("NFC", name))
        for spelling in (os.path.expanduser(written), name, *forms):
            if os.path.exists(path := self.folder / spelling):
                return File(path)
        if not any(mark in name for mark in "*?["):
            siblings = glob.glob("*", root_dir=path.parent)
            hint = f"; did you mean {quote(likely)}?" if (likely := closest(path.name, siblings)) else ""
            raise InputError(f"{path} does not exist{hint}")
        matches = sorted(set(glob.glob(name, root_dir=self.folder, recursive=True)))
        if not matches:
            raise InputError(f"nothing in {self.folder} matches {quote(written)}")
        return [File(self.folder / match) for match in matches]


def _expression(pattern: str) -> re.Pattern[str]:
    """A wildcard is never empty, and lies within one name. One that comes twice is the same both times."""
    seen: set[str] = set()

    def translate(match: re.Match[str]) -> str:
        piece = match[0]
        if name := match[1]:
            group = f"(?P={name})" if name in seen else f"(?P<{name}>[^/]+)"
            seen.add(name)
            return group
        if len(piece) > 2 and piece[0] == "[":
            return "[^/]"  # `glob` has checked it
        return {"**/": "(?:[^/]+/)*", "**": ".*", "*": "[^/]*", "?": "[^/]"}.get(piece) or re.escape(piece)

    pieces = re.compile(rf"{WILDCARD.pattern}|\*\*/?|\[!?.[^\]]*\]|.", re.DOTALL)
    flags = re.DOTALL | (re.IGNORECASE if files.IGNORES_CASE else re.NOFLAG)  # as `glob` does
    return re.compile(pieces.sub(translate, posixpath.normpath(pattern)), flags)
