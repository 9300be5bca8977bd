"""The `volunteer` command."""

import logging
import os
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from broker.common.errors import BrokerError, InputError
from broker.common.programs.commands import AsJson, new_app, print_json, run
from broker.common.system import WINDOWS, processes
from broker.common.text.spelling import counted
from broker.common.text.terminal import plain, plain_line
from broker.common.text.units import format_energy
from volunteer.owner.home import PAUSED, SERVICE_HOME, Home, enrolled
from volunteer.runner import outbox

app = new_app("Lend this machine to a broker, on your own terms.")

SUSPENDED = "its process is stopped, as by Ctrl-Z, and its tasks with it; `fg` or"
Which = Annotated[str | None, typer.Option("--name", help="One of this machine's volunteers; default: all.")]


def term(summary: str, metavar: str) -> Any:
    return typer.Option(help=summary, metavar=metavar, show_default=False)


def _whole(path: str) -> str:
    """A flag is kept for later starts, which may be in another folder."""
    return os.path.abspath(os.path.expanduser(path)) if path not in ("", "none") else path


INSTALL = "Run the volunteer as a service: from login, or for root from boot. It takes the terms of `join`."


@app.command("install", help=INSTALL)
@app.command()
def join(
    context: typer.Context,
    ticket: Annotated[
        str | None, typer.Argument(envvar="VOLUNTEER_TICKET", help="From `broker invite`; needed only once.")
    ] = None,
    name: Annotated[str | None, term("What the broker calls it. Default: the host name.", "NAME")] = None,
    tier: Annotated[
        str | None, term("Near or far, unless the ticket says. Default: fog.", "fog|cloud")
    ] = None,
    cores: Annotated[str | None, term("Tasks at once. Default: every core.", "N")] = None,
    cpu_share: Annotated[str | None, term("How much of each core. Default: 100%.", "50%")] = None,
    memory: Annotated[
        str | None, term("For all tasks together. Default: half of what is free.", "4GB")
    ] = None,
    disk: Annotated[str | None, term("For tasks' files and packages. Default: 10GB.", "10GB")] = None,
    cpu_price: Annotated[str | None, term("For a second of one slot.", "X")] = None,
    memory_price: Annotated[str | None, term("For each MB that a task holds.", "X")] = None,
    bandwidth_price: Annotated[str | None, term("For each MB in or out.", "X")] = None,
    watts: Annotated[str | None, term("What one busy core adds. Default: an estimate.", "W")] = None,
    gpus: Annotated[str | None, term("NVIDIA GPUs to lend. Default: none.", "all|none|0,1")] = None,
    gpu_price: Annotated[str | None, term("For a second of one GPU.", "X")] = None,
    gpu_watts: Annotated[str | None, term("What one busy GPU draws. Default: its limit.", "W")] = None,
    data: Annotated[
        list[str] | None, term("A folder for the tasks that name it. May be repeated.", "NAME=PATH[:rw]")
    ] = None,
    programs: Annotated[
        list[str] | None, term("Your own tools, for every task's PATH. May be repeated.", "FOLDER")
    ] = None,
    resource: Annotated[
        list[str] | None, term("Something that tasks take turns with. May be repeated.", "NAME=COUNT")
    ] = None,
    hours: Annotated[str | None, term("Work only at these times of day.", "22:00-07:00")] = None,
    days: Annotated[str | None, term("Work only on these days.", "mon-fri,sun")] = None,
    on_battery: Annotated[bool | None, typer.Option(help="Work on battery power too.")] = None,
    busy_above: Annotated[str | None, term("Rest while other programs use more of the CPU.", "25%")] = None,
    idle: Annotated[
        str | None, term("Work only once keyboard and mouse have rested so long.", "10min")
    ] = None,
    grace: Annotated[
        str | None, term("Time for running tasks to finish on a pause. Default: 10s.", "10s")
    ] = None,
    busy_cores: Annotated[str | None, term("Cores still lent above --busy-above. Default: 0.", "N")] = None,
    hold: Annotated[str | None, term("How long paused tasks stay frozen. Default: 10min.", "10min")] = None,
    install: Annotated[
        str | None, term("Packages that it may install. Default: wheels.", "wheels|any|none")
    ] = None,
    package_index: Annotated[str | None, term("Where from. Default: as your pip is set.", "URL")] = None,
    conda_channel: Annotated[
        list[str] | None, term("Default: conda-forge. May be repeated.", "NAME|URL|NAME=URL|none")
    ] = None,
    allow_pip: Annotated[bool | None, typer.Option(help="The same as --install any, or none.")] = None,
    network: Annotated[bool | None, typer.Option(help="Let tasks reach a network. Off for a guest.")] = None,
    ray_address: Annotated[
        str | None, term("Lend this Ray cluster's nodes, not this machine.", "HOST:PORT")
    ] = None,
    sandbox: Annotated[bool | None, typer.Option(help="Confine tasks. On unless you say otherwise.")] = None,
    upgrade: Annotated[
        str | None,
        term("auto runs the broker's releases unasked, outside the sandbox. Default: ask.", "auto|ask"),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(envvar="VOLUNTEER_CONFIG", help="These terms, in YAML.")
    ] = None,
) -> None:
    """Join a broker and take its work until Ctrl-C. With no arguments, join again on the same terms."""
    flags = {key: value for key, value in locals().items() if value is not None}
    flags = {key: value for key, value in flags.items() if key not in ("context", "ticket", "config")}
    if data:
        flags["data"] = [
            name + sign + _whole(path) for name, sign, path in (one.partition("=") for one in data)
        ]
    if programs:
        flags["programs"] = list(map(_whole, programs))
    os.environ.pop("VOLUNTEER_TICKET", None)
    if context.info_name == "install":
        from volunteer.service import installing

        arguments = sys.argv[sys.argv.index("install") + 1 :]
        return print(installing.install(ticket, flags, config, arguments))
    from volunteer.joining import join_broker

    # It warns of each write to a port that Ray has closed.
    logging.getLogger("asyncio").setLevel(logging.ERROR)
    join_broker(ticket, flags, config)


