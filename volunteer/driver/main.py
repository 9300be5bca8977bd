"""The driver's program. The broker starts it with a socket, on which they speak `messages.driver`."""

import asyncio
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

from broker.common.messages.codec import FrameStream, decode_line, encode, encode_frame
from broker.common.messages.driver import Alive, Attach, Detach, FromNode, ListedNode, Report, Start, ToNode
from broker.common.ray import node as ray_node
from broker.common.system import streams
from volunteer.driver.agent_client import AgentClient
from volunteer.runner.agent_calls import OTHER_CALLS, most_collecting
from volunteer.runner.agent_socket import reach_agent

BEAT = 1.0


def _actor_class() -> type:
    """What Ray runs on each node. It is a local class, so its pickle names nothing of ours but `reach_agent`.

    It is an actor because a plain Ray task first asks the node for a worker, which costs a second round trip.
    It uses threads because a call on an asyncio actor passes between threads four more times.
    """

    class AgentActor:
        def __init__(self, config: bytes) -> None:
            self._call = reach_agent(config)

        def call(self, message: bytes) -> bytes:
            return self._call(message)

    return AgentActor


class Driver(asyncio.Protocol):
    """Passes each order to its node's `AgentClient`, and their reports back."""

    def __init__(self, start: Start) -> None:
        self._start = start
        self._agent: Any = ray.remote(_actor_class())
        self._clients: dict[int, AgentClient] = {}
        self._machines: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._orders = FrameStream(ToNode)

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport

    def connection_lost(self, error: Exception | None) -> None:
        os.kill(os.getpid(), signal.SIGTERM)

    def data_received(self, data: bytes) -> None:
        for message in self._orders.feed(data):
            key, order = message.key, message.order
            if isinstance(order, Attach):
                self._attach(key, order)
            elif key not in self._clients:
                continue
            elif isinstance(order, Detach):
                (client := self._clients.pop(key)).close()
                asyncio.get_running_loop().run_in_executor(None, ray.kill, client.agent)
            else:
                self._clients[key].handle(order)

    def _attach(self, key: int, order: Attach) -> None:
        agent = self._agent.options(
            scheduling_strategy=NodeAffinitySchedulingStrategy(order.ray_id, soft=False),
            num_cpus=0,
            max_restarts=0,
            max_task_retries=0,
            max_concurrency=most_collecting(order.config.slots) + OTHER_CALLS,
            enable_task_events=False,
        ).remote(encode(order.config))

        def report(what: Report) -> None:
            self._transport.write(encode_frame(FromNode(key, what)))

        incoming = Path(self._start.incoming) if self._start.incoming else None
        timeout = self._start.node_timeout
        self._clients[key] = AgentClient(agent, report, incoming, timeout, self._machines[order.machine])

    async def serve(self, link: socket.socket) -> None:
        await asyncio.get_running_loop().connect_accepted_socket(lambda: self, link)
        while True:
            # Asking the head for its nodes also shows that it still answers.
            nodes = await asyncio.to_thread(ray.nodes)
            listed = [_describe(node) for node in nodes if node["Alive"]] if self._start.attached else []
            self._transport.write(encode_frame(Alive(listed)))
            await asyncio.sleep(BEAT if self._start.attached else 3 * BEAT)


def _describe(node: dict[str, Any]) -> ListedNode:
    return ListedNode(
        ray_id=node["NodeID"],
        host=node["NodeManagerHostname"],
        labels=node.get("Labels", {}),
        cores=node["Resources"].get("CPU", 0.0),
        memory=node["Resources"].get("memory", 0.0) / 1e6,
    )


def drive() -> None:
    link = streams.take_socket(sys.argv[-1])
    with link.makefile("rb", buffering=0) as first_line:
        start: Start = decode_line(first_line.readline(), Start)
    ray.init(**start.init, log_to_driver=False, logging_level=logging.ERROR)
    asyncio.run(Driver(start).serve(link))


def end_with_input() -> None:
    while streams.read_input():
        pass
    os._exit(0)


if __name__ == "__main__":
    if "--attached" in sys.argv:
        threading.Thread(target=end_with_input, daemon=True).start()
        drive()
    else:
        ray_node.main(drive)
