"""The Ray driver. Run as a program by `head`, which it talks to in frames over a socket."""

import asyncio
import functools
import json
import logging
import os
import signal
import socket
import sys
import threading
from collections import defaultdict
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from broker.cluster.remote import Remote
from volunteer import ray_node
from volunteer.runner.agent import Agent
from volunteer.runner.wire import Frames, frame

BEAT = 1.0


class Driver(asyncio.Protocol):
    def __init__(self, settings: dict[str, Any]) -> None:
        self._settings = settings
        self._agent: Any = ray.remote(Agent)
        self._remotes: dict[int, Remote] = {}
        self._machines: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._frames = Frames()

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport

    def connection_lost(self, error: Exception | None) -> None:
        os.kill(os.getpid(), signal.SIGTERM)

    def data_received(self, data: bytes) -> None:
        for key, order, *details in self._frames.feed(data):
            if order == "attach":
                self._attach(key, *details)
            elif order == "detach":
                if remote := self._remotes.pop(key, None):
                    remote.close()
                    asyncio.get_running_loop().run_in_executor(None, ray.kill, remote.agent)
            elif key in self._remotes:
                getattr(self._remotes[key], order)(*details)

    def tell(self, key: int | None, *news: Any) -> None:
        self._transport.write(frame([key, *news]))

    def _attach(self, key: int, ray_id: str, machine: str, conditions: dict[str, Any]) -> None:
        agent = self._agent.options(
            scheduling_strategy=NodeAffinitySchedulingStrategy(ray_id, soft=False),
            num_cpus=0,
            max_restarts=0,
            max_task_retries=0,
            max_concurrency=10_000,
            enable_task_events=False,
        ).remote(conditions)
        tell, settings = functools.partial(self.tell, key), self._settings
        self._remotes[key] = Remote(
            agent, tell, Path(settings["incoming"]), settings["timeout"], self._machines[machine]
        )

    async def serve(self, link: socket.socket) -> None:
        await asyncio.get_running_loop().connect_accepted_socket(lambda: self, link)
        while True:
            # Asking the head for its nodes also shows that it still answers.
            nodes = await asyncio.to_thread(ray.nodes)
            listed = (
                [_describe(node) for node in nodes if node["Alive"]] if self._settings["attached"] else []
            )
            self.tell(None, "alive", listed)
            await asyncio.sleep(BEAT if self._settings["attached"] else 3 * BEAT)


def _describe(node: dict[str, Any]) -> dict[str, Any]:
    return {
        "ray_id": node["NodeID"],
        "address": node["NodeManagerAddress"],
        "host": node["NodeManagerHostname"],
        "labels": node.get("Labels", {}),
        "cores": node["Resources"].get("CPU", 0.0),
        "memory": node["Resources"].get("memory", 0.0) / 1e6,
    }


def drive() -> None:
    link = socket.socket(fileno=int(sys.argv[1]))
    with link.makefile("rb", buffering=0) as first_line:
        settings = json.loads(first_line.readline())
    ray.init(**settings["init"], log_to_driver=False, logging_level=logging.ERROR)
    asyncio.run(Driver(settings).serve(link))


def end_with_input() -> None:
    while os.read(0, 4096):
        pass
    os._exit(0)


if __name__ == "__main__":
    if "--attached" in sys.argv:
        threading.Thread(target=end_with_input, daemon=True).start()
        drive()
    else:
        ray_node.main(drive)
