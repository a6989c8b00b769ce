"""The gate holds for the target, the proxy and its relay, before a tunnel and while it lasts."""

import asyncio
import socket
import time

import pytest

from blocklists.gate import Gate
from doqscan.lab.proxies import HTTP, PROXIES, SOCKS5, TIMED
from doqscan.lookup import parse_resolver
from tests.doqscan.campaigns.queries.proxies.rig import MOCK, measure, scripted
from tests.doqscan.campaigns.queries.test_safety import IP as UDP_IP
from tests.doqscan.campaigns.queries.test_safety import resolving
from tests.lab import DOX, Host, serving
from tests.names import name_server
from tests.waiting import until

HOST = Host("127.53.75.1", protocols=DOX)
RELAY = "127.59.1.2"


@pytest.fixture(scope="module", autouse=True)
def lab(sealed):
    with serving([HOST], proxies=PROXIES):
        yield


@pytest.fixture
def blocklist(tmp_path):
    path = tmp_path / "blocklist"
    path.write_text("127.53.75.250\n")
    return path


def blocking(path, *addresses):
    with path.open("a") as file:
        file.writelines(f"{address}\n" for address in addresses)
    return Gate(allow_reserved=True, blocklists=[path])


@pytest.mark.parametrize(
    ("excluded", "troubles"), [(HOST.ip, {}), (MOCK, {f"the proxy's address {MOCK} is excluded": 1})]
)
async def test_the_proxy_hears_nothing_if_it_or_the_target_is_excluded(blocklist, excluded, troubles):
    async with scripted() as (where, heard):
        found = await measure(f"socks5://{where}", HOST.ip, gate=blocking(blocklist, excluded), timeout=0.2)
    assert (found, heard) == (([], troubles), [])


async def test_a_proxys_name_stands_for_its_first_address_that_is_not_excluded(blocklist):
    with name_server({"proxy.test": ["127.59.0.0", HTTP.ip]}) as server:
        options = {"resolver": parse_resolver(server.at), "protocols": ["do53_tcp"]}
        gate = blocking(blocklist, "127.59.0.0")
        [sample], _ = await measure("http://proxy.test:3128", HOST.ip, gate=gate, **options)
        assert (sample.rcode, sample.vantage) == ("NOERROR", "http://proxy.test:3128")
        samples, [trouble] = await measure("http://gone.test:3128", HOST.ip, **options)
        assert samples == [] and trouble.startswith("gone.test does not resolve")


async def test_an_excluded_relay_gets_no_datagram(blocklist):
    with socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as relay:
        relay.bind((RELAY, 0))
        reply = b"\x05\x00\x00\x01" + socket.inet_aton(RELAY) + relay.getsockname()[1].to_bytes(2)
        async with scripted(b"\x05\x00", reply) as (where, _):
            gate = blocking(blocklist, RELAY)
            found = await measure(f"socks5://{where}", HOST.ip, gate=gate, protocols=["doq"])
        with pytest.raises(BlockingIOError):
            relay.recv(2000)
    assert found == ([], {f"the address of the proxy's UDP relay, {RELAY}, is excluded": 1})


@pytest.mark.long
@pytest.mark.parametrize("excluded", [UDP_IP, SOCKS5.ip])
async def test_an_exclusion_ends_the_datagrams_of_an_association(blocklist, excluded):
    async with resolving(delay=0.03) as resolver:
        options = {"mode": "reused", "batch": 1000, **resolver.options}
        running = asyncio.create_task(measure(SOCKS5.url, UDP_IP, gate=blocking(blocklist), **options))
        await resolver.has_heard(5)
        blocking(blocklist, excluded)
        since = time.monotonic()
        samples, _ = await running
    assert resolver.asked[-1] - since < 5 and samples == []


@pytest.mark.long
async def test_an_exclusion_ends_a_tunnel_that_is_waiting(blocklist):
    async with scripted(b"HTTP/1.1 200 OK\r\n\r\n") as (where, heard):
        gate = blocking(blocklist)
        running = asyncio.create_task(measure(f"http://{where}", HOST.ip, gate=gate, protocols=["dot"]))
        await until(lambda: heard and len(heard[0]) >= 2)
        blocking(blocklist, HOST.ip)
        assert await asyncio.wait_for(running, 5) == ([], {})
    assert [len(requests) for requests in heard] == [2]  # CONNECT and the ClientHello


async def test_the_exit_is_given_no_name_that_leads_to_an_excluded_address(blocklist, caplog):
    gate = blocking(blocklist, "192.0.2.1")  # what the lab's hosts answer; its proxies never connect there
    [sample], _ = await measure(TIMED.url, HOST.ip, gate=gate, protocols=["dot"], cache_miss="my.test")
    assert (sample.rcode, sample.exit_dns_ms) == ("NOERROR", None)
    assert "wildcard address that is not excluded" in caplog.text
