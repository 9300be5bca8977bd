import os

import pytest

from tests.server.dashboard.browsers import chromium, find_chromium


@pytest.fixture(scope="module")
def browser():
    if not find_chromium() and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """In a new profile. A script's error, or anything that the page's own policy blocks, fails the test."""
    with browser.new_context() as context:
        context.set_default_timeout(60_000)
        opened, problems = context.new_page(), []
        opened.on("pageerror", problems.append)
        opened.on("console", lambda said: "Security Policy" in said.text and problems.append(said.text))
        yield opened
    assert not problems
