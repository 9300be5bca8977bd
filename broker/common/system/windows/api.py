"""The calls and structures of Windows' API that the standard library does not offer."""

import ctypes
import sys
from ctypes import c_int32, c_int64, c_size_t, c_ubyte, c_uint16, c_uint32, c_void_p, c_wchar
from typing import Any

assert sys.platform == "win32"

kernel32, ntdll = ctypes.WinDLL("kernel32", use_last_error=True), ctypes.WinDLL("ntdll")
for _call in (kernel32.CreateJobObjectW, kernel32.OpenProcess):
    _call.restype = c_void_p


def check(result: Any) -> Any:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


class JobTimes(ctypes.Structure):
    """JOBOBJECT_BASIC_ACCOUNTING_INFORMATION. Times are in units of 100 ns."""

    KIND = 1
    _fields_ = (("user", c_int64), ("kernel", c_int64), ("_", c_int64 * 2), ("counts", c_uint32 * 4))


class JobProcesses(ctypes.Structure):
    """JOBOBJECT_BASIC_PROCESS_ID_LIST."""

    KIND = 3
    _fields_ = (("assigned", c_uint32), ("listed", c_uint32), ("pids", c_size_t * 4096))


class JobLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, on a 64-bit system."""

    KIND = 9
    _fields_ = (("_times", c_int64 * 2), ("flags", c_uint32), ("_rest", c_ubyte * 124))


class Memory(ctypes.Structure):
    """PROCESS_MEMORY_COUNTERS."""

    _fields_ = (
        *(("size", c_uint32), ("page_faults", c_uint32)),
        *(("peak", c_size_t), ("resident", c_size_t), ("_", c_size_t * 6)),
    )


class Power(ctypes.Structure):
    """SYSTEM_POWER_STATUS."""

    _fields_ = (("mains", c_ubyte), ("battery", c_ubyte), ("_", c_ubyte * 10))


class LastInput(ctypes.Structure):
    """LASTINPUTINFO."""

    _fields_ = (("size", c_uint32), ("tick", c_uint32))


class Change(ctypes.Structure):
    """The SYSTEMTIME at which clocks change each year. Its day is the week of the month, and 5 the last."""

    _fields_ = tuple(
        (name, c_uint16) for name in ("year", "month", "weekday", "day", "hour", "minute", "second", "_")
    )


class TimeZone(ctypes.Structure):
    """TIME_ZONE_INFORMATION. A bias is in minutes behind UTC."""

    _fields_ = (
        ("bias", c_int32),
        *(("_standard_name", c_wchar * 32), ("to_standard", Change), ("standard_bias", c_int32)),
        *(("_summer_name", c_wchar * 32), ("to_summer", Change), ("summer_bias", c_int32)),
    )
