"""Turns a result, as the broker sends it, into a value or an exception."""

import base64
import json
import pickle
import tempfile
from typing import Any

import httpx

from broker.client.connection import Connection
from broker.common.errors import BrokerError, InputError, RemoteTraceback, TaskError, TaskExpired
from broker.common.terminal import plain
from broker.model.replies import Result

# Failures that the broker or the node reports, and that Python has an exception for.
BUILT_IN = {kind.__name__: kind for kind in (TimeoutError, MemoryError, ImportError, ModuleNotFoundError)}


def task_id(result: Result) -> str:
    return f"{result['batch']}.{result['index']}"


def _load(connection: Connection, result: Result) -> Any:
    if "value" in result:
        data = base64.b64decode(result["value"])
        return json.loads(data) if result.get("json") else pickle.loads(data)
    with tempfile.TemporaryFile() as file:

        def download(http: httpx.Client) -> None:
            file.truncate(file.seek(0))
            with connection.stream(http, f"/v1/tasks/{task_id(result)}/value") as response:
                for piece in response.iter_raw():
                    file.write(piece)

        connection.persist(download)
        file.seek(0)
        return json.load(file) if result.get("json") else pickle.load(file)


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
    if fault["type"] != "ModuleNotFoundError" and ("value" in result or "large" in result):
        try:
            error = _load(connection, result)
        except BaseException:
            error = None
    if isinstance(error, Exception):
        error.add_note(f"Raised by {where}")
    elif result["state"] == "expired":
        error = TaskExpired(f"{where} was {fault['message']}")
    elif fault["type"] in BUILT_IN:
        error = BUILT_IN[fault["type"]](plain(f"{fault['message']} ({where})"))
    else:
        error = TaskError(plain(f"{fault['type']}: {fault['message']} ({where})"))
    if fault["traceback"]:
        error.__cause__ = RemoteTraceback(plain(f'{where}\n"""\n{fault["traceback"]}"""'))
    rebuilt: Exception = error
    return rebuilt
