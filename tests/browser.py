"""Opens reports in Chromium, which is found on PATH or named by the variable CHROMIUM."""

import os
import shutil
from contextlib import contextmanager

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome", "msedge")
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def chromium():
    path = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, _NAMES)), None)
    if not path:
        pytest.skip("there is no Chromium on PATH, and CHROMIUM names none")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


@contextmanager
def report_page(browser, folder):
    """The page once it is drawn. It may raise no error, and ask for nothing but its own file."""
    page, faults = browser.new_page(viewport={"width": 1280, "height": 1500}), []
    for event in ("pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))  # Older Playwrights take no builtin.
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda r: r.url.endswith("report.html") or faults.append(r.url))
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    yield page
    page.close()
    assert not faults, faults
