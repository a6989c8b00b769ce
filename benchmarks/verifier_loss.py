"""The share of the lab's resolvers that are verified over a path with 2% loss and a 100 ms round trip."""

import asyncio
import time
from ipaddress import IPv4Address

from benchmarks.table import heading, show
from blocklists.gate import Gate
from doqscan.lab.network.link import Link
from doqscan.lab.population import population
from doqscan.lab.process import serving
from doqscan.lab.truth import truth
from verifier.record import Endpoint, Record
from verifier.settings import VerifySettings
from verifier.verify import verify

HOSTS = 600
TARGET = 0.995


async def _records(endpoints: list[Endpoint]) -> list[Record]:
    # One process serves the whole lab. At the default concurrency its queue would add to the delay.
    settings = VerifySettings(concurrency=100)
    return [record async for record in verify(endpoints, settings, Gate(allow_reserved=True))]


def main() -> None:
    hosts = population(HOSTS)
    lines = {Endpoint(IPv4Address(line["ip"]), line["port"]): line for host in hosts for line in truth(host)}
    with serving(hosts, Link(round_trip=0.1, loss=0.02)):
        start = time.monotonic()
        records = {Endpoint(r.ip, r.port): r for r in asyncio.run(_records(list(lines)))}
        seconds = time.monotonic() - start
    resolvers = {endpoint for endpoint, line in lines.items() if line["status"] != "failed"}
    verified = {endpoint for endpoint, record in records.items() if record.verified}
    found, false = len(verified & resolvers), len(verified - resolvers)
    dox_right = sum(records[endpoint].dox == lines[endpoint]["dox"] for endpoint in resolvers)
    print(f"{len(lines)} endpoints in {seconds:.0f} s; dox right for {dox_right} of {len(resolvers)}")
    heading()
    for what, target, result, met in (
        (
            "resolvers verified",
            f">= {TARGET:.1%}",
            f"{found} of {len(resolvers)}",
            found >= TARGET * len(resolvers),
        ),
        ("falsely verified", "0", f"{false} of {len(lines) - len(resolvers)}", not false),
    ):
        show(what, target, result, met)
