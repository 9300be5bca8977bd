"""`volunteer install` and `uninstall`."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from broker.common.errors import BrokerError, InputError
from broker.common.network.ticket import Ticket
from volunteer.joining import read_ticket, settle
from volunteer.owner.extras import Extras
from volunteer.owner.home import SERVICE_HOME, Home, enrolled, home_for_joining, new_home
from volunteer.owner.terms import drop_overridden_variables, load_terms
from volunteer.releases.switching import replacement, try_out
from volunteer.service.units import carried_variables

if sys.platform == "win32":
    from volunteer.service.logins import Logins as Units
else:
    import pwd

    from volunteer.service import account
    from volunteer.service.units import Units

START_TIMEOUT = 60.0  # seconds
_HIDDEN = ("/root", "/home", "/run/user", "/tmp", "/var/tmp")  # from the system's unit


def _homes(units: Units) -> list[Home]:
    return enrolled() + (enrolled(account.FOLDER) if units.of_system else [])


def _choose(units: Units, name: str | None, ticket: Ticket | None) -> Home:
    """Unless it is named, one that works for another broker is left to do so."""
    homes = [home for home in _homes(units) if name in (None, home.name)]
    taken = {home.name for home in homes}
    if ticket and not name:
        homes = [home for home in homes if (home.enrolment() or {})["pin"] == ticket.pin]
    if len(homes) > 1:
        raise InputError(f"say which volunteer with --name: {', '.join(str(home.folder) for home in homes)}")
    if not homes and not ticket:
        raise InputError("no volunteer has joined from here, so give a ticket: volunteer install TICKET")
    return homes[0] if homes else home_for_joining(name, True) if name else new_home(taken)


def _check_visible(config: str | None, lent: Extras) -> None:
    needed = {"its Python": sys.base_prefix, "fog-broker": __file__, "its file of terms": config}
    needed |= {f"the data folder {name}": folder.path for name, folder in lent.data.items()}
    needed |= {f"the programs of {Path(folder).name}": folder for folder in lent.programs}
    for what, path in needed.items():
        if path and any(map(Path(path).resolve().is_relative_to, _HIDDEN)):
            raise InputError(f"a service cannot see {what} at {path}; put it elsewhere, such as under /opt")


def _stop(units: Units, home: Home) -> None:
    """Its tasks have their grace period."""
    if home.running:
        print(f"{home.name} is leaving, to come back as a service.", file=sys.stderr)
        home.ask(home.leave)
        while home.running and home.leave.exists():
            time.sleep(0.1)
    if unit := units.find(home):
        units.stop(unit)
    while home.running:
        time.sleep(0.1)


def install(ticket: str | None, flags: dict[str, Any], config: Path | None, arguments: Sequence[str]) -> str:
    """`arguments` are the others as they were typed. If it cannot join, all is put back as it was."""
    (units := Units()).check()
    if unit := units.made_by_hand():
        raise InputError(f"{unit} was not made by this command; disable it and remove it first")
    home = _choose(units, load_terms(config, flags).name, decoded := read_ticket(ticket))
    _, stored, _, _, lent = settle(home, decoded, flags, config)
    drop_overridden_variables(flags)
    variables = dict(os.environ) | ({"VOLUNTEER_TICKET": ticket} if ticket else {})
    options: dict[str, Any] = {}
    if units.of_system:
        _check_visible(stored["config"], lent)
    stopped = home.running and not units.find(home)
    _stop(units, home)
    with contextlib.ExitStack() as undo:
        if unit := units.find(home):
            undo.callback(units.start, unit)
        if units.of_system:
            user, own, home = account.create(), home, Home(home.name, account.FOLDER)
            undo.callback(account.remove_if_unused)
            if own.folder != home.folder:
                account.move(own, home, user)
                undo.callback(_give_back, home)
            kept = {
                key: variables[key] for key in ("VOLUNTEER_TICKET", "VOLUNTEER_CONFIG") if key in variables
            }
            variables = carried_variables() | kept | dict.fromkeys(("HOME", "VOLUNTEER_HOME"), user.pw_dir)
            variables |= {"PATH": os.defpath, "VOLUNTEER_HOME": str(account.FOLDER)}
            options = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        status, why = try_out(home.name, replacement(home, bool(ticket)), arguments, variables, **options)
        if status:
            left = f"{home.name} has left, and `volunteer join` starts it again, but " * stopped
            raise (InputError if status == 2 else BrokerError)(f"{left}nothing was installed: {why}")
        undo.pop_all()
    return _start(units, home, lent)


def _start(units: Units, home: Home, lent: Extras) -> str:
    started, log = units.add(home, lent)
    end = time.monotonic() + START_TIMEOUT
    while not home.running:
        if time.monotonic() > end:
            raise BrokerError(f"{home.name} is installed, but has not started; {log} says why")
        time.sleep(0.1)
    return f"{home.name} {started}. `volunteer uninstall` undoes that."


def _give_back(home: Home) -> None:
    if (home.folder / "enrolment.json").exists():
        account.move(home, Home(home.name), pwd.getpwuid(0))
    shutil.rmtree(home.folder, ignore_errors=True)


def uninstall(name: str | None) -> list[str]:
    """The enrolment stays with whoever installed it."""
    units = Units()
    homes = enrolled(account.FOLDER) if units.of_system else enrolled()
    found = [(home, unit) for home in homes if name in (None, home.name) and (unit := units.find(home))]
    if not found:
        way = "; for the system's, use sudo" * (SERVICE_HOME.exists() and not units.of_system)
        raise InputError(f"`volunteer install` has made no such service here{way}")
    for home, unit in found:
        if units.of_system and Home(home.name).enrolment():
            raise InputError(
                f"{Home(home.name).folder} is in the way of this volunteer's key; remove it first"
            )
        units.remove(unit)
        if units.of_system:
            _give_back(home)
            account.remove_if_unused()
    return [f"{home.name} is no longer a service. `volunteer join` still runs it." for home, _ in found]
