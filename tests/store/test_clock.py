import time

import pytest

from broker.store import clock
from broker.store.batches import find_batch

YEAR = 365 * 86_400


@pytest.mark.parametrize("jump", [YEAR, -YEAR])
def test_a_jump_in_the_time_of_day_is_ignored_even_across_a_restart(database, monkeypatch, jump):
    running, real = clock.Clock(database), time.time
    before = running()
    monkeypatch.setattr(time, "time", lambda: real() + jump)
    assert before <= running() <= clock.Clock(database)() < before + 3600


def test_after_a_reboot_it_never_reads_earlier_than_the_store(database, monkeypatch):
    monkeypatch.setattr(clock, "_boot", lambda: "another")
    monkeypatch.setattr(time, "time", lambda: 0.0)
    assert clock.Clock(database)() >= find_batch(database.sql, "b2", None)["received"]
