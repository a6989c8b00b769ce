"""`first_packet_lost` tells a packet that the path lost from a server that is slow."""

from ipaddress import ip_address

import pytest

from blocklists.gate import Gate
from doqscan.lab.network.link import Link
from tests.lab import Host, serving
from verifier.record import Endpoint
from verifier.settings import VerifySettings
from verifier.verify import verify

HOSTS = [Host("127.53.0.1"), Host("127.53.0.2", retry=True), Host("127.53.0.3", versions=(0xFF00001D,))]


@pytest.mark.parametrize(("link", "lost"), [(Link(round_trip=0.7), False), (Link(outage=(0, 0.4)), True)])
async def test_only_a_lost_packet_counts(devices, link, lost):
    endpoints = [Endpoint(ip_address(host.ip), 853) for host in HOSTS]
    settings = VerifySettings(protocols=("doq",), basic=True)
    with serving(HOSTS, link):
        records = [record async for record in verify(endpoints, settings, Gate(allow_reserved=True))]
    assert [(record.verified, record.first_packet_lost) for record in records] == [(True, lost)] * 3
    stateless = {str(record.ip): record.first_reply_stateless for record in records}
    assert [stateless[host.ip] for host in HOSTS] == [False, True, True]
