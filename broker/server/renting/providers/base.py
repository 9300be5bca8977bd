"""What the broker needs of a provider."""

import shlex
from typing import NamedTuple, Protocol

from broker.model.providers import ProviderSettings

UNKNOWN_AGE = float("inf")


class Queued(NamedTuple):
    """A machine that waits its turn, at no cost."""

    why: str
    hopeless: bool  # whether it could never start as it was asked for


Listing = dict[str, float | Queued]  # by name, the seconds since each began


class ProviderError(Exception):
    """What was asked may or may not have been done."""


class Refused(ProviderError):
    """It has certainly not been done."""


class Order(NamedTuple):
    """One machine to start."""

    name: str
    ticket: str
    installing: str  # the shell line that installs the volunteer, and joins with VOLUNTEER_TICKET
    shortest: float  # seconds that it must be able to stay
    longest: float  # and after which it must be gone, whatever happens

    def line(self, settings: ProviderSettings, *terms: str) -> str:
        """A shell line that returns when the machine should go. `terms` are shell words."""
        joining = f"{shlex.join(settings.volunteer)} join" if settings.volunteer else self.installing
        lent = [f"--data={name}={path}" for name, path in settings.data.items()]
        lent += [f"--resource={name}={count:g}" for name, count in settings.resources.items()]
        own = shlex.join(["--name", self.name, *lent, *settings.terms])
        return " ".join([f"VOLUNTEER_TICKET={shlex.quote(self.ticket)}", joining, *terms, own])


class Provider(Protocol):
    """Each call raises `ProviderError` if it fails, and may be cancelled if it hangs."""

    lag: float  # seconds for which a new machine may be missing from the list

    async def sizes(self) -> tuple[int, float]:
        """A machine's slots, and the MB that it has for tasks."""

    async def start(self, order: Order) -> None: ...

    async def stop(self, name: str) -> None:
        """It may be called again, and for a machine that never existed."""

    async def list(self) -> Listing:
        """The machines that exist. Others' may be among them."""


def size_terms(settings: ProviderSettings, slots: int, memory: float) -> list[str]:
    return ["--cores", str(slots), "--memory", f"{memory:.0f}", *["--gpus", "all"] * bool(settings.gpus)]
