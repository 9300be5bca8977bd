import importlib
import io
import os
import subprocess
import sys
import time
import zipfile
from types import ModuleType

import pytest

from broker.client.code import shipping
from broker.client.code.shipping import CodeShipper
from broker.common.errors import InputError


@pytest.fixture
def write(tmp_path):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


def contents(bundle):
    archive = zipfile.ZipFile(io.BytesIO(bundle))
    return {name: archive.read(name).decode() for name in archive.namelist() if not name.endswith("/")}


def test_imports_are_followed_and_nothing_else_is_taken(write, tmp_path):
    write(
        {
            "job.py": "import os, yaml, broker, absent\ndef f():\n    from first import x",
            "first.py": "import importlib, job\nimportlib.import_module('second')",
            "second.py": "this is not Python",
            "diary.py": "",
            "notes.txt": "",
            "absent/accounts.csv": "",
        }
    )
    assert set(contents(CodeShipper().collect([tmp_path], ["job"]).data)) == {
        "job.py",
        "first.py",
        "second.py",
    }


def test_installed_code_needs_no_bundle():
    assert (
        CodeShipper().collect(modules=["json", "builtins", "pytest", "broker", "volunteer", "absent"]).data
        is None
    )
    assert CodeShipper().collect().data is None


def test_a_package_goes_whole_but_for_large_hidden_and_secret_files(write, tmp_path):
    sent = {"kit/__init__.py": "", "kit/deep/a.py": "import extra", "kit/table.csv": "1", "extra.py": ""}
    kept = ["kit/.env", "kit/tls.key", "kit/__pycache__/a.pyc", "kit/env/pyvenv.cfg", "private.txt"]
    write(sent | dict.fromkeys(kept, "") | {"kit/large.bin": "x" * 10_000_001})
    (tmp_path / "kit/link.txt").symlink_to(tmp_path / "private.txt")
    (tmp_path / "kit/loop").symlink_to(tmp_path / "kit")
    with pytest.warns(RuntimeWarning, match=r"large\.bin \(10 MB\) is too large to travel"):
        assert contents(CodeShipper().collect([tmp_path], ["kit"]).data) == sent


def test_a_namespace_package_over_two_roots_can_be_imported_from_the_zip(write, tmp_path):
    write({"one/space/a.py": "from space.b import VALUE", "two/space/b.py": "VALUE = 42"})
    (tmp_path / "code.zip").write_bytes(
        CodeShipper().collect([tmp_path / "one", tmp_path / "two"], ["space"]).data
    )
    check = "import sys; sys.path.insert(0, 'code.zip'); from space.a import VALUE; assert VALUE == 42"
    subprocess.run([sys.executable, "-I", "-S", "-c", check], cwd=tmp_path, check=True)


def test_this_test_module_can_travel():
    assert (
        __name__.replace(".", "/") + ".py"
        in zipfile.ZipFile(
            io.BytesIO(CodeShipper().collect(modules=[__name__.partition(".")[0]]).data)
        ).namelist()
    )


def test_a_script_sends_what_it_imports_but_not_itself(write, tmp_path, monkeypatch):
    write({"run.py": "def f():\n    import beside", "beside.py": "", "unused.py": ""})
    script = ModuleType("__main__")
    script.__file__ = str(tmp_path / "run.py")
    monkeypatch.setitem(sys.modules, "__main__", script)
    assert set(contents(CodeShipper().collect(modules=["__main__"]).data)) == {"beside.py"}


def test_a_notebook_sends_the_local_modules_that_it_has_loaded(write, tmp_path):
    write({"first.py": "", "second.py": "", "unused.py": ""})
    session = """
import io, zipfile
from broker.client.code.shipping import CodeShipper
shipper = CodeShipper()
assert shipper.collect(modules=["__main__"]).data is None
import first, second
bundle = shipper.collect(modules=["__main__"]).data
assert zipfile.ZipFile(io.BytesIO(bundle)).namelist() == ["first.py", "second.py"]
"""
    subprocess.run([sys.executable, "-c", session], cwd=tmp_path, check=True)


def test_every_kind_of_edit_is_noticed(write, tmp_path):
    write({"kit/__init__.py": "import later", "kit/a.py": "X = 1"})
    shipper = CodeShipper()

    def after(change):
        time.sleep(0.03)
        contents(shipper.collect([tmp_path], ["kit"]).data)
        change()
        return contents(shipper.collect([tmp_path], ["kit"]).data)

    assert after(lambda: write({"kit/a.py": "X = 2"}))["kit/a.py"] == "X = 2"
    assert "kit/b.py" in after(lambda: write({"kit/b.py": ""}))
    assert "later.py" in after(lambda: write({"later.py": ""}))
    assert "kit/b.py" not in after((tmp_path / "kit/b.py").unlink)


def test_a_module_that_is_now_found_elsewhere_is_noticed(write, tmp_path):
    write({"early/notes.txt": "", "old/job.py": "old", "new/job.py": "new"})
    (link := tmp_path / "link").symlink_to("old")
    shipper = CodeShipper()

    def job():
        time.sleep(0.03)
        return contents(shipper.collect([tmp_path / "early", link], ["job"]).data)["job.py"]

    assert job() == "old"
    link.unlink()
    link.symlink_to("new")
    assert job() == "new"
    write({"early/job.py": "early"})
    assert job() == "early"


def test_a_module_that_is_no_longer_imported_is_sent_as_it_is_on_disk(write, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    write({"fog_forgotten.py": "X = 1"})
    importlib.import_module("fog_forgotten")
    write({"fog_forgotten.py": "X = 22"})
    time.sleep(0.03)
    shipper = CodeShipper()
    assert contents(shipper.collect([], ["fog_forgotten"]).data) == {"fog_forgotten.py": "X = 1"}
    del sys.modules["fog_forgotten"]
    assert contents(shipper.collect([], ["fog_forgotten"]).data) == {"fog_forgotten.py": "X = 22"}


def test_edits_in_quick_succession_are_noticed(write, tmp_path):
    shipper = CodeShipper()
    for digit in "0123456789":
        write({"job.py": digit})
        assert contents(shipper.collect([tmp_path], ["job"]).data) == {"job.py": digit}


def test_an_unchanged_call_reads_nothing_and_returns_the_same_object(write, tmp_path, monkeypatch):
    write({"job.py": "import absent"})
    time.sleep(0.03)
    shipper = CodeShipper()
    first = shipper.collect([tmp_path], ["job"]).data
    write({"results.txt": ""})
    monkeypatch.setattr(shipping, "_read", None)
    assert shipper.collect([tmp_path], iter(["job"])).data is first


def test_equal_files_give_equal_bytes(write, tmp_path):
    write({"one/job.py": "X = 1", "two/job.py": "X = 1"})
    os.utime(tmp_path / "two/job.py", (0, 0))
    assert (
        CodeShipper().collect([tmp_path / "one"], ["job"]).data
        == CodeShipper().collect([tmp_path / "two"], ["job"]).data
    )


def test_too_much_code_is_refused_naming_the_limit(write, tmp_path, monkeypatch):
    write({"job.py": "#" * 1001})
    monkeypatch.setenv("BROKER_MAX_CODE_SIZE", "1KB")
    with pytest.raises(InputError, match=r"job\.py.*0\.001 MB.*BROKER_MAX_CODE_SIZE"):
        contents(CodeShipper().collect([tmp_path], ["job"]).data)
