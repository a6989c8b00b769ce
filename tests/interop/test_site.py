"""The published folder, in Chromium, a feed parser and kdig."""

import asyncio
import os
import shutil
import subprocess

import feedparser
import pytest
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

from doqscan.formats.geo import open_databases
from doqscan.formats.servers import parse_server
from doqscan.inventory.database import open_inventory
from doqscan.inventory.writing.enrich import enrich
from doqscan.lab.hosts import GEO_FILE, NETWORK
from doqscan.lab.misbehaving import HOSTILE_NAMES, MISBEHAVING
from doqscan.lab.population import population
from doqscan.location import Location
from tests.inventories import record, scan
from tests.lab import CA_FILE, Certificate, Host, serving, truth
from tests.names import name_server
from tests.published import audited, publish

pytestmark = [pytest.mark.interop, pytest.mark.usefixtures("sealed")]

LISTS = {"dnsproxy": 4, "stamps": 5, "own": 2}  # their lines, from the hosts of the last test
OURS = [audited(f"127.53.254.{n}", f"dns.Zebra{n}.test", filters=["ads"] * (n == 2)) for n in (10, 2, 1)]


async def publish_lab_weeks(folder):
    async with open_inventory(Location(None, folder)) as inventory:
        for week in range(2):
            hosts = (*population(100, week=week), MISBEHAVING["hostile_names"])
            found = [record(line["ip"]) | line for host in hosts for line in truth(host)] + OURS
            await scan(inventory, week, found, covers=NETWORK)
            await enrich(inventory, open_databases([str(GEO_FILE)]), None)
            await publish(inventory, folder / "published", week, found, covers=NETWORK)


@pytest.fixture(scope="module")
def site(sealed, tmp_path_factory):
    asyncio.run(publish_lab_weeks(folder := tmp_path_factory.mktemp("site")))
    return folder / "published"


@pytest.fixture(scope="module")
def chromium(sealed):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for argument in ("--headless=new", "--disable-dev-shm-usage", "--hide-scrollbars"):
        options.add_argument(argument)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def visit(browser, site, width=1280, scripts=True):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not scripts})
    browser.get((site / "index.html").as_uri())
    return browser.find_element(By.ID, "search")


def column(browser, number):
    return [cell.text for cell in browser.find_elements(By.CSS_SELECTOR, f"td:nth-child({number})")]


@pytest.mark.parametrize("width", [1280, 360])
def test_a_visitor_searches_sorts_and_copies_by_keyboard(chromium, site, width):
    search = visit(chromium, site, width)
    assert chromium.execute_script("return document.documentElement.scrollWidth") == width
    assert len(column(chromium, 2)) == 50
    search.send_keys("ZEBRA")
    assert column(chromium, 2) == [f"127.53.254.{n}:853" for n in (1, 2, 10)]
    keys = webdriver.ActionChains(chromium)
    keys.send_keys(Keys.TAB, Keys.ENTER, Keys.ENTER).perform()  # by name, and then in reverse
    assert column(chromium, 1) == [f"dns.zebra{n}.test" for n in (10, 2, 1)]
    search.send_keys(" blocks ads")
    assert column(chromium, 3) == ["zebra2.test"]
    keys.send_keys(Keys.TAB * 6, Keys.ENTER).perform()
    assert chromium.switch_to.active_element.text == "Copied"
    search.send_keys(Keys.CONTROL, "av")
    assert search.get_property("value") == "quic://dns.zebra2.test:853"


def test_hostile_names_stay_text_and_nothing_is_loaded(chromium, site):
    visit(chromium, site).send_keys("<script>")
    [shown] = column(chromium, 1)
    assert HOSTILE_NAMES[2] in shown and "\\x1b[2J" in shown
    assert len(chromium.find_elements(By.TAG_NAME, "script")) == 1
    assert chromium.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert chromium.get_log("browser") == []


def test_without_scripts_every_row_shows(chromium, site):
    assert not visit(chromium, site, scripts=False).is_displayed()
    rows = chromium.find_elements(By.CSS_SELECTOR, "tbody tr")
    assert len(rows) == len((site / "latest/resolvers.jsonl").read_text().splitlines()) > 100
    assert rows[-1].is_displayed()


def test_a_feed_reader_takes_the_feed(site):
    feed = feedparser.parse((site / "feed.xml").read_bytes())
    assert (feed.bozo, feed.version, feed.feed.author) == (False, "atom10", "Example <University>")
    assert [entry.link for entry in feed.entries] == ["2026-01-12/report.html", "2026-01-05/report.html"]
    assert len({entry.id for entry in feed.entries}) == 2
    appeared = (site / "latest/changes.csv").read_text().count(",appeared,")
    assert feed.entries[0].summary.startswith(f"{appeared} appeared, ")


def test_kdig_gets_a_checked_answer_through_every_line_for_clients(doqscan, home, tmp_path):
    def host(number, name, certificate=None, **more):
        return Host(f"127.53.0.{number}", certificate=Certificate.of(name, **certificate or {}), **more)

    hosts = [
        host(1, "dns.plain.test"),
        host(2, "dns.ports.test", ports=(784, 8853), validates=True),
        host(3, "*.wild.test", {"addresses": ("127.53.0.3",)}),
        host(4, "dns.expired.test", {"expired": True}),
        host(5, "dns.chainless.test", {"chainless": True}),
        host(6, "dns.self.test", {"trusted": False}),
        host(7, "dns.liar.test", lies=True),
        host(8, "dns.nowhere.test"),
    ]
    zone = {each.certificate.names[0]: [each.ip] for each in hosts[:-1]}
    (tmp_path / "a.toml").write_text("[weekly.lists.own]\nformat = 'stamps'\ndnssec = true\n")
    with serving(hosts), name_server(zone) as names:
        checks = ("--audit", "--ca-file", CA_FILE, "--check-names", "--resolver", names.at)
        doqscan("weekly", "127.53.0.0/28", "--allow-reserved", "-c", 1, "--config", "a.toml", *checks)
        files = {name: (home / "published/latest" / f"{name}.txt").read_text().split() for name in LISTS}
        assert {name: len(lines) for name, lines in files.items()} == LISTS
        for server in (parse_server(line) for lines in files.values() for line in lines):
            ip = server.ip or zone[server.name][0]
            check = (f"+tls-ca={CA_FILE}", f"+tls-hostname={server.name or ip}")
            kdig = ["kdig", "+quic", *check, f"@{ip}", "-p", str(server.port), "a.root-servers.net", "+short"]
            assert subprocess.check_output(kdig, text=True, timeout=30).split() == ["198.41.0.4"], server
