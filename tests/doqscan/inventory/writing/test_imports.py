"""Imports, and what they mean for the counts."""

import io
import json

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.formats.findings import read_findings
from doqscan.formats.places import Place
from doqscan.inventory.reading.export import export_resolvers
from doqscan.inventory.scans import known_endpoints
from doqscan.inventory.writing.enrich import fill_locations
from doqscan.inventory.writing.imports import Import, store_import
from scanner.quic import DOQ_PORTS
from tests.inventories import address, record, rows, scan, week

CHURN = (
    "SELECT gone, not_rescanned, complete FROM churn_weekly JOIN adoption_weekly USING (week) WHERE week = $1"
)


@pytest.fixture
def load(inventory, tmp_path):
    async def load(number, content, verified=True, port=None, covered=None):
        if not isinstance(content, str):
            content = "".join(f"{address(host)}\n" for host in content)
        (tmp_path / "in").write_text(content)
        findings = read_findings([tmp_path / "in"], port, verified)
        covered = covered and AddressSet.of(covered)
        return await store_import(
            inventory, Import(findings, week(number), verified, port, covered, source="in")
        )

    return load


async def test_a_published_week_counts_responders_and_resolvers_and_nothing_else(inventory, load):
    await load(0, [1, 2, 3], verified=False, port=853)
    await load(0, [3, 4], verified=False, port=784)
    await load(0, [1, 3, 3])
    await load(1, [1])
    assert await rows(inventory, "TABLE adoption_weekly") == [
        (week(0), 4, 2, *[None] * 6, True),
        (week(1), None, 1, *[None] * 6, True),
    ]
    assert await rows(inventory, CHURN, week(1)) == [(1, 0, True)]
    assert await rows(inventory, "SELECT resolves FROM features_weekly") == [(None,), (None,)]
    assert await known_endpoints(inventory) == dict.fromkeys(DOQ_PORTS, AddressSet.of(address(1), address(3)))


async def test_the_same_content_is_imported_once(inventory, load):
    assert await load(0, [1, 2]) is not None
    assert await load(0, [2, 1, 1]) is None
    assert await load(0, [1, 2], verified=False, port=853) is not None
    assert await load(0, "127.9.0.2,853\n127.9.0.1,853\n", verified=False) is None
    assert await load(1, [1, 2]) is not None
    assert await rows(inventory, "SELECT count(*) FROM scans") == [(3,)]


async def test_imported_responders_say_nothing_about_resolvers(inventory, load):
    await scan(inventory, 0, [1, 2])
    await load(1, [1], verified=False, port=853)
    assert await rows(inventory, "SELECT doq, complete FROM adoption_weekly WHERE week = $1", week(1)) == [
        (None, False)
    ]
    assert await rows(inventory, CHURN, week(1)) == [(0, 2, False)]
    assert await export_resolvers(inventory, io.StringIO(), "list") == 2
    await scan(inventory, 2, [1])
    assert await rows(inventory, "TABLE churn_weekly OFFSET 2") == [(week(2), 0, 1, 1, 0, 0, week(0))]


@pytest.mark.parametrize(
    ("options", "gone"),
    [({}, 2), ({"port": 853}, 1), ({"covered": "127.9.1.0/24"}, 1), ({"covered": "::/0"}, 0)],
    ids=str,
)
async def test_a_verified_list_covers_its_family_port_and_addresses(inventory, load, options, gone):
    await scan(inventory, 0, [1, record(300, 784), record("2001:db8::1")], probes=["reserved"])
    await load(1, [9], **options)
    assert await rows(inventory, CHURN, week(1)) == [(gone, 3 - gone, False)]


