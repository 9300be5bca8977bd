"""The report on a batch or a scenario: one shape, live or simulated, in seconds, MB and kWh."""

from __future__ import annotations

import copy
import html
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from broker.common.public import public
from broker.common.text.spelling import counted
from broker.common.text.terminal import plain
from broker.common.text.units import format_energy

Record = dict[str, Any]

STATES = ("waiting", "running", "succeeded", "failed", "cancelled", "expired")
COSTS = ("computation_cost", "communication_cost", "violation_cost")
# In a task's record only if it has them.
NEEDS = ("gpus", "gpu_memory", "data", "resources", "initializer", "systems")
METRICS = {
    "total_cost": "Total cost",
    "computation_cost": "Computation cost",
    "communication_cost": "Communication cost",
    "violation_cost": "Violation cost",
    "deadlines_met_percent": "Deadlines met",
    "makespan": "Makespan",
}
DEADLOCK = (
    "every slot is held by a task that has submitted tasks of its own, and if it waits for those, none can "
    "ever start; pass futures as arguments instead of waiting in a task, or add a node"
)
# The outcomes of attempts that decide nothing.
_SET_ASIDE = ("cancelled", "confirming", "unconfirmed", "refuted", "retracted")
_DIFFERING_SHOWN = 5  # nodes
_HTML_ROWS = 20
_HTML_COLUMNS = ("id", "call", "state", "node", "deadline", "response_time", "met", *COSTS, "error")
_HTML_CELL = 200  # characters
_NOT_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # or a notebook typesets what lies between dollar signs


def summarise(
    policy: str,
    tasks: list[Record],
    plan_time: float,
    *,
    nodes: list[Record] | None = None,
    makespan: float | None = None,
) -> Record:
    """Total the tasks' records. Each of `nodes` gets a line, even if it ran nothing, and keeps its keys."""
    totals = {cost: math.fsum(task.get(cost) or 0.0 for task in tasks) for cost in COSTS}
    judged = [task["met"] for task in tasks if _is_judged(task)]
    lines = _node_lines(tasks, nodes or [])
    return {
        "policy": policy,
        "total_cost": sum(totals.values()),
        **totals,
        "deadlines_met_percent": 100.0 * sum(judged) / len(judged) if judged else 100.0,
        "makespan": _makespan(tasks) if makespan is None else makespan,
        "plan_time": plan_time,
        "energy": math.fsum(line["energy"] for line in lines),
        "energy_estimated": any(line["energy"] and line.get("watts_estimated") for line in lines),
        "nodes": lines,
        "tasks": tasks,
    }


def finish_figures(
    finish_by: float | None, finish_time: float | None, succeeded: bool, lateness_cost: float
) -> Record:
    """What a report or a status says of a deadline for the whole batch. No time means not yet finished."""
    if finish_by is None:
        return {}
    return {
        "finish_by": finish_by,
        "finish_time": finish_time,
        "finish_by_met": None if finish_time is None else succeeded and finish_time <= finish_by,
        "lateness_cost": lateness_cost,
    }


def state_counts(status: Record) -> str:
    """Such as `3 succeeded (2 cached), 1 running`. A status counts a suspended task among those that run."""
    suspended = status.get("suspended", 0)
    counts = {state: status[state] for state in (*STATES[2:], "running")}
    counts |= {"running": status["running"] - suspended, "suspended": suspended, "waiting": status["waiting"]}
    cached = {"succeeded": f" ({status['cached']:,} cached)"} if status.get("cached") else {}
    return (
        ", ".join(f"{n:,} {state}{cached.get(state, '')}" for state, n in counts.items() if n) or "no tasks"
    )


def suspect_lines(status: Record) -> list[str]:
    if not status.get("suspect"):
        return []
    rests = "rests" if status["suspect"] == 1 else "rest"
    told = (
        f"{counted(status['suspect'], 'result')} {rests} on a guest that was later refuted, and may be wrong"
    )
    return [f"{told}; a retry runs {'it' if status['suspect'] == 1 else 'them'} again"]


def penalty_note(violation_cost: float) -> str:
    return f"{format_cost(violation_cost)} of it in penalties, which nobody pays"


def check_lines(data: Record) -> list[str]:
    """What became of the results that guests had a part in."""
    counts = Counter(task.get("checked") for task in data["tasks"])
    told = ", ".join(
        f"{counts[word]:,} {word}" for word in ("confirmed", "unchecked", "suspect") if counts[word]
    )
    warning = " The suspect ones rest on a guest that was later refuted, and may be wrong." * bool(
        counts["suspect"]
    )
    if wrong := [task["checked"] for task in data["tasks"] if task.get("wrong")]:  # only a simulation knows
        warning += f" Wrong in truth: {len(wrong):,}, of which {wrong.count('suspect'):,} suspect."
    return [f"Guests' results: {told}.{warning}"] if told else []


