"""The report in Chromium, on a wide screen and a narrow one."""

import asyncio
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from doqscan.formats.geo import open_databases
from doqscan.inventory.database import open_inventory
from doqscan.inventory.writing.enrich import enrich
from doqscan.lab.hosts import GEO_FILE, NETWORK
from doqscan.lab.misbehaving import HOSTILE_NAMES
from doqscan.lab.population import population
from doqscan.location import Location
from doqscan.report.page import write_report
from tests.inventories import record, scan
from tests.lab import Certificate, Host, truth

pytestmark = pytest.mark.interop

WEEKS, INTERRUPTED = 16, 12
WIDE, NARROW = 1280, 360
NAMES = (HOSTILE_NAMES[2], "<img/src=x/onerror=document.title=1>", "w" * 250)
HOSTILE = [Host(f"127.53.255.{n}", certificate=Certificate("x", NAMES, trusted=False)) for n in range(1, 30)]


async def write_lab_weeks(folder):
    async with open_inventory(Location(None, folder)) as inventory:
        for week in range(WEEKS):
            lines = [line for host in (*population(week=week), *HOSTILE) for line in truth(host)]
            found = [record(line["ip"]) | line for line in lines]
            if week == INTERRUPTED:
                await scan(inventory, week, found[:20], covers=NETWORK, state="interrupted")
            else:
                await scan(inventory, week, found, covers=NETWORK)
        await enrich(inventory, open_databases([str(GEO_FILE)]), None)
        await write_report(inventory, folder / "report.html")


@pytest.fixture(scope="module")
def browser(sealed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    asyncio.run(write_lab_weeks(folder))
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for argument in ("--headless=new", "--no-sandbox", "--disable-dev-shm-usage", "--hide-scrollbars"):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.get((folder / "report.html").as_uri())
        yield driver


def resize(browser, width):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def test_every_figure_shows_and_nothing_else_is_loaded(browser):
    images = browser.find_elements(By.TAG_NAME, "img")
    assert len(images) >= 11
    assert all(image.get_property("naturalWidth") and image.get_attribute("alt") for image in images)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []


@pytest.mark.parametrize(("width", "side_by_side"), [(WIDE, True), (NARROW, False)])
def test_the_page_fits_the_screen(browser, width, side_by_side):
    resize(browser, width)
    assert browser.execute_script("return document.documentElement.scrollWidth") == width
    boxes = [image.rect for image in browser.find_elements(By.TAG_NAME, "img")]
    assert all(box["width"] >= 300 and box["x"] + box["width"] <= width for box in boxes)
    assert (boxes[0]["y"] == boxes[1]["y"]) == side_by_side


def test_on_a_wide_screen_no_table_needs_scrolling(browser):
    resize(browser, WIDE)
    frames = browser.find_elements(By.CLASS_NAME, "scroll")
    assert [f.text for f in frames if f.get_property("scrollWidth") > f.get_property("clientWidth")] == []


def test_hostile_names_are_shown_and_not_run(browser):
    text = browser.find_element(By.TAG_NAME, "main").text
    assert NAMES[0] in text and NAMES[1] in text
    assert browser.title == "DNS over QUIC adoption"
    assert browser.find_elements(By.TAG_NAME, "script") == []


def test_the_incomplete_week_is_flagged_and_older_weeks_unfold(browser):
    adoption = browser.find_element(By.TAG_NAME, "section")
    assert "2026-03-30 incomplete" in adoption.text.replace("\n", " ")
    assert "2026-01-05" not in adoption.text
    adoption.find_element(By.TAG_NAME, "summary").click()
    assert "2026-01-05" in adoption.text


def test_the_navigation_leads_to_each_section(browser):
    resize(browser, NARROW)
    links = browser.find_elements(By.CSS_SELECTOR, "nav a")
    assert len(links) >= 7
    for link in links:
        link.click()
        assert browser.find_element(By.CSS_SELECTOR, ":target h2").text == link.text
