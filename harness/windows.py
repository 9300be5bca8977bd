"""A Windows machine, which is Wine on a test host, with Windows' own CPython and wheels.

    with Windows(host) as pc:
        pc.run([pc.SUBMITTER, "script.py"], cwd=pc.disk / "work")

It has two virtual environments, which run the code in this checkout. The submitter's has NumPy too.
Needs root, micromamba, and Debian's wine, wine64 and gcc-mingw-w64-x86-64-win32.
"""

import contextlib
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from broker.common.release import read_release
from harness import hosts
from harness.pythons import CACHE, ROOT, run, uv, with_dependencies

VERSION = "3.11"  # on later ones, Ray makes a call that Wine 8 lacks
FOLDER = CACHE / "windows"
WHEELS = FOLDER / "wheels"
_MARKERS = {"sys_platform": "win32", "platform_system": "Windows", "platform_machine": "AMD64", "extra": ""}
_WINE = {
    "WINEDLLOVERRIDES": "mscoree,mshtml=;winedbg.exe,winemenubuilder.exe=d;ucrtbase=n,b",
    "WINEDEBUG": "-all",
    "WINEPATH": r"C:\Python;C:\Python\Library\bin",
}
# Programs that are written in Rust need this call, which Wine 8 lacks.
_RANDOM = """#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T n) { return SystemFunction036(data, n); }
"""


def obstacle():
    if not sys.version.startswith(f"{VERSION}."):
        return f"Linux and Windows must both have Python {VERSION}"
    tools = ("wine", "x86_64-w64-mingw32-gcc", "micromamba")
    missing = [tool for tool in tools if not shutil.which(tool)]
    return f"{' and '.join(missing)} must be installed" if missing else hosts.obstacle()


def _needed(lines):
    return sorted(
        one.name for one in map(Requirement, lines) if not one.marker or one.marker.evaluate(_MARKERS)
    )


def _build(template, volunteer, submitter, pins):
    shutil.rmtree(FOLDER, ignore_errors=True)
    disk = template / "drive_c"
    WHEELS.mkdir(parents=True)

    def wine(script):
        environment = os.environ | _WINE | {"WINEPREFIX": str(template)}
        run(
            "unshare",
            "--net",
            "sh",
            "-ec",
            f"{script}; wineserver -w",
            env=environment,
            stdin=subprocess.PIPE,
        )

    wine("wine wineboot -i; wine winecfg -v win10")
    dll = disk / "windows/system32/bcryptprimitives.dll"
    run("x86_64-w64-mingw32-gcc", "-shared", "-o", dll, "-x", "c", "-", "-ladvapi32", input=_RANDOM)
    conda = ("micromamba", "create", "--yes", "--quiet", "--override-channels", "--channel", "conda-forge")
    run(*conda, "--platform", "win-64", "--prefix", disk / "Python", f"python={VERSION}")
    shutil.rmtree(disk / "Python/lib", ignore_errors=True)  # where it has put pip, as for Linux
    (FOLDER / "pins.txt").write_text(pins)
    (FOLDER / "wanted.txt").write_text("\n".join(submitter))
    windows = ("--python-platform", "windows", "--python-version", VERSION)
    uv("pip", "compile", *windows, "-c", FOLDER / "pins.txt", FOLDER / "wanted.txt", "-o", FOLDER / "all.txt")
    download = ("download", "--quiet", "--no-deps", "--only-binary", ":all:", "--platform", "win_amd64")
    run(sys.executable, "-m", "pip", *download, "--dest", WHEELS, "-r", FOLDER / "all.txt")
    wine("; ".join(rf"wine python -m venv --without-pip 'C:\{name}'" for name in ("volunteer", "submitter")))
    own = metadata.distribution("fog-broker")
    for name, wanted in (("volunteer", volunteer), ("submitter", submitter)):
        packages = disk / name / "Lib/site-packages"
        uv(
            "pip",
            "install",
            *windows,
            "--no-index",
            "-f",
            WHEELS,
            "--compile-bytecode",
            "--target",
            packages,
            *wanted,
        )
        (packages / "fog_broker.pth").write_text(f"Z:{ROOT}")
        (about := packages / f"fog_broker-{own.version}.dist-info").mkdir()
        (about / "METADATA").write_text(own.read_text("METADATA"))
    run(sys.executable, "-m", "compileall", "-qq", "-x", "test|site-packages", disk / "Python/Lib")


