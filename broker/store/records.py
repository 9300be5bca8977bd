"""Writing down attempts and results, with the totals and the ledger that must agree with them."""

import json
import operator
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, cast

from broker.common.messages.jobs import Fault, blobs_of, fetched_name
from broker.core.commands import RecordAttempt, RecordPrinted, RecordResult, RecordStanding
from broker.core.estimator import Estimate
from broker.core.model import Attempt, Node
from broker.store.batches import StoredBatch
from broker.store.blobs import Blobs
from broker.store.checkpoints import delete_checkpoint
from broker.store.database import Database, insert_rows
from broker.store.retraction import has_suspect_input

Record = RecordAttempt | RecordPrinted | RecordResult | RecordStanding
COUNTS = ("succeeded", "failed", "cancelled", "expired", "met", "missed")
TOTALS = (*COUNTS, "computation_cost", "communication_cost", "violation_cost")
ACCOUNTS = (
    *("tasks", "attempts", "run_time", "work", "computation_cost", "communication_cost"),
    *("energy", "energy_cost"),
)

_INTERRUPTED = Fault(type="Interrupted", message="the broker stopped while it ran", traceback="")
_ADD_TO_BATCH = f"""
UPDATE batches SET {", ".join(f"{name} = {name} + :{name}" for name in TOTALS)}, plan_time = :plan_time,
    finished = iif({" + ".join(f"{name} + :{name}" for name in COUNTS[:4])} = size, :now, NULL)
WHERE number = :number
"""
_ADD_TO_LEDGER = f"""
INSERT INTO ledger VALUES (?, ?, ?, {", ".join("?" * len(ACCOUNTS))})
ON CONFLICT (period, node, owner)
DO UPDATE SET {", ".join(f"{name} = {name} + excluded.{name}" for name in ACCOUNTS)}
"""


def error_line(fault: Fault) -> str:
    return f"{fault['type']}: {fault['message']}" if fault["message"] else fault["type"]


def figures(node: Node) -> dict[str, Any]:
    measured = {name: getattr(node, name) for name in ("mips", "memory", "round_trip", "bandwidth")}
    measured |= vars(node.power)
    return {"name": node.name, "tier": node.tier, "slots": node.slot_count, **measured, **vars(node.prices)}


