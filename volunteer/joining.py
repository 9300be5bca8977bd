"""What `volunteer join` settles before it connects: which volunteer, which broker, and on what terms."""

import asyncio
import contextlib
import os
import sys
from pathlib import Path
from tempfile import gettempdir
from typing import Any

from broker.common import sandbox
from broker.common.errors import BrokerError, InputError
from broker.common.network.ticket import Ticket
from broker.common.programs.state_files import lock
from broker.common.ray.driver import connection_to
from broker.common.ray.launcher import NodeFailed
from broker.common.ray.support import require_ray
from broker.common.system import WINDOWS, activity
from volunteer.daemon import WORKDIR_VARIABLE, Daemon
from volunteer.link import Address
from volunteer.link.connecting import STORED
from volunteer.owner import extras, identity, priority
from volunteer.owner.home import Home, all_homes, enrolled, home_for_joining
from volunteer.owner.log import Log
from volunteer.owner.terms import Terms, drop_overridden_variables, load_terms, variable_for
from volunteer.releases import switching
from volunteer.releases.upgrader import Upgrader
from volunteer.runner import disk
from volunteer.runner.process import network

# What release 0.1 did, which its enrolments keep until their owners say otherwise.
FIRST_DEFAULTS = {"install": "none", "hold": 0}
LITTLE_MEMORY = 64.0  # MB


def _address(ticket: Ticket | None, enrolment: dict[str, Any] | None) -> Address:
    if ticket:
        guest = ticket.role == "guest"
        return Address(ticket.host, ticket.port, ticket.pin or "", ticket.secret, guest, ticket.url)
    if enrolment:
        return Address.of(enrolment)
    others = ", ".join(home.name for home in all_homes() if home.other_machine())
    why = f" ({others} joined from elsewhere, and each machine needs its own)" if others else ""
    raise InputError(f"the first join needs a ticket{why}: ask the broker's operator to run `broker invite`")


def _stored_terms(
    enrolment: dict[str, Any] | None, flags: dict[str, Any], config: Path | None, afresh: bool
) -> dict[str, Any]:
    """Coming back never offers more of the machine than last time, unless the owner now says so."""
    if enrolment and not afresh:
        config = Path(enrolment["config"]) if enrolment["config"] else None
        kept = {name: flag for name, flag in enrolment["flags"].items() if not variable_for(name)}
        flags = {name: flag for name, flag in kept.items() if name not in flags} | flags  # the later holds
    defaults = enrolment.get("defaults", FIRST_DEFAULTS) if enrolment else {}
    return {"flags": flags, "config": str(config.absolute()) if config else None, "defaults": defaults}


def _load(stored: dict[str, Any]) -> Terms:
    return load_terms(stored["config"] and Path(stored["config"]), stored["flags"], stored["defaults"])


def _check(terms: Terms, guest: bool) -> str | None:
    """That this machine can keep the terms. Returns the kind of sandbox."""
    if terms.busy_cores and terms.busy_above is None:
        raise InputError(
            "busy_cores needs busy_above, which says when the machine is busy; add --busy-above 25%"
        )
    if terms.idle and (obstacle := activity.obstacle()):
        need = "a desktop" if WINDOWS else "logind"
        raise InputError(
            f"idle needs {need}, to tell when the machine is in use ({obstacle}); try --busy-above"
        )
    if terms.ray_address and WINDOWS:
        raise InputError("a Ray cluster cannot be lent from Windows; join on one of its nodes")
    if terms.ray_address:
        try:
            connection_to(terms.ray_address)
        except NodeFailed as error:
            raise InputError(str(error)) from None
    elif (obstacle := network.obstacle()) and not terms.has_network(guest):
        raise InputError(
            f"tasks cannot be kept off the network here ({obstacle}). Add --network to join anyway: "
            "tasks can then reach all that this machine can, your own network too"
        )
    confined = terms.sandbox and not terms.ray_address  # a cluster's nodes are as their owner started them
    kind = sandbox.detect() if confined else None
    if confined and kind is None:
        way_out = sandbox.advice() or (
            "Add --no-sandbox to join anyway: tasks can then read and change all that you can"
        )
        raise InputError(f"tasks cannot be confined here ({sandbox.why_unavailable()}). {way_out}")
    return kind


def read_ticket(text: str | None) -> Ticket | None:
    ticket = Ticket.decode(text) if text else None
    if ticket and ticket.role == "submitter":
        raise InputError("this ticket is for a submitter; a volunteer's comes from plain `broker invite`")
    return ticket


