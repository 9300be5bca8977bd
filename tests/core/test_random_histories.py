"""Set HISTORIES to play more seeds than usual."""

import contextlib
import os

import pytest

from broker.scheduling.registry import get_policy, policy_names
from tests.core.history import History

SEEDS = int(os.environ.get("HISTORIES", 8))


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("policy", policy_names())
def test_every_task_ends_once_and_the_costs_add_up_whatever_happens(policy, seed, tmp_path):
    history = History(get_policy(policy), seed * 100 + policy_names().index(policy), tmp_path)
    with contextlib.closing(history.database):
        history.play()
        check_store(history.database.sql, set(history.work))


def check_store(sql, submitted):
    def one(query):
        return sql.execute(f"SELECT {query}").fetchone()[0]

    assert sorted(row[0] for row in sql.execute("SELECT task FROM results")) == sorted(submitted)
    assert one("count(*) FROM batches WHERE finished IS NULL") == 0
    assert one("count(*) FROM results WHERE state = 'succeeded' AND CAST(value AS INTEGER) != task") == 0
    assert one("count(*) FROM results WHERE state != 'succeeded' AND fault IS NULL") == 0
    for state in ("succeeded", "failed", "cancelled", "expired"):
        assert one(f"total({state}) FROM batches") == one(f"count(*) FROM results WHERE state = '{state}'")
    succeeded = one("total(succeeded) FROM batches")
    assert one("count(*) FROM attempts WHERE outcome = 'succeeded'") == succeeded
    assert one("total(tasks) FROM ledger") == succeeded
    for cost in ("computation_cost", "communication_cost"):
        assert one(f"count(*) FROM attempts WHERE {cost} < 0") == 0
        for table in ("batches", "ledger"):
            assert one(f"total({cost}) FROM {table}") == pytest.approx(one(f"total({cost}) FROM attempts"))
    violations = one("total(violation_cost) FROM results")
    assert one("total(violation_cost) FROM batches") == pytest.approx(violations)
    charged = "(SELECT count(*) FROM attempts WHERE task = t.id AND charged)"
    assert one(f"count(*) FROM tasks t WHERE {charged} > retries + 1") == 0
    linked = "FROM dependencies d JOIN results r ON r.task = d.task JOIN results p ON p.task = d.parent"
    assert one(f"count(*) {linked} WHERE r.state = 'succeeded' AND p.state != 'succeeded'") == 0
    assert one(f"count(*) {linked} WHERE r.state = 'succeeded' AND r.sequence < p.sequence") == 0
    blamed = "FROM results WHERE json_extract(fault, '$.type') = 'DependencyFailed'"
    assert (
        one(f"count(*) {blamed} AND task NOT IN (SELECT d.task {linked} WHERE p.state != 'succeeded')") == 0
    )
    dropped = "FROM results JOIN tasks ON id = task WHERE state = 'expired'"
    assert one(f"count(*) {dropped} AND (on_late != 'drop' OR deadline IS NULL)") == 0
