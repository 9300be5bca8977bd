"""Running uv or rattler, at low priority and within the owner's disk."""

import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from uv import find_uv_bin

from broker.common.messages.attempts import NodeConfig
from broker.common.messages.codec import encode_line
from broker.common.messages.conda import Package, has_login
from broker.common.system import files, processes
from volunteer.owner.installs import Sources
from volunteer.runner import disk
from volunteer.runner.access import hidden_from

TIMEOUT = 3600.0
_PASSED_ON = ("PATH", "PYTHONPATH", *processes.NEEDED_VARIABLES)
_CREDENTIALS = re.compile(r"(?<=://)[^/\s]+@")
_URL_PATH = re.compile(r"(https?://[^/\s]+)/[^\s`)]*")
_UNFETCHED = re.compile(r"Failed to (?:fetch|read `--find-links` URL):? `?(http[^\s`]+)")
_USUAL_PORT = re.compile(r":(80|443)(?=/)")
_PADDING = re.compile(
    r"No solution found when resolving dependencies:? (cause: )?|Using Python \S+ environment at: \S+ "
)
# A build runs a package's own code. Like a task, it may neither write elsewhere nor look into the agent,
# the owner's data or the GPUs.
_CONFINE = (
    "import json, os, sys; from broker.common.sandbox.landlock import restrict_writes; "
    "restrict_writes([sys.argv[1]], json.loads(sys.argv[2])); os.execvp(sys.argv[3], sys.argv[3:])"
)


class InstallFailed(Exception):
    """An install failed. The message is the installer's reason."""

    unfetched = ""  # the URLs that it could not read


class InstallRefused(InstallFailed):
    """The owner's terms do not allow it."""


class InstallStopped(InstallFailed):
    """An install took too much time or disk, and may have left half a package."""


@dataclass
class Children:
    """The processes that the agent has started on purpose. Hold the lock while starting one."""

    pids: set[int] = field(default_factory=set)
    lock: threading.Lock = field(default_factory=threading.Lock)


