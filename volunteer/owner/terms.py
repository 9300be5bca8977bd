"""The terms on which an owner lends a machine: flags over environment variables over a file."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer

from broker.common.errors import InputError
from broker.common.files import Megabytes, Number, Parsed, Seconds, Whole, load, validate
from broker.common.files.scalars import Plain
from broker.common.messages.attempts import MOST_OFFERED, Installs, Resources
from broker.common.messages.conda import USUAL_CHANNEL
from broker.common.sandbox import KINDS
from broker.common.text import lists, units
from broker.common.text.spelling import quote
from volunteer.owner import timetable


def _share(value: object) -> float:
    """A percentage of the CPU. A bare 0.5 could mean half of it, or half of one percent."""
    amount = units.percent(value)
    if 0 < amount < 1 and not isinstance(value, str):
        raise InputError(f"{quote(value)} is ambiguous; write {amount * 100:g}% or {amount:g}%")
    if not 0 < amount <= 100:
        raise InputError(f"must be above 0% and at most 100%, not {quote(value)}")
    return amount


def _ranges(parse: Callable[[str], object]) -> Parsed:
    """Text with commas, or a list, kept as text once `parse` has accepted it."""

    def check(value: object) -> str:
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        parse(text)
        return text

    return Parsed(check)


def _index(value: object) -> str:
    text = str(value).strip()
    if not text.startswith(("https://", "http://", "file://")):
        raise InputError("must be the URL of an index, such as https://pypi.org/simple")
    return text


def _items(value: object) -> list[object]:
    """A path may hold spaces, so text is split only at commas."""
    if isinstance(value, str):
        return [] if value.strip().lower() == "none" else [one.strip() for one in value.split(",")]
    items: list[object] = [value] if isinstance(value, Mapping) else lists.words(value)
    return [] if items == ["none"] else items


def _folder(value: object) -> str:
    if not isinstance(value, str) or not os.path.isabs(path := os.path.expanduser(value.strip())):
        raise InputError(f"must be a folder's whole path, such as /srv/genomes, not {quote(value)}")
    if re.search("[\ud800-\udfff]", path):
        raise InputError(f"{path!a} is not a name in UTF-8; rename the folder, or give a link to it")
    return os.path.normpath(path)


def _few(items: list[str]) -> tuple[str, ...]:
    if len(items) > MOST_OFFERED:
        raise InputError(f"may list at most {MOST_OFFERED}")
    return tuple(items)


def _data(value: object) -> tuple[str, ...]:
    """Each as NAME=PATH or NAME=PATH:rw."""
    given = lists.pairs(_items(value), "genomes=/srv/genomes")
    modes = {name: re.fullmatch("(?s)(.*?)(?::ro|(:rw))?", str(path).strip()) for name, path in given.items()}
    return _few([f"{name}={_folder(found[1])}{found[2] or ''}" for name, found in modes.items() if found])


def _programs(value: object) -> tuple[str, ...]:
    folders = list(map(_folder, _items(value)))
    if any(os.pathsep in folder for folder in folders):
        raise InputError(f"a folder on the PATH cannot have {os.pathsep!r} in its name")
    return _few(folders)


def _resources(value: object) -> Resources:
    items = _items(value)
    counted = lists.resources(
        [one for item in items for one in (lists.words(item) if isinstance(item, str) else [item])]
    )
    _few([name for name, _ in counted])
    return counted


def _gpus(value: object) -> str:
    words = [str(word).lower() for word in lists.words(value if isinstance(value, list) else str(value))]
    if words in (["all"], ["none"]):
        return words[0]
    if not words or not all(re.fullmatch("[0-9]{1,3}", word) for word in words):
        raise InputError(
            f"must be all, none, or numbers as nvidia-smi gives them, like 0,1; not {quote(value)}"
        )
    return ",".join(_few([str(number) for number in sorted(set(map(int, words)))]))


def _channels(value: object) -> tuple[str, ...]:
    for channel in (channels := list(map(str, _items(value)))):
        if not re.fullmatch(r"([\w./-]+=)?(https?|file)://\S+|\w[\w./-]*", channel):
            raise InputError("each must be a name such as conda-forge, a URL, or NAME=URL for a mirror")
    return _few(channels)


# Stored with its sign, so that a share below 1% can be read back.
_Share = Annotated[float, Parsed(_share), PlainSerializer(lambda share: f"{share}%", when_used="json")]


class Terms(BaseModel):
    """Sizes are in MB, durations in seconds and shares in percent. None leaves a choice to the default."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    name: Annotated[str, Field(min_length=1)] | None = None
    tier: Literal["fog", "cloud"] | None = None
    cores: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    cpu_share: _Share = 100.0
    memory: Annotated[Megabytes, Field(gt=0)] | None = None
    disk: Annotated[Megabytes, Field(gt=0)] = 10_000.0
    cpu_price: Number | None = None
    memory_price: Number | None = None
    bandwidth_price: Number | None = None
    gpu_price: Number | None = None
    gpu_watts: Annotated[float, Parsed(units.watts)] | None = None
    watts: Annotated[float, Parsed(units.watts)] | None = None
    hours: Annotated[str, _ranges(timetable.parse_hours)] | None = None
    days: Annotated[str, _ranges(timetable.parse_days)] | None = None
    on_battery: bool = False
    busy_above: _Share | None = None
    idle: Seconds = 0.0
    grace: Seconds = 10.0
    busy_cores: Annotated[Whole, Field(le=1024)] = 0
    hold: Seconds = 600.0
    install: Installs = "wheels"
    allow_pip: bool | None = None  # another way to say `install`: true is any, and false is none
    package_index: Annotated[str, Parsed(_index)] | None = None
    conda_channel: Annotated[Any, Parsed(_channels)] = (USUAL_CHANNEL,)
    data: Annotated[Any, Parsed(_data)] = ()
    programs: Annotated[Any, Parsed(_programs)] = ()
    gpus: Annotated[str, Parsed(_gpus)] = "none"
    resource: Annotated[Any, Parsed(_resources)] = ()
    network: bool | None = None  # on for a member, and off for a guest
    ray_address: Annotated[str, Field(min_length=1)] | None = None
    sandbox: bool = True
    upgrade: Literal["auto", "ask"] = "ask"

    def has_network(self, guest: bool) -> bool:
        return not guest if self.network is None else self.network


