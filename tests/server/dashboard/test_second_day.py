"""Finding batches, acting on them, and seeing whether they are on time, in Chromium."""

import contextlib
import datetime
import signal
import sqlite3
import time

import httpx
import pytest
from playwright.sync_api import expect

import broker
from broker import Task
from broker.model.report import format_cost, state_counts
from harness.pool import Pool, wait_for
from tests.server.dashboard.browsers import PHONE, card, link_for, overflowing, tile, visit
from tests.system.gates import Gate, histories


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("day")).start_broker() as pool:
        yield pool.join("desk", "--grace", 0)


@pytest.fixture
def page(pool, page):
    page.goto(link_for(pool))
    expect(page).to_have_title("Overview · fog-broker")
    return page


def open_batch(page, batch):
    visit(page, f"/batches/{batch.id}", f"Batch {batch.id}")


def press(page, name, agree=True):
    page.once("dialog", lambda dialog: dialog.accept() if agree else dialog.dismiss())
    page.get_by_role("button", name=name, exact=True).click()


def test_a_task_whose_node_is_out_of_reach_is_not_shown_as_suspended(pool, client, page, tmp_path):
    gate = Gate(tmp_path)
    batch = client.submit_batch([gate.task(1)])
    gate.wait_for_starts(1)
    open_batch(page, batch)
    pool.send_signal("desk", signal.SIGSTOP)
    try:
        expect(card(page, "Tasks").locator(".badge")).to_have_text("unreachable")
        card(page, "Tasks").locator("a.id").click()
        expect(card(page, "Attempts").locator(".badge")).to_have_text("unreachable")
    finally:
        pool.send_signal("desk", signal.SIGCONT)
        gate.open()
    assert batch.results(60) == [1] and histories(batch) == [["succeeded"]]


def test_a_late_batch_says_so_and_its_figures_are_those_of_the_commands(pool, client, page):
    batch = client.submit_batch([Task(time.sleep, [0.5], work=100)], finish_by=0.2, name="overdue")
    batch.results(60)
    report, status = pool.json("broker", "report", batch.id), pool.json("broker", "status", batch.id)
    assert report["lateness_cost"] > 0
    expect(card(page, "Batches").locator("tr", has_text="overdue").locator(".badge")).to_have_text("late")
    open_batch(page, batch)
    expect(page.locator(".lead")).to_contain_text("Missed its finish_by by")
    expect(page.locator(".title p")).to_contain_text(state_counts(status))
    for where in (tile(page, "Cost"), card(page, "Cost by kind and tier").locator("tfoot .figure")):
        expect(where).to_have_text(format_cost(report["total_cost"]))
    penalties = f"{format_cost(report['violation_cost'])} of it in penalties, which nobody pays"
    expect(page.locator(".tiles")).to_contain_text(penalties)
    assert penalties in pool.run("broker", "status", batch.id).stdout

    visit(page, "/ledger", "Ledger")
    ledger = pool.json("broker", "ledger")
    for title, side in (("Volunteers", "volunteers"), ("Submitters", "submitters")):
        expect(card(page, title).locator("td").last).to_have_text(format_cost(ledger[side][0]["amount"]))
    page.get_by_label("To").fill("2001-01-01")
    page.get_by_role("button", name="Show").click()
    expect(card(page, "Volunteers")).to_contain_text("Nothing in this period")


def test_a_running_batch_leads_with_its_forecast_and_can_be_cancelled_and_retried(pool, client, page):
    def work():
        print("line\n" * 500 + "the end")
        broker.progress(loss=0.25)
        time.sleep(600)

    batch = client.submit_batch([Task(work, work=1e7) for _ in range(3)], finish_by=30)
    open_batch(page, batch)
    expect(page.locator(".lead")).to_contain_text("at risk Predicted")
    expect(card(page, "Timeline by slot").locator(".plot line.predicted")).to_have_count(1)
    expect(card(page, "Timeline by slot").locator(".plot line.due")).to_have_count(1)
    for tab, count in (("Waiting", 2), ("Running", 1)):
        page.get_by_role("link", name=f"{tab} {count}").click()
        expect(card(page, "Tasks").locator(".badge")).to_have_text([tab.lower()] * count)
    card(page, "Tasks").locator("a.id").click()
    expect(card(page, "Progress")).to_contain_text("loss 0.25")
    expect(output := card(page, "Output").locator("pre")).to_contain_text("the end")
    assert output.evaluate(
        "box => box.scrollTop > 0 && box.scrollTop + box.clientHeight >= box.scrollHeight - 4"
    )

    open_batch(page, batch)
    pool.run("volunteer", "pause")
    try:
        expect(page.locator(".title p")).to_contain_text("1 suspended, 2 waiting")
        assert ": 1 suspended, 2 waiting" in pool.run("broker", "status", batch.id).stdout
    finally:
        pool.run("volunteer", "resume")
    page.set_viewport_size(PHONE)
    assert not overflowing(page)
    press(page, "Cancel", agree=False)
    assert batch.status()["cancelled"] == 0
    press(page, "Cancel")
    expect(page.locator(".title .badge")).to_have_text("cancelled")
    expect(tile(page, "Succeeded")).to_have_text("0")
    press(page, "Retry")
    expect(page.locator(".title p")).to_contain_text(f"a retry of {batch.id}")
    open_batch(page, batch)
    expect(page.locator(".title p")).to_contain_text("retried as")


