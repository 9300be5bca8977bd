"""A batch file: a function or a command, shared options, and tasks as a list or in a CSV file."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from broker.client.batchfile.arguments import as_written, from_document, initargs_from
from broker.client.batchfile.command_template import CommandTemplate
from broker.client.batchfile.entries import OF_RESULTS, Entry, to_tasks
from broker.client.batchfile.importing import import_function
from broker.client.batchfile.parameters import Parameters
from broker.client.batchfile.path_patterns import Paths
from broker.client.batchfile.task_table import read_task_table
from broker.client.code.packages import Packages
from broker.client.task import Task
from broker.common.errors import InputError
from broker.common.files import Document, Number, Parsed, validate_document
from broker.common.files.collector import collector_paused
from broker.common.files.fields import Unresolved
from broker.model.options import OPTION_NAMES, OPTION_PARSERS, Options, parse_options

Where = Sequence[str | int]
_OF_COMMANDS = ("inputs", "outputs", "stdin", "env")


@dataclass(frozen=True, slots=True)
class BatchFile:
    """A batch file, read and checked, with its functions imported. Each task has the file's options."""

    folder: Path
    name: str | None
    pip: list[str]
    packages: Packages
    budget: float | None
    finish_by: str | None  # as it was written
    tasks: list[Task] = field(repr=False)
    max_rent: float = 0.0


_OPTION_FIELDS: dict[str, Any] = {
    name: (Annotated[Any, Parsed(parse)] | None, None) for name, parse in OPTION_PARSERS.items()
}
_WithOptions: Any = create_model("_WithOptions", **_OPTION_FIELDS)


class _Shared(_WithOptions):  # type: ignore[misc]
    """The keys that a task may have, or that the file may give for all of its tasks."""

    function: str | None = None
    command: list[Unresolved] | str | None = None
    inputs: list[str] | str | None = None
    outputs: list[Unresolved] | str | None = None
    stdin: Unresolved = None
    env: dict[str, str] | None = None
    initializer: str | None = None
    initargs: list[Unresolved] | None = None
    files: dict[str, list[str] | str] | None = None
    each: dict[str, list[str] | str] | None = None


class _Task(_Shared):
    args: list[Unresolved] | None = None
    kwargs: dict[str, Unresolved] | None = None
    id: str | None = None
    after: list[str] | str | None = None
    results: dict[str, list[str] | str] | None = None
    each_result: dict[str, list[str] | str] | None = None
    each_output: dict[str, list[str] | str] | None = None


class _Batch(_Shared):
    name: str | None = None
    pip: list[str] | str | None = None
    packages: Packages | None = None
    budget: Number | None = None
    max_rent: Number | None = None
    finish_by: str | None = None
    columns: dict[str, Literal["file", "result", "results"]] | None = None
    tasks: Annotated[list[_Task], Field(fail_fast=True)] | str | None = None


def read_batch_file(path: str | os.PathLike[str], most_tasks: int | None = None) -> BatchFile:
    """Read a batch file and import its functions. Paths and modules are looked for beside the file.

    `most_tasks` is the broker's `limits.tasks`, past which a CSV file is refused before it is read in full.
    """
    path = Path(path)
    if path.suffix.lower() in (".csv", ".tsv", ".py"):
        raise InputError(f"{path}: a batch file is YAML or JSON, with 'function: module:name' and 'tasks:'")
    paths = Paths(path.absolute().parent)
    with collector_paused():
        document = Document.read(path)
        batch = validate_document(_Batch, document)
    entries = _Reader(document, batch, paths).entries(path.parent, most_tasks)
    with collector_paused():
        tasks = to_tasks(entries, paths, most_tasks)
    return BatchFile(
        paths.folder,
        batch.name or None,
        _listed(batch.pip),
        batch.packages or "auto",
        batch.budget,
        batch.finish_by,
        tasks,
        batch.max_rent or 0.0,
    )


def _listed(value: list[Any] | str | None) -> list[Any]:
    return [value] if isinstance(value, str) else value or []


