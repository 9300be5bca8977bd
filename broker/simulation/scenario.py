"""Scenario files: the nodes and the tasks to simulate. Units: seconds, MB, MI and MIPS."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from broker.common.errors import InputError
from broker.common.files import (
    Document,
    Megabytes,
    Number,
    Parsed,
    Seconds,
    Unset,
    Whole,
    Work,
    validate_document,
)
from broker.common.files.collector import collector_paused
from broker.common.messages.attempts import MOST_OFFERED
from broker.common.system import SystemName
from broker.common.text.spelling import closest, quote
from broker.common.text.units import LARGEST, SMALLEST
from broker.common.text.units import watts as parse_watts
from broker.core.specs import Power, ProviderSpec, power_of
from broker.model.graphs import parents_first
from broker.model.options import OPTION_PARSERS, ResolvedOptions
from broker.model.settings import Defaults, Prices, Settings, TierPrices
from broker.scheduling import costs

_MOST_SLOTS = 4096
_DEFAULTS, _PRICES, _SETTINGS = Defaults(), TierPrices(), Settings()


def _positive(amount: float) -> float:
    if amount < SMALLEST:
        raise ValueError(f"must be at least {SMALLEST:g}" if amount else "must be more than 0")
    return amount


_Positive = AfterValidator(_positive)
_Rate = Annotated[Number, _Positive]
_Deadline = Annotated[float, Parsed(OPTION_PARSERS["deadline"])]
_Duration = Annotated[Seconds, _Positive]
_Spell = Annotated[Seconds, Field(ge=1)]
_Shape = Annotated[Number, Field(ge=0.1, le=100)]
_Id = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
_Data = Annotated[Any, Parsed(OPTION_PARSERS["data"])]
_Resources = Annotated[Any, Parsed(OPTION_PARSERS["resources"])]
WAITING_MIPS = 1000.0  # the rate at which the work of a wait passes, on every node
_NO_LIMIT, _NONE = Unset("no limit"), Unset("none", "never")
Tier = Literal["fog", "cloud"]


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)


class ScenarioOutage(_Entry):
    """A time without a link. The node works on, unless it is asleep."""

    start: Seconds
    length: _Duration
    asleep: bool = False


class ScenarioGpu(_Entry):
    """`mips` is the rate at which it does a GPU task's work."""

    model: Annotated[str, Field(min_length=1, max_length=100, coerce_numbers_to_str=True)] = "gpu"
    mips: _Rate
    memory: Annotated[Megabytes, Field(gt=0, le=1e6)] = 16_000.0
    watts: Annotated[float, Parsed(parse_watts)] = 0.0


