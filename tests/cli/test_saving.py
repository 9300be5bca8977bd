"""Batch files with files and commands, from `broker submit` to `broker results --save`."""

import json

from broker.model.options import OPTION_NAMES

BATCH = """
tasks:
  - id: sorted
    command: [./job.sh, "{text}", "--label={text}"]
    each: {text: in/*.txt}
    outputs: [out.txt, deep/out.txt]
  - command: [cat, "{parts}"]
    results: {parts: sorted}
  - function: twins:twins
    files: {text: in/a.txt}
    after: sorted
    cores: 2
"""
TWINS = """
import pathlib, types
from broker import File

def twins(text):
    for folder in "xy":
        pathlib.Path(folder).mkdir()
        pathlib.Path(folder, "same.txt").write_text(folder)
    return [File("x/same.txt"), types.SimpleNamespace(file=File("y/same.txt")), File("x"), File(text)]
"""


def test_each_tasks_files_are_saved_apart(sandboxed, tmp_path):
    (tmp_path / "in").mkdir()
    given = {"in/a.txt": "2\n1\n", "in/-b.txt": "4\n3\n", "batch.yaml": BATCH, "twins.py": TWINS}
    given["job.sh"] = '#!/bin/sh\nsort "$1" > out.txt; mkdir deep; echo "$2" > deep/out.txt'
    for name, text in given.items():
        (tmp_path / name).write_text(text)
    sandboxed.run("broker", "submit", tmp_path / "batch.yaml", "--dry-run")
    first = sandboxed.json("broker", "submit", tmp_path / "batch.yaml")["tasks"][0]["id"]
    batch, out = first.partition(".")[0], tmp_path / "out"

    printed = sandboxed.run("broker", "results", batch, "--save", out).stdout
    assert f"{first} succeeded on laptop: exit status 0, out.txt (4 bytes), deep/out.txt" in printed
    rows = json.loads(sandboxed.run("broker", "results", batch, "--save", out, "--json").stdout)
    assert rows[0]["result"]["files"]["out.txt"] == {"file": "out.txt", "size": 4}
    assert rows[2]["saved"] == [f"{out}/{batch}.2/stdout.txt"]
    saved = {
        str(p.relative_to(out)).removeprefix(batch): p.read_text() for p in out.rglob("*") if p.is_file()
    }
    assert saved == {
        ".0/out.txt": "3\n4\n",
        ".0/deep/out.txt": "--label=./-b.txt\n",
        ".1/out.txt": "1\n2\n",
        ".1/deep/out.txt": "--label=a.txt\n",
        ".2/stdout.txt": "3\n4\n--label=./-b.txt\n1\n2\n--label=a.txt\n",
        ".3/same.txt": "x",
        ".3/same-2.txt": "y",
        ".3/x/same.txt": "x",
        ".3/a.txt": "2\n1\n",
    }


def test_a_registered_function_takes_every_option(sandboxed):
    usage = sandboxed.run("broker", "register", "--help", COLUMNS="200").stdout
    assert all(f"--{name.replace('_', '-')} " in usage for name in OPTION_NAMES)
    flags = ["--cores", 2, "--preemptible", "no", "--checkpoint-every", "1min", "--packages", "none"]
    registered = sandboxed.json("broker", "register", "wide", "os:getenv", *flags)
    assert registered["options"] == {"cores": 2, "preemptible": False, "checkpoint_every": 60}
    called = sandboxed.api("POST", "/v1/functions/wide/calls?wait=50", json={"args": ["OMP_NUM_THREADS"]})
    assert called.json()["result"] == "2"


def test_the_flag_finish_by_overrides_the_files(sandboxed, tmp_path):
    (file := tmp_path / "batch.yaml").write_text("command: [echo]\nfinish_by: soon")
    refused = sandboxed.run("broker", "submit", file, "--dry-run", check=False)
    assert refused.returncode == 2 and "batch.yaml: finish_by: 'soon'" in refused.stderr
    assert sandboxed.json("broker", "submit", file, "--finish-by", "1h")["finish_by_met"] is True
