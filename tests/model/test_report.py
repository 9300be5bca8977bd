import html
import io
import json

import pytest
from rich.console import Console

from broker.cli.tables import print_comparison, print_report
from broker.model.report import Report, counted_attempt, format_seconds, summarise

HOSTILE = "[bold red]x[/]\x1b[2J<script>"


def task(**given):
    usual = {"id": "t", "state": "succeeded", "node": "a", "tier": "fog", "error": None, "run_time": 1.0}
    costs = {"computation_cost": 2.0, "communication_cost": 0.5, "violation_cost": 0.0}
    return usual | costs | {"deadline": 1.0, "met": True} | given


def attempt(node, slot, run_time):
    costs = {"computation_cost": run_time, "communication_cost": 0.25}
    return {"node": node, "tier": "fog", "slot": slot, "run_time": run_time, **costs}


def printed(show, data):
    console = Console(file=io.StringIO(), width=120)
    show(data, console)
    return console.file.getvalue()


def test_costs_are_summed_over_the_tasks():
    data = summarise("min-v", [task(), task(met=False, violation_cost=10.0)], 0.1)
    assert [data[f"{key}_cost"] for key in ("computation", "communication", "violation")] == [4, 1, 10]
    assert (data["total_cost"], data["makespan"], data["deadlines_met_percent"]) == (15, 2, 50)


def test_deadlines_met_leaves_out_tasks_without_one_and_tasks_still_under_way():
    open_ended = task(deadline=None, met=None)
    waiting = task(state="waiting", node=None, run_time=None, met=None, computation_cost=None)
    assert summarise("p", [open_ended, waiting, task(met=False)], 0)["deadlines_met_percent"] == 0
    assert summarise("p", [open_ended, waiting], 0)["deadlines_met_percent"] == 100


def test_a_node_is_charged_for_each_attempt_and_makespan_is_that_of_one_slot():
    retried = task(node="b", history=[attempt("a", 0, 3.0), attempt("b", 0, 1.0)])
    data = summarise(
        "p", [retried, task(history=[attempt("a", 1, 2.0)])], 0, nodes=[{"name": "idle", "mips": 9}]
    )
    lines = [(n["name"], n["tasks"], n["attempts"], n["busy_time"], n["total_cost"]) for n in data["nodes"]]
    assert lines == [("idle", 0, 0, 0, 0), ("a", 1, 2, 5, 5.5), ("b", 1, 1, 1, 1.25)]
    assert (data["nodes"][0]["mips"], data["makespan"]) == (9, 3)


def test_a_report_gives_its_figures_as_attributes_a_dict_a_frame_and_text():
    data = {"batch": "7", **summarise("min-v", [task(), task(state="failed", met=False)], 0.1)}
    report = Report(data)
    assert (report.batch, report.total_cost, len(report.tasks)) == ("7", 5, 2)
    assert json.loads(json.dumps(report.to_dict())) == data
    assert report.to_pandas()["state"].tolist() == ["succeeded", "failed"]
    assert str(report).startswith("Batch 7, min-v: 2 tasks (1 succeeded, 1 failed)\n")
    assert "50.0%" in str(report)


def test_an_empty_report_prints():
    assert "no tasks" in printed(print_report, summarise("min-v", [], 0))


def test_names_and_errors_are_shown_as_text_and_never_obeyed():
    data = summarise(
        HOSTILE, [task(id=HOSTILE, node=HOSTILE, tier=HOSTILE, state="failed", error=HOSTILE)], 0
    )
    for text in (printed(print_report, data), printed(print_comparison, [data]), str(Report(data))):
        assert "\x1b" not in text
        assert "[bold red]x[/]" in text
    assert "<script>" not in Report(data)._repr_html_()


def test_long_lists_are_cut_short():
    data = summarise("p", [task(state="failed", error="e" * 9999)] * 1000, 0)
    text, page = printed(print_report, data), Report(data)._repr_html_()
    assert "995 more" in text
    assert "980 more" in page
    assert len(text) < 3000
    assert len(page) < 10_000


def test_a_name_outside_the_terminals_encoding_is_spelt_out():
    written = io.BytesIO()
    console = Console(file=io.TextIOWrapper(written, encoding="ascii"))
    print_report(summarise("p", [task(node="zoë")], 0), console)
    assert rb"zo\xeb" in written.getvalue()


def test_a_report_on_guests_results_prints_without_a_deadline_for_the_batch():
    data = summarise("p", [task(checked="confirmed")], 0)
    assert "Guests' results: 1 confirmed." in printed(print_report, data)


def test_every_form_of_a_report_warns_of_suspect_results_and_other_packages():
    data = summarise("p", [task(checked="suspect", differences=[f"numpy is 1.0, not 2.0 {HOSTILE}"])], 0)
    page = Report(data)._repr_html_()
    assert "<script>" not in page
    for text in (printed(print_report, data), str(Report(data)), html.unescape(page)):
        assert "may be wrong" in text and "On a, numpy is 1.0, not 2.0" in text and "\x1b" not in text


@pytest.mark.parametrize(
    ("history", "node", "position"),
    [
        ([("a", "lost"), ("b", "succeeded"), ("c", "confirming")], "b", 1),
        ([("a", "refuted"), ("b", "raised"), ("c", "cancelled")], "b", 1),
        ([("a", "lost"), ("b", "lost")], None, 1),
        ([], None, None),
    ],
)
def test_the_attempt_that_counts_is_the_one_that_decided_the_task(history, node, position):
    attempts = [attempt(name, 0, 1.0) | {"outcome": outcome} for name, outcome in history]
    assert counted_attempt(attempts, node) == position


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.0123, "12.3 ms"), (119, "119.00 s"), (600, "10 min"), (45_054.5, "12 h 30 min")]
)
def test_a_long_time_is_written_in_larger_units(seconds, text):
    assert format_seconds(seconds) == text
