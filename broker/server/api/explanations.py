"""The route behind `broker explain`: finds a task's record and the comparison that placed it."""

import json
import sqlite3
from collections.abc import Container
from typing import Any

from fastapi import APIRouter

from broker.core.queries import Queries
from broker.model.report import Record, counted_attempt, format_seconds
from broker.server.api.context import Caller
from broker.server.reporting.explanation import explain
from broker.store import reports
from broker.store.batches import batch_id, find_task, task_id
from broker.store.dependencies import parents_of

router = APIRouter(prefix="/v1", tags=["batches"])


def _choice_of(queries: Queries, sql: sqlite3.Connection, attempt: int) -> tuple[Record | None, int | None]:
    """An attempt's own comparison, or else the attempt that it travelled with."""
    return queries.choice(attempt) or reports.choice_of(sql, attempt)


def _parents(running: Container[int], rows: list[sqlite3.Row], received: float) -> list[Record]:
    return [
        {
            "task": task_id(row["batch"], row["position"]),
            "function": row["function"],
            "state": row["state"] or ("running" if row["parent"] in running else "waiting"),
            "ended": row["finished"] and row["finished"] - received,
        }
        for row in rows
    ]


@router.get("/tasks/{task}/explanation")
async def explanation(context: Caller, task: str) -> dict[str, Any]:
    """In plain `lines`: why a task went where it did, why it still waits, or where its time went."""
    service = context.service
    sql, queries, views = service.database.sql, service.engine.queries, service.views
    for _ in range(3):
        row, index = find_task(sql, task, context.owner)
        live, number = views.task(row, index), row["first_task"] + index
        record = reports.task_records(sql, row, views.live_among(row, index, 1), index, 1)[0]
        if live or record["state"] != "waiting":
            break
        await service.engine.journal.settled()  # it may have ended a moment ago

    now, choice, leader = service.clock(), None, None
    if live and live.first_attempt is not None:
        choice, leader = _choice_of(queries, sql, live.first_attempt)
    elif live:
        choice = queries.compare_nodes(batch_id(row["number"]), number, now)
    elif (
        record["state"] != "waiting"
        and (counted := counted_attempt(record["history"], record["node"])) is not None
    ):
        choice, leader = _choice_of(queries, sql, reports.attempt_ids(sql, number)[counted])
    if leader is not None:
        choice = _choice_of(queries, sql, leader)[0]
    after = _parents(queries.running_tasks(), parents_of(sql, number), row["received"])
    told = explain(record, row["policy"], now - row["received"], choice, leader is not None, after)
    told["lines"] += _renting(row, views.renting(row), bool(service.settings.providers))
    return told


def _renting(batch: sqlite3.Row, now: str | None, has_providers: bool) -> list[str]:
    if not batch["max_rent"]:
        return ["No machine is rented for its batch, since that has no max_rent."] * has_providers
    earlier = (one for one in json.loads(batch["rent_decisions"] or "[]") if one["why"] != now)
    lines = [f"Renting, after {format_seconds(one['time'])}: {one['why']}." for one in earlier]
    return lines + [f"Renting, now: {now}."] * bool(now)
