"""What becomes of a refuted guest's unchecked results, and of those that only excluded guests confirmed."""

import json
import sqlite3

from broker.core.queries import EXCLUDED_AFTER
from broker.core.specs import DAY

_TRUSTED_CONFIRMER = f"""
SELECT 1 FROM confirmations c LEFT JOIN members m ON m.credential = c.guest
WHERE c.task = {{task}} AND coalesce(m.refuted, 0) < {EXCLUDED_AFTER}
"""
_FLAG = f"""
WITH RECURSIVE tainted (task) AS (
    SELECT task FROM results WHERE guest = :guest
    UNION SELECT task FROM confirmations own WHERE guest = :guest
        AND NOT EXISTS ({_TRUSTED_CONFIRMER.format(task="own.task")})
    UNION SELECT d.task FROM dependencies d JOIN tainted ON d.parent = tainted.task WHERE d.name NOT NULL
)
UPDATE results SET checked = 'suspect'
WHERE task IN (SELECT task FROM tainted) AND (state = 'succeeded' OR checked NOT NULL)
"""
# The row is that of the result's minute, or of its day once the minutes have been folded.
_UNCOUNT = f"""
UPDATE ledger SET tasks = tasks - 1 WHERE node = :node AND owner = :owner AND period = (
    SELECT max(period) FROM ledger WHERE node = :node AND owner = :owner AND tasks > 0
    AND period IN (:minute, :minute - :minute % {DAY}))
"""
_OWN = """
SELECT task, batch, state, r.met, r.violation_cost, more, node, owner, r.finished, reused
FROM results r JOIN tasks ON id = task JOIN batches ON number = batch
WHERE task IN (SELECT value FROM json_each(?))
"""


def retract(sql: sqlite3.Connection, guest: str, tasks: list[int]) -> None:
    """Flag them all, with what was computed from them, and make these tasks unfinished again.

    Call inside a transaction.
    """
    sql.execute(_FLAG, {"guest": guest})
    rows = sql.execute(_OWN, (json.dumps(tasks),)).fetchall()
    for task, batch, state, met, violation, more, node, owner, finished, reused in rows:
        if state == "succeeded" and not reused:
            sql.execute(_UNCOUNT, {"node": node, "owner": owner, "minute": int(finished // 60 * 60)})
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


def note_confirmers(sql: sqlite3.Connection, task: int, guests: set[str]) -> bool:
    """Record the guests on whose word alone a result is accepted. Returns whether any is not excluded."""
    sql.executemany("INSERT OR IGNORE INTO confirmations VALUES (?, ?)", [(task, key) for key in guests])
    return sql.execute(_TRUSTED_CONFIRMER.format(task="?"), (task,)).fetchone() is not None


def has_suspect_input(sql: sqlite3.Connection, task: int) -> bool:
    query = """SELECT 1 FROM dependencies d CROSS JOIN results r ON r.task = d.parent
               WHERE d.task = ? AND d.name NOT NULL AND r.checked = 'suspect'"""
    return sql.execute(query, (task,)).fetchone() is not None
