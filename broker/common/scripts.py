"""Running a script on another system than the one that it was written on."""

import codecs
import contextlib
import os
import posixpath
import re
import shutil
import sys

from broker.common import task_context

SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "/bin/sh", "/bin/bash")


def mend_scripts(line: list[str], sent: bool, given: list[str]) -> None:
    """`line` runs a shell, or a program that was `sent`. `given` are the command's files."""
    if sent:
        _end_lines_as_unix(line[0], whatever_it_is=False)
    script = None if sent else next((word for word in line[1:] if not word.startswith("-")), None)
    for name in given:  # a script may source the others
        if name.endswith((".sh", ".bash")) or (script and os.path.normpath(script) == os.path.normpath(name)):
            _end_lines_as_unix(name, whatever_it_is=True)


def _end_lines_as_unix(script: str, whatever_it_is: bool) -> None:
    """If it was saved on Windows. A shell would take each CR for part of a word."""
    with contextlib.suppress(IsADirectoryError), open(script, "r+b") as file:
        before, first = os.fstat(file.fileno()), file.readline(4096)
        saved_on_windows = first.endswith(b"\r\n") or first.startswith(codecs.BOM_UTF8)
        first = first.removeprefix(codecs.BOM_UTF8)
        if saved_on_windows and (whatever_it_is or first.startswith(b"#!")):
            rest = file.read()  # which may be an archive, if it holds a NUL
            file.seek(0)
            file.write(
                first.replace(b"\r\n", b"\n") + (rest if b"\0" in rest else rest.replace(b"\r\n", b"\n"))
            )
            file.truncate()
            file.flush()
            os.utime(script, ns=(before.st_atime_ns, before.st_mtime_ns))


def program_on_unix(program: str, sent: bool) -> list[str]:
    """The words that start it. A Python script from Windows names no interpreter by its path."""
    if sent and program.endswith(".py"):
        with open(program, "rb") as file:
            if not re.match(rb"#! */", file.read(64)):
                return [sys.executable, program]
    return [program]


def program_on_windows(program: str, sent: bool, path: str | None) -> list[str]:
    """The words that start it. Windows reads no script's first line, and tries no extension but .exe."""
    if not sent:
        own = task_context.current and program in ("python", "python3")
        return [sys.executable if own else shutil.which(program, path=path) or program]
    if program.lower().endswith((".exe", ".com", ".bat", ".cmd")):
        return [os.path.abspath(program)]
    with open(program, "rb") as file:
        first = file.readline(4096).removeprefix(codecs.BOM_UTF8).decode(errors="replace")
    words = [posixpath.basename(word) for word in first[2:].split()] if first.startswith("#!") else []
    words = words[1:] if words[:1] == ["env"] else words
    if (words[0] if words else program).lower().startswith("python") or program.lower().endswith(".py"):
        return [sys.executable, program]
    if words and (interpreter := shutil.which(words[0], path=path)):
        return [interpreter, *words[1:], program]
    raise FileNotFoundError
