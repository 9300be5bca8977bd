"""Machines from anywhere, through three programs of the operator's."""

import math
import os

from broker.model.providers import ProviderSettings
from broker.server.renting.providers import programs
from broker.server.renting.providers.base import UNKNOWN_AGE, Listing, Order, size_terms


class Command:
    def __init__(self, settings: ProviderSettings, tag: str) -> None:
        self.lag, self._settings = max(settings.boot, 5.0), settings

    async def sizes(self) -> tuple[int, float]:
        assert self._settings.slots and self._settings.memory
        return self._settings.slots, self._settings.memory

    async def start(self, order: Order) -> None:
        settings, (slots, memory) = self._settings, await self.sizes()
        variables = {
            "MACHINE_NAME": order.name,
            "MACHINE_SCRIPT": order.line(settings, *size_terms(settings, slots, memory)),
            "MACHINE_SECONDS": str(math.ceil(order.longest)),
            "VOLUNTEER_TICKET": order.ticket,
            "VOLUNTEER_CORES": str(slots),
            "VOLUNTEER_MEMORY": f"{memory:.0f}",
        }
        await programs.launch(settings.start, settings.folder, os.environ | variables)

    async def stop(self, name: str) -> None:
        await programs.run(self._settings.stop, self._settings.folder, os.environ | {"MACHINE_NAME": name})

    async def list(self) -> Listing:
        printed = await programs.run(self._settings.list, self._settings.folder, os.environ)
        return dict.fromkeys(printed.split(), UNKNOWN_AGE)
