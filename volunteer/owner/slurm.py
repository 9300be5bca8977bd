"""What a Slurm job was given, if the volunteer runs in one. A cluster need not enforce that."""

import contextlib
import functools
import os
import subprocess
import time

from broker.common.text import slurm

FOR_TASKS = 0.9  # of its memory; the rest is the volunteer's own
_MIB = 1.048576  # MB


def _number(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "") if "SLURM_JOB_ID" in os.environ else ""
    return int(text) if text.isdecimal() else 0


def cores() -> int | None:
    return _number("CPUS_PER_TASK") or _number("CPUS_ON_NODE") or None


def memory() -> float | None:
    """MB for tasks."""
    given = _number("MEM_PER_NODE") or _number("MEM_PER_CPU") * (cores() or 1)
    return FOR_TASKS * given * _MIB or None


def seconds_left() -> float | None:
    return None if (end := _end()) is None else max(end - time.monotonic(), 0.0)


@functools.cache
def _end() -> float | None:
    if job := _number("JOB_ID"):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            asked = ["squeue", "--noheader", f"--jobs={job}", "--format=%L"]
            printed = subprocess.run(asked, capture_output=True, text=True, timeout=20, check=True).stdout
            return None if (left := slurm.seconds(printed)) is None else time.monotonic() + left
    return time.monotonic() + end - time.time() if (end := _number("JOB_END_TIME")) else None
