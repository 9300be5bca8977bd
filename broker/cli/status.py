"""`broker status` and `cancel`."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Annotated

import typer

from broker.cli.batches import BatchId, batch_route
from broker.cli.ledger import moment
from broker.cli.output import connect, print_table
from broker.common.errors import InputError
from broker.common.programs.commands import AsJson, print_json
from broker.common.text.terminal import plain
from broker.model.report import (
    STATES,
    Record,
    finish_lines,
    format_cost,
    format_seconds,
    penalty_note,
    rent_lines,
    state_counts,
    suspect_lines,
)

if TYPE_CHECKING:
    from broker.client.connection import Connection

LATEST = {True: 40, False: 10}  # batches that are listed, by whether they have a name


def _print_status(seen: Record) -> None:
    name = f" ({' '.join(seen['name'].split())})" if seen["name"] else ""
    print(plain(f"Batch {seen['id']}{name}: {state_counts(seen)}"))
    for line in suspect_lines(seen):
        print(f"Warning: {line}.")
    if seen.get("retry_of"):
        print(plain(f"It is a retry of {seen['retry_of']}."))
    if seen["met"] or seen["missed"]:
        print(f"Deadlines met: {seen['met']:,} of {seen['met'] + seen['missed']:,}")
    for line in finish_lines(seen):
        print(line)
    if not seen["finished"] and "predicted_finish" in seen:
        finish = seen["predicted_finish"]
        when = "not known yet" if finish is None else f"{format_seconds(finish)} after its receipt"
        if finish is not None and finish > seen.get("finish_by", finish):
            when += f", which is {format_seconds(finish - seen['finish_by'])} late"
        print(f"Predicted finish: {when}")
    budget = "" if seen["budget"] is None else f", with a budget of {format_cost(seen['budget'])}"
    budget += f"; {penalty_note(seen['violation_cost'])}" if seen["violation_cost"] else ""
    print(f"Cost{'' if seen['finished'] else ' so far'}: {format_cost(seen['total_cost'])}{budget}")
    for line in rent_lines(seen):
        print(line)
    for install in seen.get("installs", ()):
        print(plain(f"Installing its packages on {install['node']}, for {install['elapsed']:.0f} s so far"))
    for entry in seen["reasons"]:
        print(plain(f"Waiting: {entry['reason']}"))
    if seen["failed"]:
        print(plain(f"To see the errors: broker results {seen['id']}"))
    if seen.get("retried_as"):
        print(plain(f"It has been retried as {seen['retried_as']}."))
    elif seen["finished"] and (seen["state"] != "succeeded" or seen.get("suspect")):
        rent = f" --max-rent {seen['max_rent']:g}" if seen.get("max_rent") else ""
        print(plain(f"To run what did not succeed: broker retry {seen['id']}{rent}"))


def status(
    batch: Annotated[str | None, typer.Argument(help="An id or a name. Leave it out for a list.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="List every batch that is kept.")] = False,
    name: Annotated[str | None, typer.Option(help="List those with this name.")] = None,
    state: Annotated[str | None, typer.Option(metavar="|".join(STATES), help="List those in it.")] = None,
    since: Annotated[str | None, typer.Option(metavar="WHEN", help="Such as 2026-03-01 (UTC) or 7d.")] = None,
    until: Annotated[str | None, typer.Option(metavar="WHEN", help="Received before this.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show how far a batch has come and why its tasks wait, or list batches."""
    from broker.client.listing import statuses

    times = {flag: moment(f"--{flag}", text) for flag, text in (("since", since), ("until", until)) if text}
    chosen = everything or bool(times) or name is not None or state is not None
    if batch is not None and chosen:
        raise InputError("give a batch, or flags that choose batches to list, but not both")
    connection, more = connect(), False
    if batch is not None:
        seen = connection.get(batch_route(connection, batch))
        return print_json(seen) if as_json else _print_status(seen)
    if chosen:
        listed = list(statuses(connection, name=name, state=state, **times))
    elif as_json:
        listed = connection.get("/v1/batches")
    else:
        listed, more = _latest(connection)
    if as_json:
        print_json(listed)
    elif listed:
        _print_list(listed, more)
    else:
        print("No batch matches." if chosen else "No batches yet. To run one: broker submit FILE")


def _latest(connection: Connection) -> tuple[list[Record], bool]:
    """And whether there are more. A loop of `submit` makes many that have no name."""
    found, more = dict[int, Record](), False
    for named, most in LATEST.items():
        page = connection.get("/v1/batches", named=named, limit=most + 1)
        found |= {int(one["id"][1:]): one for one in page[:most]}
        more |= len(page) > most
    return [found[number] for number in sorted(found, reverse=True)], more


def _print_list(listed: list[Record], more: bool) -> None:
    headings = ["Batch", "Name", "Submitter", "Received, UTC", "State"]
    print_table(headings, ["Done", "Met", "Cost"], map(_status_row, listed))
    for one in listed:
        if nodes := ", ".join(install["node"] for install in one.get("installs", ())):
            print(plain(f"Installing the packages of {one['id']} on {nodes}"))
    if more:
        print("For older ones: broker status --all, or --name, --state or --since")


def _status_row(seen: Record) -> list[object]:
    done = f"{seen['size'] - seen['waiting'] - seen['running']:,}/{seen['size']:,}"
    met = f"{seen['met']:,}/{seen['met'] + seen['missed']:,}" if seen["met"] or seen["missed"] else "-"
    return [
        seen["id"],
        seen["name"] or "-",
        seen["owner"],
        time.strftime("%m-%d %H:%M", time.gmtime(seen["received"])),
        seen["state"] + ", late" * bool(seen["state"] == "succeeded" and seen.get("finish_by_met") is False),
        done,
        met,
        format_cost(seen["total_cost"]),
    ]


def cancel(batch: BatchId, as_json: AsJson = False) -> None:
    """Cancel a batch's unfinished tasks, and stop those that are running."""
    connection = connect()
    seen = connection.post(f"{batch_route(connection, batch)}/cancel", {})
    if as_json:
        print_json(seen)
    else:
        _print_status(seen)
