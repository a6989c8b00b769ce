"""How near the estimates through a proxy come to a direct measurement from its exit."""

import asyncio
from ipaddress import ip_address
from statistics import median
from typing import Any

from benchmarks.table import heading, show
from blocklists.gate import Gate
from doqscan.campaigns.queries.proxies.listing import parse_proxy
from doqscan.campaigns.queries.proxies.rounds import ProxyMeasurement
from doqscan.campaigns.queries.rounds import Measurement
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.targets import targets_at
from doqscan.lab.hosts import EVERYTHING, Certificate, Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from doqscan.lab.proxies import HTTP, PROXIES, SOCKS5, TIMED, Proxy
from verifier.record import Endpoint

LEG, BEYOND, WITHIN = 100, 30, 10  # ms
SAMPLES = 7  # for each median: one of each of as many equal hosts
KINDS: dict[str, dict[str, Any]] = {
    "full": {"protocols": EVERYTHING, "zero_rtt": True},
    "old": {"protocols": EVERYTHING, "tls12": True, "retry": True},
    "large": {"certificate": Certificate(large=True)},
}
HOSTS = {
    kind: [Host(f"127.53.{block}.{number + 1}", **details) for number in range(SAMPLES)]
    for block, (kind, details) in enumerate(KINDS.items())
}
NAMES = {SOCKS5: "SOCKS5", HTTP: "HTTP", TIMED: "HTTP with headers"}


def totals(kind: str, proxy: Proxy | None, **options: Any) -> dict[str, float]:
    """The median total of each protocol, over the last query of each connection."""
    settings, samples = MeasureSettings(**options), list[Sample]()
    targets = targets_at([Endpoint(ip_address(host.ip), 853) for host in HOSTS[kind]], settings)
    with Gate(allow_reserved=True) as gate:
        measurement = (
            ProxyMeasurement(targets, settings, gate, [parse_proxy(proxy.url)], samples.extend)
            if proxy
            else Measurement(targets, settings, gate, "bench", samples.extend)
        )
        asyncio.run(measurement.run())
    assert not measurement.local_errors and all(sample.rcode == "NOERROR" for sample in samples)
    last = [sample for sample in samples if sample.position == settings.queries_per_connection]
    return {
        protocol: median(sample.total_ms or 0 for sample in last if sample.protocol == protocol)
        for protocol in sorted({sample.protocol for sample in last})
    }


def compare(what: str, kind: str, proxies: tuple[Proxy, ...], **options: Any) -> None:
    direct = totals(kind, None, **options)
    for proxy in proxies:
        for protocol, ms in totals(kind, proxy, **options).items():
            error = ms - direct[protocol]
            result = f"{ms:.1f} ms, direct {direct[protocol]:.1f} ({error:+.1f})"
            show(f"{protocol}, {what}, {NAMES[proxy]}", f"within {WITHIN} ms", result, abs(error) <= WITHIN)


def main() -> None:
    heading()
    everyone = [host for hosts in HOSTS.values() for host in hosts]
    with serving(everyone, Link(BEYOND / 1000)), serving([], Link(LEG / 1000), proxies=PROXIES):
        compare("resumed", "full", PROXIES)
        compare("cold", "full", (SOCKS5,), mode="cold")
        compare("reused", "full", (SOCKS5,), mode="reused", batch=2)
        compare("TLS 1.2 or Retry", "old", (SOCKS5,), mode="cold", protocols=("dot", "doq"))
        compare("large certificate", "large", (SOCKS5,), mode="cold", protocols=("doq",))
