"""Scenario files: the nodes and the tasks to simulate. Units: seconds, MB, MI and MIPS."""

import math
import os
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
from broker.common.spelling import quote
from broker.common.units import LARGEST, SMALLEST
from broker.model.options import OPTION_PARSERS
from broker.model.settings import Defaults, Prices, TierPrices

_MOST_SLOTS = 4096
_DEFAULTS, _PRICES = Defaults(), TierPrices()


def _positive(amount: float) -> float:
    if amount < SMALLEST:
        raise ValueError(f"must be at least {SMALLEST:g}" if amount else "must be more than 0")
    return amount


_Positive = AfterValidator(_positive)
_Rate = Annotated[Number, _Positive]
_Deadline = Annotated[float, Parsed(OPTION_PARSERS["deadline"])]
_Id = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
_NO_LIMIT = Unset("no limit")
Tier = Literal["fog", "cloud"]


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)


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
    slots: Annotated[Whole, Field(ge=1, le=_MOST_SLOTS)] = 1
    join: Seconds = 0.0
    leave: Annotated[Seconds | None, Unset("none", "never")] = None

    @model_validator(mode="after")
    def _leaves_after_joining(self) -> Self:
        if self.leave is not None and self.leave <= self.join:
            raise ValueError(f"leave ({self.leave:g} s) must be after join ({self.join:g} s)")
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


class Scenario(_Entry):
    nodes: list[ScenarioNode] = []
    tasks: list[ScenarioTask] = []
    finish_by: _Deadline | None = None

    def task_ids(self) -> list[str]:
        """A task without an id is called by its place in the file."""
        return [task.id or f"#{number}" for number, task in enumerate(self.tasks, 1)]

    def is_papers_model(self) -> bool:
        """Whether one plan, made at the start with full knowledge, says all that happens."""
        if self.finish_by or any(task.after for task in self.tasks):
            return False
        return all(node.slots == 1 and not node.join and node.leave is None for node in self.nodes) and all(
            not task.arrival and task.deadline and task.estimate is None and task.on_late == "run"
            for task in self.tasks
        )


def read_scenario(path: str | os.PathLike[str]) -> Scenario:
    with collector_paused():
        return scenario_of(Document.read(path))


def scenario_of(document: Document, needs_nodes: bool = True) -> Scenario:
    with collector_paused():
        try:
            scenario = validate_document(Scenario, document)
        except InputError as error:
            raise InputError(_with_entry_name(str(error), document.data)) from None
    if needs_nodes and not scenario.nodes:
        example = "{name: fog-1, mips: 1500}"
        raise document.error(["nodes"], f"nodes: there are none; list at least one, such as {example}")
    _refuse_duplicates(document, "nodes", "name", [node.name for node in scenario.nodes])
    _refuse_duplicates(document, "tasks", "id", scenario.task_ids())
    return scenario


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
