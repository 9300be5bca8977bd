"""Turns a result, as the broker sends it, into a value or an exception."""

import base64
import contextlib
import io
import json
import tempfile
from typing import IO, Any
from urllib.parse import quote

import httpx

from broker.client.connection import Connection
from broker.client.progress import transfer_bar
from broker.common.errors import BrokerError, InputError, RemoteTraceback, TaskError, TaskExpired
from broker.common.pickling.loading import Unpickler
from broker.common.task_files import STORED_FILE, StoredFile, remote_file
from broker.common.terminal import plain
from broker.model.replies import Result

# Failures that the broker or the node reports, and that Python has an exception for.
BUILT_IN: dict[str, type[Exception]] = {
    kind.__name__: kind for kind in (TimeoutError, MemoryError, ImportError, ModuleNotFoundError)
}
BUILT_IN["ProgramNotFound"] = FileNotFoundError


def task_id(result: Result) -> str:
    return f"{result['batch']}.{result['index']}"


def _download(connection: Connection, path: str, file: IO[bytes], name: str, **parameters: Any) -> None:
    def attempt(http: httpx.Client) -> None:
        file.truncate(file.seek(0))
        with (
            connection.stream(http, path, **parameters) as response,
            transfer_bar(f"Downloading {name}", int(response.headers.get("content-length", 0))) as advance,
        ):
            for piece in response.iter_raw():
                file.write(piece)
                advance(len(piece))

    connection.persist(attempt)


def _read(connection: Connection, result: Result, file: IO[bytes]) -> Any:
    if result.get("json"):
        return json.load(file)
    files = f"/v1/tasks/{task_id(result)}/files"

    def fetch(stored: StoredFile, out: IO[bytes]) -> None:
        _download(connection, f"{files}/{quote(stored.digest, safe='')}", out, stored.name)

    if result.get("encoding"):
        from broker.common import data

        return data.load(file, lambda stored: remote_file(stored, fetch))
    stand_ins = {STORED_FILE: lambda *fields: remote_file(StoredFile(*fields), fetch)}
    return Unpickler(file, stand_ins, on_node=False).load()


def _load(connection: Connection, result: Result) -> Any:
    encoding = result.get("encoding")
    if (text := result.get("data") if encoding else result.get("value")) is not None:
        return _read(connection, result, io.BytesIO(base64.b64decode(text)))
    with tempfile.TemporaryFile() as file:
        path, asked = f"/v1/tasks/{task_id(result)}/value", {"encoding": encoding} if encoding else {}
        _download(connection, path, file, f"the result of {task_id(result)}", **asked)
        file.seek(0)
        return _read(connection, result, file)


def value_of(connection: Connection, result: Result) -> Any:
    """For a task that succeeded. Raises if its result cannot be had here."""
    try:
        return _load(connection, result)
    except (BrokerError, InputError):
        raise
    except BaseException as error:
        where = f"task {task_id(result)} succeeded on node {result['node']}"
        raise TaskError(f"{where}, but its result cannot be loaded here: {error!r}") from error


def exception_of(connection: Connection, result: Result) -> Exception:
    """For a task that failed or expired: its own exception if that can be rebuilt."""
    fault, node = result["fault"], result["node"]
    where = f"task {task_id(result)}" + (f" on node {node}" if node else "")
    error: Any = None
    if fault["type"] != "ModuleNotFoundError" and result.keys() & {"value", "data", "large"}:
        try:
            error = _load(connection, result)
        except BaseException:
            error = None
    if result.get("encoding") and type(error).__name__ != fault["type"]:  # only that type has been checked
        error = None
    if isinstance(error, Exception):
        with contextlib.suppress(Exception):  # a frozen dataclass takes no note
            error.add_note(f"Raised by {where}")
    elif result["state"] == "expired":
        error = TaskExpired(f"{where} was {fault['message']}")
    elif fault["type"] in BUILT_IN:
        error = BUILT_IN[fault["type"]](plain(f"{fault['message']} ({where})"))
    else:
        error = TaskError(plain(f"{fault['type']}: {fault['message']} ({where})"))
    if fault["traceback"]:
        cause = RemoteTraceback(plain(f'{where}\n"""\n{fault["traceback"]}"""'))
        BaseException.__setattr__(error, "__cause__", cause)
    rebuilt: Exception = error
    return rebuilt
