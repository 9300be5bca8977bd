"""A bound on connections that have shown no credential."""

from collections.abc import Callable, Hashable


class UnauthenticatedConnections:
    """When full, drops the oldest connection of the address that has most: a flood harms only itself."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._count = 0
        self._by_address: dict[str, dict[Hashable, Callable[[], object]]] = {}

    def add(self, address: str, connection: Hashable, drop: Callable[[], object]) -> None:
        self.discard(address, connection)
        self._by_address.setdefault(address, {})[connection] = drop
        self._count += 1
        if self._count > self._most:
            crowded, waiting = max(self._by_address.items(), key=lambda entry: len(entry[1]))
            oldest, drop_oldest = next(iter(waiting.items()))
            self.discard(crowded, oldest)
            drop_oldest()

    def discard(self, address: str, connection: Hashable) -> None:
        waiting = self._by_address.get(address, {})
        if waiting.pop(connection, None):
            self._count -= 1
            if not waiting:
                del self._by_address[address]
