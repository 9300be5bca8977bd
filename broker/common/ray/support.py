"""Whether this system can run a Ray node, as a broker and a volunteer must. A submitter need not."""

import importlib.util

from broker.common.errors import InputError
from broker.common.system import WINDOWS


def require_ray(what: str, on_windows: bool = False) -> None:
    if (WINDOWS and not on_windows) or importlib.util.find_spec("ray") is None:
        systems = "Linux, Windows on x86-64" if on_windows else "Linux"
        raise InputError(
            f"{what} needs {systems} or an Apple silicon Mac, with Ray installed. "
            "To submit from here to a broker elsewhere, set BROKER_TICKET"
        )
