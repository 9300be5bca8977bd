"""One batch's page."""

import sqlite3
from collections.abc import Mapping, Sequence

from markupsafe import Markup

from broker.common.text.spelling import clip, counted
from broker.core.queries import UNREACHABLE, BatchOutlook
from broker.model.report import (
    COSTS,
    DEADLOCK,
    Record,
    format_cost,
    penalty_note,
    state_counts,
    suspect_lines,
)
from broker.server.dashboard.markup import (
    NOTHING,
    Content,
    action,
    aside,
    badge,
    card,
    duration,
    el,
    join,
    link,
    pager,
    rows_of,
    share_met,
    table,
    tiles,
    tone_of,
)
from broker.server.dashboard.overview import batch_badge, has_missed_finish_by, progress, risk_tile, timing
from broker.store import reports, results

PAGE = 25  # tasks
TABS = {
    "all": "All",
    "waiting": "Waiting",
    "running": "Running",
    "missed": "Missed deadline",
    "failed": "Failed",
    "suspect": "Suspect",
}
_ALWAYS = ("all", "missed", "failed")


def _number_of(status: Record, show: str) -> int:
    return int(status["size" if show == "all" else show])


def indexes(
    sql: sqlite3.Connection,
    batch: sqlite3.Row,
    status: Record,
    running: list[int],
    show: str,
    page: int,
    size: int = PAGE,
) -> Sequence[int]:
    """The positions of the tasks on a page of a tab."""
    rows = rows_of(page, size, total := _number_of(status, show))
    rows = range(rows.start, min(rows.stop, total))  # so that a search stops at the last of them
    if show == "all" or not rows:
        return rows
    if show == "running":
        return [task - batch["first_task"] for task in sorted(running)[rows.start : rows.stop]]
    return results.indexes_of(sql, batch, show, rows.start, len(rows), running)


def read_tasks(
    sql: sqlite3.Connection, batch: sqlite3.Row, live: Mapping[int, Record], chosen: Sequence[int]
) -> list[Record]:
    if isinstance(chosen, range):
        return reports.task_records(sql, batch, live, chosen.start, len(chosen))
    return [reports.task_records(sql, batch, live, index, 1)[0] for index in chosen]


def _button(status: Record) -> Markup | None:
    name = status["id"]
    if status["finished"] is None:
        return action("Cancel", f"cancel/{name}", f"Cancel batch {name}? Its running tasks are stopped.")
    if status["state"] != "succeeded" or status["suspect"]:
        again = f" It has been retried before, as {status['retried_as']}." * bool(status["retried_as"])
        return action("Retry", f"retry/{name}", f"Run what did not succeed in batch {name} again?{again}")
    return None


def _outlook(status: Record) -> Markup | None:
    """Whether it will be on time."""
    finish = f"Predicted finish: {_predicted(status)}." if status["finished"] is None else None
    if "finish_by" not in status:
        return el("p.lead", finish) if finish else None
    word, margin = timing(status)
    due = f"It {'is' if finish else 'was'} to finish within {duration(status['finish_by'])}."
    told = el("b", f"{margin[0].upper()}{margin[1:]}.")
    return el(f"p.lead.{tone_of(word)}-edge", badge(word), " ", told, f" {due} ", finish)


def summary(status: Record, risk: BatchOutlook | None, linked: bool) -> Markup:
    judged, finished, budget = (
        status["met"] + status["missed"],
        status["finished"] is not None,
        status["budget"],
    )
    costs = [penalty_note(status["violation_cost"])] * bool(status["violation_cost"])
    costs += [] if budget is None else [f"budget {format_cost(budget)}"]
    words = {"retry_of": " · a retry of ", "retried_as": " · retried as "}
    retries = [(text, link(status[key], linked)) for key, text in words.items() if status.get(key)]
    reason = next((one["reason"] for one in status["reasons"]), None)
    if finished or has_missed_finish_by(status):
        missed = _missed(status)
    else:
        missed = risk_tile([risk]) if risk else ("At risk", "Unknown", "no forecast yet")
    return join(
        el(
            "header.title",
            el("h1", f"Batch {status['id']}", status["name"] and el("span", status["name"])),
            batch_badge(status),
            _button(status) if linked else None,
            el(
                "p",
                f"{state_counts(status)} · submitted by {status['owner']} · policy {status['policy']}",
                retries,
            ),
        ),
        _outlook(status),
        tiles(
            ("Succeeded", f"{status['succeeded']:,}", (f"of {status['size']:,}", progress(status))),
            (
                "Deadlines met",
                share_met(status["met"], status["missed"]),
                f"{status['met']:,} of {judged:,}" if judged else "none judged",
            ),
            missed,
            (
                "Cost" if finished else "Cost so far",
                format_cost(status["total_cost"]),
                "; ".join(costs) or "no penalties",
            ),
            *[("Rent", format_cost(status["rent"]), f"of {format_cost(status['max_rent'])}")]
            * bool(status["max_rent"]),
            ("Took" if finished else "Elapsed", duration(status["elapsed"]), _against_finish_by(status)),
        ),
        *(
            el("p.notice", el("b", "Warning: "), text, ".")
            for text in suspect_lines(status) + status["warnings"]
        ),
        el("p.notice", el("b", "Renting: "), status["renting"], ".") if status["renting"] else None,
        el("p.notice", el("b", "Why its next task waits: "), reason, ".")
        if reason and (not status["running"] or reason == DEADLOCK)
        else None,
    )


