"""The lists, the site and the feed of the published folder."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from doqscan.inventory.reading.export import Export, NamedList
from doqscan.inventory.reading.selection import Filters
from doqscan.site.pages import write_site
from tests.inventories import record, week
from tests.published import audited, publish

SAMPLE = Path(__file__).parents[4] / "ops" / "doqscan.toml"
ATOM = {"": "http://www.w3.org/2005/Atom"}
GOOD = NamedList("good.txt", Export("dnsproxy", Filters(trusted=True, dnssec=True), stable_weeks=2))


def crowd(hosts, **audit):
    return [audited(host, f"dns.op{host}.test", **audit) for host in hosts]


async def test_clients_get_only_lines_that_pass_their_check(inventory, home):
    found = [
        audited(1, "dns.good.test"),
        audited(2, "dns.self.test", trusted=False),
        audited(3, "nas.local"),
        audited(4, "dns.liar.test", honest=False),
        record(5),
    ]
    folder = await publish(inventory, home, 0, found)
    assert (folder / "dnsproxy.txt").read_text() == "quic://dns.good.test:853\n"
    assert len((folder / "stamps.txt").read_text().split()) == 1
    assert len((folder / "resolvers.csv").read_text().splitlines()) == 6
    page = (home / "index.html").read_text()
    assert re.findall("<code>(.*?)</code>", page) == ["quic://dns.good.test:853"]
    assert "<i>dns.self.test</i>" in page and "mailto:out@example.test" in page


@pytest.mark.long
async def test_a_list_that_shrinks_names_the_condition_that_did_it(inventory, home, caplog):
    async def warnings(number, found):
        caplog.clear()
        await publish(inventory, home, number, found, GOOD)
        return [message for message in caplog.messages if message.startswith("good.txt")]

    plain = crowd(range(20, 29), dnssec=False)
    assert await warnings(0, crowd(range(1, 9)) + plain) == [
        "good.txt is empty: --stable-weeks 2, with only 1 scanned, removed 8 of 17 addresses"
    ]
    assert await warnings(1, crowd(range(1, 9)) + plain) == []
    # DNSSEC removes the most, as it always did.
    assert await warnings(2, crowd([1, 2, *range(11, 17)]) + plain) == [
        "good.txt has 2 entries, and had 8: --stable-weeks 2 removed 6 of 17 addresses, and 0 last time"
    ]


@pytest.mark.long
async def test_the_feed_has_an_entry_for_each_week_and_a_suspect_one_changes_nothing(inventory, home):
    await publish(inventory, home, 0, crowd([1, 2]))
    folder = await publish(inventory, home, 1, [*crowd([2]), *(audited(n, "dns.new.test") for n in (3, 4))])
    changes = [line.split(",")[:3] for line in (folder / "changes.csv").read_text().splitlines()[1:]]
    assert sorted(changes) == [
        ["127.9.0.1", "gone", "op1.test"],
        ["127.9.0.3", "appeared", "new.test"],
        ["127.9.0.4", "appeared", "new.test"],
    ]
    entries = ElementTree.parse(home / "feed.xml").findall("entry", ATOM)
    assert [entry.findtext("title", None, ATOM) for entry in entries] == [
        "Week of 2026-01-12: 3 resolvers",
        "Week of 2026-01-05: 2 resolvers",
    ]
    assert entries[0].findtext("summary", None, ATOM) == (
        "2 appeared, 1 gone, 0 moved, 0 changed. By operator: new.test +2, op1.test -1."
    )

    def site():
        return [(home / name).stat().st_mtime_ns for name in ("index.html", "feed.xml")]

    before = site()
    await publish(inventory, home, 2, [], suspect=True)
    write_site(home)
    assert site() == before
    await publish(inventory, home, 3, crowd([2]))
    page = (home / "index.html").read_text()
    assert re.findall("<b>(.*?)</b>", page) == [str(week(number)) for number in (3, 1, 0)]
    assert [link for link in re.findall('href="([^#:"]+)"', page) if not (home / link).is_file()] == []


@pytest.mark.parametrize(
    ("table", "error"),
    [
        ("[weekly.lists.a]\nhonset = true", "[weekly.lists.a]: unknown key 'honset'; did you mean 'honest'?"),
        ("[weekly.lists.a]\nweek = 2026-01-05", "unknown key 'week'"),
        ("[weekly.lists.a]\nstable-weeks = 0", "stable_weeks: 0 is not in the range"),
        ("[weekly.lists.a]\ncountry = ['Germany']", "'Germany' is not an ISO 3166"),
        ("[weekly.lists.a]\nformat = 'csv'\ncolumns = ['port', 'ip']", "the first must be ip"),
        ("[weekly.lists.'../a']", "a list's name is"),
        ("[weekly.lists.Stamps]", "writes a file of that name itself"),
        ("[weekly.lists]\na = 1", "a list is a table"),
    ],
)
def test_a_bad_list_is_refused_before_the_scan(doqscan, home, tmp_path, table, error):
    (tmp_path / "a.toml").write_text(table)
    assert error in doqscan("weekly", "127.53.0.1", "--allow-reserved", "--config", "a.toml", status=2).stderr
    assert not home.exists()


@pytest.mark.long
def test_weekly_publishes_the_configured_lists(doqscan, home, tmp_path, sealed):
    own = "[weekly.lists.dot]\nprotocol = 'dot'\nformat = 'json'\ncolumns = ['ip', 'port']\n"
    own += "[weekly.lists.all]\n"
    (tmp_path / "a.toml").write_text(SAMPLE.read_text() + own)
    weekly = ("weekly", "127.53.0.0/19", "--config", "a.toml", "--allow-reserved", "-r", 0, "-c", 0.5)
    done = doqscan("lab", "--truth", "truth", "--", "doqscan", *weekly)
    assert "recommended.txt is empty: --stable-weeks 4, with only 1 scanned," in done.stderr
    assert "control questions" in done.stderr
    latest = home / "published" / "latest"
    rows = map(json.loads, (latest / "resolvers.jsonl").read_text().splitlines())
    with_dot = [{"ip": row["ip"], "port": row["port"]} for row in rows if row["dot"]]
    assert len(with_dot) > 1 and json.loads((latest / "dot.json").read_text()) == with_dot
    assert (latest / "all.txt").read_text() == (latest / "resolvers.txt").read_text()
    assert 'href="latest/recommended.txt"' in (home / "published" / "index.html").read_text()
