"""Fills an inventory through the recorder, as a run would, without sending anything."""

from datetime import UTC, date, datetime, timedelta
from ipaddress import ip_address
from types import SimpleNamespace

from blocklists.sets import AddressSet
from doqscan.formats.findings import read_findings
from doqscan.inventory.reading.export import Export
from doqscan.inventory.reading.selection import Filters
from doqscan.inventory.scans import create_scan
from doqscan.inventory.writing.imports import Import, store_import
from doqscan.inventory.writing.recorder import Recorder
from scanner.quic import DOQ_PORTS
from verifier.record import OTHER_PROTOCOLS

NETWORK = "127.9.0.0/16"
ADOPTION = (
    "SELECT week, responders, doq, do53_udp, do53_tcp, dot, doh, doh3, dox, complete FROM adoption_weekly"
)


def week(number):
    return date(2026, 1, 5) + timedelta(weeks=number)


def address(host):
    """A host of NETWORK by number, or any address as text."""
    return ip_address("127.9.0.0") + host if isinstance(host, int) else ip_address(host)


def record(host, port=853, status="resolves", supports=OTHER_PROTOCOLS, probed=OTHER_PROTOCOLS, **more):
    session = {} if status == "failed" else {"quic_version": "v1", "alpn": "doq"}
    protocols = {
        name: {"status": "answered"} if name in supports else {"status": "failed", "failure": "timeout"}
        for name in probed
    }
    basics = {"ip": str(address(host)), "port": port, "time": "2026-06-01T08:00:00Z", "status": status}
    return basics | session | {"protocols": protocols} | more


def responder(host, port=853, probe="initial", reply="initial"):
    moment = datetime(2026, 6, 1, tzinfo=UTC)
    return SimpleNamespace(ip=address(host), port=port, probe=probe, reply=reply, versions=(), time=moment)


async def new_scan(inventory, number=0, *, covers=NETWORK, less=(), ports=DOQ_PORTS, **more):
    targets = AddressSet.of(covers)
    covered = targets - AddressSet.of(*map(address, less))
    defaults = {"vantage": "here", "started": week(number), "settings": {}, "seed": 1, "probes": ["initial"]}
    return await create_scan(
        inventory, targets=targets, coverage=dict.fromkeys(ports, covered), **defaults | more
    )


async def scan(inventory, number, found, *, state="finished", shard=0, answer=None, reply="initial", **more):
    """Files a scan whose finds are records, or host numbers. Each answered the probes `answer`, or all."""
    records = [each if isinstance(each, dict) else record(each) for each in found]
    scan_id = await new_scan(inventory, number, **more)
    async with Recorder(inventory, scan_id, shard) as recorder:
        for probe in answer or more.get("probes", ["initial"]):
            recorder.add_responders(responder(each["ip"], each["port"], probe, reply) for each in records)
        recorder.add_records(records)
        await recorder.finish(state)
    return scan_id


async def import_files(inventory, folder, when, *files, verified=True, port=None, covered=None):
    """Imports texts, or lists of hosts, on a day or in the week of that number."""
    paths = [folder / f"{number or ''}in" for number in range(len(files))]
    for path, file in zip(paths, files, strict=True):
        path.write_text(file if isinstance(file, str) else "".join(f"{address(host)}\n" for host in file))
    day = week(when) if isinstance(when, int) else when
    findings, covered = read_findings(paths, port, verified), covered and AddressSet.of(covered)
    return await store_import(inventory, Import(findings, day, verified, port, covered, source="in"))


async def suspect(inventory, number):
    await inventory.pool.execute(
        "INSERT INTO weekly_runs (week, stage, suspicion) VALUES ($1, 'finished', 'responders fell')"
        " ON CONFLICT (week) DO UPDATE SET accepted = NULL",
        week(number),
    )


async def write_export(inventory, stream, format, everything=False, **filters):
    """Returns the number of rows."""
    export = Export(format, Filters(**filters), everything)
    return export.write(await export.select(inventory), stream)


async def rows(inventory, sql, *arguments):
    return [tuple(row) for row in await inventory.pool.fetch(sql, *arguments)]


async def opt_out(inventory, host):
    await inventory.pool.execute("INSERT INTO optouts (first_ip, last_ip) VALUES ($1, $1)", address(host))
