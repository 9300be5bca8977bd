"""What the broker expects of tasks that have not been submitted."""

import html
from dataclasses import asdict, dataclass, fields
from typing import Any

from broker.common.public import public
from broker.common.text.spelling import counted
from broker.common.text.terminal import plain
from broker.model.report import format_cost, format_seconds


@public
@dataclass(frozen=True)
class Estimate:
    """It prints as a summary, and shows as a table in a notebook."""

    policy: str
    size: int
    total_cost: float
    computation_cost: float
    communication_cost: float
    violation_cost: float
    finish_time: float | None  # seconds from now; None if no task would run
    deadlines: int  # tasks that have one
    deadlines_at_risk: int
    unplaced: int  # tasks that fit no present node
    guessing: bool
    notes: list[str]
    deadlines_unknown: int = 0  # others, which rest on a task of unknown size
    rent: float = 0.0  # no part of the total cost

    def to_dict(self) -> dict[str, Any]:
        """As `broker submit --dry-run --json` prints it."""
        return asdict(self)

    def _headline(self) -> str:
        tasks = counted(self.size, "task")
        return plain(f"Estimate for {tasks}, {self.policy}{' (only a guess)' if self.guessing else ''}")

    def _figures(self) -> dict[str, str]:
        unknown = self.deadlines_unknown
        return {
            "Total cost": format_cost(self.total_cost),
            "Computation cost": format_cost(self.computation_cost),
            "Communication cost": format_cost(self.communication_cost),
            "Violation cost": format_cost(self.violation_cost),
            **({"Rent": format_cost(self.rent)} if self.rent else {}),
            "Finishes in": "-" if self.finish_time is None else format_seconds(self.finish_time),
            "Deadlines at risk": f"{self.deadlines_at_risk:,} of {self.deadlines:,}"
            if self.deadlines
            else "-",
            **({"Deadlines unknown": f"{unknown:,} of {self.deadlines:,}"} if unknown else {}),
        }

    def __str__(self) -> str:
        figures = [f"  {label:<20}{figure:>12}" for label, figure in self._figures().items()]
        return "\n".join([self._headline(), *figures, *map(plain, self.notes)])

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{label}</th><td>{cell}</td></tr>" for label, cell in self._figures().items())
        notes = "".join(f"<p>{html.escape(plain(note))}</p>" for note in self.notes)
        return f"<p><strong>{html.escape(self._headline())}</strong></p><table>{rows}</table>{notes}"


def read_estimate(reply: dict[str, Any]) -> Estimate:
    """Another release of the broker may say more or less than this client knows of."""
    return Estimate(**{field.name: reply[field.name] for field in fields(Estimate) if field.name in reply})
