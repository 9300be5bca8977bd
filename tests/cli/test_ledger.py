import csv
import io
import time

import pytest

from broker import InputError, Task
from broker.cli.ledger import FIGURES, moment
from harness.pool import wait_for

SLOW = 60


@pytest.fixture(scope="module")
def spender(pool):
    """A submitter's ticket, and the report of their one batch: a task on each node, late, and a failure."""
    ticket = pool.api("POST", "/v1/invitations", json={"role": "submitter", "name": "spender"}).json()[
        "ticket"
    ]
    tasks = [Task(time.sleep, (0.02,), tier=tier, deadline="1ms") for tier in ("fog", "cloud")]
    with pool.client(ticket) as client:
        batch = client.submit_batch([*tasks, Task(int, ("ten",), tier="fog")])
        assert batch.wait(SLOW)
        return ticket, batch.report()


def amounts(accounts):
    return {account["name"]: account["amount"] for account in accounts}


def test_the_two_sides_balance_and_a_submitter_pays_for_every_attempt_but_not_for_lateness(pool, spender):
    ledger, (_, report) = pool.json("broker", "ledger"), spender
    for figure in FIGURES:
        earned, spent = (sum(one[figure] for one in ledger[side]) for side in ("volunteers", "submitters"))
        assert earned == pytest.approx(spent) == pytest.approx(ledger["total"][figure])
    (own,) = (account for account in ledger["submitters"] if account["name"] == "spender")
    assert (own["tasks"], own["attempts"]) == (2, 3)
    assert own["amount"] == pytest.approx(report.total_cost - report.violation_cost)
    assert report.violation_cost > 0


def test_a_submitter_sees_only_their_own_spending_as_json_a_table_and_csv(pool, client, spender):
    client.submit(abs, -1).result(SLOW)
    ticket, report = spender
    ledger = pool.json("broker", "ledger", BROKER_TICKET=ticket)
    paid = {node["name"]: node["computation_cost"] + node["communication_cost"] for node in report.nodes}
    assert amounts(ledger["volunteers"]) == pytest.approx(paid)
    assert list(amounts(ledger["submitters"])) == ["spender"]
    table = pool.run("broker", "ledger", BROKER_TICKET=ticket).stdout
    assert all(word in table for word in ("Earned", "fog-1", "cloud-1", "Spent", "spender"))
    rows = csv.DictReader(io.StringIO(pool.run("broker", "ledger", "--csv", BROKER_TICKET=ticket).stdout))
    assert {row["name"]: float(row["amount"]) for row in rows} == amounts(
        ledger["volunteers"] + ledger["submitters"]
    )


def test_periods_that_meet_count_everything_once(pool, spender):
    def attempts(**period):
        return pool.api("GET", "/v1/ledger", spender[0], params=period).json()["total"]["attempts"]

    now = time.time()
    assert attempts(until=now) + attempts(since=now) == 3
    assert (attempts(since=now - 3600, until=now + 3600), attempts(since=now + 3600)) == (3, 0)
    assert pool.api("GET", "/v1/ledger", params={"since": now, "until": 1}).status_code == 422
    printed = pool.run("broker", "ledger", "--since", "2001-03", "--until", "2001-04-02").stdout
    assert printed == "No work is on record since 2001-03-01 00:00 UTC until 2001-04-02 00:00 UTC.\n"


def test_a_periods_end_is_a_month_a_time_in_any_zone_or_a_while_ago():
    assert moment("--since", "1970-02") == 31 * 86400
    assert moment("--since", "1970-01-02T01:00+01:00") == 86400
    assert moment("--since", "7d") == pytest.approx(time.time() - 7 * 86400, abs=600)
    for text in ("2026", "March", "2026-13", ""):
        with pytest.raises(InputError, match=r"--since: .* is not a time"):
            moment("--since", text)


def test_the_ledger_outlives_its_batches_and_a_revoked_volunteer(fresh):
    fresh.start_broker(BROKER_RETENTION="1s").join("desk")
    fresh.client().submit_batch([Task(abs, (n,)) for n in range(5)]).wait(SLOW)
    before = fresh.api("GET", "/v1/ledger").json()
    wait_for(lambda: not fresh.api("GET", "/v1/batches").json(), what="the batch to be removed")
    fresh.api("DELETE", "/v1/members/desk").raise_for_status()
    assert fresh.api("GET", "/v1/ledger").json() == before
    assert [(account["name"], account["tasks"]) for account in before["volunteers"]] == [("desk", 5)]
