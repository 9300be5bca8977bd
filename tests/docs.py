"""Running the examples in a Markdown page.

A fenced block whose first line is a comment that holds only a file's name, such as `# sensors.py`, is that
file. A page's other Python blocks are one script, in order, as are its `sh` blocks.
"""

import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_FILE = re.compile(r"# ([\w-]+\.\w+)\n")
_PROGRAMS = {"python": ([sys.executable], "py"), "sh": (["bash", "-eu", "-o", "pipefail"], "sh")}


class Block(NamedTuple):
    language: str
    text: str
    line: int  # of its first line in the page
    file: str | None


def blocks(page, language=None):
    """`page` is relative to the repository, such as `docs/python.md`."""
    text, found = (ROOT / page).read_text(), []
    for match in _FENCED.finditer(text):
        named = _FILE.match(match[2])
        found.append(Block(match[1], match[2], text.count("\n", 0, match.start(2)) + 1, named and named[1]))
    return [block for block in found if language in (None, block.language)]


def script(page, language):
    """The page's blocks in that language, each at its own line, so that an error points into the page."""
    text = ""
    for block in blocks(page, language):
        if not block.file:
            text += "\n" * (block.line - 1 - text.count("\n")) + block.text
    assert text, f"{page} has no {language} example"
    return text


def run(page, language, folder, environment, timeout=150):
    """Write the page's files into `folder`, and run its `python` or `sh` examples there, for their output."""
    for block in blocks(page):
        if block.file:
            (folder / block.file).write_text(block.text)
    program, suffix = _PROGRAMS[language]
    path = folder / f"{Path(page).stem}_page.{suffix}"
    path.write_text(script(page, language))
    # A proxy would take the examples' requests off this machine.
    environment = {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    done = subprocess.run(
        [*program, path], cwd=folder, env=environment, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
