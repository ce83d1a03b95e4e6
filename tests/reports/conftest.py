"""A browser for the pages. It needs Chromium on the PATH."""

import os
import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])


@pytest.fixture
def visit(browser):
    """Open a page, or a run's report, and afterwards check that it logged no error and asked for nothing but itself."""
    page, trouble = browser.new_page(viewport={"width": 1200, "height": 800}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, trouble.append)
    page.on(
        "request",
        lambda request: request.url.startswith("data:") or request.is_navigation_request() or trouble.append(request),
    )

    def open_page(source):
        page.goto((source if isinstance(source, Path) else source.folder / "report.html").as_uri())
        return page

    yield open_page
    page.close()
    assert trouble == []
