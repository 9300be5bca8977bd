"""Rented machines and their rent, in Chromium."""

import time

import pytest
from playwright.sync_api import expect

from broker import Task
from broker.model.report import format_cost
from harness.pool import wait_for
from harness.shop import Shop, configure
from tests.server.dashboard.browsers import PHONE, card, link_for, overflowing, tile, visit
from tests.system.renting.books import closed


@pytest.mark.timeout(400)
def test_the_pages_show_a_failing_provider_a_machine_at_work_and_its_rent(fresh, page, tmp_path):
    with Shop(tmp_path) as shop, Shop(tmp_path, "broken") as broken:
        broken.add("before-list", "echo '<b>no such account</b>' >&2; exit 1")
        client = configure(fresh, shop.settings(), broken.settings()).start_broker().client()
        # A machine drains once its batch's last task has started, so some must be left waiting.
        batch = client.submit_batch([Task(time.sleep, [600])] * 4, max_rent=900)
        page.goto(link_for(fresh))
        machines = card(page, "Rented machines")
        expect(machines.locator(".notice")).to_contain_text(["broken has failed"])
        expect(machines.locator(".notice")).to_contain_text("<b>no such account</b>")
        wait_for(lambda: any(future.running() for future in batch.futures))
        expect(machines.locator("tbody tr")).to_contain_text("Working")
        page.set_viewport_size(PHONE)
        assert not overflowing(page)

        visit(page, f"/batches/{batch.id}", f"Batch {batch.id}")
        expect(page.locator(".notice", has_text="Renting")).to_contain_text("fit no present node")
        batch.cancel()
        [machine] = closed(fresh, shop.machines)
        expect(tile(page, "Rent")).to_have_text(rent := format_cost(machine["rent"]))
        visit(page, "/ledger", "Ledger")
        expect(card(page, "Rent").locator("tbody td:last-child")).to_have_text([rent, rent])
