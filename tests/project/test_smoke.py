"""One short use of each dependency, which `make smoke` repeats on the oldest and newest declared versions."""

import re
import tomllib

import httpx
import joblib
import pytest
import typer
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from typer.testing import CliRunner

import broker.joblib  # noqa: F401
from broker import Task
from broker.cli.main import app as broker_app
from broker.server.dashboard.sign_in import KEY_HEADER
from harness.pool import Pool
from tests.docs import ROOT
from volunteer.cli import app as volunteer_app

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("small")).start_broker() as pool:
        yield pool.join("desk", "--sandbox")


def test_every_dependency_has_a_lowest_version_and_python_a_highest():
    extras = PROJECT["optional-dependencies"]
    for line in (*PROJECT["dependencies"], *extras["joblib"], *extras["plot"]):
        assert {bound.operator for bound in Requirement(line).specifier} & {">=", "=="}, line
    pythons = SpecifierSet(PROJECT["requires-python"])
    assert list(pythons.filter(["3.10.9", "3.11.0", "3.14.9", "3.15.0"])) == ["3.11.0", "3.14.9"]


@pytest.mark.parametrize("app", [broker_app, volunteer_app], ids=["broker", "volunteer"])
def test_every_command_has_help(app):
    for command in ([], *([name] for name in typer.main.get_command(app).commands)):
        done = CliRunner().invoke(app, [*command, "--help"])
        assert done.exit_code == 0, (command, done.exception)


def test_a_submitter_gets_results_errors_and_a_report_and_is_revoked(small):
    client = small.client(small.run("broker", "invite", "--submitter", "--name", "ann").stdout.strip())
    batch = client.submit_batch([Task(bytes.upper, (b"a" * 2_000_000,), deadline=60), Task(int, ("x",))])
    assert batch.futures[0].result(60) == b"A" * 2_000_000
    assert isinstance(batch.futures[1].exception(60), ValueError)
    assert [task["state"] for task in batch.report().to_dict()["tasks"]] == ["succeeded", "failed"]
    assert small.api("GET", "/v1/ledger").json()["total"]["tasks"] >= 1
    assert small.api("DELETE", "/v1/members/ann").json()["role"] == "submitter"


def test_joblib_runs_its_calls_on_the_volunteer(small):
    with joblib.parallel_config(backend="broker", client=small.client()):
        assert joblib.Parallel()(joblib.delayed(abs)(-n) for n in range(5)) == list(range(5))


def test_a_batch_file_runs_and_shows_in_the_dashboard_and_the_metrics(small, tmp_path):
    (tmp_path / "batch.yaml").write_text("function: math:sqrt\ndeadline: 1min\ntasks: [{args: [4]}]")
    assert "Deadlines met" in small.run("broker", "submit", tmp_path / "batch.yaml").stdout
    batch = small.api("GET", "/v1/batches").json()[0]["id"]
    with httpx.Client(base_url=small.url, trust_env=False, timeout=60) as browser:
        page = browser.get(small.api("POST", "/dashboard/links").json()["url"]).text
        key = {KEY_HEADER: re.search(r'data-key="(\w+)"', page)[1]}
        for view in ("", "nodes", "batches", f"batches/{batch}", f"tasks/{batch}.0"):
            assert browser.get(f"/dashboard/views/{view}", headers=key).status_code == 200, view
    assert "fog_broker_" in small.api("GET", "/metrics").text
    assert small.api("GET", "/openapi.json").status_code == 200


def test_a_wrong_flag_gets_one_line(small):
    done = small.run("broker", "invite", "--uses", "none", check=False)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
