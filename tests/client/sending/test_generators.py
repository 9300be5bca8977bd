"""A generator's code runs between its items, and each task must see things as they were at its own."""

import decimal
import importlib
import os
import time

import pytest

from broker import File, InputError, Task
from broker.client.packing import local_files, rechecks

WAIT = 60


@pytest.fixture
def package(tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(tmp_path)
    (folder := tmp_path / f"fog_{request.node.originalname[-20:]}").mkdir()
    source = """import pkgutil
FACTOR = 0
def scale(x): return x * FACTOR
def read(_): return pkgutil.get_data(__name__, "data.txt")
"""
    (folder / "__init__.py").write_text(source)
    (folder / "data.txt").write_text("first")
    return importlib.import_module(folder.name)


def test_each_task_has_the_values_and_settings_of_its_own_item(client, package):
    factor = 0

    def measure(x):
        return x * factor, package.scale(x), decimal.getcontext().prec

    def items():
        nonlocal factor
        for factor in (1, 2, 1, 3):
            package.FACTOR = -factor
            with decimal.localcontext(prec=factor):
                yield 10

    assert list(client.map(measure, items(), timeout=WAIT)) == list(map(measure, items()))


def test_a_change_that_was_noticed_late_draws_a_warning_and_the_next_are_noticed(
    client, package, monkeypatch
):
    def items():
        monkeypatch.setattr(rechecks, "FREE_TIME", -1000)
        yield from (1, 1)
        monkeypatch.setattr(rechecks, "FREE_TIME", 1000)
        package.FACTOR = 1
        yield 1
        monkeypatch.setattr(rechecks, "FREE_TIME", -1000)
        package.FACTOR = 2
        yield 1

    with pytest.warns(RuntimeWarning, match="scale uses was changed by the generator"):
        assert list(client.map(package.scale, items(), timeout=WAIT)) == [0, 0, 1, 2]


def test_a_packages_file_that_it_rewrites_draws_a_warning_and_one_that_it_adds_none(
    client, package, tmp_path
):
    def writing(name):
        for text in ("second", "third"):
            yield None
            (tmp_path / package.__name__ / name.format(text)).write_text(text)

    assert list(client.map(package.read, writing("{}.txt"), timeout=WAIT)) == [b"first"] * 2
    with pytest.warns(RuntimeWarning, match="data.txt was changed by the generator"):
        assert list(client.map(package.read, writing("data.txt"), timeout=WAIT)) == [b"third"] * 2


@pytest.mark.parametrize("shared", [False, True])
def test_a_secret_that_it_changes_is_refused(client, monkeypatch, shared):
    options = {"secrets": ["FOG_KEY"], "cache": True}

    def tasks():
        for value in ("one secret", "another secret"):
            monkeypatch.setenv("FOG_KEY", value)
            yield Task(abs, (1,), **({} if shared else options))

    with pytest.raises(InputError, match="FOG_KEY changed between two tasks"):
        client.options(**(options if shared else {})).submit_batch(tasks())


def test_a_file_that_it_rewrites_with_the_same_size_and_time_is_sent_each_time(client, tmp_path):
    def files():
        for text in "121":
            (path := tmp_path / "in.txt").write_text(text)
            os.utime(path, (1e9, 1e9))
            yield File(path)

    assert list(client.map(lambda path: path.read_text(), files(), timeout=WAIT)) == list("121")


def test_a_large_file_that_is_written_through_a_memory_map_is_hashed_again(client, tmp_path, monkeypatch):
    import numpy

    monkeypatch.setattr(local_files, "SETTLED", 50_000_000)
    mapped = numpy.memmap(path := tmp_path / "large.bin", "u1", "w+", shape=local_files.LARGE)
    for value in (1, 2, 3):
        mapped[0] = value
        time.sleep(2 * local_files.SETTLED / 1e9)  # so that its times are trusted
        assert client.submit(lambda path: path.read_bytes()[0], File(path)).result(WAIT) == value
