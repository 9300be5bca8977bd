"""A function to call, with its arguments and options."""

import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from datetime import timedelta
from typing import Any, Literal, TypedDict, Unpack

from broker.common.errors import InputError
from broker.common.public import public
from broker.model.options import Options, parse_options

Duration = float | str | timedelta
_serials = itertools.count()  # unlike ids, they tell tasks apart after they are gone


class TaskOptions(TypedDict, total=False):
    """A bare number is seconds, MB or MI."""

    deadline: Duration | None
    qos: float | str | None
    penalty: float | None
    work: float | str | None
    memory: float | str | None
    timeout: Duration | None
    retries: int | None
    on_late: Literal["run", "drop"] | None
    tier: Literal["fog", "cloud"] | None
    cores: int | None
    preemptible: bool | None
    checkpoint_every: Duration | None
    guests: bool | None
    verify: Literal["always", "adaptive", "never"] | None
    tolerance: float | None
    env: Mapping[str, str | float | os.PathLike[str]] | None
    secrets: Iterable[str] | None
    initializer: Callable[..., object] | None
    initargs: Iterable[Any] | None
    conda: Iterable[str] | os.PathLike[str] | None
    data: Iterable[str] | None
    resources: Mapping[str, float] | None
    gpus: int | None
    gpu_memory: float | str | None
    cache: bool | None
    systems: Iterable[str] | None


@public
class Task:
    """`function(*args, **kwargs)`, for `Client.submit_batch`.

    A future, or another task of its batch, stands for its result in the arguments. Those in `after` must
    succeed first too.
    """

    __slots__ = ("_serial", "after", "args", "function", "kwargs", "options")

    def __init__(
        self,
        function: Callable[..., Any],
        args: Iterable[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        after: "Iterable[Task | Future[Any]] | Task | Future[Any]" = (),
        **options: Unpack[TaskOptions],
    ) -> None:
        check_callable(function)
        if type(args) is not tuple and (
            isinstance(args, str | bytes | Mapping) or not isinstance(args, Iterable)
        ):
            raise InputError("args must be a tuple of arguments; for a single one, write args=(value,)")
        if kwargs is not None and not (
            isinstance(kwargs, Mapping) and all(isinstance(k, str) for k in kwargs)
        ):
            raise InputError("kwargs must map names to arguments")
        self.after = (after,) if isinstance(after, str) or not isinstance(after, Iterable) else tuple(after)
        for other in self.after:
            if not isinstance(other, Task | Future):
                raise InputError(f"after takes Task objects and futures, not a {type(other).__name__}")
        self._serial = next(_serials)
        self.function = function
        self.args = tuple(args)
        self.kwargs = dict(kwargs or ())
        self.options: Options = parse_options(options)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.given().items())
        return f"Task({getattr(self.function, '__qualname__', self.function)}{options})"


class IntermediateTask(Task):
    """Only other tasks need its result. At the start of a batch, its future gives None and loads nothing."""

    __slots__ = ()


def check_callable(function: object) -> None:
    if not callable(function):
        raise InputError(f"a task's function must be callable, and a {type(function).__name__} is not")
