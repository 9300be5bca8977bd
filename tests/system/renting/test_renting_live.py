"""Machines from a `command` provider, which are real volunteers."""

import os
import time

import pytest

from broker import Command, File, InputError, Task
from harness.pool import wait_for
from harness.shop import Shop, configure
from tests.system.gates import Gate, histories
from tests.system.renting.books import WAIT, closed, machines, provider, says

pytestmark = pytest.mark.timeout(400)
UNCONFINED = ["--on-battery", "--no-sandbox"]


def test_a_machine_is_rented_only_for_a_batch_that_allows_it_and_every_view_shows_the_rent(
    fresh, shop, tmp_path
):
    client = configure(fresh, shop.settings()).start_broker(CLOUD_PASSWORD="hunter2").client()
    free = client.submit_batch([Task(int, memory="1TB"), Task(abs, [-1])], finish_by=600)
    assert "has no max_rent" in fresh.run("broker", "explain", f"{free.id}.0").stdout
    (tmp_path / "in.txt").write_text("abc")
    tasks = [
        Task(Command("cat", File(tmp_path / "in.txt")), work=10),
        Task(lambda: dict(os.environ), work=10),
    ]
    estimate = client.estimate(tasks, max_rent=500)
    assert 20 <= estimate.rent < 25 and estimate.unplaced == 0 and 20 <= estimate.finish_time < 25
    assert (client.estimate(tasks).rent, client.estimate(tasks).unplaced, shop.calls("start")) == (0, 2, [])

    batch = client.submit_batch(tasks, max_rent=500)
    read, environment = batch.results(WAIT)
    assert read.stdout == "abc" and histories(batch) == [["succeeded"]] * 2
    assert not [
        name
        for name, value in environment.items()
        if "TICKET" in name or "MACHINE" in name or value == "hunter2"
    ]
    [machine] = closed(fresh, shop.machines)
    (name, started), stopped = shop.calls("start")[0], shop.calls("stop")[0][1]
    assert name == machine["name"] and machine["life"] >= stopped - started
    report = batch.report()
    assert (report.rent, report.total_cost, free.status()["rent"]) == (pytest.approx(machine["rent"]), 0, 0)
    assert "of a max_rent of 500.00" in str(report) and name in fresh.run("broker", "machines").stdout
    assert "fit no present node" in fresh.run("broker", "explain", f"{batch.id}.0").stdout
    assert f'fog_broker_rent_total{{provider="shop"}} {machine["rent"]}' in fresh.api("GET", "/metrics").text
    assert '"provider","shop"' in fresh.run("broker", "ledger", "--csv").stdout
    assert not any(fresh.json("broker", "members").values())
    wait_for(lambda: not (fresh.folder / "volunteers" / name).exists())


@pytest.mark.slow
def test_a_deadline_that_the_volunteer_would_miss_is_met_and_one_that_it_would_meet_costs_nothing(
    fresh, shop
):
    client = configure(fresh, shop.settings(slots=4, max=2)).start_broker().join("desk").client()
    assert client.submit_batch([Task(time.sleep, [3])] * 2, finish_by=600, max_rent=1000).wait(WAIT)
    assert machines(fresh) == []
    tasks = [Task(time.sleep, [3])] * 60
    assert client.estimate(tasks, finish_by=140).deadlines_at_risk == 1
    estimate = client.estimate(tasks, finish_by=140, max_rent=1000)
    assert estimate.deadlines_at_risk == 0 and estimate.rent > 0
    batch = client.submit_batch(tasks, finish_by=140, max_rent=1000)
    wait_for(lambda: batch.status()["renting"])
    assert batch.status()["predicted_finish"] <= 140, "it counts the machines that are yet to be rented"
    assert batch.wait(300) and batch.report().finish_by_met
    assert len({task["node"] for task in batch.report().tasks}) > 1 and closed(fresh, shop.machines)


def test_each_limit_is_named_before_anything_is_rented(fresh, shop, tmp_path):
    configure(fresh, shop.settings(max_rent_per_day=100)).start_broker()
    tickets = {
        "none": fresh.ticket(role="submitter"),
        "little": fresh.run("broker", "invite", "--submitter", "--max-rent", 10).stdout.strip(),
    }
    for ticket, work, most, why in (
        (None, 1, 5, "max_rent allows no more"),
        (tickets["none"], 1, 500, "--max-rent allows none"),
        (tickets["little"], 1, 500, "--max-rent allows no more"),
        (None, 5e6, 1e6, "max_rent_per_day of shop"),
    ):
        client, tasks = fresh.client(ticket), [Task(int, work=work)]
        assert any(why in note for note in client.estimate(tasks, finish_by=1e5, max_rent=most).notes)
        says(batch := client.submit_batch(tasks, finish_by=1e5, max_rent=most), why)
        assert why in fresh.run("broker", "status", batch.id).stdout
        batch.cancel()
    assert shop.calls("start") == []
    with pytest.raises(InputError, match="max_rent: "):
        fresh.client().submit_batch([Task(int)], max_rent=-1)