def difference_lines(data: Record) -> list[str]:
    """How its tasks' surroundings differed from the submitter's: the nodes' packages, and any warnings."""
    differing = {task["node"]: task["differences"] for task in data["tasks"] if task.get("differences")}
    lines = [f"On {node}, {'; '.join(found)}." for node, found in differing.items()][:_DIFFERING_SHOWN]
    return list(map(plain, [*lines, *(f"Warning: {warning}." for warning in data.get("warnings", ()))]))


def finish_lines(data: Record) -> list[str]:
    """Such as `Finish by 60.00 s: met, in 52.10 s`; none for a batch without that deadline."""
    if (finish_by := data.get("finish_by")) is None:
        return []
    if (time := data["finish_time"]) is None:
        verdict = "not finished yet"
    elif data["finish_by_met"]:
        verdict = f"met, in {format_seconds(time)}"
    elif time <= finish_by:
        verdict = "missed, as not every task succeeded"
    else:
        verdict = (
            f"missed by {format_seconds(time - finish_by)}, at a cost of {format_cost(data['lateness_cost'])}"
        )
    return [f"Finish by {format_seconds(finish_by)}: {verdict}"]


def rent_lines(data: Record) -> list[str]:
    """For a report or a status. Rent is real money, and no part of the total cost."""
    if "machines" in data:
        return [f"Rent, on top: {format_cost(data['rent'])} for {counted(len(data['machines']), 'machine')}"]
    if not data.get("max_rent"):
        return []
    spent = f"Rent, on top: {format_cost(data['rent'])} of a max_rent of {format_cost(data['max_rent'])}"
    return [spent, *[plain(f"Renting: {data.get('renting')}")] * bool(data.get("renting"))]


def counted_attempt(history: list[Record], node: str | None) -> int | None:
    """The position of the attempt that decided a task on this node, or else of the last that ran."""

    def rank(position: int) -> tuple[bool, bool, bool, int]:
        outcome = history[position]["outcome"]
        return outcome == "succeeded", outcome not in _SET_ASIDE, history[position]["node"] == node, position

    return max((n for n, attempt in enumerate(history) if attempt["run_time"]), key=rank, default=None)


def _is_judged(task: Record) -> bool:
    return task.get("deadline") is not None and task.get("met") is not None


def _attempts(task: Record) -> list[Record]:
    """A task without a history is its own only attempt."""
    return [attempt for attempt in task.get("history") or [task] if attempt.get("node") is not None]


def _makespan(tasks: list[Record]) -> float:
    busy: defaultdict[tuple[str, int], float] = defaultdict(float)
    for task in tasks:
        for attempt in _attempts(task):
            busy[attempt["node"], attempt.get("slot") or 0] += attempt.get("run_time") or 0.0
    return max(busy.values(), default=0.0)


def _node_lines(tasks: list[Record], nodes: list[Record]) -> list[Record]:
    """A node is charged for every attempt it made; a task, and its violation, count where it ended."""
    blank = {"tasks": 0, "attempts": 0, "deadlines": 0, "met": 0, "busy_time": 0.0, "energy": 0.0}
    blank |= dict.fromkeys(("total_cost", *COSTS), 0.0)
    lines = {node["name"]: {"tier": None, **node, **blank} for node in nodes}

    def line_of(record: Record) -> Record:
        name = record["node"]
        if name not in lines:
            lines[name] = {"name": name, "tier": record.get("tier"), **blank}
        return lines[name]

    for task in tasks:
        for attempt in _attempts(task):
            line = line_of(attempt)
            line["attempts"] += 1
            line["busy_time"] += attempt.get("run_time") or 0.0
            line["energy"] += attempt.get("energy") or 0.0
            line["computation_cost"] += attempt.get("computation_cost") or 0.0
            line["communication_cost"] += attempt.get("communication_cost") or 0.0
        if task.get("node") is not None:
            line = line_of(task)
            line["tasks"] += 1
            line["violation_cost"] += task.get("violation_cost") or 0.0
            if _is_judged(task):
                line["deadlines"] += 1
                line["met"] += bool(task["met"])
    for line in lines.values():
        line["total_cost"] = sum(line[cost] for cost in COSTS)
    return list(lines.values())


def format_cost(cost: float) -> str:
    """Two decimals, or three significant digits where those would hide the figure."""
    if 0 < cost < 0.0001:
        return "< 0.0001"
    return f"{cost:.3g}".ljust(4, "0") if 0 < cost < 0.9995 or cost >= 1e12 else f"{cost:,.2f}"


