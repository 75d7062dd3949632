"""The pages that jaxtree writes, in a real browser. `make browser` runs these, with Chromium."""

import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import jaxtree as jt

HOSTILE = "</script></td><img src=x onerror=alert(1)> & {{ 7*7 }}"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture
def page():
    """It fails on any error in a script, and on any request but for a file."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if found is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found, args=OFFLINE)
        page, faults = browser.new_page(), []
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda own: own.url.startswith("file:") or faults.append(own.url))
        yield page
        browser.close()
    assert not faults


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_risk_report(page, tmp_path):
    rows = {"id": [HOSTILE, "b", "c", "d"], "underlying": ["A", HOSTILE, "A", "C"], "kind": "stock"}
    positions = pd.DataFrame(rows | {"quantity": [90, -1000, 200, 1], "mark": [10, 10, 10, None]})
    scenarios = pd.DataFrame({"name": [HOSTILE, "up"], "spot": [-0.1, 0.1]})
    jt.risk(jt.read_portfolio(positions), scenarios=scenarios).save(tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())

    assert "incomplete" in page.inner_text("#totals") and "−7,100" in page.inner_text("#totals")
    assert "C has no market" in page.inner_text("#warnings")
    assert page.locator("img").count() == 0 and page.locator("svg rect").count() == 2

    corner = page.locator(".heat td").first
    assert corner.inner_text() == "1,420"
    colour = corner.evaluate("cell => getComputedStyle(cell).backgroundColor")
    page.select_option("#scope", label="A")
    assert corner.inner_text() == "−580"
    assert corner.evaluate("cell => getComputedStyle(cell).backgroundColor") != colour

    names = page.locator("#positions td:nth-child(2)")
    for order in (["b", HOSTILE, "c", "d"], ["c", HOSTILE, "b", "d"]):
        page.locator("#positions").get_by_role("button", name="value", exact=True).click()
        assert names.all_inner_texts() == order
