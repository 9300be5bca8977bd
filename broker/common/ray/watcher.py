"""Takes a Ray node down when its standard input closes, or when one of its processes dies.

A member's launcher becomes this program once its node is up, which frees the 35 MB that importing Ray took.
"""

import os
import shutil
import signal
import sys

from broker.common.system import processes, streams


def end(folder: str) -> None:
    processes.kill_descendants(os.getpid())
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def watch(folder: str, pids: list[int]) -> None:
    """`pids` are children of this process."""
    while streams.read_input(1.0) != b"":
        if any(os.waitpid(pid, os.WNOHANG)[0] for pid in pids):
            print("one of Ray's processes died", file=sys.stderr, flush=True)
            return


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        watch(sys.argv[1], list(map(int, sys.argv[2:])))
    finally:
        end(sys.argv[1])
