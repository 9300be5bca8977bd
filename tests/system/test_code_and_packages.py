import subprocess
import sys
import zipfile

import pytest

from broker import Task

WAIT = 120
SCRIPT = """
import multiprocessing
from broker import Client
import shapes
from kit.tools import double

def half(number):
    return number // 2

def task(side):
    with multiprocessing.Pool(1) as workers:
        return workers.map(half, [double(shapes.area(side))])

with Client() as client:
    print(client.options(tier="fog").submit(task, 3).result(120))
"""


def test_modules_beside_a_script_travel_and_an_edit_takes_effect(pool, tmp_path):
    def run():
        command = [sys.executable, "-B", tmp_path / "main.py"]
        done = subprocess.run(command, env=pool.environment, capture_output=True, text=True, timeout=WAIT)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    (tmp_path / "kit").mkdir()
    (tmp_path / "kit" / "__init__.py").touch()
    (tmp_path / "kit" / "tools.py").write_text("def double(n): return 2 * n")
    (tmp_path / "shapes.py").write_text("def area(n): return n * n")
    (tmp_path / "main.py").write_text(SCRIPT)
    assert run() == "[9]"
    (tmp_path / "kit" / "tools.py").write_text("def double(n): return 4 * n")
    assert run() == "[18]"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """A requirement that pip can meet with no index."""
    path = tmp_path_factory.mktemp("wheel") / "fog_sample-1.0-py3-none-any.whl"
    files = {
        "fog_sample.py": "ANSWER = 42",
        "fog_sample-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: fog-sample\nVersion: 1.0\n",
        "fog_sample-1.0.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "fog_sample-1.0.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return f"fog-sample @ {path.as_uri()}"


def answer():
    def ask():
        import os

        import fog_sample

        return fog_sample.ANSWER, os.stat(fog_sample.__file__).st_mtime_ns

    return ask


def test_packages_are_installed_once_and_only_where_the_owner_allows(pool, wheel):
    first = pool.client(pip=[wheel]).submit_batch([Task(answer()) for _ in range(4)])
    results = first.results(WAIT)
    assert results[0][0] == 42
    assert set(results) == {pool.client(pip=[wheel]).submit(answer()).result(WAIT)}
    tasks = first.report().to_dict()["tasks"]
    assert {(task["node"], task["attempts"]) for task in tasks} == {("fog-1", 1)}


def test_a_batch_file_names_its_packages(pool, wheel, tmp_path):
    (tmp_path / "asking.py").write_text(
        "def ask():\n    import fog_sample\n    assert fog_sample.ANSWER == 42"
    )
    (tmp_path / "batch.yaml").write_text(f"function: asking:ask\npip: ['{wheel}']\ntasks: [{{args: []}}]")
    assert pool.json("broker", "submit", tmp_path / "batch.yaml")["tasks"][0]["state"] == "succeeded"


def test_a_refusal_to_install_names_the_package_and_the_node(pool, wheel):
    with pytest.raises(ImportError, match=r"fog-sample.*on node cloud-1.*--allow-pip"):
        pool.client(pip=[wheel]).options(tier="cloud").submit(answer()).result(WAIT)


def test_an_install_that_fails_says_what_pip_said(pool, tmp_path):
    absent = f"absent @ {(tmp_path / 'absent-1.0-py3-none-any.whl').as_uri()}"
    with pytest.raises(ImportError, match=r"absent.*on node fog-1: pip failed.*No such file"):
        pool.client(pip=[absent]).options(tier="fog").submit(abs, 1).result(WAIT)


def test_a_package_that_no_node_has_is_named_though_another_batch_installed_it(client):
    with pytest.raises(ModuleNotFoundError, match=r"'fog_sample' on node (fog|cloud)-1"):
        client.submit(answer()).result(WAIT)


@pytest.mark.parametrize("name", ["fog-1", "cloud-1"])
def test_a_task_goes_to_the_node_that_has_its_package(client, name):
    def ask():
        import os

        if name not in os.environ["TMPDIR"].split(os.sep):  # its scratch folder is in its volunteer's home
            import fog_absent  # noqa: F401

    batch = client.submit_batch([Task(ask, retries=0)])
    batch.results(WAIT)
    assert batch.report().to_dict()["tasks"][0]["node"] == name
