"""A slow wire between two interfaces, for kernels without netem: `relay.py A B ONE_WAY_SECONDS MB_A_SECOND`.

Frames keep their offload header, so TCP moves 64 kB at a time and Python keeps up. It ends with its input.
"""

import contextlib
import select
import socket
import sys
import time
from collections import deque

SOL_PACKET, PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING = 263, 15, 23
SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33
ETH_P_ALL = 3
SOCKET_BUFFER = 64 << 20  # more than TCP keeps in flight, so nothing is lost while this waits for a core
LONGEST_QUEUE = 0.25  # seconds; like a router, a capped link drops what would wait longer


class Direction:
    def __init__(self, source: socket.socket, sink: socket.socket, delay: float, rate: float) -> None:
        self.source, self.sink, self.delay, self.rate = source, sink, delay, rate
        self.frames: deque[tuple[float, bytes]] = deque()
        self.free_at = 0.0

    def take(self) -> None:
        with contextlib.suppress(OSError):  # nothing more has come, or the host is gone
            while frame := self.source.recv(1 << 17, socket.MSG_DONTWAIT):
                now = time.monotonic()
                if self.free_at - now < LONGEST_QUEUE:
                    self.free_at = max(now, self.free_at) + len(frame) / self.rate
                    self.frames.append((self.free_at + self.delay, frame))

    def deliver(self) -> None:
        while self.frames and self.frames[0][0] <= time.monotonic():
            with contextlib.suppress(OSError):  # the link is cut
                self.sink.send(self.frames.popleft()[1])


def attach(interface: str) -> socket.socket:
    end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    end.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
    end.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
    end.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, SOCKET_BUFFER)
    end.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, SOCKET_BUFFER)
    end.bind((interface, ETH_P_ALL))
    return end


def main() -> None:
    a, b = attach(sys.argv[1]), attach(sys.argv[2])
    delay, rate = float(sys.argv[3]), float(sys.argv[4]) * 1e6
    directions = Direction(a, b, delay, rate), Direction(b, a, delay, rate)
    print("ready", flush=True)
    while True:
        due = [direction.frames[0][0] for direction in directions if direction.frames]
        wait = max(0, min(due) - time.monotonic()) if due else None
        ready, _, _ = select.select([a, b, sys.stdin], [], [], wait)
        if sys.stdin in ready:
            return
        for direction in directions:
            if direction.source in ready:
                direction.take()
            direction.deliver()


if __name__ == "__main__":
    main()
