"""One task's page."""

import json
import sqlite3
from collections.abc import Mapping

from markupsafe import Markup

from broker.common.task_context import progress_values
from broker.common.text.spelling import clip
from broker.model.report import COSTS, Record, format_cost
from broker.server.dashboard.batch_page import verdict
from broker.server.dashboard.markup import (
    NOTHING,
    Content,
    aside,
    badge,
    bar,
    card,
    duration,
    el,
    join,
    link,
    megabytes,
    table,
    tiles,
)
from broker.server.reporting.explanation import most_telling
from broker.store import reports, results

LONGEST_TEXT = 100_000  # characters
ATTEMPTS_SHOWN = 100
PARENTS_SHOWN = 25


def read_task(sql: sqlite3.Connection, batch: sqlite3.Row, live: Mapping[int, Record], index: int) -> Record:
    number = batch["first_task"] + index
    result = results.result_of(sql, number)
    fault, value = (result["fault"], result["value"]) if result else (None, None)
    return reports.task_records(sql, batch, live, index, 1)[0] | {
        "traceback": json.loads(fault)["traceback"] if fault else "",
        "value": value.decode(errors="replace") if batch["json"] and value and not fault else None,
    }


def task_page(task: Record, explanation: Record) -> Markup:
    batch = task["id"].partition(".")[0]
    where = f" · on {task['node']} ({task['tier']})" if task["node"] else ""
    predicted, margin = task["predicted_at_acceptance"], None
    if task["deadline"] is not None and task["state"] == "succeeded" and "reused" not in task:
        spare = task["deadline"] - task["response_time"]
        margin = (
            f"met with {duration(spare)} to spare" if task["met"] else f"missed by {duration(abs(spare))}"
        )
    return join(
        el(
            "header.title",
            el("h1", f"Task {task['id']}", el("span", task["function"])),
            verdict(task),
            el("p", "In batch ", link(batch), where),
        ),
        tiles(
            ("Response", duration(task["response_time"]), predicted and f"predicted {duration(predicted)}"),
            ("Deadline", duration(task["deadline"]), margin),
            (
                "Run time",
                duration(task["run_time"]),
                task["start"] and f"began after {duration(task['start'])}",
            ),
            ("Peak memory", megabytes(task["peak_memory"] or None), None),
            (
                "Cost",
                format_cost(sum(task[cost] for cost in COSTS)),
                f"{format_cost(task['violation_cost'])} for its violation"
                if task["violation_cost"]
                else None,
            ),
        ),
        _progress(task),
        card("Explanation", el("div.prose", (el("p", line) for line in explanation["lines"]))),
        _parents(explanation["after"]),
        card("Error", el("p.error", clip(task["error"], 2000)), _text(task["traceback"]))
        if task["error"]
        else None,
        card("Attempts", _attempts(task)),
        card("Output", _end_of(task["printed"]) or el("p.empty", _silence(task)), _result(task, batch)),
    )


def _parents(after: list[Record]) -> Markup | None:
    rows: list[list[Content]] = [
        [
            (link(parent["task"]), " ", el("span.quiet", clip(parent["function"] or "", 60))),
            badge(parent["state"]),
        ]
        for parent in most_telling(after)[:PARENTS_SHOWN]
    ]
    note = f"{len(rows)} of {len(after):,}" if len(rows) < len(after) else None
    return card("Depends on", table(["Task", "State"], rows), note=note) if rows else None


def _progress(task: Record) -> Markup | None:
    named = (f"{name} {json.dumps(value)}" for name, value in progress_values(task.get("values", "")).items())
    values = el("p.caption", text) if (text := " · ".join(named)) else None
    if (done := task.get("progress")) is None:
        return values and card("Progress", values)
    note = f"{done:.0%} done; expected to end {duration(task['predicted_finish'])} after its receipt"
    return card("Progress", el("div.prose", bar([("running", done)], note)), values, note=note)


def _text(text: str | None) -> Markup | None:
    return el("pre", clip(text, LONGEST_TEXT), tabindex=0) if text else None


def _end_of(text: str) -> Markup | None:
    """The page opens it at its end, and keeps it there unless the reader scrolls up."""
    return (
        el("pre.tail", "…" * (len(text) > LONGEST_TEXT), text[-LONGEST_TEXT:], tabindex=0) if text else None
    )


def _silence(task: Record) -> str:
    unfinished = task["state"] in ("waiting", "running")
    if "reused" in task:
        return "It did not run."
    return "It has printed nothing yet." if unfinished else "It printed nothing."


def _result(task: Record, batch: str) -> Content:
    if task["value"] is not None:
        return el("p.caption", "Its result:"), _text(task["value"])
    if task["state"] != "succeeded":
        return None
    command = el("code", f"broker results {batch}")
    if "reused" in task:
        return el(
            "p.caption", "Its output is that of ", link(task["reused"]), ". To see its result: ", command
        )
    return el("p.caption", f"Its result is {megabytes(task['output'])}. To see it: ", command)


def _attempts(task: Record) -> Markup:
    rows: list[list[Content]] = [
        [
            (
                el("b", f"{number}. {attempt['node']}"),
                aside(f"{attempt['tier']} · slot {attempt['slot'] + 1}"),
            ),
            (badge(attempt["outcome"]), aside(clip(attempt["error"] or "", 200))),
            *(duration(attempt[time]) for time in ("start", "run_time")),
            *(megabytes(attempt[size] or None) for size in ("peak_memory", "input", "output")),
            format_cost(attempt["computation_cost"] + attempt["communication_cost"]),
        ]
        for number, attempt in enumerate(task["history"], 1)
    ]
    if task["state"] == "running":
        node = el("b", f"{len(rows) + 1}. {task['node']}"), aside(f"{task['tier']} · slot {task['slot'] + 1}")
        rows.append(
            [
                node,
                verdict(task),
                duration(task["start"]),
                *[NOTHING] * 5,
            ]
        )
    headings = ["Node", "*Outcome", ">Start", ">Run time", ">Peak memory", ">Input", ">Output", ">Cost"]
    return (
        table(headings, rows[-ATTEMPTS_SHOWN:]) if rows else el("p.empty", "It has not been sent to a node.")
    )