def settle(
    home: Home, ticket: Ticket | None, flags: dict[str, Any], config: Path | None
) -> tuple[Address, dict[str, Any], Terms, str | None, extras.Extras]:
    """The broker, the terms to be stored and as they stand, the sandbox, and what else is lent."""
    address = _address(ticket, enrolment := home.enrolment())
    afresh = config is not None or (ticket is not None and bool(flags.keys() - {"name"}))
    stored = _stored_terms(enrolment, flags, config, afresh or (enrolment or {}).get("pin") != address.pin)
    terms = _load(stored)
    insisted = () if WORKDIR_VARIABLE in os.environ else flags if enrolment else extras.TERMS
    return address, stored, terms, _check(terms, address.guest), extras.find(terms, insisted)


def _refuse_a_repeat(ticket: Ticket, name: str | None) -> None:
    """Of the line. A second volunteer would offer the whole machine, whatever the first one's terms."""
    for home in enrolled():
        if name in (None, home.name) and home.running and (home.enrolment() or {})["pin"] == ticket.pin:
            raise InputError(
                f"volunteer {home.name} is working for this broker already. `volunteer upgrade` changes it "
                "to the broker's release, and another --name adds a second one"
            )


def _lock(home: Home) -> int:
    if (handle := lock(home.folder)) is None:
        raise InputError(f"volunteer {home.name} is already running here; give another --name to add one")
    return handle


def join_broker(ticket_text: str | None, flags: dict[str, Any], config: Path | None) -> None:
    require_ray("a volunteer", on_windows=True)
    ticket = read_ticket(ticket_text)
    trial = os.environ.pop(switching.TRIAL_VARIABLE, None)
    home = home_for_joining(name := trial or load_terms(config, flags).name, ticket is not None)
    if not trial:
        if ticket and switching.is_from_a_broker():
            _refuse_a_repeat(ticket, name)
        switching.defer_to_upgrade(home, ticket_text)
    address, stored, terms, kind, lent = settle(home, ticket, flags, config)
    handle, say = lock(home.folder) if trial else _lock(home), Log(home.log)  # a trial's parent may have it
    if not trial and not os.environ.pop(switching.RESTART_VARIABLE, None):
        home.forget_requests()

    def remember(broker: Address) -> None:
        where = {key: getattr(broker, key) for key in STORED}
        home.enrol({**where, **stored, "machine": identity.own()._asdict(), "prefix": sys.prefix})
        if ticket:
            switching.keep_to_this_release(home)

    if not trial:
        switching.remove_unused(home)
    if kind and (weakness := sandbox.weakness(kind)):
        say(weakness)
    if WINDOWS and (odd := [one for one in (sys.prefix, sys.base_prefix, gettempdir()) if not one.isascii()]):
        say(f"Ray may not start from {odd[0]}. If so, keep Python, VOLUNTEER_HOME and TEMP to ASCII paths.")
    if terms.memory and terms.memory < LITTLE_MEMORY:
        say(
            f"Few tasks fit in {terms.memory:g} MB. A bare number is in MB: for gigabytes, write --memory 4GB"
        )
    with contextlib.nullcontext() if WORKDIR_VARIABLE in os.environ else priority.giving_way(say):
        try:
            daemon = Daemon(home, terms, address, kind, lent, remember, say, bool(trial))
            new = asyncio.run(daemon.run())
        except (BrokerError, InputError) as error:
            say.write(f"Stopped: {error}")
            raise
    if daemon.is_rented and not new and not trial:  # it can never join again, and its disk may be a cluster's
        return disk.remove(home.folder)
    if new and handle is not None:
        drop_overridden_variables(stored["flags"])
        say(switching.switch(home, new))
        if not home.leave.exists():
            switching.start_again(home, handle)
    if not trial:
        home.forget_requests()


def upgrade_stopped(home: Home) -> None:
    """What a running volunteer would do itself."""
    enrolment, log = home.enrolment() or {}, Log(home.log)
    _lock(home)
    home.forget_requests()
    upgrader = Upgrader(home, _load(_stored_terms(enrolment, {}, None, afresh=False)), log.write)
    try:
        if new := asyncio.run(upgrader.prepare(Address.of(enrolment))):
            log.write(switching.switch(home, new))
    finally:
        home.forget_requests()