class ScenarioNode(_Entry):
    name: Annotated[str, Field(min_length=1)]
    tier: Tier = "fog"
    mips: _Rate
    memory: Annotated[Megabytes, _NO_LIMIT] = LARGEST
    round_trip: Seconds = 0.0
    bandwidth: Annotated[_Rate | None, _NO_LIMIT] = None  # MB a second
    cpu_price: Number | None = None
    memory_price: Number | None = None
    bandwidth_price: Number | None = None
    gpu_price: Number | None = None
    gpus: Annotated[list[ScenarioGpu], Field(max_length=MOST_OFFERED)] = []
    data: _Data = ()
    resources: _Resources = ()
    system: SystemName = "linux"
    watts: Annotated[float, Parsed(parse_watts)] | None = None
    slots: Annotated[Whole, Field(ge=1, le=_MOST_SLOTS)] = 1
    join: Seconds = 0.0
    leave: Annotated[Seconds | None, _NONE] = None
    # It works for `stay`, is gone for `away`, and so on. A shape makes either the scale of a Weibull draw.
    stay: Annotated[_Spell | None, _NONE] = None
    away: Annotated[_Spell | None, _NONE] = None
    stay_shape: _Shape | None = None
    away_shape: _Shape | None = None
    away_sigma: Annotated[Number, Field(gt=0, le=10)] | None = None  # or else the median of a log-normal one
    longest_away: Annotated[_Spell | None, _NO_LIMIT] = None
    hold: Seconds = 0.0
    outages: list[ScenarioOutage] = []
    guest: bool = False
    ticket: _Id | None = None  # each guest has its own, and its own address, unless it is given one
    address: _Id | None = None
    wrong: Annotated[Number, Field(le=1)] = 0.0  # the share of its results
    only_once_trusted: bool = False
    colludes: bool = False

    @model_validator(mode="after")
    def _only_guests_lie(self) -> Self:
        for key in ("ticket", "address", "wrong", "only_once_trusted", "colludes"):
            if getattr(self, key) and not self.guest:
                raise ValueError(f"{key} needs guest: true, since a member is taken at its word")
        for key in ("only_once_trusted", "colludes"):
            if getattr(self, key) and not self.wrong:
                raise ValueError(f"{key} needs wrong, the share of its results that are wrong, such as 0.1")
        return self

    @model_validator(mode="after")
    def _leaves_after_joining(self) -> Self:
        if self.leave is not None and self.leave <= self.join:
            raise ValueError(f"leave ({self.leave:g} s) must be after join ({self.join:g} s)")
        return self

    @model_validator(mode="after")
    def _absences_are_whole(self) -> Self:
        if self.stay is not None and self.away is None:
            raise ValueError("stay needs away, the time until it is back; if it never is, use leave")
        if self.away_shape and self.away_sigma:
            raise ValueError("give away_shape or away_sigma, not both")
        for key in ("away", "stay_shape", "away_shape", "away_sigma", "longest_away", "hold"):
            if self.stay is None and getattr(self, key):
                raise ValueError(f"{key} needs stay, the time for which it works between absences")
        return self

    @model_validator(mode="after")
    def _outages_follow_each_other(self) -> Self:
        if self.outages and self.stay is not None:
            raise ValueError("outages cannot be combined with stay; give each absence as an outage")
        end = self.join
        for outage in self.outages:
            if outage.start <= end:
                raise ValueError(f"an outage starts at {outage.start:g} s, and must start after {end:g} s")
            end = outage.start + outage.length
        return self

    def prices(self) -> Prices:
        """Its own prices, or else its tier's defaults."""
        own = {name: price for name in Prices.model_fields if (price := getattr(self, name)) is not None}
        return _PRICES.of(self.tier).model_copy(update=own)

    def transfer_rate(self) -> float:
        return math.inf if self.bandwidth is None else self.bandwidth


