"""A submitter on Windows, under Wine, whose tasks run on a sandboxed volunteer on Linux."""

import json
import os
import re
import textwrap

import pytest

from tests.system.test_same_as_local import cases

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def ticket(lab):
    lab.join("linux", "--sandbox", "--cores", 2, "--install", "none")
    return lab.ticket(role="submitter")


class Folder:
    def __init__(self, lab, ticket, path):
        self.path, self._pc, self._ticket = path, lab.pc, ticket

    def write(self, name, text):
        """As an editor there saves it."""
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        (self.path / name).write_text(text, newline="\r\n")

    def python(self, *words, **options):
        return self._pc.run(
            [self._pc.SUBMITTER, *words], cwd=self.path, BROKER_TICKET=self._ticket, **options
        )

    def script(self, text):
        self.write("script.py", textwrap.dedent(text))
        return self.python("script.py")


@pytest.fixture
def folder(lab, ticket, tmp_path):
    (path := lab.pc.disk / "Zoë's work" / tmp_path.name).mkdir(parents=True)
    return Folder(lab, ticket, path)


def scripts():
    """Those that run there. Each takes five seconds, so it is every sixth unless EVERY_SCRIPT is set."""
    elsewhere = re.compile(r"fork|tzset|#!/|joblib|scipy|pandas")
    able = [case for case in cases() if not elsewhere.search("".join(case.values[0].values()))]
    return able[:: 1 if os.environ.get("EVERY_SCRIPT") else 6]


@pytest.mark.parametrize("files", scripts())
def test_a_script_prints_the_same(folder, files):
    for name, text in files.items():
        folder.write(name, text)
    local, remote = (folder.python("-B", "script.py", where) for where in ("local", "broker"))
    assert remote.stdout == local.stdout != "None\n"
    assert "Warning" not in remote.stderr


def test_many_clients_close_as_their_last_result_arrives(folder):
    script = """
        import broker
        for number in range(60):
            with broker.Client() as client:
                assert client.submit(abs, -number).result() == number
        print("closed")
    """
    assert folder.script(script).stdout == "closed\n"


def test_paths_text_and_the_time_of_day_mean_what_they_do_at_home(folder):
    folder.write("data/one/in.txt", "")
    (folder.path / "data/one/in.txt").write_bytes("é€\r\n".encode("cp1252"))
    done = folder.script(r"""
        import csv, gzip, os, pathlib, sys, time, broker
        from os import getcwd, path
        from os.path import join
        def work(given, file):
            with gzip.open("text.gz", "wt") as packed:
                packed.write("é")
            os.makedirs("folder", exist_ok=True)
            open(join("folder", "file"), "w").close()
            texts = (file.read_text(), next(csv.reader(open(file))), gzip.open("text.gz").read())
            paths = ([one.with_suffix(".b") for one in given], file.parent.name, path.isdir(getcwd()))
            return texts, paths, os.listdir("folder"), time.localtime(1e9)[:6]
        given = [pathlib.Path(one) for one in (r"C:\data\x.a", r"sub\y.a", r"\\host\share\z.a")]
        root = pathlib.Path("C:/")
        with broker.Client() as client:
            assert client.submit(lambda: sys.platform).result() == "linux"
            there = client.submit(work, given, broker.File(r"data\one\in.txt")).result()
            assert there == work(given, pathlib.Path(r"data\one\in.txt")), there
            assert client.submit(lambda one: one, root).result() == root
            child = ["python", "-c", "open('w', 'w').write(chr(0xe9))"]
            wrote = client.submit(broker.Command(*child, outputs=["w"])).result()
            assert wrote.files["w"].read_bytes() == b"\xe9"
            client.submit(lambda name: open(name, "w").close() or 1, os.path.join("out", "r.txt")).result()
            assert not client.submit(lambda one: one.exists(), pathlib.Path.cwd() / "data").result()
    """)
    assert "a task looked for C:/Zoë's work/" in done.stderr
    assert r"used the path out\r.txt, but on its node a backslash" in done.stderr


def test_names_that_windows_forbids_or_confuses_are_saved_under_others_with_a_warning(folder):
    done = folder.script("""
        import os, pathlib, broker
        NAMES = ["12:30.txt", "README", "readme", "aux.c", "dot.", "..\\\\up", "Dir/a", "dir/a"]
        def make():
            for name in NAMES:
                (path := pathlib.Path("out", name)).parent.mkdir(parents=True, exist_ok=True)
                path.write_text(name)
            return broker.File("out"), broker.File("out/12:30.txt")
        with broker.Client() as client:
            tree, file = client.submit(make).result()
            assert sorted(one.read_text() for one in tree.save().rglob("*") if one.is_file()) == sorted(NAMES)
            assert file.save().name == "12%3A30.txt" and file.save("own.txt").read_text() == "12:30.txt"
    """)
    assert (
        done.stderr.count("RuntimeWarning: '..") + done.stderr.count("RuntimeWarning: '12:30.txt' is saved")
        == 2
    )


def test_a_batch_file_with_backslashes_runs_scripts_that_were_saved_there(folder):
    folder.write("tools/run.sh", '#!/bin/sh\nmkdir out\nwc -l < "$1" > out/count.txt\necho 漢\n')
    folder.write("tools/plain.sh", '. ./lib.sh\nif true\nthen echo "[$V]"\nfi\n')
    folder.write("tools/lib.sh", "V=sourced\n")
    folder.write("tools/bare.py", "print('bare')\n")
    folder.write("data/a.txt", "1\n2\n")
    folder.write("data/B.TXT", "a/yb error\n")
    folder.write(
        "batch.yaml",
        r"""tasks:
  - {command: '.\tools\run.sh {x}', files: {x: 'data\a.txt'}, outputs: ['out\count.txt']}
  - {command: [sh, -e, '{x}'], files: {x: 'tools\plain.sh'}, inputs: ['tools\lib.sh']}
  - {command: '.\tools\bare.py'}
  - {command: 'tr -d \r', stdin: '{x}', each: {x: 'data\{n}.txt'}}
  - {command: [cat, 'data\a.txt'], inputs: [data]}
""",
    )
    assert "succeeded" in folder.python("-m", "broker", "submit", "batch.yaml").stdout
    batch = json.loads(folder.python("-m", "broker", "status", "--json").stdout)[0]["id"]
    shown = folder.python("-m", "broker", "results", batch, "--save", "saved").stdout
    assert all(text in shown for text in ("[sourced]", "bare", "a/yb error", r"\u6f22")), shown
    assert [one.read_text() for one in folder.path.glob("saved/*/out/count.txt")] == ["2\n"]
    for words in (["nodes"], ["report", batch], ["explain", f"{batch}.0"], ["ledger"], ["--help"]):
        assert folder.python("-m", "broker", *words).stdout
    assert "set BROKER_TICKET" in folder.python("-m", "broker", "start", check=False).stderr


def test_a_task_that_needs_windows_goes_to_a_windows_volunteer_unasked(lab, folder):
    folder.write("helper.py", "import winreg\ndef name():\n    return winreg.__name__")
    script = """
        import broker, helper
        with broker.Client() as client:
            future = client.submit(helper.name)
            print(future.exception() or future.result())
    """
    assert "No module named 'winreg'" in folder.script(script).stdout
    lab.lend("pc", "--tier", "cloud")
    assert folder.script(script).stdout == "winreg\n"
    script = """
        import broker
        with broker.Client() as client:
            print(client.estimate([broker.Task(abs, [1], tier="cloud", work=1)]).finish_time is not None)
    """
    assert folder.script(script).stdout == "True\n"
    lab.leave("pc")
