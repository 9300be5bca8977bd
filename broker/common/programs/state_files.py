"""Small files of state that only their owner can read, and the lock on a folder of them."""

import json
import os
from pathlib import Path
from typing import Any

from broker.common.errors import InputError
from broker.common.system import files

FORMAT = 1


def write_private(path: Path, data: bytes, durable: bool = True) -> None:
    """Replace a file atomically with one that only its owner can read."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(data)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    files.replace(partial, path)


def write_state(path: Path, state: dict[str, Any], durable: bool = True) -> None:
    write_private(path, json.dumps({"format": FORMAT, **state}).encode(), durable)


def unreadable(path: Path, error: Exception) -> InputError:
    if isinstance(error, PermissionError | IsADirectoryError):
        return InputError(f"{path} cannot be read: {error.strerror}")
    return InputError(f"{path} is damaged; restore it, or remove it")


def read_state(path: Path, *required: str) -> dict[str, Any] | None:
    try:
        state: dict[str, Any] = json.loads(path.read_bytes())
        is_newer = state.pop("format") > FORMAT
        if not is_newer and not all(key in state for key in required):
            raise KeyError
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise unreadable(path, error) from None
    if is_newer:
        raise InputError(f"{path} was written by a newer release of fog-broker; upgrade to use it")
    return state


def lock(folder: Path) -> int | None:
    """Make the folder if need be, and take it until this process ends. None if another process has it."""
    try:
        folder.mkdir(mode=files.PRIVATE_FOLDER, parents=True, exist_ok=True)
        handle = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"{folder} cannot be used: {error.strerror}") from None
    try:
        files.lock(handle)
    except OSError:
        os.close(handle)
        return None
    return handle


def is_locked(folder: Path) -> bool:
    """Whether another process holds the folder's lock."""
    try:
        with open(folder / "lock", "r+b") as file:
            return files.is_locked(file.fileno())
    except FileNotFoundError:
        return False
    except OSError:
        return True
