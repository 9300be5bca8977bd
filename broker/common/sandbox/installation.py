"""Where this Python installation lies, so that a confined process can use it and nothing near it."""

import importlib.util
import os
import site
import sys
from pathlib import Path

_SYSTEM_PATH = ("/usr/local/bin", "/usr/bin", "/bin")


def files() -> list[Path]:
    """The interpreter, its libraries, and this project's packages."""
    found = [Path(sys.executable), *_site_folders(), *_packages("volunteer", "broker")]
    home = Path(os.path.expanduser("~"))
    for prefix in map(Path, {sys.prefix, sys.exec_prefix, sys.base_prefix, sys.base_exec_prefix}):
        # Never a whole prefix: it may be a project's folder, ~/.local, or the home itself.
        parts = ["bin", "lib", "lib64", "libexec", "include", "ssl", "pyvenv.cfg"]
        if prefix not in (home, home / ".local"):
            parts.append("share")
        found += [prefix / part for part in parts]
    return found


def checkouts() -> list[Path]:
    """The folder of an editable install. Python must list it to find the packages in it."""
    installed = {folder.resolve() for folder in _site_folders()}
    return [package.parent for package in _packages("volunteer") if package.parent.resolve() not in installed]


def variables() -> dict[str, str]:
    """What Python needs in its environment to find this installation once HOME has changed."""
    standard = set(map(Path, [*site.getsitepackages(), site.getusersitepackages()]))
    libraries = os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep)
    lists = {
        "PATH": [os.path.dirname(sys.executable), *_SYSTEM_PATH],
        "PYTHONPATH": [str(path) for path in checkouts() + _site_folders() if path not in standard],
        "PYTHONHOME": [os.environ.get("PYTHONHOME", "")],
        "PYTHONUSERBASE": [site.getuserbase()] if site.ENABLE_USER_SITE else [],
        "LD_LIBRARY_PATH": [path for path in libraries if Path(path).is_relative_to(sys.base_prefix)],
    }
    return {name: os.pathsep.join(dict.fromkeys(parts)) for name, parts in lists.items() if any(parts)}


def _site_folders() -> list[Path]:
    folders = list(map(Path, site.getsitepackages()))
    if site.ENABLE_USER_SITE:
        folders.append(Path(site.getusersitepackages()))
    # Dependencies may lie elsewhere, as after `pip install --target`.
    return folders + [package.parent for package in _packages("ray")]


def _packages(*names: str) -> list[Path]:
    specs = map(importlib.util.find_spec, names)
    return [Path(spec.origin).parent for spec in specs if spec and spec.origin]
