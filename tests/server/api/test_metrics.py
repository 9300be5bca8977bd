import re
import time

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from broker import Task
from broker.server.api import metrics
from harness.pool import wait_for

SLOW = 60
NOT_BASE_UNITS = {"ms", "milliseconds", "microseconds", "minutes", "hours", "mb", "megabytes", "percent"}


def scrape(pool):
    """Each value by its name without the prefix, followed by the values of its labels."""
    families = text_string_to_metric_families(pool.api("GET", "/metrics").text)
    return {
        (sample.name.removeprefix(metrics.PREFIX), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_names_follow_prometheuss_conventions(pool):
    reply = pool.api("GET", "/metrics")
    assert reply.headers["content-type"].startswith("text/plain; version=0.0.4")
    kinds = re.findall(r"^# TYPE (\S+) (\S+)$", reply.text, re.MULTILINE)
    assert len(kinds) == len(dict(kinds)) > 10
    for name, kind in kinds:
        assert re.fullmatch(r"(fog_broker|process)(_[a-z]+)+", name)
        assert re.search(rf"^# HELP {name} \w", reply.text, re.MULTILINE)
        assert name.endswith("_total") == (kind == "counter"), name
        assert not name.endswith(("_count", "_sum", "_bucket")) and not NOT_BASE_UNITS & {*name.split("_")}


def test_counters_and_the_histogram_count_each_task_once(pool, client):
    before = scrape(pool)
    tasks = [Task(abs, (1,), deadline="1h"), Task(time.sleep, (0.03,), deadline="1ms"), Task(int, ("ten",))]
    batch = client.options(tier="cloud").submit_batch(tasks)
    assert batch.wait(SLOW)
    scrape(pool)
    grown = {key: value - before.get(key, 0) for key, value in scrape(pool).items()}
    report = batch.report()
    assert [grown["tasks_finished_total", state] for state in ("succeeded", "failed")] == [2, 1]
    assert [grown["deadlines_total", outcome] for outcome in ("met", "missed")] == [1, 1]
    assert grown[("violation_cost_total",)] == pytest.approx(report.violation_cost)
    assert grown["node_tasks_total", "cloud-1", "cloud"] == 2
    earned = report.total_cost - report.violation_cost
    assert grown["node_earnings_total", "cloud-1", "cloud"] == pytest.approx(earned)
    times = [task["response_time"] for task in report.tasks]
    assert grown[("task_response_seconds_sum",)] == pytest.approx(sum(times))
    buckets = {float(key[1]): n for key, n in grown.items() if key[0] == "task_response_seconds_bucket"}
    assert buckets == {bound: sum(t <= bound for t in times) for bound in (*metrics.BOUNDS, float("inf"))}


def test_gauges_show_the_queue_and_the_nodes_in_base_units(pool, client):
    batch = client.submit_batch([Task(time.sleep, (600,), tier="fog", work=1e8)] * 3)
    wait_for(lambda: batch.status()["running"])
    seen = scrape(pool)
    assert (seen["tasks", "running"], seen["tasks", "waiting"], seen["nodes", "ready"]) == (1, 2, 2)
    assert seen["node_busy_slots", "fog-1", "fog"] == seen["node_slots", "fog-1", "fog"] == 1
    assert seen["node_memory_bytes", "fog-1", "fog"] == 400e6
    assert seen[("store_writable",)] == 1


def test_a_nodes_name_stays_inside_its_label():
    """A volunteer's name is checked as it joins, but an existing Ray cluster names its own nodes."""
    name = 'x"} 1\nfog_broker_nodes{state="ready\\'
    figures = dict.fromkeys(("slots", "mips", "memory", "round_trip", "tasks", "run_time", "earned"), 1)
    figures |= {"energy": 1, "watts": 1, "watts_estimated": True}
    node = {"name": name, "tier": "fog", "state": "ready", "running": [], **figures}
    registry = CollectorRegistry()
    registry.register(metrics._Collected(list(metrics._of_nodes([node]))))
    families = text_string_to_metric_families(generate_latest(registry).decode())
    labels = [sample.labels for family in families for sample in family.samples]
    assert labels == [{"state": "ready"}, *[{"node": name, "tier": "fog"}] * len(metrics._OF_NODES)]
