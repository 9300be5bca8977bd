"""Reports as tables for a terminal. Names and errors come from elsewhere, so they are shown as inert text."""

import io

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from broker.common.text.spelling import clip
from broker.common.text.terminal import plain_line
from broker.model.report import (
    METRICS,
    Record,
    check_lines,
    difference_lines,
    finish_lines,
    format_cost,
    format_metric,
    format_seconds,
    format_total_energy,
    headline,
    rent_lines,
)

_ERRORS_SHOWN = 5
_ERROR_LENGTH = 300  # characters


def print_report(data: Record, console: Console) -> None:
    """The paper's six metrics, a line for each node, and why tasks failed."""
    _escape_unprintable(console)
    console.print(Text(headline(data), style="bold"))
    metrics = Table(box=None, show_header=False)
    metrics.add_column()
    metrics.add_column(justify="right")
    for key, label in METRICS.items():
        metrics.add_row(label, format_metric(data, key))
    if data.get("energy"):
        metrics.add_row("Energy", format_total_energy(data))
    metrics.add_row("Planning time", format_seconds(data["plan_time"]), style="dim")
    console.print(metrics)
    for line in finish_lines(data):
        console.print(_inert(line, "red" if data["finish_by_met"] is False else ""))
    for line in rent_lines(data) + check_lines(data):
        console.print(_inert(line))
    if data.get("nodes"):
        console.print()
        console.print(_node_table(data["nodes"]))
    for line in difference_lines(data):
        console.print(_inert(line, "yellow"), soft_wrap=True)
    _print_errors(data["tasks"], console)


def print_comparison(reports: list[Record], console: Console) -> None:
    """One line a policy, for reports on the same tasks."""
    _escape_unprintable(console)
    table = _table(["Policy"], ["Total", "Compute", "Comms", "Violation", "Met", "Makespan", "Planning"])
    for data in reports:
        figures = [format_metric(data, key) for key in METRICS]
        table.add_row(_inert(data["policy"]), *figures, format_seconds(data["plan_time"]))
    console.print(table)
    for data in reports:
        for line in finish_lines(data) + rent_lines(data) + check_lines(data):
            console.print(_inert(f"{data['policy']}: {line}"))
    failed = {task["id"]: task for data in reports for task in data["tasks"] if task.get("error")}
    _print_errors(list(failed.values()), console)


def _escape_unprintable(console: Console) -> None:
    """A name that the terminal's encoding lacks is spelt out, rather than ending the command."""
    if isinstance(console.file, io.TextIOWrapper) and console.file.errors != "backslashreplace":
        console.file.reconfigure(errors="backslashreplace")


def _node_table(nodes: list[Record]) -> Table:
    table = _table(["Node", "Tier"], ["Tasks", "Met", "Busy", "Cost", "Violation"])
    for node in nodes:
        table.add_row(
            _inert(node["name"]),
            _inert(node["tier"] or "-"),
            f"{node['tasks']:,}",
            f"{node['met']:,}/{node['deadlines']:,}" if node["deadlines"] else "-",
            format_seconds(node["busy_time"]),
            format_cost(node["computation_cost"] + node["communication_cost"]),
            format_cost(node["violation_cost"]),
        )
    return table


def _table(names: list[str], figures: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for heading in names:
        table.add_column(heading, overflow="fold")
    for heading in figures:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def _print_errors(tasks: list[Record], console: Console) -> None:
    failed = [task for task in tasks if task.get("error") and task["state"] not in ("succeeded", "cancelled")]
    if failed:
        console.print()
    for task in failed[:_ERRORS_SHOWN]:
        where = f" on {task['node']}" if task.get("node") else ""
        error = clip(str(task["error"]).removesuffix(f" (on node {task.get('node')})"), _ERROR_LENGTH)
        console.print(_inert(f"Task {task['id']} {task['state']}{where}: {error}", "red"), soft_wrap=True)
        if task.get("call"):
            console.print(Text("    in ") + _inert(task["call"]), soft_wrap=True)
    if len(failed) > _ERRORS_SHOWN:
        console.print(Text(f"… and {len(failed) - _ERRORS_SHOWN:,} more; --json lists every error."))


def _inert(value: object, style: str = "") -> Text:
    """On one line, with neither markup nor control characters."""
    return Text(plain_line(value), style=style)
