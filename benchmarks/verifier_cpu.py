"""DoQ handshakes with a query, for each second of processor time, against Knot DNS.

Each client makes one connection after the other, and validates the certificate.
"""

import asyncio
import resource
import statistics
import subprocess
import sys
import time
from ipaddress import IPv4Address
from pathlib import Path

from benchmarks.table import heading, show
from blocklists.gate import Gate
from tests.interop.real_servers import KNOT, NAME, PEERS, ZONE, running
from verifier.certificates import chain, x509
from verifier.checks.endpoint import Prober
from verifier.record import Endpoint
from verifier.settings import VerifySettings

ROUNDS = 15
QUERIES = 50
TARGETS = {"dnspython": 2, "kdig": 1.5}

# In a process of its own, whose start-up is not counted.
_DNSPYTHON = f"""
import asyncio, sys, time, dns.asyncquery, dns.message

async def ask(count):
    for _ in range(count):
        query = dns.message.make_query("{ZONE}", "A")
        reply = await dns.asyncquery.quic(query, "{KNOT}", 5, verify=sys.argv[1], server_hostname="{NAME}")
        assert reply.answer

asyncio.run(ask(3))
start = time.process_time()
asyncio.run(ask({QUERIES}))
print(time.process_time() - start)
"""


async def _doqscan(cert: Path) -> float:
    """The whole record of `verify --protocols doq --basic`."""
    settings = VerifySettings(query=ZONE, protocols=("doq",), basic=True, connect_rate=0, sni=NAME)
    authorities = chain.Authorities(str(cert))
    members = (member for owner in (authorities, chain, x509) for member in vars(owner).values())
    caches = [member for member in members if hasattr(member, "cache_clear")]
    with Gate(allow_reserved=True) as gate:
        async with Prober(settings, gate, authorities) as prober:
            start = time.process_time()
            for _ in range(QUERIES):
                for cache in caches:  # the peers remember no certificate either
                    cache.cache_clear()
                record = await prober.check(Endpoint(IPv4Address(KNOT), 853))
                assert record.supported and record.certificate and record.certificate.trusted
            return time.process_time() - start


def _dnspython(cert: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _DNSPYTHON, cert], timeout=120))


def _kdig(cert: Path) -> float:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    command = [str(PEERS / "kdig"), "+quic", "+short", f"+tls-ca={cert}", f"+tls-hostname={NAME}"]
    start = used()
    for _ in range(QUERIES):
        assert subprocess.check_output([*command, f"@{KNOT}", ZONE], timeout=20)
    return used() - start


def main() -> None:
    with running("knot") as servers:
        cert = servers.cert
        rounds = [(asyncio.run(_doqscan(cert)), _dnspython(cert), _kdig(cert)) for _ in range(ROUNDS)]
    ours, *peers = (QUERIES / statistics.median(seconds) for seconds in zip(*rounds, strict=True))
    heading()
    for (name, target), rate in zip(TARGETS.items(), peers, strict=True):
        result = f"{ours / rate:.2f} ({ours:.0f} against {rate:.0f})"
        show(f"DoQ queries per CPU second, against {name}", f"{target} times", result, ours / rate >= target)
