"""Reading statuses and reports out of the store."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from broker.model.report import NEEDS, Record, counted_attempt, finish_figures, summarise
from broker.store.batches import VISIBLE, batch_id, task_id
from broker.store.dependencies import parent_ids
from broker.store.records import COUNTS, error_line

HISTORY = (
    *("node", "tier", "slot", "outcome", "sent", "start", "run_time", "mips", "round_trip", "memory"),
    *("peak_memory", "input", "output", "computation_cost", "communication_cost", "error", "energy"),
)

_OWN = f"FROM batches WHERE {VISIBLE} AND owner = coalesce(?, owner)"
_TOTALS = f"""
SELECT count(*) AS batches, coalesce(sum(size - succeeded - failed - cancelled - expired), 0) AS unfinished,
       coalesce(sum(met), 0) AS met, coalesce(sum(missed), 0) AS missed,
       total(computation_cost + communication_cost + violation_cost) AS cost,
       total(violation_cost) AS violation_cost {_OWN}
"""
_TASKS = """
SELECT t.id, f.name AS function, deadline, qos, penalty, work, memory, state, node, response_time,
       predicted_response_time, predicted_at_acceptance, met, violation_cost, fault, t.tier, on_late, t.more,
       checked, reused, t.text, reused NOT NULL AND r.cache_key NOT NULL AS cached
