"""The options of a task, checked and in seconds, MB and MI.

`ResolvedOptions` declares them. The broker's defaults, batch files, flags and the store all follow from it.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, make_dataclass, replace
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeVar

from broker.common import system
from broker.common.errors import InputError
from broker.common.messages.attempts import MOST_OFFERED, Resources, Variables
from broker.common.text import lists, units
from broker.common.text.names import checked_names
from broker.common.text.spelling import quote, unknown

T = TypeVar("T")

MOST_CORES = 1024
_MOST_RETRIES = 1_000_000_000
LONGEST_VARIABLES = 32_000
PACKED = ("initializer", "initargs", "conda", "cache")  # a client sends these as blobs
# The options that can change what a call gives, beside those above.
OF_RESULT = ("env", "secrets", "cores", "gpus", "gpu_memory", "data", "guests", "tolerance", "systems")
DIGEST = re.compile("[0-9a-f]{64}")
_SPEC = re.compile(r"(?s)\s*\w.*(?<!\.txt)(?<!\.lock)")
_VARIABLE, _YAML = re.compile(r"[A-Za-z_]\w{0,199}", re.ASCII), (".yml", ".yaml")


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


def _cache(value: object) -> bool | str:
    """On the broker it is the digest of the task's own zip of modules, which holds what its key covers."""
    return value if isinstance(value, str) and DIGEST.fullmatch(value) else _flag(value)


def _variables(value: Any) -> Variables:
    """From a mapping, from pairs, or from text such as "A=1 B='x y'"."""
    try:
        pairs = [word.split("=", 1) for word in lists.split_line(value)] if isinstance(value, str) else value
        given = dict(pairs)
    except (TypeError, ValueError):
        raise InputError("must map names to values, as in {'MODE': 'fast'}") from None
    for name, text in given.items():
        if not isinstance(name, str) or not re.fullmatch("[^=\0\ud800-\udfff]+", name):
            raise InputError(f"{quote(name)} cannot be a variable's name")
        if isinstance(text, bool) or not isinstance(text, str | int | float | os.PathLike):
            raise InputError(f"{name} must be text or a number, not a {type(text).__name__}")
        given[name] = os.fsdecode(text) if isinstance(text, os.PathLike) else str(text)
        if re.search("[\0\ud800-\udfff]", given[name]):
            raise InputError(f"{name} holds a character that a variable cannot")
    if sum(len(name) + len(text) for name, text in given.items()) > LONGEST_VARIABLES:
        raise InputError(f"may hold at most {LONGEST_VARIABLES:,} characters; pass more as an argument")
    return tuple(sorted(given.items()))


def _secrets(value: object) -> tuple[str, ...]:
    """No error repeats what was given, which may be the secret itself."""
    names = [] if isinstance(value, Mapping) else lists.words(value)
    if isinstance(value, Mapping) or not all(
        isinstance(one, str) and _VARIABLE.fullmatch(one) for one in names
    ):
        raise InputError(
            "must list the names of variables that are set here, as in ['HF_TOKEN'], and no value"
        )
    return tuple(sorted(set(map(str, names))))


def _gpus(value: object) -> int:
    if (count := units.whole(value)) > MOST_OFFERED:
        raise InputError(f"must be at most {MOST_OFFERED}")
    return count


def _data(value: object) -> tuple[str, ...]:
    names = lists.words(value)
    if path := next((one for one in names if isinstance(one, os.PathLike) or "/" in str(one)), None):
        raise InputError(
            f"takes the name that an owner gave with --data NAME=PATH, and not {quote(str(path))}"
        )
    return checked_names(names)


def _systems(value: object) -> tuple[str, ...]:
    names = {str(word).strip().lower() for word in lists.words(value)}
    if other := sorted(names - {*system.NAMES}):
        raise InputError(unknown("system", other[0], system.NAMES))
    if not names:
        raise InputError("must name at least one, as in ['linux', 'windows']")
    return tuple(sorted(names))


def _conda(value: object) -> tuple[str, ...] | str:
    """Packages; or as text, the path of a file that lists them, or the digest of their solution."""
    if isinstance(value, list | tuple) and len(value) == 1 and str(value[0]).endswith(_YAML):
        value = value[0]
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, str) and (value.endswith(_YAML) or DIGEST.fullmatch(value)):
        return str(value)
    if isinstance(value, str):  # a comma or a space before a version belongs to that
        value = re.split(r"[\s,]+(?=[A-Za-z_])", value.strip())
    specs = lists.words(value)
    if bad := [spec for spec in specs if not isinstance(spec, str) or not _SPEC.fullmatch(spec)]:
        raise InputError(f"takes packages such as 'r-base=4.4', or an environment.yml, not {quote(bad[0])}")
    return tuple(sorted({str(spec).strip() for spec in specs}))


