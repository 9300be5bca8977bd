"""The rows of rented machines, and what they have cost."""

import json
import secrets
import sqlite3
from typing import Any

from broker.core.commands import RecordDecision, RecordMachine, StartMachine
from broker.core.specs import DAY, MachineSpec, PayerSpec
from broker.model.report import Record
from broker.store.database import Database
from broker.store.members import Members

MOST_DECISIONS = 20  # of one batch
TAG, NEXT_NUMBER = "machine_tag", "next_machine"
_ADD_RENT = """
INSERT INTO ledger (
    period, node, owner, rent, tasks, attempts, run_time, work, computation_cost, communication_cost
) VALUES (?, ?, ?, ?, 0, 0, 0, 0, 0, 0)
ON CONFLICT (period, node, owner) DO UPDATE SET rent = rent + excluded.rent
"""


def tag_of(database: Database) -> str:
    """It is in the name of each of this broker's machines, and of no other's."""
    if (tag := database.get(TAG)) is None:
        database.set(TAG, tag := secrets.token_hex(4))
    return str(tag)


def add(database: Database, asked: StartMachine, settings: str) -> None:
    """Call inside a transaction."""
    columns = "name, provider, settings, price, batch, owner, asked, paid_until, ends_at, latest"
    whose = (
        asked.name,
        asked.provider.name,
        settings,
        asked.provider.price,
        asked.payer.id,
        asked.payer.owner,
    )
    times = (asked.asked, asked.asked, asked.ends_at, asked.latest)
    database.sql.execute(f"INSERT INTO machines ({columns}) VALUES ({', '.join('?' * 10)})", whose + times)
    database.set(NEXT_NUMBER, int(asked.name.rpartition("-")[2]) + 1)


def dismiss(sql: sqlite3.Connection, name: str, reason: str | None) -> None:
    """Its volunteer can never join again, and so ends itself. Call inside a transaction."""
    sql.execute("UPDATE machines SET reason = coalesce(reason, ?) WHERE name = ?", (reason, name))
    own = "SELECT secret_hash FROM invitations WHERE machine = ?"
    sql.execute(f"DELETE FROM members WHERE invitation IN ({own})", (name,))
    sql.execute("DELETE FROM invitations WHERE machine = ?", (name,))


def write(sql: sqlite3.Connection, record: RecordMachine, now: float) -> None:
    query = """UPDATE machines SET batch = ?, owner = ?, began = ?, joined = ?, paid_until = ?, ends_at = ?,
               ended = ?, rent = rent + ?, settings = iif(?, NULL, settings) WHERE name = ?"""
    times = (record.began, record.joined, record.paid_until, record.ends_at)
    rent, ended = sum(part for _, part in record.charges), record.ended
    sql.execute(query, (record.payer.id, record.payer.owner, *times, ended, rent, ended, record.name))
    for payer, part in record.charges:
        sql.execute("UPDATE batches SET rent = rent + ? WHERE number = ?", (part, int(payer.id[1:])))
        sql.execute(_ADD_RENT, (int(now // 60 * 60), record.name, payer.owner, part))
    if ended:
        dismiss(sql, record.name, None)


def write_decision(sql: sqlite3.Connection, record: RecordDecision, now: float) -> None:
    number = int(record.batch.id[1:])
    row = sql.execute("SELECT rent_decisions FROM batches WHERE number = ?", (number,)).fetchone()
    kept = json.loads(row[0] or "[]") if row else []
    if not kept or kept[-1]["why"] != record.why:
        kept.append({"time": now - record.batch.received, "why": record.why})
        if len(kept) > MOST_DECISIONS:
            del kept[MOST_DECISIONS // 2]
        sql.execute("UPDATE batches SET rent_decisions = ? WHERE number = ?", (json.dumps(kept), number))


def living(sql: sqlite3.Connection) -> list[sqlite3.Row]:
    return sql.execute("SELECT * FROM machines WHERE NOT ended").fetchall()


def reopen(sql: sqlite3.Connection, name: str, settings: str, reason: str) -> sqlite3.Row | None:
    """One that had been taken never to have existed."""
    query = (
        "UPDATE machines SET ended = 0, settings = ?, reason = ? WHERE name = ? AND ended AND began IS NULL"
    )
    if not sql.execute(query, (settings, reason, name)).rowcount:
        return None
    row: sqlite3.Row = sql.execute("SELECT * FROM machines WHERE name = ?", (name,)).fetchone()
    return row


def spec_of(sql: sqlite3.Connection, members: Members, row: sqlite3.Row) -> MachineSpec:
    query = "SELECT max_rent, rent FROM batches WHERE number = ?"
    max_rent, rent = sql.execute(query, (int(row["batch"][1:]),)).fetchone() or (0.0, 0.0)
    payer = PayerSpec(row["batch"], row["owner"], max_rent, members.allowance(row["owner"]).max_rent, rent)
    times = (row[name] for name in ("asked", "ends_at", "latest", "paid_until", "began", "joined", "reason"))
    return MachineSpec(row["name"], row["provider"], row["price"], payer, *times)


def rent_by_owner(sql: sqlite3.Connection) -> dict[str, float]:
    query = "SELECT ledger.owner, total(ledger.rent) FROM ledger WHERE rent GROUP BY 1"
    return dict(map(tuple, sql.execute(query)))


def rent_by_provider(sql: sqlite3.Connection) -> dict[str, float]:
    return dict(map(tuple, sql.execute("SELECT provider, total(rent) FROM machines GROUP BY 1")))


def rent_of_last_day(sql: sqlite3.Connection, now: float) -> list[tuple[str, float, float]]:
    """For each provider and minute, oldest first."""
    query = """SELECT provider, period, total(ledger.rent) FROM ledger CROSS JOIN machines ON name = node
               WHERE period >= ? AND ledger.rent GROUP BY period, provider ORDER BY period"""
    return list(map(tuple, sql.execute(query, (now - DAY - 60,))))


def listed(sql: sqlite3.Connection, owner: str | None, most_ended: int) -> list[Record]:
    """All that are there, and the last that have ended; the newest first."""
    query = (
        "SELECT rowid, * FROM machines WHERE {} AND owner = coalesce(?, owner) ORDER BY rowid DESC LIMIT ?"
    )
    rows = [
        *sql.execute(query.format("NOT ended"), (owner, -1)),
        *sql.execute(query.format("ended"), (owner, most_ended)),
    ]
    return list(map(_record, sorted(rows, key=lambda row: -row[0])))


def _record(row: sqlite3.Row) -> dict[str, Any]:
    return {
        **{key: row[key] for key in ("name", "provider", "batch", "owner", "asked", "began", "joined")},
        "ended": row["paid_until"] if row["ended"] else None,
        "ends_by": None if row["ended"] else row["ends_at"],
        "life": 0.0 if row["began"] is None else row["paid_until"] - row["began"],
        "price_per_hour": round(row["price"] * 3600, 9),
        "rent": row["rent"],
        "reason": row["reason"],
    }
