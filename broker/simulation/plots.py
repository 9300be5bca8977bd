"""An experiment's results as plots: a line for the mean, and a band from the minimum to the maximum."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from broker.model.report import METRICS
from broker.simulation.experiments import POLICIES, Experiment, Results

_UNITS = {"deadlines_met_percent": " (%)", "makespan": " (s)"}
_COLOURS = ("#009e73", "#0072b2", "#e69f00", "#cc79a7", "#56b4e9", "#777777")  # distinct if colour-blind
_MARKERS = "osD^vx"
_DPI = 100


def write_plots(experiment: Experiment, results: Results, folder: Path) -> None:
    """One file for each of the six metrics."""
    for metric in METRICS:
        figure = Figure(figsize=(7.5, 4.2), layout="constrained")
        axes = figure.subplots()
        _draw(axes, experiment, results, metric)
        figure.legend(loc="outside right center", frameon=False)
        figure.savefig(folder / f"experiment-{experiment.number}-{metric.replace('_', '-')}.png", dpi=_DPI)


def write_overview(everything: dict[Experiment, Results], path: Path) -> None:
    """Deadlines met and total cost in every experiment."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    grid = figure.subplots(2, len(everything), sharey="row", squeeze=False)
    for column, (experiment, results) in enumerate(everything.items()):
        for row, metric in enumerate(("deadlines_met_percent", "total_cost")):
            _draw(grid[row, column], experiment, results, metric)
            grid[row, column].label_outer()
    lines, names = grid[0, 0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside lower center", ncols=len(names), frameon=False)
    figure.savefig(path, dpi=_DPI)


def _draw(axes: Axes, experiment: Experiment, results: Results, metric: str) -> None:
    values = list(experiment.values)
    for policy, colour, marker in zip(POLICIES, _COLOURS, _MARKERS, strict=True):
        spreads = [results[value, policy][metric] for value in values]
        axes.plot(values, [s.mean for s in spreads], color=colour, marker=marker, markersize=4, label=policy)
        low, high = [s.min for s in spreads], [s.max for s in spreads]
        axes.fill_between(values, low, high, color=colour, alpha=0.12, linewidth=0)
    if metric == "total_cost":
        axes.set_yscale("log")
    elif metric == "violation_cost":  # spans orders of magnitude, and may be zero
        axes.set_yscale("symlog", linthresh=10)
        axes.set_ylim(bottom=0)
    axes.set_title(f"Experiment {experiment.number}")
    axes.set_xlabel(experiment.label)
    axes.set_ylabel(METRICS[metric] + _UNITS.get(metric, ""))
    axes.set_xticks(values)
    axes.grid(alpha=0.25)
