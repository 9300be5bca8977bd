"""Blocks of loopback ports, each of which belongs to one node on every machine of the cluster."""

import random

from broker.common.errors import BrokerError
from broker.common.ray.launcher import BLOCK_SIZE, block_is_free

# Below the range that Linux gives to outgoing connections, and above the one that stock Ray uses.
BLOCKS = range(20_000, 32_768 - BLOCK_SIZE + 1, BLOCK_SIZE)


class Ports:
    """Hands out blocks of ports, and takes them back."""

    def __init__(self) -> None:
        self._taken: set[int] = set()
        self._next = random.randrange(len(BLOCKS))  # so that two brokers on one machine seldom meet

    def take(self) -> int:
        """Blocks go out in turn, since Ray may still be dialling the ports of a node that has just gone."""
        for _ in BLOCKS:
            first, self._next = BLOCKS[self._next], (self._next + 1) % len(BLOCKS)
            if first not in self._taken and block_is_free(first):
                self._taken.add(first)
                return first
        raise BrokerError(f"all {len(BLOCKS):,} blocks of ports from {BLOCKS[0]} up are in use")

    def release(self, first: int) -> None:
        self._taken.discard(first)
