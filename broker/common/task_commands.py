"""`Command`: a program as a task."""

import codecs
import os
import selectors
import subprocess
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from broker.common.errors import InputError
from broker.common.public import public
from broker.common.task_files import File

Word = str | int | float | os.PathLike[str]


@dataclass(frozen=True)
class CommandResult:
    """What a `Command` that exited with status 0 gives. Its output is text, read as UTF-8."""

    returncode: int
    stdout: str
    stderr: str
    files: dict[str, File] = field(default_factory=dict)  # by their names in `outputs`


@public
class Command:
    """A program and its arguments, one word each. No shell reads them.

    A `File` among them, the program too, becomes its path on the node. `inputs` are more files to put in the
    task's folder, `outputs` names the files or folders to bring back from it, and `env` adds variables.
    Arguments given to `submit` or `map` are added to the words.
    """

    def __init__(
        self,
        *words: Word,
        inputs: Iterable[File] = (),
        outputs: Iterable[str] = (),
        stdin: str | File | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        if not words:
            raise InputError('a Command needs a program, as in Command("sort", File("in.txt"))')
        for word in words:
            if isinstance(word, bool) or not isinstance(word, str | int | float | os.PathLike):
                fix = "; write Command(*words)" if isinstance(word, list | tuple) else ""
                raise InputError(
                    f"a Command's words are text, numbers or files, not a {type(word).__name__}{fix}"
                )
        self.words = words
        self._keywords: dict[str, Any] = {
            "inputs": [inputs] if isinstance(inputs, File) else list(inputs),
            "outputs": [outputs] if isinstance(outputs, str) else list(map(os.fspath, outputs)),
            "stdin": stdin,
            "env": dict(env or {}),
        }
        if not all(isinstance(file, File) for file in self._keywords["inputs"]):
            raise InputError('inputs takes File objects, as in inputs=[File("data.csv")]')
        for name in self._keywords["outputs"]:
            if os.path.isabs(name) or ".." in Path(name).parts:
                raise InputError(f"the output {name!r} is not inside the task's folder")

    def __call__(self, *more: Word) -> CommandResult:
        """Run it here, in the current folder."""
        return run_command(*self.words, *more, **self._keywords)

    def __repr__(self) -> str:
        return f"Command({', '.join(map(repr, self.words))})"


def as_call(command: Command, more: tuple[Any, ...]) -> tuple[str, tuple[Any, ...], dict[str, Any]]:
    """A name for reports, and the arguments of `run_command`."""
    first = command.words[:2] if len(command.words) > 1 and isinstance(command.words[1], File) else ()
    names = [word.name if isinstance(word, File) else str(word) for word in first or command.words[:1]]
    if len(names) == 2 and not names[1].endswith((".py", ".sh", ".R", ".jl", ".pl", ".js", ".jar")):
        names.pop()  # it is the program's data, and not a script that says what the program does
    return " ".join(names), (*command.words, *more), command._keywords


def run_command(
    *words: Word, inputs: list[Any], outputs: list[str], stdin: Any, env: dict[str, str]
) -> CommandResult:
    line = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in words]
    if isinstance(words[0], Path) and words[0].is_relative_to(Path.cwd()):  # sent as a File
        words[0].chmod(0o755)
    if isinstance(stdin, str):
        import tempfile

        source: Any = tempfile.TemporaryFile()  # noqa: SIM115
        source.write(stdin.encode())
        source.seek(0)
    else:
        source = open(stdin or os.devnull, "rb")  # noqa: SIM115
    pipe = subprocess.PIPE
    try:
        with source:
            process = subprocess.Popen(
                line, stdin=source, stdout=pipe, stderr=pipe, env={**os.environ, **env}
            )
    except FileNotFoundError:
        hint = "; give each word as an argument of its own" if " " in line[0] else ""
        raise ProgramNotFound(f"the program {line[0]!r} was not found{hint}") from None
    with process:
        stdout, stderr = _copy_output(process)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, line, stdout, stderr)
    for name in outputs:
        if not os.path.exists(name):
            raise FileNotFoundError(f"{line[0]} succeeded, but did not write its output {name!r}")
    return CommandResult(0, stdout, stderr, {name: File(name) for name in outputs})


class ProgramNotFound(FileNotFoundError):
    """This node lacks a command's program, which another may have."""


def _copy_output(process: "subprocess.Popen[bytes]") -> tuple[str, str]:
    """Keeps what it prints, and prints it too, so that `broker logs` shows it as it comes."""
    assert process.stdout and process.stderr
    kept: dict[Any, list[str]] = {process.stdout: [], process.stderr: []}
    with selectors.DefaultSelector() as selector:
        for pipe, echo in ((process.stdout, sys.stdout), (process.stderr, sys.stderr)):
            decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
            selector.register(pipe, selectors.EVENT_READ, (echo, decoder))
        # A process that it leaves behind may hold the pipes open.
        while selector.get_map() and ((ready := selector.select(0.2)) or process.poll() is None):
            for key, _ in ready:
                data = os.read(key.fd, 1 << 16)
                kept[key.fileobj].append(text := key.data[1].decode(data, final=not data))
                key.data[0].write(text.encode(errors="replace").decode())
                if not data:
                    selector.unregister(key.fileobj)
    return "".join(kept[process.stdout]), "".join(kept[process.stderr])
