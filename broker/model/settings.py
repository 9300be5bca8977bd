"""The broker's settings: flags over environment variables over a file over the defaults."""

import ipaddress
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, create_model

from broker.common.errors import InputError
from broker.common.files import Megabytes, Number, Parsed, Seconds, Unset, Whole, load, validate
from broker.common.files.scalars import Plain
from broker.common.network.ticket import USUAL_PORT
from broker.common.text.spelling import quote
from broker.model.home import broker_home
from broker.model.options import DECLARED, Declaration, Options
from broker.model.providers import ProviderSettings

DEFAULT_WATTS = {"fog": 10.0, "cloud": 5.0}  # that a busy core adds, where its owner does not say
_TLS_FILES = ("tls_certificate", "tls_key")
# Kubernetes and Docker's links set BROKER_PORT=tcp://10.0.0.5:8470 to announce a service named `broker`.
_SERVICE_LINK = re.compile(r"(?:tcp|udp|sctp)://")


def _name(text: str) -> str:
    if text.lower() in ("none", "true", "false", "yes", "no", "on", "off"):
        raise ValueError(f"must be a name, not '{text}'; leave it out for the default")
    return text


def _public_url(value: object) -> str:
    found = re.fullmatch(r"(?i)https://([\w.-]+|\[[\da-f:.]+\])(?::([0-9]{1,5}))?/?", str(value).strip())
    if not found or not 0 < (port := int(found[2] or 443)) < 65536:
        raise InputError(f"must be like https://broker.example.org, with no path, not {quote(value)}")
    return f"https://{found[1].lower()}" + f":{port}" * (port != 443)


def networks(text: str) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    return [ipaddress.ip_network(one, strict=False) for one in text.replace(",", " ").split()]


def _networks(value: object) -> str:
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    try:
        networks(text)
    except ValueError:
        raise InputError(f"must be addresses or networks, like 10.0.0.0/24, not {quote(text)}") from None
    return text


_Port = Annotated[Whole, Field(le=65535)]
_Name = Annotated[str, Field(min_length=1), AfterValidator(_name)]
_NONE = Unset("none")


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)


class Prices(_Section):
    """What a node of one tier charges, unless its owner says otherwise."""

    cpu_price: Number = Field(description="For each second that a task runs")
    memory_price: Number = Field(description="For each MB that a task holds, charged once")
    bandwidth_price: Number = Field(description="For each MB of a task's input and output")
    gpu_price: Number = Field(description="For each second that a task has a GPU")


def _price(name: str, default: float) -> Any:
    return Field(default=default, description=Prices.model_fields[name].description)


class FogPrices(Prices):
    cpu_price: Number = _price("cpu_price", 0.35)
    memory_price: Number = _price("memory_price", 0.02)
    bandwidth_price: Number = _price("bandwidth_price", 0.015)
    gpu_price: Number = _price("gpu_price", 3.5)


class CloudPrices(Prices):
    cpu_price: Number = _price("cpu_price", 1.55)
    memory_price: Number = _price("memory_price", 0.035)
    bandwidth_price: Number = _price("bandwidth_price", 0.075)
    gpu_price: Number = _price("gpu_price", 15.5)


def _providers(value: object) -> object:
    return () if isinstance(value, str) and value.lower() == "none" else value


class TierPrices(_Section):
    fog: FogPrices = Field(default=FogPrices(), description="Prices of fog nodes")
    cloud: CloudPrices = Field(default=CloudPrices(), description="Prices of cloud nodes")
    energy: Number = Field(default=0.0, description="For each kWh that a task uses, on any node")

    def of(self, tier: str) -> Prices:
        return {"fog": self.fog, "cloud": self.cloud}[tier]


def _default_field(declared: Declaration) -> tuple[Any, Any]:
    kind: Any = Annotated[Any, Parsed(declared.parse)]
    if isinstance(declared.default, bool):
        kind = bool  # as any other switch among the settings is read
    elif declared.unset:
        kind = Annotated[kind | None, Unset(*declared.unset)]
    return kind, Field(default=declared.default, description=declared.summary)


_OPTION_FIELDS: dict[str, Any] = {
    name: _default_field(one) for name, one in DECLARED.items() if one.has_setting
}
_WithOptions: Any = create_model("_WithOptions", __base__=_Section, **_OPTION_FIELDS)


class Defaults(_WithOptions):  # type: ignore[misc]
    """The options of a task that does not give its own."""

    def options(self) -> Options:
        """Those that the operator has changed."""
        return Options(**{name: value for name, value in self if value != DECLARED[name].default})


class Limits(_Section):
    """Bounds on what is submitted, and on what is kept of it."""

    payload: Megabytes = Field(
        default=2000.0, gt=0, description="Size of a task's arguments, and of its result"
    )
    tasks: Whole = Field(default=2_000_000, gt=0, description="Tasks in a batch")
    output: Megabytes = Field(default=0.064, description="How much is kept of what a task prints")
    free_disk: Megabytes = Field(
        default=100.0, description="Disk space kept free; below it, new work is refused"
    )


