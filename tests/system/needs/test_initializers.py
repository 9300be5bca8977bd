"""What is loaded once stays loaded, on a sandboxed volunteer."""

import json
import os
import subprocess
import sys
import textwrap
import time
import uuid

import pytest

import broker
from broker import File, Task
from harness.pool import Pool, wait_for
from tests.system.gates import histories
from volunteer.runner.slots.runners import EXTRA_IDLE

SCRIPT = """
import decimal, os, sys, tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
import broker, settings

MODEL, STATE, CALLS = None, {}, 0

class Holder:
    table = None

def load(path, word):
    global MODEL, THREADS, CACHE
    MODEL, STATE["word"], Holder.table, use.extra = Path(path).read_text(), word, [1, 2], "extra"
    STATE["path"], THREADS, CACHE = path, ThreadPoolExecutor(1), Path(tempfile.mkdtemp()).resolve() / "cache"
    CACHE.write_text("cached")
    os.environ["FROM_INITIALIZER"] = word
    decimal.getcontext().prec = 5
    settings.choose(word)

class Service:
    model = None

    def load(self, options):
        self.model = options["size"] = 5

SERVICE, OPTIONS = Service(), {}

def read(_):
    return SERVICE.model, OPTIONS, settings.TABLE

def use(x):
    global CALLS
    CALLS += 1
    found = MODEL, STATE["word"], Holder.table, use.extra, Path(STATE["path"]).read_text(), CACHE.read_text()
    return (*found, THREADS.submit(abs, -x).result(), os.environ["FROM_INITIALIZER"], settings.CHOSEN,
            str(decimal.Decimal(1) / 3)), (os.getpid(), CALLS)

if __name__ == "__main__":
    settings.choose("at home")
    decimal.getcontext().prec = 9
    with ProcessPoolExecutor(1, initializer=load, initargs=(Path("model.txt"), "w")) as local:
        expected = [value for value, _ in local.map(use, range(6))]
    with broker.Client() as client:
        warm = client.options(initializer=load, initargs=(broker.File("model.txt"), "w"))
        answers = [warm.submit(use, x).result() for x in range(3)] + list(warm.map(use, range(3, 6)))
        assert [value for value, _ in answers] == expected, (answers, expected)
        assert [calls for _, (_, calls) in answers] == [1, 2, 3, 4, 5, 6], answers
        assert client.submit(lambda: (MODEL, os.getenv("FROM_INITIALIZER"))).result() == (None, None)
        for options, expected in ((OPTIONS, ({"size": 5}, {})), (settings.TABLE, ({}, {"size": 5}))):
            warm = client.options(initializer=SERVICE.load, initargs=[options])
            assert list(warm.map(read, "ab")) == [(5, *expected)] * 2
"""
CACHED = """
import functools, os, tempfile

@functools.cache
def model(megabytes):
    folder = os.path.realpath(tempfile.mkdtemp())
    open(f"{folder}/weights", "w").close()
    return b"x" * int(megabytes * 1e6), folder

def use(megabytes):
    return os.getpid(), os.listdir(model(megabytes)[1]), len(os.listdir(tempfile.gettempdir()))
"""


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("warm")).start_broker() as pool:
        yield pool.join("desk", "--sandbox", "--memory", "700MB", "--install", "none")


def explained(pool, batch, index=0):
    return " ".join(pool.api("GET", f"/v1/tasks/{batch.id}.{index}/explanation").json()["lines"])


