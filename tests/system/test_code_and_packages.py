import subprocess
import sys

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


@pytest.mark.parametrize("name", ["fog-1", "cloud-1"])
def test_a_task_goes_to_the_node_that_has_its_package(client, name):
    def ask():
        import os

        if name not in os.getcwd().split(os.sep):  # its scratch folder is in its volunteer's home
            import fog_absent  # noqa: F401

    batch = client.submit_batch([Task(ask, retries=0)])
    batch.results(WAIT)
    assert batch.report().to_dict()["tasks"][0]["node"] == name
