"""Where this machine gets packages, and which versions of Python it has.

The volunteer finds out before it starts its node, since from the sandbox the owner's settings cannot be seen.
It tells the node through a variable that tasks do not inherit, and tells the broker nothing of it.
"""

import ast
import contextlib
import glob
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import msgspec

VARIABLE = "FOG_BROKER_SOURCES"
PIP_FILES = [Path("/etc/pip.conf"), Path("/etc/xdg/pip/pip.conf"), Path(sys.prefix, "pip.conf")]
_PASSED_ON = (
    "http_proxy",
    "https_proxy",
    "all_proxy",
    "no_proxy",
    "ssl_cert_file",
    "uv_python_install_mirror",
)
_ASK = "import sys; print('%d.%d' % sys.version_info[:2], sys.base_prefix, sys._base_executable, sep='\\n')"
OLDEST = 11  # the minor version


class Sources(msgspec.Struct):
    """What the installer may use."""

    variables: dict[str, str] = {}  # for uv; they may hold credentials
    pythons: dict[str, str] = {}  # the executable of each other minor version
    readable: list[str] = []  # what of these lies on this machine's disk


def find_sources(package_index: str | None) -> Sources:
    sources = Sources({name: value for name, value in os.environ.items() if name.lower() in _PASSED_ON})
    settings = _pip_settings()
    if package_index:
        settings = {"index-url": package_index, "cert": settings.get("cert", "")}
    for option, variable, separator in (
        ("index-url", "UV_DEFAULT_INDEX", " "),
        ("extra-index-url", "UV_INDEX", " "),
        ("find-links", "UV_FIND_LINKS", ","),
        ("trusted-host", "UV_INSECURE_HOST", " "),
        ("cert", "SSL_CERT_FILE", " "),
    ):
        places = {place: _on_disk(place) for place in settings.get(option, "").split()}
        if usable := [place for place, path in places.items() if path is None or os.path.exists(path)]:
            sources.variables[variable] = separator.join(usable)
            sources.readable += filter(None, map(places.get, usable))
    for version, prefix, executable in _interpreters():
        if sources.pythons.setdefault(version, executable) == executable:
            sources.readable += [executable, *(f"{prefix}/{part}" for part in ("bin", "lib", "lib64", "ssl"))]
    return sources


def _on_disk(place: str) -> str | None:
    return (
        unquote(urlsplit(place).path)
        if place.startswith("file:")
        else place
        if place.startswith("/")
        else None
    )


def _output(*command: str) -> str:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout
    return ""


def _pip_settings() -> dict[str, str]:
    """As `pip install` would take them: variables over its own section over the global one."""
    listed = re.findall(
        r"(?m)^(\S+?)\.([\w-]+)=(['\"].*)$", _output(sys.executable, "-m", "pip", "config", "list")
    )
    sections = ("global", "install", ":env:")
    return {
        name: ast.literal_eval(value) for wanted in sections for own, name, value in listed if own == wanted
    }


def _interpreters() -> list[tuple[str, str, str]]:
    """The minor version, prefix and executable of those on the PATH, and of those that uv has installed."""
    data = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    managed = glob.glob(f"{os.environ.get('UV_PYTHON_INSTALL_DIR') or f'{data}/uv/python'}/*/bin")
    found: dict[str, tuple[str, str, str]] = {}
    for folder in (*os.get_exec_path(), *managed):
        for path in glob.glob(f"{glob.escape(folder)}/python3.[1-9][0-9]"):
            minor = path.rpartition(".")[2]
            if OLDEST <= int(minor) != sys.version_info.minor and minor not in found:
                with contextlib.suppress(
                    ValueError
                ):  # such as a shim of pyenv's for a version that is not on
                    version, prefix, executable = _output(path, "-I", "-S", "-c", _ASK).splitlines()
                    found[minor] = (version, prefix, executable)
    return list(found.values())


def node_sources() -> Sources:
    """On a node. One of a Ray cluster that someone else runs has had no volunteer to look for it."""
    text = os.environ.get(VARIABLE)
    return msgspec.json.decode(text, type=Sources) if text else find_sources(None)
