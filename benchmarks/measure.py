"""How exact `measure` is: round trips on a delayed path, and resolve times beside kdig's."""

import asyncio
import re
import subprocess
from collections.abc import Iterable
from ipaddress import ip_address
from statistics import median
from typing import Any

from benchmarks.table import heading, show
from blocklists.gate import Gate
from doqscan.campaigns.queries.rounds import Measurement
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.targets import targets_at
from doqscan.lab.hosts import EVERYTHING, Certificate, Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from tests.interop.real_servers import KNOT, PEERS, ZONE, running
from verifier.record import Endpoint

ROUND_TRIP = 100  # ms
ROUNDS = 7
TURNS, PER_TURN = 8, 5
FULL = Host("127.53.0.1", protocols=EVERYTHING, zero_rtt=True)
TLS12 = Host("127.53.0.2", protocols=EVERYTHING, tls12=True)
LARGE = Host("127.53.0.3", certificate=Certificate(large=True))
KDIG = {"do53_udp": "+notcp", "do53_tcp": "+tcp", "dot": "+tls", "doq": "+quic"}


def measure(ip: str, rounds: int = ROUNDS, **options: Any) -> list[Sample]:
    settings, samples = MeasureSettings(rounds=rounds, **options), list[Sample]()
    targets = targets_at([Endpoint(ip_address(ip), 853)], settings)
    with Gate(allow_reserved=True) as gate:
        asyncio.run(Measurement(targets, settings, gate, "bench", samples.extend).run())
    assert all(sample.rcode == "NOERROR" for sample in samples)
    return samples


def median_of(samples: Iterable[Sample], protocol: str, time: str = "handshake_ms") -> float:
    return float(median(getattr(sample, time) for sample in samples if sample.protocol == protocol))


def show_trips(what: str, ms: float, trips: int) -> None:
    found = ms / ROUND_TRIP
    show(what, f"{trips} round trips, 10%", f"{found:.3f} ({ms:.1f} ms)", abs(found / trips - 1) <= 0.1)


def count_round_trips() -> None:
    resumed = measure(FULL.ip, zero_rtt=False)
    for protocol, trips in {"do53_tcp": 1, "doq": 1, "doh3": 1, "dot": 2, "doh": 2}.items():
        show_trips(f"handshake, {protocol}", median_of(resumed, protocol), trips)
    old = measure(TLS12.ip, protocols=("dot", "doh"))
    for protocol in ("dot", "doh"):
        show_trips(f"handshake, {protocol}, TLS 1.2", median_of(old, protocol), 3)
    for protocol in ("dot", "doh"):
        saved = 1 - median_of(resumed, "doq", "total_ms") / median_of(resumed, protocol, "total_ms")
        show(f"doq faster than {protocol}", "30% to 37%", f"{saved:.1%}", 0.3 <= saved <= 0.37)
    show_trips("answer, doq, 0-RTT", median_of(measure(FULL.ip, protocols=("doq",)), "doq", "total_ms"), 1)
    for mode, trips in (("cold", 2), ("resumed", 1)):
        samples = measure(LARGE.ip, protocols=("doq",), mode=mode)
        show_trips(f"large certificate, {mode}", median_of(samples, "doq"), trips)


def kdig(protocol: str) -> list[float]:
    """kdig times a connection's first query together with the handshake, so this takes the second."""
    command = [str(PEERS / "kdig"), KDIG[protocol], "+keepopen", f"@{KNOT}", ZONE, ZONE]
    runs = (
        subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
        for _ in range(PER_TURN)
    )
    return [float(re.findall(r" in ([\d.]+) ms", run.stdout)[1]) for run in runs]


def compare_with_kdig() -> None:
    for protocol in KDIG:
        ours, theirs = [], []
        for _ in range(TURNS):
            options: dict[str, Any] = {
                "queries": (ZONE,),
                "zero_rtt": False,
                "rounds": PER_TURN,
                "timeout": 0.3,
            }
            ours += measure(KNOT, protocols=(protocol,), **options)
            theirs += kdig(protocol)
        assert all(sample.resumed == (protocol in ("dot", "doq")) for sample in ours)
        mine, peer = median_of(ours, protocol, "resolve_ms"), median(theirs)
        show(
            f"resolve time, {protocol}",
            "kdig's, within 1 ms",
            f"{mine:.2f} ms, kdig {peer:.2f}",
            abs(mine - peer) <= 1,
        )


def main() -> None:
    heading()
    with serving([FULL, TLS12, LARGE], Link(round_trip=ROUND_TRIP / 1000)):
        count_round_trips()
    with running("knot"):
        compare_with_kdig()
