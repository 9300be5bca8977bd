"""Checks and retractions in a batch that the core is still being given, a chunk at a time."""

import asyncio
import contextlib

import pytest

from broker.core import commands
from broker.core.estimator import Estimator
from broker.core.guests import Guest
from broker.core.model import CoreConfig
from broker.scheduling.registry import get_policy
from broker.server.engine import Engine
from broker.server.output import LiveOutput
from broker.store import batches
from broker.store.blobs import Blobs
from broker.store.clock import Clock
from broker.store.members import Members


@pytest.fixture
def row(database, monkeypatch):
    """A batch of tasks 1 to 4, of which a guest has ended the last, unchecked."""
    monkeypatch.setattr(batches, "CHUNK", 1)
    database.sql.execute("DELETE FROM results WHERE task < 4")
    database.sql.execute("UPDATE results SET guest = 'liar', checked = 'unchecked' WHERE task = 4")
    database.sql.execute("UPDATE batches SET finished = NULL, succeeded = 1, failed = 0 WHERE number = 1")
    return batches.find_batch(database.sql, "b1", None)


def test_a_task_that_is_retracted_before_its_chunk_is_read_is_admitted_once(database, row, tmp_path):
    async def run():
        clock = Clock(database)
        parts = (database, Blobs(database, clock, tmp_path, 0.0), clock, Members(database, clock, "token"))
        with contextlib.closing(Engine(get_policy("min-v"), CoreConfig(), *parts, LiveOutput(100))) as engine:
            engine.admission.admit(row)
            unfinished = list(engine.core.lifecycle.batches.values())
            engine._carry_out(commands.RecordStanding(Guest("liar"), unfinished))
            told, tell = [], engine.tell
            engine.admission._tell = lambda event: (told.extend(getattr(event, "tasks", ())), tell(event))
            await engine.admission._admitting["b1"]
            assert [task.id for task in told] == [2, 3]
            assert sorted(unfinished[0].tasks) == [1, 2, 3, 4]

    asyncio.run(run())


def test_a_parent_is_checked_though_its_child_is_in_a_later_chunk(database, row):
    database.sql.execute("""UPDATE tasks SET more = '{"verify": "never"}' WHERE id = 2""")
    stored = batches.Batches(database)
    stored.add_dependencies([(3, 0, 1, 1, 1, "0"), (3, 1, 1, 2, 1, "1")])
    chunks = stored.tasks_of(stored.revive(row), Estimator().of)
    assert [task.verify for chunk in chunks for task in chunk] == ["always", "never", "adaptive"]
