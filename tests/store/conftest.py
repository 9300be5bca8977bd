import contextlib
import sqlite3
from pathlib import Path

import pytest

from broker.store.database import Database


@pytest.fixture
def first_format(tmp_path):
    """The path of a store as the first release wrote it. Its dump must never be edited."""
    path = tmp_path / "store.sqlite"
    with contextlib.closing(sqlite3.connect(path)) as sql:
        sql.executescript("PRAGMA synchronous = OFF;" + Path(__file__).with_name("format-1.sql").read_text())
    return path


@pytest.fixture
def database(first_format):
    with contextlib.closing(Database(first_format)) as opened:
        yield opened
