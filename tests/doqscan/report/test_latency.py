"""The measurement's sections of the report."""

import re

from tests.doqscan.campaigns.queries.rig import sample, store
from tests.doqscan.report.test_report import HOSTILE, report
from tests.inventories import address, opt_out, scan

DASH = "\N{EN DASH}"


def labels(page, words):
    """The texts in a figure, which matplotlib repeats in comments beside their outlines."""
    [svg] = [svg for caption, svg in page.figures.items() if words in caption]
    return re.findall(r"<!-- (.*?) -->", svg)


async def test_without_samples_the_sections_are_absent(inventory):
    await scan(inventory, 0, [1])
    assert not {"Single queries", "Connection set-up"} & set((await report(inventory)).headings)


async def test_table_1_and_figure_2_show_the_medians(inventory):
    sizes = {"handshake_sent_bytes": 2400, "handshake_received_bytes": 1200, "bytes": 3700, "rtt_ms": 30}
    quic = [sample(total=60, **sizes), sample(total=240, vantage="far", **sizes)]
    spoiled = [sample(), sample(total=9000, disturbed=True, **sizes)]
    await store(inventory, [*quic, *spoiled, sample(1, "do53_udp", 31)])
    await opt_out(inventory, 1)
    page = await report(inventory)
    assert page.table("Table 1)")[:9] == [
        ["Total", "100", "3,700"],
        ["Handshake, client to resolver", DASH, "2,400"],
        ["Handshake, resolver to client", DASH, "1,200"],
        ["DNS query", "40", "40"],
        ["DNS response", "60", "60"],
        ["Samples", "1", "4"],
        ["Samples that failed", "0", "1"],
        ["Samples with another code than NOERROR", "0", "0"],
        ["Samples disturbed by our own lag", "0", "1"],
    ]
    assert labels(page, "Figure 2a") == ["DoQ", "Total", "far", "here", "75.0", "120", "30.0"]
    assert labels(page, "Figure 2b")[-6:] == ["31.0", "75.0", DASH, "120", "31.0", "30.0"]
    assert page.table("round trip") == [["25 to 50 ms", "31.0", "150.0", "3"]]
    assert sum(caption.startswith("CDF") for caption in page.figures) == 4
    assert "DoQ +29.0" in page.text
    assert str(address(1)) not in page.text + "".join(page.figures.values())


async def test_failures_alone_give_a_table_and_no_figure(inventory):
    await store(inventory, [sample()])
    page = await report(inventory)
    assert ["Samples that failed", "1"] in page.table("Table 1)")
    assert page.figures == {}


async def test_udp_alone_has_no_handshake_and_no_difference(inventory):
    await store(inventory, [sample(1, "do53_udp", 0)])
    assert [caption[:18] for caption in (await report(inventory)).figures] == [
        "Median resolve tim",
        "CDF of the resolve",
        "CDF of the total t",
    ]


async def test_the_studys_method_leads_and_the_others_are_compared_with_it(inventory):
    reused = [sample(total=5, method="reused", position=n, average_ms=100 / n) for n in (1, 2, 10, 100)]
    await store(inventory, [sample(total=20), *[sample(total=30, method="cold")] * 2, *reused])
    page = await report(inventory)
    assert "1 sample of 1 resolver from 1 vantage point, on 2026-01-06, by the method “resumed”" in page.text
    assert page.table("by method") == [["resumed", "20.0"], ["cold", "30.0"]]
    assert page.table("cost per query") == [["1", "100.0"], ["10", "10.0"], ["100", "1.0"]]


async def test_a_vantage_points_name_stays_text(inventory):
    await store(inventory, [sample(total=1)])
    await inventory.pool.execute("UPDATE samples SET vantage = $1", HOSTILE)
    page = await report(inventory)
    assert "script" not in page.tags and any("Figure 2a" in caption for caption in page.figures)
