"""Python installations like users': a bare one, one of another version, and real wheels to add to them."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

ROOT = Path(__file__).parents[1]
CACHE = ROOT / ".cache"
OTHER_PYTHON = CACHE / "python/bin/python3"  # from `make other-python`


def no_other_python():
    return None if OTHER_PYTHON.exists() else "it needs a second Python: run `make other-python`"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=500, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def uv(*arguments):
    return run(sys.executable, "-m", "uv", "--quiet", "--no-python-downloads", *arguments)


def _requirements(name):
    listed = map(Requirement, metadata.requires(name) or ())
    return [one for one in listed if not one.marker or one.marker.evaluate({"extra": ""})]


def with_dependencies(*names):
    """The installed distributions, by name."""
    found, waiting = {}, list(names)
    while waiting:
        if (name := canonicalize_name(waiting.pop())) not in found:
            found[name] = metadata.distribution(name)
            waiting += [one.name for one in _requirements(name)]
    return found


def _link(source, target):
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def bare(folder):
    """A virtual environment with only fog-broker and its dependencies, from this one. Returns its Python."""
    venv.create(folder, symlinks=True)
    here = Path(sysconfig.get_path("purelib"))
    there = Path(folder, here.relative_to(sys.prefix))
    files = [file for one in with_dependencies("fog-broker").values() for file in one.files]
    for top in {file.parts[0] for file in files} - {"..", "__pycache__"}:
        if (here / top).is_dir():
            shutil.copytree(here / top, there / top, copy_function=_link)
        else:
            _link(here / top, there / top)
    _link(Path(sys.prefix, "bin/uv"), Path(folder, "bin/uv"))
    return Path(folder, "bin/python")


def other_submitter(folder):
    """A virtual environment of the second Python, with what submitting needs. Returns its Python."""
    uv("venv", "--python", OTHER_PYTHON, folder)
    needed = {one.name for one in _requirements("fog-broker")} - {"ray", "numba", "numpy", "uv", "pip"}
    uv("pip", "install", "--python", folder, *(f"{name}=={metadata.version(name)}" for name in needed))
    (packages,) = Path(folder).glob("lib/*/site-packages")
    (packages / "fog_broker.pth").write_text(str(ROOT))
    return Path(folder, "bin/python")


def real_wheels(*names):
    """A folder with the wheels of these and their dependencies, at this environment's versions."""
    folder = CACHE / "wheels"
    held = {"{}=={}".format(*parse_wheel_filename(path.name)) for path in folder.glob("*.whl")}
    if missing := {f"{name}=={one.version}" for name, one in with_dependencies(*names).items()} - held:
        download = ["pip", "download", "--quiet", "--no-deps", "--only-binary", ":all:", "--dest", folder]
        run(sys.executable, "-m", *download, *missing)
    return folder


def only_from(index):
    """Variables under which a volunteer's pip is set to this index, and uv looks for a Python only there."""
    return {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_INDEX_URL": index.url,
        "PIP_EXTRA_INDEX_URL": "",
        "PIP_FIND_LINKS": "",
        "UV_PYTHON_INSTALL_MIRROR": f"http://{index.address}/pythons",
        "no_proxy": "127.0.0.1",
    }
