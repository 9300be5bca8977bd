"""AsyncSSH, imported without its warnings about old key types, and the keys that are kept for it."""

import warnings
from pathlib import Path

from cryptography.utils import CryptographyDeprecationWarning

from volunteer.state_files import unreadable, write_private

with warnings.catch_warnings():
    warnings.simplefilter("ignore", CryptographyDeprecationWarning)
    import asyncssh

__all__ = ["asyncssh", "load_key"]


def load_key(path: Path, fresh: bool = False) -> asyncssh.SSHKey:
    """Makes one if there is none."""
    if fresh or not path.exists():
        write_private(path, asyncssh.generate_private_key("ssh-ed25519").export_private_key())
    try:
        return asyncssh.read_private_key(path)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
