import asyncio
import time
from ipaddress import ip_address

import pytest

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.lookup import Lookup, Unresolved, parse_resolver
from tests.names import name_server

ZONE = {
    "both.test": ["::1", "127.0.0.3", "127.0.0.2", "::ffff:127.0.0.2"],
    "alias.test": "both.test",
    "bare.test": [],
    "crowd.test": [f"127.0.1.{number}" for number in range(65)],
}


@pytest.fixture
def server():
    with name_server(ZONE) as server:
        yield server


@pytest.fixture
def lookup(server):
    with Gate(allow_reserved=True) as gate:
        yield Lookup(gate, parse_resolver(server.at))


@pytest.mark.parametrize("name", ["both.test", "alias.test"])
async def test_a_name_stands_for_all_its_addresses(lookup, name):
    assert await lookup.addresses(name) == list(map(ip_address, ["127.0.0.2", "127.0.0.3", "::1"]))


@pytest.mark.parametrize(
    ("name", "message"),
    [("no.test", "says NXDOMAIN"), ("bare.test", "has no address"), ("crowd.test", "limit of 64 addresses")],
)
async def test_a_name_without_usable_addresses_says_why(lookup, name, message):
    with pytest.raises(Unresolved, match=f"{name} .*{message}"):
        await lookup.addresses(name)


@pytest.mark.long
async def test_a_silent_resolver_is_asked_twice_for_each_family(lookup, server):
    lookup.timeout = 1
    with pytest.raises(Unresolved, match=r"failed \(timeout\)"):
        await lookup.addresses("silent.test")
    assert server.asked == ["silent.test"] * 4


async def test_look_ups_keep_to_the_rate(lookup):
    lookup.rate = 20
    start = time.monotonic()
    await asyncio.gather(*(lookup.addresses("both.test") for _ in range(5)))
    assert time.monotonic() - start >= 0.2


async def test_an_excluded_resolver_gets_no_query(server):
    with Gate() as gate, pytest.raises(Unresolved, match="excluded"):
        await Lookup(gate, parse_resolver(server.at)).addresses("both.test")
    assert server.asked == []


async def test_the_default_is_the_systems_resolver():
    assert (await Lookup(Gate()).addresses("localhost"))[0] == ip_address("127.0.0.1")


@pytest.mark.parametrize("text", ["dns.test", "tls://127.0.0.1"])
def test_a_resolver_is_a_plain_address(text):
    with pytest.raises(InputError, match="--resolver takes the address"):
        parse_resolver(text)
