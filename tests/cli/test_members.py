"""`broker members`, a submitter's limits, and `broker revoke`."""

import os
import pty
import subprocess
import sys
import time

import pytest

from broker import InputError, Task
from harness.pool import wait_for


def invite(pool, name, *flags):
    return pool.client(pool.run("broker", "invite", "--submitter", "--name", name, *flags).stdout.strip())


def listed(pool, kind):
    return {one["name"]: one for one in pool.api("GET", "/v1/members").json()[kind]}


def test_members_lists_volunteers_and_each_submitters_share_and_use(pool):
    invite(pool, "ada", "--share", 2, "--max-tasks", 50).submit(time.sleep, 0.2).result(60)
    everyone = pool.json("broker", "members")
    assert {"fog-1", "cloud-1"} <= {one["name"] for one in everyone["volunteers"]}
    [ada] = [one for one in everyone["submitters"] if one["name"] == "ada"]
    assert (ada["share"], ada["max_tasks"], ada["max_spend"], ada["tasks"]) == (2, 50, None, 0)
    assert ada["use"] > 0.1 and ada["spent"] > 0
    [row] = [line for line in pool.run("broker", "members").stdout.splitlines() if "ada" in line.split()]
    assert "0 of 50" in row


def test_max_tasks_counts_only_unfinished_tasks(pool):
    client = invite(pool, "ben", "--max-tasks", 2)
    with pytest.raises(InputError, match=r"ben may have 2 unfinished tasks \(--max-tasks\), has 0"):
        client.submit_batch([Task(abs, (n,)) for n in range(3)])
    for _ in range(2):
        assert client.submit_batch([Task(abs, (-1,)), Task(abs, (-2,))]).results() == [1, 2]
    client.submit_batch([Task(abs, (n,), memory="1TB") for n in range(2)])
    with pytest.raises(InputError, match="has 2, and this batch has 1"):
        client.submit(abs, 1)
    assert pool.run("broker", "revoke", "ben").stdout == "Revoked submitter ben.\n"
    assert "ben" not in listed(pool, "submitters")


def test_max_spend_stops_what_waits_and_refuses_more(pool):
    client = invite(pool, "cy", "--max-spend", 0.0001)
    batch = client.submit_batch([Task(time.sleep, (0.2,)) for _ in range(1000)])
    wait_for(lambda: all(future.done() for future in batch.futures))
    unrun = [task for task in batch.report().to_dict()["tasks"] if task["state"] == "cancelled"]
    assert unrun and "--max-spend" in unrun[0]["error"]
    with pytest.raises(InputError, match="--max-spend"):
        client.submit(abs, 1)


def test_a_revoked_ticket_admits_nobody(pool):
    before = listed(pool, "tickets")
    ticket = pool.run("broker", "invite", "--uses", 3, "--tier", "cloud").stdout.strip()
    [name] = listed(pool, "tickets").keys() - before.keys()
    assert listed(pool, "tickets")[name]["uses_left"] == 3
    assert pool.run("broker", "revoke", name).stdout == f"Revoked {name}.\n"
    assert name not in listed(pool, "tickets")
    done = pool.run("volunteer", "join", ticket, "--name", "late", "--no-sandbox", check=False)
    assert done.returncode == 2 and "late" not in listed(pool, "volunteers")


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        (["--share", 2], "add --submitter"),
        (["--submitter", "--share", 0], "share"),
        (["--submitter", "--share", "nan"], "share"),
        (["--submitter", "--max-spend", "inf"], "spend"),
    ],
)
def test_a_bad_allowance_is_refused(pool, flags, says):
    done = pool.run("broker", "invite", *flags, check=False)
    assert (done.returncode, done.stdout, says in done.stderr) == (2, "", True), done.stderr


def test_on_a_terminal_a_ticket_comes_with_whom_it_admits_and_from_where(pool):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "broker", "invite", "--guest", "--uses", "3"]
    with open(screen, "rb", buffering=0) as drawn, open(terminal, "wb") as shown:
        subprocess.run(command, env=pool.environment, stdout=shown, stderr=shown, check=True, timeout=60)
        captured = subprocess.run(
            command, env=pool.environment, stdout=subprocess.PIPE, stderr=shown, check=True, timeout=60
        )
        shown.write(b"end")
        shown.flush()
        text = b""
        while not text.endswith(b"end"):
            text += os.read(drawn.fileno(), 1 << 16)
    assert len(captured.stdout.split()) == 1
    assert text.count(b"Admits 3 guests, until ") == text.count(b"only on this machine") == 1
