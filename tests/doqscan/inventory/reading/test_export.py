"""Exports: their filters, their order and their formats."""

import base64
import csv
import io
import json

import pytest

from doqscan.formats import upstreams
from doqscan.formats.places import Place
from doqscan.inventory.reading.export import COLUMNS
from doqscan.inventory.writing.locations import fill_locations
from tests.inventories import address, opt_out, record, rows, scan, week, write_export

NAMED = {"sha256": "aa", "names": ["*.example.test", "DNS.example.test"], "trusted": True}


@pytest.fixture
async def filled(inventory):
    await scan(inventory, 0, [record(2, quic_version="draft-29"), 99])
    found = [
        record("2001:db8::1", 8853, supports=["dot"]),
        record(10, status="answered", supports=["doh"]),
        record(2, certificate=NAMED),
        record(2, 784, status="handshake"),
        record(5, status="failed"),
    ]
    await scan(inventory, 1, found)
    async with inventory.pool.acquire() as connection:
        places = {
            address(2): Place("DE", "EU", 64500, "=cmd()\x1b[2J"),
            address(10): Place("NA", "AF", 64501),
        }
        await fill_locations(connection, places, None)
    return inventory


async def export(inventory, format="list", **filters):
    stream = io.StringIO()
    await write_export(inventory, stream, format, **filters)
    return stream.getvalue().splitlines()


async def test_the_columns_are_those_of_the_view(inventory):
    async with inventory.pool.acquire() as connection:
        view = await connection.prepare("TABLE resolvers")
        assert tuple(column.name for column in view.get_attributes()) == COLUMNS


async def test_filters_select_addresses_in_numeric_order(filled):
    for filters, hosts in [
        ({}, [2, 10, "2001:db8::1"]),
        ({"week": week(0).replace(day=11)}, [2, 99]),
        ({"week": week(7)}, []),
        ({"status": "answered"}, [2, 10, "2001:db8::1"]),
        ({"status": "resolves"}, [2, "2001:db8::1"]),
        ({"ports": [784, 8853]}, [2, "2001:db8::1"]),
        ({"protocols": ["doh"]}, [2, 10]),
        ({"protocols": ["doh", "dot"]}, [2]),
        ({"protocols": ["doq"], "ports": [784]}, []),
        ({"dox": True}, [2]),
        ({"countries": ["NA"]}, [10]),
        ({"asns": [64500, 64501]}, [2, 10]),
        ({"trusted": True}, [2]),
    ]:
        assert await export(filled, **filters) == [str(address(host)) for host in hosts], filters


async def test_an_old_week_is_exported_as_it_was(filled):
    first = json.loads((await export(filled, "jsonl", week=week(0)))[0])
    assert (first["quic_version"], first["last_seen"]) == ("draft-29", "2026-01-05T00:00:00Z")


async def test_an_optout_leaves_every_week_at_once_and_changes_no_count(filled):
    before = await rows(filled, "TABLE adoption_weekly")
    await opt_out(filled, 2)
    assert await export(filled, week=week(0)) == ["127.9.0.99"]
    assert await export(filled, "dnsproxy") == ["quic://[2001:db8::1]:8853"]
    assert await rows(filled, "TABLE adoption_weekly") == before
    await filled.pool.execute("UPDATE optouts SET removed = now()")
    assert "127.9.0.2" in await export(filled)


async def test_client_formats_default_to_resolvers_that_resolve_and_use_their_names(filled):
    assert await export(filled, "dnsproxy") == ["quic://dns.example.test:853", "quic://[2001:db8::1]:8853"]
    assert "quic://127.9.0.10:853" in await export(filled, "dnsproxy", status="answered")
    stamps = [line.removeprefix("sdns://") + "==" for line in await export(filled, "stamps")]
    assert [base64.urlsafe_b64decode(stamp)[9:] for stamp in stamps] == [
        b"\x09127.9.0.2\x00\x10dns.example.test",
        b"\x0d[2001:db8::1]\x00\x12[2001:db8::1]:8853",
    ]


def test_a_stamp_equals_the_published_one():
    assert upstreams.stamp(None, 853, "dns.adguard.com") == "sdns://BAAAAAAAAAAAAAAPZG5zLmFkZ3VhcmQuY29t"


@pytest.mark.parametrize(
    "name",
    [
        "localhost",
        "a.localhost",
        "nas.LOCAL.",
        "router.home.arpa",
        "dns.corp.internal",
        "adguard.lan",
        "fritz.box",
        "*.a.test",
        "a.test\nquic://b.test",
        "a.test\n",
        "a.test:1/",
        "10.0.0.1",
        "",
        "a." * 130 + "test",
    ],
)
def test_a_name_that_a_client_cannot_use_is_passed_over(name):
    assert upstreams.host_name(None, None, [name, "good.test"]) == "good.test"