class ScenarioTask(_Entry):
    id: _Id | None = None
    after: list[_Id] = []
    work: Work
    memory: Megabytes = 0.0
    input: Megabytes = 0.0
    output: Megabytes = 0.0
    deadline: Annotated[_Deadline | None, Unset("none")] = None
    qos: Annotated[float, Parsed(OPTION_PARSERS["qos"])] = _DEFAULTS.qos
    penalty: Number = _DEFAULTS.penalty
    tier: Annotated[Tier | None, Unset("none", "any", "either")] = None
    on_late: Literal["run", "drop"] = "run"
    arrival: Seconds = 0.0
    estimate: Work | None = None  # the work that the broker is told, where that is not the truth
    declared: bool = True  # otherwise the broker sees that figure only as an argument's size, and learns
    cores: Annotated[int, Parsed(OPTION_PARSERS["cores"])] = 1
    timeout: Annotated[_Duration | None, _NONE] = None
    preemptible: bool = True
    checkpoint_every: Annotated[_Spell | None, _NONE] = None
    submitter: _Id | None = None
    guests: bool = False
    verify: Annotated[Literal["always", "adaptive", "never"], Parsed(OPTION_PARSERS["verify"])] = "adaptive"
    data: _Data = ()
    resources: _Resources = ()
    systems: Annotated[Any, Parsed(OPTION_PARSERS["systems"])] = ("linux",)
    gpus: Annotated[int, Parsed(OPTION_PARSERS["gpus"])] | None = None
    gpu_memory: Annotated[float, Parsed(OPTION_PARSERS["gpu_memory"])] | None = None
    initializer: _Id | None = None
    load: Seconds = 0.0  # that its initializer takes
    waiting: Annotated[Number, Field(le=1)] = 0.0  # the share of its work that is a wait, and needs no CPU

    @model_validator(mode="after")
    def _only_initializers_load(self) -> Self:
        if self.load and not self.initializer:
            raise ValueError("load needs initializer, a name that the tasks which load the same thing share")
        return self

    @property
    def gpu_count(self) -> int:
        return ResolvedOptions(gpus=self.gpus, gpu_memory=self.gpu_memory).gpu_count

    def gpus_on(self, node: ScenarioNode) -> list[ScenarioGpu]:
        """The smallest that will do."""
        large_enough = (gpu for gpu in node.gpus if gpu.memory >= (self.gpu_memory or 0.0))
        return sorted(large_enough, key=lambda gpu: gpu.memory)[: self.gpu_count] if node.gpus else []

    def speed_on(self, node: ScenarioNode) -> float:
        mips = min((gpu.mips for gpu in self.gpus_on(node)), default=node.mips)
        return 1 / ((1 - self.waiting) / mips + self.waiting / WAITING_MIPS) if self.waiting else mips

    def is_papers_model(self) -> bool:
        if self.data or self.resources or self.gpus or self.gpu_memory or self.initializer or self.waiting:
            return False
        plain = (
            "linux" in self.systems
            and self.declared
            and self.cores == 1
            and self.on_late == "run"
            and self.estimate is None
        )
        return plain and bool(self.deadline) and not (self.arrival or self.after or self.timeout)


class ScenarioProvider(_Entry):
    """With a `mean_life` its machines are spot ones, each taken back after an exponential time."""

    name: Annotated[str, Field(min_length=1)]
    mips: _Rate
    price_per_hour: Number
    slots: Annotated[Whole, Field(ge=1, le=_MOST_SLOTS)] = 1
    memory: Annotated[Megabytes, _NO_LIMIT] = LARGEST
    boot: Seconds = 0.0
    max: Annotated[Whole, Field(ge=1, le=10_000)] = 1
    mean_life: Annotated[_Spell | None, _NONE] = None
    refuses: Annotated[Number, Field(le=1)] = 0.0  # the share of the machines that are asked for

    def spec(self) -> ProviderSpec:
        sizes = (self.slots, self.mips, self.memory, self.price_per_hour / 3600, self.boot, self.max)
        return ProviderSpec(self.name, *sizes, spot=self.mean_life is not None)


class ScenarioSubmitter(_Entry):
    name: _Id
    share: _Rate = 1.0


class ScenarioPrices(_Entry):
    energy: Number = 0.0


class Scenario(_Entry):
    nodes: list[ScenarioNode] = []
    tasks: list[ScenarioTask] = []
    finish_by: _Deadline | None = None
    submitters: list[ScenarioSubmitter] = []
    providers: list[ScenarioProvider] = []
    max_rent: Number = 0.0
    preempt: bool = True
    node_timeout: _Duration = _SETTINGS.node_timeout
    lease: Seconds = _SETTINGS.lease
    checkers: Literal["anyone", "members"] = "anyone"
    prices: ScenarioPrices = ScenarioPrices()

    def power_of(self, node: ScenarioNode) -> Power:
        return power_of(node.tier, node.watts, self.prices.energy)

    def price_a_second(self, node: ScenarioNode) -> float:
        return costs.price_a_second(node.prices().cpu_price, self.power_of(node).watts, self.prices.energy)

    def task_ids(self) -> list[str]:
        """A task without an id is called by its place in the file."""
        return [task.id or f"#{number}" for number, task in enumerate(self.tasks, 1)]

    def is_papers_model(self) -> bool:
        """Whether one plan, made at the start with full knowledge, says all that happens."""
        if self.finish_by or self.submitters or self.providers or any(node.guest for node in self.nodes):
            return False
        steady = all(
            node.slots == 1
            and node.system == "linux"
            and not (node.join or node.leave or node.stay or node.outages)
            for node in self.nodes
        )
        return steady and all(task.is_papers_model() for task in self.tasks)