def test_a_finished_batchs_page_comes_to_warn_of_results_that_have_become_suspect(pool, client, page):
    (batch := client.submit_batch([Task(int)] * 2)).results(60)
    open_batch(page, batch)
    expect(card(page, "Tasks").locator(".badge")).to_have_text(["succeeded"] * 2)
    with contextlib.closing(sqlite3.connect(pool.home / "store.sqlite", timeout=60)) as sql, sql:
        sql.execute("UPDATE results SET checked = 'suspect' WHERE task = (SELECT max(task) FROM results)")
    expect(card(page, "Tasks").locator(".badge")).to_have_text(["succeeded", "suspect"])
    expect(page.locator(".notice")).to_contain_text("1 result rests on a guest that was later refuted")
    assert "1 result rests on a guest" in pool.run("broker", "status", batch.id).stdout


def test_batches_are_found_by_name_and_date_and_a_row_keeps_the_focus(client, page):
    (batch := client.submit_batch([Task(int)], name="über night & day")).results(60)
    visit(page, "/batches?page=99999999999999999999&since=never", "Batches")
    (link := page.get_by_role("link", name=batch.id, exact=True)).focus()
    newer = client.submit_batch([Task(int)], name="newer")
    expect(page.get_by_role("link", name=newer.id, exact=True)).to_be_visible()
    expect(link).to_be_focused()
    page.get_by_label("Name").fill("über NIGHT &")
    page.get_by_label("Name").press("Enter")
    expect(card(page, "Batches").locator("a.id")).to_have_text([batch.id])
    page.get_by_label("From").fill(str(datetime.date.today() + datetime.timedelta(2)))
    page.get_by_role("button", name="Show").click()
    expect(card(page, "Batches")).to_contain_text("No batch matches")
    page.set_viewport_size(PHONE)
    assert not overflowing(page)


def test_only_the_operator_drains_and_sees_those_who_are_away_or_all_earnings(pool, client, page):
    client.submit(time.sleep, 0.1).result(60)
    pool.join("laptop").stop("laptop")
    away = card(page, "Nodes").locator("tr", has_text="laptop")
    expect(away).to_contain_text("Last seen")
    for button, state in (("Drain", "drained"), ("Resume", "ready")):
        press(page, button)
        wait_for(lambda: pool.state("desk") == state)  # noqa: B023
    invited = pool.api("POST", "/v1/invitations", json={"role": "submitter", "name": "alice"}).json()
    assert (
        pool.api("GET", "/v1/nodes", invited["token"]).json()[0]["earned"]
        == 0
        < pool.nodes()["desk"]["earned"]
    )
    page.goto(link_for(pool, invited["token"]))
    expect(page.locator("footer")).to_contain_text("alice")
    expect(card(page, "Nodes").locator("tbody tr")).to_have_count(1)
    expect(card(page, "Nodes").get_by_role("button")).to_have_count(0)
    assert post(pool, session_of(page), "drain/desk").status_code == 403
    assert post(pool, session_of(page), "cancel/b1").status_code == 404


def session_of(page):
    cookie = "; ".join(f"{one['name']}={one['value']}" for one in page.context.cookies())
    return {"cookie": cookie, "x-dashboard-key": page.evaluate("localStorage.getItem('dashboard-key')")}


def post(pool, headers, action):
    return httpx.post(f"{pool.url}/dashboard/actions/{action}", headers=headers, trust_env=False)


def test_an_action_needs_the_pages_own_key_and_signing_out_ends_that_for_good(pool, client, page):
    batch, session = client.submit_batch([Task(int, memory="1TB")]), session_of(page)
    assert post(pool, {"cookie": session["cookie"]}, f"cancel/{batch.id}").status_code == 401
    assert post(pool, session | {"sec-fetch-site": "same-site"}, f"cancel/{batch.id}").status_code == 403
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("status")).to_have_text("Signed out")
    assert post(pool, session, f"cancel/{batch.id}").status_code == 401
    pool.stop("broker")
    assert post(pool.start_broker(), session, f"cancel/{batch.id}").status_code == 401
    assert not batch.status()["cancelled"]


def test_a_broker_that_hangs_is_not_shown_as_live(pool, page):
    pool.send_signal("broker", signal.SIGSTOP)
    try:
        expect(page.get_by_role("status")).to_have_text("Not answering", timeout=30_000)
    finally:
        pool.send_signal("broker", signal.SIGCONT)
    expect(page.get_by_role("status")).to_have_text("Live")
