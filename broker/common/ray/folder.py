"""A Ray node's temporary folder. One that a killed program left behind goes when the next is made."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

from broker.common.system import WINDOWS, files

LONGEST_TEMP_PATH = 20  # Ray's Unix sockets lie 80 characters below it, and a socket's path ends at 103
MARK = ".fog-broker"


def remove_abandoned(parent: Path) -> None:
    """Remove this user's Ray folders in `parent` that bear the mark and that no process has locked."""
    for folder in parent.glob("fb????????"):
        with contextlib.suppress(OSError):
            if (folder / MARK).exists():
                os.close(files.lock_folder(folder))
                shutil.rmtree(folder, ignore_errors=True)


class RayFolder:
    """A temporary folder that is locked for as long as this process uses it."""

    def __init__(self) -> None:
        usual = tempfile.gettempdir()
        parent = Path(usual if WINDOWS or len(usual) <= LONGEST_TEMP_PATH else "/tmp")
        remove_abandoned(parent)
        self.path = Path(tempfile.mkdtemp(prefix="fb", dir=parent))
        self._held = contextlib.ExitStack()
        with contextlib.suppress(OSError):  # where there are no locks it stays unmarked, and is left alone
            self._held.callback(os.close, files.lock_folder(self.path))
            (self.path / MARK).touch()

    def remove(self) -> None:
        self._held.close()
        shutil.rmtree(self.path, ignore_errors=True)
