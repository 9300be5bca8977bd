"""A secret reaches its task, and nothing that is kept or shown."""

import os
import shutil
import signal
import sys
import tarfile
import time
from urllib.parse import quote

import pytest

from broker import Command, InputError, Task, TaskError
from harness.pool import wait_for

# Put together here, since this file goes to the broker as the tasks' code.
TOKEN = "8wL1bT4rZ7mQ+x/2Kf9_fh"[::-1]


def places_with_token(pool):
    files = (path for path in pool.folder.rglob("*") if path.is_file() and not path.is_symlink())
    return [path for path in files if any(x.encode() in path.read_bytes() for x in (TOKEN, quote(TOKEN)))]


def careless():
    token = os.environ["HF_TOKEN"]
    for character in f"printed {token}\n":
        sys.stdout.write(character)
        time.sleep(0.002)
    os.path.exists(f"/srv/{token}")
    raise ValueError(f"401 for https://example.org/?key={quote(token)}", token)


def length():
    return len(os.getenv("HF_TOKEN", ""))


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)


def test_a_secret_never_goes_to_a_guest_is_kept_nowhere_in_clear_and_goes_with_its_batch(fresh, tmp_path):
    del fresh.environment["HF_TOKEN"]
    fresh.start_broker().join("stranger", guest=True)
    client = fresh.client()
    secret = client.options(secrets=["HF_TOKEN"], guests=True)
    failing = Command("sh", "-c", 'echo "$HF_TOKEN" >&2; exit 1')
    noisy = Command("sh", "-xc", 'test -n "$HF_TOKEN"')
    batch = secret.submit_batch([Task(length), Task(careless), Task(failing), Task(noisy)])
    wait_for(lambda: "a guest, and the task has secrets" in str(batch.status()["reasons"]))
    fresh.run("broker", "backup", backup := tmp_path / "backup.tar")
    assert not places_with_token(fresh) and TOKEN.encode() not in backup.read_bytes()

    fresh.stop("broker", signal.SIGKILL)
    fresh.start_broker().join("desk", "--sandbox")
    assert batch.futures[0].result() == len(TOKEN)
    assert isinstance(error := batch.futures[1].exception(), ValueError)
    assert "401 for https://example.org/?key=***" in str(error.__cause__) and TOKEN not in repr(error)
    assert TOKEN not in batch.futures[2].exception().stderr
    rows = fresh.json("broker", "results", batch.id, check=False)
    assert [row["printed"] for row in rows][:3] == ["", "printed ***\n", "***\n"]
    assert "***" in batch.futures[3].result().stderr
    with pytest.warns(RuntimeWarning, match=r"secrets=\['HF_TOKEN'\]"):
        assert client.submit(length).result() == 0
    assert not places_with_token(fresh)
    wait_for(lambda: not list((fresh.home / "secrets").iterdir()))

    fresh.stop("broker")
    shutil.rmtree(fresh.home)
    with tarfile.open(backup) as archive:
        archive.extractall(fresh.home, filter="data")
    fresh.start_broker().join("other")
    with pytest.raises(TaskError, match="restored from a backup, which holds no secret such as HF_TOKEN"):
        fresh.client().batch(batch.id).futures[0].result()


def test_a_tasks_variables_add_to_its_files_and_a_repeated_flag_adds_too(pool, tmp_path):
    (tmp_path / "modes.py").write_text(
        "import os\ndef both():\n    return os.environ['A'] + os.environ['B']\n"
    )
    (tmp_path / "job.yaml").write_text(
        "function: modes:both\nenv: {A: a, B: b}\ntasks: [{env: {B: c}}, {function: 'modes:both'}]\n"
    )
    report = pool.json("broker", "submit", tmp_path / "job.yaml")
    assert [row["result"] for row in pool.json("broker", "results", report["batch"])] == ["ac", "ab"]
    pool.run("broker", "register", "both", "modes:both", "--env", "A=x", "--env", "B=y", cwd=tmp_path)
    assert pool.api("POST", "/v1/functions/both/calls").json()["result"] == "xy"
    assert "env=A=x B=y" in pool.run("broker", "functions").stdout
    pool.run("broker", "unregister", "both")


def test_batch_files_and_registered_functions_take_secrets(pool, tmp_path):
    (tmp_path / "tokens.py").write_text("import os\ndef length():\n    return len(os.environ['HF_TOKEN'])\n")
    (tmp_path / "job.yaml").write_text("function: tokens:length\nsecrets: [HF_TOKEN]\ntasks: [{args: []}]\n")
    report = pool.json("broker", "submit", tmp_path / "job.yaml", HF_TOKEN="x" * 11)
    assert pool.json("broker", "results", report["batch"])[0]["result"] == 11

    register = ["register", "length", "tokens:length", "--secrets", "HF_TOKEN"]
    pool.run("broker", *register, cwd=tmp_path, HF_TOKEN=TOKEN)
    assert pool.api("POST", "/v1/functions/length/calls").json()["result"] == len(TOKEN)
    assert not places_with_token(pool)
    pool.run("broker", "unregister", "length")
    wait_for(lambda: not list((pool.home / "secrets").iterdir()))


def test_a_mistake_is_refused_without_repeating_what_may_be_the_secret(client):
    for given in (["NOT_SET_HERE"], [TOKEN], {"HF_TOKEN": TOKEN}, ["hf_9fK2xQm7Zr4Tb1Lw8"]):
        with pytest.raises(InputError, match="secrets: ") as refusal:
            client.options(secrets=given).submit(length)
        assert "Qm7Zr4" not in str(refusal.value)
