"""An opt-out reaches the weeks that are already published."""

import asyncio
import json
import logging

import pytest

from blocklists.errors import DoqscanError
from doqscan.formats.servers import parse_server
from doqscan.inventory.reading.export import Export, NamedList
from doqscan.jobs.weekly.withdraw import sole_writer, withdraw_optouts
from tests.inventories import opt_out, week
from tests.published import audited, everything_in, publish

pytestmark = pytest.mark.long

UNTOUCHED = ("adoption.csv", "churn.csv", "summary.json")


OWN = (
    NamedList("any.txt", Export("dnsproxy")),
    NamedList("few.json", Export("json", columns=["ip", "egress"])),
)


def named(host, name, port=853, **more):
    return audited(host, name, port, **more) | {"server_name": name}


@pytest.fixture
async def published(inventory, home):
    """Hosts 2 and 3 share a name, 4 has its own, and 5 and 6 share one that spells the address of 6."""
    stay = [named(2, "shared.test", egress="127.9.0.3"), named(3, "shared.test"), named(4, "own.test", 8853)]
    spelt = [named(host, "127-9-0-6.dns.test") for host in (5, 6)]
    doubted = named("2001:db8::1", "self.test", trusted=False)
    for number, found in enumerate([[1, *stay], [*stay, *spelt, doubted]]):
        await publish(inventory, home / "published", number, found, *OWN)
    return home / "published"


def lines(root, number, name):
    return (root / str(week(number)) / name).read_text().splitlines()


def contents(root, *names):
    return {path: path.read_bytes() for name in names for path in root.glob(f"2*/{name}")}


async def test_the_addresses_and_their_names_leave_every_list_and_no_count(inventory, published, caplog):
    counts, old = contents(published, *UNTOUCHED), lines(published, 1, "resolvers.csv")
    assert "127-9-0-6" in (published / str(week(1)) / "report.html").read_text()
    for host in (3, 4, 6, "2001:db8::1"):
        await opt_out(inventory, host)
    caplog.set_level(logging.INFO)
    (published / ".2026-01-19.draft").mkdir()
    (published / ".2026-01-19.draft" / "resolvers.txt").write_text("127.9.0.3\n")
    assert await withdraw_optouts(inventory, published) == 20

    assert lines(published, 0, "resolvers.txt") == ["127.9.0.1", "127.9.0.2"]
    assert lines(published, 0, "any.txt") == ["quic://127.9.0.1:853", "quic://shared.test:853"]
    # By its address, host 5 would fail a client's check.
    assert lines(published, 1, "dnsproxy.txt") == lines(published, 1, "any.txt") == ["quic://shared.test:853"]
    assert lines(published, 1, "resolvers.csv") == [
        old[0],
        old[1].removesuffix("127.9.0.3"),
        old[4].replace("127-9-0-6.dns.test", ""),
    ]
    rows = map(json.loads, lines(published, 1, "resolvers.jsonl"))
    stamps = map(parse_server, lines(published, 1, "stamps.txt"))
    kept = [("127.9.0.2", "shared.test"), ("127.9.0.5", None)]
    assert [(row["ip"], row["server_name"]) for row in rows] == kept
    assert [(str(stamp.ip), stamp.name) for stamp in stamps] == kept[:1]
    few = json.loads("".join(lines(published, 1, "few.json")))
    assert few == [{"ip": "127.9.0.2", "egress": None}, {"ip": "127.9.0.5", "egress": None}]
    left = everything_in(published)
    assert "127.9.0.5" in left and "shared.test" in (published / "index.html").read_text()
    gone = ("127.9.0.3", "127.9.0.4", "127.9.0.6", "127-9-0-6", "2001:db8::1", "own.test")
    assert [spelling for spelling in gone if spelling in left] == []
    assert contents(published, *UNTOUCHED) == counts
    assert caplog.messages[-1].startswith(
        f"{published / str(week(1))}: removed 4 lines of resolvers.csv, 4 lines of resolvers.jsonl, "
    )
    assert await withdraw_optouts(inventory, published) == 0


async def test_a_damaged_week_is_named_and_holds_up_no_other(inventory, published):
    (published / str(week(0)) / "resolvers.jsonl").write_text('{"ip": "127.9.0.1"}\n{"ip\n')
    await opt_out(inventory, 2)
    with pytest.raises(DoqscanError, match=r"in force, but .*2026-01-05: resolvers.jsonl:2: "):
        await withdraw_optouts(inventory, published)
    assert lines(published, 1, "resolvers.txt")[0] == "127.9.0.3"


async def test_it_waits_for_a_week_that_is_being_published(inventory, published):
    await opt_out(inventory, 2)
    async with sole_writer(published):
        withdrawing = asyncio.create_task(withdraw_optouts(inventory, published))
        assert (await asyncio.wait([withdrawing], timeout=0.3))[0] == set()
    assert await withdrawing == 13


async def test_optout_add_and_import_find_the_folder_of_weeklys_configuration(published, doqscan, tmp_path):
    published.rename(tmp_path / "site")
    (tmp_path / "a.toml").write_text('[weekly]\npublish = "site"\n')
    added = doqscan("optout", "add", "127.9.0.1", "--config", "a.toml").stderr
    assert (
        "site/2026-01-05: removed 1 line of resolvers.csv" in added
        and "2026-01-12: removed 1 line of changes.csv" in added
    )
    doqscan("optout", "import", "-", "--publish", "site", input="127.9.0.2/31\n")
    assert lines(tmp_path / "site", 0, "resolvers.txt") == ["127.9.0.4"]
