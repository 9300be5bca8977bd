"""Reading results, statuses and reports out of the store."""

import base64
import json
import sqlite3
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from broker.report import summarise
from broker.store.batches import batch_id, task_id
from broker.store.records import COUNTS, error_line

Record = dict[str, Any]

PAGE_ROWS, PAGE_BYTES = 2000, 2 << 20
HISTORY = (
    *("node", "tier", "slot", "outcome", "sent", "start", "run_time", "mips", "round_trip", "memory"),
    *("peak_memory", "input", "output", "computation_cost", "communication_cost", "error"),
)

_RESULTS = """
SELECT sequence, r.batch, b.key, r.task - b.first_task, state, node, fault, digest, value, b.json
FROM results r CROSS JOIN batches b ON b.number = r.batch
WHERE r.{column} = ? AND sequence > ? AND sequence <= ? AND NOT b.removed AND b.owner = coalesce(?, b.owner)
ORDER BY sequence LIMIT ?
"""
_TASKS = """
SELECT t.id, f.name AS function, deadline, qos, penalty, work, memory, state, node, response_time,
       predicted_response_time, met, violation_cost, fault, t.tier, on_late
FROM tasks t CROSS JOIN batch_functions f ON f.batch = ? AND f.number = t.function
LEFT JOIN results r ON r.task = t.id WHERE t.id BETWEEN ? AND ?
"""


def results_after(
    sql: sqlite3.Connection, column: str, value: object, owner: str | None, after: int, until: int
) -> list[Record]:
    """The next page of a batch's or a channel's results, in the order that they finished."""
    page, size = [], 0
    rows = sql.execute(_RESULTS.format(column=column), (value, after, until, owner, PAGE_ROWS))
    for sequence, batch, key, index, state, node, fault, digest, data, as_json in rows:
        result = {
            "sequence": sequence,
            "batch": f"b{batch}",
            "key": key,
            "index": index,
            "state": state,
            "node": node,
        }
        if fault:
            result["fault"] = json.loads(fault)
            size += len(fault)
        if data is not None:
            result["value"] = base64.b64encode(data).decode()
            size += len(data)
        if digest:
            result["large"] = True
        if as_json:
            result["json"] = True
        page.append(result)
        if size > PAGE_BYTES:
            break
    rows.close()
    return page


def printed_by(sql: sqlite3.Connection, first: int, last: int) -> dict[int, str]:
    """What each of these tasks printed, over all its attempts."""
    printed: defaultdict[int, str] = defaultdict(str)
    query = (
        "SELECT task, printed FROM attempts WHERE task BETWEEN ? AND ? AND printed NOT NULL ORDER BY task, id"
    )
    for task, text in sql.execute(query, (first, last)):
        printed[task] += text
    return printed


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
            for name in ("name", "owner", "policy", "size", "received", "finished", "budget")
        },
        "state": state,
        "waiting": unfinished - running,
        "running": running,
        **counts,
        "met": batch["met"],
        "missed": batch["missed"],
        "total_cost": sum(costs.values()),
        **costs,
    }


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
    query = f"SELECT task, {', '.join(HISTORY)} FROM attempts WHERE task BETWEEN ? AND ? ORDER BY task, id"
    for task, *values in sql.execute(query, (first, last)):
        histories[task].append(dict(zip(HISTORY, values, strict=True)))
    records = []
    for row in sql.execute(_TASKS, (batch["number"], first, last)):
        name = task_id(batch["number"], row["id"] - batch["first_task"])
        record = _task_record(name, row, histories.pop(row["id"], []))
        if row["state"] is None:
            record |= live.get(row["id"], {})
        records.append(record)
    return records


def _task_record(name: str, row: sqlite3.Row, history: list[Record]) -> Record:
    """Its times and sizes are those of the attempt that counted; its costs, of them all."""
    ran = [attempt for attempt in history if attempt["run_time"]]
    counted = next((a for a in reversed(ran) if a["node"] == row["node"]), ran[-1] if ran else {})
    error = error_line(json.loads(row["fault"])) if row["fault"] else None
    if error and row["node"] and not error.endswith(f"on node {row['node']}"):
        error += f" (on node {row['node']})"
    return {
        "id": name,
        "function": row["function"],
        "state": row["state"] or "waiting",
        "node": counted.get("node"),
        "tier": counted.get("tier"),
        "attempts": len(ran),
        "error": error,
        "deadline": row["deadline"],
        "qos": row["qos"],
        "penalty": row["penalty"],
        "work": row["work"],
        "required_tier": row["tier"],
        "on_late": row["on_late"],
        "memory": counted.get("memory", row["memory"]),
        "peak_memory": counted.get("peak_memory"),
        "input": counted.get("input", 0.0),
        "output": counted.get("output", 0.0),
        "start": counted.get("start"),
        "run_time": counted.get("run_time"),
        "response_time": row["response_time"],
        "predicted_response_time": row["predicted_response_time"],
        "met": None if row["met"] is None else bool(row["met"]),
        "computation_cost": sum((attempt["computation_cost"] for attempt in history), 0.0),
        "communication_cost": sum((attempt["communication_cost"] for attempt in history), 0.0),
        "violation_cost": row["violation_cost"] or 0.0,
        "history": history,
    }


def report(
    sql: sqlite3.Connection, batch: sqlite3.Row, live: Mapping[int, Record], present: list[Record]
) -> Record:
    """Its nodes are those that worked for it, as they were then, and the others that are present now."""
    nodes = {node["name"]: node for node in present}
    for name, figures in sql.execute(
        "SELECT name, figures FROM batch_nodes WHERE batch = ?", (batch["number"],)
    ):
        nodes[name] = json.loads(figures)
    tasks = task_records(sql, batch, live)
    data = summarise(
        batch["policy"], tasks, batch["plan_time"], nodes=[nodes[name] for name in sorted(nodes)]
    )
    return {"batch": batch_id(batch["number"]), **data}
