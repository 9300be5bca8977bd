"""Chromium for the dashboard's tests."""

import contextlib
import shutil

from playwright.sync_api import expect, sync_playwright

PHONE = {"width": 360, "height": 740}
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# Whatever sticks out of the page, or out of the card, table or tile that holds it.
_OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll(".card, .rows, .tiles > div")]
    .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.innerText.slice(0, 40))"""

expect.set_options(timeout=60_000)


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextlib.contextmanager
def chromium():
    """While it is open, Playwright's event loop has this thread, and `asyncio.run` fails there."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=QUIET)
        yield browser
        browser.close()


def link_for(pool, token=None):
    return pool.api("POST", "/dashboard/links", token).json()["url"]


def visit(page, place, title):
    page.evaluate("place => { location.hash = place }", place)
    expect(page).to_have_title(f"{title} · fog-broker")


def card(page, title):
    return page.locator("section.card", has=page.get_by_role("heading", name=title, exact=True))


def tile(page, label):
    return page.locator(".tiles > div", has=page.locator("dt", has_text=label)).locator("b")


def overflowing(page):
    return page.evaluate(_OVERFLOWING)
