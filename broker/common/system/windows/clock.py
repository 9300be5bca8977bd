"""Windows' C library knows only a fixed offset as TZ, with or without summer time by the US's rules."""

import contextlib
import ctypes
import re
import sys
import time
from datetime import datetime

from broker.common.system.windows import api

assert sys.platform == "win32"

_set_zone = ctypes.CDLL("ucrtbase")._tzset


def steady_time() -> float:
    return time.monotonic()


def _offset(minutes_behind: int) -> str:
    return f"{'-' * (minutes_behind < 0)}{abs(minutes_behind) // 60}:{abs(minutes_behind) % 60:02}"


def _rule(change: api.Change) -> str:
    return (
        f"M{change.month}.{change.day}.{change.weekday}/{change.hour}:{change.minute:02}:{change.second:02}"
    )


def own_zone() -> str:
    """With this year's rules for summer time."""
    api.kernel32.GetTimeZoneInformation(ctypes.byref(zone := api.TimeZone()))
    if not zone.to_summer.month:
        return f"STD{_offset(zone.bias)}"
    standard, summer = (_offset(zone.bias + more) for more in (zone.standard_bias, zone.summer_bias))
    return f"STD{standard}DST{summer},{_rule(zone.to_summer)},{_rule(zone.to_standard)}"


def zone_variable(zone: str) -> str:
    import zoneinfo

    if zone == own_zone():
        return ""
    with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        named, now = zoneinfo.ZoneInfo(zone.removeprefix(":")), datetime.now()
        seasons = [now, datetime(now.year, 1, 15), datetime(now.year, 7, 15)]
        theirs, ours = ([one.astimezone(where).utcoffset() for one in seasons] for where in (named, None))
        return (
            ""
            if theirs == ours or theirs[0] is None
            else f"STD{_offset(-int(theirs[0].total_seconds()) // 60)}"
        )
    return found[0] if (found := re.match(r"[A-Z]{3}[+-]?\d+(:\d+)?([A-Z]{3})?", zone)) else ""


def read_zone() -> None:
    _set_zone()
