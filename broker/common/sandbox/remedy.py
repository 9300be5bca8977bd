"""The commands with which an administrator can make bubblewrap work on this machine."""

import shlex
import shutil
from pathlib import Path

from broker.common.system.shared import read_value

PROFILE = Path(__file__).with_name("bwrap.apparmor")
PROC = Path("/proc")

_PROFILE_PLACE = "/etc/apparmor.d/fog-broker-bwrap"
_PROFILED_PROGRAM = "/usr/bin/bwrap"
_INSTALLERS = {
    "apt-get": "apt-get install bubblewrap",
    "dnf": "dnf install bubblewrap",
    "zypper": "zypper install bubblewrap",
    "pacman": "pacman -S bubblewrap",
}
# Settings that turn user namespaces off when 0, each with a value that turns them on.
_SWITCHES = {"kernel.unprivileged_userns_clone": 1, "user.max_user_namespaces": 15000}


def advice() -> str | None:
    """One line that ends with a command to paste. None if we know of no command that would help."""
    program, restricted = shutil.which("bwrap"), _apparmor_restricts()
    causes, commands = [], []
    if program is None or (restricted and str(Path(program).resolve()) != _PROFILED_PROGRAM):
        commands += [f"sudo {install}" for tool, install in _INSTALLERS.items() if shutil.which(tool)][:1]
        if program:
            causes.append(f"{_PROFILED_PROGRAM} must come before {program} on PATH. ")
    if restricted:
        causes.append("AppArmor denies bubblewrap its namespaces. ")
        commands.append(f"sudo install -m 644 {shlex.quote(str(PROFILE))} {_PROFILE_PLACE}")
        commands.append(f"sudo apparmor_parser -r {_PROFILE_PLACE}")
    if off := [f"{name}={value}" for name, value in _SWITCHES.items() if _setting(name) == "0"]:
        causes.append("User namespaces are turned off. ")
        commands += [f"echo {line} | sudo tee -a /etc/sysctl.d/99-fog-broker.conf" for line in off]
        commands.append("sudo sysctl --system")
    return f"{''.join(causes)}To get bubblewrap's sandbox, run: {' && '.join(commands)}" if commands else None


def _apparmor_restricts() -> bool:
    """A container sees its host's setting, but is held by a profile of its own, which ours would not lift."""
    confined = read_value(PROC / "self/attr/apparmor/current").endswith("(enforce)")
    return _setting("kernel.apparmor_restrict_unprivileged_userns") == "1" and not confined


def _setting(name: str) -> str:
    return read_value(PROC / "sys" / name.replace(".", "/"))
