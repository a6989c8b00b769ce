"""Finds the DoQ endpoints that DDR gives, where no reply to a probe leads to them."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import replace
from itertools import islice

from blocklists.addresses import Address
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.inventory.connection import Inventory
from doqscan.inventory.scans import span_of
from doqscan.jobs.job import Job
from verifier.checks.ddr import doq_ports
from verifier.record import Designation, Endpoint, Record
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.verify import designated_targets, verify

ASKED_AT_A_TIME = 50_000  # a resume repeats at most so many


async def designated_before(inventory: Inventory, job: Job, allowed: AddressSet) -> dict[int, AddressSet]:
    """By port: the endpoints that DDR has led to among these addresses, and that the job's probes miss."""
    if not job.verify.follow_ddr or job.scan.only is not None:
        return {}
    found: dict[int, list[Address]] = {}
    for ip, port in await inventory.fetch("designated_endpoints", **span_of(allowed)):
        if port not in job.scan.ports and ip in allowed:
            found.setdefault(port, []).append(ip)
    return {port: AddressSet.of(*ips) for port, ips in found.items()}


async def designated_left(inventory: Inventory, scan_id: int, job: Job) -> list[Target]:
    """This shard's part of those that the scan was filed with, and what a crash kept from being followed."""
    scan = job.scan
    filed = await inventory.fetch("designated_to_recheck", scan_id=scan_id, probed=scan.ports)
    targets = [Target(ip, port, designated=True) for ip, port in filed if int(ip) % scan.shards == scan.shard]
    if job.verify.follow_ddr:
        for ip, stored, judged in await inventory.fetch("designations_found", scan_id=scan_id):
            designated = designated_targets(ip, [Designation(**each) for each in stored])
            targets += [target for target in designated if target.port not in judged]
    return targets


async def ask_targets(job: Job, gate: Gate, asked: int) -> AsyncGenerator[tuple[int, list[Target]], None]:
    """Asks this shard's part of the targets for DDR, but for the first `asked`.

    Yields after each batch how many have been asked, and the endpoints that the batch gave.
    """
    scan = job.scan
    addresses = islice(scan.targets.addresses(), scan.shard + asked * scan.shards, None, scan.shards)
    while batch := await asyncio.to_thread(lambda: list(islice(addresses, ASKED_AT_A_TIME))):
        records = await _designating(batch, job.verify, gate, "do53_udp")
        # Without an address in the records, only a certificate can show that they are the host's own.
        unproven = [record.ip for record in records if _gives_no_address(record)]
        if unproven:
            records += await _designating(unproven, job.verify, gate, "do53_udp", "dot", "doh")
        asked += len(batch)
        yield asked, [target for each in records for target in designated_targets(each.ip, each.ddr or ())]


async def _designating(
    addresses: Sequence[Address], settings: VerifySettings, gate: Gate, *protocols: str
) -> list[Record]:
    endpoints = (Endpoint(ip, settings.do53_port) for ip in addresses)
    async with aclosing(
        verify(endpoints, replace(settings, protocols=protocols, basic=True), gate)
    ) as records:
        return [record async for record in records if record.ddr]


def _gives_no_address(record: Record) -> bool:
    return bool(doq_ports(replace(each, own=True) for each in record.ddr or () if not each.addresses))
