import pytest

from broker.store.batches import find_batch
from broker.store.timelines import BARS, read_figures
from tests.server.dashboard.stored import store_batch


@pytest.mark.parametrize("size", [3, BARS + 1])
@pytest.mark.parametrize(
    ("outcome", "state", "kind"),
    [
        ("confirming", "succeeded", "on-time"),
        ("confirming", "failed", "failed"),
        ("refuted", "succeeded", "failed"),
    ],
)
def test_a_run_that_confirms_a_result_is_drawn_as_that_result(database, size, outcome, state, kind):
    batch = find_batch(database.sql, store_batch(database, size, 1, late=()), None)
    database.sql.execute("UPDATE attempts SET outcome = ?", (outcome,))
    database.sql.execute("UPDATE results SET state = ?", (state,))
    (bars,) = read_figures(database.sql, batch, []).lanes.values()
    assert {bar.kind for bar in bars} == {kind}
