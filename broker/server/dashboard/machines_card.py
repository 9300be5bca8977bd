"""The card of providers and rented machines."""

from markupsafe import Markup

from broker.common.text.spelling import clip
from broker.model.report import Record, format_cost
from broker.server.dashboard.markup import Content, aside, card, duration, el, link, table


def _row(one: Record) -> list[Content]:
    state = (one["state"].capitalize(), aside(clip(one["reason"] or "", 200)))
    return [el("b", one["name"]), state, link(one["batch"]), duration(one["life"]), format_cost(one["rent"])]


def machines_card(providers: list[Record], machines: list[Record]) -> Markup | None:
    if not providers and not machines:
        return None
    failures = (
        el("p.notice", el("b", f"{one['name']} has failed: "), one["error"])
        for one in providers
        if one["error"]
    )
    listed = table(
        ["Machine", "*State", "Batch", ">Life", ">Rent"], map(_row, machines), [m["name"] for m in machines]
    )
    rent = format_cost(sum(one["rent_of_last_day"] for one in providers))
    return card(
        "Rented machines",
        *failures,
        listed if machines else el("p.empty", "None has been needed."),
        note=f"Rent in the last 24 hours: {rent}" if providers else None,
    )
