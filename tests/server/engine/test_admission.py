"""How long the tasks of a loop of `submit` wait for each other."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from broker.model.options import Options
from broker.server.engine.admission import Admission
from broker.store.batches import Batches, option_columns
from broker.store.database import Database
from broker.store.members import OPERATOR, Members
from tests.server.engine.virtual_loop import VirtualLoop


def waits(folder, gap, patience, channels=("one",)):
    """The seconds until the core hears of each of 100 tasks, which are sent `gap` apart and never end."""
    loop, database, arrived, stored = VirtualLoop(lambda: 0), Database(folder / "store.sqlite"), {}, []
    core = SimpleNamespace(batches=lambda: arrived, knows_function=lambda key: True)
    journal, members = SimpleNamespace(unwritten_states=dict), Members(database, loop.time, "token")

    def tell(event):
        arrived[event.batch.id] = loop.time()

    async def submit():
        admission = Admission(core, database, journal, members, loop.time, tell, None, pytest.fail)
        batches, options = Batches(database), option_columns(Options(), retry_errors=False)
        for turn in range(100):
            columns = {"owner": OPERATOR, "key": turn, "policy": "", "size": 1, "pip": "[]", "json": False}
            number, task = batches.begin(columns | {"channel": channels[turn % len(channels)]})
            row = (task, 0, *options[:-1], None, None, b"call", None, None, None)
            batches.add(number, [(0, "f", "f", "f", 0.001)], [row], set())
            stored.append(loop.time())
            admission.admit(batches.accept(number, loop.time()), patience)
            await asyncio.sleep(gap)
        await asyncio.sleep(1)

    with contextlib.closing(database), contextlib.closing(loop):
        loop.run_until_complete(submit())
    return [end - start for start, end in zip(stored, arrived.values(), strict=True)]


@pytest.mark.parametrize(
    ("gap", "patience", "longest"),
    [(0.003, 60, 0.2), (0.003, 0.05, 0.05), (0.05, 60, 0.02), (0.003, 0.01, 0)],
)
def test_tasks_gather_until_the_loop_pauses_or_they_can_wait_no_longer(tmp_path, gap, patience, longest):
    first, *rest = waits(tmp_path, gap, patience)
    assert first == 0 and max(rest) == pytest.approx(longest)


def test_one_clients_task_does_not_wait_for_anothers(tmp_path):
    assert set(waits(tmp_path, 0.003, 60, ("one", "other"))) == {0}
