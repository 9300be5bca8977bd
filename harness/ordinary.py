"""Run a command as an ordinary user, even if Python or the checkout lies where only root may enter.

No permission changes: in a private mount namespace, each closed folder is covered by an open one that holds
only what the command needs.
"""

import ctypes
import os
import sys
from pathlib import Path

USER = 65534  # nobody
CHECKOUT = Path(__file__).resolve().parents[1]
CLONE_NEWNS, MS_BIND, MS_REC, MS_SLAVE = 0x20000, 0x1000, 0x4000, 0x80000


def as_ordinary_user(command: list[str]) -> list[str]:
    return [sys.executable, "-P", __file__, *command] if os.geteuid() == 0 else command


def hand_over(folder: Path) -> None:
    """Give the ordinary user a folder that a test made, and all that is in it."""
    if os.geteuid() == 0:
        for path in (folder, *folder.rglob("*")):
            os.chown(path, USER, USER, follow_symlinks=False)


def _call(function: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), f"{function}{arguments}")


def _open_the_way(needed: set[Path]) -> None:
    _call("unshare", CLONE_NEWNS)
    _call("mount", None, b"/", None, MS_REC | MS_SLAVE, None)
    handles = {path: os.open(path, os.O_PATH) for path in sorted(needed)}
    for path, handle in handles.items():
        for folder in reversed(path.parents):
            if folder.exists() and not folder.stat().st_mode & 0o001:
                _call("mount", b"tmpfs", bytes(folder), b"tmpfs", 0, b"mode=755")
        if not path.exists():
            path.mkdir(parents=True)
            _call("mount", f"/proc/self/fd/{handle}".encode(), bytes(path), None, MS_BIND | MS_REC, None)


def main() -> None:
    os.umask(0o022)
    _open_the_way({Path(sys.base_prefix), Path(sys.prefix), CHECKOUT})
    os.setgroups([])
    os.setgid(USER)
    os.setuid(USER)
    os.execvp(sys.argv[1], sys.argv[1:])


if __name__ == "__main__":
    main()
