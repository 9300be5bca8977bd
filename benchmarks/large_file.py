"""Sends a large file to a task and back, and reports how much more memory each process held meanwhile.

    python -m benchmarks.large_file [--megabytes 1000]

It needs Linux, and six times the file's size on disk. It exits with 1 if any process is over the target.
"""

import argparse
import contextlib
import hashlib
import os
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from benchmarks.stage import print_heading, print_row
from broker import File
from harness.pool import Pool, family

TARGET = 200  # MB


def marked(path: Path) -> File:
    """With one more byte, so that the broker cannot already have what comes back."""
    with path.open("ab") as file:
        file.write(b"!")
    return File(path)


def peak(process: psutil.Process) -> float:
    """The most MB that it has held, by the kernel's count, which includes Ray's shared memory."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def processes(pool: Any) -> dict[psutil.Process, str]:
    found = {psutil.Process(): "submitter"}
    for name, command in pool.processes.items():
        for member in family(command):
            with contextlib.suppress(psutil.Error, IndexError):
                words = member.cmdline()
                module = next((word for word in words if re.fullmatch(r"(broker|volunteer)[\w.]*", word)), "")
                found[member] = f"{name}: {module if 'python' in words[0] and module else member.name()}"
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--megabytes", type=int, default=1000)
    size = parser.parse_args().megabytes
    with tempfile.TemporaryDirectory() as name, Pool(Path(name, "pool")) as pool:
        source, expected = Path(name, "large.bin"), hashlib.sha256()
        client = pool.start_broker().join("volunteer", "--sandbox", "--disk", f"{4 * size + 100}MB").client()
        source.write_bytes(b"a first task, which starts every process")
        client.submit(marked, File(source)).result().read_bytes()
        with source.open("wb") as file:
            for _ in range(size):
                expected.update(piece := os.urandom(1_000_000))
                file.write(piece)
        expected.update(b"!")

        before = {}
        for process in processes(pool):
            Path(f"/proc/{process.pid}/clear_refs").write_text("5")  # makes the peak what it holds now
            before[process] = peak(process)
        began = time.monotonic()
        back = client.submit(marked, File(source)).result().save(Path(name, "back.bin"))
        seconds = time.monotonic() - began
        rows = [(label, before.get(one, 0.0), peak(one)) for one, label in processes(pool).items()]
        with back.open("rb") as saved:
            if hashlib.file_digest(saved, "sha256").digest() != expected.digest():
                sys.exit("The file came back changed.")

    print_heading("Process", "Before (MB)", "Extra at its peak (MB)")
    for label, held, most in sorted(rows, key=lambda row: row[1] - row[2]):
        print_row(label, f"{held:,.0f}", f"{max(most - held, 0):,.0f}")
    worst = max(most - held for _, held, most in rows)
    print(
        f"\n{size:,} MB there and back in {seconds:.1f} s. Most extra: {worst:,.0f} MB; target: {TARGET} MB."
    )
    sys.exit(worst >= TARGET)


if __name__ == "__main__":
    main()