class _Reader:
    """Turns a batch file's model into entries."""

    def __init__(self, document: Document, batch: _Batch, paths: Paths) -> None:
        self._document, self._batch, self._paths = document, batch, paths
        self._options = self._options_of(batch, Options(), -1)
        self._functions: dict[str, tuple[Callable[..., Any], Parameters]] = {}
        self._shared = self._start(batch, -1) if batch.function or batch.command else None

    def _error(self, index: int, where: Where, message: str) -> InputError:
        """An error about the task at `index`, or about the file's top-level keys if `index` is -1."""
        if index < 0:
            return self._document.error(where, message)
        return self._document.error(["tasks", index, *where], f"tasks[{index}]: {message}")

    def _options_of(self, given: _Shared, base: Options, index: int) -> Options:
        """Without `env`, which a command keeps to itself, and fills in for each task."""
        if given.model_fields_set.isdisjoint(OPTION_NAMES):
            return base
        own, folder = (
            {name: getattr(given, name) for name in OPTION_NAMES if name != "env"},
            self._paths.folder,
        )
        try:
            if own[key := "initializer"] is not None:
                own[key] = import_function(own[key], folder)
            if own[key := "initargs"] is not None:
                own[key] = initargs_from(own[key], folder)
        except InputError as error:
            raise self._error(index, [key], f"{key}: {error}") from error.__cause__
        return Options(**own).over(base)

    def entries(self, folder: Path, most_tasks: int | None) -> Iterable[Entry]:
        batch, shared = self._batch, self._shared
        if batch.tasks is not None and not batch.tasks:
            raise self._error(-1, ["tasks"], "tasks: must not be empty")
        if batch.columns and not isinstance(batch.tasks, str):
            raise self._error(-1, ["columns"], "'columns' describes a CSV file, and 'tasks' names none")
        if shared is None:
            if not isinstance(batch.tasks, list):
                raise self._error(-1, [], "'function' is missing; give it, or 'command'")
            for key in (*_OF_COMMANDS, "files", "each"):
                if key != "env" and getattr(batch, key):
                    raise self._error(-1, [key], f"'{key}' needs a 'function' or a 'command' beside it")
        elif isinstance(batch.tasks, str):
            try:
                kinds = {shared.parameters.keyword(k).name: v for k, v in (batch.columns or {}).items()}
            except InputError as error:
                raise self._error(-1, ["columns"], f"columns: {error}") from None
            return read_task_table(folder / os.path.expanduser(batch.tasks), shared, kinds, most_tasks)
        elif batch.tasks is None:
            if not (batch.command or batch.each or batch.files):
                raise self._error(-1, [], "'tasks' is missing")
            return [self._entry(_Task(), -1)]
        assert isinstance(batch.tasks, list)
        return (self._entry(task, index) for index, task in enumerate(batch.tasks))

    def _start(self, given: _Shared, index: int) -> Entry:
        """An entry with what to run and its files, and no other argument yet."""
        target: Callable[..., Any] | CommandTemplate
        key = "command" if given.command is not None else "function"
        options, shared = self._options, self._batch.env if self._batch.command is None else None
        env = (shared or {}) | (given.env or {}) or None
        try:
            if given.function and given.command:
                raise InputError("give 'function' or 'command', not both")
            if given.command is not None:
                outputs, inputs = _listed(given.outputs), _listed(given.inputs)
                target = CommandTemplate(given.command, inputs, outputs, given.stdin, env, self._paths)
                parameters = Parameters.of_command(target.names)
            else:
                if (spec := str(given.function)) not in self._functions:
                    function = import_function(spec, self._paths.folder)
                    self._functions[spec] = (function, Parameters(function))
                target, parameters = self._functions[spec]
                options = parse_options({"env": env}).over(options)
                for key in _OF_COMMANDS:
                    if key != "env" and getattr(given, key):
                        fix = "a function takes 'files', and returns File objects"
                        raise InputError(f"'{key}' is for a command; {fix}")
        except InputError as error:
            raise self._error(index, [key], str(error)) from error.__cause__
        entry = Entry(target, parameters, options, self._error, index, (), {})
        entry.files, entry.each = self._named(entry, given, "files"), self._named(entry, given, "each")
        return entry

    def _named(self, entry: Entry, given: _Shared, key: str) -> dict[str, Any]:
        """The mapping of arguments under `key`, with each name spelt as the function's parameter is."""
        named: dict[str, Any] = {}
        for name, value in (getattr(given, key) or {}).items():
            try:
                # A command may have files that it opens by name.
                unused = isinstance(entry.target, CommandTemplate) and not entry.parameters.find(name)
                known = name if unused and key != "kwargs" else entry.parameters.keyword(name).name
                if known in named:
                    raise InputError(f"duplicate argument '{name}'; remove one of the two")
            except InputError as error:
                raise self._error(entry.place, [key, name], str(error)) from None
            named[known] = value
        return named

    def _entry(self, task: _Task, index: int) -> Entry:
        if task.function or task.command is not None:
            entry = self._start(task, index)
        elif (shared := self._shared) is None:
            raise self._error(index, [], "'function' is missing; give it, or 'command'")
        else:
            if own := {key: getattr(task, key) for key in _OF_COMMANDS if getattr(task, key)}:
                shared = self._start(self._batch.model_copy(update=own), index)
            entry = replace(shared, place=index, kwargs={})
            if task.files or task.each:
                entry.files = {**shared.files, **self._named(entry, task, "files")}
                entry.each = {**shared.each, **self._named(entry, task, "each")}
        entry.options = self._options_of(task, entry.options, index)
        entry.id, entry.after = task.id, _listed(task.after)
        for key in OF_RESULTS:
            setattr(entry, key, self._named(entry, task, key))
        self._add_arguments(entry, task)
        return entry

    def _add_arguments(self, entry: Entry, task: _Task) -> None:
        parameters, is_command = entry.parameters, isinstance(entry.target, CommandTemplate)
        args, kwargs = list[Any](), self._named(entry, task, "kwargs")
        where: Where = ()
        try:
            for position, value in enumerate(task.args or ()):
                where = ("args", position)
                kind = parameters.positional[position].kind if position < len(parameters.positional) else None
                args.append(as_written(value) if is_command else from_document(value, kind))
            for name, value in kwargs.items():
                where, parameter = ("kwargs", name), parameters.keyword(name)
                if parameter.positional_only and not parameters.takes_any_keyword:
                    raise InputError(f"{parameters.title} takes '{name}' by position; put it in args")
                entry.kwargs[name] = as_written(value) if is_command else from_document(value, parameter.kind)
            where, names = (), [*kwargs, *entry.files, *entry.each, *entry.results]
            names += [*entry.each_result, *entry.each_output]
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise InputError(f"the argument '{twice}' is given twice; remove one of the two")
            if not entry.repeats:  # or else parts of names may give more
                parameters.check_call(len(args), names)
        except InputError as error:
            raise self._error(entry.place, where, str(error)) from None
        entry.args = tuple(args)
