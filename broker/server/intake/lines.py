"""Reads the lines of a batch as they stream in, whether it is to be stored or only estimated."""

from collections.abc import AsyncIterable, AsyncIterator
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from broker.common.errors import InputError
from broker.model.options import Options, blobs_in, parse_options
from broker.model.refusals import Invalid, TooLarge
from broker.model.replies import LONGEST_LINE
from broker.server.intake.schema import BatchHeader, FunctionSpec, TaskLine, first_problem

Header = TypeVar("Header", bound=BatchHeader)
Model = TypeVar("Model", bound=BaseModel)


def _parse(model: type[Model], line: bytes, number: int) -> Model:
    try:
        return model.model_validate_json(line)
    except ValidationError as error:
        raise Invalid(f"line {number}: {first_problem(error.errors())}") from None


async def _lines(body: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    rest = b""
    async for piece in body:
        *lines, rest = (rest + piece).split(b"\n")
        if max(map(len, [rest, *lines])) > LONGEST_LINE:
            raise TooLarge(f"a line is longer than {LONGEST_LINE:,} bytes; upload large arguments as blobs")
        for line in lines:
            if line.strip():
                yield line
    if rest.strip():
        yield rest


async def _tasks(lines: AsyncIterator[bytes], size: int) -> AsyncIterator[TaskLine]:
    count = functions = 0
    async for line in lines:
        task = _parse(TaskLine, line, count + 2)
        if count == size:
            raise Invalid(f"the batch has more tasks than the {count:,} that its first line says")
        if isinstance(function := task.function, FunctionSpec):
            if (function.pickle is None) == (function.digest is None):
                raise Invalid(f"task {count}: its function needs either a pickle or a digest")
            functions += 1
        elif function >= functions:
            raise Invalid(f"task {count}: no function number {function} has been given yet")
        yield task
        count += 1
    if count < size:
        raise Invalid(f"the batch ended after {count:,} of its {size:,} tasks")


async def read_batch(
    body: AsyncIterable[bytes], first: type[Header]
) -> tuple[Header, AsyncIterator[TaskLine]]:
    """The tasks are as many as the header says, and each has a function, or else `Invalid` is raised."""
    lines = _lines(body)
    header = _parse(first, await anext(lines, b""), 1)
    return header, _tasks(lines, header.size)


def options_of(task: int, given: dict[str, Any] | None) -> tuple[Options, list[str]]:
    """With the blobs that they name."""
    try:
        return (options := parse_options(given or {})), blobs_in(options)
    except InputError as error:
        raise Invalid(f"task {task}: {error}") from None
