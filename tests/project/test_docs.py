"""The pages name only what exists, and the reference leaves nothing out."""

import re

import pytest
import typer

from broker import Task
from broker.cli.main import app as broker_app
from tests import docs
from volunteer.cli import app as volunteer_app

DOCS = {f"docs/{page.name}" for page in (docs.ROOT / "docs").glob("*.md")}
PAGES = ["README.md", "CONTRIBUTING.md", *sorted(DOCS)]
REFERENCE = (docs.ROOT / "docs/reference.md").read_text()


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    path = docs.ROOT / page
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", path.read_text()):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\((docs/[\w-]+\.md)", (docs.ROOT / "README.md").read_text()))
    assert linked == DOCS


def test_the_index_links_every_other_page():
    linked = re.findall(r"\]\(([\w-]+\.md)", (docs.ROOT / "docs/README.md").read_text())
    assert {f"docs/{name}" for name in linked} == DOCS - {"docs/README.md"}


@pytest.mark.parametrize("page", PAGES)
def test_every_source_path_that_a_page_names_exists(page):
    text = (docs.ROOT / page).read_text()
    paths = re.findall(r"`((?:broker|volunteer|tests|harness)/[a-z_/-]*(?:\.\w+)?)`", text)
    assert [path for path in paths if not (docs.ROOT / path).exists()] == []


def test_the_reference_lists_every_command():
    programs = {"broker": broker_app, "volunteer": volunteer_app}
    commands = {
        f"{program} {name}"
        for program, app in programs.items()
        for name in typer.main.get_command(app).commands
    }
    assert set(re.findall(r"`((?:broker|volunteer) \w+)", REFERENCE)) == commands


def test_the_reference_lists_each_flag_beside_its_command():
    for name, command in typer.main.get_command(broker_app).commands.items():
        (row,) = re.findall(rf"(?m)^\| `broker {name}\b.*", REFERENCE)
        flags = [{*one.opts, *one.secondary_opts} for one in command.params if one.opts[0].startswith("-")]
        listed = set(re.findall(r"`(-[\w-]+)", row))
        assert [spellings for spellings in flags if not spellings & listed] == [], name
        assert listed <= set().union(*flags), name


def test_the_reference_lists_every_route(pool):
    paths = pool.api("GET", "/openapi.json").json()["paths"]
    routes = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert set(re.findall(r"`((?:GET|POST|PUT|DELETE) /\S+)`", REFERENCE)) == routes


def test_the_reference_names_every_key_of_a_report_a_status_and_a_node(client):
    batch = client.submit_batch([Task(abs, (-1,))], finish_by="10min")
    batch.results(60)
    report = batch.report().to_dict()
    (task,) = report["tasks"]
    keys = {*report, *report["nodes"][0], *task, *task["history"][0], *batch.status(), *client.nodes()[0]}
    assert keys - set(re.findall(r"`(\w+)`", REFERENCE)) == set()


def test_the_readme_s_script_runs(pool, tmp_path):
    printed = docs.run("README.md", "python", tmp_path, pool.environment)
    assert "51 tasks (51 succeeded)" in printed
    assert "Finish by 10 min: met" in printed
