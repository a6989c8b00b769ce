"""Imports, and what they mean for the counts."""

import io
import json
from datetime import timedelta
from functools import partial

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.formats.places import Place
from doqscan.inventory.reading.status import read_status
from doqscan.inventory.scans import known_endpoints, remembered_names
from doqscan.inventory.weeks import in_utc
from doqscan.inventory.writing.locations import fill_locations
from doqscan.operations.metrics import exposition
from scanner.quic import DOQ_PORTS
from tests.inventories import ADOPTION, address, import_files, opt_out, record, rows, scan, week, write_export

CHURN = (
    "SELECT gone, not_rescanned, complete FROM churn_weekly JOIN adoption_weekly USING (week) WHERE week = $1"
)


FULL = "ip,port,status,alpn,do53_udp,do53_tcp,dot,doh\n127.9.0.1,853,resolves,doq,true,true,true,true\n"


@pytest.fixture
def load(inventory, tmp_path):
    return partial(import_files, inventory, tmp_path)


@pytest.mark.long
async def test_a_published_week_counts_responders_and_resolvers_and_nothing_else(inventory, load):
    await load(0, [1, 2, 3], verified=False, port=853)
    await load(0, [3, 4], verified=False, port=784)
    await load(0, [1, 3, 3])
    await load(1, [1])
    assert await rows(inventory, ADOPTION) == [
        (week(0), 4, 2, *[None] * 6, True),
        (week(1), None, 1, *[None] * 6, True),
    ]
    assert await rows(inventory, CHURN, week(1)) == [(1, 0, True)]
    assert await rows(inventory, "SELECT resolves FROM features_weekly") == [(None,), (None,)]
    assert await known_endpoints(inventory) == dict.fromkeys(DOQ_PORTS, AddressSet.of(address(1), address(3)))


async def test_the_same_content_is_imported_once(inventory, load):
    assert await load(0, [1, 2]) == 1
    assert await load(0, [2, 1, 1]) is None
    assert await load(0, [1, 2], verified=False, port=853) == 2
    assert await load(0, "127.9.0.2,853\n127.9.0.1,853\n", verified=False) is None
    assert await load(1, [1, 2]) == 3
    assert await rows(inventory, "SELECT count(*) FROM scans") == [(3,)]


async def test_imported_responders_say_nothing_about_resolvers(inventory, load):
    await scan(inventory, 0, [1, 2])
    await load(1, [1], verified=False, port=853)
    assert await rows(inventory, "SELECT doq, complete FROM adoption_weekly WHERE week = $1", week(1)) == [
        (None, False)
    ]
    assert await rows(inventory, CHURN, week(1)) == [(0, 2, False)]
    assert await write_export(inventory, io.StringIO(), "list") == 2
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
    await write_export(inventory, stream := io.StringIO(), format)
    await load(1, stream.getvalue())
    same = "SELECT to_jsonb(r) - 'verification_id' - 'last_seen' FROM resolvers_in($1) AS r ORDER BY ip"
    assert await rows(inventory, same, week(1)) == await rows(inventory, same, week(0))


async def test_status_counts_the_addresses_of_each_scan(inventory, load):
    await load(0, [1, 2, 3, 4])
    await load(0, [1, 2, 3, 4, 5], verified=False, port=853)
    await scan(inventory, 1, [1, record(1, 784), 2, 3, record(6, status="failed")])
    await load(2, [1, 2])
    status = await read_status(inventory)
    assert [(each["responders"], each["resolvers"]) for each in status.scans] == [
        (None, 2),
        (4, 3),
        (5, None),
        (None, 4),
    ]
    assert "\ndoqscan_scan_resolvers 2.0\n" in exposition(status)


@pytest.mark.parametrize(
    "poorer", ["127.9.0.1:853\n", "127.9.0.1\n", FULL.replace("doq,true", "doq,false")], ids=repr
)
async def test_the_fuller_row_of_a_day_wins_in_one_import_or_two(inventory, load, poorer):
    await load(0, FULL, poorer)
    await load(1, poorer, FULL)
    for number, files in ((2, (FULL, poorer)), (3, (poorer, FULL))):
        for file in files:
            await load(number, file)
    assert await rows(inventory, "SELECT doq, do53_udp, dox FROM adoption_weekly") == [(1, 1, 1)] * 4
    sql = "SELECT port, status, alpn, dox FROM scanned_weeks, resolvers_in(week)"
    assert await rows(inventory, sql) == [(853, "resolves", "doq", True)] * 4


