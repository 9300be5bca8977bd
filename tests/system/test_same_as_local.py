"""A task gives what the same code gives locally.

Each script defines `main(run)`, where `run(function, *args)` makes a call. It is run once with plain calls,
and once through a sandboxed volunteer whose home has a path of the usual length. Both must print the same.
"""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).with_name("scripts")
MAIN = """
if __name__ == "__main__":
    import sys as _sys

    if AT_HOME := _sys.argv[1] == "local":
        import asyncio as _asyncio

        def _run(function, *args):
            value = function(*args)
            return _asyncio.run(value) if _asyncio.iscoroutine(value) else value

        print(repr(main(_run)))
    else:
        from broker import Client as _Client

        with _Client() as _client:
            print(repr(main(lambda function, *args: _client.submit(function, *args).result(120))))
"""
# The same, from a process in which the script is `__mp_main__`.
SPAWNED = (
    MAIN.replace('if __name__ == "__main__":', "def _in_worker():\n    global AT_HOME")
    + """
if __name__ == "__main__":
    import multiprocessing as _multiprocessing

    (_worker := _multiprocessing.get_context("spawn").Process(target=_in_worker)).start()
    _worker.join()
"""
)


def cases(main=MAIN):
    """In each file, a line `# --- title` begins a script, and `# --- + name.py` a module beside it."""
    files, found = {}, []
    for path in sorted(SCRIPTS.glob("*.txt")):
        for text in path.read_text().split("# --- ")[1:]:
            title, _, body = text.partition("\n")
            if title.startswith("+ "):
                files[title[2:]] = body
            else:
                files = {"script.py": body + main}
                found.append(pytest.param(files, id=title))
    return found


