"""Names, output and errors stay text in a terminal, a notebook and a spreadsheet."""

import csv
import io
import re

import pytest

from broker.cli.report_csv import COLUMNS, cell
from tests import hostile


@pytest.fixture(scope="module")
def batch(pool):
    with pool.client() as client:
        return hostile.run_batch(client)


@pytest.mark.parametrize("command", ["status", "status {}", "results {}", "report {}", "explain {}.0"])
def test_a_command_prints_no_control_character_and_no_line_of_the_texts_making(pool, batch, command):
    done = pool.run("broker", *command.format(batch).split(), check=False)
    assert done.stderr == ""
    assert r"\x1b[2J" in done.stdout and "[red]" in done.stdout
    assert all(line.isprintable() for line in done.stdout.split("\n"))
    assert not re.search("^Forged", done.stdout, re.MULTILINE)


def test_a_notebook_gets_no_markup(client, batch):
    shown = client.batch(batch).report()._repr_html_()
    assert "&lt;img" in shown and "<img" not in shown


def test_a_report_in_csv_has_a_row_a_task_and_no_formula(pool, batch):
    (row,) = csv.DictReader(io.StringIO(pool.run("broker", "report", batch, "--csv").stdout))
    assert tuple(row) == COLUMNS
    assert row["function"].startswith("'=1+1") and row["error"].startswith("'=1+1")
    assert (row["id"], row["state"], row["attempts"]) == (f"{batch}.0", "failed", "1")
    assert float(row["run_time"]) > 0


@pytest.mark.parametrize("text", ["=A1", "+A1", "-A1", "@SUM(A1)", " =A1", "\t=A1", "\n=A1", "\uff1dA1"])
def test_text_that_could_start_a_formula_gets_an_apostrophe(text):
    assert cell(text) == f"'{text}"


def test_numbers_and_ordinary_text_are_left_alone():
    assert [cell(value) for value in (-1.5, "fog-1", "a=b", None)] == [-1.5, "fog-1", "a=b", None]


@pytest.mark.parametrize("name", [hostile.TEXT, "=1+1", "-1", "a\n", 'a"b'])
def test_a_submitter_cannot_be_given_such_a_name(pool, name):
    assert pool.api("POST", "/v1/invitations", json={"role": "submitter", "name": name}).status_code == 422
