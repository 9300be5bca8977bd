"""Windows' C library knows only a fixed offset as TZ, with or without summer time by the US's rules."""

import calendar
import contextlib
import ctypes
import re
import sys
import time
from datetime import date, datetime

from broker.common.system.windows import api

assert sys.platform == "win32"

_OWN_FORM = re.compile(r"STD([-\d:]+)(?:DST([-\d:]+),M([\d.]+)/[\d:]+,M([\d.]+)/[\d:]+)?")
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
    if not (found := _OWN_FORM.fullmatch(zone)):
        return ""
    begins, ends = (_day_of(found[n]) for n in (3, 4)) if found[2] else (date.max, date.max)
    today = date.today()
    return (
        f"STD{found[2 if (begins <= today < ends if begins <= ends else not ends <= today < begins) else 1]}"
    )


def _day_of(rule: str) -> date:
    month, week, weekday = map(int, rule.split("."))
    days = calendar.Calendar().itermonthdates(date.today().year, month)
    return [day for day in days if day.month == month and day.isoweekday() % 7 == weekday][:week][-1]


def read_zone() -> None:
    _set_zone()