def python(pool, folder, *arguments):
    command = [sys.executable, "-B", "script.py", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=pool.environment, capture_output=True, text=True, timeout=150
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def script(sandboxed, tmp_path):
    def run(text, **modules):
        for name, body in {"script": text, **modules}.items():
            (tmp_path / f"{name}.py").write_text(textwrap.dedent(body))
        return python(sandboxed, tmp_path)

    return run


@pytest.mark.parametrize("files", cases())
def test_a_script_prints_the_same(sandboxed, tmp_path, files):
    compare(sandboxed, tmp_path, files)


# In such a process, joblib fails locally too.
@pytest.mark.parametrize("files", [case for case in cases(SPAWNED) if "joblib" not in case.id][::6])
def test_a_script_that_submits_from_a_spawned_process_prints_the_same(sandboxed, tmp_path, files):
    compare(sandboxed, tmp_path, files)


def compare(sandboxed, tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755 if text.startswith("#!") else 0o644)
    local, remote = (python(sandboxed, tmp_path, where) for where in ("local", "broker"))
    assert remote.stdout == local.stdout and local.stdout not in ("", "None\n"), remote.stderr
    assert "Warning" not in remote.stderr


def test_a_generator_of_the_user_s_own_is_warned_of_once(script):
    done = script("""
        import random, numpy
        from broker import Client
        rng, shared = numpy.random.default_rng(1), random.Random(1)
        def draw(_):
            return rng.random()
        with Client() as client:
            for _ in range(2):
                list(client.map(draw, range(3)))
            list(client.map(random.Random.random, [random.Random(n) for n in range(3)]))
            print("distinct ones are fine", flush=True, file=__import__("sys").stderr)
            list(client.map(random.Random.random, [shared] * 3))
    """)
    before, after = done.stderr.split("distinct ones are fine")
    assert before.count("RuntimeWarning") == after.count("RuntimeWarning") == 1
    assert "script.py:9: RuntimeWarning: the function draw holds a random generator" in before
    assert "pass each task its own seed" in after


def test_a_task_that_reads_the_command_line_is_warned_of(script):
    done = script(
        """
        import sys
        from broker import Client
        sys.argv += ["--n", "7"]
        import config
        with Client() as client:
            print(client.submit(lambda: sys.argv[0] != "").result(), client.submit(config.n).result())
        """,
        config="import argparse\n(p := argparse.ArgumentParser()).add_argument('--n')\n"
        "N = p.parse_args().n\ndef n(): return N",
    )
    assert done.stderr.count("Warning") == 1 and "a task read sys.argv" in done.stderr


def test_what_a_script_sets_in_a_module_and_cannot_be_sent_is_warned_of(script):
    done = script(
        """
        import config
        from broker import Client
        config.LOG, config._connection, config.SCALE = (n for n in ()), (n for n in ()), 10
        with Client() as client:
            print([client.submit(config.scaled, 2).result() for _ in range(2)])
        """,
        config="SCALE = 1\nLOG = _connection = None\ndef scaled(x): return SCALE * x",
    )
    assert (done.stdout, done.stderr.count("Warning")) == ("[20, 20]\n", 1)
    assert "config.LOG has changed" in done.stderr


def test_a_module_that_was_edited_before_broker_could_read_it_is_warned_of(script):
    done = script(
        """
        import pathlib, sums
        pathlib.Path("sums.py").write_text("def total(): return 300")
        from broker import Client
        with Client() as client:
            client.submit(sums.total).result()
        """,
        sums="def total(): return 2",
    )
    assert "sums.py was edited after sums was imported" in done.stderr


def test_a_module_s_cache_outlasts_a_task_and_its_own_paths_are_the_node_s(script):
    done = script(
        """
        import store
        from broker import Client
        with Client() as client:
            print(max(client.submit(store.count).result() for _ in range(6)) > 1)
        """,
        store="""
        import os
        calls = []
        PID = os.getpid()
        def count():
            assert PID == os.getpid()
            calls.append(1)
            return len(calls)
        """,
    )
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_tasks_agree_on_hashes_in_any_process(sandboxed):
    clients = [sandboxed.client(), sandboxed.client()]
    seen = [client.submit(eval, "__import__('os').getpid(), hash('text')").result(60) for client in clients]
    assert seen[0][0] != seen[1][0] and seen[0][1] == seen[1][1]


def test_a_traceback_names_a_module_as_its_submitter_does(script):
    done = script(
        """
        import sums
        from broker import Client
        with Client() as client:
            print(client.submit(sums.invert, 0).exception().__cause__)
        """,
        sums="def invert(n): return 1 / n",
    )
    assert 'File "sums.py", line 1, in invert' in done.stdout


def test_a_traceback_has_the_script_s_lines(script):
    done = script("""
        from broker import Client
        def inner(n):
            return 1 / n  # the culprit
        with Client() as client:
            print(client.submit(lambda: inner(0)).exception().__cause__)
    """)
    assert "return 1 / n  # the culprit" in done.stdout


def test_a_generator_that_yields_one_buffer_sends_each_of_its_states(script):
    done = script("""
        import numpy, pathlib
        from broker import Client, File
        def frames(size):
            buffer = numpy.zeros(size)
            for n in range(3):
                buffer[-1] = n
                yield buffer
        def files():
            for n in range(3):
                pathlib.Path("part").write_text(str(n))
                yield File("part")
        with Client() as client:
            print([list(client.map(lambda a: int(a[-1]), frames(size))) for size in (10, 100_000)])
            print(list(client.map(lambda path: path.read_text(), files())))
    """)
    assert done.stdout == "[[0, 1, 2], [0, 1, 2]]\n['0', '1', '2']\n"


def test_a_forked_process_can_wait_and_submit(script):
    done = script("""
        import concurrent.futures, os, time
        from broker import Client
        with Client() as client:
            client.submit(abs, -1).result()
            earlier = client.submit(lambda: time.sleep(0.5) or 7)
            if (child := os.fork()) == 0:
                concurrent.futures.wait([earlier], 60)
                print(earlier.result(0), client.submit(abs, -2).result(60), flush=True)
                client.shutdown()
                os._exit(0)
            os.waitpid(child, 0)
            print(earlier.result(60), client.submit(abs, -3).result(60))
    """)
    assert done.stdout == "7 2\n7 3\n"


def test_map_does_not_keep_its_last_result(script):
    done = script("""
        import time, weakref
        from broker import Client
        class Big: pass
        with Client() as client:
            results = client.map(lambda _: Big(), range(2))
            kept, end = weakref.ref(next(results)), time.monotonic() + 30
            while kept() and time.monotonic() < end:
                time.sleep(0.01)
            print(kept())
    """)
    assert done.stdout == "None\n"


def test_ctrl_c_at_the_end_of_a_with_block_cancels(script):
    done = script("""
        import os, signal, threading, time
        from broker import Client
        client = Client()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
        def interrupt():
            while client._gate.open:
                time.sleep(0.01)
            time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGINT)
        threading.Thread(target=interrupt).start()
        try:
            with client:
                future = client.submit(time.sleep, 600)
        except KeyboardInterrupt:
            print(Client().batch(future.id.partition(".")[0]).status()["state"])
    """)
    assert done.stdout == "cancelled\n"


def test_an_editable_install_of_a_flat_project_travels(script, tmp_path):
    (project := tmp_path / "project" / "flat").mkdir(parents=True)
    (project / "__init__.py").write_text("def answer(): return 42")
    (project.parent / "private.py").touch()
    done = script(
        """
        import __editable___flat_finder
        from broker import Client
        def ask():
            import flat
            return flat.answer()
        with Client() as client:
            print(client.submit(ask).result())
            import flat
            print(client.submit(flat.answer).result())
        """,
        # As setuptools writes it.
        __editable___flat_finder=f"""
        import importlib.util, sys
        class _EditableFinder:
            @classmethod
            def find_spec(cls, name, path=None, target=None):
                if name == "flat":
                    return importlib.util.spec_from_file_location(name, {str(project / "__init__.py")!r})
        sys.meta_path.append(_EditableFinder)
        """,
    )
    assert done.stdout == "42\n42\n"


def test_an_editable_install_below_a_namespace_travels(script, tmp_path):
    (project := tmp_path / "project" / "source").mkdir(parents=True)
    (project / "__init__.py").write_text("def answer(): return 42")
    done = script(
        """
        import __editable___corp_finder
        from broker import Client
        def ask():
            import corp.flat
            return corp.flat.answer()
        with Client() as client:
            print(client.submit(ask).result())
        """,
        __editable___corp_finder=f"""
        import sys
        MAPPING = {{"corp.flat": {str(project)!r}}}
        class _EditableFinder:
            find_spec = staticmethod(lambda *_: None)
        sys.meta_path.append(_EditableFinder)
        """,
    )
    assert done.stdout == "42\n"


def test_submitters_share_no_process_and_tasks_no_environment_or_folder(sandboxed):
    def leave_a_mess(really=True):
        import decimal, os, pathlib, tempfile  # noqa: E401, I001

        if not really:
            return None
        seen = os.environ.get("SECRET"), os.listdir(), os.listdir(tempfile.gettempdir()), os.umask(0o777)
        os.umask(0o077)
        os.environ["SECRET"] = "s3"
        digits, decimal.getcontext().prec = decimal.getcontext().prec, 5
        for folder in (".", tempfile.gettempdir()):
            pathlib.Path(folder, "left").touch()
        return os.getpid(), (*seen, digits)

    tickets = [sandboxed.run("broker", "invite", "--submitter").stdout for _ in range(2)]
    clients = list(map(sandboxed.client, tickets))
    for (
        client
    ) in clients:  # a process is not kept if one task both imports a module and leaves a temporary file
        client.submit(leave_a_mess, False).result(60)
    seen = [[client.submit(leave_a_mess).result(60) for client in clients] for _ in range(4)]
    first, second = ({pid for pid, _ in column} for column in zip(*seen, strict=True))
    assert first.isdisjoint(second) and len(first) < 4
    assert all(found == seen[0][0][1] for row in seen for _, found in row)
    assert seen[0][0][1][:3] == (None, [], [])
