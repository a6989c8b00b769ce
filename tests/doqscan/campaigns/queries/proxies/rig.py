"""Measures through proxies in the test's own process, and plays proxies that misbehave."""

import asyncio
from contextlib import asynccontextmanager, suppress

from blocklists.gate import Gate
from doqscan.campaigns.queries.proxies.listing import read_proxies
from doqscan.campaigns.queries.proxies.rounds import ProxyMeasurement
from doqscan.campaigns.queries.settings import MeasureSettings
from tests.doqscan.campaigns.queries.rig import PATIENT, targets

MOCK = "127.59.1.1"


async def measure(urls, *ips, gate=None, resolver=None, **options):
    """The samples, and the count of each trouble."""
    settings, samples = MeasureSettings(**{"timeout": PATIENT, "max_lag": 60_000} | options), []
    proxies = read_proxies([urls] if isinstance(urls, str) else urls, [])
    with gate or Gate(allow_reserved=True) as opened:
        measurement = ProxyMeasurement(
            targets(ips, settings), settings, opened, proxies, samples.extend, resolver
        )
        await measurement.run()
    return samples, dict(measurement.local_errors)


@asynccontextmanager
async def scripted(*replies, then_close=False):
    """A proxy that answers the n-th thing it reads with the n-th reply. Gives host:port, and all it read."""
    heard, writers = [], []

    async def serve(reader, writer):
        writers.append(writer)
        heard.append(requests := [])
        with suppress(OSError):
            for reply in replies:
                requests.append(await reader.read(65536))
                writer.write(reply)
            while not then_close and (data := await reader.read(65536)):
                requests.append(data)
        writer.close()

    server = await asyncio.start_server(serve, MOCK, 0)
    try:
        yield f"{MOCK}:{server.sockets[0].getsockname()[1]}", heard
    finally:
        server.close()
        for writer in writers:
            writer.close()
