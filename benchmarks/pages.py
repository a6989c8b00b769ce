"""What each DNS protocol adds to a page load in Chromium, in round trips of a delayed path."""

import asyncio
from ipaddress import ip_address
from statistics import median

from benchmarks.table import heading, show
from blocklists.gate import Gate
from doqscan.campaigns.pages.browser import browsing
from doqscan.campaigns.pages.load import Load
from doqscan.campaigns.pages.programs import find_programs
from doqscan.campaigns.pages.rounds import PageLoads
from doqscan.campaigns.pages.settings import PageSettings
from doqscan.campaigns.targets import targets_at
from doqscan.lab.certificates import CA_FILE
from doqscan.lab.hosts import EVERYTHING, Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from doqscan.lab.sites import COMPLEX, SIMPLE, SITES
from verifier.record import Endpoint

ROUND_TRIP = 200  # ms
TOLERANCE = 0.2  # of a round trip
RESOLVER = Host("127.53.0.1", protocols=EVERYTHING, zero_rtt=True)
EXTRA_TRIPS = {"do53_tcp": 1, "doq": 1, "doh3": 1, "dot": 2, "doh": 2}


def load_times(page: str, protocols: tuple[str, ...], loads: int, zero_rtt: bool = False) -> dict[str, float]:
    """Each protocol's median Page Load Time."""
    settings = PageSettings(pages=(page,), protocols=protocols, loads=loads, zero_rtt=zero_rtt)
    targets = targets_at([Endpoint(ip_address(RESOLVER.ip), 853)], settings)
    programs, found = find_programs(ca_file=str(CA_FILE)), list[Load]()
    with Gate(allow_reserved=True) as gate:
        rounds = PageLoads(targets, settings, gate, "bench", lambda: browsing(programs, None), found.append)
        asyncio.run(rounds.run())
    assert not any(load.failure for load in found)
    return {name: median(load.plt_ms or 0 for load in found if load.protocol == name) for name in protocols}


def show_trips(what: str, ms: float, baseline: float, trips: int) -> None:
    found = (ms - baseline) / ROUND_TRIP
    result = f"{found:+.2f} ({ms:.0f} ms, Do53 {baseline:.0f})"
    show(what, f"{trips:+} round trips, ±{TOLERANCE}", result, abs(found - trips) <= TOLERANCE)


def main() -> None:
    heading()
    with serving([RESOLVER, *SITES], Link(round_trip=ROUND_TRIP / 1000)):
        simple = load_times(SIMPLE, ("do53_udp", *EXTRA_TRIPS), 4)
        for protocol, trips in EXTRA_TRIPS.items():
            show_trips(f"simple page, {protocol}", simple[protocol], simple["do53_udp"], trips)
        early = load_times(SIMPLE, ("doq",), 4, zero_rtt=True)
        show_trips("simple page, doq with 0-RTT", early["doq"], simple["do53_udp"], 0)
        larger = load_times(COMPLEX, ("do53_udp", "doq", "dot", "doh"), 2)
    for protocol in ("doq", "dot", "doh"):
        before, after = (times[protocol] / times["do53_udp"] - 1 for times in (simple, larger))
        result = f"{after:+.1%} ({larger[protocol]:.0f} ms, Do53 {larger['do53_udp']:.0f})"
        show(f"complex page, {protocol}", f"below {before:+.1%}", result, after < before)