def scenario_of(document: Document, needs_nodes: bool = True) -> Scenario:
    with collector_paused():
        try:
            scenario = validate_document(Scenario, document)
        except InputError as error:
            raise InputError(_with_entry_name(str(error), document.data)) from None
    if needs_nodes and not scenario.nodes and not scenario.providers:
        example = "{name: fog-1, mips: 1500}"
        raise document.error(["nodes"], f"nodes: there are none; list at least one, such as {example}")
    _refuse_duplicates(document, "nodes", "name", [node.name for node in scenario.nodes])
    _refuse_duplicates(document, "tasks", "id", scenario.task_ids())
    _refuse_duplicates(document, "submitters", "name", [one.name for one in scenario.submitters])
    _refuse_duplicates(document, "providers", "name", [one.name for one in scenario.providers])
    for index, node in enumerate(scenario.nodes):
        provider, _, number = node.name.rpartition("-")
        if number.isdecimal() and any(one.name == provider for one in scenario.providers):
            raise document.error(
                ["nodes", index], f"nodes[{index}]: a machine of {quote(provider)} will have that name"
            )
    _check_submitters(document, scenario)
    _check_dependencies(document, scenario)
    return scenario


def _task_error(document: Document, index: int, key: str, problem: str) -> InputError:
    error = document.error(["tasks", index, key], f"tasks[{index}].{key}: {problem}")
    return InputError(_with_entry_name(str(error), document.data))


def _check_submitters(document: Document, scenario: Scenario) -> None:
    names = dict.fromkeys(one.name for one in scenario.submitters)
    for index, task in enumerate(scenario.tasks):
        if task.submitter is not None and task.submitter not in names:
            problem = f"{quote(task.submitter)} is not listed under submitters"
            raise _task_error(document, index, "submitter", problem)


def _check_dependencies(document: Document, scenario: Scenario) -> None:
    tasks, ids = scenario.tasks, scenario.task_ids()
    places = {name: place for place, name in enumerate(ids)}
    for index, task in enumerate(tasks):
        for name in task.after:
            if name not in places:
                fix = f"; did you mean {quote(likely)}?" if (likely := closest(name, ids)) else ""
                raise _task_error(document, index, "after", f"no task has the id {quote(name)}{fix}")
            if tasks[places[name]].submitter != task.submitter:
                raise _task_error(document, index, "after", f"{quote(name)} is another submitter's task")
    parents = {index: [places[name] for name in task.after] for index, task in enumerate(tasks) if task.after}
    parents_first(
        parents,
        lambda index: quote(ids[index]),
        lambda index, problem: _task_error(document, index, "after", problem),
    )


def _refuse_duplicates(document: Document, section: str, key: str, names: list[str]) -> None:
    first: dict[str, int] = {}
    for index, name in enumerate(names):
        if first.setdefault(name, index) != index:
            problem = f"duplicate {key} {quote(name)}, which {section}[{first[name]}] has too"
            raise document.error([section, index], f"{section}[{index}]: {problem}; give each its own")


def _with_entry_name(message: str, data: Any) -> str:
    """`nodes[1].mips: …` becomes `node 'fog-2', nodes[1].mips: …`."""

    def named(found: re.Match[str]) -> str:
        try:
            name = data[f"{found[1]}s"][int(found[2])]["name" if found[1] == "node" else "id"]
        except (LookupError, TypeError):
            return found[0]
        return (
            f"{found[1]} {quote(str(name))}, {found[0]}" if name and isinstance(name, str | int) else found[0]
        )

    return re.sub(r"(?<=: )(node|task)s\[(\d+)\]", named, message, count=1)