def _initializer(value: object) -> Callable[..., object] | str:
    """As text it is module:name in a file, and on the broker the digest of its pickle."""
    if not callable(value) and not isinstance(value, str):
        raise InputError(f"must be a function, not a {type(value).__name__}; initargs takes its arguments")
    return value if callable(value) else str(value)


def _initargs(value: object) -> tuple[Any, ...]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise InputError("must be a tuple of arguments; for a single one, write initargs=(value,)")
    return tuple(value)


def _one_of(*choices: str) -> Callable[[object], str]:
    def parse_choice(value: object) -> str:
        if isinstance(value, str) and (word := value.strip().lower()) in choices:
            return choices[choices.index(word)]
        raise InputError(f"must be {' or '.join(map(repr, choices))}, not {quote(value)}")

    return parse_choice


class Declaration(NamedTuple):
    """How an option is read and described."""

    default: Any
    parse: Callable[[object], Any]
    metavar: str
    summary: str
    unset: tuple[str, ...]  # the words that stand for None in a settings file
    has_setting: bool = True  # whether the operator may give it a default


def _option(
    default: T, parse: Callable[[object], Any], metavar: str, summary: str, unset: tuple[str, ...] = ("none",)
) -> T:
    declared = Declaration(default, parse, metavar, summary, unset if default is None else ())
    return field(default=default, metadata={"declared": declared})


def _need(parse: Callable[[object], Any], metavar: str, summary: str) -> dict[str, Declaration]:
    """What only a task's submitter can know that it needs."""
    return {"declared": Declaration(None, parse, metavar, summary, (), False)}


_TIME, _LEARNT = _positive(units.seconds), ("none", "learnt", "learned")


@dataclass(frozen=True, slots=True)
class ResolvedOptions:
    """Every option, with its default where none was given. Add a new one last: pickles hold them in order."""

    deadline: float | None = _option(None, _TIME, "TIME", "Time from a task's receipt to its result")
    qos: float = _option(95.0, _qos, "PERCENT", "Lateness up to (100 - qos)% of the deadline costs nothing")
    penalty: float = _option(0.3, units.number, "X", "Cost of each further 1% of lateness")
    work: float | None = _option(
        None, _positive(units.work), "MI", "A task's size in MI; learnt if not set", _LEARNT
    )
    memory: float | None = _option(
        None, _positive(units.megabytes), "SIZE", "Memory that a task needs; learnt if not set", _LEARNT
    )
    timeout: float | None = _option(None, _TIME, "TIME", "Longest that an attempt may run")
    retries: int = _option(3, _retries, "N", "Further attempts after one is lost")
    on_late: Literal["run", "drop"] = _option(
        "run",
        _one_of("run", "drop"),
        "run|drop",
        "Whether to run or drop a task that can no longer meet its deadline",
    )
    tier: Literal["fog", "cloud"] | None = _option(
        None, _one_of("fog", "cloud"), "fog|cloud", "Run only on fog or only on cloud nodes", ("none", "any")
    )
    cores: int = _option(1, _cores, "N", "Slots of one node that it takes")
    preemptible: bool = _option(True, _flag, "true|false", "Whether an urgent task may suspend it")
    checkpoint_every: float | None = _option(
        None, _TIME, "TIME", "How often a checkpoint is due; 60 s if not set"
    )
    guests: bool = _option(
        False, _flag, "true|false", "Whether it may go to a guest, whose owner can read it"
    )
    verify: Literal["always", "adaptive", "never"] = _option(
        "adaptive",
        _one_of("always", "adaptive", "never"),
        "always|adaptive|never",
        "When a guest's result is checked by another run",
    )
    tolerance: float = _option(0.0, units.number, "X", "By how much two runs' floats may differ, and agree")
    env: tuple[tuple[str, str], ...] | None = _option(
        None, _variables, "'NAME=VALUE …'", "Environment variables to set"
    )
    secrets: tuple[str, ...] | None = field(
        default=None, metadata=_need(_secrets, "'NAME …'", "Variables to pass on from here, in secret")
    )
    initializer: Any = field(
        default=None,
        metadata=_need(_initializer, "MODULE:NAME", "A function that each process calls first, once"),
    )
    initargs: tuple[Any, ...] | None = field(
        default=None, metadata=_need(_initargs, "'[…]'", "Its arguments, where {file: PATH} is a file")
    )
    conda: Any = field(
        default=None, metadata=_need(_conda, "'PACKAGE …'|FILE", "Conda packages, or an environment.yml")
    )
    data: tuple[str, ...] | None = field(
        default=None, metadata=_need(_data, "'NAME …'", "Folders that its node must have")
    )
    resources: Resources | None = field(
        default=None, metadata=_need(lists.resources, "'NAME=COUNT …'", "Counted resources that it holds")
    )
    gpus: int | None = field(default=None, metadata=_need(_gpus, "N", "GPUs that it has to itself"))
    gpu_memory: float | None = field(
        default=None, metadata=_need(_positive(units.megabytes), "SIZE", "Memory that each GPU must have")
    )
    cache: Any = field(
        default=None, metadata=_need(_cache, "true|false", "Whether the same call's earlier result will do")
    )
    systems: tuple[str, ...] | None = _option(
        None,
        _systems,
        "'NAME …'",
        "Operating systems that it may run on; Linux and its submitter's if not set",
    )

    @property
    def allowed_systems(self) -> tuple[str, ...]:
        """The intake has filled in `systems` for any submitter who is not on Linux."""
        return self.systems or ("linux",)

    @property
    def gpu_count(self) -> int:
        return int(self.gpu_memory is not None) if self.gpus is None else self.gpus


