"""The agent as a program of its own, which the volunteer starts and which ends only with it.

It tells the volunteer on standard output what is running, and is answered on standard input with the owner's
terms. The Ray actor passes on the driver's calls over a socket, which lies outside the tasks' sandbox.
"""

import contextlib
import hmac
import math
import os
import shutil
import socket
import sys
import threading
import time
from collections.abc import Iterator

from broker.common.messages.codec import decode_line, encode_line
from broker.common.ray.launcher import FOLDER_VARIABLE
from broker.common.system import processes, streams
from volunteer.runner.agent import Agent
from volunteer.runner.agent_socket import ANSWER, OS_ERROR, OTHER_ERROR, Channel, Running, Start, Terms

PERIOD = 0.5  # seconds
SILENCE = 1.2  # seconds without an answer, after which the volunteer must have been stopped, as by Ctrl-Z
LAST_WAIT = 1.0  # seconds for the attempts' outcomes, when it ends


def _serve(agent: Agent, listener: socket.socket, token: bytes) -> None:
    while True:
        threading.Thread(target=_answer, args=(agent, streams.accept(listener), token), daemon=True).start()


def _answer(agent: Agent, link: socket.socket, token: bytes) -> None:
    with contextlib.suppress(OSError), contextlib.closing(Channel(link)) as channel:
        if hmac.compare_digest(channel.receive(len(token))[1], token):
            while True:
                channel.send(*_call(agent, channel.receive()[1]))


def _call(agent: Agent, message: bytes) -> tuple[int, bytes]:
    try:
        return ANSWER, agent.call(message)
    except Exception as error:
        kind = OS_ERROR if isinstance(error, OSError) else OTHER_ERROR
        return kind, f"{type(error).__name__}: {error}".encode(errors="replace")


def _lines() -> Iterator[bytes | None]:
    """Those of standard input, and None for each `PERIOD` without one."""
    rest = b""
    while True:
        if (data := streams.read_input(PERIOD)) is None:
            yield None
        elif data:
            *lines, rest = (rest + data).split(b"\n")
            yield from lines
        else:
            return


def _follow(agent: Agent, lines: Iterator[bytes | None]) -> None:
    terms, told, asked_at, frozen = None, list[Running](), math.inf, False
    for line in lines:
        now = time.monotonic()
        if line is not None:
            before, terms = terms, decode_line(line, Terms)
            if terms != before or frozen:
                _apply(agent, before, terms)
            asked_at, frozen = math.inf, False
        elif now - asked_at > SILENCE:
            agent.lend("owner", 0, math.inf)
            frozen = True
        elif asked_at == math.inf and ((started := agent.started()) or told):
            told = [
                Running(one.spec["id"], one.run_time(now), one.progress()[0], bool(one.suspended_at))
                for one in started
            ]
            os.write(1, encode_line(told))
            asked_at = now
            if terms and not terms.linked:  # the driver's pings do this otherwise
                agent.look_at_memory()


def _apply(agent: Agent, before: Terms | None, terms: Terms) -> None:
    if not terms.linked and (before is None or before.linked):
        agent.cut_off()
    if before and terms.drains != before.drains:
        agent.save_checkpoints()
    agent.runners.use_limits(terms.payload, terms.output)
    agent.lend("owner", terms.slots, terms.hold)


def main() -> None:
    lines = _lines()
    try:
        start: Start = decode_line(next(line for line in lines if line), Start)
        agent, listener = Agent(start.config), streams.take_socket(sys.argv[-1])
        threading.Thread(target=_serve, args=(agent, listener, start.token.encode()), daemon=True).start()
        with contextlib.suppress(OSError):
            _follow(agent, lines)
        agent.hand_back_all(LAST_WAIT)
    finally:
        processes.kill_descendants(os.getpid())
        shutil.rmtree(os.environ[FOLDER_VARIABLE], ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main()
