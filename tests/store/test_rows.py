import contextlib
import random
import sqlite3

import pytest

from broker.store.database import ROWS_AT_ONCE, insert_rows


@pytest.mark.parametrize("count", [0, 1, ROWS_AT_ONCE - 1, ROWS_AT_ONCE, 3 * ROWS_AT_ONCE + 2])
@pytest.mark.parametrize("nulls", [0.0, 0.5, 0.99, 1.0])
def test_rows_written_in_groups_are_read_back_the_same(count, nulls):
    rng = random.Random(count)
    values = [0, 0.0, "", b"", 1.5, "text", b"\0"]
    rows = [
        (n, *(None if rng.random() < nulls else rng.choice(values) for _ in range(3))) for n in range(count)
    ]
    with contextlib.closing(sqlite3.connect(":memory:")) as sql:
        sql.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, a, b, c DEFAULT 7)")
        insert_rows(sql, "t", rows)
        assert repr(sql.execute("SELECT * FROM t").fetchall()) == repr(rows)
