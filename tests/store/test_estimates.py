import pytest

from broker.core.estimator import Estimate
from broker.store.records import restore_estimate, save_estimates


def test_the_bias_of_stated_work_survives_a_restart(database):
    before, after = Estimate("f"), Estimate("f")
    for _ in range(8):
        before.learn(((), ()), work=3000.0, stated=1000.0, peak=1.0, output=0.0)
    with database.transaction() as sql:
        save_estimates(sql, {before}, 0.0)
    restore_estimate(database.sql, after)
    assert after.believed(1000.0) == before.believed(1000.0) == pytest.approx(3000.0)
    assert after.margin(True, 0.3) == before.margin(True, 0.3)
