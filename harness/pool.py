"""Starting real brokers and volunteers, through their commands, for tests and benchmarks."""

import contextlib
import ctypes
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import httpx
import psutil

from broker import Client


def wait_for(condition, timeout=60.0, what=None):
    """Returns the condition's first true value."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what or condition}"
        time.sleep(0.05)
    return value


def family(process):
    """A process and its descendants, as they are now."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def alive(processes):
    living = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def signal_all(processes, number):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def _sockets_to(pid, far_port):
    """Copies of a process's connections to a port, which keep them open once it has died."""
    pidfd_getfd, handle = 438, os.pidfd_open(pid)
    try:
        own = [one.fd for one in psutil.Process(pid).net_connections() if one.raddr[1:] == (far_port,)]
        copies = [ctypes.CDLL(None).syscall(pidfd_getfd, handle, number, 0) for number in own]
    finally:
        os.close(handle)
    return [socket.socket(fileno=copy) for copy in copies if copy >= 0]


def _end_plainly(link):
    with link, contextlib.suppress(OSError):
        link.settimeout(60)
        link.shutdown(socket.SHUT_WR)
        while link.recv(65536):
            pass


class Pool:
    """A broker and its volunteers, with their homes and logs in one folder. Use it in a `with` block."""

    def __init__(self, folder, **environment):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.home = self.folder / "broker"
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("BROKER_", "VOLUNTEER_"))}
        self.environment = inherited | {
            "BROKER_HOME": str(self.home),
            "VOLUNTEER_HOME": str(self.folder / "volunteers"),
            **environment,
        }
        self.python = sys.executable
        self.processes = {}  # "broker", and each volunteer by name
        self._clients = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for client in self._clients:
            client._close()
        for name in reversed(list(self.processes)):
            self.stop(name)

    def run(self, program, *arguments, check=True, timeout=120, cwd=None, **environment):
        """Run `broker` or `volunteer` to its end."""
        done = subprocess.run(
            [self.python, "-P", "-m", program, *map(str, arguments)],
            env=self.environment | environment,
            cwd=cwd or self.folder,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    def json(self, program, *arguments, **options):
        return json.loads(self.run(program, *arguments, "--json", **options).stdout)

    def spawn(self, name, program, *arguments, python=None, **environment):
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                [python or self.python, "-P", "-m", program, *map(str, arguments)],
                env=self.environment | environment,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self.processes[name]

    def log(self, name):
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def _wait_while_running(self, names, condition):
        def met():
            for name in names:
                assert self.processes[name].poll() is None, self.log(name)
            return condition()

        return wait_for(met, 120, f"{names} to start")

    def start_broker(self, *flags, **environment):
        self.spawn("broker", "broker", "start", "--port", 0, "--gateway-port", 0, *flags, **environment)
        self._wait_while_running(["broker"], lambda: "Next" in self.log("broker"))
        return self

    def join(self, name, *flags, wait=True, guest=False, **environment):
        """A one-slot volunteer, unconfined so that tasks can signal through files; later flags win."""
        enrolled = (self.folder / "volunteers" / name / "enrolment.json").exists()
        ticket = [] if enrolled else [self.ticket(**({"guest": True} if guest else {}))]
        usual = ["--name", name, "--cores", 1, "--no-sandbox", "--on-battery"]
        self.spawn(name, "volunteer", "join", *ticket, *usual, *flags, **environment)
        if wait:
            self.wait_ready(name)
        return self

    def ticket(self, **invitation):
        return self.api("POST", "/v1/invitations", json=invitation).json()["ticket"]

    def wait_ready(self, *names):
        self._wait_while_running(names, lambda: all(self.state(name) == "ready" for name in names))

    def send_signal(self, name, number):
        """A volunteer that dies as the broker writes to it resets its link, which reads as an outage.

        So that the broker is sure to see a death, the connection is ended for it.
        """
        if number != signal.SIGKILL or name == "broker":
            return self.processes[name].send_signal(number)
        port = json.loads((self.home / "broker.json").read_text())["gateway_port"]
        links = _sockets_to(self.processes[name].pid, port)
        self.processes[name].kill()
        self.processes[name].wait(60)
        for link in links:
            threading.Thread(target=_end_plainly, args=(link,), daemon=True).start()

    def stop(self, name, number=signal.SIGTERM):
        """Signal one command, and make sure that nothing it started is left. Returns its exit status."""
        process = self.processes.pop(name)
        members = family(process) if process.poll() is None else []
        signal_all(members, signal.SIGCONT)
        process.send_signal(number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(20)
        signal_all(alive(members), signal.SIGKILL)
        return process.wait()

    @property
    def url(self):
        return f"http://127.0.0.1:{json.loads((self.home / 'broker.json').read_text())['port']}"

    @property
    def token(self):
        return json.loads((self.home / "broker.json").read_text())["token"]

    def api(self, method, path, token=None, headers=None, **options):
        """As the operator, unless given another token."""
        headers = {"Authorization": f"Bearer {token or self.token}", **(headers or {})}
        return httpx.request(
            method, self.url + path, headers=headers, timeout=60, trust_env=False, verify=False, **options
        )

    def nodes(self):
        return {node["name"]: node for node in self.api("GET", "/v1/nodes").json()}

    def state(self, name):
        return self.nodes().get(name, {}).get("state")

    def client(self, ticket=None, **options):
        """It is closed with the pool, without waiting for its tasks."""
        before = dict(os.environ)
        os.environ.pop("BROKER_TICKET", None)
        os.environ["BROKER_HOME"] = str(self.home)
        try:
            self._clients.append(Client(ticket, **options))
        finally:
            os.environ.clear()
            os.environ.update(before)
        return self._clients[-1]
