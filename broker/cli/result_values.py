"""A task's result as `broker results` shows it, and the files in it as `--save` writes them."""

import json
import os
import zipfile
from pathlib import Path, PurePosixPath
from subprocess import CalledProcessError
from typing import Any

from broker.common.errors import TaskError
from broker.common.file_names import inside, is_plain_path
from broker.common.pickling.dumping import Pickler
from broker.common.task_commands import CommandResult
from broker.common.task_files import File, StoredFile, save_as, stored_as


def shown(value: Any) -> str:
    """What a command printed is left out, since it is shown with every task's output."""
    if isinstance(value, CommandResult):
        files = (f", {name} ({file.size:,} bytes)" for name, file in value.files.items())
        return f"exit status {value.returncode}{''.join(files)}"
    try:
        return repr(value)
    except Exception as error:  # such as an integer of more digits than Python will write
        return f"<{type(value).__name__} that cannot be shown: {error}>"


def _plain(value: Any) -> Any:
    if isinstance(value, File) and (stored := stored_as(value)):
        return {"folder" if stored.is_folder else "file": stored.name, "size": stored.size}
    if isinstance(value, CommandResult):
        return vars(value)
    return value.tolist() if hasattr(value, "tolist") else shown(value)


def as_json(value: Any) -> Any:
    """The value if JSON can hold it, and otherwise its `repr`."""
    try:
        text = json.dumps(value, allow_nan=False, default=_plain)
    except (TypeError, ValueError, RecursionError):
        return shown(value)
    return json.loads(text)


def _files_in(value: Any) -> list[tuple[str, File]]:
    """With the relative path that each would like. Pickling finds them however deep they lie."""
    if isinstance(value, CommandResult | BaseException):
        outputs: dict[str, File] = getattr(value, "files", {})
        paths = [(PurePosixPath(name).as_posix(), file) for name, file in outputs.items()]
        return [(path if is_plain_path(path) else file.name, file) for path, file in paths if stored_as(file)]
    found: dict[StoredFile, File] = {}

    def note(file: File) -> StoredFile:
        if stored := stored_as(file):
            found.setdefault(stored, file)
        return stored or StoredFile("", "", 0, False, False)

    with open(os.devnull, "wb") as nowhere:
        Pickler(nowhere, note).dump(value)
    return [(file.name, file) for file in found.values()]


def save_by_name(value: Any, folder: Path, task: str, taken: dict[str, str]) -> list[str]:
    """Write a result's files under their own names. `taken` has the task that each so far was of."""
    files = _files_in(value)
    for name, _ in files:
        if (key := name.casefold()) in taken:
            raise TaskError(
                f"its file {name} is not saved, since {taken[key]} has one of that name; leave out --by-name"
            )
        taken[key] = task
    try:
        paths = [inside(folder, name) for name, _ in files]
        for (_, file), path in zip(files, paths, strict=True):
            save_as(file, path)
    except (OSError, zipfile.BadZipFile) as error:
        raise TaskError(f"its files cannot be saved in {folder}: {error}") from None
    return list(map(str, paths))


def save(value: Any, folder: Path, task: str) -> list[str]:
    """Write a result's files into a folder of the task's own. Returns their paths."""
    saved, taken = [], set[str]()

    def free(name: str) -> Path:
        """Some file systems ignore case."""
        path, count = PurePosixPath(name), 1
        while name.casefold() in taken:
            name = str(path.with_name(f"{path.stem}-{(count := count + 1)}{path.suffix}"))
        taken.update(part.as_posix().casefold() for part in (PurePosixPath(name), *path.parents))
        saved.append(str(target := inside(folder, f"{task}/{name}")))
        return target

    try:
        for name, file in _files_in(value):
            save_as(file, free(name))
        if (
            isinstance(value, CommandResult | CalledProcessError)
            and isinstance(value.stdout, str)
            and value.stdout
        ):
            (target := free("stdout.txt")).parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(value.stdout.encode(errors="surrogateescape"))
    except (OSError, zipfile.BadZipFile) as error:  # so that other tasks' files are still saved
        raise TaskError(f"its files cannot be saved in {folder / task}: {error}") from None
    return saved
