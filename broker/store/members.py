"""Who may use the broker: invitations, enrolled volunteers and submitters. Secrets are kept as hashes."""

import contextlib
import hashlib
import hmac
import json
import math
import secrets
import sqlite3
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from broker.common.text.names import NAME_RULE, is_name
from broker.common.text.spelling import quote
from broker.core.queries import EXCLUDED_AFTER
from broker.model.members import Contact, Volunteer
from broker.model.refusals import Conflict, DiskFull, Invalid, KeyEnrolled, NotFound, Unauthorised
from broker.store.database import Database

OPERATOR = "operator"
WITHDRAWN = -1  # as the uses that an invitation has left
ASK_AGAIN = "ask the broker's operator for a new one"


_TICKET_NAME = "'ticket-' || substr(secret_hash, 1, 8)"


class Allowance(NamedTuple):
    """What a submitter may take."""

    share: float = 1.0
    max_tasks: int | None = None  # unfinished at once
    max_spend: float | None = None  # on computation and communication, in all
    max_rent: float = 0.0  # in all


def _hash(secret: str) -> str:
    """Secrets are long and random, so a fast hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Members:
    """The rows of invitations, volunteers and submitters."""

    def __init__(self, database: Database, clock: Callable[[], float], operator_token: str) -> None:
        self._database, self._sql, self._clock = database, database.sql, clock
        self._operator = _hash(operator_token)

    def _expiry(self, lifetime: float | None) -> float | None:
        return None if lifetime is None else self._clock() + lifetime

    def _has_expired(self, row: sqlite3.Row) -> bool:
        return row["expires"] is not None and row["expires"] < self._clock()

    def invite_volunteers(
        self,
        tier: str | None,
        caps: dict[str, float],
        lifetime: float | None,
        uses: int,
        joins_per_hour: int | None = None,
        machine: str | None = None,
    ) -> str:
        """With a rate of joins, the ticket is for guests. With a `machine`, it gives that name."""
        secret = secrets.token_urlsafe(18)
        values = (_hash(secret), tier, json.dumps(caps), self._expiry(lifetime), uses)
        guests = (joins_per_hour is not None, joins_per_hour)
        self._sql.execute(
            "INSERT INTO invitations VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*values, *guests, machine)
        )
        return secret

    def invite_submitter(
        self, name: str | None, lifetime: float | None, allowance: Allowance
    ) -> tuple[str, str]:
        """Returns their name and token. A name is never given out twice, since batches belong to it."""
        taken = {row[0] for row in self._sql.execute("SELECT name FROM members")} | {OPERATOR}
        if name is None:
            name = next(f"submitter-{n}" for n in range(1, len(taken) + 1) if f"submitter-{n}" not in taken)
        elif not is_name(name):
            raise Invalid(f"{quote(name)} cannot be a name: {NAME_RULE}")
        elif name in taken:
            raise Conflict(f"the name {name} has been used already; choose another")
        token = secrets.token_urlsafe(24)
        values = (_hash(token), name, self._expiry(lifetime), *allowance)
        columns = "credential, name, role, expires, share, max_tasks, max_spend, max_rent"
        self._sql.execute(
            f"INSERT INTO members ({columns}) VALUES (?, ?, 'submitter', ?, ?, ?, ?, ?)", values
        )
        return name, token

    def may_submit(self, name: str) -> bool:
        query = """SELECT 1 FROM members WHERE name = ? AND role = 'submitter' AND NOT revoked
                   AND coalesce(expires > ?, 1)"""
        return name == OPERATOR or self._sql.execute(query, (name, self._clock())).fetchone() is not None

    def allowance(self, name: str) -> Allowance:
        if name == OPERATOR:
            return Allowance(max_rent=math.inf)
        query = "SELECT share, max_tasks, max_spend, max_rent FROM members WHERE name = ? AND NOT revoked"
        row = self._sql.execute(query, (name,)).fetchone()
        return Allowance(*row) if row else Allowance()

    def listed(self) -> dict[str, list[dict[str, Any]]]:
        """The volunteers and submitters who have not been revoked, and the tickets that could admit more."""

        def rows(query: str, *values: object) -> list[dict[str, Any]]:
            found = list(map(dict, self._sql.execute(query, values)))
            return [row | {"guest": bool(row["guest"])} if "guest" in row else row for row in found]

        return {
            "volunteers": rows(
                f"""SELECT name, tier, {_TICKET_NAME} AS ticket, guest, streak, confirmed, refuted,
                        "release", system, address, last_seen, refused
                    FROM members JOIN invitations ON secret_hash = invitation
                    WHERE NOT revoked ORDER BY name"""
            ),
            "submitters": rows(
                """SELECT name, share, max_tasks, max_spend, max_rent, expires FROM members
                   WHERE role = 'submitter' AND NOT revoked ORDER BY name"""
            ),
            "tickets": rows(
                f"""SELECT {_TICKET_NAME} AS name, tier, uses_left, expires, guest FROM invitations
                    WHERE uses_left > 0 AND coalesce(expires >= ?, 1) AND machine IS NULL ORDER BY expires""",
                self._clock(),
            ),
        }

    def note_contact(self, name: str, contact: Contact, refused: str | None) -> None:
        query = """UPDATE members SET "release" = ?, system = ?, address = ?, refused = ?, last_seen = ?
                   WHERE name = ? AND NOT revoked"""
        with contextlib.suppress(sqlite3.OperationalError):  # a full disk keeps nobody out
            self._sql.execute(query, (*contact, refused, self._clock(), name))

    def note_seen(self, names: Iterable[str], ago: float = 0.0) -> None:
        query = "UPDATE members SET last_seen = ? WHERE name = ? AND NOT revoked"
        with contextlib.suppress(sqlite3.OperationalError), self._database.transaction() as sql:
            sql.executemany(query, ((self._clock() - ago, name) for name in names))

    def caller(self, token: str) -> str:
        """The name behind a bearer token."""
        hashed = _hash(token)
        if hmac.compare_digest(hashed, self._operator):
            return OPERATOR
        query = "SELECT * FROM members WHERE credential = ? AND role = 'submitter'"
        row = self._sql.execute(query, (hashed,)).fetchone()
        if row is None:
            raise Unauthorised(f"the broker does not know this ticket or token; {ASK_AGAIN}")
        if row["revoked"]:
            raise Unauthorised(f"this ticket has been revoked; {ASK_AGAIN}")
        if self._has_expired(row):
            raise Unauthorised(f"this ticket has expired; {ASK_AGAIN}")
        return str(row["name"])

    def _invitation(self, secret: str) -> sqlite3.Row | None:
        query = "SELECT * FROM invitations WHERE secret_hash = ?"
        row: sqlite3.Row | None = self._sql.execute(query, (_hash(secret),)).fetchone()
        return row

    def downloader(self, secret: str) -> str:
        """The name behind a volunteer's ticket, or behind any other token."""
        if self._invitation(secret) is None:
            return self.caller(secret)
        self.check_invitation(secret)
        return ""

    def check_invitation(self, secret: str) -> bool:
        row = self._invitation(secret)
        if row is None:
            raise Unauthorised(f"the broker does not know this ticket; {ASK_AGAIN}")
        if row["uses_left"] == WITHDRAWN:
            raise Unauthorised(f"this ticket has been withdrawn; {ASK_AGAIN}")
        if row["uses_left"] <= 0:
            raise Unauthorised(f"this ticket is spent: it has been used as often as it allows; {ASK_AGAIN}")
        if self._has_expired(row):
            raise Unauthorised(f"this ticket has expired; {ASK_AGAIN}")
        if most := row["joins_per_hour"]:
            query = "SELECT count(*) FROM members WHERE invitation = ? AND joined > ?"
            if self._sql.execute(query, (row["secret_hash"], self._clock() - 3600)).fetchone()[0] >= most:
                raise Unauthorised(f"this ticket admits {most:,} an hour, and has done so; try again later")
        return bool(row["guest"])

    def volunteer(self, fingerprint: str) -> Volunteer | None:
        """None for a key that was never enrolled."""
        row = self._sql.execute(
            "SELECT * FROM members JOIN invitations ON secret_hash = invitation WHERE credential = ?",
            (fingerprint,),
        ).fetchone()
        if row and row["revoked"]:
            raise Unauthorised(
                f"volunteer {row['name']} has been revoked; it needs a new ticket to join again"
            )
        if row is None:
            return None
        if row["refuted"] >= EXCLUDED_AFTER:
            raise Unauthorised(
                f"guest {row['name']} is excluded: {row['refuted']} of its results were refuted"
            )
        standing = (row["streak"], row["confirmed"], row["refuted"])
        known = (bool(row["guest"]), fingerprint, row["invitation"], standing)
        return Volunteer(row["name"], row["tier"], json.loads(row["caps"]), *known)

    def enrol(self, secret: str, fingerprint: str, wanted: str, insisted: bool) -> Volunteer:
        """Spend one use of an invitation. A name that was not insisted on is numbered if it is taken."""
        if not is_name(wanted):
            raise Invalid(f"{quote(wanted)} cannot be a name: {NAME_RULE}")
        try:
            return self._enrol(secret, fingerprint, wanted, insisted)
        except sqlite3.OperationalError as error:
            raise DiskFull(f"the broker cannot write to its store ({error}); try again later") from None

    def _enrol(self, secret: str, fingerprint: str, wanted: str, insisted: bool) -> Volunteer:
        with self._database.transaction() as sql:
            self.check_invitation(secret)
            if row := sql.execute(
                "SELECT refuted FROM members WHERE credential = ?", (fingerprint,)
            ).fetchone():
                if row[0] >= EXCLUDED_AFTER:
                    self.volunteer(fingerprint)
                raise KeyEnrolled("this key has been enrolled before")
            if (invitation := self._invitation(secret)) and invitation["machine"]:
                wanted, insisted = invitation["machine"], True
            elif (tag := self._database.get("machine_tag")) and f"-{tag}" in wanted:
                raise Conflict(f"the name {wanted} is like those of rented machines; choose another --name")
            query = "SELECT name FROM members WHERE NOT revoked OR role = 'submitter'"
            taken = {row[0] for row in sql.execute(query)} | {OPERATOR}
            if wanted in taken and insisted:
                raise Conflict(
                    f"the name {wanted} is taken; choose another --name, or have the operator free it with "
                    f"`broker revoke {wanted}`"
                )
            names = [wanted, *(f"{wanted[:50]}-{n}" for n in range(2, len(taken) + 2))]
            name = next(name for name in names if name not in taken)
            sql.execute(
                "UPDATE invitations SET uses_left = uses_left - 1 WHERE secret_hash = ?", (_hash(secret),)
            )
            values = (fingerprint, name, _hash(secret), self._clock())
            sql.execute(
                """INSERT INTO members (credential, name, role, invitation, joined)
                   VALUES (?, ?, 'volunteer', ?, ?)""",
                values,
            )
        enrolled = self.volunteer(fingerprint)
        assert enrolled
        return enrolled

    def revoke(self, name: str) -> str:
        """Returns their role. A member's ticket is spent too, or it could enrol a new key with it.

        A guest's is not, since it is public, and others may be about to use it.
        """
        with self._database.transaction() as sql:
            query = "SELECT role, invitation FROM members WHERE name = ? AND NOT revoked"
            row = sql.execute(query, (name,)).fetchone()
            if row is None:
                query = f"UPDATE invitations SET uses_left = ? WHERE {_TICKET_NAME} = ? AND uses_left > 0"
                if sql.execute(query, (WITHDRAWN, name)).rowcount:
                    return "ticket"
                raise NotFound(f"there is no volunteer, submitter or unused ticket named {quote(name)}")
            sql.execute("UPDATE members SET revoked = 1 WHERE name = ?", (name,))
            sql.execute(
                "UPDATE invitations SET uses_left = 0 WHERE secret_hash = ? AND NOT guest",
                (row["invitation"],),
            )
        return str(row["role"])
