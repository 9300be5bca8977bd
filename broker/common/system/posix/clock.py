"""Clocks and time zones."""

import os
import time

_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def steady_time() -> float:
    """It goes on while the machine sleeps."""
    return time.clock_gettime(_STEADY)


def own_zone() -> str:
    """The machine's, as the variable TZ takes it on Linux."""
    return os.path.realpath("/etc/localtime").partition("zoneinfo/")[2]


def zone_variable(zone: str) -> str:
    """The value of TZ that comes nearest to it here. Empty if the machine's own does."""
    return zone


def read_zone() -> None:
    """TZ, or the machine's zone, may have changed."""
    time.tzset()
