"""The report's content, read from its HTML."""

import base64
import re
from datetime import date
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from doqscan.report import charts, page
from doqscan.report.blocks import Section, Table
from doqscan.report.page import render_report, write_report
from tests.inventories import new_scan, opt_out, record, scan, week
from tests.postgres import bundled_postgres, database_url, debian_postgres, inventory, postgres  # noqa: F401

# ruff: noqa: F811

HOSTILE = "</td><script>alert(1)</script>$\\frac{$\x1b[2J\u202e名"


class Page(HTMLParser):
    """Tables as rows of cell texts and figures as SVG, both by caption."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.headings, self.tables, self.figures, self.text = set(), [], {}, {}, ""
        self._start = 0
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag in ("h2", "figcaption", "td", "th"):
            self._start = len(self.text)
        elif tag == "tr":
            self._row = []
        elif tag == "img":
            self.figures[dict(attrs)["alt"]] = base64.b64decode(dict(attrs)["src"].partition(",")[2]).decode()

    def handle_data(self, data):
        self.text += data

    def handle_endtag(self, tag):
        content = self.text[self._start :].strip()
        if tag == "h2":
            self.headings.append(content)
        elif tag == "figcaption":
            self._caption = content
        elif tag == "td":
            self._row.append(content)
        elif tag == "tr" and self._row:
            self.tables.setdefault(self._caption, []).append(self._row)

    def table(self, words):
        [rows] = [rows for caption, rows in self.tables.items() if words in caption]
        return rows


async def report(inventory):
    return Page(await render_report(inventory))


def shared(host, names=("dns.shared.test",), sha256="ab" * 32):
    return record(host, certificate={"sha256": sha256, "names": list(names), "trusted": True})


async def locate(inventory, number, host, country, asn, name):
    await inventory.pool.execute(
        "INSERT INTO locations VALUES ($1, '127.9.0.0'::inet + $2::bigint, $3, 'EU', $4, $5)",
        *(week(number), host, country, asn, name),
    )
    await inventory.pool.execute("DELETE FROM counted_weeks")


@pytest.mark.long
async def test_the_tables_hold_the_inventorys_counts(inventory):
    await scan(inventory, 0, [1, 2, 3])
    old = record(4, 784, supports=["dot"], quic_version="draft-29", alpn="dq")
    await scan(inventory, 1, [shared(1), shared(2), record(2, 8853), old, 5, record(6, status="failed")])
    await locate(inventory, 1, 1, "SE", 64500, "Example Net")
    found = await report(inventory)
    assert found.table("Distinct addresses") == [
        ["2026-01-12", "5", "4", "3", "3", "4", "3", "3", "3"],
        ["2026-01-05", "3", "3", "3", "3", "3", "3", "3", "3"],
    ]
    assert found.table("What became") == [["2026-01-12", "2", "2", "1", "0"]]
    assert found.table("by port") == [["853", "3", "75.0%"], ["784", "1", "25.0%"], ["8853", "1", "25.0%"]]
    assert found.table("by QUIC version") == [["v1", "3", "75.0%"], ["draft-29", "1", "25.0%"]]
    assert found.table("by autonomous") == [["AS64500 Example Net", "1", "25.0%"], ["Unknown", "3", "75.0%"]]
    assert found.table("certificates") == [["dns.shared.test", "ab" * 6, "yes", "1", "1", "2", "50.0%"]]
    assert found.table("Scans")[0][:7] == [
        "2",
        "2026-01-12",
        "here",
        "finished",
        "784, 853, 8853",
        "initial",
        "65,536",
    ]
    assert found.table("each probe") == [["initial", "5", "4", "4", "100.0%"]]
    assert "3 (75%)" in found.figures["Other protocols of the DoQ resolvers in the week of 2026-01-12."]
    assert "incomplete" not in found.text


@pytest.mark.long
async def test_an_incomplete_week_is_marked_wherever_it_shows(inventory):
    await scan(inventory, 0, [1, 2, 3])
    await scan(inventory, 1, [1], state="interrupted")
    found = await report(inventory)
    assert "The latest week is incomplete" in found.text
    assert "The last complete week, 2026-01-05, had 3 resolvers" in found.text
    assert found.table("Distinct addresses")[0][0] == "2026-01-12 incomplete"
    assert found.table("What became") == [["2026-01-12 incomplete", "1", "0", "0", "2"]]
    assert [row[:2] for row in found.table("by port in the incomplete week")] == [["853", "1"]]
    assert found.table("Scans")[0][3] == "unfinished interrupted"
    assert all("incomplete week" in caption or "Incomplete" in svg for caption, svg in found.figures.items())

    await scan(inventory, 2, [1, 2, 3])
    found = await report(inventory)
    assert found.table("What became")[0][:3] == ["2026-01-19 after incomplete", "1", "2"]
    assert "+0" in found.text and "resolvers since 2026-01-05" in found.text


def test_a_line_does_not_dip_through_an_incomplete_week(monkeypatch):
    drawn = []
    monkeypatch.setattr(charts, "weekly_axis", lambda axes, *_: drawn.extend(axes.lines))
    charts.weekly_lines("", {"DoQ": {week(0): 10, week(1): 2, week(2): 12}}, {week(1)}).render("svg")
    assert [(line.get_linestyle(), list(line.get_ydata())) for line in drawn] == [
        ("-", [10, 12]),
        ("None", [2]),
    ]


@pytest.mark.parametrize(
    ("weeks", "labels"),
    [
        (2, ["2026-01-05", "2026-01-12"]),
        (8, ["2026-01-05", "2026-01-19", "2026-02-02", "2026-02-16"]),
        (30, ["2026-02", "2026-03", "2026-04", "2026-05", "2026-06", "2026-07"]),
        (156, ["2026-07", "2027-01", "2027-07", "2028-01", "2028-07"]),
    ],
)
def test_the_time_axis_has_a_few_round_dates(weeks, labels):
    figure = charts.weekly_lines("", {"DoQ": {week(number): 1 for number in range(weeks)}}, ())
    assert re.findall(r"<!-- (20\S+) -->", figure.svg.decode()) == labels


async def test_a_single_week_has_totals_and_no_trend(inventory):
    await scan(inventory, 0, [record(1, probed=["dot"])])
    found = await report(inventory)
    assert "Churn" not in found.headings
    assert found.table("Distinct addresses") == [
        ["2026-01-05", "1", "1", *"\u2013\u2013", "1", *"\u2013\u2013\u2013"]
    ]
    protocols, _ = found.figures.values()
    assert "DoT" in protocols and "DoH" not in protocols
    assert "doqscan enrich" in found.text


async def test_scans_that_found_nothing_or_never_ran_are_reported(inventory):
    await new_scan(inventory, 0, shards=3)
    assert (await report(inventory)).table("Scans")[0][3] == "0 of 3 shards pending"
    await scan(inventory, 1, [], partial=True, covers="::/64")
    await scan(inventory, 2, [])
    found = await report(inventory)
    assert found.table("Distinct addresses")[0][:3] == ["2026-01-19", "0", "0"]
    assert [found.table("Scans")[1][index] for index in (3, 6)] == ["finished partial", "1.84e+19"]


@pytest.mark.long
async def test_hostile_text_stays_text(inventory):
    for number in (0, 1):
        hosts = [
            shared(1, [HOSTILE]),
            shared(2, [HOSTILE]),
            record(3, alpn=HOSTILE),
            record(4, alpn="_x$\\y$"),
        ]
        await scan(inventory, number, hosts, vantage=HOSTILE)
        await locate(inventory, number, 1, "SE", 64500, HOSTILE * 50)
    found = await report(inventory)
    visible = HOSTILE.replace("\x1b", "\\x1b").replace("\u202e", "\\u202e")
    assert found.table("certificates")[0][0] == found.table("Scans")[0][2] == visible
    assert len(found.table("by autonomous")[0][0]) < 250
    assert "script" not in found.tags and "\x1b" not in found.text
    for svg in found.figures.values():
        assert not any("script" in element.tag for element in ElementTree.fromstring(svg).iter())


async def test_no_address_is_listed_and_an_operator_who_opted_out_is_not_named(inventory):
    leaving = [shared(host, ["leave.me.alone.test"], "cd" * 32) for host in (3, 4)]
    await scan(inventory, 0, [*(shared(host, ["127.9.0.1", "::1", "dns.test"]) for host in (1, 2)), *leaving])
    for host in (1, 3, 4):
        await opt_out(inventory, host)
    found = await report(inventory)
    assert [row[0] for row in found.table("certificates")] == ["dns.test"]
    assert not re.search(r"127\.9\.", found.text)
    assert found.table("Distinct addresses")[0][2] == "4"


async def test_all_sections_see_one_state_of_the_inventory(inventory, monkeypatch):
    async def scan_meanwhile(_):
        await scan(inventory, 1, [1, 2])

    await scan(inventory, 0, [1])
    monkeypatch.setattr(page, "SECTIONS", [scan_meanwhile, *page.SECTIONS])
    assert len((await report(inventory)).table("Scans")) == 1


async def test_a_long_table_is_folded_and_loses_no_row(inventory, monkeypatch):
    async def numbers(_):
        return Section(
            "More", "", [Table("Days", ["Day", "N"], [[date(2026, 1, n), n] for n in range(1, 31)])]
        )

    monkeypatch.setattr(page, "SECTIONS", [numbers])
    found = await report(inventory)
    assert [row[1] for row in found.table("Days")] == [str(n) for n in range(1, 31)]
    assert "18 more" in found.text


async def test_a_failed_report_leaves_the_old_one(inventory, monkeypatch, tmp_path):
    async def broken(_):
        raise RuntimeError

    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(page, "SECTIONS", [broken])
    with pytest.raises(RuntimeError):
        await write_report(inventory, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text() == "old"


@pytest.mark.long
def test_without_an_inventory_the_command_writes_a_hint_and_creates_none(doqscan, tmp_path, home):
    assert "empty" in doqscan("report", "-o", "report.html").stderr
    assert "The inventory is empty" in (tmp_path / "report.html").read_text()
    assert not home.exists()


@pytest.mark.long
def test_imports_without_ports_and_of_responders_alone_are_reported(doqscan, database_url):
    doqscan("import", "-", "--date", "2021-07-05", "--verified", input="127.9.0.1\n127.9.0.2\n")
    doqscan("import", "-", "--date", "2021-07-12", "--port", 784, input="127.9.0.1\n")
    found = Page(doqscan("report", "-o", "-").stdout)
    assert [row[1:3] for row in found.table("Distinct addresses")] == [["1", "\u2013"], ["\u2013", "2"]]
    assert [row[3] for row in found.table("Scans")] == ["imported responders", "imported resolvers"]
    assert "The totals are of the week of 2021-07-05" in found.text


def test_a_path_that_cannot_be_written_is_named(doqscan, database_url):
    assert (
        "missing/report.html: cannot write" in doqscan("report", "-o", "missing/report.html", status=2).stderr
    )


@pytest.mark.long
async def test_it_shows_the_libraries_and_what_the_census_and_a_scout_cannot_see(inventory):
    def refusing(host, port=853, failure="tls_error"):
        return record(host, port, "failed", failure=failure, stage="handshake")

    quinn = {"quic_library": "quinn"}
    await scan(inventory, 0, [1, 2, record(3, supports=[]), record(4, supports=[]), refusing(5)])
    await scan(inventory, 1, [1, refusing(5)], partial=True)
    last = [record(1, **quinn), record(2, **quinn), 3, record(4, supports=[])]
    await scan(inventory, 2, [*last, refusing(5), refusing(5, 784), refusing(6), refusing(7, 853, "timeout")])
    shown = await report(inventory)
    assert shown.table("by QUIC library in") == [["quinn", "2", "50.0%"], ["Unknown", "2", "50.0%"]]
    assert [row[1:] for row in shown.table("Turned away in TLS")] == [["3", "2"], ["1", "1"], ["1", "1"]]
    assert shown.table("What a scout would have found") == [
        ["2026-01-19", "4", "3", "75.0%"],
        ["2026-01-05", "4", "2", "50.0%"],
    ]
    assert "known blind spot" in shown.text


async def test_a_name_that_spells_an_opted_out_address_is_not_shown(inventory):
    await scan(inventory, 0, [shared(host, ["127-9-0-2.dns.test", "dns.test"]) for host in (1, 2)])
    assert (await report(inventory)).table("certificates")[0][0] == "127-9-0-2.dns.test, dns.test"
    await opt_out(inventory, 2)
    assert (await report(inventory)).table("certificates")[0][0] == "dns.test"
