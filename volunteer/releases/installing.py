"""Installs a wheel from the broker into an environment of its own.

The line from `broker invite --script` runs this out of that wheel, so it needs no other package.
"""

import contextlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import venv
from collections.abc import Iterator
from pathlib import Path

from broker.common.system import WINDOWS, files, processes

FOLDER = ".releases"  # in the volunteers' home
FOR_ROOT = Path("/opt/fog-volunteer")  # where a service can read it
# Machines of several kinds may share a home, on a network disk.
_KIND = f"python{sys.version_info.major}.{sys.version_info.minor}-{platform.machine()}"
LINK = f"installed-{_KIND}"  # to the release that the `volunteer` command starts with, if the line made that
COMPLETE = "complete"
_COMMAND = """#!/bin/sh
# Runs fog-broker's volunteer.
for release in {releases}/installed-*-"$(uname -m)"; do
    [ -x "$release/bin/python" ] && exec "$release/bin/volunteer" "$@"
done
echo "fog-broker is not installed for this machine's Python; run the broker's line again." >&2
exit 1
"""
_WINDOWS_COMMAND = """@echo off
rem Runs fog-broker's volunteer.
setlocal
set /p release=<"{releases}\\{link}"
"{releases}\\%release%\\Scripts\\volunteer.exe" %*
"""


class NotInstalled(Exception):
    """Its message says why."""


def label_of(wheel: Path) -> str:
    return wheel.name.split("-")[1]


@contextlib.contextmanager
def locked(releases: Path, wait: bool) -> Iterator[None]:
    with (releases / "lock").open("w") as lock:
        files.lock(lock.fileno(), wait)
        yield


def install(wheel: Path, releases: Path) -> Path:
    """Returns the environment."""
    folder = releases / f"{label_of(wheel)}-{_KIND}"
    releases.mkdir(parents=True, exist_ok=True)
    with locked(releases, wait=True):
        if (folder / COMPLETE).exists() and (folder / files.VENV_PYTHON).exists():
            return folder
        try:
            venv.EnvBuilder(clear=True, symlinks=files.HAS_LINKS).create(folder)
            _run_pip(wheel, folder)
            (folder / COMPLETE).touch()
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
    return folder


def _run_pip(wheel: Path, folder: Path) -> None:
    """It follows the owner's settings, except those that would install somewhere else."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"PIP_USER": "0", "PIP_REQUIRE_VIRTUALENV": "0", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
    if (pip := wheel.with_name("pip.zip")).exists():
        environment["PYTHONPATH"] = str(pip)
    command = [sys.executable, "-P", "-m", "pip", "--python", str(folder / files.VENV_PYTHON), "install"]
    command += ["--quiet", "--no-input", "--prefer-binary", str(wheel)]
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        lines = [line.strip() for line in done.stderr.splitlines() if line.strip()]
        errors = [line.removeprefix("ERROR: ") for line in lines if line.startswith("ERROR")]
        errors = lines[-1:] if "Traceback (most recent call last):" in lines else errors
        retries = [line.partition(" after ")[2] for line in lines if "Retrying" in line]
        raise NotInstalled(f"pip failed: {' '.join([*(errors or lines)[-2:], *retries[-1:]])[:1000]}")
    if not (folder / files.VENV_VOLUNTEER).exists():
        raise NotInstalled(
            "pip installed it elsewhere; take `target`, `prefix` or `root` out of its settings"
        )


def point(link: Path, name: str) -> None:
    """At a folder beside it. Where there are no links, it is a file with the name as its line."""
    partial = link.with_name(f".{link.name}.{os.getpid()}")
    partial.symlink_to(name) if files.HAS_LINKS else partial.write_text(f"{name}\n")
    files.replace(partial, link)


def followed(link: Path) -> Path:
    return (link.with_name(link.read_text().strip()) if link.is_file() else link).resolve()


def _places() -> tuple[Path, Path]:
    """For the releases and for the command: the user's, or everyone's if that is root."""
    if WINDOWS:
        data = Path(os.environ["LOCALAPPDATA"])
        commands = data / "Microsoft/WindowsApps"  # which is on every user's PATH
    elif os.geteuid() == 0:
        os.umask(0o022)
        return FOR_ROOT, Path("/usr/local/bin")
    else:
        usual = "Library/Application Support" if sys.platform == "darwin" else ".local/share"
        data = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / usual)
        commands = Path.home() / ".local/bin"
    home = Path(os.environ.get("VOLUNTEER_HOME") or data / "fog-broker/volunteer").expanduser().absolute()
    return home / FOLDER, commands


def _command_text(releases: Path) -> bytes:
    if not WINDOWS:
        return _COMMAND.format(releases=shlex.quote(str(releases))).encode()
    # The console's encoding may lack a letter of the user's name.
    place = str(releases).replace(os.environ["LOCALAPPDATA"], "%LOCALAPPDATA%")
    return _WINDOWS_COMMAND.format(releases=place, link=LINK).replace("\n", "\r\n").encode("oem", "replace")


def _install_command(wheel: Path) -> Path:
    """Returns the program's path."""
    releases, commands = _places()
    print(f"Installing fog-broker {label_of(wheel)} into {releases}. It takes a minute.", file=sys.stderr)
    point(releases / LINK, (folder := install(wheel, releases)).name)
    program = (folder if WINDOWS else releases / LINK) / files.VENV_VOLUNTEER
    command, script, made = commands / f"volunteer{'.cmd' * WINDOWS}", _command_text(releases), False
    with contextlib.suppress(OSError):
        commands.mkdir(parents=True, exist_ok=True)
        if not os.path.lexists(command):
            command.write_bytes(script)
            command.chmod(0o755)
        made = command.read_bytes() == script
    if not made:
        print(f"Its command is {program}, since {command} is taken or cannot be made.", file=sys.stderr)
    elif not WINDOWS and str(commands) not in os.get_exec_path():
        print(f'For its command, `volunteer`, first run: export PATH="{commands}:$PATH"', file=sys.stderr)
    return program


def main(and_join: bool = False) -> None:
    """The arguments are the wheel, and then where it goes; or with `and_join`, the words for `volunteer`."""
    try:
        if sys.platform == "darwin" and platform.machine() != "arm64":
            raise NotInstalled("a volunteer needs Linux, Windows or an Apple silicon Mac")
        given, rest = Path(sys.argv[1]), sys.argv[2:]
        if and_join:
            words = rest if rest[:1] == ["install"] else ["join", *rest]
            processes.become([str(_install_command(given)), *words], os.environ)
        print(install(given, Path(*rest)) if rest else _install_command(given))
    except (NotInstalled, OSError) as error:
        sys.exit(f"fog-broker was not installed: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
