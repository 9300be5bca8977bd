"""What is asked of the operating system. Each has these modules, with the same names in them.

    processes   starting, freezing, measuring and ending a tree of processes
    streams     the sockets and pipes between those, and waiting for several at once
    files       locks, links and names
    clock       the time that goes on through a sleep, and time zones
    activity    what the owner is doing: the battery, the keyboard and the mouse

`posix` says what each name means. They load only the standard library, since runners use them.
"""

import sys
from typing import Literal, get_args

if sys.platform == "win32":
    from broker.common.system.windows import activity, clock, files, processes, streams
else:
    from broker.common.system.posix import activity, clock, files, processes, streams

__all__ = [
    "LINUX",
    "NAME",
    "NAMES",
    "WINDOWS",
    "SystemName",
    "activity",
    "clock",
    "files",
    "processes",
    "streams",
]

SystemName = Literal["linux", "windows", "macos"]
NAMES: tuple[SystemName, ...] = get_args(SystemName)
LINUX, WINDOWS = sys.platform == "linux", sys.platform == "win32"
NAME: SystemName = "windows" if WINDOWS else "macos" if sys.platform == "darwin" else "linux"
