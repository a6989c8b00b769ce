"""The views over page loads, the printed summary and the report's section, on the same loads."""

from decimal import Decimal

from doqscan.campaigns.pages.summary import Summary
from doqscan.report.pages import pages
from doqscan.report.snapshot import take_snapshot
from tests.doqscan.campaigns.pages.rig import load, store
from tests.doqscan.inventory.test_docs import blocks
from tests.doqscan.report.test_latency import labels
from tests.doqscan.report.test_report import report
from tests.inventories import address, rows

A, B = "https://a.test/", "https://b.test/<script>"
NO_0RTT = "resumed, no 0-RTT"


def series(host, times, **more):
    return [load(host, protocol, plt, **more) for protocol, each in times.items() for plt in each]


HERE = [
    *series(1, {"do53_udp": [90, 100, 100, 900], "doq": [110, 110, 120, None], "doh": [132]}, queries=20),
    *series(2, {"do53_udp": [1000], "doq": [1300], "doh": [1170]}, queries=20),
    *series(3, {"do53_udp": [None], "doq": [5000]}, queries=20),
    *series(1, {"do53_udp": [200], "doq": [300], "doh": [450]}, url=B),
    load(3, "doh", failure="dns_error"),
]
FAR = series(1, {"do53_udp": [500], "doq": [600]}, vantage="far", queries=20)


async def fill(inventory):
    await store(inventory, HERE + FAR)
    await store(inventory, series(1, {"do53_udp": [100], "doq": [900]}, method=NO_0RTT))


async def table(inventory, sql):
    found = await rows(inventory, sql)
    return [tuple(float(cell) if isinstance(cell, Decimal) else cell for cell in row) for row in found]


async def test_medians_leave_out_failed_loads(inventory):
    await fill(inventory)
    sql = f"""SELECT protocol, loads, failed, fcp_ms, plt_ms, dns_ms, queries FROM page_medians
        WHERE (method, vantage, url, ip) = ('resumed', 'here', '{A}', '{address(1)}') ORDER BY plt_ms"""
    assert await table(inventory, sql) == [
        ("do53_udp", 4, 0, 50, 100, 10, 20),
        ("doq", 4, 1, 55, 110, 11, 20),
        ("doh", 1, 0, 66, 132, 13.2, 20),
    ]


async def test_differences_pair_the_same_page_resolver_vantage_point_and_method(inventory):
    await fill(inventory)
    sql = """SELECT method, baseline, pairs, plt_difference_ms, plt_relative, fcp_relative, faster_share
        FROM page_difference_by_protocol WHERE protocol = 'doq' ORDER BY method, baseline"""
    assert await table(inventory, sql) == [
        ("resumed", "do53_udp", 4, 100, 0.25, 0.25, 0),
        ("resumed", "doh", 3, -22, -0.1667, -0.1667, 0.6667),
        (NO_0RTT, "do53_udp", 1, 800, 8, 8, 0),
    ]
    sql = """SELECT url, pairs, queries, plt_relative FROM page_difference_by_url
        WHERE (method, protocol, baseline) = ('resumed', 'doq', 'do53_udp') ORDER BY url"""
    assert await table(inventory, sql) == [(A, 3, 20, 0.2), (B, 1, 2, 0.5)]


async def test_the_manuals_query_works(inventory):
    await fill(inventory)
    assert await table(inventory, blocks("pages.md", "sql")[0]) == [(B, 2, -0.3333), (A, 20, -0.0278)]


async def test_failure_rates_and_the_overview_count_every_load(inventory):
    await fill(inventory)
    sql = "SELECT protocol, failure, failed, loads, failure_rate FROM page_failures ORDER BY protocol"
    assert await table(inventory, sql) == [
        ("do53_udp", "timeout", 1, 8, 0.125),
        ("doh", "dns_error", 1, 4, 0.25),
        ("doq", "timeout", 1, 8, 0.125),
    ]
    sql = "SELECT method, loads, failure_rate, plt_ms FROM page_loads_by_protocol WHERE protocol = 'doq'"
    assert sorted(await table(inventory, sql)) == [("resumed", 8, 0.125, 300), (NO_0RTT, 1, 0, 900)]
    sql = "SELECT id, vantage, pages, samples, failed FROM campaign_overview ORDER BY id, vantage"
    assert await table(inventory, sql) == [(1, "far", 2, 2, 0), (1, "here", 2, 18, 3), (2, "here", 1, 2, 0)]


def test_the_summary_compares_as_the_views_do():
    summary = Summary([A, B])
    for each in HERE:
        summary.add(each)
    columns = ("url", "protocol", "loads", "failed", "plt_ms", "vs_do53_percent", "vs_doh_percent")
    assert [tuple(row[name] for name in columns) for row in summary.rows()] == [
        (A, "do53_udp", 6, 1, 100, None, -19.4),
        (A, "doq", 6, 1, 120, 20, -2.8),
        (A, "doh", 3, 1, 651, 24.5, None),
        (B, "do53_udp", 1, 0, 200, None, -55.6),
        (B, "doq", 1, 0, 300, 50, -33.3),
        (B, "doh", 1, 0, 450, 125, None),
    ]


async def test_the_report_has_figures_3_and_4(inventory):
    await fill(inventory)
    page = await report(inventory)
    assert "20 loads of 2 pages, through 3 resolvers from 2 vantage points" in page.text
    assert f"Another 2 by the method “{NO_0RTT}” are left out" in page.text
    for part in "ab":
        assert f"Figure 3{part}). Medians: DoQ +25.0%, DoH +32.0%." in page.text
    texts = labels(page, "Figure 4")
    titles = [text for text in texts if ".test" in text or text.startswith("(")]
    assert titles == ["b.test/&lt;script&gt;", "(2)", "a.test", "(20)"]
    assert [text for text in texts if text in ("Total", "far", "here", "no data")] == [
        *("Total", "far", "no data", "here")
    ]
    assert page.table("for each page") == [
        [B, "2.0", "50.0", "-33.3", "100.0"],
        [A, "20.0", "5.0", "-16.7", "50.0"],
    ]


async def test_failures_alone_give_a_table_and_no_loads_no_section(inventory):
    async with take_snapshot(inventory) as snapshot:
        assert await pages(snapshot) is None
    await store(inventory, [load(), load(failure="dialog")])
    async with take_snapshot(inventory) as snapshot:
        [only] = (await pages(snapshot)).blocks
    assert only.rows[-3:] == [
        ["Failure rate (%)", 100],
        ["Failed with dialog", 1],
        ["Failed with timeout", 1],
    ]
