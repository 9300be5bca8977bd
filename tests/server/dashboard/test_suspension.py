"""A suspended task on the timeline."""

from playwright.sync_api import expect

from tests.server.dashboard.browsers import card, link_for
from tests.system.long_tasks import long_task, started


def test_the_timeline_shows_a_suspension_while_it_lasts_and_afterwards(pool, client, page, tmp_path):
    (inner := tmp_path / "urgent").mkdir()
    long = client.options(tier="fog").submit(long_task(), tmp_path)
    started(tmp_path)
    client.options(tier="fog", deadline=3, work=100).submit(long_task(), inner)
    started(inner)
    page.goto(link_for(pool))
    expect(card(page, "Nodes")).to_be_visible()
    page.evaluate("batch => { location.hash = `#/batches/${batch}` }", long.id.partition(".")[0])
    timeline = card(page, "Timeline by slot")
    expect(card(page, "Tasks").locator(".badge")).to_have_text("suspended")
    expect(page.locator(".title .badge")).to_have_text("running")
    for kind in ("running", "on-time"):
        expect(timeline.locator(f".plot rect.{kind}").first).to_be_visible()
        expect(timeline.locator(".plot rect.suspended")).to_contain_text("suspended for")
        expect(timeline.locator(".plot rect.suspended")).not_to_have_css("fill", "rgb(0, 0, 0)")
        expect(timeline.locator(".legend")).to_contain_text("Suspended")
        for folder in (inner, tmp_path):
            (folder / "end").touch()
