"""Whether this system can run a Ray node, as a broker and a volunteer must. A submitter need not."""

import ctypes
import importlib.util
import sys

from broker.common.errors import InputError
from broker.common.system import WINDOWS


def require_ray(what: str, on_windows: bool = False) -> None:
    if (WINDOWS and not on_windows) or importlib.util.find_spec("ray") is None:
        systems = "Linux, Windows on x86-64" if on_windows else "Linux"
        raise InputError(
            f"{what} needs {systems} or an Apple silicon Mac, with Ray installed. "
            "To submit from here to a broker elsewhere, set BROKER_TICKET"
        )
    if sys.platform == "win32":
        try:
            ctypes.WinDLL("msvcp140")
        except OSError:
            raise InputError(
                f"{what} needs Microsoft's Visual C++ runtime; install vc_redist.x64.exe"
            ) from None
