"""A batch file: a function, shared options, and tasks as a list or in a CSV file."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, Field, create_model

from broker.client.arguments import from_document
from broker.client.importing import import_function
from broker.client.parameters import Parameters
from broker.client.task_table import read_task_table
from broker.common.errors import InputError
from broker.common.files import Document, Number, Parsed, validate_document
from broker.common.files.collector import collector_paused
from broker.common.files.fields import Unresolved
from broker.model.options import OPTION_NAMES, OPTION_PARSERS, Options

__all__ = ["BatchEntry", "BatchFile", "import_function", "read_batch_file"]


class BatchEntry(NamedTuple):
    """One task. Its options include the file's shared ones."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    options: Options


@dataclass(frozen=True, slots=True)
class BatchFile:
    """A batch file, read and checked, with its function imported."""

    function: Callable[..., Any]
    folder: Path
    name: str | None
    pip: list[str]
    budget: float | None
    tasks: list[BatchEntry] = field(repr=False)


_OPTION_FIELDS: dict[str, Any] = {
    name: (Annotated[Any, Parsed(parse)] | None, None) for name, parse in OPTION_PARSERS.items()
}
_WithOptions: Any = create_model("_WithOptions", **_OPTION_FIELDS)


class _Task(_WithOptions):  # type: ignore[misc]
    args: list[Unresolved] | None = None
    kwargs: dict[str, Unresolved] | None = None


class _Batch(_WithOptions):  # type: ignore[misc]
    function: str
    name: str | None = None
    pip: list[str] | str | None = None
    budget: Number | None = None
    tasks: Annotated[list[_Task], Field(fail_fast=True)] | str


def read_batch_file(path: str | os.PathLike[str], most_tasks: int | None = None) -> BatchFile:
    """Read a batch file and import its function. Paths and modules are looked for beside the file.

    `most_tasks` is the broker's `limits.tasks`, past which a CSV file is refused before it is read in full.
    """
    path = Path(path)
    if path.suffix.lower() in (".csv", ".tsv", ".py"):
        raise InputError(f"{path}: a batch file is YAML or JSON, with 'function: module:name' and 'tasks:'")
    with collector_paused():
        document = Document.read(path)
        batch = validate_document(_Batch, document)
    if not batch.tasks:
        raise document.error(["tasks"], "tasks: must not be empty")
    folder = path.absolute().parent
    try:
        function = import_function(batch.function, folder)
    except InputError as error:
        raise document.error(["function"], str(error)) from error.__cause__

    parameters, shared = Parameters(function), _options(batch, Options())
    with collector_paused():
        if isinstance(batch.tasks, str):
            table = path.parent / os.path.expanduser(batch.tasks)
            tasks = list(map(BatchEntry._make, read_task_table(table, parameters, shared, most_tasks)))
        else:
            tasks = _listed_tasks(document, batch.tasks, parameters, shared)
    pip = [batch.pip] if isinstance(batch.pip, str) else batch.pip or []
    return BatchFile(function, folder, batch.name or None, pip, batch.budget, tasks)


def _options(given: BaseModel, base: Options) -> Options:
    if given.model_fields_set.isdisjoint(OPTION_NAMES):
        return base
    return Options(*[getattr(given, name) for name in OPTION_NAMES]).over(base)


def _listed_tasks(
    document: Document, tasks: list[_Task], parameters: Parameters, shared: Options
) -> list[BatchEntry]:
    kinds = dict(enumerate(parameter.kind for parameter in parameters.positional))
    entries = []
    for index, task in enumerate(tasks):
        args: list[Any] = []
        kwargs: dict[str, Any] = {}
        where: tuple[str | int, ...]
        try:
            for position, value in enumerate(task.args or ()):
                where = ("args", position)
                args.append(from_document(value, kinds.get(position)))
            for key, value in (task.kwargs or {}).items():
                where = ("kwargs", key)
                parameter = parameters.keyword(key)
                if parameter.name in kwargs:
                    raise InputError(f"duplicate argument '{key}'; remove one of the two")
                if parameter.positional_only and not parameters.takes_any_keyword:
                    raise InputError(
                        f"{parameters.function_name}() takes '{key}' by position; put it in args"
                    )
                kwargs[parameter.name] = from_document(value, parameter.kind)
            where = ()
            parameters.check_call(len(args), kwargs)
        except InputError as error:
            raise document.error(["tasks", index, *where], f"tasks[{index}]: {error}") from None
        entries.append(BatchEntry(tuple(args), kwargs, _options(task, shared)))
    return entries
