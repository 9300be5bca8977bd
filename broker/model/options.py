"""The options of a task, checked and in seconds, MB and MI."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Literal

from broker.common import units
from broker.common.errors import InputError
from broker.common.spelling import quote, unknown

__all__ = ["OPTION_NAMES", "OPTION_PARSERS", "Options", "parse_options"]


@dataclass(frozen=True, slots=True)
class Options:
    """What was asked for a task. None leaves the choice to the batch, and then to the broker's defaults."""

    deadline: float | None = None
    qos: float | None = None
    penalty: float | None = None
    work: float | None = None
    memory: float | None = None
    timeout: float | None = None
    retries: int | None = None
    on_late: Literal["run", "drop"] | None = None
    tier: Literal["fog", "cloud"] | None = None
    cores: int | None = None
    preemptible: bool | None = None
    checkpoint_every: float | None = None
    guests: bool | None = None
    verify: Literal["always", "adaptive", "never"] | None = None
    tolerance: float | None = None

    def over(self, base: "Options") -> "Options":
        """These options, with those that were not given taken from `base`."""
        mine, theirs = _values(self), _values(base)
        if mine == _NOTHING_GIVEN:
            return base
        if theirs == _NOTHING_GIVEN:
            return self
        return Options(*[b if a is None else a for a, b in zip(mine, theirs, strict=True)])

    def given(self) -> dict[str, Any]:
        """The options that are not None."""
        return {name: v for name, v in zip(OPTION_NAMES, _values(self), strict=True) if v is not None}


def _positive(parse: Callable[[object], float]) -> Callable[[object], float]:
    def parse_positive(value: object) -> float:
        amount = parse(value)
        if amount == 0:
            raise InputError("must be more than 0; leave it out if there is none")
        if amount < units.SMALLEST:
            raise InputError(f"must be at least {units.SMALLEST:g}")
        return amount

    return parse_positive


def _qos(value: object) -> float:
    amount = units.percent(value)
    if amount > 100:
        raise InputError(f"must be from 0 to 100, not {amount:g}")
    return amount


def _retries(value: object) -> int:
    count = units.whole(value)
    if count > _MOST_RETRIES:
        raise InputError(f"must be at most {_MOST_RETRIES:,}")
    return count


def _cores(value: object) -> int:
    count = units.whole(value)
    if not 1 <= count <= MOST_CORES:
        raise InputError(f"must be from 1 to {MOST_CORES:,}, not {count:,}")
    return count


def _flag(value: object) -> bool:
    word = str(value).strip().lower() if isinstance(value, bool | str) else None
    if word not in ("true", "yes", "false", "no"):
        raise InputError(f"must be true or false, not {quote(value)}")
    return word in ("true", "yes")


def _one_of(*choices: str) -> Callable[[object], str]:
    def parse_choice(value: object) -> str:
        if isinstance(value, str) and (word := value.strip().lower()) in choices:
            return choices[choices.index(word)]
        raise InputError(f"must be {' or '.join(map(repr, choices))}, not {quote(value)}")

    return parse_choice


OPTION_PARSERS: Mapping[str, Callable[[object], Any]] = {
    "deadline": _positive(units.seconds),
    "qos": _qos,
    "penalty": units.number,
    "work": _positive(units.work),
    "memory": _positive(units.megabytes),
    "timeout": _positive(units.seconds),
    "retries": _retries,
    "on_late": _one_of("run", "drop"),
    "tier": _one_of("fog", "cloud"),
    "cores": _cores,
    "preemptible": _flag,
    "checkpoint_every": _positive(units.seconds),
    "guests": _flag,
    "verify": _one_of("always", "adaptive", "never"),
    "tolerance": units.number,
}
OPTION_NAMES: tuple[str, ...] = tuple(OPTION_PARSERS)

MOST_CORES = 1024
_MOST_RETRIES = 1_000_000_000
_NOTHING_GIVEN = (None,) * len(OPTION_NAMES)
_NO_OPTIONS = Options()
_values: Callable[[Options], tuple[Any, ...]] = attrgetter(*OPTION_NAMES)


def parse_options(mapping: Mapping[str, object]) -> Options:
    """Check options as a user gave them. A value of None counts as not given."""
    if not mapping:
        return _NO_OPTIONS
    parsed = {}
    for name, value in mapping.items():
        parse = OPTION_PARSERS.get(name)
        if parse is None:
            raise InputError(unknown("option", name, OPTION_NAMES))
        if value is not None:
            try:
                parsed[name] = parse(value)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    return Options(**parsed)
