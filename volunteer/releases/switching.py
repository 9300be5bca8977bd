"""Which release a volunteer runs, and changing that once the new one has shown that it starts.

Every release must keep `release.json`, and the arguments and variables below, working: an old one uses them
to start a new one. On trial, a release must leave the volunteer's files such that the old one can read them.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from broker.common.errors import InputError
from broker.common.programs.lifetime import PARENT_VARIABLE
from broker.common.programs.state_files import read_state, write_state
from broker.common.release import own_label
from broker.common.system import files, processes
from broker.common.text.terminal import plain_line
from volunteer.owner.home import Home, all_homes, volunteer_home
from volunteer.releases.installing import COMPLETE, FOLDER, LINK, followed, locked, point

# With this set to a volunteer's name, `volunteer join` takes no work, and exits with 0 once it could.
TRIAL_VARIABLE = "FOG_BROKER_TRIAL"
RESTART_VARIABLE = "FOG_BROKER_RESTART"  # it has held its lock throughout, and its owner's requests stand
TRIAL_TIMEOUT = 300.0  # seconds


class Installed(NamedTuple):
    """A release in an environment of its own."""

    label: str
    folder: Path


def record_of(home: Home) -> dict[str, Any]:
    """`folder` and `label` are of its release, and it `replaces` others. `last` is the last upgrade."""
    return read_state(home.folder / "release.json") or {}


def conclude(home: Home, label: str, succeeded: bool, text: str, /, **changes: Any) -> None:
    """It answers `volunteer upgrade`, which waits for its request to go."""
    before = record_of(home).get("last", {})
    failures = 0 if succeeded else 1 + before.get("failures", 0) * (before.get("label") == label)
    last = {"label": label, "failures": failures, "text": text, "time": time.time()}
    try:
        write_state(home.folder / "release.json", record_of(home) | changes | {"last": last})
    except OSError:  # a full disk, which may be why it failed
        if changes:
            raise
    finally:
        home.upgrade.unlink(missing_ok=True)


def _command(folder: Path | None, arguments: Sequence[str]) -> list[str]:
    python = str(folder / files.VENV_PYTHON) if folder else sys.executable
    return [python, "-P", "-m", "volunteer", *arguments]


def _environment(folder: Path | None) -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not folder or name != "PYTHONPATH"}


def _execute(
    folder: Path | None, arguments: Sequence[str], variables: Mapping[str, str], lock: int | None = None
) -> NoReturn:
    command = _command(folder, arguments)
    sys.stdout.flush()
    processes.become(command, {**_environment(folder), **variables}, lock)


def is_from_a_broker() -> bool:
    """Whether the line or an upgrade installed this release. Several volunteers may share its command."""
    return Path(sys.prefix, COMPLETE).exists()


def replacement(home: Home, has_ticket: bool = False) -> Path | None:
    """None for a release that the owner has installed since, by hand or with the line and its ticket."""
    record = record_of(home)
    replaced = not has_ticket if is_from_a_broker() else own_label() in record.get("replaces", ())
    if replaced and (folder := record.get("folder")) and Path(folder, files.VENV_PYTHON).exists():
        return None if os.path.samefile(folder, sys.prefix) else Path(folder)
    return None


def keep_to_this_release(home: Home) -> None:
    if is_from_a_broker():
        write_state(
            home.folder / "release.json", record_of(home) | {"label": own_label(), "folder": sys.prefix}
        )


def defer_to_upgrade(home: Home, ticket: str | None = None) -> None:
    """Run the same command in this volunteer's own release, if that is another."""
    if folder := replacement(home, ticket is not None):
        _execute(folder, sys.argv[1:], {"VOLUNTEER_TICKET": ticket} if ticket else {})


def start_again(home: Home, lock: int) -> NoReturn:
    """On the terms that it has stored, which naming the file again would make it forget."""
    os.environ.pop("VOLUNTEER_CONFIG", None)
    _execute(replacement(home), ["join", "--name", home.name], {RESTART_VARIABLE: "1"}, lock)


def upgrade_in(folder: Path, home: Home) -> int:
    """Have a stopped volunteer's own release upgrade it. Returns the exit status."""
    command = _command(folder, ["upgrade", "--name", home.name])
    return subprocess.run(command, env=_environment(folder)).returncode


def try_out(
    name: str, folder: Path | None, arguments: Sequence[str], variables: Mapping[str, str], **options: Any
) -> tuple[int, str]:
    """Returns the trial's exit status, and why it failed. `options` are for `subprocess.run`."""
    environment = {**variables, TRIAL_VARIABLE: name, PARENT_VARIABLE: str(os.getpid())}
    try:
        done = subprocess.run(
            _command(folder, ["join", *arguments]),
            env=environment,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            timeout=TRIAL_TIMEOUT,
            **options,
        )
    except subprocess.TimeoutExpired:
        return 1, f"it was not ready within {TRIAL_TIMEOUT:.0f} s"
    except OSError as error:
        return 1, f"{error.filename} cannot be run: {error.strerror}"
    last = done.stderr.strip().rpartition("\n")[2].removeprefix("volunteer: ")
    return done.returncode, plain_line(last) or f"it ended with status {done.returncode}"


def switch(home: Home, new: Installed) -> str:
    """Call it while the volunteer is stopped. Returns what came of it."""
    variables = _environment(new.folder)
    variables.pop("VOLUNTEER_CONFIG", None)
    status, why = try_out(home.name, new.folder, [], variables, stdout=subprocess.DEVNULL)
    if not status:
        try:
            return _commit(home, new)
        except OSError as error:
            why = f"that cannot be recorded ({error.strerror})"
    text = f"Release {new.label} did not start, so it stays at {own_label()}: {why}"
    conclude(home, new.label, False, text)
    return text


def _commit(home: Home, new: Installed) -> str:
    text = f"Upgraded from {own_label()} to {new.label}."
    replaces = sorted({*record_of(home).get("replaces", ()), own_label()} - {new.label})
    conclude(home, new.label, True, text, label=new.label, folder=str(new.folder), replaces=replaces)
    with contextlib.suppress(OSError):
        if os.path.lexists(link := new.folder.parent / LINK):
            point(link, new.folder.name)
    return text


def remove_unused(starting: Home) -> None:
    """The releases that no volunteer of this home runs, would start with, or may be about to try."""
    if not (releases := volunteer_home() / FOLDER).is_dir():
        return
    used = {sys.prefix, *map(str, releases.glob("installed-*"))}
    with contextlib.suppress(InputError, OSError), locked(releases, wait=False):
        for home in all_homes():
            used.add(record_of(home).get("folder", ""))
            if home.name != starting.name:
                used.add((home.enrolment() or {}).get("prefix", ""))
            if home.upgrade.exists():
                return
        kept = {followed(Path(path)) for path in used if path}
        for folder in releases.glob("[0-9]*"):
            if folder.resolve() not in kept:
                (folder / COMPLETE).unlink(missing_ok=True)
                shutil.rmtree(folder, ignore_errors=True)
