"""Runs measurements in the test's own process, and makes up samples for the views."""

import json
from datetime import UTC, datetime
from ipaddress import ip_address

from blocklists.gate import Gate
from doqscan.campaigns.queries.rounds import Measurement
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.storage import create_campaign
from doqscan.campaigns.targets import targets_at
from doqscan.inventory.writing.samples import SampleWriter
from tests.inventories import address
from verifier.record import Endpoint

PATIENT = 30  # a timeout that a loaded machine does not reach


def targets(ips, settings):
    return targets_at([Endpoint(ip_address(ip), 853) for ip in ips], settings)


async def measure(*ips, gate=None, emit=lambda samples: None, **options):
    """The samples of these addresses, whose DoQ is on port 853."""
    settings, samples = MeasureSettings(**{"timeout": PATIENT} | options), []

    def keep(new):
        samples.extend(new)
        emit(new)

    with gate or Gate(allow_reserved=True) as opened:
        await Measurement(targets(ips, settings), settings, opened, "here", keep).run()
    return samples


def printed(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def sample(host=1, protocol="doq", total=None, **more):
    """An answer that took `total` ms, half of it for the handshake; a timeout without `total`."""
    found = {"failure": "timeout", "stage": "connect"}
    if total is not None:
        handshake = None if protocol == "do53_udp" else total / 2
        times = {"handshake_ms": handshake, "resolve_ms": total - (handshake or 0), "total_ms": total}
        found = times | {"rcode": "NOERROR", "bytes": 100, "query_bytes": 40, "response_bytes": 60}
    basics = {
        "time": datetime(2026, 1, 6, tzinfo=UTC),
        "vantage": "here",
        "port": 853,
        "query": "example.com",
    }
    method = {"mode": "resumed", "method": "resumed", "round": 1}
    return Sample(ip=address(host), protocol=protocol, **basics | method | found | more)


async def new_campaign(inventory, ips, vantages=("here",), **options):
    settings = MeasureSettings(**options)
    with Gate(allow_reserved=True) as gate:
        return await create_campaign(inventory, targets(ips, settings), settings, gate, vantages)


async def store(inventory, samples):
    """Files the samples as one campaign, each in a round of its own."""
    vantages = sorted({each.vantage for each in samples})
    campaign = await new_campaign(inventory, {each.ip for each in samples}, vantages)
    async with SampleWriter(inventory, campaign.id, campaign.token) as writer:
        writer.add(each.to_json() | {"round": number} for number, each in enumerate(samples, 1))
    return campaign
