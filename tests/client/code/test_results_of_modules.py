"""A task that takes an object from another sees what the script has changed in that object's module."""

import importlib
import operator

import pytest

from broker import Task

SOURCE = """SETTING = 0
class Model:
    def setting(self): return SETTING
def make(): return Model()
"""


@pytest.fixture
def library(tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / f"{(name := f'fog_models_{abs(hash(request.node.name))}')}.py").write_text(SOURCE)
    (module := importlib.import_module(name)).SETTING = 5
    return module


@pytest.mark.parametrize("buffered", [False, True])
def test_through_futures(pool, library, buffered):
    with pool.client(buffered=buffered) as client:
        listed = client.submit(list, [client.submit(library.make)])
        model = client.submit(operator.getitem, listed, 0)
        assert client.submit(operator.methodcaller("setting"), model).result(60) == 5


@pytest.mark.parametrize("step", [1, -1])
def test_through_tasks_of_one_batch_in_either_order(client, library, step):
    tasks = [Task(library.make)]
    for _ in range(5):
        tasks.append(Task(operator.getitem, ([tasks[-1]], 0)))
    tasks.append(Task(operator.methodcaller("setting"), (tasks[-1],)))
    assert client.submit_batch(tasks[::step]).results(60)[::step][-1] == 5
