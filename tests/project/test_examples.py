import math
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, folder):
    done = subprocess.run(
        [sys.executable, EXAMPLES / script], cwd=folder, capture_output=True, text=True, timeout=170
    )
    assert done.returncode == 0, done.stderr
    assert not done.stderr
    return done.stdout


def test_monte_carlo_finds_pi(tmp_path):
    printed = run("monte_carlo.py", tmp_path)
    assert abs(float(re.match(r"pi = (\S+)", printed)[1]) - math.pi) < 0.002
    assert "24 succeeded" in printed


def test_image_tiles_writes_the_whole_picture(tmp_path):
    assert run("image_tiles.py", tmp_path).count("Preview of") == 3
    header, _, pixels = (tmp_path / "mandelbrot.pgm").read_bytes().partition(b"\n")
    assert header == b"P5 1280 1280 255"
    assert len(pixels) == 1280 * 1280
    assert pixels[640 * 1280 + 900] == 255 > pixels[0]  # inside the set, and far outside it


def test_the_batch_file_counts_primes(pool):
    report = pool.json("broker", "submit", EXAMPLES / "primes" / "batch.yaml")
    assert [task["deadline"] for task in report["tasks"]] == [5, 5, 0.3, 60]
    counts = [row["result"] for row in pool.json("broker", "results", report["batch"])]
    assert counts == [9592, 17984, 669, 25997]


def test_optuna_prunes_the_trials_that_do_badly(pool):
    command = [sys.executable, EXAMPLES / "prune_trials.py"]
    done = subprocess.run(command, env=pool.environment, capture_output=True, text=True, timeout=170)
    assert done.stdout.splitlines() == ["rate 0.3: complete", "rate 1.5: pruned", "rate 0.002: pruned"], (
        done.stderr
    )
