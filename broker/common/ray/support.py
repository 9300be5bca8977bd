"""Whether this system can run a Ray node, as a broker and a volunteer must. A submitter need not."""

import importlib.util
import os

from broker.common.errors import InputError


def require_ray(what: str) -> None:
    if not hasattr(os, "fork") or importlib.util.find_spec("ray") is None:
        raise InputError(
            f"{what} needs Linux or an Apple silicon Mac, with Ray installed. "
            "To submit from here to a broker elsewhere, set BROKER_TICKET"
        )
