"""`broker invite`, `members`, `revoke` and `nodes`."""

import os
import sys
import time
from collections import Counter
from typing import Annotated, Any

import typer

from broker.cli.output import connect, print_table
from broker.common.errors import InputError
from broker.common.network.hosts import is_loopback
from broker.common.network.ticket import Ticket
from broker.common.programs.commands import AsJson, print_json
from broker.common.text import units
from broker.common.text.names import in_route
from broker.common.text.spelling import counted
from broker.common.text.terminal import plain
from broker.model.report import format_cost, format_seconds

LAUNCH_TIME = 15.0  # seconds; `invite` is what set-up scripts run straight after they launch a broker

ABSENT = ("away", "lost", "refused", "excluded")

Cap = Annotated[
    float | None, typer.Option(help="The most that the volunteer may charge.", metavar="X", min=0)
]


def invite(
    tier: Annotated[str | None, typer.Option(help="Fix the volunteer's tier.", metavar="fog|cloud")] = None,
    uses: Annotated[
        int | None, typer.Option(help="How many volunteers it admits. Default: 1.", min=1)
    ] = None,
    expires: Annotated[
        str | None, typer.Option(help="A duration, or 'never'. Default: 24h, and never for a submitter.")
    ] = None,
    guest: Annotated[bool, typer.Option("--guest", help="For strangers: safe to post in public.")] = False,
    script: Annotated[
        bool, typer.Option("--script", help="Print a shell line that installs the volunteer, and joins.")
    ] = False,
    powershell: Annotated[bool, typer.Option("--powershell", help="Print that line for Windows.")] = False,
    joins_per_hour: Annotated[int | None, typer.Option(help="Of guests. Default: 60.", min=1)] = None,
    submitter: Annotated[bool, typer.Option("--submitter", help="For someone who submits work.")] = False,
    name: Annotated[str | None, typer.Option(help="The submitter's name.")] = None,
    share: Annotated[
        float | None, typer.Option(help="The submitter's weight where others compete. Default: 1.")
    ] = None,
    max_tasks: Annotated[
        int | None, typer.Option(help="The most unfinished tasks that the submitter may have.", min=1)
    ] = None,
    max_spend: Annotated[
        float | None, typer.Option(help="The most that the submitter may spend in all.", metavar="X", min=0)
    ] = None,
    max_rent: Annotated[
        float | None,
        typer.Option(help="The submitter's limit on rent, in all. Default: 0.", metavar="X", min=0),
    ] = None,
    max_cpu_price: Cap = None,
    max_memory_price: Cap = None,
    max_bandwidth_price: Cap = None,
    max_gpu_price: Cap = None,
) -> None:
    """Print a ticket. Unless it is for guests, treat it as a password, for someone you trust."""
    if (script or powershell) and submitter:
        raise InputError(
            f"--{'script' if script else 'powershell'} is for a volunteer; "
            "a submitter installs the whole of fog-broker"
        )
    expires = expires or ("never" if submitter else "24h")
    try:
        lifetime = None if expires.lower() == "never" else units.seconds(expires)
    except InputError as error:
        raise InputError(f"--expires: {error}") from None
    caps = {
        "cpu_price": max_cpu_price,
        "memory_price": max_memory_price,
        "bandwidth_price": max_bandwidth_price,
        "gpu_price": max_gpu_price,
    }
    allowance = {"share": share, "max_tasks": max_tasks, "max_spend": max_spend, "max_rent": max_rent}
    asked = {
        "role": "submitter" if submitter else "volunteer",
        "name": name,
        "tier": tier and tier.lower(),
        "uses": 1 if uses is None else uses,
        "expires": lifetime,
        **({"guest": guest, "joins_per_hour": joins_per_hour} if guest or joins_per_hour else {}),
        **{key: str(value) for key, value in allowance.items() if value is not None},
        "caps": {price: str(cap) for price, cap in caps.items() if cap is not None},
    }
    made = connect(launch_time=LAUNCH_TIME).post("/v1/invitations", asked)
    print(made["powershell" if powershell else "script" if script else "ticket"])
    if submitter and uses is not None:
        print(
            "A submitter's ticket is theirs until it expires or is revoked; uses are not counted.",
            file=sys.stderr,
        )
    # Not in `volunteer join "$(broker invite)"`.
    if sys.stderr.isatty() and (submitter or sys.stdout.isatty()):
        print("", *_notes(made, script or powershell), sep="\n", file=sys.stderr)


def _notes(made: dict[str, Any], script: bool) -> list[str]:
    """What a person should know of a ticket before passing it on."""
    ticket = Ticket.decode(made["ticket"])
    until = "" if ticket.expires is None else f", until {_local_time(ticket.expires)}"
    if ticket.role == "submitter":
        notes = [f"For {made['name']}, to set as BROKER_TICKET{until}."]
        if made["key_pin"]:
            notes.append(f"With curl: --insecure --pinnedpubkey 'sha256//{made['key_pin']}'")
    else:
        admitted = counted(ticket.uses or 1, "guest" if ticket.role == "guest" else "member")
        notes = [f"Admits {admitted}{until}" + ("." if script else ", with `volunteer join TICKET`.")]
    if script:
        notes += [
            "Terms may follow it, such as --cores 2. With `install` before those, it runs as a service.",
            "Whoever runs it trusts this broker's build, which runs as them, outside the sandbox.",
        ]
    if is_loopback(ticket.host):
        notes.append("It works only on this machine. For others, start the broker with --host 0.0.0.0.")
    return notes


