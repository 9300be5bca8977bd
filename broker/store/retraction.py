"""What becomes of a refuted guest's unchecked results."""

import json
import sqlite3
from collections import defaultdict

_FLAG = """
WITH RECURSIVE tainted (task) AS (
    SELECT task FROM results WHERE guest = ?
    UNION SELECT d.task FROM dependencies d JOIN tainted ON d.parent = tainted.task WHERE d.name NOT NULL
)
UPDATE results SET checked = 'suspect' WHERE task IN (SELECT task FROM tainted) AND state = 'succeeded'
"""
_OWN = """
SELECT task, batch, state, met, violation_cost, more FROM results JOIN tasks ON id = task
WHERE guest = ? AND batch IN (SELECT value FROM json_each(?))
AND NOT EXISTS (SELECT 1 FROM dependencies WHERE parent = results.task)
"""


def retract(sql: sqlite3.Connection, guest: str, batches: list[int]) -> dict[int, list[int]]:
    """Flag them all, with what was computed from them, and make those of these batches unfinished again.

    One that a later task depends on is only flagged, since that task may have had it already. Call inside a
    transaction. Returns the tasks that are to run again, by batch.
    """
    sql.execute(_FLAG, (guest,))
    sql.execute("UPDATE results SET checked = 'suspect' WHERE guest = ?", (guest,))
    again = defaultdict(list)
    for task, batch, state, met, violation, more in sql.execute(
        _OWN, (guest, json.dumps(batches))
    ).fetchall():
        again[batch].append(task)
        counts = f"{state} = {state} - 1, met = met - ?, missed = missed - ?"
        query = f"""UPDATE batches SET {counts}, violation_cost = violation_cost - ?, finished = NULL,
                    retracted = retracted + 1 WHERE number = ?"""
        sql.execute(query, (met == 1, met == 0, violation, batch))
        sql.execute("DELETE FROM results WHERE task = ?", (task,))
        sql.execute(
            "UPDATE attempts SET outcome = 'retracted' WHERE task = ? AND outcome = 'succeeded'", (task,)
        )
        options = json.dumps(json.loads(more or "{}") | {"verify": "always"})
        sql.execute("UPDATE tasks SET more = ? WHERE id = ?", (options, task))
    return again


def has_suspect_input(sql: sqlite3.Connection, task: int) -> bool:
    query = """SELECT 1 FROM dependencies d CROSS JOIN results r ON r.task = d.parent
               WHERE d.task = ? AND d.name NOT NULL AND r.checked = 'suspect'"""
    return sql.execute(query, (task,)).fetchone() is not None
