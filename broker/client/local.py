"""A broker and volunteers of the user's own, as child processes in a temporary home."""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from broker.client.connection import Connection
from broker.common.errors import BrokerError, InputError
from broker.common.programs.lifetime import PARENT_VARIABLE
from broker.common.ray.support import require_ray
from broker.common.system import processes
from broker.common.text.spelling import unknown
from broker.scheduling.registry import policy_names

START_TIMEOUT = 180.0
STOP_TIMEOUT = 10.0
POLL = 0.05


def local_volunteers(fog: int, cloud: int) -> dict[str, list[str]]:
    """The command-line flags of each local volunteer, by its name."""
    for tier, count in (("fog", fog), ("cloud", cloud)):
        if type(count) is not int or count < 0:
            raise InputError(f"{tier} must be a number of volunteers, not {count!r}")
    if fog + cloud == 0:
        raise InputError("a local cluster needs a volunteer: fog and cloud are both 0")
    counts = {"fog": fog, "cloud": cloud}
    return {f"{tier}-{n}": ["--tier", tier] for tier in counts for n in range(1, counts[tier] + 1)}


class LocalCluster:
    """The processes behind `Client.local`."""

    def __init__(self, volunteers: Mapping[str, Sequence[str]], policy: str | None) -> None:
        require_ray("a local cluster")
        if policy is not None and policy not in policy_names():
            raise InputError(unknown("policy", policy, policy_names()))
        self._volunteers, self._policy = volunteers, policy
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._owner = os.getpid()
        self._stopping = threading.Lock()

    def start(self) -> Connection:
        """Returns once every volunteer is ready."""
        self._folder = Path(tempfile.mkdtemp(prefix="fog-broker-"))
        atexit.register(self.stop)
        connection = None
        try:
            end = time.monotonic() + START_TIMEOUT
            policy = ["--policy", self._policy] if self._policy else []
            where = ["--host", "127.0.0.1", "--address", "127.0.0.1", "--port", "0", "--gateway-port", "0"]
            self._spawn("broker", ["broker", "start", *where, *policy])
            while not (self._folder / "broker" / "broker.json").exists():
                self._check(end)
            connection = Connection(home=self._folder / "broker")
            connection.gone = lambda: self._why_stopped("broker")
            ticket = connection.post("/v1/invitations", {"uses": len(self._volunteers)})["ticket"]
            for number, (name, flags) in enumerate(self._volunteers.items()):
                own = ["--name", name, "--cores", "1", "--no-sandbox", "--on-battery", "--install", "any"]
                own += ["--gpus", "all"] * (number == 0)
                self._spawn(name, ["volunteer", "join", *own, *flags], VOLUNTEER_TICKET=ticket)
            while sum(node["state"] == "ready" for node in connection.get("/v1/nodes")) < len(
                self._volunteers
            ):
                self._check(end)
        except BaseException:
            if connection:
                connection.close()
            self.stop()
            raise
        return connection

    def _spawn(self, name: str, command: list[str], **extra: str) -> None:
        foreign = ("VOLUNTEER_", "BROKER_TICKET", "BROKER_CONFIG", "BROKER_RAY_ADDRESS", "BROKER_TLS_")
        environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        environment.pop("NOTIFY_SOCKET", None)  # if the user's program is a service, it says when it is ready
        environment |= {
            "BROKER_HOME": str(self._folder / "broker"),
            "BROKER_SANDBOX": "false",
            "VOLUNTEER_HOME": str(self._folder / "volunteers"),
            PARENT_VARIABLE: str(self._owner),
            "FOG_BROKER_TEMPORARY": str(self._folder),
            "FOG_BROKER_WORKDIR": os.getcwd(),
            **extra,
        }
        if paths := environment.get("PYTHONPATH"):
            environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
        with (self._folder / f"{name}.log").open("wb") as log:
            # In a session of its own: Ctrl-C is for the user's program, which may want to go on after it.
            self._processes[name] = subprocess.Popen(
                [sys.executable, "-P", "-m", *command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )

    def _last_log_line(self, name: str) -> str:
        try:
            return (self._folder / f"{name}.log").read_text(errors="replace").strip().splitlines()[-1]
        except (OSError, IndexError):
            return "it said nothing"

    def _why_stopped(self, name: str) -> str | None:
        if self._processes[name].poll() is None:
            return None
        program = name if name == "broker" else f"volunteer {name}"
        return f"the local {program} stopped: {self._last_log_line(name)}"

    def _check(self, end: float) -> None:
        for name, process in self._processes.items():
            if why := self._why_stopped(name):
                raise InputError(why) if process.returncode == 2 else BrokerError(why)
        if time.monotonic() > end:
            last = self._last_log_line(list(self._processes)[-1])
            raise BrokerError(f"the local cluster was not ready after {START_TIMEOUT:.0f} s: {last}")
        time.sleep(POLL)

    def stop(self) -> None:
        if os.getpid() != self._owner:  # a forked child of the user's program is exiting
            return
        with self._stopping:
            atexit.unregister(self.stop)
            for process in self._processes.values():
                process.terminate()
            for process in self._processes.values():
                try:
                    process.wait(STOP_TIMEOUT)
                except subprocess.TimeoutExpired:
                    processes.kill_descendants(process.pid)
                    process.kill()
                    process.wait()
            shutil.rmtree(self._folder, ignore_errors=True)
