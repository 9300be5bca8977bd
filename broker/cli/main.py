"""The `broker` command's table of subcommands."""

from collections.abc import Callable

from broker.cli import (
    batches,
    dashboard,
    demo,
    explain,
    functions,
    ledger,
    logs,
    machines,
    members,
    simulate,
    start,
    status,
    upkeep,
)
from broker.common.programs.commands import new_app, run

app = new_app("Run Python tasks with deadlines on volunteered machines, at least cost.")

PANELS: dict[str, list[Callable[..., object]]] = {
    "Try it": [demo.demo],
    "Operate a broker": [start.start, members.invite, members.members, members.revoke, members.nodes],
    "Keep it running": [upkeep.drain, upkeep.resume, upkeep.reload, upkeep.backup],
    "Submit work": [
        batches.submit,
        status.status,
        batches.results,
        batches.report,
        status.cancel,
        batches.retry,
    ],
    "Look into it": [dashboard.dashboard, logs.logs, explain.explain, ledger.ledger, machines.machines],
    "Serve devices": [functions.register, functions.functions, functions.unregister],
    "Simulate": [simulate.simulate, simulate.reproduce],
}
for panel, commands in PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


def main() -> None:
    run(app, "broker")
