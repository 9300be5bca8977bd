"""Adding up the ledger: what each volunteer earned and each submitter spent."""

import math
import sqlite3
from collections import defaultdict

from broker.core.specs import DAY
from broker.model.report import Record
from broker.store.records import LEDGER_SUMS
from broker.store.retention import folded_until

_BY_PAIR = f"""
SELECT *, (SELECT provider FROM machines WHERE name = node) AS provider FROM (
    SELECT node, owner, {", ".join(f"sum({name}) AS {name}" for name in LEDGER_SUMS)} FROM ledger
    WHERE period >= ? AND period < ? AND owner = coalesce(?, owner) GROUP BY node, owner
)
"""


def _boundary(time: float | None, now: float) -> int | None:
    """Rounded down to the start of a row, so that periods which meet count each row once."""
    if time is None:
        return None
    step = DAY if time < folded_until(now) else 60
    return int(time // step * step)


def _sum(rows: list[sqlite3.Row]) -> Record:
    sums: Record = {name: math.fsum(row[name] for row in rows) for name in LEDGER_SUMS}
    counts = {name: int(sums[name]) for name in ("tasks", "attempts")}
    return sums | counts | {"amount": sums["computation_cost"] + sums["communication_cost"]}


def _earnings(account: Record) -> Record:
    """The price of energy is the operator's, so a volunteer gains nothing by overstating its watts."""
    less = {name: account[name] - account["energy_cost"] for name in ("computation_cost", "amount")}
    return account | less | {"energy_cost": 0.0}


def accounts(
    sql: sqlite3.Connection, since: float | None, until: float | None, owner: str | None, now: float
) -> Record:
    """With an owner, both sides cover that submitter's tasks alone."""
    since, until = _boundary(since, now), _boundary(until, now)
    rows = sql.execute(_BY_PAIR, (since or 0, math.inf if until is None else until, owner)).fetchall()

    def side(column: str, rented: tuple[bool, ...]) -> list[Record]:
        by_name = defaultdict(list)
        for row in (row for row in rows if bool(row["provider"]) in rented):
            by_name[row[column]].append(row)
        return [{"name": name, **_sum(by_name[name])} for name in sorted(by_name)]

    period = {"since": since, "until": until}
    return {
        **period,
        "volunteers": list(map(_earnings, side("node", (False,)))),
        "providers": list(map(_earnings, side("provider", (True,)))),
        "submitters": side("owner", (False, True)),
        "total": _sum(rows),
    }


def earned_between(
    sql: sqlite3.Connection, node: str, owner: str | None, since: int, until: int
) -> tuple[float, ...]:
    """A volunteer's tasks, run time, earnings and energy. With an owner, for that submitter alone."""
    query = """SELECT total(tasks), total(run_time),
               total(computation_cost + communication_cost - energy_cost), total(energy)
               FROM ledger WHERE period >= ? AND period < ? AND node = ? AND owner = coalesce(?, owner)"""
    return tuple(sql.execute(query, (since, until, node, owner)).fetchone())


def spent_by(sql: sqlite3.Connection, owner: str) -> float:
    query = "SELECT total(computation_cost + communication_cost) FROM ledger WHERE owner = ?"
    return float(sql.execute(query, (owner,)).fetchone()[0])