def write_records(
    sql: sqlite3.Connection, blobs: Blobs, records: Sequence[Record], now: float
) -> set[StoredBatch]:
    """Call inside a transaction. Returns the batches that have new results."""
    attempts, results, printed = [], [], []
    totals: defaultdict[Any, Counter[str]] = defaultdict(Counter)
    accounts: defaultdict[tuple[Any, Node], list[float]] = defaultdict(lambda: [0] * len(ACCOUNTS))
    with_results = set()
    for record in records:
        if isinstance(record, RecordAttempt):
            attempts.append(_attempt_row(record))
            attempt = record.attempt
            node = attempt.slot.node
            account = accounts[attempt.task.batch, node]
            account[:] = map(operator.add, account, _account(attempt))
            continue
        if isinstance(record, RecordPrinted):
            printed.append((record.printed, record.printed_length, record.attempt))
            continue
        if isinstance(record, RecordStanding):
            guest = record.guest
            query = "UPDATE members SET streak = ?, confirmed = ?, refuted = ? WHERE credential = ?"
            sql.execute(query, (guest.streak, guest.confirmed, guest.refuted, guest.key))
            continue
        task = record.task
        outcome: Mapping[str, Any] = record.outcome or {}
        batch = cast(StoredBatch, task.batch)
        with_results.add(batch)
        total: Any = totals[batch]
        total[record.state] += 1
        if record.met is not None:
            total["met" if record.met else "missed"] += 1
        total["violation_cost"] += record.violation_cost
        if end := record.batch_end:
            query = "UPDATE batches SET finish_time = ?, lateness_cost = ? WHERE number = ?"
            sql.execute(query, (end.finish_time, end.lateness_cost, batch.number))
        digest, files = outcome.get("digest"), outcome.get("files")
        if record.outcome and (digest or files):
            for own, size in blobs_of(record.outcome).items():
                blobs.adopt(blobs.incoming / fetched_name("result", outcome["id"], own), own, size)
            uses = [(batch.number, file[0]) for file in files or ()]
            sql.executemany("INSERT OR IGNORE INTO blob_uses VALUES (?, ?)", uses)
        if task.checkpoint:
            delete_checkpoint(sql, blobs, task.id)
        fault = json.dumps(record.fault) if record.fault else None
        times = (record.response_time, task.predicted_response, record.met, record.violation_cost)
        where = (None, task.id, batch.number, batch.channel, record.state, now, record.node)
        results.append(
            (
                *where,
                *times,
                fault,
                digest,
                outcome.get("value"),
                task.predicted_at_acceptance,
                json.dumps(files) if files else None,
                "data" if outcome.get("data") and not batch.json else None,
                *_checks(sql, record),
            )
        )
    insert_rows(sql, "attempts", attempts)
    insert_rows(sql, "results", results)
    if printed:
        sql.executemany("UPDATE attempts SET printed = ?, printed_length = ? WHERE id = ?", printed)
    for (batch, node), account in accounts.items():
        total = totals[batch]
        total["computation_cost"] += account[4]
        total["communication_cost"] += account[5]
        sql.execute(_ADD_TO_LEDGER, (int(now // 60 * 60), node.name, batch.owner, *account))
        sql.execute(
            "REPLACE INTO batch_nodes VALUES (?, ?, ?)", (batch.number, node.name, json.dumps(figures(node)))
        )
    for batch, total in totals.items():
        values = {name: total[name] for name in TOTALS}
        sql.execute(
            _ADD_TO_BATCH, {**values, "plan_time": batch.plan_time, "now": now, "number": batch.number}
        )
    return with_results


def _checks(sql: sqlite3.Connection, record: RecordResult) -> tuple[str | None, str | None]:
    """How it was checked, and whose it is if it was not.

    What is computed from a suspect result is suspect.
    """
    task = record.task
    if task.inputs and record.state == "succeeded" and has_suspect_input(sql, task.id):
        return "suspect", None
    for answer in record.answers:
        if answer.checked:
            return (
                answer.checked,
                answer.guest.key if answer.guest and answer.checked == "unchecked" else None,
            )
    return None, None


def _account(attempt: Attempt) -> tuple[float, ...]:
    """In the order of `ACCOUNTS`. Run time counts once for each core."""
    run_time = attempt.run_time * attempt.task.wants.cores
    won = (attempt.verdict or attempt.ending) == "succeeded"
    counts = (won, run_time > 0, run_time, run_time * attempt.slot.node.mips)
    return (
        *counts,
        attempt.computation_cost,
        attempt.communication_cost,
        attempt.energy,
        attempt.energy_cost,
    )


def save_running(database: Database, attempts: list[Attempt]) -> None:
    """What these have cost so far, for `bill_interrupted`, should the broker be killed."""
    rows = []
    for attempt in attempts:
        batch = cast(StoredBatch, attempt.task.batch)
        row = _attempt_row(RecordAttempt(attempt, _INTERRUPTED, None))
        rows.append([batch.number, batch.owner, row, _account(attempt)])
    database.set("running", rows)


def bill_interrupted(database: Database, now: float) -> None:
    """Record the attempts that were running when the broker last stopped, as far as it had seen them run."""
    if not (running := database.get("running")):
        return
    with database.transaction() as sql:
        for batch, owner, row, account in running:
            if sql.execute(
                f"INSERT OR IGNORE INTO attempts VALUES ({', '.join('?' * len(row))})", row
            ).rowcount:
                sql.execute(_ADD_TO_LEDGER, (int(now // 60 * 60), row[2], owner, *account))
                costs = "computation_cost = computation_cost + ?, communication_cost = communication_cost + ?"
                sql.execute(f"UPDATE batches SET {costs} WHERE number = ?", (*account[4:6], batch))
        database.set("running", [])


def _more(record: RecordAttempt) -> str | None:
    attempt = record.attempt
    if not (attempt.suspensions or attempt.resumes or record.differences):
        return None
    suspensions = [[start - attempt.task.received, length] for start, length in attempt.suspensions]
    more = {"suspensions": suspensions, "resumed": bool(attempt.resumes), "differences": record.differences}
    return json.dumps({name: value for name, value in more.items() if value})


def _attempt_row(record: RecordAttempt) -> tuple[Any, ...]:
    attempt = record.attempt
    task, node = attempt.task, attempt.slot.node
    return (
        attempt.id,
        task.id,
        node.name,
        node.tier,
        attempt.slot.number,
        attempt.verdict or attempt.ending,
        int(attempt.charged),
        attempt.sent - task.received,
        attempt.start - task.received,
        attempt.run_time,
        node.mips,
        node.round_trip,
        attempt.billed_memory,
        attempt.peak_memory,
        attempt.input,
        attempt.output,
        attempt.computation_cost,
        attempt.communication_cost,
        json.dumps(attempt.choice) if attempt.choice else None,
        attempt.leader,
        error_line(record.fault) if record.fault else None,
        record.printed,
        record.printed_length,
        _more(record),
        attempt.energy,
    )


def save_estimates(sql: sqlite3.Connection, estimates: set[Estimate], now: float) -> None:
    rows = [(estimate.key, now, json.dumps(estimate.dump())) for estimate in estimates]
    sql.executemany("REPLACE INTO estimates VALUES (?, ?, ?)", rows)


def restore_estimate(sql: sqlite3.Connection, estimate: Estimate) -> None:
    if row := sql.execute("SELECT state FROM estimates WHERE key = ?", (estimate.key,)).fetchone():
        estimate.restore(json.loads(row[0]))


def next_attempt(sql: sqlite3.Connection) -> int:
    return int(sql.execute("SELECT coalesce(max(id), 0) + 1 FROM attempts").fetchone()[0])