DECLARED: Mapping[str, Declaration] = {one.name: one.metadata["declared"] for one in fields(ResolvedOptions)}
OPTION_PARSERS: Mapping[str, Callable[[object], Any]] = {name: one.parse for name, one in DECLARED.items()}
OPTION_NAMES: tuple[str, ...] = tuple(DECLARED)

_NOTHING_GIVEN = (None,) * len(OPTION_NAMES)
_values: Callable[[Any], tuple[Any, ...]] = attrgetter(*OPTION_NAMES)
_Optional: Any = make_dataclass(
    "_Optional", [(name, Any, field(default=None)) for name in OPTION_NAMES], frozen=True, slots=True
)


class Options(_Optional):  # type: ignore[misc]
    """What was asked for a task. None leaves the choice to the batch, and then to the broker's defaults."""

    __slots__ = ()

    def over(self, base: "Options") -> "Options":
        """These options, with those that were not given taken from `base`, and likewise each variable."""
        mine, theirs = _values(self), _values(base)
        if mine == _NOTHING_GIVEN:
            return base
        if theirs == _NOTHING_GIVEN:
            return self
        merged = Options(*[b if a is None else a for a, b in zip(mine, theirs, strict=True)])
        if self.initializer is not None and self.initargs is None and base.initializer is not None:
            merged = replace(merged, initargs=None)  # they were another initializer's
        if self.env and base.env:
            return replace(merged, env=tuple(sorted(dict((*base.env, *self.env)).items())))
        return merged

    def given(self) -> dict[str, Any]:
        """The options that are not None."""
        return {name: v for name, v in zip(OPTION_NAMES, _values(self), strict=True) if v is not None}

    def why_not_for_retry(self) -> str | None:
        fixed = [name for name in PACKED if getattr(self, name) is not None] + ["guests"] * bool(self.guests)
        return f"a retry cannot set {fixed[0]}; submit the tasks again for that" if fixed else None

    def resolved(self) -> ResolvedOptions:
        return ResolvedOptions(**self.given())

    def __setstate__(self, values: list[Any]) -> None:
        """A pickle from an earlier release lacks the options that came later."""
        _Optional.__init__(self, *values)


_NO_OPTIONS = Options()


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


def blobs_in(options: Options) -> list[str]:
    """Those that a client sends for its initializer, its conda environment and its own modules."""
    if options.initargs is not None:
        raise InputError("initargs: they belong in the initializer's pickle")
    for name in ("initializer", "conda", "cache"):
        if (value := getattr(options, name)) and not DIGEST.fullmatch(str(value)):
            raise InputError(f"{name}: must be the digest of an uploaded blob")
    return list(filter(None, (options.initializer, options.conda, options.cache)))


def _money(value: object, name: str) -> float | None:
    try:
        return None if value is None else units.number(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def spending(budget: object, max_rent: object) -> dict[str, float | None]:
    """A batch's limits, as they are sent."""
    rent = _money(max_rent, "max_rent")
    return {"budget": _money(budget, "budget"), **({"max_rent": rent} if rent else {})}