def _named(name: str | None, within: Path | None = None) -> list[Home]:
    return [home for home in enrolled(within) if name in (None, home.name, home.status().get("name"))]


def _chosen(name: str | None) -> list[Home]:
    """Root means the system's service, unless a volunteer of its own is running or VOLUNTEER_HOME is set."""
    homes, service = (
        _named(name),
        not WINDOWS and SERVICE_HOME.exists() and not os.environ.get("VOLUNTEER_HOME"),
    )
    if service and os.geteuid() == 0 and _named(name, SERVICE_HOME) and not any(h.running for h in homes):
        from volunteer.service import account

        account.become()
        return _named(name)
    if not homes and service and os.geteuid() != 0:
        raise InputError("the volunteer here is a service of the system's, so run this command with sudo")
    if not homes:
        which = f"named {name} " if name else ""
        raise InputError(f"no volunteer {which}has joined from here; start one with `volunteer join TICKET`")
    return homes


def _name(home: Home) -> str:
    """As the broker knows it, which is not its folder's name if another volunteer had that first."""
    return plain(home.status().get("name", home.name))


def _status(home: Home) -> dict[str, Any]:
    totals = {"tasks": 0, "run_time": 0.0, "earned": 0.0, "energy": 0.0}
    status = {"name": home.name, **totals, "running": [], **home.status()}
    status["undelivered"] = outbox.count_outcomes(home.work / outbox.FOLDER)
    reason, pid = PAUSED if home.paused.exists() else None, status.pop("pid", 0)
    if not home.running:
        return status | {"state": "stopped", "reason": reason, "running": []}
    if processes.is_stopped(pid):
        frozen = [task | {"suspended": True} for task in status["running"]]
        return status | {
            "state": "suspended",
            "reason": f"{SUSPENDED} `kill -CONT {pid}` continues it",
            "running": frozen,
        }
    if reason and status.get("state") in ("connecting", "refused"):
        return status | {"reason": "; ".join(filter(None, (reason, status.get("reason"))))}
    if reason and status.get("state") == "ready":  # the volunteer has yet to see the request
        return status | {"state": "draining", "reason": reason}
    return status


def _task_line(task: dict[str, Any]) -> str:
    frozen = ", frozen" if task.get("suspended") else ""
    name = f"{task['id']}, " if task["id"] else ""
    return f"{task['function'] or 'a task'} ({name}{task['elapsed']:.0f} s{frozen})"


@app.command()
def status(name: Which = None, as_json: AsJson = False) -> None:
    """Show what is running, and what this machine has contributed and earned."""
    statuses = [_status(home) for home in _chosen(name)]
    if as_json:
        return print_json(statuses[0] if len(statuses) == 1 else statuses)
    for seen in statuses:
        reason = f" ({seen['reason']})" if seen.get("reason") else ""
        print(plain(f"{seen['name']}: {seen.get('state', 'connecting')}{reason}"))
        if (theirs := seen.get("broker_release")) and theirs != seen["release"]:
            print(
                plain(
                    f"  Release      {seen['release']}; `volunteer upgrade` installs the broker's, {theirs}"
                )
            )
        if seen.get("mips"):
            print(f"  Offers       {seen['slots']} × {seen['mips']:,.0f} MIPS, {seen['memory']:,.0f} MB")
        running = list(map(_task_line, seen["running"]))
        print(plain(f"  Running      {', '.join(running) or 'nothing'}"))
        if seen["undelivered"]:
            print(f"  Waiting      {counted(seen['undelivered'], 'result')}, for the broker to collect")
        tasks = counted(seen["tasks"], "task")
        print(f"  Contributed  {tasks}, {seen['run_time']:,.1f} s")
        print(f"  Earned       {seen['earned']:,.2f}")
        if seen.get("watts") is not None:
            guess = " (an estimate; --watts sets it)" if seen["watts_estimated"] else ""
            print(
                f"  Energy       {format_energy(seen['energy'])}, at {seen['watts']:g} W a busy slot{guess}"
            )