class Installer:
    """Runs uv, installing into the `folder` that each method is given.

    `make_room` is called with the folder as it grows. If that is too large, it returns the most MB allowed.
    """

    def __init__(
        self,
        config: NodeConfig,
        sources: Sources,
        children: Children,
        make_room: Callable[[Path], float | None],
    ) -> None:
        self._config, self._sources, self._children, self._make_room = config, sources, children, make_room

    def packages(self, python: str, requirements: Sequence[str], folder: Path, no_dependencies: bool) -> None:
        """Install requirements into `folder/packages`. With `no_dependencies`, install nothing else."""
        flags = ["--quiet", "--python", python, "--target", str(folder / "packages")]
        self._pip_install(flags + ["--no-deps"] * no_dependencies, requirements, folder)

    def lacking(self, python: str, requirements: Sequence[str], folder: Path) -> list[str]:
        """What pip would add to this Python's own packages, which it keeps unless they will not do."""
        printed = self._pip_install(["--python", python, "--dry-run"], requirements, folder)
        return re.findall(r"(?m)^ \+ (\S+(?: @ \S+)?)", printed)

    def _pip_install(self, flags: list[str], requirements: Sequence[str], folder: Path) -> str:
        if self._sources.unknown:
            raise InstallFailed("its owner's `pip config list` fails (volunteer join --package-index URL)")
        sources: Sources | None = self._sources
        failures: list[InstallFailed] = []
        while sources:
            try:
                return self._pip_install_from(sources, flags, requirements, folder)
            except InstallStopped:
                raise
            except InstallFailed as error:
                failures.append(error)
                sources = sources.without(functools.partial(_is_among, error.unfetched))
        raise InstallFailed(" Without that source: ".join(map(str, failures)))

    def _pip_install_from(
        self, sources: Sources, flags: list[str], requirements: Sequence[str], folder: Path
    ) -> str:
        command = [find_uv_bin(), "pip", "install", *flags, *["--no-index"] * sources.no_index]
        command += ["--index-strategy", "unsafe-best-match"]  # as pip chooses
        variables = sources.variables
        try:
            return self._run([*command, "--only-binary", ":all:", "--", *requirements], variables, folder)
        except InstallFailed as error:
            if self._config.install != "any" or isinstance(error, InstallStopped) or error.unfetched:
                raise
            public = {name: _CREDENTIALS.sub("", value) for name, value in variables.items()}
            try:
                return self._run([*command, "--", *requirements], public, folder)
            except InstallFailed as second:
                if public == variables or isinstance(second, InstallStopped):
                    raise
                raise InstallFailed(
                    f"{error} From source, which is built without the owner's credentials: {second}"
                ) from None

    def compile(self, python: str, folder: Path) -> None:
        """Compile the installed packages.

        The packages' own tests are skipped, because they would more than double the time.
        """
        tests = rf"^{re.escape(str(folder))}.*[/\\]tests[/\\]"
        command = [python, "-I", "-m", "compileall", "-qq", "-x", tests]
        try:
            self._run([*command, str(folder / "packages")], {}, folder)
        except InstallFailed as error:  # many a package holds a file that does not compile
            if isinstance(error, InstallStopped):
                raise

    def python(self, version: str, folder: Path) -> None:
        """Install an interpreter into `folder/python`."""
        command = [find_uv_bin(), "python", "install", "--quiet", "--no-bin", version]
        self._run([*command, "--install-dir", str(folder / "python")], self._sources.variables, folder)

    def may_run_scripts(self) -> bool:
        """Those of conda's packages. Not where they could read a login to the owner's channels or proxy."""
        proxies = (
            value for name, value in self._sources.variables.items() if name.lower().endswith("_proxy")
        )
        return self._config.install == "any" and not any(
            map(has_login, [*self._sources.channels.values(), *proxies])
        )

    def conda(self, packages: list[Package], rattler: Path | None, scripts: bool, folder: Path) -> None:
        """Install into `folder/conda`. `rattler` is where that library is, unless this Python has it."""
        (folder / "packages.json").write_bytes(encode_line(packages))
        variables = {
            name: value for name, value in self._sources.variables.items() if not name.startswith("UV_")
        }
        urls = {package.channel: self._sources.channels[package.channel] for package in packages}
        variables["FOG_BROKER_CHANNELS"] = json.dumps(urls)
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, (str(rattler or ""), os.getenv("PYTHONPATH"))))
        program = str(Path(__file__).with_name("conda_installer.py"))
        self._run([sys.executable, "-P", program, str(folder), *["--scripts"] * scripts], variables, folder)

    def _run(self, arguments: list[str], variables: Mapping[str, str], folder: Path) -> str:
        """Returns what it has printed."""
        (scratch := folder / "scratch").mkdir(parents=True, exist_ok=True)
        environment = dict.fromkeys(
            (*files.HOME_VARIABLES, *files.TEMP_VARIABLES, "UV_CACHE_DIR"), str(scratch)
        )
        environment |= dict.fromkeys(("UV_NO_CONFIG", "UV_NO_WRAP", "NO_COLOR"), "1")
        # uv reads one or the other, depending on its version.
        environment |= dict.fromkeys(("UV_SYSTEM_CERTS", "UV_NATIVE_TLS"), "1")
        environment |= {name: os.environ[name] for name in _PASSED_ON if name in os.environ}
        command = arguments
        if self._config.confined:
            command = [
                sys.executable,
                "-P",
                "-c",
                _CONFINE,
                str(folder),
                json.dumps(hidden_from(self._config)),
                *command,
            ]
        with tempfile.TemporaryFile(dir=scratch) as log:
            launch = processes.Launch(command, {**environment, **variables}, low_priority=True)
            with self._children.lock:
                uv = subprocess.Popen(
                    launch.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **launch.options
                )
                launch.started(uv.pid)
                self._children.pids.add(uv.pid)
            try:
                self._wait(uv, folder)
            finally:
                if uv.poll() is None:
                    processes.kill_tree(uv.pid)
                    uv.wait()
                processes.forget_tree(uv.pid)
                self._children.pids.discard(uv.pid)
                disk.remove(scratch)
            log.seek(0)
            printed = log.read().decode(errors="replace")
        if uv.returncode:
            failure = InstallFailed(_reason(printed))
            failure.unfetched = " ".join(_UNFETCHED.findall(printed))
            raise failure
        return printed

    def _wait(self, uv: "subprocess.Popen[bytes]", folder: Path) -> None:
        end, ended = time.monotonic() + TIMEOUT, False
        while not ended:
            try:
                uv.wait(0.5)
                ended = True
            except subprocess.TimeoutExpired:
                if time.monotonic() > end:
                    raise InstallStopped(f"it took more than {TIMEOUT:.0f} s") from None
            if (room := self._make_room(folder)) is not None:
                raise InstallStopped(
                    f"it needs more than the {room:,.0f} MB of disk that the owner's terms leave"
                )


def _as_uv_prints(url: str) -> str:
    """But for its case and its last slash."""
    return _USUAL_PORT.sub("", unquote(_CREDENTIALS.sub("", url)).lower().rstrip("/") + "/")


def _is_among(urls: str, place: str) -> bool:
    return any(_as_uv_prints(url).startswith(_as_uv_prints(place)) for url in urls.split())


def _reason(printed: str) -> str:
    """uv's error on one line. URLs are cut to their hosts, since some indexes have a token in the path."""
    text = " ".join(re.sub(r"[×╰─▶│├]", " ", printed).split()).removeprefix("error: ")
    text = _URL_PATH.sub(r"\1", _CREDENTIALS.sub("", _PADDING.sub("", text)))
    return (text if len(text) <= 900 else f"{text[:450]} … {text[-450:]}") or "the installer gave no reason"
