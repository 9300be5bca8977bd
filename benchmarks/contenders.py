"""fog-broker and its peers behind one small interface, each driven from a process of its own."""

import contextlib
import functools
import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

from benchmarks.stage import Machine, Stage, network
from harness.hosts import Host

Options = Mapping[str, Any]


def by_deadline(calls: Sequence[tuple[Any, Options]]) -> list[int]:
    return sorted(range(len(calls)), key=lambda index: calls[index][1].get("deadline", 0))


class Contender(Protocol):
    def start(self, function: Callable[..., Any], calls: Sequence[tuple[Any, Options]]) -> list[Any]:
        """Futures for `function(argument)`. A peer uses what it can of each call's options."""

    def one(self, function: Callable[..., Any], argument: Any) -> Any: ...

    def many(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]: ...

    def each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        """Like `many`, with one call to submit each task."""


class Ours:
    def __init__(self, home: str, packages: str | None, options: dict[str, Any]) -> None:
        """`packages` is the folder where another release is installed, if that is to be used."""
        if packages:
            sys.path.insert(0, packages)
            for name in [name for name in sys.modules if name.partition(".")[0] in ("broker", "volunteer")]:
                del sys.modules[name]
        from broker import Client

        os.environ["BROKER_HOME"] = home
        self.client = Client(**options)

    def start(self, function: Callable[..., Any], calls: Sequence[tuple[Any, Options]]) -> list[Any]:
        from broker import Task

        self.batch = self.client.submit_batch(
            [Task(function, (value,), **options) for value, options in calls]
        )
        return self.batch.futures

    def one(self, function: Callable[..., Any], argument: Any) -> Any:
        return self.client.submit(function, argument).result()

    def many(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        return list(self.client.map(function, arguments))

    def each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        futures = [self.client.submit(function, argument) for argument in arguments]
        return [future.result() for future in futures]


class PlainRay:
    """Ordinary Ray tasks, placed by Ray, on the very nodes that the broker would use."""

    def __init__(self, environment: dict[str, str], init: dict[str, Any]) -> None:
        os.environ.update(environment)
        import ray

        ray.init(**init, log_to_driver=False, logging_level="ERROR")
        self._ray = ray
        self._remotes: dict[Any, Any] = {}

    def _remote(self, function: Callable[..., Any]) -> Any:
        if function not in self._remotes:
            self._remotes[function] = self._ray.remote(function)
        return self._remotes[function].remote

    def start(self, function: Callable[..., Any], calls: Sequence[tuple[Any, Options]]) -> list[Any]:
        """Ray has no priorities, and runs tasks in the order that it is given them."""
        futures = {index: self._remote(function)(calls[index][0]).future() for index in by_deadline(calls)}
        return [futures[index] for index in range(len(calls))]

    def one(self, function: Callable[..., Any], argument: Any) -> Any:
        return self._ray.get(self._remote(function)(argument), timeout=120)

    def many(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        remote = self._remote(function)
        return list(self._ray.get([remote(argument) for argument in arguments], timeout=600))

    each = many  # Ray has no map


class Dask:
    def __init__(self, address: str, workers: int) -> None:
        from distributed import Client

        self._client: Any = Client(address, timeout=60)
        self._kept: list[Any] = []  # Dask queues by priority only among a large group of like tasks
        self._workers, self._safe, self._copiers = workers, "", ThreadPoolExecutor(8)
        self.wait_for_workers()

    def wait_for_workers(self) -> None:
        self._client.wait_for_workers(self._workers, timeout=120)

    def copy_results_to(self, worker: str) -> None:
        """Those of `start`, or Dask would compute again all that a killed worker had finished."""
        self._client.amm.stop()  # which would drop the copies
        self._safe = self._client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.aliases[worker])

    def _copy(self, future: Any) -> None:
        self._copiers.submit(self._client.replicate, [future], n=1, workers=[self._safe])

    def start(self, function: Callable[..., Any], calls: Sequence[tuple[Any, Options]]) -> list[Any]:
        """Earliest deadline first, both by priority and in the order of submitting."""
        now, futures = time.monotonic(), {}
        for index in by_deadline(calls):
            value, options = calls[index]
            due = now + options.get("deadline", 0)
            futures[index] = self._client.submit(function, value, priority=-due, pure=False)
        self._kept += futures.values()
        for future in futures.values() if self._safe else ():
            future.add_done_callback(self._copy)
        return [futures[index] for index in range(len(calls))]

    def one(self, function: Callable[..., Any], argument: Any) -> Any:
        return self._client.submit(function, argument, pure=False).result()

    def many(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        return list(self._client.gather(self._client.map(function, arguments, pure=False)))

    def each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        futures = [self._client.submit(function, argument, pure=False) for argument in arguments]
        return list(self._client.gather(futures))


class TaskVine:
    """Function calls in a library that stays running and does not fork, which is its quickest way."""

    PORT = 9123

    def __init__(self, packages: str, folder: str) -> None:
        def call(function: Callable[..., Any], argument: Any) -> Any:  # local, and so pickled whole
            return function(argument)

        sys.path.append(packages)
        os.chdir(folder)
        self._vine: Any = importlib.import_module("ndcctools.taskvine")
        self._manager = self._vine.Manager(self.PORT)
        library = self._manager.create_library_from_functions(
            "calls", call, add_env=False, exec_mode="direct"
        )
        library.set_cores(1)
        library.set_function_slots(1)
        self._manager.install_library(library)

    def start(self, function: Callable[..., Any], calls: Sequence[tuple[Any, Options]]) -> list[Any]:
        raise NotImplementedError("it is compared only on overhead")

    def one(self, function: Callable[..., Any], argument: Any) -> Any:
        return self.many(function, [argument])[0]

    def many(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        calls = [self._vine.FunctionCall("calls", "call", function, argument) for argument in arguments]
        for one in calls:
            self._manager.submit(one)
        while not self._manager.empty():
            done = self._manager.wait(5)
            assert done is None or done.successful(), done.result
        return [one.output for one in calls]

    each = many


_contender: Any = None


def _connect(kind: Callable[..., Contender], *details: Any) -> None:
    global _contender
    _contender = kind(*details)


def _call(trial: Callable[..., Any], *arguments: Any) -> Any:
    return trial(_contender, *arguments)


Runner = Callable[..., Any]  # runs `trial(contender, *arguments)` in the contender's process


@contextlib.contextmanager
def _apart(kind: Callable[..., Contender], *details: Any) -> Iterator[Runner]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _connect, (kind, *details)) as process:
        try:
            yield lambda trial, *arguments: process.submit(_call, trial, *arguments).result(900)
        finally:
            for child in list(process._processes.values()):
                child.kill()


def _packages_of(python: str | Path) -> str:
    code = "import sysconfig; print(sysconfig.get_path('purelib'))"
    return subprocess.run([python, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def ours(stage: Stage, **options: Any) -> contextlib.AbstractContextManager[Runner]:
    other = stage.pool.python != sys.executable
    return _apart(Ours, str(stage.pool.home), _packages_of(stage.pool.python) if other else None, options)


@contextlib.contextmanager
def taskvine(workers: int) -> Iterator[Runner]:
    """From the environment whose `vine_worker` is on the PATH, on a host that has only loopback."""
    programs = Path(shutil.which("vine_worker") or "").parent
    with network() as net:
        host = net.loopback_only("vine")
        environment = {"CCTOOLS_IP_MODE": "IPV4", "PATH": f"{programs}{os.pathsep}{os.defpath}"}
        for number in range(workers):
            flags = [
                "--cores",
                "1",
                "--transfer-port",
                str(9200 + number),
                "--workspace",
                str(host.home / str(number)),
            ]
            command = [str(programs / "vine_worker"), *flags, "127.0.0.1", str(TaskVine.PORT)]
            host.popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        os.environ["CCTOOLS_IP_MODE"] = "IPV4"
        with host.inside(), _apart(TaskVine, _packages_of(programs / "python"), str(host.home)) as runner:
            yield runner


def plain_ray(stage: Stage) -> contextlib.AbstractContextManager[Runner]:
    head = stage.process("volunteer.driver.main")
    environment = {name: value for name, value in head.environ().items() if name.startswith("RAY_")}
    flags = dict(word.split("=", 1) for word in stage.process("/gcs_server").cmdline() if "=" in word)
    address = f"127.0.0.1:{flags['--gcs_server_port']}"
    return _apart(
        PlainRay, environment, {"address": address, "_node_ip_address": "127.0.0.1", "_temp_dir": head.cwd()}
    )


class DaskWorker:
    """Its owner takes the machine back by killing it, so that the scheduler knows at once."""

    def __init__(self, host: Host, start: Callable[[], Any]) -> None:
        self.host, self._start = host, start
        self.resume()

    def pause(self) -> None:
        self._process.kill()

    def resume(self) -> None:
        self._process = self._start()


@contextlib.contextmanager
def dask(
    machines: Mapping[str, Machine], saturation: float | None = None, workers: dict[str, Any] | None = None
) -> Iterator[Runner]:
    """On hosts like a `Stage`'s. `workers` is filled with them, by name."""
    with network() as net:
        server, workers = net.host("dask"), {} if workers is None else workers
        settings = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_SATURATION": str(saturation)} if saturation else {}
        quiet = {"env": settings, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}

        def start(host: Host, *words: str) -> Any:
            local = ["--host", host.address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            return host.popen([sys.executable, "-m", "dask", *words, *local], **quiet)

        start(server, "scheduler", "--port", "8786")
        address = f"tcp://{server.address}:8786"
        for name, machine in machines.items():
            host = net.host(name) if machine.tunnelled else server
            if machine.round_trip:
                host.delay(machine.round_trip)
            words = ("worker", address, "--name", name, "--nthreads", "1", "--no-nanny")
            workers[name] = DaskWorker(host, functools.partial(start, host, *words))
        with server.inside(), _apart(Dask, address, len(machines)) as runner:
            yield runner
