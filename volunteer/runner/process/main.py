"""The runner's program."""

import json
import os
import socket
import sys
from collections import deque
from pathlib import Path
from time import monotonic, process_time, sleep  # by name, since a task may put a fake clock in `time`

from broker.common.benchmark import spin
from broker.common.system import processes, streams
from volunteer.runner.permits import RunnerSide
from volunteer.runner.process.binding import bind
from volunteer.runner.process.hygiene import Hygiene
from volunteer.runner.process.leaks import Leaks
from volunteer.runner.process.memory import PeakMemory
from volunteer.runner.process.network import forbid_network
from volunteer.runner.process.task import Tasks
from volunteer.runner.protocol import (
    Bind,
    Call,
    Check,
    Reply,
    Scratch,
    Settings,
    Spin,
    read_request,
    write_reply,
)


def confine(settings: Settings) -> None:
    processes.limit_files(int(settings.disk * 1e6))
    if settings.workdir is None:  # with `Client.local`, tasks need not give way to their own user
        processes.give_way()
    if not settings.network:
        forbid_network()


class Runner:
    """Answers the agent."""

    def __init__(self, settings: Settings, link: socket.socket, permits: socket.socket) -> None:
        self._link = link
        self._memory, self._pid = PeakMemory(), os.getpid()
        confine(settings)
        self._settings, self._scratch = settings, Scratch(Path(settings.scratch))
        self._hygiene = Hygiene(self._scratch)
        self._tasks = Tasks(settings, self._scratch, self._hygiene, self._send)
        self._leaks: Leaks | None = None
        self._pipeline = RunnerSide(permits, self._scratch)

    def _send(self, reply: Reply) -> None:
        self._link.sendall(write_reply(reply))

    def serve(self) -> None:
        self._send(Reply(resident=self._memory.resident))
        for line in self._link.makefile("rb"):
            match request := read_request(line):
                case Call():
                    self._make_calls(request)
                case Bind():
                    began = monotonic()
                    bind(request, self._settings)
                    self._tasks.bind(request, monotonic() - began)
                    self._hygiene.take_baseline()
                    if request.cached and request.code and not request.initializer:
                        self._leaks = Leaks(request.code)
                case Check():
                    self._send(Reply(dirty="changed a module" if self._leaks and self._leaks.found() else ""))
                case Spin():
                    began = process_time()
                    spin(request.work)
                    self._send(self._measured(Reply(), began))

    def _measured(self, reply: Reply, began: float) -> Reply:
        reply.cpu_time = process_time() - began
        reply.peak_memory, reply.resident = self._memory.growth(reply.cpu_time), self._memory.resident
        return reply

    def _make_calls(self, attempt: Call) -> None:
        if later := deque(attempt.pipelined):
            self._pipeline.begin()
        while True:
            began = process_time()
            reply = self._tasks.run(attempt)
            if os.getpid() != self._pid:  # the task forked, and its child came back here
                os._exit(0)
            self._hygiene.clean_up(reply)
            self._measured(reply, began)
            if not later or not self._pipeline.may_go_on(reply):
                return self._send(reply)
            self._tasks.reset_signals()
            reply.went_on_at = monotonic()
            self._send(reply)
            while self._tasks.is_held_back():
                sleep(0.001)
            attempt.call, attempt.seed = later.popleft()


def main() -> None:
    processes.die_with_parent()
    processes.adopt_orphans()
    settings, *sockets = sys.argv[1:]
    del sys.argv[1:]
    Runner(Settings(**json.loads(settings)), *map(streams.take_socket, sockets)).serve()