def run_script(pool, folder, text):
    (folder / "script.py").write_text(textwrap.dedent(text))
    command = [sys.executable, "-W", "error::RuntimeWarning", "script.py"]
    done = subprocess.run(
        command, cwd=folder, env=pool.environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_tasks_see_all_that_an_initializer_sets_as_they_do_in_a_process_pool(pool, tmp_path):
    (tmp_path / "model.txt").write_text("weights")
    (tmp_path / "settings.py").write_text(
        "CHOSEN, TABLE = None, {}\ndef choose(x):\n    global CHOSEN\n    CHOSEN = x\n"
    )
    run_script(pool, tmp_path, SCRIPT)


def test_an_initializer_brings_no_module_that_it_does_not_use(pool, tmp_path):
    (tmp_path / "unrelated.py").write_text("NOTHING = None\n")
    text = """
        import sys, broker, unrelated
        def load(given): pass
        with broker.Client() as client:
            warm = client.options(initializer=load, initargs=[None])
            print(warm.submit(lambda: "unrelated" in sys.modules).result())
    """
    assert run_script(pool, tmp_path, text) == "False\n"


def test_a_cache_in_a_module_survives_with_its_memory_and_its_temporary_files(pool, tmp_path):
    (tmp_path / "cached.py").write_text(CACHED)
    text = """
        import json, broker, cached
        with broker.Client() as client:
            print(json.dumps([client.submit(cached.use, 400).result() for _ in range(4)]))
    """
    pids, files, temporary = zip(*json.loads(run_script(pool, tmp_path, text)), strict=True)
    assert len(set(pids)) == 1 and files == (["weights"],) * 4
    assert temporary == (1, 0, 0, 0)


def test_loading_is_no_part_of_a_timeout_and_its_memory_is_counted_until_other_work_needs_it(pool):
    def load():
        global WEIGHTS
        WEIGHTS = b"x" * 400_000_000
        time.sleep(1.5)

    def size():
        return len(WEIGHTS)

    def other():
        large = b"y" * 500_000_000
        time.sleep(0.3)
        return len(large)

    warm = pool.client().options(initializer=load, timeout=1)
    first = warm.submit_batch([Task(size), Task(size)])
    assert first.results() == [400_000_000] * 2 and histories(first) == [["succeeded"]] * 2
    assert all(task["history"][-1]["peak_memory"] > 390 for task in first.report().to_dict()["tasks"])
    assert "It started cold" in (text := explained(pool, first)) and "Its initializer took" in text
    assert "cold" not in explained(pool, first, 1)

    between = pool.client().submit_batch([Task(other)])
    assert between.results() == [500_000_000] and histories(between) == [["succeeded"]]
    again = warm.submit_batch([Task(size)])
    assert again.results() == [400_000_000]
    assert "other work had needed the last one's memory" in explained(pool, again)


def test_a_failing_initializer_fails_its_tasks_with_its_own_traceback_and_is_tried_twice(pool):
    def broken(name):
        print("loading")
        time.sleep(0.2)
        raise KeyError(name)

    batch = pool.client().options(initializer=broken, initargs=["weights"]).submit_batch([Task(int)] * 5)
    for future in batch.futures:
        assert isinstance(error := future.exception(), KeyError) and error.args == ("weights",)
        assert "in broken" in str(error.__cause__)
    assert histories(batch) == [["raised"]] * 5
    assert "its initializer failed" in explained(pool, batch, 4)
    rows = pool.json("broker", "results", batch.id, check=False)
    assert sum(row["printed"].count("loading") for row in rows) == 2


def test_an_initializer_that_crashes_is_not_run_for_every_task(pool):
    def broken():
        print("loading")
        os.abort()

    batch = pool.client().options(initializer=broken).submit_batch([Task(int)] * 12)
    assert all("in its initializer" in str(future.exception()) for future in batch.futures)
    assert [ending for history in histories(batch) for ending in history] == ["crashed"] * 2


def test_one_failure_of_an_initializer_fails_one_task(pool):
    def flaky(mark):
        if not os.path.exists(mark):
            open(mark, "w").close()
            raise ConnectionError
        os.unlink(mark)

    mark = f"/dev/shm/{uuid.uuid4()}"
    batch = pool.client().options(initializer=flaky, initargs=[mark]).submit_batch([Task(int)] * 20)
    assert batch.wait(120) and sorted(histories(batch)) == [["raised"]] + [["succeeded"]] * 19


def test_buffered_submits_and_generators_take_an_initializers_arguments_as_they_are_then(pool):
    def load(given):
        global LEVEL
        LEVEL = given["level"]

    def level():
        return LEVEL

    def tasks():
        for options["level"] in range(3):
            yield Task(level, initializer=load, initargs=[options])

    options, buffered = {}, pool.client(buffered=True)
    warm = buffered.options(initializer=load, initargs=[options])
    assert [future.result() for future in [warm.submit(level) for _ in tasks()]] == [0, 1, 2]
    assert pool.client().submit_batch(tasks()).results() == [0, 1, 2]


def test_a_checkpoint_may_hold_the_path_of_an_initializers_file(pool, tmp_path):
    def load(path):
        global PATH
        PATH = path

    def read():
        if path := broker.restore(None):
            return path.read_text()
        while not broker.checkpoint(PATH):
            time.sleep(0.02)
        while not broker.checkpoint(PATH):  # due only once the first is safe
            time.sleep(0.02)
        os._exit(1)

    (tmp_path / "model.txt").write_text("weights")
    warm = pool.client().options(initializer=load, initargs=[File(tmp_path / "model.txt")])
    batch = warm.submit_batch([Task(read, checkpoint_every=0.1)])
    assert batch.results() == ["weights"] and histories(batch) == [["crashed", "succeeded"]]


def test_explain_says_what_an_earlier_task_left_behind(pool):
    client = pool.client()
    client.submit(lambda: subprocess.Popen(["sleep", "600"]).pid).result()
    batch = client.submit_batch([Task(lambda: subprocess.call("true"))])
    assert batch.results() == [0]
    assert "an earlier task had left a thread or a process running" in explained(pool, batch)


def test_a_batch_file_and_a_registered_function_take_an_initializer(pool, tmp_path):
    (tmp_path / "words.txt").write_text("a b c")
    (tmp_path / "lookup.py").write_text(
        "import os\ndef load(path, times):\n    global WORDS\n    WORDS = path.read_text().split() * times\n"
        "def word(n):\n    return [WORDS[n], os.getpid()]\n"
    )
    (tmp_path / "job.yaml").write_text(
        "function: lookup:word\ninitializer: lookup:load\ninitargs: [{file: words.txt}, 2]\n"
        "tasks: [{args: [0]}, {args: [4]}]\n"
    )
    report = pool.json("broker", "submit", tmp_path / "job.yaml")
    assert [row["result"][0] for row in pool.json("broker", "results", report["batch"])] == ["a", "b"]

    flags = ["--initializer", "lookup:load", "--initargs", "[{file: words.txt}, 1]"]
    pool.run("broker", "register", "word", "lookup:word", *flags, cwd=tmp_path)
    calls = [pool.api("POST", "/v1/functions/word/calls", json={"args": [n]}).json() for n in (1, 2)]
    assert [call["result"][0] for call in calls] == ["b", "c"]
    assert calls[0]["result"][1] == calls[1]["result"][1]


@pytest.mark.parametrize("as_folder", [False, True])
def test_a_large_file_is_copied_once_for_a_runner_unless_a_task_changes_it(pool, tmp_path, as_folder):
    def look(path, change=False):
        path = path / "data.bin" if path.is_dir() else path
        with open("/proc/self/io") as counts, path.open("r+b") as file:
            seen = (file.read(3), int(dict(map(str.split, counts))["wchar:"]))
            if change:
                times = path.stat()
                os.pwrite(file.fileno(), b"new", 0)
                os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
        return seen

    (tmp_path / "set").mkdir()
    (path := tmp_path / "set/data.bin").write_bytes(b"old" * 4_000_000)
    client, file = pool.client(), File(path.parent if as_folder else path)
    seen = [client.submit(look, file, change).result() for change in (False, False, True, False)]
    assert [data for data, _ in seen] == [b"old"] * 4
    assert seen[2][1] - seen[0][1] < 1e6


def test_a_file_that_was_hashed_for_an_earlier_batch_is_hashed_again_once_it_changes(pool, tmp_path):
    (path := tmp_path / "data.bin").write_bytes(b"old" * 4_000_000)
    wait_for(lambda: time.time() - path.stat().st_ctime > 2.1)
    client, times = pool.client(), path.stat()
    assert [client.submit(lambda p: p.read_bytes()[:3], File(path)).result() for _ in "ab"] == [b"old"] * 2
    path.write_bytes(b"new" * 4_000_000)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert client.submit(lambda p: p.read_bytes()[:3], File(path)).result() == b"new"


@pytest.mark.slow
def test_what_earlier_clients_have_loaded_keeps_no_later_one_starting_cold(fresh):
    def load():
        broker.LOADED = b"x" * 5_000_000

    fresh.start_broker().join("desk")
    for _ in range(1 + EXTRA_IDLE):
        with fresh.client() as earlier:
            earlier.options(initializer=load).submit(abs, 0).result(60)
    clients = [fresh.client(), fresh.client()]
    pids = [[client.submit(os.getpid).result(60) for client in clients] for _ in range(5)]
    assert pids[2] == pids[3] == pids[4]


def test_a_model_that_fits_on_the_disk_only_once_costs_no_retry(fresh, tmp_path):
    (path := tmp_path / "model.bin").write_bytes(b"x" * 50_000_000)
    client = fresh.start_broker().join("small", "--sandbox", "--cores", 2, "--disk", "130MB").client()
    warm = client.options(initializer=id, initargs=[File(path)], retries=0, deadline=1)
    assert list(warm.map(time.sleep, [2.5] * 2)) == [None] * 2