@pytest.mark.parametrize(
    ("later", "known"),
    [
        ("127.9.0.1:853\n", ("resolves", "doq", True, True)),
        ("ip,port,alpn\n127.9.0.1,853,doq-i02\n", ("resolves", "doq-i02", True, True)),
        ("ip,port,dot\n127.9.0.1,853,false\n", ("resolves", "doq", False, False)),
        ("ip,port,status\n127.9.0.1,853,answered\n", ("answered", "doq", True, True)),
    ],
    ids=repr,
)
async def test_a_later_import_changes_only_what_it_knows(inventory, load, later, known):
    await load(0, FULL)
    await load(week(0) + timedelta(days=1), later)
    for source in ("resolvers", "resolvers_in((TABLE latest_week))"):
        assert await rows(inventory, f"SELECT status, alpn, dot, dox FROM {source}") == [known]
    assert await rows(inventory, "SELECT alpn, resolvers FROM adoption_by_alpn") == [(known[1], 1)]


async def test_a_row_without_a_status_does_not_say_that_a_query_failed(inventory, load):
    await load(0, FULL.replace("status,", "").replace("resolves,", ""))
    sql = "SELECT dot, dox, resolves FROM adoption_weekly JOIN features_weekly USING (week)"
    assert await rows(inventory, sql) == [(1, None, None)]


@pytest.mark.parametrize(
    ("columns", "cells", "dot"),
    [
        ("dot,dot_failure,dox", "failed,local_error,false", None),
        ("dot,dot_failure,dox", "failed,timeout,false", 0),
        ("dot,dox", "failed,", None),
        ("dot,dox", "failed,false", 0),
        ("dot", "Resolves", 1),
    ],
)
async def test_our_own_trouble_in_a_csv_of_verify_is_unknown(inventory, load, columns, cells, dot):
    await load(0, f"ip,port,status,{columns}\n127.9.0.1,853,resolves,{cells}\n")
    assert await rows(inventory, "SELECT dot FROM adoption_weekly") == [(dot,)]


async def test_a_flat_row_keeps_its_name_and_session_details(inventory, load):
    await load(
        0,
        "ip,port,status,server_name,framing,alpns,retry,idle_timeout,certificate_sha256,certificate_not_after\n"
        '127.9.0.1,853,resolves,dns.example.test,prefixed,doq dq,TRUE,"30,5",aa,1/2/26 0:00\n',
    )
    sql = "SELECT server_name, framing, alpns, retry, idle_timeout, not_after FROM resolver_details"
    assert await rows(inventory, sql) == [("dns.example.test", "prefixed", ["doq", "dq"], True, 30.5, None)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("added", "removed", "excused"),
    [(400, None, 0), (1, None, 0), (0.5, None, 1), (-3, None, 1), (-3, 2, 1), (-3, -1, 0)],
)
async def test_only_an_optout_of_its_day_excuses_an_import(inventory, load, added, removed, excused):
    """Times are in days since the scan."""
    await load(-100, [1, 2, 3, 4])
    await opt_out(inventory, 4)
    await inventory.pool.execute(
        "UPDATE optouts SET added = $1::timestamptz + $2::float8 * interval '1 day',"
        " removed = $1 + $3::float8 * interval '1 day'",
        *(in_utc(week(-99)), added, removed),
    )
    await load(-99, [1, 2])
    assert await rows(inventory, "SELECT gone, opted_out FROM churn_weekly OFFSET 1") == [
        (2 - excused, excused)
    ]


@pytest.mark.parametrize("verified", [True, False])
async def test_a_name_is_remembered_also_for_a_row_that_was_imported_without_it(inventory, load, verified):
    await load(0, "127.9.0.1:853\n", verified=verified)
    await load(0, "ip,port,server_name\n127.9.0.1,853,dns.example.test\n", verified=verified)
    assert await remembered_names(inventory) == {(address(1), 853): "dns.example.test"}


async def test_the_same_row_with_a_location_is_stored(inventory, load):
    await load(0, FULL)
    located = FULL.replace("doh\n", "doh,country,asn\n").replace("true\n", "true,DE,64500\n")
    assert [await load(0, located), await load(0, located)] == [2, None]
    assert await rows(inventory, "SELECT country, continent, asn FROM resolvers") == [("DE", "EU", 64500)]
    assert await rows(inventory, "TABLE adoption_by_country") == [(week(0), "DE", 1, 1)]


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
    assert doqscan("trends").stdout.splitlines()[1] == "2021-07-05,2,,,,,,,,false,,,,,"
