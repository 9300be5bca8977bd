"""What the modules of both systems use."""

from pathlib import Path
from typing import Protocol


class Stream(Protocol):
    def fileno(self) -> int: ...


def read_value(path: Path) -> str:
    """The text of a small file that the system may not have, such as one of the kernel's. Empty if so."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""
