"""Chromium for the dashboard's tests, and finished batches written straight into a store."""

import contextlib
import json
import random
import shutil

from playwright.sync_api import sync_playwright

QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=QUIET)
        yield browser
        browser.close()


def store_batch(database, size, *, name=None, function="work", slots=4, deadline=None, error=None, now=2e9):
    """Tasks of about 0.1 s, dealt out to two-slot nodes. With `error`, task 1 fails. Returns its id."""
    draw, free = random.Random(size), [0.0] * slots
    with database.transaction() as sql:
        first = database.get("next_task", 1)
        database.set("next_task", first + size)
        number = sql.execute(
            """INSERT INTO batches (owner, key, name, policy, first_task, size, pip, json, received)
               VALUES ('operator', ?, ?, 'min-v', ?, ?, '[]', 0, ?)""",
            (f"stored-{first}", name, first, size, now),
        ).lastrowid
        sql.execute("INSERT INTO batch_functions VALUES (?, 0, ?, 'key', 'digest', 0)", (number, function))
        tasks, attempts, results = [], [], []
        for index in range(size):
            lane, task, failed = free.index(min(free)), first + index, bool(error) and index == 1
            tier = "cloud" if lane // 2 % 2 else "fog"
            node, start, run_time = f"{tier}-{lane // 4 + 1}", free[lane], draw.uniform(0.05, 0.15)
            end = free[lane] = start + run_time
            due = deadline(index) if callable(deadline) else deadline
            met = None if due is None else end <= due and not failed
            fault = (
                json.dumps({"type": "ValueError", "message": error, "traceback": error}) if failed else None
            )
            tasks.append((task, due))
            outcome, text = ("raised", error) if failed else ("succeeded", None)
            attempts.append((-task, task, node, tier, lane % 2, outcome, start, run_time, text))
            ending = (task, number, "failed" if failed else "succeeded", now + end, node)
            results.append((*ending, end, end * draw.uniform(0.9, 1.1), met, 0.5 * (met is False), fault))
        sql.executemany(
            """INSERT INTO tasks (id, function, deadline, qos, penalty, retries, retry_errors, on_late, call)
               VALUES (?, 0, ?, 95, 0.3, 3, 0, 'run', x'')""",
            tasks,
        )
        sql.executemany(
            """INSERT INTO attempts (id, task, node, tier, slot, outcome, sent, start, run_time, error, printed,
                   charged, mips, round_trip, memory, peak_memory, input, output,
                   computation_cost, communication_cost)
               VALUES (?, ?, ?, ?, ?, ?, ?7, ?7, ?8, ?9, ?9, 0, 1000, 0.005, 20, 20, 0.1, 0.1, 0.25, 0.125)""",
            attempts,
        )
        sql.executemany(
            """INSERT INTO results (task, batch, state, finished, node, response_time, predicted_response_time,
                   met, violation_cost, fault) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)""",
            results,
        )
        sql.execute(
            """UPDATE batches SET finished = ?2, computation_cost = size * 0.25, communication_cost = size * 0.125,
                   (succeeded, failed, met, missed, violation_cost) = (
                       SELECT total(state = 'succeeded'), total(state = 'failed'), total(met), total(NOT met),
                              total(violation_cost) FROM results WHERE batch = ?1)
               WHERE number = ?1""",
            (number, now + max(free)),
        )
    return f"b{number}"
