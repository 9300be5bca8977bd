"""`broker simulate` and `broker reproduce`, which need no running broker."""

import importlib.util
import json
import os
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from broker.common.errors import InputError

_Seed = Annotated[int, typer.Option(min=0, help="Seed for all that is random.")]


def simulate(
    file: Annotated[Path, typer.Argument(help="A scenario in YAML or JSON, or a workflow in WfFormat 1.5.")],
    policy: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            "-p",
            help="The policy; min-v if not given. Repeat it, use commas or say 'all' to compare.",
        ),
    ] = None,
    nodes: Annotated[
        Path | None, typer.Option(help="A scenario whose nodes to use. A workflow needs one.")
    ] = None,
    finish_by: Annotated[
        str | None, typer.Option(metavar="DURATION", help="One deadline for all the tasks, such as 10min.")
    ] = None,
    seed: _Seed = 0,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the report as JSON; for several policies, a list of them.")
    ] = False,
) -> None:
    """Show what a policy would do with a scenario, without running any task."""
    from rich.console import Console

    from broker.cli.tables import print_comparison, print_report
    from broker.scheduling.registry import get_policy
    from broker.simulation import run
    from broker.simulation.inputs import read_inputs

    scenario = read_inputs(file, nodes, None if finish_by is None else _duration(finish_by))
    policies = [get_policy(name) for name in _policy_names(policy or ["min-v"])]
    reports = [run.simulate(scenario, each, seed) for each in policies]
    if as_json:
        print(json.dumps(reports if len(reports) > 1 else reports[0]))
    elif len(reports) > 1:
        print_comparison(reports, Console())
    else:
        print_report(reports[0], Console())
    if any(task["state"] == "failed" for report in reports for task in report["tasks"]):
        raise typer.Exit(1)


def _duration(text: str) -> float:
    from broker.model.options import OPTION_PARSERS

    try:
        seconds: float = OPTION_PARSERS["deadline"](text)
    except InputError as error:
        raise InputError(
            f"--finish-by takes a duration, as a simulation has no time of day: {error}"
        ) from None
    return seconds


def _policy_names(given: list[str]) -> list[str]:
    from broker.scheduling.registry import policy_names

    words = [word for entry in given for word in entry.lower().replace(",", " ").split()] or [""]
    return list(
        dict.fromkeys(name for word in words for name in (policy_names() if word == "all" else [word]))
    )


def reproduce(
    out: Annotated[Path, typer.Option(help="Folder for the CSV files and the plots.")] = Path("reproduction"),
    runs: Annotated[int, typer.Option(min=1, help="Random draws at each point.")] = 10,
    seed: _Seed = 0,
    plots: Annotated[bool, typer.Option(help="Draw the plots, which needs Matplotlib.")] = True,
) -> None:
    """Run the three experiments of Hoseiny et al. 2021, and write a CSV file and six plots for each."""
    if plots and importlib.util.find_spec("matplotlib") is None:
        raise InputError("The plots need Matplotlib: run `pip install matplotlib`, or pass --no-plots.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not os.access(out, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write to {out}: permission denied. Choose another folder with --out.")
        _reproduce(out, runs, seed, plots)
    except OSError as error:
        why = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write to {out}: {why}. Choose another folder with --out.") from None


def _reproduce(out: Path, runs: int, seed: int, plots: bool) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from broker.simulation.experiments import EXPERIMENTS, run_experiment, write_csv

    everything = {}
    with Progress(console=Console(stderr=True)) as progress:
        bars = [
            progress.add_task(
                f"Experiment {each.number}: {each.label.lower()}", total=runs * len(each.values)
            )
            for each in EXPERIMENTS
        ]
        for experiment, bar in zip(EXPERIMENTS, bars, strict=True):
            everything[experiment] = run_experiment(experiment, runs, seed, partial(progress.advance, bar))
            write_csv(experiment, everything[experiment], out / f"experiment-{experiment.number}.csv")
    if plots:
        from broker.simulation.plots import write_overview, write_plots

        for experiment, results in everything.items():
            write_plots(experiment, results, out)
        write_overview(everything, out / "overview.png")
    print(f"Wrote each experiment's CSV file{' and plots' if plots else ''} to {out}")