@pytest.mark.slow
def test_a_machine_ends_when_the_money_does_and_its_task_loses_no_retry(fresh, shop, tmp_path):
    configure(fresh, shop.settings(terms=UNCONFINED, boot=30)).start_broker()
    gate, client = Gate(tmp_path), fresh.client(fresh.ticket(role="submitter", max_rent=60))
    batch = client.submit_batch([gate.task(1, retries=0)], max_rent=1000)
    says(batch, "--max-rent allows no more")
    [machine] = closed(fresh, shop.machines)
    assert 50 < machine["rent"] <= 60 and "had run out" in machine["reason"]
    fresh.stop("broker")
    says_again = fresh.start_broker().client().batch(batch.id)
    says(says_again, "--max-rent allows no more")
    gate.open()
    fresh.join("desk")
    assert batch.results(WAIT) == [1] and len(machines(fresh)) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hook", "fault", "told"),
    [
        ("before-start", "echo no room >&2; exit 3", "exited with 3: no room"),
        ("before-start", "exec sleep 600", "did not start a machine within"),
        ("after-start", "exit 1", "exited with 1"),
        ("before-list", "exit 1", "exited with 1"),
    ],
    ids=["has no room", "hangs", "fails half way", "cannot list"],
)
def test_a_provider_that_fails_is_shown_and_a_dearer_one_is_used(fresh, shop, tmp_path, hook, fault, told):
    shop.add(hook, fault)
    with Shop(tmp_path, "dear") as dear:
        configure(fresh, shop.settings(price_per_hour=1, boot=1), dear.settings()).start_broker()
        batch = fresh.client().submit_batch([Task(abs, [-1])], max_rent=1000)
        wait_for(lambda: told in (provider(fresh)["error"] or ""), WAIT)
        assert told in fresh.run("broker", "machines").stdout
        assert batch.results(WAIT) == [1] and histories(batch) == [["succeeded"]]
        assert batch.report().tasks[0]["node"].startswith("dear-")
        closed(fresh, lambda: shop.machines() + dear.machines())


@pytest.mark.slow
def test_a_machine_that_never_joins_is_ended_and_paid_for_and_nobody_elses_is_touched(fresh, shop):
    others = ["shop-0a1b2c3d-1", "the-operators-own"]
    for name in others:
        shop.run("start", name, MACHINE_SCRIPT="sleep 600", MACHINE_SECONDS="600")
    shop.add("before-start", "MACHINE_SCRIPT='sleep 600'")
    batch = (
        configure(fresh, shop.settings(boot=1))
        .start_broker()
        .client()
        .submit_batch([Task(int)], max_rent=1000)
    )
    wait_for(lambda: [one for one in machines(fresh) if one["state"] == "ended"], WAIT)
    batch.cancel()
    first = closed(fresh, lambda: set(shop.machines()) - set(others))[0]
    assert first["reason"] == "it never joined" and first["rent"] >= 30
    assert sorted(shop.machines()) == others and not set(others) & {name for name, _ in shop.calls("stop")}


@pytest.mark.slow
def test_one_that_vanishes_is_replaced_and_one_that_is_kept_idle_passes_to_the_next_batch(
    fresh, shop, tmp_path
):
    configure(fresh, shop.settings(terms=UNCONFINED, idle=600, boot=10)).start_broker()
    gate, client = Gate(tmp_path), fresh.client()
    first = client.submit_batch([gate.task(1)], max_rent=1e5)
    gate.wait_for_starts(1)
    shop.run("stop", shop.machines()[0])
    wait_for(lambda: machines(fresh)[0]["state"] == "ended", WAIT)
    gate.open()
    assert first.results(WAIT) == [1]
    wait_for(lambda: [one["state"] for one in machines(fresh)] == ["ended", "draining"])
    second = client.submit_batch([Task(abs, [-2])], max_rent=1e5)
    assert second.results(WAIT) == [2] and [one["batch"] for one in machines(fresh)] == [first.id, second.id]
    fresh.run("broker", "revoke", machines(fresh)[1]["name"])
    assert len(closed(fresh, shop.machines)) == 2 and second.status()["rent"] > 0
