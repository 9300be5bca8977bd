"""Telling this machine from others that share its home, though it may be renamed or set up again."""

import os
import re
import socket
from pathlib import Path
from typing import NamedTuple

from broker.common.system.shared import read_value

_MACHINE_ID, _INTERFACES = Path("/etc/machine-id"), Path("/sys/class/net")


class Identity(NamedTuple):
    """Each part may be empty, where the machine has none."""

    host: str = ""
    machine_id: str = ""
    cards: list[str] = []  # noqa: RUF012  # hardware addresses, since cloned disks share a machine id

    def has_other_system(self, other: "Identity") -> bool:
        ids_differ = self.machine_id and other.machine_id and self.machine_id != other.machine_id
        return bool(ids_differ or (self.cards and other.cards and set(self.cards).isdisjoint(other.cards)))

    def is_other_than(self, other: "Identity") -> bool:
        """A renamed host keeps its system, and one that boots from the network keeps its name."""
        return self.host != other.host and self.has_other_system(other)


def own() -> Identity:
    """A container is made anew with another name, and perhaps another id. Its volume is its own."""
    host = socket.gethostname()
    if re.fullmatch("[0-9a-f]{12}", host) or "KUBERNETES_SERVICE_HOST" in os.environ:
        return Identity(host)
    cards = [
        read_value(card / "address")
        for card in sorted(_INTERFACES.glob("*"))
        if (card / "device").exists() and read_value(card / "addr_assign_type") == "0"
    ]
    return Identity(host, read_value(_MACHINE_ID), cards)