def _template():
    """It is made again when the dependencies change."""
    volunteer = _needed(read_release().requirements)
    submitter = sorted({*_needed(metadata.requires("fog-broker")), "pytest", "pytest-timeout"} - {"numba"})
    pins = "\n".join(
        sorted(f"{name}=={one.version}" for name, one in with_dependencies("fog-broker").items())
    )
    recipe = repr((volunteer, submitter, pins, ROOT, metadata.requires("fog-broker")))
    stamp = hashlib.sha256(recipe.encode() + Path(__file__).read_bytes()).hexdigest()
    CACHE.mkdir(exist_ok=True)
    with (CACHE / "windows.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (FOLDER / stamp).exists():
            _build(FOLDER / "template", volunteer, submitter, pins)
            (FOLDER / stamp).touch()
    return FOLDER / "template"


class Windows:
    """`disk` is its C: drive."""

    VOLUNTEER, SUBMITTER = r"C:\volunteer\Scripts\python.exe", r"C:\submitter\Scripts\python.exe"

    def __init__(self, host, **variables):
        template, self.host = _template(), host
        self._folder = Path(tempfile.mkdtemp(dir=FOLDER)) / "wine"
        run("cp", "-al", template, self._folder)
        self.disk, self._readers = self._folder / "drive_c", []
        index = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": self.path(WHEELS)}
        self.environment = _WINE | index | {"WINEPREFIX": str(self._folder), **variables}
        # Otherwise the first program would start Wine's own, which would keep its output open.
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "capture_output": False}
        host.run(["sh", "-c", "wineserver -p; wine wineboot"], env=self.environment, timeout=180, **quiet)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.host.run(["wineserver", "-k"], env=self.environment)
        for reader in self._readers:
            reader.join(30)
        shutil.rmtree(self._folder.parent, ignore_errors=True)

    def path(self, path):
        """As Windows writes it."""
        path, disk = Path(path), self._folder / "drive_c"
        return (f"C:/{path.relative_to(disk)}" if path.is_relative_to(disk) else f"Z:{path}").replace(
            "/", "\\"
        )

    def run(self, command, cwd=None, check=True, timeout=180, **variables):
        """What it prints is read in the code page that a pipe gets."""
        options = {"cwd": cwd or self.disk, "encoding": "cp1252", "errors": "replace", "input": ""}
        done = self.host.run(["wine", *command], env=self.environment | variables, timeout=timeout, **options)
        assert not check or done.returncode == 0, f"status {done.returncode}: {done.stdout}{done.stderr}"
        return done

    def spawn(self, command, log, **variables):
        """Python cannot start with a file as its output here, so that is copied to `log` from a pipe."""
        options = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
            "text": False,
        }
        process = self.host.popen(
            ["wine", *command], env=self.environment | variables, cwd=self.disk, **options
        )
        log.write_bytes(b"")

        def copy():
            with log.open("ab", buffering=0) as file, contextlib.suppress(ValueError, OSError):
                file.writelines(process.stdout)

        self._readers.append(reader := threading.Thread(target=copy, daemon=True))
        reader.start()
        return process

    def programs(self):
        """The command line of each that is running, by its process id on Linux."""
        found = {}
        for pid in self.host.pids():
            with contextlib.suppress(OSError):
                line = Path(f"/proc/{pid}/cmdline").read_bytes().replace(b"\0", b" ").decode(errors="replace")
                found |= (
                    {pid: line} if line[1:3] == ":\\" and not line.lower().startswith("c:\\windows") else {}
                )
        return found