@pytest.mark.parametrize(
    ("later", "gone"),
    [({}, 1), ({"probes": ["zero"]}, 0), *(({"ports": set(DOQ_PORTS) - {port}}, 0) for port in DOQ_PORTS)],
    ids=str,
)
async def test_a_resolver_without_a_port_is_gone_after_initial_on_every_port(inventory, load, later, gone):
    await load(0, [1])
    await scan(inventory, 1, [], **later)
    assert await rows(inventory, CHURN, week(1)) == [(gone, 1 - gone, bool(gone))]


async def test_a_measurement_wins_over_an_import_of_its_week(inventory, load):
    await scan(inventory, 0, [1])
    await load(0, [1, 2])
    await load(0, [1], port=853)
    assert await rows(inventory, "SELECT port, status FROM resolvers_in($1) ORDER BY ip", week(0)) == [
        (853, "resolves"),
        (None, "handshake"),
    ]
    assert await rows(inventory, "SELECT port, resolvers FROM adoption_by_port") == [(853, 1), (None, 1)]


@pytest.mark.parametrize("format", ["csv", "json", "jsonl"])
async def test_our_own_export_comes_back_whole(inventory, load, format):
    certificate = {"sha256": "aa", "trusted": False}
    first = record(1, probed=["dot", "doh"], supports=["dot"], certificate=certificate, zero_rtt=True, ddr=[])
    await scan(inventory, 0, [first, record("2001:db8::1", 784, status="answered", ddr=[{"priority": 1}])])
    async with inventory.pool.acquire() as connection:
        await fill_locations(connection, {address(1): Place("NA", "AF", 64500, "A, B")}, None)
    await export_resolvers(inventory, stream := io.StringIO(), format)
    await load(1, stream.getvalue())
    same = "SELECT to_jsonb(r) - 'verification_id' - 'last_seen' FROM resolvers_in($1) AS r ORDER BY ip"
    assert await rows(inventory, same, week(1)) == await rows(inventory, same, week(0))


async def test_failed_records_are_neither_resolvers_nor_responders(inventory, load):
    silent = record(2, status="failed", failure="timeout", stage="connect")
    lines = "".join(json.dumps(each) + "\n" for each in [record(1), silent])
    await load(0, lines)
    await load(0, lines, verified=False)
    assert await rows(inventory, "SELECT responders, doq, dox FROM adoption_weekly") == [(1, 1, 1)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("127.9.0.1\n127.9.0.300\n", {}, "in:2: "),
        ("127.9.0.1\n", {"verified": False}, "in:1: .*--port"),
        ("# nothing\n", {}, "nothing to import"),
        ("127.9.0.1,853\n", {"verified": False, "covered": "127.0.0.0/8"}, "--covered"),
        ("ip,port,probe\n127.9.0.1,853,zero\n", {}, "in:2: .*not verified"),
        ("ip,port,status\n127.9.0.1,853,fine\n", {}, "in:2: the status fine"),
        ("ip,port,dot\n127.9.0.1,853,maybe\n", {}, "in:2: dot is maybe"),
        ("ip,port,asn\n127.9.0.1,853,64.500\n", {}, "in:2: 64.500 is not an AS"),
        (json.dumps(record(1, time="soon")), {}, "in:1: soon"),
        (json.dumps(record(1, certificate={"not_after": "never"})), {}, "never"),
    ],
)
async def test_bad_input_is_named_and_stores_nothing(inventory, load, content, options, message):
    with pytest.raises(InputError, match=message):
        await load(0, content, **options)
    assert await rows(inventory, "TABLE scans") == []


async def test_the_command_reads_masscan_from_standard_input(inventory, doqscan):
    masscan = "#masscan\nopen udp 853 127.9.0.1 1700000000\nopen udp 784 127.9.0.2 1700000000\n# end\n"
    assert "2 responder addresses" in doqscan("import", "-", "--date", "2021-07-07", input=masscan).stderr
    assert "nothing changed" in doqscan("import", "-", "--date", "2021-07-07", input=masscan).stderr
    assert doqscan("trends").stdout.splitlines()[1] == "2021-07-05,2,,,,,,,,false"
