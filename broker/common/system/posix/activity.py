"""What the owner is doing. The keyboard and the mouse are as logind reports them."""

import contextlib
import subprocess
import sys
import time
from pathlib import Path

from broker.common.system.shared import read_value

SHORTEST_IDLE = 15.0  # seconds that can be told from typing, which the kernel notes only every 8
_TIMEOUT = 5.0
_POWER_SUPPLIES = Path("/sys/class/power_supply")
_PROPERTIES = ("Class", "Type", "TTY", "Active", "State", "IdleHint", "IdleSinceHint")
_GRAPHICAL = ("x11", "wayland", "mir")


def _loginctl(*arguments: str) -> str:
    command = ["loginctl", "--no-pager", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=_TIMEOUT, check=True).stdout


def _last_input(shown: str, now: float) -> float:
    """From what `loginctl show-session` prints. It is 0 if nobody is logged in.

    A desktop says only whether it is idle, and since when. For a terminal the time is that of its last input.
    Any other session, such as a remote command's, is never idle, and has no keyboard.
    """
    times = [0.0]
    for text in shown.split("\n\n"):
        session = dict(line.split("=", 1) for line in text.splitlines() if "=" in line)
        if not session.get("Class", "").startswith("user") or session.get("State") == "closing":
            continue
        since = int(session.get("IdleSinceHint") or 0) / 1e6
        if session.get("Type") in _GRAPHICAL:
            in_use = session.get("IdleHint") != "yes" and session.get("Active") == "yes"
            times.append(now if in_use else since)
        elif session.get("TTY"):
            times.append(since)
    return min(max(times), now)


def last_input() -> float:
    """The time of day at which a key or the mouse was last touched."""
    ids = [line.split()[0] for line in _loginctl("list-sessions", "--no-legend").splitlines() if line.strip()]
    properties = [f"--property={name}" for name in _PROPERTIES]
    return _last_input(_loginctl("show-session", *properties, "--", *ids) if ids else "", time.time())


def obstacle() -> str | None:
    """Why logind cannot be asked, or None if it can."""
    try:
        _loginctl("list-sessions")
    except subprocess.CalledProcessError as error:
        return str(error.stderr).strip().partition("\n")[0] or "loginctl fails"
    except (OSError, subprocess.TimeoutExpired) as error:
        return "loginctl is not installed" if isinstance(error, OSError) else "loginctl does not answer"
    return None


def own_cpu_time() -> float:
    """Seconds that this process and its descendants have used, living or reaped."""
    import psutil

    ours, this = 0.0, psutil.Process()
    for process in (this, *this.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            ours += sum(process.cpu_times()[:4])
    return ours


def on_battery(supplies: Path = _POWER_SUPPLIES) -> bool:
    if sys.platform != "linux":
        import psutil

        battery = psutil.sensors_battery() if hasattr(psutil, "sensors_battery") else None
        return battery is not None and battery.power_plugged is False
    # psutil would take a wireless mouse's battery for a desktop's own.
    own = [supply for supply in supplies.glob("*") if read_value(supply / "scope") != "Device"]
    if any(
        read_value(supply / "type") in ("Mains", "USB") and read_value(supply / "online") == "1"
        for supply in own
    ):
        return False
    return any(read_value(supply / "status") == "Discharging" for supply in own)
