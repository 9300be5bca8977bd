"""Where this machine gets packages, and which versions of Python it has.

The volunteer finds out before it starts its node, since from the sandbox the owner's settings cannot be seen.
It tells the node through a variable that tasks do not inherit, and tells the broker nothing of it.
"""

import ast
import contextlib
import glob
import netrc
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

import msgspec

from broker.common.messages.conda import ANACONDA, USUAL_CHANNEL, channel_name

VARIABLE = "FOG_BROKER_SOURCES"
# Those that may hold credentials, and lie where a task could otherwise read.
PIP_FILES = [Path("/etc/pip.conf"), Path("/etc/xdg/pip/pip.conf"), Path(sys.prefix, "pip.conf")]
PIP_FILES += [
    Path(path) for name in ("PIP_CONFIG_FILE", "NETRC") if os.path.isfile(path := os.getenv(name, ""))
]
_PASSED_ON = (
    "http_proxy",
    "https_proxy",
    "all_proxy",
    "no_proxy",
    "ssl_cert_file",
    "uv_python_downloads",
    "uv_python_install_mirror",
    "uv_python_downloads_json_url",
)
_ASK = "import sys; print('%d.%d' % sys.version_info[:2], sys.base_prefix, sys._base_executable, sep='\\n')"
PYPI = "https://pypi.org/simple"
OLDEST = 11  # the minor version


class Sources(msgspec.Struct):
    """What the installer may use."""

    variables: dict[str, str] = {}  # for uv; they may hold credentials
    pythons: dict[str, str] = {}  # the executable of each other minor version
    readable: list[str] = []  # what of these lies on this machine's disk
    no_index: bool = False  # only the folders and pages of pip's find-links
    unknown: bool = False  # pip's settings cannot be read, and may forbid PyPI
    channels: dict[str, str] = {}  # conda's that are allowed: each one's URL, which may hold credentials

    def without(self, is_down: Callable[[str], bool]) -> "Sources | None":
        """The indexes and pages that are left, which pip would go on with. None if that is all, or none."""
        variables = dict(self.variables)
        indexes = [variables.pop("UV_DEFAULT_INDEX", PYPI), *variables.pop("UV_INDEX", "").split()]
        pages = list(filter(None, variables.pop("UV_FIND_LINKS", "").split(",")))
        before = [[] if self.no_index else indexes, pages]
        indexes, pages = left = [[place for place in places if not is_down(place)] for places in before]
        if left == before or not any(left):
            return None
        named = {"UV_DEFAULT_INDEX": "".join(indexes[:1]), "UV_INDEX": " ".join(indexes[1:])}
        variables |= {
            name: text for name, text in {**named, "UV_FIND_LINKS": ",".join(pages)}.items() if text
        }
        return msgspec.structs.replace(self, variables=variables, no_index=not indexes)


def find_sources(package_index: str | None, channels: Iterable[str] = (USUAL_CHANNEL,)) -> Sources:
    sources = Sources({name: value for name, value in os.environ.items() if name.lower() in _PASSED_ON})
    try:
        settings = _pip_settings()
    except (OSError, subprocess.SubprocessError):
        settings, sources.unknown = {}, not package_index
    sources.readable += filter(None, map(_on_disk, sources.variables.values()))
    if package_index:
        replaced = ("extra-index-url", "find-links", "no-index")
        settings = {name: value for name, value in settings.items() if name not in replaced}
        settings["index-url"] = package_index
    sources.no_index = settings.get("no-index", "").lower() in ("1", "y", "yes", "t", "true", "on")
    if bundle := os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE"):
        settings.setdefault("cert", bundle)
    if proxy := settings.get("proxy"):
        sources.variables |= dict.fromkeys(("HTTP_PROXY", "HTTPS_PROXY"), proxy)
    for option, variable, separator in (
        ("index-url", "UV_DEFAULT_INDEX", " "),
        ("extra-index-url", "UV_INDEX", " "),
        ("find-links", "UV_FIND_LINKS", ","),
        ("trusted-host", "UV_INSECURE_HOST", " "),
        ("cert", "SSL_CERT_FILE", " "),
    ):
        text = settings.get(option, "")
        places = [text] if option == "cert" and text else text.split()
        if option != "trusted-host":
            places = [one if ":" in one else os.path.abspath(os.path.expanduser(one)) for one in places]
        paths = {place: _on_disk(place) for place in places}
        # As pip does, pass over a folder that is not there; but never turn to PyPI in place of one.
        if usable := [
            place
            for place, path in paths.items()
            if not path or os.path.exists(path) or option == "index-url"
        ]:
            sources.variables[variable] = separator.join(map(_with_login, usable))
            sources.readable += filter(None, map(paths.get, usable))
    for channel in channels:
        name, url = channel.split("=", 1) if re.match(r"[\w./-]+=", channel) else (channel, channel)
        url = url.rstrip("/") if "://" in url else f"{ANACONDA}/{url}"
        sources.channels[channel_name(name)] = _with_login(url)
        sources.readable += filter(None, [_on_disk(url)])
    for version, prefix, executable in _interpreters():
        if sources.pythons.setdefault(version, executable) == executable:
            sources.readable += [executable, *(f"{prefix}/{part}" for part in ("bin", "lib", "lib64", "ssl"))]
    return sources


def _with_login(place: str) -> str:
    """From the owner's .netrc, which pip reads too."""
    url = urlsplit(place)
    if url.hostname and "@" not in url.netloc:
        with contextlib.suppress(OSError, UnicodeError, netrc.NetrcParseError):
            # Given no path, `netrc` would refuse a file that others can read.
            logins = netrc.netrc(os.path.expanduser(os.environ.get("NETRC") or "~/.netrc"))
            if login := logins.authenticators(url.hostname):
                user, password = quote(login[0], safe=""), quote(login[2], safe="")
                return url._replace(netloc=f"{user}:{password}@{url.netloc}").geturl()
    return place


def _on_disk(place: str) -> str | None:
    if place.startswith("file:"):
        return url2pathname(urlsplit(place).path)
    return place if os.path.isabs(place) else None


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout


def _pip_settings() -> dict[str, str]:
    """As `pip install` would take them: variables over its own section over the global one, unless empty."""
    printed = _output(sys.executable, "-m", "pip", "config", "list")
    listed = re.findall(r"(?m)^(\S+?)\.([\w-]+)=(['\"].{2,})$", printed)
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
                # A shim of pyenv's fails if its version is not switched on.
                with contextlib.suppress(ValueError, OSError, subprocess.SubprocessError):
                    version, prefix, executable = _output(path, "-I", "-S", "-c", _ASK).splitlines()
                    found[minor] = (version, prefix, executable)
    return list(found.values())


def node_sources() -> Sources:
    """On a node. One of a Ray cluster that someone else runs has had no volunteer to look for it."""
    text = os.environ.get(VARIABLE)
    return msgspec.json.decode(text, type=Sources) if text else find_sources(None)