def variable_for(term: str) -> str:
    return os.environ.get(f"VOLUNTEER_{term.upper()}", "").strip()


def drop_overridden_variables(flags: Mapping[str, object]) -> None:
    """For a start without these flags, at which a variable would win over what is stored of them."""
    for name, flag in flags.items():
        if not (name == "sandbox" and flag and variable_for(name).lower() in KINDS):
            os.environ.pop(f"VOLUNTEER_{name.upper()}", None)


def _one_term(name: str, value: object, source: str) -> Terms:
    try:
        return validate(Terms, {name: value}, source)
    except InputError as error:
        raise InputError(str(error).replace(f"{source}: {name}: ", f"{source}: ", 1)) from None


def load_terms(
    config: Path | None, flags: Mapping[str, object], defaults: Mapping[str, object] | None = None
) -> Terms:
    """The terms in force. A flag of None was not given. `defaults` are those of an earlier enrolment."""
    layers = [validate(Terms, defaults or {}, "the enrolment")]
    layers += [load(os.path.expanduser(config), Terms)] if config else []
    for name in Terms.model_fields:
        if text := variable_for(name):
            # VOLUNTEER_SANDBOX may also name the kind of sandbox, which means yes.
            value = True if name == "sandbox" and text.lower() in KINDS else Plain(text)
            layers.append(_one_term(name, value, f"VOLUNTEER_{name.upper()}"))
    for name, flag in flags.items():
        if flag is not None:
            layers.append(_one_term(name, flag, f"--{name.replace('_', '-')}"))
    given: dict[str, object] = {}
    for layer in layers:
        if layer.allow_pip is not None:
            given["install"] = "any" if layer.allow_pip else "none"
        given |= {name: getattr(layer, name) for name in layer.model_fields_set}
    return Terms().model_copy(update=given)