def test_the_name_that_was_checked_wins():
    assert upstreams.host_name("b.a.test", True, ["*.a.test", "a.test"]) == "b.a.test"
    assert upstreams.host_name("other.test", False, ["*.a.test"]) is None


async def test_the_command_takes_lists_and_keeps_text_as_text(filled, doqscan):
    done = doqscan(
        "export", "--country", "de,nl", "--asn", "AS64500", "--port", "853", "--protocol", "dot,doh"
    )
    (row,) = csv.DictReader(io.StringIO(done.stdout))
    assert (row["ip"], row["dox"], row["as_name"]) == ("127.9.0.2", "true", "'=cmd()\\x1b[2J")
    assert "ISO 3166" in doqscan("export", "--country", "Germany", status=2).stderr
    assert "latest week is 2026-01-12" in doqscan("export", "--week", "2026-W09").stderr
    assert json.loads(doqscan("trends", "--by", "asn", "--format", "jsonl").stdout.splitlines()[0]) == {
        "week": "2026-01-05",
        "asn": 64500,
        "resolvers": 1,
        "share": 0.5,
    }


async def test_clients_get_only_the_servers_that_they_can_talk_to(inventory, caplog):
    found = [
        record(1, framing="prefixed"),
        record(2, quic_version="draft-34", versions=["draft-29", "draft-34"]),
        record(3, quic_version="draft-34", versions=["draft-34", "v2"]),
        record(4, alpn="doq-i11", alpns=["doq-i11", "doq-i03"], framing="prefixed"),
        record(5, alpn="doq-i02", framing="unprefixed"),
        record(6, alpn="doq-i02", framing="prefixed"),
        record(7, framing="unprefixed"),
        record(8, alpn="doq-i11", alpns=["doq-i11", "doq-i00"], framing="prefixed"),
        record(9, alpn="doq-i11", alpns=["doq-i11", "doq"], framing="prefixed"),
        record(10, quic_version=None, alpn=None),
    ]
    await scan(inventory, 0, found)
    assert await export(inventory, "dnsproxy") == [f"quic://127.9.0.{n}:853" for n in (1, 3, 6, 9, 10)]
    assert caplog.messages == [
        "dnsproxy: left out 5 of 10 endpoints: 3 without the length prefix that clients send, "
        "1 with only draft versions of QUIC, 1 with only ALPNs that clients do not offer; "
        "`export --all` keeps them"
    ]
    assert len(await export(inventory, "stamps")) == 5 and len(await export(inventory)) == 10
    assert await write_export(inventory, io.StringIO(), "stamps", everything=True) == 10


async def test_with_trusted_every_host_is_one_that_the_certificate_holds(inventory, caplog):
    def certified(host, *names, sent=None, **more):
        certificate = {"sha256": f"{host}", "names": names, "trusted": True, "valid_for_name": bool(sent)}
        return record(host, server_name=sent, certificate=certificate | more)

    found = [
        certified(1, "nas.local", "one.example.test"),
        certified(2, "*.example.test"),
        certified(3, "*.example.test", sent="three.example.test"),
        certified(4, "nas.local", valid_for_address=True),
        certified(5, "nas.local"),
        certified(6, "six.example.test", not_after="2026-01-06T00:00:00Z"),
        certified(7, "seven.example.test", trusted=False),
    ]
    await scan(inventory, 0, found)
    hosts = ["one.example.test", "three.example.test", "127.9.0.4"]
    assert await export(inventory, "dnsproxy", trusted=True) == [f"quic://{host}:853" for host in hosts]
    assert caplog.messages == [
        "dnsproxy: left out 3 of 6 endpoints: 2 with a certificate that holds neither a usable name nor the "
        "address, 1 with a certificate that has expired since"
    ]


async def test_a_country_filter_without_locations_says_to_enrich(filled, caplog):
    assert await export(filled, countries=["FR"]) == [] and "enrich" not in caplog.text
    await filled.pool.execute("DELETE FROM locations")
    assert await export(filled, countries=["DE"]) == [] and "run `doqscan enrich`" in caplog.text


async def test_names_of_formats_and_protocols_may_be_in_any_case(filled, doqscan):
    done = doqscan("export", "--format", "LIST", "--protocol", "DoT,DOH", "--status", "Resolves")
    assert done.stdout == "127.9.0.2\n"