def format_seconds(seconds: float) -> str:
    for unit, size, part, part_size in (("d", 86400, "h", 3600), ("h", 3600, "min", 60), ("min", 60, "s", 1)):
        if seconds >= 2 * size:
            rest = int(seconds % size // part_size)
            return f"{int(seconds // size):,} {unit}" + (f" {rest} {part}" if rest else "")
    return f"{seconds * 1000:.3g} ms" if 0 < seconds < 0.9995 else f"{seconds:,.2f} s"


def format_metric(data: Record, metric: str) -> str:
    if metric == "deadlines_met_percent":
        return f"{data[metric]:.1f}%" if any(map(_is_judged, data["tasks"])) else "-"
    return format_seconds(data[metric]) if metric == "makespan" else format_cost(data[metric])


def format_total_energy(data: Record) -> str:
    return f"{'about ' if data['energy_estimated'] else ''}{format_energy(data['energy'])}"


def headline(data: Record) -> str:
    """Such as `Batch 7, min-v: 10 tasks (9 succeeded, 1 failed)`."""
    states = Counter(task["state"] for task in data["tasks"])
    count = len(data["tasks"])
    batch = f"Batch {data['batch']}, " if data.get("batch") is not None else ""
    reused = Counter(
        "cached" if task.get("cached") else "reused" for task in data["tasks"] if "reused" in task
    )
    told = " and ".join(f"{number:,} {word}" for word, number in reused.items())
    more = {"succeeded": f", of which {told}"} if reused else {}
    detail = ", ".join(f"{number:,} {state}{more.get(state, '')}" for state, number in states.most_common())
    tasks = f"{counted(count, 'task')} ({detail})" if count else "no tasks"
    return plain(f"{batch}{data['policy']}: {tasks}")


@public
class Report:
    """A report's figures as attributes. It prints as a summary, and shows as a table in a notebook."""

    def __init__(self, data: Record) -> None:
        self._data = data
        self.batch: str | None = data.get("batch")
        self.policy: str = data["policy"]
        self.total_cost: float = data["total_cost"]
        self.computation_cost: float = data["computation_cost"]
        self.communication_cost: float = data["communication_cost"]
        self.violation_cost: float = data["violation_cost"]
        self.deadlines_met_percent: float = data["deadlines_met_percent"]
        self.makespan: float = data["makespan"]
        self.plan_time: float = data["plan_time"]
        self.energy: float = data.get("energy", 0.0)  # kWh
        self.finish_by: float | None = data.get("finish_by")
        self.finish_time: float | None = data.get("finish_time")
        self.finish_by_met: bool | None = data.get("finish_by_met")
        self.lateness_cost: float = data.get("lateness_cost", 0.0)
        self.rent: float = data.get("rent", 0.0)
        self.warnings: list[str] = data.get("warnings", [])
        self.nodes: list[Record] = data.get("nodes", [])
        self.tasks: list[Record] = data["tasks"]

    def to_dict(self) -> Record:
        """A copy of the report, as `broker report --json` prints it."""
        return copy.deepcopy(self._data)

    def to_pandas(self) -> Any:
        """A DataFrame with one row a task, in submission order."""
        try:
            import pandas
        except ImportError:
            raise ImportError("Report.to_pandas() needs pandas: pip install pandas") from None
        return pandas.DataFrame(self.tasks)

    def __str__(self) -> str:
        lines = [f"  {label:<20}{format_metric(self._data, key):>12}" for key, label in METRICS.items()]
        if self._data.get("energy"):
            lines.append(f"  {'Energy':<14}{format_total_energy(self._data):>18}")
        return "\n".join([headline(self._data), *lines, *self._notes()])

    def _notes(self) -> list[str]:
        return (
            finish_lines(self._data)
            + rent_lines(self._data)
            + check_lines(self._data)
            + difference_lines(self._data)
        )

    def __repr__(self) -> str:
        cost, met = (format_metric(self._data, key) for key in ("total_cost", "deadlines_met_percent"))
        return f"<Report {headline(self._data)}, total cost {cost}, deadlines met {met}>"

    def _repr_html_(self) -> str:
        rows = ([task.get(column) for column in _HTML_COLUMNS] for task in self.tasks[:_HTML_ROWS])
        hidden = len(self.tasks) - _HTML_ROWS
        return "".join(
            [
                f"<p><strong>{html.escape(headline(self._data))}</strong></p>",
                _html_table(METRICS.values(), [[format_metric(self._data, key) for key in METRICS]]),
                *(f"<p {_NOT_MATHS}>{html.escape(line)}</p>" for line in self._notes()),
                _html_table(_HTML_COLUMNS, rows) if self.tasks else "",
                f"<p>{hidden:,} more in <code>.tasks</code></p>" if hidden > 0 else "",
            ]
        )


def _html_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_html_cell(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f"<table {_NOT_MATHS}><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"


def _html_cell(value: object) -> str:
    if value is None:
        return ""
    return html.escape(f"{value:.4g}" if isinstance(value, float) else plain(str(value)[:_HTML_CELL]))
