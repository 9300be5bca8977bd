"""What a later run reuses, and above all what it does not."""

import contextlib
import itertools
import json
import os
import sqlite3
import subprocess
import sys
import time
import uuid

import pytest

import broker
from broker import Command, File, Task
from harness.pool import Pool, wait_for
from tests.strangers import Strangers

SCRIPT = """
import dataclasses, enum, json, sys, typing
import broker, cleaning, summing
from broker import File, Task

T = typing.TypeVar("T")
OFFSET, WORDS = 1, {"alpha", "beta", frozenset("abcd"), frozenset("acde")}

class Kind(enum.Enum):
    A, B = 1, 2

@dataclasses.dataclass(frozen=True)
class Reading(typing.Generic[T]):
    value: T
    kind: Kind = Kind.A
    check: object = json.dumps

def read(path, folder, kinds):
    assert path.name not in {"x", "y", "z"} and kinds == {Kind.A, Kind.B}
    return Reading(cleaning.clean(path.read_text() + (folder / "unit").read_text()) + OFFSET + len(WORDS))

def total(readings):
    assert all(type(one) is Reading and one.kind is Kind.A for one in readings)
    return summing.add([one.value for one in readings])

first = [Task(read, (File(name), File("folder"), set(Kind))) for name in ("a.txt", "b.txt")]
with broker.Client() as client:
    batch = client.options(cache=True).submit_batch([*first, Task(total, (first,))])
    *readings, whole = batch.results()
    assert readings == [Reading(one.value) for one in readings]
    print(json.dumps([whole, [task["cached"] for task in batch.report().tasks]]))
"""


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("cache")).start_broker() as pool:
        yield pool.join("desk", "--sandbox", "--install", "none")


def hits(batch):
    assert batch.wait(60)
    return [task["cached"] for task in batch.report().tasks]


def draw(*args, **kwargs):
    return uuid.uuid4().hex


