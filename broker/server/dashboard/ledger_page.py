"""The page of what each volunteer earned and each submitter spent."""

from markupsafe import Markup

from broker.common.text.spelling import counted
from broker.common.text.units import format_energy
from broker.model.report import Record, format_cost
from broker.server.dashboard.forms import Choice, form
from broker.server.dashboard.markup import Content, card, duration, el, join, table

MOST_ROWS = 200


def _side(title: str, who: str, amount: str, accounts: list[Record]) -> Markup:
    largest = sorted(accounts, key=lambda account: -account["amount"])[:MOST_ROWS]
    rows: list[list[Content]] = [
        [
            el("b", one["name"]),
            counted(one["tasks"], "task"),
            duration(one["run_time"]),
            format_energy(one["energy"]),
            format_cost(one["amount"]),
        ]
        for one in largest
    ]
    note = (
        f"The largest {len(rows)} of {len(accounts):,}; broker ledger has all"
        if accounts[MOST_ROWS:]
        else None
    )
    listed = table([who, ">Succeeded", ">Run time", ">Energy", f">{amount}"], rows)
    return card(title, listed if rows else el("p.empty", "Nothing in this period."), note=note)


def _rent(accounts: Record) -> Markup | None:
    if not accounts["providers"]:
        return None
    sides = (
        ("Provider", accounts["providers"]),
        ("Submitter", [one for one in accounts["submitters"] if one["rent"]]),
    )
    tables = (
        table([who, ">Rent"], ([el("b", one["name"]), format_cost(one["rent"])] for one in side[:MOST_ROWS]))
        for who, side in sides
    )
    return card("Rent", *tables, note=f"{format_cost(accounts['total']['rent'])} more, in all")


def ledger_page(accounts: Record, choice: Choice, owner: str | None) -> Markup:
    whose = "" if owner is None else f" on {owner}'s tasks"
    total = f"{format_cost(accounts['total']['amount'])} was spent{whose}. Penalties are no part of it."
    return join(
        el("header.title", el("h1", "Ledger"), el("p", total)),
        card("Period", form("ledger", choice)),
        _side("Volunteers", "Volunteer", "Earned", accounts["volunteers"]),
        _side("Submitters", "Submitter", "Spent", accounts["submitters"]),
        _rent(accounts),
    )
