"""A batch file's `command`, in which `{name}` stands for a task's argument of that name."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter, getitem
from pathlib import PurePath
from typing import Any, NamedTuple

from broker.client.batchfile.arguments import as_written
from broker.client.batchfile.path_patterns import Paths
from broker.client.task import Task
from broker.common.errors import InputError
from broker.common.files.scalars import is_null
from broker.common.pickling.reducers import Later
from broker.common.system import WINDOWS
from broker.common.task_commands import Command, Joined
from broker.common.task_files import File, local_path
from broker.common.text import lists
from broker.common.text.spelling import quote

_NAME = r"[^\W\d]\w*(?:\.\w+)?"
# ${name} is a shell's, and {{name}} is how to write the braces themselves.
_PLACEHOLDER = re.compile(rf"\{{(\{{{_NAME}\}})\}}|(?<!\$)\{{({_NAME})\}}")
_TOP_FOLDER = re.compile(r"(?:-[\w-]+=)?(\.\.?|[^\\/]*[^\\/. ])\\[^\\]")
_OF_SHELLS = re.compile(r"[|&;<>$`*?\n]")


class _Placeholder(NamedTuple):
    name: str
    part: str  # "name" or "stem" for that part of a file's name, or empty for the whole argument


_Word = list[str | _Placeholder]


class Output(Later):
    """Stands for one of the files that a command's task will give."""

    def __init__(self, task: Task, name: str) -> None:
        super().__init__(getitem, Later(getattr, task, "files"), name)
        self.name = name


class CommandTemplate:
    """Makes each task's `Command`."""

    def __init__(
        self,
        words: Sequence[Any] | str,
        inputs: Sequence[str],
        outputs: Sequence[Any],
        stdin: Any,
        env: Mapping[str, str] | None,
        paths: Paths,
    ) -> None:
        words = _split(words) if isinstance(words, str) else words
        self._words = [_parse(_as_path(word, outputs, paths) if WINDOWS else word) for word in words]
        self._outputs = [_parse(name) for name in outputs]
        self._env = {name: _parse(value) for name, value in (env or {}).items()}
        self._stdin = [] if is_null(stdin) else _parse(stdin)
        self._own_inputs = [_parse(path) for path in inputs if _PLACEHOLDER.search(path)]
        self._inputs = paths.all([path for path in inputs if not _PLACEHOLDER.search(path)])
        self._paths = paths
        if not self._words or not self._words[0]:
            raise InputError("the command names no program")
        templates = (*self._words, *self._own_inputs, *self._outputs, *self._env.values(), self._stdin)
        parts = [part for word in templates for part in word]
        self.names = list(dict.fromkeys(part.name for part in parts if isinstance(part, _Placeholder)))
        self._whole = {
            part.name
            for word in (*self._words, self._stdin)
            for part in word
            if isinstance(part, _Placeholder) and not part.part
        }

    def fill(self, values: Mapping[str, Any]) -> Command:
        """The command for these arguments. A file that no word mentions is still put in the task's folder."""
        words = [_word(word, values) for word in self._words]
        if isinstance(words[0], str) and words[0].startswith(("./", "../", ".\\", "..\\")):
            words[0] = self._file(words[0])
        inputs = self._inputs + self._paths.all(
            [_text(path, values, local_path) for path in self._own_inputs]
        )
        for name, value in values.items():
            if name not in self._whole:
                for item in value if isinstance(value, list) else [value]:
                    if isinstance(item, File):
                        inputs.append(item)
                    elif not isinstance(item, str):
                        raise InputError(f"the command does not use {{{name}}}; add it, or use 'after'")
        stdin: Any = None
        if self._stdin:
            parts = [_value(part, values) for part in self._stdin]
            is_path = len(parts) > 1 or isinstance(parts[0], str)
            stdin = self._file(_text(self._stdin, values)) if is_path else parts[0]
        return Command(
            *words,
            inputs=inputs,
            outputs=[_text(name, values) for name in self._outputs],
            stdin=stdin,
            env={name: _text(value, values) for name, value in self._env.items()},
        )

    def _file(self, path: str) -> File:
        if not isinstance(found := self._paths.find(path), File):
            raise InputError(f"{quote(path)} must name one file, and is a pattern")
        return found


def _split(line: str) -> list[str]:
    if mark := _OF_SHELLS.search(lists.QUOTED.sub("", line.strip())):
        fix = "write it as a list of words, or as [sh, -c, '...']"
        raise InputError(f"no shell reads the command, so {mark[0]!r} means nothing in it; {fix}")
    try:
        return lists.split_line(line)
    except ValueError as error:
        raise InputError(f"the command cannot be split into words: {str(error).lower()}") from None


def _as_path(word: Any, outputs: Sequence[Any], paths: Paths) -> Any:
    """With slashes, if it begins with a folder that is here or among the outputs. Others may be patterns."""
    if not (top := isinstance(word, str) and _TOP_FOLDER.match(word)):
        return word
    written = {re.split(r"[/\\]", str(name))[0] for name in outputs}
    is_path = top[1] in written or _PLACEHOLDER.fullmatch(top[1]) or os.path.isdir(paths.folder / top[1])
    return word.replace("\\", "/") if is_path else word


def _parse(written: Any) -> _Word:
    if isinstance(written, dict) and len(written) == 1 and is_null(*written.values()):
        written = f"{{{next(iter(written))}}}"  # YAML reads {name} without quotes as a mapping
    if isinstance(written, list):
        raise InputError("a command's words are text, not a list; put quotes round it")
    pieces, word = _PLACEHOLDER.split(as_written(written)), _Word()
    for text, braces, placeholder in zip(pieces[::3], [*pieces[1::3], ""], [*pieces[2::3], ""], strict=True):
        word += filter(None, (text, braces))
        if placeholder:
            name, _, part = placeholder.partition(".")
            if part not in ("", "name", "stem"):
                fix = f"use {{{name}.name}} or {{{name}.stem}}, or double the braces to keep them"
                raise InputError(f"{{{placeholder}}} means nothing; {fix}")
            word.append(_Placeholder(name, part))
    return word


def _value(part: str | _Placeholder, values: Mapping[str, Any]) -> Any:
    if isinstance(part, str):
        return part
    value = values[part.name]
    if not part.part:
        return value
    if not isinstance(value, File | str | Output):
        raise InputError(f"{{{part.name}.{part.part}}} needs '{part.name}' to be one file")
    return getattr(PurePath(value.name if isinstance(value, Output) else value), part.part)


def _word(word: _Word, values: Mapping[str, Any]) -> str | File | Joined:
    parts = [_value(part, values) for part in word]
    if all(isinstance(part, str) for part in parts):
        return "".join(parts)
    if len(parts) > 1 and any(isinstance(part, list) for part in parts):
        raise InputError("a list cannot be part of a word; give it as a word of its own")
    return parts[0] if len(parts) == 1 and isinstance(parts[0], File) else Joined(*parts)


def _text(word: _Word, values: Mapping[str, Any], of_file: Callable[[File], Any] = attrgetter("name")) -> str:
    """A word as text, for places that must be known before the task runs."""
    text = ""
    for part in word:
        value = _value(part, values)
        if isinstance(part, _Placeholder) and not isinstance(value, File | str):
            raise InputError(
                f"{{{part.name}}} is a list or a result, so it can only be a word of the command"
            )
        text += str(of_file(value)) if isinstance(value, File) else value
    return text
