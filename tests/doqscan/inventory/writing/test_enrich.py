"""The databases of countries and ASes, and what `enrich` does with them."""

import gzip
from ipaddress import IPv4Network

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from blocklists.addresses import parse_interval
from blocklists.errors import InputError
from doqscan.formats.geo import RouteTable, open_databases
from doqscan.formats.places import Place
from doqscan.inventory.reading.selection import Filters, Selection
from doqscan.inventory.writing.enrich import enrich
from tests.inventories import address, rows, scan, week

IPTOASN = """\
127.9.0.0\t127.9.0.9\t64500\tSE\tExample, "Inc"
127.9.0.10\t127.9.0.19\t0\tNone\tNot routed
127.9.0.20\t127.9.0.29\t64501\tUnknown\tNowhere
2001:db8::\t2001:db8::ffff\t4200000000\tNA\tNamibia
"""
PFX2AS = (
    "127.9.0.8\t29\t64502_64503\n127.9.0.0\t16\t64501\n127.9.1.0\t24\t64504,64505\n2001:db8::\t32\t64506\n"
)
GEOLITE = {
    "127.9.0.1/32": {"country": {"iso_code": "SE"}, "registered_country": {"iso_code": "DE"}},
    "127.9.0.2/32": {"continent": {"code": "EU"}, "registered_country": {"iso_code": "DE"}},
    "127.9.0.3/32": {"autonomous_system_number": 64500, "autonomous_system_organization": "Example"},
    "127.9.0.4/32": {
        "country": "Japan",
        "country_code": "JP",
        "continent": "Asia",
        "continent_code": "AS",
        "asn": "AS64501",
        "as_name": "Flat",
    },
}


@pytest.fixture
def database(tmp_path):
    def database(content, name="table.gz"):
        path = tmp_path / name
        if isinstance(content, dict):
            writer = MMDBWriter()
            for network, entry in content.items():
                writer.insert_network(IPSet([network]), entry)
            writer.to_db_file(str(path))
            content = path.read_bytes()
        content = content.encode() if isinstance(content, str) else content
        path.write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
        return open_databases([path])[0]

    return database


def places(database, *hosts):
    return [database.locate(address(host)) for host in hosts]


@pytest.mark.parametrize("name", ["geo.mmdb", "geo.mmdb.gz", "geo"])
def test_nested_and_flat_maxmind_files(database, name):
    assert places(database(GEOLITE, name), 1, 2, 3, 4, 5, "2001:db8::1") == [
        Place("SE", "EU"),
        Place(None, "EU"),
        Place(None, None, 64500, "Example"),
        Place("JP", "AS", 64501, "Flat"),
        Place(),
        Place(),
    ]


def test_iptoasn(database):
    assert places(
        database("first\tlast\tasn\tcountry\tname\n" + IPTOASN), -1, 9, 10, 20, 30, "2001:db8::1"
    ) == [
        Place(),
        Place("SE", "EU", 64500, 'Example, "Inc"', country_of_as=True),
        Place(),
        Place(None, None, 64501, "Nowhere"),
        Place(),
        Place("NA", "AF", 4200000000, "Namibia", country_of_as=True),
    ]


@pytest.mark.parametrize("delimiter", ["\t", " ", ";"])
def test_pfx2as(database, delimiter):
    found = places(
        database(PFX2AS.replace("\t", delimiter)), 7, 8, 16, 256, 512, 65536, "2001:db8::1", "::7f09:1"
    )
    assert [place.asn for place in found] == [64501, 64502, 64501, 64504, 64501, None, 64506, None]


@given(st.lists(st.tuples(st.integers(0, 63), st.integers(26, 32)), min_size=1))
def test_the_longest_prefix_wins(prefixes):
    networks = [IPv4Network((address(host), length), strict=False) for host, length in prefixes]
    table = RouteTable((parse_interval(str(each)), Place(asn=each.prefixlen)) for each in networks)
    for ip in map(address, range(-1, 65)):
        assert table.locate(ip).asn == max((each.prefixlen for each in networks if ip in each), default=None)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t", "no routes"),
        ("<html>\n<body>Not found</body>\n", "t", "no routes"),
        ("127.9.0.1\n", "t", "t:1: .*too few"),
        (PFX2AS + "127.9.0.0\t33\t1\n", "t", "t:5: "),
        (IPTOASN + "127.9.0.9\t127.9.0.1\t1\tSE\tx\n", "t", "t:5: .*not a range"),
        (IPTOASN + "127.9.1.1\t127.9.1.9\t64,500\tSE\tx\n", "t", "t:5: 64,500 is not an AS"),
        (b"\0" * 99, "t.mmdb", "cut short"),
        (b"\xab\xcd\xefMaxMind.com\xff\xff", "t.mmdb", "damaged"),
        (gzip.compress(PFX2AS.encode(), mtime=0)[:-9], "t", "cut short"),
    ],
)
def test_a_bad_file_is_named(database, content, name, message):
    with pytest.raises(InputError, match=message):
        database(content, name)


async def test_old_weeks_keep_what_they_had(inventory, database):
    await scan(inventory, 0, [1])
    assert await enrich(inventory, [database(PFX2AS)]) == 1
    await scan(inventory, 1, [1])
    for filled in (1, 0):
        assert await enrich(inventory, [database(IPTOASN), database(PFX2AS)]) == filled
    assert await rows(inventory, "SELECT week, country, asn, as_name FROM locations ORDER BY week") == [
        (week(0), "SE", 64501, None),
        (week(1), "SE", 64500, 'Example, "Inc"'),
    ]
    assert await rows(inventory, "TABLE adoption_by_continent") == [
        (week(0), "EU", 1, 1),
        (week(1), "EU", 1, 1),
    ]


@pytest.mark.parametrize("calls", ["ag", "ga", "a g", "g a", "a g a"])
async def test_a_location_database_wins_over_the_country_of_the_as_in_any_order(inventory, database, calls):
    await scan(inventory, 0, [1, 2, 3, 4])
    known = {"a": database("127.9.0.0\t127.9.0.9\t64500\tUS\tCloud\n"), "g": database(GEOLITE, "geo.mmdb")}
    for call in calls.split():
        await enrich(inventory, [known[letter] for letter in call])
    assert await rows(inventory, "SELECT country, continent, country_of_as FROM locations ORDER BY ip") == [
        ("SE", "EU", False),
        (None, "EU", False),
        ("US", "NA", True),
        ("JP", "AS", False),
    ]
    assert await rows(inventory, "SELECT continent, resolvers FROM adoption_by_continent") == [
        ("EU", 2),
        ("AS", 1),
        ("NA", 1),
    ]


async def test_a_filter_by_place_says_when_nothing_is_located(inventory, database, caplog):
    await scan(inventory, 0, [1])
    await enrich(inventory, [database(PFX2AS)])
    assert (await Selection.of(inventory, Filters(asns=[1]))).resolvers == []
    assert caplog.messages == []
    await Selection.of(inventory, Filters(countries=["SE"]))
    assert caplog.messages == [
        f"no resolver of the week of {week(0)} has a known country; run `doqscan enrich` first"
    ]


async def test_the_command_takes_configured_files_and_remembers_none(inventory, database, doqscan, tmp_path):
    await scan(inventory, 0, [1])
    await scan(inventory, 1, [1])
    database(IPTOASN)
    doqscan("enrich", "--week", week(1), env={"DOQSCAN_GEO": str(tmp_path / "table.gz")})
    assert await rows(inventory, "SELECT country FROM adoption_by_country") == [(None,), ("SE",)]
    assert "give a database" in doqscan("enrich", status=2).stderr
