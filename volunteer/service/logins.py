"""What `volunteer install` makes on Windows: a program that starts when its user logs in."""

import contextlib
import json
import os
import subprocess
import sys
import time
import winreg
from importlib import resources
from pathlib import Path

from broker.common.programs.state_files import write_private
from volunteer.owner.extras import Extras
from volunteer.owner.home import Home
from volunteer.releases.installing import LINK, followed
from volunteer.service.units import NAME, carried_variables

assert sys.platform == "win32"

RUN = r"Software\Microsoft\Windows\CurrentVersion\Run"
PROGRAM = "at_login.pyw"


def _command(program: Path) -> list[str]:
    """It names no release, since those come and go."""
    return [
        str(Path(getattr(sys, "_base_executable", sys.executable)).with_name("pythonw.exe")),
        "-I",
        str(program),
    ]


class Logins:
    """As `Units`. A volunteer's is its copy of the program, with the settings beside that."""

    of_system = False

    def check(self) -> None:
        """Any user may have one."""

    def made_by_hand(self) -> None:
        return None

    def find(self, home: Home) -> Path | None:
        return program if (program := home.folder / PROGRAM).exists() else None

    def start(self, program: Path) -> None:
        flags = subprocess.DETACHED_PROCESS | subprocess.CREATE_NEW_PROCESS_GROUP
        nothing = subprocess.DEVNULL
        subprocess.Popen(
            _command(program),
            stdin=nothing,
            stdout=nothing,
            stderr=nothing,
            cwd=program.parent,
            creationflags=flags,
        )

    def stop(self, program: Path) -> None:
        home = Home(program.parent.name, program.parents[1])
        while home.running:
            home.ask(home.leave)
            time.sleep(0.5)

    def add(self, home: Home, lent: Extras) -> tuple[str, str]:
        program, link = home.folder / PROGRAM, Path(sys.prefix).parent / LINK
        variables = {"PATH": os.environ.get("PATH", ""), "VOLUNTEER_HOME": str(home.folder.parent)}
        settings = {
            "format": 1,
            "python": sys.executable,
            "link": str(link) if followed(link) == Path(sys.prefix).resolve() else None,
            "variables": carried_variables() | variables,
        }
        write_private(program.with_suffix(".json"), json.dumps(settings).encode())
        write_private(program, resources.files(__package__).joinpath("at_login.py").read_bytes())
        with winreg.CreateKey(winreg.HKEY_CURRENT_USER, RUN) as key:
            line = subprocess.list2cmdline(_command(program))
            winreg.SetValueEx(key, f"{NAME} {home.name}", 0, winreg.REG_SZ, line)
        self.start(program)
        return "runs without a window, and starts when you log in", str(home.log)

    def remove(self, program: Path) -> None:
        with winreg.CreateKey(winreg.HKEY_CURRENT_USER, RUN) as key, contextlib.suppress(FileNotFoundError):
            winreg.DeleteValue(key, f"{NAME} {program.parent.name}")
        program.with_suffix(".json").unlink(missing_ok=True)
        program.unlink()
        self.stop(program)
