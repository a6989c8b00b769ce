"""What the audit costs in processor time, and how its verdicts hold up under loss."""

import asyncio
import statistics
import time
from dataclasses import replace
from ipaddress import IPv4Address

from benchmarks.table import heading, show
from blocklists.gate import Gate
from doqscan.lab.certificates import CA_FILE
from doqscan.lab.hosts import Host
from doqscan.lab.network.link import Link
from doqscan.lab.population import population
from doqscan.lab.process import serving
from doqscan.lab.truth import outcome
from verifier.record import Endpoint, Record, Status
from verifier.settings import VerifySettings
from verifier.verify import verify

ROUNDS, TIMED, MAX_ADDED = 5, 60, 0.25
HONEST, WITH_VERDICT = 500, 0.98


def _resolvers(count: int) -> list[Host]:
    return [host for host in population(2 * count) if outcome(host, "doq").status is Status.RESOLVES][:count]


async def _records(hosts: list[Host], settings: VerifySettings) -> list[Record]:
    endpoints = [Endpoint(IPv4Address(host.ip), host.ports[0]) for host in hosts]
    return [record async for record in verify(endpoints, settings, Gate(allow_reserved=True))]


def _seconds(hosts: list[Host], audit: bool) -> float:
    settings = VerifySettings(audit=audit, concurrency=20, ca_file=str(CA_FILE))
    start = time.process_time()
    records = asyncio.run(_records(hosts, settings))
    assert all(record.status is Status.RESOLVES and bool(record.audit) is audit for record in records)
    return time.process_time() - start


def main() -> None:
    heading()
    with serving(hosts := _resolvers(TIMED)):
        _seconds(hosts, True)  # imports and caches
        rounds = [(_seconds(hosts, False), _seconds(hosts, True)) for _ in range(ROUNDS)]
    without, audited = (1000 * statistics.median(each) / TIMED for each in zip(*rounds, strict=True))
    added = audited / without - 1
    result = f"{added:.0%} ({audited:.1f} ms against {without:.1f})"
    show("CPU that the audit adds to a full verification", f"<= {MAX_ADDED:.0%}", result, added <= MAX_ADDED)

    hosts = [replace(host, lies=False, rewrites_nxdomain=False, blocks=()) for host in _resolvers(HONEST)]
    with serving(hosts, Link(round_trip=0.1, loss=0.02)):
        # One process serves the whole lab. At the default concurrency its queue would add to the delay.
        records = asyncio.run(
            _records(hosts, VerifySettings(audit=True, concurrency=100, protocols=("doq",)))
        )
    validates = {host.ip: host.validates for host in hosts}
    audits = {str(record.ip): record.audit for record in records if record.audit}
    wrong = sum(
        audit.honest is False or bool(audit.filters) or audit.dnssec not in (None, validates[ip])
        for ip, audit in audits.items()
    )
    judged = sum(None not in (audit.honest, audit.dnssec, audit.filters) for audit in audits.values())
    show("honest resolvers misjudged, with 2% loss", "0", f"{wrong} of {HONEST}", not wrong)
    enough = judged >= WITH_VERDICT * HONEST
    show("with all three verdicts", f">= {WITH_VERDICT:.0%}", f"{judged} of {HONEST}", enough)
