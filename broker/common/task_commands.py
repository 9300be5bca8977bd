"""`Command`: a program as a task."""

import codecs
import contextlib
import fnmatch
import glob
import numbers
import os
import posixpath
import re
import stat
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from broker.common import scripts, system, task_context
from broker.common.errors import InputError
from broker.common.public import public
from broker.common.task_files import File, local_path, stamp_of, stored_as

T = TypeVar("T")
Word = str | int | float | os.PathLike[str]
OVERRIDDEN = "BROKER_OVERRIDDEN"  # lists the variables that a retry has set, over a command's own
# A name that no program mistakes for an option, a host or an assignment.
_SAFE_NAME = re.compile(r"\w[\w ./-]*")


@dataclass(frozen=True)
class CommandResult:
    """What a `Command` that exited with status 0 gives. Its output is text, read as UTF-8."""

    returncode: int
    stdout: str
    stderr: str
    files: dict[str, File] = field(default_factory=dict)  # by their names in `outputs`


class Joined:
    """A word that is put together on the node, where its files' paths and other tasks' results are known.

    A lone part may stand for several words.
    """

    def __init__(self, *parts: object) -> None:
        self.parts = parts


@public
class Command:
    """A program and its arguments, one word each. No shell reads them.

    A `File` among them, the program too, becomes its path on the node. `inputs` are more files to put in the
    task's folder, `outputs` has the names or patterns of what to bring back, and `env` adds variables.
    Arguments given to `submit` or `map` are added to the words.
    """

    def __init__(
        self,
        *words: Word | Joined,
        inputs: Iterable[File] = (),
        outputs: Iterable[str] = (),
        stdin: str | File | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        if not words:
            raise InputError('a Command needs a program, as in Command("sort", File("in.txt"))')
        for word in words:
            if isinstance(word, bool) or not isinstance(word, str | int | float | os.PathLike | Joined):
                fix = "; write Command(*words)" if isinstance(word, list | tuple) else ""
                raise InputError(
                    f"a Command's words are text, numbers or files, not a {type(word).__name__}{fix}"
                )
        self.words = words
        self._keywords: dict[str, Any] = {
            "inputs": [inputs] if isinstance(inputs, File) else list(inputs),
            "outputs": [
                system.files.with_slashes(os.fspath(name))
                for name in ([outputs] if isinstance(outputs, str) else outputs)
            ],
            "stdin": stdin,
            "env": {name: str(value) for name, value in (env or {}).items()},
        }
        if not all(isinstance(file, File) for file in self._keywords["inputs"]):
            raise InputError('inputs takes File objects, as in inputs=[File("data.csv")]')
        for name in self._keywords["outputs"]:
            if Path(name).anchor or ".." in Path(name).parts:
                raise InputError(f"the output {name!r} is not inside the task's folder")
        _check_names(self._keywords["inputs"], [words, stdin])

    def __call__(self, *more: Word) -> CommandResult:
        """Run it here, in the current folder."""
        return run_command(*self.words, *more, **self._keywords)

    def __repr__(self) -> str:
        return f"Command({', '.join(map(repr, self.words))})"


def _within(value: object, kind: type[T]) -> Iterator[T]:
    if isinstance(value, kind):
        yield value
    elif isinstance(value, CommandResult):
        yield from _within(list(value.files.values()), kind)
    elif isinstance(value, list | tuple | Joined):
        for item in value.parts if isinstance(value, Joined) else value:
            yield from _within(item, kind)


def _check_names(inputs: list[File], others: object) -> None:
    """Refuse another file with the name of an input, since the program finds its inputs by name."""
    sources = {file.name: stored_as(file) or local_path(file) for file in inputs}
    for file in _within([inputs, others], File) if inputs else ():
        if file.name in sources and sources[file.name] != (stored_as(file) or local_path(file)):
            raise InputError(
                f"an input and another of the command's files are both named {file.name!r}; "
                "give both as words of the command, or send their folders"
            )


def is_pattern(output: str) -> bool:
    return "*" in output or "?" in output


def _as_glob(pattern: str) -> str:
    """Brackets stand for themselves, since a part of the pattern may be a file's name."""
    return pattern.replace("[", "[[]")


def written_names(keywords: Mapping[str, Any], given: Iterable[str]) -> set[str]:
    """The names in the task's folder that a call of `run_command` writes, and does not read as `inputs`.

    Of the names of the files that it is `given`, it may write any that a pattern matches.
    """
    names = set(map(posixpath.normpath, keywords["outputs"]))
    patterns = [name.removeprefix("**/").partition("/")[0] for name in names if is_pattern(name)]
    names.update(name for name in given if any(fnmatch.fnmatchcase(name, _as_glob(one)) for one in patterns))
    return names - {path.name for path in keywords["inputs"]}


def as_call(command: Command, more: tuple[Any, ...]) -> tuple[str, tuple[Any, ...], dict[str, Any]]:
    """A name for reports, and the arguments of `run_command`."""
    _check_names(command._keywords["inputs"], more)
    names = [
        word.name if isinstance(word, File) else "command" if isinstance(word, Joined) else str(word)
        for word in command.words[:2]
    ]
    if len(names) == 2 and not names[1].endswith((".py", ".sh", ".R", ".jl", ".pl", ".js", ".jar")):
        names.pop()  # it is the program's data, and not a script that says what the program does
    return " ".join(names), (*command.words, *more), command._keywords


def _words_of(value: object) -> list[str]:
    """The words that a value stands for. Another command's result stands for its outputs."""
    if isinstance(value, Joined):
        parts = [_words_of(part) for part in value.parts]
        if len(parts) > 1 and any(len(words) != 1 for words in parts):
            raise TypeError("a list cannot be part of a word; give it as a word of its own")
        return parts[0] if len(parts) == 1 else ["".join(words[0] for words in parts)]
    if isinstance(value, CommandResult):
        if not value.files:
            raise TypeError("a command's result stands for its outputs, and this one has none")
        return _words_of(list(value.files.values()))
    if isinstance(value, list | tuple):
        return [word for item in value for word in _words_of(item)]
    if isinstance(value, Path) and value.is_relative_to(Path.cwd()):
        # A program that prints the path then prints the same on every node.
        name = value.relative_to(Path.cwd()).as_posix()
        return [name if _SAFE_NAME.fullmatch(name) else f"./{name}"]
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if isinstance(value, bool) or not isinstance(value, str | numbers.Number):
        raise TypeError(f"a Command's words are text, numbers or files, not a {type(value).__name__}")
    return [str(value)]


def run_command(
    *words: object, inputs: list[Any], outputs: list[str], stdin: Any, env: dict[str, str]
) -> CommandResult:
    line = _words_of(words)
    # The program itself was sent as a File.
    sent = isinstance(words[0], Path) and words[0].is_relative_to(Path.cwd())
    if sent:
        line[0] = os.path.join(".", line[0].removeprefix("./"))
        os.chmod(line[0], os.stat(line[0]).st_mode | stat.S_IXUSR)
    if task_context.current and not system.WINDOWS and (sent or line[0] in scripts.SHELLS):
        given = [path for path in _within([words, inputs], Path) if path.is_relative_to(Path.cwd())]
        scripts.mend_scripts(line, sent, _words_of(given))
    if isinstance(stdin, CommandResult):
        stdin = stdin.stdout
    if not isinstance(stdin, str | os.PathLike | None):
        raise TypeError(f"a Command's stdin is text or a file, not a {type(stdin).__name__}")
    if isinstance(stdin, str):
        import tempfile

        source: Any = tempfile.TemporaryFile()  # noqa: SIM115
        source.write(stdin.encode(errors="surrogateescape"))
        source.seek(0)
    else:
        source = open(stdin or os.devnull, "rb")  # noqa: SIM115
    if task_context.current and OVERRIDDEN in os.environ:
        env = {name: env[name] for name in env.keys() - os.environ[OVERRIDDEN].split()}
    pipe, namesakes = subprocess.PIPE, _namesakes([words, stdin, inputs], outputs)
    there = {name: _matches(name) for name in outputs if is_pattern(name)}
    try:
        with source:
            variables = {**os.environ, **({"PYTHONIOENCODING": "utf-8"} if system.WINDOWS else {}), **env}
            program = (
                scripts.program_on_windows(line[0], sent, variables.get("PATH"))
                if system.WINDOWS
                else scripts.program_on_unix(line[0], sent)
            )
            process = subprocess.Popen(
                [*program, *line[1:]], stdin=source, stdout=pipe, stderr=pipe, env=variables
            )
    except FileNotFoundError:
        if sent:
            raise ProgramNotFound(f"the interpreter that {line[0]!r} asks for was not found") from None
        hint = "; give each word as an argument of its own" if " " in line[0] else ""
        if task_context.current and not hint:
            hint = " (ask for it with conda=, or have an owner lend it with --programs)"
        raise ProgramNotFound(f"the program {line[0]!r} was not found{hint}") from None
    with process:
        stdout, stderr = _copy_output(process)
    files, failure = dict[str, File](), None
    for name in outputs:
        try:
            if name in there and not os.path.lexists(name):
                new = [path for path, stamp in _matches(name).items() if there[name].get(path) != stamp]
                files |= {path: File(path) for path in new}
                if new:
                    continue
            files[name] = _output(line[0], name, namesakes[name])
        except (OSError, InputError) as error:
            failure = failure or error
    if process.returncode:
        raise _with_files(subprocess.CalledProcessError(process.returncode, line, stdout, stderr), files)
    if failure:
        raise _with_files(failure, files)
    return CommandResult(0, stdout, stderr, files)


def _matches(pattern: str) -> dict[str, object]:
    """How each stands now, so that an input which merely matches is not taken for an output."""
    paths = sorted(map(system.files.with_slashes, glob.glob(_as_glob(pattern), recursive=True)))
    return {path: stamp_of(Path(path)) for path in paths if os.path.exists(path)}


def _with_files(error: Exception, files: dict[str, File]) -> Exception:
    vars(error)["files"] = files
    return error


def _namesakes(given: object, outputs: list[str]) -> dict[str, dict[Path, object]]:
    """For each output, the files from other folders that have its name, and how each stands now."""
    task = task_context.current
    paths = [path for path in _within(given, Path) if task.is_from_elsewhere(path)] if task else []
    return {name: {p: stamp_of(p) for p in paths if p.name == os.path.normpath(name)} for name in outputs}


def _output(program: str, name: str, namesakes: dict[Path, object]) -> File:
    """An input of the output's name counts as the output only if the program has changed it in place."""
    unchanged = {path for path, stamp in namesakes.items() if path.exists() and stamp_of(path) == stamp}
    own = Path(name).absolute()
    for path in (own, *namesakes):
        if path.exists() and path not in unchanged:
            return File(path)
    why = "; an input has that name, but is another file" if unchanged else ""
    raise FileNotFoundError(f"{program} succeeded, but did not write its output {name!r}{why}")


class ProgramNotFound(FileNotFoundError):
    """This node lacks a command's program, which another may have."""


def _copy_output(process: "subprocess.Popen[bytes]") -> tuple[str, str]:
    """Return the process's output and errors, echoing them so that `broker logs` shows them as they come."""
    printed, errors = list[str](), list[str]()

    def copy(pipe: Any, echo: Any, kept: list[str]) -> None:
        # As in `subprocess.run`, a process that it leaves behind is waited for while it holds the pipe open.
        decoder, data = codecs.getincrementaldecoder("utf-8")("surrogateescape"), b"."
        while data:
            data = os.read(pipe.fileno(), 1 << 16)
            kept.append(text := decoder.decode(data, final=not data))
            with contextlib.suppress(OSError, ValueError):  # the console's encoding may lack a character
                echo.write(text.encode(errors="replace").decode())

    (other := threading.Thread(target=copy, args=(process.stderr, sys.stderr, errors), daemon=True)).start()
    copy(process.stdout, sys.stdout, printed)
    other.join()
    return "".join(printed), "".join(errors)
