"""`broker machines`."""

import time
from typing import Annotated

import typer

from broker.cli.output import connect, print_table
from broker.common.programs.commands import AsJson, print_json
from broker.common.text.terminal import plain
from broker.model.report import Record, format_cost, format_seconds

LATEST, ALL = 20, 10**9  # of those that have ended


def _provider_row(one: Record) -> list[object]:
    limit = "" if one["max_rent_per_day"] is None else f" of {format_cost(one['max_rent_per_day'])}"
    figures = (
        f"{one['machines']} of {one['max']}",
        f"{one['price_per_hour']:g}",
        format_seconds(one["boot"]),
    )
    return [
        one["name"],
        one["kind"],
        *figures,
        format_cost(one["rent_of_last_day"]) + limit,
        format_cost(one["rent"]),
    ]


def _machine_row(one: Record) -> list[object]:
    asked = time.strftime("%m-%d %H:%M", time.gmtime(one["asked"]))
    words = (one["name"], one["batch"], asked, ": ".join(filter(None, (one["state"], one["reason"]))))
    return [*words, format_seconds(one["life"]), format_cost(one["rent"])]


def machines(
    everything: Annotated[bool, typer.Option("--all", help="Every machine that was ever rented.")] = False,
    as_json: AsJson = False,
) -> None:
    """List the providers and the rented machines, with what they have cost. A submitter sees their own."""
    listed = connect().get("/v1/machines", ended=ALL if everything else LATEST)
    if as_json:
        return print_json(listed)
    if providers := listed["providers"]:
        figures = ["Machines", "Price an hour", "Boot", "Rent in 24 h", "In all"]
        print_table(["Provider", "Kind"], figures, map(_provider_row, providers))
        for one in (one for one in providers if one["error"]):
            rests = f" It is not asked for {format_seconds(one['rests_for'])}." * bool(one["rests_for"])
            print(plain(f"{one['name']} has failed: {one['error'].rstrip('.')}.{rests}"))
        print()
    if not listed["machines"]:
        return print("No machine has been rented for you. That takes a provider, and a batch's max_rent.")
    print_table(
        ["Machine", "Batch", "Asked for, UTC", "State"],
        ["Life", "Rent"],
        map(_machine_row, listed["machines"]),
    )