FROM tasks t CROSS JOIN batch_functions f ON f.batch = ? AND f.number = t.function
LEFT JOIN results r ON r.task = t.id WHERE t.id BETWEEN ? AND ?
"""


def printed_by(sql: sqlite3.Connection, first: int, last: int) -> dict[int, str]:
    """What each of these tasks printed, over all its attempts."""
    printed: defaultdict[int, str] = defaultdict(str)
    query = (
        "SELECT task, printed FROM attempts WHERE task BETWEEN ? AND ? AND printed NOT NULL ORDER BY task, id"
    )
    for task, text in sql.execute(query, (first, last)):
        printed[task] += text
    return printed


def printed_from(sql: sqlite3.Connection, task: int, attempt: int) -> list[tuple[int, str, int]]:
    """The id, the output and its whole length, of the task's attempts from this one on.

    One that succeeded after a later one had started comes last, even if a reader has gone past it.
    """
    query = """SELECT id, printed, coalesce(printed_length, length(printed)), outcome FROM attempts
               WHERE task = ? AND printed NOT NULL ORDER BY id"""
    rows = sql.execute(query, (task,)).fetchall()
    won = next((row for row in rows if row["outcome"] == "succeeded"), None)
    if won and any(
        row["id"] > won["id"] and row["outcome"] in ("cancelled", "lost", "returned") for row in rows
    ):
        rows.append(rows.pop(rows.index(won)))
    ids = [row["id"] for row in rows]
    rest = rows[ids.index(attempt) :] if attempt in ids else [row for row in rows if row["id"] >= attempt]
    return [row[:3] for row in rest]


def status(batch: sqlite3.Row, running: int) -> Record:
    counts = {name: batch[name] for name in COUNTS[:4]}
    costs = {name: batch[name] for name in ("computation_cost", "communication_cost", "violation_cost")}
    unfinished = batch["size"] - sum(counts.values())
    if unfinished:
        state = "running" if running else "waiting"
    else:
        state = next((name for name in ("failed", "cancelled", "expired") if counts[name]), "succeeded")
    return {
        "id": batch_id(batch["number"]),
        **{
            name: batch[name]
            for name in ("name", "key", "owner", "policy", "size", "received", "finished", "budget")
        },
        "state": state,
        "waiting": unfinished - running,
        "running": running,
        **counts,
        "met": batch["met"],
        "missed": batch["missed"],
        "cached": batch["cached"],
        "retracted": batch["retracted"],
        "retry_of": batch["retry_of"] and batch_id(batch["retry_of"]),
        "warnings": json.loads(batch["warnings"] or "[]"),
        "total_cost": sum(costs.values()),
        **costs,
        **_finish_figures(batch),
        **_rent_figures(batch),
    }


def _rent_figures(batch: sqlite3.Row) -> Record:
    decisions = json.loads(batch["rent_decisions"] or "[]")
    return {"max_rent": batch["max_rent"], "rent": batch["rent"], "rent_decisions": decisions}


def _finish_figures(batch: sqlite3.Row) -> Record:
    time = batch["finish_time"] if batch["size"] else 0.0
    return finish_figures(
        batch["finish_by"], time, batch["succeeded"] == batch["size"], batch["lateness_cost"]
    )


def task_records(
    sql: sqlite3.Connection,
    batch: sqlite3.Row,
    live: Mapping[int, Record],
    start: int = 0,
    count: int | None = None,
) -> list[Record]:
    """Tasks in submission order. `live` has what only the core knows of unfinished ones, by task id."""
    first = batch["first_task"] + start
    last = batch["first_task"] + min(batch["size"], batch["size"] if count is None else start + count) - 1
    histories = defaultdict(list)
    query = f"SELECT task, more, {', '.join(HISTORY)} FROM attempts WHERE task BETWEEN ? AND ?"
    for task, more, *values in sql.execute(f"{query} ORDER BY task, id", (first, last)):
        usual = {"suspensions": [], "resumed": False, "differences": []}
        histories[task].append(dict(zip(HISTORY, values, strict=True)) | usual | json.loads(more or "{}"))
    records, parents = [], parent_ids(sql, first, last)
    for row in sql.execute(_TASKS, (batch["number"], first, last)):
        name = task_id(batch["number"], row["id"] - batch["first_task"])
        record = _task_record(name, row, histories.pop(row["id"], []))
        record["after"] = parents.get(row["id"], [])
        if row["state"] is None:
            record |= live.get(row["id"], {})
        records.append(record)
    return records


def _task_record(name: str, row: sqlite3.Row, history: list[Record]) -> Record:
    """Its times and sizes are those of the attempt that counted; its costs, of them all."""
    position = counted_attempt(history, row["node"])
    counted = {} if position is None else history[position]
    more = json.loads(row["more"] or "{}")
    error = error_line(json.loads(row["fault"])) if row["fault"] else None
    if error and row["node"] and not error.endswith(f"on node {row['node']}"):
        error += f" (on node {row['node']})"
    return {
        "id": name,
        "function": row["function"],
        "call": row["text"],
        "state": row["state"] or "waiting",
        "node": counted.get("node"),
        "tier": counted.get("tier"),
        "attempts": sum(attempt["run_time"] > 0 for attempt in history),
        "error": error,
        "deadline": row["deadline"],
        "qos": row["qos"],
        "penalty": row["penalty"],
        "work": row["work"],
        "required_tier": row["tier"],
        "on_late": row["on_late"],
        "cores": more.get("cores", 1),
        **{name: more[name] for name in NEEDS if more.get(name)},
        "checked": row["checked"],
        "cached": bool(row["cached"]),
        **({"reused": row["reused"]} if row["reused"] else {}),
        "differences": counted.get("differences", []),
        "memory": counted.get("memory", row["memory"]),
        "peak_memory": counted.get("peak_memory"),
        "input": counted.get("input", 0.0),
        "output": counted.get("output", 0.0),
        "start": counted.get("start"),
        "run_time": counted.get("run_time"),
        "response_time": row["response_time"],
        "predicted_response_time": row["predicted_response_time"],
        "predicted_at_acceptance": row["predicted_at_acceptance"],
        "met": None if row["met"] is None else bool(row["met"]),
        "computation_cost": sum((attempt["computation_cost"] for attempt in history), 0.0),
        "communication_cost": sum((attempt["communication_cost"] for attempt in history), 0.0),
        "violation_cost": row["violation_cost"] or 0.0,
        "energy": sum((attempt["energy"] for attempt in history), 0.0),
        "history": history,
    }


def report(
    sql: sqlite3.Connection, batch: sqlite3.Row, live: Mapping[int, Record], present: list[Record]
) -> Record:
    """Its nodes are those that worked for it, as they were then, and the others that are present now."""
    nodes = {node["name"]: node for node in present}
    for name, measured in sql.execute(
        "SELECT name, figures FROM batch_nodes WHERE batch = ?", (batch["number"],)
    ):
        nodes[name] = json.loads(measured)
    tasks = task_records(sql, batch, live)
    data = summarise(
        batch["policy"], tasks, batch["plan_time"], nodes=[nodes[name] for name in sorted(nodes)]
    )
    warnings = json.loads(batch["warnings"] or "[]")
    figures = _finish_figures(batch) | _rent_figures(batch)
    return {"batch": batch_id(batch["number"]), **data, **figures, "warnings": warnings}


class Filter(NamedTuple):
    """Which batches to list. None lets any through."""

    name: str | None = None
    named: bool | None = None
    state: str | None = None
    since: float | None = None
    until: float | None = None
    before: int | None = None  # a batch's number
    search: str | None = None  # a part of its name or its submitter's, or its id


_CONDITIONS = {
    "name": "name = :name",
    "named": "(name NOT NULL) = :named",
    "state": """:state = CASE
        WHEN finished IS NULL
        THEN iif('b' || number IN (SELECT value FROM json_each(:running)), 'running', 'waiting')
        WHEN failed THEN 'failed' WHEN cancelled THEN 'cancelled' WHEN expired THEN 'expired'
        ELSE 'succeeded' END""",
    "since": "received >= :since",
    "until": "received < :until",
    "before": "number < :before",
    "search": "(instr(lower(coalesce(name, '') || ' ' || owner), lower(:search)) OR 'b' || number = :search)",
}


def _chosen(owner: str | None, wanted: Filter, running: Iterable[str]) -> tuple[str, dict[str, object]]:
    """`running` has the ids of those that have a task running."""
    given = {name: value for name, value in wanted._asdict().items() if value is not None}
    where = " AND ".join([VISIBLE, "owner = coalesce(:owner, owner)", *map(_CONDITIONS.__getitem__, given)])
    return f"FROM batches WHERE {where}", given | {"owner": owner, "running": json.dumps(list(running))}


def newest_batches(
    sql: sqlite3.Connection, owner: str | None, limit: int, wanted: Filter, running: Iterable[str]
) -> list[sqlite3.Row]:
    chosen, values = _chosen(owner, wanted, running)
    return sql.execute(f"SELECT * {chosen} ORDER BY number DESC LIMIT {limit:d}", values).fetchall()


def count_batches(sql: sqlite3.Connection, owner: str | None, wanted: Filter, running: Iterable[str]) -> int:
    chosen, values = _chosen(owner, wanted, running)
    return int(sql.execute(f"SELECT count(*) {chosen}", values).fetchone()[0])


def listed_batches(
    sql: sqlite3.Connection, owner: str | None, wanted: Filter, running: Iterable[str], rows: range
) -> list[sqlite3.Row]:
    """The unfinished first. Older ones without a name come last, since each `submit` makes one."""
    chosen, values = _chosen(owner, wanted, running)
    order = "finished NOT NULL, name IS NULL AND number < (SELECT max(number) - 2 FROM batches), number DESC"
    query = f"SELECT * {chosen} ORDER BY {order} LIMIT {len(rows)} OFFSET {rows.start:d}"
    return sql.execute(query, values).fetchall()


def suspect_results(sql: sqlite3.Connection, batch: int) -> int:
    query = "SELECT count(*) FROM results INDEXED BY results_suspect WHERE batch = ? AND checked = 'suspect'"
    return int(sql.execute(query, (batch,)).fetchone()[0])


def totals(sql: sqlite3.Connection, owner: str | None) -> Record:
    """Over all the batches that are kept."""
    return dict(sql.execute(_TOTALS, (owner,)).fetchone())


def waiting_parents(sql: sqlite3.Connection) -> set[int]:
    """The seeds of the tasks that have submitted a batch which is still unfinished."""
    query = f"SELECT parent_seed FROM batches WHERE finished IS NULL AND parent_seed NOT NULL AND {VISIBLE}"
    return {seed for (seed,) in sql.execute(query)}


def function_name(sql: sqlite3.Connection, batch: int, task: int) -> str | None:
    query = """SELECT name FROM batch_functions
               WHERE batch = ? AND number = (SELECT function FROM tasks WHERE id = ?)"""
    row = sql.execute(query, (batch, task)).fetchone()
    return str(row[0]) if row else None


def attempt_ids(sql: sqlite3.Connection, task: int) -> list[int]:
    """In the order of the task's `history`."""
    return [row[0] for row in sql.execute("SELECT id FROM attempts WHERE task = ? ORDER BY id", (task,))]


def choice_of(sql: sqlite3.Connection, attempt: int) -> tuple[Record | None, int | None]:
    """An attempt's own comparison of the nodes, or else the attempt that it travelled with."""
    row = sql.execute("SELECT choice, leader FROM attempts WHERE id = ?", (attempt,)).fetchone()
    return (json.loads(row["choice"] or "null"), row["leader"]) if row else (None, None)
