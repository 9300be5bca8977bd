"""Files stay what they were at home: together, distinct, and apart from outputs."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from broker import Command, File

WAIT = 60
SHOUT = ("sh", "-c", 'tr a-z A-Z <"$1" >out.txt', "sh")


@pytest.fixture
def client(sandboxed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sandboxed.client() as own:
        yield own


def written(name, text, modified=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    if modified:
        os.utime(name, (modified, modified))
    return File(name)


def output(future):
    return future.result(WAIT).files["out.txt"].read_bytes()


def test_a_command_s_input_is_not_its_output_of_the_same_name(client):
    old = written("old/out.txt", "pear\n")
    first = client.submit(Command(*SHOUT, old, outputs=["out.txt"]))
    twice = Command("sh", "-c", 'cat "$1" "$1" >>out.txt', "sh", outputs=["out.txt"])
    assert output(client.submit(twice, first)) == b"PEAR\nPEAR\n"
    assert output(client.submit(twice, first.result().files["out.txt"])) == b"PEAR\nPEAR\n"
    assert (
        output(client.submit(Command("sh", "-c", "rev >out.txt", stdin=old, outputs="out.txt"))) == b"raep\n"
    )


def test_an_output_that_was_not_written_is_not_taken_from_an_input(client):
    old = written("old/out.txt", "pear\n")
    for command in (
        Command("true", old, outputs=["out.txt"]),
        Command("true", inputs=[old], outputs=["out.txt"]),
    ):
        with pytest.raises(FileNotFoundError, match="an input has that name, but is another file"):
            client.submit(command).result(WAIT)


def test_a_file_can_still_be_edited_in_place(client):
    old, here, edit = written("old/out.txt", "pear\n"), written("out.txt", "plum\n"), ("sed", "-i", "s/p/b/")
    assert output(client.submit(Command(*edit, old, outputs=["out.txt"]))) == b"bear\n"
    assert output(client.submit(Command(*edit, "out.txt", inputs=[old], outputs=["out.txt"]))) == b"bear\n"
    assert output(client.submit(Command("true", here, outputs=["out.txt"]))) == b"plum\n"


def test_a_function_s_input_is_not_its_output_of_the_same_name(client):
    def input_first(path):
        with open(path) as source, open("out.txt", "w") as target:
            target.write(source.read().upper())
        return File("out.txt")

    def output_first(path):
        with Path(path.name).open("w") as target:
            target.write(path.read_text().upper())
        return File("out.txt")

    def by_a_program(path):
        subprocess.run([*SHOUT, path], check=True)
        return File("out.txt")

    for step in (input_first, output_first, by_a_program):
        first = client.submit(step, written("old/out.txt", "pear"))
        assert client.submit(step, first).result(WAIT).read_bytes() == b"PEAR"


def test_files_that_lay_together_still_do_and_gain_no_neighbour(client):
    def indexes(*paths):
        found = (Path(f"{path}.idx") for path in paths if path.suffix == ".dat")
        return [index.exists() and index.read_text() for index in found], Path("s.dat.idx").read_text()

    def make():
        return [
            written(f"{run}/{name}", run * name.endswith("x"))
            for run in "ab"
            for name in ("s.dat", "s.dat.idx")
        ]

    data = [written(f"{run}/s.dat", "equal") for run in ("r2", "r1", "r3")]
    index = [written(f"{run}/s.dat.idx", run) for run in ("r3", "r1")]
    assert client.submit(indexes, *data, *index).result(WAIT) == ([False, "r1", "r3"], "r3")
    made = client.submit(make)
    assert client.submit(lambda paths: indexes(*paths), made).result(WAIT) == (["a", "b"], "a")
    assert client.submit(indexes, *made.result()).result(WAIT) == (["a", "b"], "a")


def test_equal_files_stay_two_and_a_file_in_a_folder_that_is_sent_stays_one(client):
    def spoil(first, second, folder):
        first.write_text("changed")
        return second.read_text(), (folder / "x").read_text()

    files = written("a/x", "same"), written("b/x", "same"), File("a")
    assert client.submit(spoil, *files).result(WAIT) == ("same", "changed")


def test_a_library_or_a_module_of_an_earlier_task_is_not_taken_for_this_one_s(client):
    def by_path(path):
        return ctypes.CDLL(str(path)).version()

    def by_name(path):
        return ctypes.CDLL(f"./{path.name}").version()

    def imported(folder):
        sys.path.insert(0, str(folder))
        import fog_plugin

        return fog_plugin.VERSION

    for n in range(4):
        written(f"{n}/fog_plugin.py", f"VERSION = {n}")
        source = written(f"{n}/model.c", f"int version(void) {{ return {n}; }}")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", f"{n}/libmodel.so", source], check=True)
    for function, name in ((by_path, "libmodel.so"), (by_name, "libmodel.so"), (imported, "")):
        assert [client.submit(function, File(f"{n}/{name}")).result(WAIT) for n in range(4)] == [0, 1, 2, 3]


def test_make_sees_which_files_are_newer(client):
    written("project/Makefile", "z.out: a.in\n\tcp a.in z.out\n", 1000)
    written("project/z.out", "stale", 2000)
    make = Command("make", "-s", "-C", File("project"), outputs=["project/z.out"])
    for modified, wanted in ((3000, b"fresh"), (1500, b"stale")):
        written("project/a.in", "fresh", modified)
        assert client.submit(make).result(WAIT).files["project/z.out"].read_bytes() == wanted
    back = client.submit(lambda folder: File(folder), File("project")).result(WAIT).save("back")
    assert (back / "a.in").stat().st_mtime == 1500
    assert client.submit(os.path.getmtime, File("project/z.out")).result(WAIT) == 2000


def test_a_command_ends_once_its_output_is_closed(client):
    late = Command("bash", "-c", "echo late | tee >(sleep 0.5; cat >out.txt) >/dev/null", outputs=["out.txt"])
    assert output(client.submit(late)) == b"late\n"


def test_a_file_s_path_ends_and_sorts_as_it_did_at_home(client):
    def describe(*paths):
        return [(path.parent.name, path.name, path.read_text()) for path in sorted(paths)]

    def both(*names):
        files = [written(name, name) for name in names]
        assert client.submit(describe, *files).result(WAIT) == describe(*map(Path, names))

    both("ctrl/counts.txt")
    both("2024/a.txt", "2023/z.txt")
    both(*(f"runs/part{n:02}/x.txt" for n in (5, 11, *range(5), *range(6, 11))))
    both("b/x.txt", "a/x.txt", "a/y.txt", "c/y.txt")
    both("a/x.txt", "a/z/x.txt")
    assert (
        client.submit(lambda path: path.resolve().parent.name, File("ctrl/counts.txt")).result(WAIT) == "ctrl"
    )


def test_files_from_several_folders_still_lie_in_the_task_s_own(client):
    def work(source, header):
        subprocess.run(["gzip", "--keep", header], check=True)
        seen = (source.parent.parent / "inc/a.h").read_text(), Path("a.h").read_text()
        return seen, File("a.h.gz").name, File(header.with_name("a.h.gz"))

    seen, name, packed = client.submit(work, written("src/m.c", "c"), written("inc/a.h", "h")).result(WAIT)
    assert (seen, name, packed.name) == (("h", "h"), "a.h.gz", "a.h.gz")


def test_a_file_that_is_moved_onto_an_input_s_name_leaves_the_input(client):
    def work(other, path):
        Path("new").write_text("new")
        os.replace("new", "out.txt")
        return path.read_text(), Path("out.txt").read_text()

    files = written("else/x.txt", ""), written("old/out.txt", "old")
    assert client.submit(work, *files).result(WAIT) == ("old", "new")


def test_an_input_can_be_copied_to_its_own_name(client):
    def work(path):
        shutil.copy(path, ".")
        with open("out.txt", "a") as file:
            file.write(" and new")
        return path.read_text(), Path("out.txt").read_text()

    assert client.submit(work, written("old/out.txt", "old")).result(WAIT) == ("old", "old and new")


def test_appending_to_an_input_s_name_leaves_the_input_and_warns(client):
    def work(path):
        with open("log.txt", "a") as file:
            file.write(" and new")
        return path.read_text(), Path("log.txt").read_text()

    with pytest.warns(RuntimeWarning, match="appended to log.txt, which on its node began as a copy"):
        assert client.submit(work, written("old/log.txt", "old")).result(WAIT) == ("old", "old and new")
    assert client.submit(work, written("log.txt", "own")).result(WAIT) == ("own and new", "own and new")


@pytest.mark.parametrize(
    "make", [lambda name: Path(name).mkdir(), lambda name: os.makedirs(name, exist_ok=True)]
)
def test_a_folder_of_outputs_with_an_input_folder_s_name_is_a_new_one(client, make):
    def work(folder):
        make("reads")
        for path in folder.glob("*.txt"):
            with open(path) as source, open(f"reads/{path.name}", "w") as target:
                target.write(source.read().upper())
        return {str(path): path.read_text() for path in Path("reads").iterdir()}, (
            folder / "a.txt"
        ).read_text()

    written("raw/reads/a.txt", "old"), written("raw/reads/notes", "")
    for _ in range(2):  # the runner remembers the name
        assert client.submit(work, File("raw/reads")).result(WAIT) == ({"reads/a.txt": "OLD"}, "old")
    assert client.submit(lambda _: Path("reads/a.txt").read_text(), File("raw/reads")).result(WAIT) == "old"


def test_writing_in_a_folder_by_its_bare_name_leaves_the_input(client):
    def work(folder):
        with open(folder / "a.txt") as source, open("runs/a.txt", "w") as target:
            target.write(source.read().upper())
        return Path("runs/a.txt").read_text(), (folder / "a.txt").read_text()

    written("raw/runs/a.txt", "old")
    assert client.submit(work, File("raw/runs")).result(WAIT) == ("OLD", "old")