def revoke(name: Annotated[str, typer.Argument(help="As `broker members` lists it.")]) -> None:
    """Cut someone off, or withdraw a ticket. A volunteer's tasks run elsewhere; a submitter's end."""
    revoked = connect().request("DELETE", f"/v1/members/{in_route(name)}")
    print(f"Revoked {name if revoked['role'] == 'ticket' else revoked['role'] + ' ' + revoked['name']}.")


def _local_time(moment: float | None) -> str:
    return "never" if moment is None else time.strftime("%Y-%m-%d %H:%M", time.localtime(moment))


def _contact(one: dict[str, Any]) -> list[object]:
    """A broker of an earlier release gives none of these."""
    seen = one.get("last_seen")
    when = "-" if seen is None else _local_time(seen) if one["state"] in ABSENT else "now"
    return [*(one.get(key) or "-" for key in ("release", "system", "address")), when]


def _print_contacts(listed: list[dict[str, Any]]) -> None:
    if rows := [[one["name"], *_contact(one)] for one in listed if one.get("release")]:
        print()
        print_table(["Machine", "Release", "System", "Address", "Last seen"], [], rows)


def _submitter_row(one: dict[str, Any]) -> list[object]:
    tasks = f"{one['tasks']:,}" + ("" if one["max_tasks"] is None else f" of {one['max_tasks']:,}")
    spent = format_cost(one["spent"]) + (
        "" if one["max_spend"] is None else f" of {format_cost(one['max_spend'])}"
    )
    return [
        one["name"],
        _local_time(one["expires"]),
        f"{one['share']:g}",
        format_seconds(one["use"]),
        tasks,
        spent,
        f"{format_cost(one['rent'])} of {format_cost(one['max_rent'])}" if one.get("max_rent") else "-",
    ]


def members(as_json: AsJson = False) -> None:
    """List the volunteers, the submitters and the unused tickets.

    `broker revoke` takes any of their names.
    """
    listed = connect().get("/v1/members")
    if as_json:
        return print_json(listed)
    everyone = [
        (one, [one["name"], one["tier"] or "-", one["state"], one["ticket"]]) for one in listed["volunteers"]
    ]
    volunteers = [row for one, row in everyone if not one["guest"]]
    guests = [
        [*row, one["streak"], one["confirmed"], one["refuted"]] for one, row in everyone if one["guest"]
    ]
    tickets = [
        [
            one["name"],
            "guests" if one["guest"] else "members",
            one["tier"] or "-",
            _local_time(one["expires"]),
            one["uses_left"],
        ]
        for one in listed["tickets"]
    ]
    tables = [
        (["Volunteer", "Tier", "State", "Joined with"], [], volunteers),
        (["Guest", "Tier", "State", "Joined with"], ["In a row", "Confirmed", "Refuted"], guests),
        (
            ["Submitter", "Expires"],
            ["Share", "Recent use", "Unfinished", "Spent", "Rent"],
            [*map(_submitter_row, listed["submitters"])],
        ),
        (["Unused ticket", "For", "Tier", "Expires"], ["Uses left"], tickets),
    ]
    for number, (words, figures, rows) in enumerate(table for table in tables if table[2]):
        print(end="\n" * bool(number))
        print_table(words, figures, rows)
    _print_contacts(listed["volunteers"])
    for one in (one for one in listed["volunteers"] if one.get("refused")):
        print(plain(f"{one['name']} is refused: {one['refused']}"))
    if not any(listed.values()):
        print("Nobody yet. `broker invite` makes a ticket.")


def _row(node: dict[str, Any]) -> list[object]:
    measured = node["mips"] is not None
    return [
        node["name"],
        (node["tier"] or "-") + (" guest" if node.get("guest") else ""),
        node["state"],
        f"{len(node['running'])}/{node['slots']}",
        f"{node['mips']:,.0f}" if measured else "-",
        f"{node['memory']:,.0f} MB" if measured else "-",
        format_seconds(node["round_trip"]) if measured else "-",
        "-" if node["cpu_price"] is None else f"{node['cpu_price']:g}",
        format_cost(node["earned"]),
    ]


def _also_lent(node: dict[str, Any]) -> list[str]:
    """A broker of an earlier release gives none of these."""
    gpus = Counter(f"{gpu['model']} ({gpu['memory']:,.0f} MB)" for gpu in node.get("gpus", ()))
    writable = node.get("writable", ())
    return [
        *(f"{count} × {gpu} at {node['gpu_price']:g}" for gpu, count in gpus.items()),
        *(f"the data folder {name}{' (writable)' * (name in writable)}" for name in node.get("data", ())),
        *(f"the programs in {folder}" for folder in node.get("programs", ())),
        *(f"{count:g} × {name}" for name, count in node.get("resources", {}).items()),
    ]


def nodes(as_json: AsJson = False) -> None:
    """List the nodes and what was measured of them. One that is `ready` takes work."""
    listed = connect().get("/v1/nodes")
    if as_json:
        return print_json(listed)
    if not listed:
        hint = (
            ""
            if os.environ.get("BROKER_TICKET")
            else ' To add this machine: volunteer join "$(broker invite)"'
        )
        return print(f"No node is connected.{hint}")
    print_table(
        ["Node", "Tier", "State"],
        ["Busy", "MIPS", "Memory", "Round trip", "CPU price", "Earned"],
        map(_row, listed),
    )
    _print_contacts([node for node in listed if "/" not in node["name"]])
    for node in listed:
        if lent := _also_lent(node):
            print(plain(f"{node['name']} lends {'; '.join(lent)}"))
        if node["reason"]:
            print(plain(f"{node['name']} is {node['state']}: {node['reason']}"))
