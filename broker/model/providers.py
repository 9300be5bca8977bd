"""The settings of a provider of rented machines."""

import shlex
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from broker.common.errors import InputError
from broker.common.files import Megabytes, Number, Parsed, Seconds, Whole
from broker.common.files.fields import Unresolved
from broker.common.files.scalars import resolve
from broker.common.text import lists
from broker.common.text.spelling import quote

_OF_KINDS = {
    "slurm": ({"slots"}, {"arguments"}),
    "ec2": ({"instance_type"}, {"region", "image", "request"}),
    "command": ({"slots", "memory", "start", "stop", "list"}, set()),
}  # the keys that each needs, and those that only it may have
_SIZES = {"slots", "memory"}
# The broker finds and ends its machines by these.
_OWN_ARGUMENTS = (
    "--job-name",
    "-J",
    "--array",
    "-a",
    "--clusters",
    "-M",
    "--wrap",
    "--wait",
    "-W",
    "--requeue",
    "--test-only",
)
_OWN_REQUEST = (
    *("MinCount", "MaxCount", "ClientToken", "UserData", "InstanceType", "ImageId", "InstanceMarketOptions"),
    *("InstanceInitiatedShutdownBehavior", "DisableApiTermination"),
)


def _words(value: object) -> tuple[str, ...]:
    return tuple(shlex.split(value) if isinstance(value, str) else value)  # type: ignore[arg-type]


def _name(text: str) -> str:
    if not (text.isascii() and text[:1].isalpha() and text.replace("-", "").replace("_", "").isalnum()):
        raise ValueError(f"must be letters, digits, - and _, with a letter first, not {quote(text)}")
    return text


def _resources(value: object) -> dict[str, float]:
    return dict(lists.resources(value))


def _request(value: object) -> object:
    if not isinstance(value, dict):
        raise InputError("must be a mapping of the parameters of RunInstances, such as {SubnetId: subnet-1a}")
    return resolve(value)


_Words = Annotated[tuple[str, ...] | str, AfterValidator(_words)]


class ProviderSettings(BaseModel):
    """Sizes are in MB, and durations in seconds."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    name: Annotated[str, Field(max_length=30), AfterValidator(_name)]
    kind: Literal["slurm", "ec2", "command"]
    price_per_hour: Number
    max: Annotated[Whole, Field(le=10_000)] = 1
    max_rent_per_day: Number | None = None
    slots: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    memory: Annotated[Megabytes, Field(gt=0)] | None = None
    boot: Seconds = 120.0
    idle: Seconds = 0.0
    spot: bool = False
    gpus: Annotated[Whole, Field(le=64)] = 0
    gpu_memory: Annotated[Megabytes, Field(gt=0, le=1e6)] = 1000.0
    data: dict[str, str] = {}
    resources: Annotated[Any, Parsed(_resources)] = {}
    terms: _Words = ()
    volunteer: _Words = ()
    arguments: _Words = ()
    instance_type: str | None = None
    region: str | None = None
    image: str | None = None
    request: Annotated[Unresolved, AfterValidator(_request)] = {}
    start: _Words = ()
    stop: _Words = ()
    list: _Words = ()
    folder: Path = Path()  # where its commands run

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        needed, optional = _OF_KINDS[self.kind]
        if missing := sorted(name for name in needed if not getattr(self, name)):
            raise ValueError(f"a provider of the kind {self.kind} needs {' and '.join(missing)}")
        others = set[str]().union(*(a | b for a, b in _OF_KINDS.values())) - needed - optional - _SIZES
        if foreign := sorted(name for name in others if getattr(self, name)):
            raise ValueError(f"{foreign[0]} is not for a provider of the kind {self.kind}")
        flags = (word.partition("=")[0] if word[:2] == "--" else word[:2] for word in self.arguments)
        for word in (*flags, *self.request):
            shortened = word[:2] == "--" and any(own.startswith(word) for own in _OWN_ARGUMENTS)
            if shortened or word in (*_OWN_ARGUMENTS, *_OWN_REQUEST):
                raise ValueError(f"{word} cannot be given, since the broker must find and end each machine")
        return self

    @property
    def place(self) -> tuple[str, str, str | None]:
        """Settings that are equal in this lead to the same machines."""
        return self.name, self.kind, self.region
