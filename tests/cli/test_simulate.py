import csv
import json

import pytest
import typer
from typer.testing import CliRunner

from broker.cli.simulate import reproduce, simulate
from broker.common.errors import InputError
from broker.model.report import METRICS
from broker.simulation import experiments
from broker.simulation.draws import draw_scenario
from tests.scheduling.problems import SCENARIOS

TOY = SCENARIOS / "paper-toy.yaml"


def broker(*arguments):
    app = typer.Typer()
    app.command()(simulate)
    app.command()(reproduce)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_simulate_prints_min_vs_report_as_a_table_or_as_json():
    assert "68.94" in broker("simulate", TOY).stdout
    assert json.loads(broker("simulate", TOY, "--json").stdout)["policy"] == "min-v"


def test_several_policies_are_compared_in_the_order_given():
    arguments = ("simulate", TOY, "--policy", "min-v, random", "--policy", "min-ccv")
    rows = broker(*arguments).stdout.splitlines()[2:]
    names = [report["policy"] for report in json.loads(broker(*arguments, "--json").stdout)]
    assert [row.split()[0] for row in rows] == names == ["min-v", "random", "min-ccv"]


def test_the_seed_decides_a_random_plan():
    def tasks(seed):
        return json.loads(broker("simulate", TOY, "--policy", "random", "--seed", seed, "--json").stdout)[
            "tasks"
        ]

    assert tasks(1) == tasks(1) != tasks(2)


def test_a_failed_task_is_shown_and_makes_the_exit_status_1(tmp_path):
    (tmp_path / "s.yaml").write_text("nodes: [{name: a, mips: 1, memory: 1}]\ntasks: [{work: 1, memory: 2}]")
    result = broker("simulate", tmp_path / "s.yaml")
    assert result.exit_code == 1
    assert "Task #1 failed: it fits no node" in result.stdout


def test_reproduce_writes_a_csv_file_and_six_plots_for_an_experiment(tmp_path, monkeypatch):
    small = experiments.Experiment(1, "tasks", "Tasks", (4, 8))
    monkeypatch.setattr(experiments, "EXPERIMENTS", (small,))
    assert broker("reproduce", "--out", tmp_path / "new", "--runs", 2).exit_code == 0
    assert len(list((tmp_path / "new").glob("experiment-1-*.png"))) == 6
    rows = list(csv.DictReader((tmp_path / "new" / "experiment-1.csv").read_text().splitlines()))
    assert [(row["tasks"], row["policy"]) for row in rows] == [
        (n, p) for n in "48" for p in experiments.POLICIES
    ]
    for row in rows:
        for metric in METRICS:
            assert float(row[f"{metric}_min"]) <= float(row[f"{metric}_mean"]) <= float(row[f"{metric}_max"])


def test_reproduce_refuses_a_file_for_its_folder():
    with pytest.raises(InputError, match="it is not a folder"):
        broker("reproduce", "--out", TOY)


def test_a_larger_draw_holds_the_smaller_one_of_the_same_seed():
    small, large = draw_scenario(5, 2, 1, seed=4), draw_scenario(9, 4, 3, seed=4)
    assert large.tasks[:5] == small.tasks
    assert all(node in large.nodes for node in small.nodes)
