"""Campaigns from Python."""

import asyncio
import re
import sys
from contextlib import aclosing, nullcontext
from pathlib import Path

import pytest

import doqscan as api
from doqscan.campaigns.pages.programs import Programs
from doqscan.lab.sites import SIMPLE
from tests.doqscan.campaigns.pages.test_method import StandIn
from tests.doqscan.campaigns.queries.proxies.rig import scripted
from tests.inventories import opt_out, rows
from tests.lab import DOX, Host, serving

IPS = ["127.53.75.1", "127.53.75.2"]
LAB = api.GateSettings(allow_reserved=True)
QUICK = {"protocols": ("doq", "do53_udp"), "timeout": 30}


@pytest.fixture
def hosts(sealed):
    with serving([Host(ip, protocols=DOX) for ip in IPS]):
        yield


@pytest.mark.long
def test_the_documented_example_measures_the_lab(doqscan, database_url, tmp_path, sealed):
    manual = (Path(__file__).parents[3] / "docs/api.md").read_text()
    [example] = [
        code for code in re.findall(r"```python\n(.*?)```", manual, re.S) if "doqscan.measure" in code
    ]
    (tmp_path / "example.py").write_text(example)
    first, *lines = doqscan("lab", "--", sys.executable, "example.py").stdout.splitlines()
    assert first == "6 measurements"
    assert sorted(line.split()[:3] for line in lines) == [
        [number, protocol, "NOERROR"] for number in "123" for protocol in ("do53_udp", "doq")
    ]


async def test_samples_are_yielded_and_stored_and_optouts_are_obeyed(hosts, inventory):
    await opt_out(inventory, IPS[1])
    settings = api.MeasureSettings(rounds=2, **QUICK)
    plan = await api.plan_campaign(IPS, settings, LAB)
    assert (plan["addresses"], plan["excluded"], plan["measurements"], plan["queries"]) == (1, 1, 4, 8)
    assert [sample async for sample in api.measure(IPS, settings)] == []  # reserved
    assert await rows(inventory, "SELECT count(*) FROM campaigns") == [(0,)]
    found = [(s.vantage, str(s.ip), s.rcode) async for s in api.measure(IPS, settings, LAB, vantage="oslo")]
    assert found == [("oslo", IPS[0], "NOERROR")] * 4
    assert await rows(inventory, "SELECT vantage, host(ip), rcode FROM samples") == found


async def test_leaving_the_loop_ends_the_campaign_and_keeps_its_samples(hosts, inventory):
    settings = api.MeasureSettings(protocols=("doq",), timeout=30, rounds=2, every=3600)
    async with asyncio.timeout(60), aclosing(api.measure(IPS[0], settings, LAB)) as samples:
        await anext(samples)
    assert await rows(inventory, "SELECT round FROM samples") == [(1,)]


async def test_pages_are_loaded_through_a_saved_set(hosts, doqscan, inventory, monkeypatch):
    doqscan("verify", f"{IPS[0]}:853", "--allow-reserved", "--timeout", 30, "-o", "found.jsonl")
    doqscan("import", "found.jsonl", "--verified", "--date", "2026-01-05")
    doqscan("targets", "--save", "picked")
    monkeypatch.setattr("doqscan.api.find_programs", lambda *_: Programs("browser", "driver"))
    monkeypatch.setattr("doqscan.campaigns.pages.browser.browsing", lambda *_: nullcontext(StandIn()))
    settings = api.PageSettings(pages=(SIMPLE,), loads=1, **QUICK)
    loads = api.load_pages(api.SavedTargets("picked"), settings, LAB)
    expected = [("do53_udp", None), ("doq", None)]
    assert sorted([(load.protocol, load.failure) async for load in loads]) == expected
    assert await rows(inventory, "SELECT protocol, failure FROM page_loads ORDER BY protocol") == expected
    assert await rows(inventory, "SELECT target_set FROM campaigns") == [("picked",)]


async def test_errors_reach_the_caller(hosts, inventory):
    with pytest.raises(api.InputError, match="no target set is saved as 'none'"):
        await anext(api.measure(api.SavedTargets("none")))
    async with scripted(then_close=True) as (proxy, _):
        with pytest.raises(api.DoqscanError, match="nothing could be measured through a proxy"):
            await anext(api.measure(IPS, api.MeasureSettings(**QUICK), LAB, via=f"socks5://{proxy}"))