def test_a_new_process_runs_only_what_an_edit_has_changed(pool, tmp_path):
    files = {"script.py": SCRIPT, "a.txt": "1", "b.txt": "2", "folder/unit": "0"}
    files |= {"cleaning.py": "def clean(text):\n    return int(text)\n", "summing.py": "add = sum\n"}
    (tmp_path / "folder").mkdir()
    seeds = itertools.count()

    def run(name="a.txt", old="", new=""):
        files[name] = files[name].replace(old, new)
        for name, text in files.items():  # so every file is newer each time
            (tmp_path / name).write_text(text)
        environment = pool.environment | {"PYTHONHASHSEED": str(next(seeds))}
        command = [sys.executable, "-BW", "error::RuntimeWarning", "script.py"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert run() == [40, [False] * 3]
    assert run("script.py", "import dataclasses", "# A comment.\n\nimport dataclasses") == [40, [True] * 3]
    assert run("summing.py", "sum", "max") == [25, [True, True, False]]
    assert run("b.txt", "2", "3") == [35, [True, False, False]]
    assert run("script.py", "= 1, {", "= 2, {") == [36, [False] * 3]
    assert run("cleaning.py", "int(text)", "-int(text)") == [-4, [False] * 3]
    assert run("folder/unit", "0", "1") == [-5, [False] * 3]


LEAKS = """
import os, broker, state
cached = broker.Client().options(cache=True)
def spoil(): state.LEVEL = 5
def spoil_default(): state.read.__defaults__ = (5,)
def harmless(n): return lambda: (state.read(), n, os.getpid())
pids = {cached.submit(harmless(n)).result()[2] for n in range(3)}
assert len(pids) == 1, pids
for n, earlier in enumerate((spoil, spoil_default)):
    cached.submit(earlier).result()
    assert cached.submit(harmless(10 + n)).result()[0] == 2
for factor in (2, 3, 2):
    state.read.__defaults__ = (factor,)
    assert cached.submit(state.read).result() == 1 + factor
"""


def test_a_cached_task_sees_the_scripts_changes_to_a_module_and_not_another_functions(pool, tmp_path):
    (tmp_path / "state.py").write_text("LEVEL = 1\ndef read(more=1):\n    return LEVEL + more\n")
    (tmp_path / "script.py").write_text(LEAKS)
    command = [sys.executable, "-BW", "error::RuntimeWarning", "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=pool.environment, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()


def test_a_hit_has_the_same_value_and_files_and_costs_nothing_even_without_a_node(fresh):
    def make(size):
        with open("out.bin", "wb") as file:
            file.write(os.urandom(size))
        return os.urandom(size), File("out.bin")

    def tasks():
        made = [Task(make, [size], deadline=60) for size in (10, 200_000)]
        return [*made, Task(make, [5], after=made, deadline=60)]

    def contents(batch):
        return [(value, file.read_bytes()) for value, file in batch.results(60)]

    cached = fresh.start_broker().join("desk", "--sandbox").client().options(cache=True)
    before = contents(first := cached.submit_batch(tasks()))
    fresh.stop("desk")
    fresh.stop("broker")
    spent = fresh.start_broker().api("GET", "/v1/ledger").json()["total"]
    again = cached.submit_batch(tasks(), finish_by=60)
    assert contents(again) == before
    report, status = again.report(), again.status()
    assert (report.total_cost, report.finish_by_met, status["cached"], status["met"]) == (0, True, 3, 3)
    assert [task["reused"] for task in report.tasks] == [f"{first.id}.{n}" for n in range(3)]
    assert "3 succeeded, of which 3 cached" in str(report)
    assert (
        f"was cached, and has the result of {first.id}.2"
        in fresh.run("broker", "explain", f"{again.id}.2").stdout
    )
    assert fresh.api("GET", "/v1/ledger").json()["total"] == spent
    assert hits(alone := cached.submit_batch(tasks()[:2], finish_by=60)) == [True] * 2
    assert alone.report().finish_by_met


def test_the_brokers_default_variables_are_part_of_a_call(fresh):
    cached = fresh.start_broker().join("desk").client().options(cache=True)
    for mode in "12":
        (fresh.home / "settings.yaml").write_text(f"defaults: {{env: {{MODE: {mode}}}}}")
        assert fresh.api("POST", "/v1/reload").is_success
        assert cached.submit(os.getenv, "MODE").result(60) == mode


def test_calls_that_differ_in_anything_are_not_confused(pool, monkeypatch):
    def closed_over(value):
        return lambda: (value, uuid.uuid4())

    def loading(value):
        return {"initializer": id, "initargs": [value]}

    shared, large = [], list(range(50_000))
    values = [
        1,
        1.0,
        True,
        "1",
        b"1",
        (1,),
        [1],
        {1},
        frozenset({1}),
        0.0,
        -0.0,
        {"a": 1, "b": 2},
        {"b": 2, "a": 1},
    ]
    values += [{0, 8}, {int(text) for text in "80"}, [shared, shared], [[], []], large, [*large[:-1], 0]]
    tasks = [Task(draw, [value]) for value in values] + [Task(draw, kwargs={"x": 1})]
    tasks += [Task(draw, [large, large]), Task(draw, [large, list(large)])]
    tasks += [Task(closed_over(value)) for value in (1, 2)]
    tasks += [
        Task(draw, **options)
        for options in ({}, {"env": {"A": 1}}, {"env": {"A": 2}}, loading(1), loading(2))
    ]
    cached = pool.client().options(cache=True)
    assert [hits(cached.submit_batch([task])) for task in tasks] == [[False]] * len(tasks)
    assert hits(cached.options(deadline=500, retries=1).submit_batch(tasks[::-1])) == [True] * len(tasks)
    for secret, expected in (("first value", False), ("second value", False), ("first value", True)):
        monkeypatch.setenv("FOG_TOKEN", secret)
        assert hits(cached.submit_batch([Task(draw, secrets=["FOG_TOKEN"])])) == [expected]


def test_another_version_of_a_package_is_another_call(pool, tmp_path, monkeypatch):
    site = tmp_path / "site-packages"
    monkeypatch.setattr(sys, "path", [*sys.path, str(site)])
    for version, expected in (("1.0", False), ("1.0", True), ("1.1", False)):
        (folder := site / f"thing-{version}.dist-info").mkdir(parents=True, exist_ok=True)
        (folder / "METADATA").write_text(f"Name: thing\nVersion: {version}\n")
        if version == "1.1":
            (site / "thing-1.0.dist-info").rename(tmp_path / "gone")
        assert hits(pool.client().submit_batch([Task(draw, ["versions"], cache=True)])) == [expected]


@pytest.mark.parametrize("buffersize", [None, 1])
def test_identical_calls_in_a_map_are_separate_draws_that_come_again_in_order(pool, buffersize):
    cached = pool.client().options(cache=True)
    first, more = (list(cached.map(draw, [("map", buffersize)] * n, buffersize=buffersize)) for n in (4, 6))
    assert len(set(more)) == 6 and more[:4] == first


def test_a_child_follows_its_parents_results_and_equal_results_still_give_separate_draws(pool):
    def run(*parents):
        children = [Task(draw, [parent], cache=True) for parent in parents]
        batch = pool.client().submit_batch([*children, *parents])
        return hits(batch)[: len(parents)], batch.results()[: len(parents)]

    assert [run(Task(draw))[0] for _ in "ab"] == [[False]] * 2
    was_cached, drawn = run(Task(abs, [-7]), Task(abs, [7]))
    assert was_cached == [False] * 2 and len(set(drawn)) == 2
    assert run(Task(abs, [-7]), Task(abs, [7])) == ([True] * 2, drawn)
    for buffered in (False, True):
        cached = pool.client(buffered=buffered).options(cache=True)
        assert len({cached.submit(draw, cached.submit(draw, "chain")).result(60) for _ in "ab"}) == 1


def test_only_a_success_is_reused_and_only_by_its_own_submitter_who_asks(pool):
    tasks = [Task(draw, ["own"]), Task(int, ["x"])]
    assert hits(pool.client().submit_batch(tasks)) == [False] * 2
    alice, bob = (pool.client(pool.ticket(role="submitter", name=name)) for name in ("alice", "bob"))
    for client, expected in ((alice, False), (bob, False), (alice, True)):
        assert hits(client.options(cache=True).submit_batch(tasks)) == [expected, False]
    assert hits(alice.submit_batch(tasks)) == [False] * 2


def test_a_retry_adds_to_the_cache_unless_it_changes_what_the_call_means(pool):
    cached = pool.client().options(cache=True)
    for name, change, expected in (("slow", {"timeout": 60}, True), ("other", {"env": {"A": 1}}, False)):
        task = Task(lambda name: time.sleep(0.5), [name], timeout=0.01)
        assert hits(first := cached.submit_batch([task])) == [False] and first.status()["failed"] == 1
        assert first.retry(**{"timeout": 60} | change).results(60) == [None]
        assert hits(cached.submit_batch([task])) == [expected]


def test_what_uses_a_folder_of_the_nodes_or_a_file_that_was_not_sent_is_never_reused(fresh, tmp_path):
    def in_folder():
        return (broker.data("lab") / "value").read_text()

    (lab := tmp_path / "lab").mkdir()
    path = lab / "value"
    fresh.start_broker().join("desk", "--data", f"lab={lab}")
    calls = [
        Task(lambda: path.read_text()),
        Task(Command("cat", str(path))),
        Task(os.path.getsize, [str(path)]),
    ]
    for text in ("1", "22"):
        path.write_text(text)
        assert fresh.client().options(cache=True, data=["lab"]).submit(in_folder).result(60) == text
        results = []
        for call in calls:
            with pytest.warns(RuntimeWarning, match=f"is not cached, since .* used {path}"):
                results += fresh.client().options(cache=True).submit_batch([call]).results(60)
        assert [results[0], results[1].stdout, results[2]] == [text, text, len(text)]


def test_a_guests_result_is_reused_only_while_it_stands_confirmed(fresh):
    def run(number, verify):
        return hits(client.submit_batch([Task(abs, [number], cache=True, guests=True, verify=verify)]))[0]

    client = fresh.start_broker("--address", "localhost").client()
    with contextlib.closing(Strangers(fresh)) as strangers:
        strangers.join()
        strangers.join()
        assert [run(-1, "never") for _ in "ab"] == [False, False]
        assert [run(-2, "always") for _ in "ab"] == [False, True]
        with contextlib.closing(sqlite3.connect(fresh.home / "store.sqlite", timeout=60)) as sql:
            assert sql.execute("SELECT count(DISTINCT task), count(*) FROM confirmations").fetchone() == (
                2,
                4,
            )
            with sql:
                sql.execute("UPDATE results SET checked = 'suspect' WHERE checked = 'confirmed'")
        assert not run(-2, "always")


def test_a_batch_file_and_a_registered_function_can_be_cached(pool, tmp_path):
    (tmp_path / "dice.py").write_text("import uuid\ndef throw(n=0):\n    return uuid.uuid4().hex\n")
    (file := tmp_path / "job.yaml").write_text(
        "function: dice:throw\ntasks: [{}, {cache: true}, {cache: false}]\n"
    )
    runs = (pool.json("broker", "submit", file, *flag) for flag in (["--cache"], ["--cache"], ["--no-cache"]))
    cached = [[task["cached"] for task in report["tasks"]] for report in runs]
    assert cached == [[False] * 3, [True, True, False], [False] * 3]
    pool.run("broker", "register", "throw", "dice:throw", "--cache", "true", cwd=tmp_path)
    calls = [pool.api("POST", "/v1/functions/throw/calls", json={"args": [n]}).json() for n in (1, 2, 1)]
    assert calls[0]["result"] == calls[2]["result"] != calls[1]["result"]


def test_hits_and_misses_mix_in_a_large_batch_that_can_be_cancelled_at_once(pool):
    cached = pool.client().options(cache=True)
    assert list(cached.map(abs, range(0, 2400, 2))) == list(range(0, 2400, 2))
    batch = cached.submit_batch([Task(abs, [n], memory="1TB") for n in range(2400)])
    batch.cancel()
    assert hits(batch) == [True, False] * 1200 and batch.status()["cancelled"] == 1200
    batch = cached.submit_batch([Task(abs, [n]) for n in range(0, 2400, 2)])
    assert cached.submit(abs, batch.futures[-1]).result(60) == 2398 and all(hits(batch))


def test_a_loop_of_identical_submits_draws_a_warning(pool):
    cached = pool.client().options(cache=True)
    assert len({cached.submit(draw, "in turn").result(60) for _ in range(4)}) == 1
    with pytest.warns(RuntimeWarning, match="these submits are one call"):
        assert len([cached.submit(draw, "loop") for _ in range(3)]) == 3


NOTEBOOK = """
import os, time
from IPython.core.interactiveshell import InteractiveShell

def run(cell):
    InteractiveShell.instance().run_cell(cell, store_history=True).raise_error()

def edit(text):
    with open("steps.py", "w") as file:
        file.write(text)
    os.utime("steps.py", (next(times),) * 2)

times = iter(range(int(time.time()) + 10, 2**32, 10))
edit("def value():\\n    return 1\\n")
run("%load_ext autoreload\\n%autoreload 2")
run("import broker, dataclasses, uuid, steps; cached = broker.Client().options(cache=True)")
for text, function, expected in (
    ("def value():\\n    return 1\\n", "value", 1),
    ("\\n\\ndef value():\\n    return 2\\n", "value", 2),
    ("def value():\\n    return 2\\ndef more():\\n    return 3\\n", "more", 3),
):
    edit(text)
    run(f"assert steps.{function}() == cached.submit(steps.{function}).result() == {expected}")

run("drawn = set()")
for _ in range(2):
    run("@dataclasses.dataclass\\nclass Point:\\n    x: str")
    run("point = cached.submit(lambda: Point(uuid.uuid4().hex)).result(); drawn.add(point.x)")
    run("assert type(point) is Point and len(drawn) == 1")
"""


def test_a_notebook_may_define_a_class_again_and_reload_modules_by_itself(pool, tmp_path):
    environment = pool.environment | {"IPYTHONDIR": str(tmp_path)}
    command = [sys.executable, "-Bc", NOTEBOOK]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_retry_takes_what_has_been_cached_since(pool):
    cached = pool.client().options(cache=True)
    (first := cached.submit_batch([Task(draw, ["since"], memory="1TB")])).cancel()
    assert [cached.submit(draw, "since").result(60)] == first.retry().results(60)


def test_a_joblib_call_gives_the_same_draws_again(pool):
    import joblib

    import broker.joblib  # noqa: F401

    with joblib.parallel_config(backend="broker", client=pool.client().options(cache=True)):
        first, again = (joblib.Parallel(2)(joblib.delayed(draw)("joblib") for _ in range(30)) for _ in "ab")
    assert first == again and len(set(first)) == 30


@pytest.mark.slow
def test_an_entry_lasts_from_its_last_use(fresh):
    def end_retention_of(batch):
        """As if it had finished long ago. A start removes such batches."""
        fresh.stop("broker")
        with contextlib.closing(sqlite3.connect(fresh.home / "store.sqlite")) as sql, sql:
            sql.execute("UPDATE batches SET finished = 1 WHERE number = ?", (batch.id[1:],))
        fresh.start_broker()
        wait_for(lambda: fresh.api("GET", f"/v1/batches/{batch.id}").status_code == 404)

    def run():
        batch = client.submit_batch([Task(os.urandom, [100_000], cache=True)])
        assert batch.wait(60)
        return batch

    client = fresh.start_broker().join("desk").client()
    first, second = run(), run()
    end_retention_of(first)
    third = run()
    assert third.results() == first.results()
    end_retention_of(second)
    end_retention_of(third)
    assert run().results() != first.results()
