import subprocess
import sys
from importlib import resources

from tests.docs import ROOT

PROGRAM = """
from typing import assert_type
from broker import Client

def halve(n: int) -> float:
    return n / 2

soon = Client().options(deadline="1s")
assert_type(soon.submit(halve, 1).result(), float)
assert_type(next(soon.map(halve, [1])), float)
soon.submit(halve, "one")  # type: ignore[arg-type]
soon.options(dedline=1)  # type: ignore[call-arg]
"""


def test_a_type_checker_follows_a_functions_types_through_a_client(tmp_path):
    assert all(resources.files(package).joinpath("py.typed").is_file() for package in ("broker", "volunteer"))
    (program := tmp_path / "program.py").write_text(PROGRAM)
    # From the repository, whose settings are strict and whose cache is warm: an unused `ignore` is an error.
    command = [sys.executable, "-m", "mypy", program]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=170)
    assert done.returncode == 0, done.stdout