class Settings(_Section):
    """Durations are in seconds and sizes in MB."""

    host: _Name = Field(default="127.0.0.1", description="Address on which the API and the gateway listen")
    port: _Port = Field(default=USUAL_PORT, description="Port of the HTTP API; 0 takes any free port")
    gateway_port: _Port = Field(
        default=8471, description="Port that volunteers connect to; 0 takes any free port"
    )
    address: Annotated[_Name | None, _NONE] = Field(
        default=None, description="Host name put in tickets, by which others reach the broker"
    )
    public_url: Annotated[Annotated[str, Parsed(_public_url)] | None, _NONE] = Field(
        default=None, description="Where tickets and links point, behind a reverse proxy"
    )
    trusted_proxies: Annotated[Annotated[str, Parsed(_networks)] | None, _NONE] = Field(
        default=None, description="Addresses of reverse proxies on other machines"
    )
    policy: _Name = Field(default="min-v-plus", description="Scheduling policy")
    ray_address: Annotated[_Name | None, _NONE] = Field(
        default=None, description="An existing Ray cluster to use instead of volunteers"
    )
    sandbox: bool = Field(default=True, description="Confine the head's Ray node")
    tls_certificate: Annotated[Path | None, _NONE] = Field(
        default=None, description="PEM certificate with which the API serves HTTPS"
    )
    tls_key: Annotated[Path | None, _NONE] = Field(
        default=None, description="PEM private key of that certificate"
    )
    prices: TierPrices = Field(default=TierPrices(), description="Prices by tier")
    defaults: Defaults = Field(default=Defaults(), description="Options of a task that does not give its own")
    node_timeout: Seconds = Field(default=5.0, gt=0, description="Silence after which a node counts as lost")
    lease: Seconds = Field(default=3600.0, description="How long a volunteer works on without its broker")
    quarantine: Seconds = Field(
        default=60.0, description="How long a node that keeps failing tasks is left out"
    )
    preempt: bool = Field(default=True, description="Whether an urgent task may suspend a running one")
    share_half_life: Seconds = Field(
        default=600.0,
        gt=0,
        description="Time in which a submitter's past use counts half as much against their share",
    )
    checkers: Literal["anyone", "members"] = Field(
        default="anyone", description="Who may check a guest's result"
    )
    retention: Seconds = Field(default=7 * 86400.0, gt=0, description="How long a finished batch is kept")
    limits: Limits = Field(default=Limits(), description="Limits on what is submitted")
    providers: Annotated[tuple[ProviderSettings, ...], BeforeValidator(_providers)] = Field(
        default=(), description="Where machines can be rented"
    )


def load_settings(config: Path | None, flags: Mapping[str, object]) -> Settings:
    """The settings in force. A flag of None was not given; a nested one is named like `limits_tasks`."""
    paths = {"_".join(path): path for path in _setting_paths(Settings)}
    merged: dict[str, Any] = {}
    if file := _settings_file(config):
        _apply(merged, load(file, Settings), file.parent)
    for name, path in paths.items():
        variable = f"BROKER_{name.upper()}"
        text = os.environ.get(variable, "").strip()
        if text and not (name.endswith("port") and _SERVICE_LINK.match(text)):
            _apply(merged, validate(Settings, _nest(path, Plain(text)), variable), Path())
    for name, value in flags.items():
        if value is not None:
            given = _nest(paths.get(name, (name,)), value)
            _apply(merged, validate(Settings, given, f"--{name.replace('_', '-')}"), Path())
    settings = validate(Settings, merged, "settings")
    _check(settings)
    return settings


def _settings_file(config: Path | None) -> Path | None:
    if named := config or os.environ.get("BROKER_CONFIG"):
        return Path(os.path.expanduser(named))
    at_home = broker_home() / "settings.yaml"
    return at_home if os.path.lexists(at_home) else None


def _setting_paths(model: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from ((name, *rest) for rest in _setting_paths(type(field.default)))
        else:
            yield (name,)


def _nest(path: tuple[str, ...], value: object) -> dict[str, object]:
    return {path[0]: _nest(path[1:], value) if path[1:] else value}


def _apply(merged: dict[str, Any], layer: BaseModel, folder: Path) -> None:
    """Copy what `layer` sets into `merged`, with its paths taken from `folder`."""
    for name in layer.model_fields_set:
        value = getattr(layer, name)
        if isinstance(value, BaseModel):
            _apply(merged.setdefault(name, {}), value, folder)
        elif name == "providers":
            placed = (one.model_copy(update={"folder": (folder / one.folder).absolute()}) for one in value)
            merged[name] = [one.model_dump(exclude_unset=True) for one in placed]
        elif isinstance(value, Path):
            merged[name] = (folder / os.path.expanduser(value)).absolute()
        else:
            merged[name] = value


def _check(settings: Settings) -> None:
    """The rules that join two settings, which may come from different places."""
    if (settings.tls_certificate is None) != (settings.tls_key is None):
        given, missing = _TLS_FILES if settings.tls_key is None else reversed(_TLS_FILES)
        raise InputError(f"{given} is set but {missing} is not; set both or neither")
    if settings.trusted_proxies and not settings.public_url:
        raise InputError("trusted_proxies is set but public_url is not; say where the proxy is reached")
    if settings.providers and settings.ray_address:
        raise InputError("providers is set with ray_address, but such a broker takes no volunteers")
    names = [one.name for one in settings.providers]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"two providers are named {twice}")
    if settings.port == settings.gateway_port != 0:
        raise InputError(f"port and gateway_port are both {settings.port}; give each its own")
