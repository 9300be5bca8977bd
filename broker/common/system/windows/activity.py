"""The keyboard and the mouse are those of the session that this process is in."""

import ctypes
import os
import sys
import time

from broker.common.system.windows import api, processes

assert sys.platform == "win32"

SHORTEST_IDLE = 5.0
_NO_BATTERY = 128


def last_input() -> float:
    seen = api.LastInput(ctypes.sizeof(api.LastInput))
    api.check(ctypes.WinDLL("user32", use_last_error=True).GetLastInputInfo(ctypes.byref(seen)))
    ago = (api.kernel32.GetTickCount() - seen.tick) % 2**32
    return time.time() - (ago / 1000 if ago < 2**32 - 60_000 else 0.0)  # its clock may be a little ahead


def obstacle() -> str | None:
    api.kernel32.ProcessIdToSessionId(os.getpid(), ctypes.byref(session := ctypes.c_uint32(1)))
    return None if session.value else "it runs as a service, which sees no keyboard"


def own_cpu_time() -> float:
    processes.adopt_orphans()
    return processes.cpu_time(os.getpid())


def on_battery() -> bool:
    known = api.kernel32.GetSystemPowerStatus(ctypes.byref(power := api.Power()))
    return bool(known and power.mains == 0 and power.battery != _NO_BATTERY)
