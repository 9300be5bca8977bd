"""Writing down attempts and results, with the totals and the ledger that must agree with them."""

import json
import operator
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from broker.common.messages.attempts import Fault, blobs_of, fetched_name
from broker.core.commands import (
    CachedResult,
    Estimate,
    RecordAttempt,
    RecordDecision,
    RecordMachine,
    RecordPrinted,
    RecordResult,
    RecordStanding,
    Retract,
)
from broker.core.queries import NodeView
from broker.store import cache, machines
from broker.store.batches import StoredBatch, batch_of
from broker.store.blobs import Blobs
from broker.store.checkpoints import delete_checkpoint
from broker.store.database import insert_rows
from broker.store.retraction import has_suspect_input, note_confirmers, retract

Record = (
    RecordAttempt | RecordPrinted | RecordResult | RecordStanding | Retract | RecordMachine | RecordDecision
)
COUNTS = ("succeeded", "failed", "cancelled", "expired", "met", "missed")
TOTALS = (*COUNTS, "cached", "computation_cost", "communication_cost", "violation_cost")
ACCOUNTS = (
    *("tasks", "attempts", "run_time", "work", "computation_cost", "communication_cost"),
    *("energy", "energy_cost"),
)
LEDGER_SUMS = (*ACCOUNTS, "rent")

_ADD_TO_BATCH = f"""
UPDATE batches SET {", ".join(f"{name} = {name} + :{name}" for name in TOTALS)}, plan_time = :plan_time,
    finished = iif({" + ".join(f"{name} + :{name}" for name in COUNTS[:4])} = size, :now, NULL)
WHERE number = :number
"""
ADD_TO_LEDGER = f"""
INSERT INTO ledger (period, node, owner, {", ".join(ACCOUNTS)})
VALUES (?, ?, ?, {", ".join("?" * len(ACCOUNTS))})
ON CONFLICT (period, node, owner)
DO UPDATE SET {", ".join(f"{name} = {name} + excluded.{name}" for name in ACCOUNTS)}
"""


def error_line(fault: Fault) -> str:
    return f"{fault['type']}: {fault['message']}" if fault["message"] else fault["type"]


def figures(node: NodeView) -> dict[str, Any]:
    measured = {name: getattr(node, name) for name in ("mips", "memory", "round_trip", "bandwidth")}
    gpus = [gpu.figures() for gpu in node.spec.gpus]
    lent: dict[str, Any] = {
        "gpus": gpus,
        "data": sorted(node.spec.data),
        "resources": dict(node.spec.resources),
    }
    lent |= {} if node.spec.system == "linux" else {"system_name": node.spec.system}
    measured |= vars(node.power) | {name: value for name, value in lent.items() if value}
    return {"name": node.name, "tier": node.tier, "slots": node.slots, **measured, **vars(node.prices)}


def write_records(
    sql: sqlite3.Connection, blobs: Blobs, records: Sequence[Record], now: float
) -> set[StoredBatch]:
    """Call inside a transaction. Returns the batches that have new results."""
    with_results, start = set[StoredBatch](), 0
    for position, record in enumerate(records):
        if isinstance(record, Retract):  # it may take back a result that is among those before it
            with_results |= _write(sql, blobs, records[start:position], now)
            retract(sql, record.guest, [task.id for task in record.tasks])
            start = position + 1
    return with_results | _write(sql, blobs, records[start:], now)


def _write(sql: sqlite3.Connection, blobs: Blobs, records: Sequence[Record], now: float) -> set[StoredBatch]:
    attempts, results, printed = [], [], []
    totals: defaultdict[Any, Counter[str]] = defaultdict(Counter)
    accounts: defaultdict[tuple[Any, Any], list[float]] = defaultdict(lambda: [0] * len(ACCOUNTS))
    with_results = set()
    for record in records:
        if isinstance(record, RecordAttempt):
            attempts.append(_attempt_row(record))
            attempt = record.attempt
            node = attempt.slot.node
            account = accounts[attempt.task.batch, node]
            account[:] = map(operator.add, account, _account(record))
            continue
        if isinstance(record, RecordPrinted):
            printed.append((record.printed, record.printed_length, record.attempt))
            continue
        if isinstance(record, RecordStanding):
            guest = record.guest
            query = "UPDATE members SET streak = ?, confirmed = ?, refuted = ? WHERE credential = ?"
            sql.execute(query, (guest.streak, guest.confirmed, guest.refuted, guest.key))
            continue
        if isinstance(record, RecordMachine):
            machines.write(sql, record, now)
            continue
        if isinstance(record, RecordDecision):
            machines.write_decision(sql, record, now)
            continue
        assert isinstance(record, RecordResult)
        task = record.task
        outcome: Mapping[str, Any] = record.outcome or {}
        batch = batch_of(task)
        with_results.add(batch)
        total: Any = totals[task.batch]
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
        if record.answers or (task.checkpoint and record.state == "succeeded"):  # or else a retry has it
            delete_checkpoint(sql, blobs, task.id)
        fault = json.dumps(record.fault) if record.fault else None
        times = (record.response_time, task.predicted.when_sent, record.met, record.violation_cost)
        where = (None, task.id, batch.number, batch.channel, record.state, now)
        if cached := record.cached:
            total["cached"] += 1
            results.append((*where, cached.node, *times, None, *_reused(sql, record, cached)))
            continue
        is_entry = task.options.cache and record.state == "succeeded" and cache.is_reusable(outcome)
        results.append(
            (
                *where,
                record.node,
                *times,
                fault,
                digest,
                outcome.get("value"),
                task.predicted.at_acceptance,
                json.dumps(files) if files else None,
                "data" if outcome.get("data") and not batch.json else None,
                *_checks(sql, record),
                json.dumps(outcome["missed"]) if "missed" in outcome else None,
                None,
                cache.key_of(sql, task.id) if is_entry else None,
            )
        )
    insert_rows(sql, "attempts", attempts)
    insert_rows(sql, "results", results)
    if printed:
        sql.executemany("UPDATE attempts SET printed = ?, printed_length = ? WHERE id = ?", printed)
    _write_accounts(sql, accounts, now)
    for (running, _), account in accounts.items():
        total = totals[running]
        total["computation_cost"] += account[4]
        total["communication_cost"] += account[5]
    for running, total in totals.items():
        values = {name: total[name] for name in TOTALS}
        sql.execute(
            _ADD_TO_BATCH,
            {**values, "plan_time": running.plan_time, "now": now, "number": running.spec.number},
        )
    return with_results


