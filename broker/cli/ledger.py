"""`broker ledger`."""

import contextlib
import csv
import re
import sys
import time
from datetime import UTC, datetime
from typing import Annotated

import typer

from broker.cli.output import connect, print_table
from broker.cli.report_csv import cell
from broker.common.errors import InputError
from broker.common.programs.commands import AsJson, print_json
from broker.common.text import units
from broker.common.text.spelling import quote
from broker.model.report import Record, format_cost, format_seconds

MONEY = ("computation_cost", "communication_cost", "amount")
FIGURES = ("tasks", "attempts", "run_time", "work", *MONEY, "energy", "energy_cost", "rent")
SIDES = {"volunteer": "Earned", "submitter": "Spent"}


def moment(flag: str, text: str) -> float:
    """A month, a date or a time, in UTC unless it names a zone; or a duration, counted back from now."""
    text = text.strip()
    with contextlib.suppress(ValueError, OverflowError):
        when = datetime.fromisoformat(f"{text}-01" if re.fullmatch(r"\d{4}-\d\d", text) else text)
        return max(when.replace(tzinfo=when.tzinfo or UTC).timestamp(), 0.0)
    if not text.isdecimal():  # 2026 could be a year or a number of seconds
        with contextlib.suppress(InputError):
            return max(time.time() - units.seconds(text), 0.0)
    raise InputError(
        f"{flag}: {quote(text)} is not a time; write 2026-03, 2026-03-01, 2026-03-01T09:00 or 7d"
    )


def _print_csv(accounts: Record) -> None:
    print(",".join(["role", "name", *FIGURES]))
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for role in (*SIDES, "provider"):
        for account in accounts.get(f"{role}s", ()):
            writer.writerow([role, cell(account["name"]), *(account.get(figure, 0.0) for figure in FIGURES)])


def _row(account: Record) -> list[str]:
    work = [f"{account['tasks']:,}", format_seconds(account["run_time"]), f"{account['work']:,.0f}"]
    energy = units.format_energy(account["energy"])
    return [account["name"], *work, energy, *(format_cost(account[cost]) for cost in MONEY)]


def _print_tables(accounts: Record) -> None:
    period = "".join(
        f" {end} {datetime.fromtimestamp(accounts[end], UTC):%Y-%m-%d %H:%M} UTC"
        for end in ("since", "until")
        if accounts[end] is not None
    )
    if not accounts["submitters"]:
        return print(f"No work is on record{period}.")
    print(f"All work{period or ' on record'}")
    for role, amount in SIDES.items():
        if not (side := accounts[f"{role}s"]):
            continue
        print()
        total = {figure: sum(account.get(figure, 0.0) for account in side) for figure in FIGURES}
        headings = ["Tasks", "Run time", "Work (MI)", "Energy", "Compute", "Comms", amount]
        print_table([role.title()], headings, map(_row, [*side, {"name": "In all", **total}]))
    if providers := accounts.get("providers"):
        for title, side in (("Provider", providers), ("Rented by", accounts["submitters"])):
            print()
            paid = [(one["name"], one["rent"]) for one in side if one["rent"] or side is providers]
            rows = [*paid, ("In all", accounts["total"]["rent"])]
            print_table([title], ["Rent"], ((name, format_cost(rent)) for name, rent in rows))
    if energy_cost := accounts["total"]["energy_cost"]:
        print(
            f"\nSubmitters' compute includes {format_cost(energy_cost)} for energy, which no volunteer earns."
        )


def ledger(
    since: Annotated[
        str | None, typer.Option(help="Such as 2026-03-01 (UTC), or 7d for a week ago.", metavar="WHEN")
    ] = None,
    until: Annotated[str | None, typer.Option(help="The first moment left out.", metavar="WHEN")] = None,
    as_json: AsJson = False,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print a row for each volunteer and submitter.")
    ] = False,
) -> None:
    """Show what each volunteer earned and each submitter spent. A submitter sees only their own spending."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    given = {"since": since, "until": until}
    period = {end: moment(f"--{end}", text) for end, text in given.items() if text is not None}
    accounts = connect().get("/v1/ledger", **period)
    (print_json if as_json else _print_csv if as_csv else _print_tables)(accounts)
