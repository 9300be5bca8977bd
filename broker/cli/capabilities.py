"""Keeping a service's capabilities, such as that to listen on port 443, from the programs that it starts.

bubblewrap refuses to start with any. Both calls act on one thread, and on those that it starts afterwards.
"""

import contextlib
import re
from pathlib import Path

from broker.common.sandbox.landlock import call

_PR_CAP_AMBIENT, _RAISE, _CLEAR_ALL = 47, 2, 4


def withhold() -> list[int]:
    """Returns those that would have been inherited. This process keeps them."""
    with contextlib.suppress(OSError):
        found = re.search(r"CapAmb:\s*(\w+)", Path("/proc/self/status").read_text())
        if found and (mask := int(found[1], 16)):
            call("prctl", _PR_CAP_AMBIENT, _CLEAR_ALL, 0, 0, 0)
            return [number for number in range(mask.bit_length()) if mask >> number & 1]
    return []


def pass_on(withheld: list[int]) -> None:
    for number in withheld:
        call("prctl", _PR_CAP_AMBIENT, _RAISE, number, 0, 0)