def _missed(status: Record) -> tuple[str, Content, str]:
    missed = f"{status['missed']:,}"
    if has_missed_finish_by(status):
        return "Missed", el("span.alert", "finish_by"), f"and {missed} of its tasks' own deadlines"
    return "Missed", el("span.alert", missed) if status["missed"] else "0", "late or not done"


def _predicted(status: Record) -> str:
    finish = status["predicted_finish"]
    return "not known yet" if finish is None else f"{duration(finish)} after its receipt"


def _against_finish_by(status: Record) -> str:
    if status.get("finish_by") is None:
        return "since its receipt"
    verdict = {True: "met", False: "missed", None: "of"}[status.get("finish_by_met")]
    return f"{verdict} its finish_by of {duration(status['finish_by'])}"


def task_card(status: Record, tasks: list[Record], show: str, page: int) -> Markup:
    base, unfinished = (
        f"#/batches/{status['id']}?show=",
        ("waiting", "running") * (status["finished"] is None),
    )
    tabs = [
        el(
            "a",
            f"{label}{' or suspended' * bool(kind == 'running' and status['suspended'])} ",
            el("span", f"{_number_of(status, kind):,}"),
            href=base + kind,
            aria_current="true" if kind == show else None,
            data_row=kind,
        )
        for kind, label in TABS.items()
        if kind in (*_ALWAYS, *unfinished, show) or _number_of(status, kind)
    ]
    pages = pager(f"{base}{show}&", page, PAGE, _number_of(status, show))
    return card("Tasks", _task_table(tasks, True), pages, note=el("nav.tabs", tabs, aria_label="Which tasks"))


def task_cards_for_file(
    sql: sqlite3.Connection, batch: sqlite3.Row, status: Record, live: Mapping[int, Record]
) -> Markup:
    """A batch that is too long to list has its troubles listed first."""
    most, cards = 1000, []
    shows = ("all",) if batch["size"] <= most else ("failed", "suspect", "missed", "all")
    for show in shows:
        chosen = indexes(sql, batch, status, [], show, 1, most if len(shows) == 1 else most // 10)
        tasks, total = read_tasks(sql, batch, live, chosen), _number_of(status, show)
        note = f"The first {len(tasks):,} of {total:,}; broker report --csv has every row"
        if tasks:
            title = "Tasks" if show == "all" else TABS[show]
            cards.append(card(title, _task_table(tasks, False), note=note if len(tasks) < total else None))
    return join(cards)


def verdict(task: Record) -> Markup:
    if task.get("suspended"):
        return badge("unreachable" if task["suspended"] == UNREACHABLE else "suspended")
    if task.get("checked") == "suspect":
        return badge("suspect")
    if task["cached"]:
        return badge("cached")
    return badge("late" if task["state"] == "succeeded" and task["met"] is False else task["state"])


def _task_table(tasks: list[Record], linked: bool) -> Markup:
    def row(task: Record) -> list[Content]:
        retried = counted(task["attempts"], "attempt") if task["attempts"] > 1 else None
        reused = f"from {task['reused']}" if task["cached"] else "reused" * ("reused" in task)
        return [
            (link(task["id"], linked), " ", el("span.quiet", clip(task["call"] or task["function"], 60))),
            verdict(task),
            (
                task["node"] or NOTHING,
                aside(" · ".join(filter(None, (retried, task["checked"], reused)))),
                aside(clip("; ".join(task["differences"]), 100)),
            ),
            *(duration(task[time]) for time in ("deadline", "predicted_at_acceptance", "response_time")),
            format_cost(sum(task[cost] for cost in COSTS)),
            *([clip(task["error"] or "", 160)] if errors else []),
        ]

    errors = ["*Error"] if any(task["error"] for task in tasks) else []
    headings = ["Task", "State", "Node", ">Deadline", ">Predicted", ">Response", ">Cost", *errors]
    return (
        table(headings, map(row, tasks), [task["id"] for task in tasks])
        if tasks
        else el("p.empty", "There are none.")
    )
