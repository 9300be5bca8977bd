"""Runs a provider's programs."""

import asyncio
import contextlib
import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from broker.server.renting.providers.base import ProviderError, Refused

LONGEST_ERROR = 500  # characters


async def run(words: Sequence[str], folder: Path, environment: Mapping[str, str], given: str = "") -> str:
    """Returns what it prints."""
    process = await _start(words, folder, environment, subprocess.PIPE, subprocess.PIPE)
    try:
        printed, errors = await process.communicate(given.encode())
    except asyncio.CancelledError:
        _kill(process)
        raise
    _check(words, process, errors or printed)
    return printed.decode(errors="replace")


async def launch(words: Sequence[str], folder: Path, environment: Mapping[str, str]) -> None:
    """It may leave processes behind, which hold its output open and must outlive the broker."""
    with tempfile.TemporaryFile("a+b", buffering=0) as output:
        process = await _start(words, folder, environment, subprocess.DEVNULL, output)
        try:
            await process.wait()
        except asyncio.CancelledError:
            _kill(process)
            raise
        _check(words, process, os.pread(output.fileno(), 4096, max(output.seek(0, os.SEEK_END) - 4096, 0)))


async def _start(
    words: Sequence[str], folder: Path, environment: Mapping[str, str], stdin: int, output: int | IO[Any]
) -> asyncio.subprocess.Process:
    try:
        return await asyncio.create_subprocess_exec(
            *words,
            cwd=folder,
            env=environment,
            stdin=stdin,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    except OSError as error:
        raise Refused(f"{words[0]} cannot be run in {folder}: {error.strerror}") from None


def _kill(process: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)


def _check(words: Sequence[str], process: asyncio.subprocess.Process, said: bytes) -> None:
    if process.returncode:
        text = "; ".join(filter(None, map(str.strip, said.decode(errors="replace").splitlines())))
        told = f": {text[-LONGEST_ERROR:]}" if text else ""
        raise ProviderError(f"{words[0]} exited with {process.returncode}{told}")
