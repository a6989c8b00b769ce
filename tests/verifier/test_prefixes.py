"""--prefix-rate in the verifier. Loopback stands in for public addresses."""

import asyncio
from contextlib import aclosing
from ipaddress import ip_address

import pytest

from blocklists.gate import Gate
from tests.lab import EVERYTHING, Host, serving
from tests.verifier.servers import endpoint, verified
from tests.wire import watching_loopback
from verifier.prefixes import paced_prefix
from verifier.record import PROTOCOLS
from verifier.settings import VerifySettings
from verifier.verify import verify
from verifier.workers import worker_for


@pytest.fixture
def all_public(monkeypatch):
    monkeypatch.setattr("verifier.prefixes.is_public", lambda ip: True)


@pytest.mark.parametrize(
    ("ip", "rate", "prefix"),
    [
        ("11.2.3.4", 100, "0b0203"),
        ("2a00:1:2:3::4", 100, "2a0000010002"),
        ("11.2.3.4", 0, None),
        ("10.2.3.4", 100, None),
        ("::1", 100, None),
    ],
)
def test_the_rate_binds_each_public_prefix(ip, rate, prefix):
    assert paced_prefix(ip_address(ip), rate) == (prefix and bytes.fromhex(prefix))


def test_one_worker_has_a_whole_paced_prefix():
    def workers(pattern, rate):
        return {worker_for(ip_address(pattern.format(n)), rate, 4) for n in range(200)}

    assert len(workers("11.2.3.{}", 100)) == len(workers("2a00:1:2:{}::1", 100)) == 1
    assert workers("11.2.{}.1", 100) == workers("11.2.3.{}", 0) == workers("127.2.3.{}", 100) == {0, 1, 2, 3}


@pytest.mark.long
async def test_the_packets_on_the_wire_keep_to_the_rate(sealed, all_public):
    hosts, rate = [Host(f"127.53.7.{n}", protocols=EVERYTHING) for n in range(1, 5)], 150
    with serving(hosts), watching_loopback() as wire:
        records = await verified(
            *(endpoint(host.ip) for host in hosts), protocols=PROTOCOLS, prefix_rate=rate
        )
    assert [record.dox for record in records] == [True] * 4
    times = wire.times_to("127.53.7.0/24")
    # Connections that are under way at the end have not waited for their own packets.
    assert len(times) > 2 * rate and len(times) - 30 <= rate * (times[-1] - times[0])


async def test_a_slow_prefix_holds_up_no_other_and_loses_no_target(all_public):
    crowded = [endpoint(f"127.4.0.{n}", 9) for n in range(1, 201)]
    others = [endpoint(f"127.4.{n}.1", 9) for n in range(1, 31)]
    settings = VerifySettings(protocols=("doq",), concurrency=8, prefix_rate=0.01)
    async with (
        asyncio.timeout(30),
        aclosing(verify(crowded + others, settings, Gate(allow_reserved=True))) as records,
    ):
        first = [(await anext(records)).ip for _ in range(31)]
    assert sorted(first) == [each.ip for each in (crowded[0], *others)]

    records = await verified(*crowded, *others, concurrency=8, prefix_rate=5000)
    assert sorted(record.ip for record in records) == [each.ip for each in crowded + others]