@app.command()
def pause(name: Which = None) -> None:
    """Take no more work until `resume`. Running tasks get their grace period, then are frozen."""
    for home in _chosen(name):
        home.ask(home.paused)
        if (seen := _status(home))["state"] == "suspended":
            print(f"{_name(home)} will be paused once it runs again: {seen['reason']}.")
        else:
            print(f"{_name(home)} is paused; `volunteer resume` undoes that.")


@app.command()
def resume(name: Which = None) -> None:
    """Take work again after `pause`."""
    for home in _chosen(name):
        home.paused.unlink(missing_ok=True)
        state = "is resuming" if home.running else "is not running; `volunteer join` starts it"
        if (seen := _status(home))["state"] == "suspended":
            state = f"will resume once it runs again: {seen['reason']}"
        print(f"{_name(home)} {state}.")


@app.command()
def leave(name: Which = None) -> None:
    """Stop, after the grace period. `volunteer join` comes back without a ticket."""
    homes = [home for home in _chosen(name) if home.running]
    if not homes:
        raise BrokerError("no volunteer is running here")
    for home in homes:
        if (seen := _status(home))["state"] == "suspended":
            raise BrokerError(f"{_name(home)} cannot leave now: {seen['reason']}")
    for home in homes:
        if running := home.status().get("running"):
            tasks = counted(len(running), "task")
            print(f"{_name(home)} is leaving, after the grace period for its {tasks}.", file=sys.stderr)
        home.ask(home.leave)
    for home in homes:
        while home.running and home.leave.exists():
            time.sleep(0.1)
        print(f"{_name(home)} has left.")


@app.command()
def history(name: Which = None, as_json: AsJson = False) -> None:
    """Show what ran here, for whom, for how long and what it earned, and when and why it rested."""
    from volunteer.owner.history import History

    homes = _chosen(name)
    entries = [{"name": _name(home), **entry} for home in homes for entry in History(home.history).entries()]
    entries.sort(key=lambda entry: entry["began"])
    if as_json:
        return print_json(entries)
    for entry in entries:
        print(plain_line(_history_line(entry) + f" ({entry['name']})" * (len(homes) > 1)))
    if not entries:
        print("It has neither run a task nor rested yet.")


def _history_line(entry: dict[str, Any]) -> str:
    began, ended = (time.strftime("%Y-%m-%d %H:%M", time.localtime(entry[end])) for end in ("began", "ended"))
    when = f"{began} to {ended.removeprefix(began[:11])}"
    if entry["kind"] == "rested":
        return f"{when}  Rested: {entry['reason']}"
    work = f"{counted(entry['tasks'], 'task')}, {entry['run_time']:,.1f} s, earned {entry['earned']:,.2f}"
    return f"{when}  Ran {entry['function']} for {entry['submitter']}: {work}"


@app.command()
def upgrade(name: Which = None) -> None:
    """Change to the broker's release, once running tasks have finished. It trusts the operator's build."""
    from volunteer.joining import upgrade_stopped
    from volunteer.releases.switching import record_of, replacement, upgrade_in

    failed = False
    for home in _chosen(name):
        if not home.running and (folder := replacement(home)):
            failed |= upgrade_in(folder, home) != 0
            continue
        asked = time.time()
        print(
            f"{_name(home)} is fetching the broker's release. Its tasks will finish first.", file=sys.stderr
        )
        if home.running:
            _ask_to_upgrade(home)
        else:
            upgrade_stopped(home)
        last = record_of(home).get("last", {"time": 0})
        if last["time"] < asked:
            raise BrokerError(f"{_name(home)} was not upgraded: it was stopped first, or its disk is full")
        print(plain(f"{_name(home)}: {last['text']}"))
        failed |= last["failures"] > 0
    raise typer.Exit(int(failed))


def _ask_to_upgrade(home: Home) -> None:
    if (seen := _status(home))["state"] == "suspended" or "release" not in seen:
        why = seen["reason"] if "release" in seen else "it is of an earlier release; start it again first"
        raise BrokerError(f"{_name(home)} cannot upgrade now: {why}")
    home.ask(home.upgrade)
    print("Ctrl-C stops only this wait, and `volunteer leave` the upgrade.", file=sys.stderr)
    while home.running and home.upgrade.exists():
        time.sleep(0.1)


@app.command()
def uninstall(name: Which = None) -> None:
    """Stop the service, and remove all that `install` made. The enrolment stays."""
    from volunteer.service import installing

    print(*installing.uninstall(name), sep="\n")


def main() -> None:
    run(app, "volunteer")