def _write_accounts(
    sql: sqlite3.Connection, accounts: Mapping[tuple[Any, Any], list[float]], now: float
) -> None:
    """They are by batch and node. A loop of `submit` makes many batches that share a line of the ledger."""
    lines: dict[tuple[str, str], list[float]] = {}
    for (running, node), account in accounts.items():
        earlier = lines.get(line := (node.name, running.spec.owner))
        lines[line] = list(map(operator.add, earlier, account)) if earlier else account
    sql.executemany(ADD_TO_LEDGER, [(int(now // 60 * 60), *line, *sums) for line, sums in lines.items()])
    measured = {node: json.dumps(figures(NodeView.of(node))) for node in {node for _, node in accounts}}
    rows = [(running.spec.number, node.name, measured[node]) for running, node in accounts]
    sql.executemany("REPLACE INTO batch_nodes VALUES (?, ?, ?)", rows)


def _reused(sql: sqlite3.Connection, record: RecordResult, cached: CachedResult) -> tuple[Any, ...]:
    """The rest of its row. The guests that confirmed it may have been excluded since it was found."""
    task = record.task.id
    doubted = cached.confirmers and not note_confirmers(sql, task, set(cached.confirmers))
    checked = "suspect" if doubted or has_suspect_input(sql, task) else cached.checked
    value = (cached.digest, cached.value, None, cached.files, cached.encoding)
    return (*value, checked, None, cached.not_found, cached.task, cached.key)


def _checks(sql: sqlite3.Connection, record: RecordResult) -> tuple[str | None, str | None]:
    """How it was checked, and whose it is if it was not.

    What is computed from a suspect result is suspect, and so is what only excluded guests agree on.
    """
    task, checked, guest = record.task, None, None
    if answer := next((answer for answer in record.answers if answer.checked), None):
        checked = answer.checked
        guest = answer.guest.key if answer.guest and checked == "unchecked" else None
        agreed = [answer, *(one for one in record.answers if one.attempt.bill.verdict == "confirming")]
        guests = {one.guest.key for one in agreed if one.guest}
        if len(guests) == len(agreed) > 1 and not note_confirmers(sql, task.id, guests):
            return "suspect", None
    if task.spec.links.takes_inputs and record.state == "succeeded" and has_suspect_input(sql, task.id):
        return "suspect", guest
    return checked, guest


def _account(record: RecordAttempt) -> tuple[float, ...]:
    """In the order of `ACCOUNTS`. Run time counts once for each core."""
    attempt, bill = record.attempt, record.bill
    run_time = bill.run_time * attempt.task.options.cores
    counts = (record.outcome == "succeeded", run_time > 0, run_time, run_time * attempt.slot.node.mips)
    return (*counts, bill.computation_cost, bill.communication_cost, bill.energy, bill.energy_cost)


def _more(record: RecordAttempt) -> str | None:
    attempt, bill = record.attempt, record.bill
    interrupted = bill.suspensions or bill.starved or bill.unreachable
    if not (interrupted or attempt.resumes or record.differences or bill.cold):
        return None
    suspensions = [[start - attempt.task.received, length] for start, length in bill.suspensions]
    more: dict[str, object] = {
        "suspensions": suspensions,
        "resumed": bool(attempt.resumes),
        "differences": record.differences,
        "starved": bill.starved,
        "unreachable": bill.unreachable,
        "cold": bill.cold,
        "init_time": bill.init_time,
    }
    return json.dumps({name: value for name, value in more.items() if value})


def _attempt_row(record: RecordAttempt) -> tuple[Any, ...]:
    attempt, bill = record.attempt, record.bill
    task, node = attempt.task, attempt.slot.node
    return (
        attempt.id,
        task.id,
        node.name,
        node.tier,
        attempt.slot.number,
        record.outcome,
        int(bill.charged),
        attempt.sent - task.received,
        bill.start - task.received,
        bill.run_time,
        node.mips,
        node.round_trip,
        bill.memory,
        bill.peak_memory,
        bill.input,
        bill.output,
        bill.computation_cost,
        bill.communication_cost,
        json.dumps(attempt.choice) if attempt.choice else None,
        attempt.leader,
        error_line(record.fault) if record.fault else None,
        record.printed,
        record.printed_length,
        _more(record),
        bill.energy,
    )


def save_estimates(sql: sqlite3.Connection, estimates: set[Estimate], now: float) -> None:
    rows = [(estimate.key, now, json.dumps(estimate.dump())) for estimate in estimates]
    sql.executemany("REPLACE INTO estimates VALUES (?, ?, ?)", rows)


def stored_estimate(sql: sqlite3.Connection, key: str) -> dict[str, Any] | None:
    row = sql.execute("SELECT state FROM estimates WHERE key = ?", (key,)).fetchone()
    return dict(json.loads(row[0])) if row else None
