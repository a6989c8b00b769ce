"""Files the findings of an import as a finished scan, once."""

import hashlib
import json
from dataclasses import dataclass
from datetime import date, datetime

import asyncpg

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.formats.findings import Findings
from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.weeks import in_utc, week_of
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.coverage import cover, digest_of
from doqscan.inventory.writing.locations import fill_locations
from doqscan.inventory.writing.observations import add_records, add_responders, storable

_FAMILIES = {4: "0.0.0.0/0", 6: "::/0"}


@dataclass(frozen=True)
class Import:
    findings: Findings
    date: date
    verified: bool = False
    port: int | None = None
    covered: AddressSet | None = None  # None: the address families of the findings
    vantage: str = "import"
    source: str = ""

    def __post_init__(self) -> None:
        if self.covered is not None and not self.verified:
            raise InputError(
                "--covered is for --verified lists: imported responders say nothing about resolvers"
            )
        # An empty download must not read as a week in which every resolver went away.
        if not (self.findings.records or self.findings.responders or self.covered):
            hint = "; if a scan found nothing, give what it covered with --covered" if self.verified else ""
            raise InputError(f"{self.source}: there is nothing to import{hint}")

    def coverage(self) -> AddressSet:
        families = AddressSet.of(*{_FAMILIES[ip.version] for ip, *_ in self.findings.records})
        if self.covered is None:
            return families
        return self.covered & families if families else self.covered

    def digest(self) -> bytes:
        """Of the content, so that the same list in another order or format is the same import."""
        found = self.findings
        records = [((ip, port), record) for (ip, port, _), record in found.records.items()]
        items = [*found.responders.items(), *records, *found.names.items(), *found.places.items()]
        content = sorted(json.dumps(item, sort_keys=True, default=str) for item in items)
        scope = [self.port, digest_of(self.coverage()).hex()] if self.verified else None
        return hashlib.sha256(json.dumps([str(week_of(self.date)), scope, content]).encode()).digest()


async def store_import(inventory: Inventory, what: Import) -> int | None:
    """The id of the new scan, or None if the week has this import already. All or nothing is stored."""
    queries, digest = inventory.queries, what.digest()
    async with inventory.pool.acquire() as connection, connection.transaction():
        await queries.lock_digest(connection, digest=digest)
        if await queries.find_import(connection, digest=digest):
            return None
        scan_id: int = await queries.add_scan(
            connection,
            kind="imported_resolvers" if what.verified else "imported_responders",
            started=in_utc(what.date),
            vantage=storable(what.vantage),
            settings=storable({"source": what.source, "port": what.port}),
            seed=None,
            probes=[],
            shards=1,
            partial=False,
            digest=digest,
            state="finished",
        )
        if what.verified:
            await _store_resolvers(connection, scan_id, what)
        else:
            await _store_responders(connection, scan_id, what.findings, in_utc(what.date))
    await save_counts(inventory)
    return scan_id


async def _store_resolvers(connection: Connection, scan_id: int, what: Import) -> None:
    await cover(connection, scan_id, {what.port: what.coverage()})
    await named_queries().note_import_optouts(connection, scan_id=scan_id)
    # In an order of their own, so that a tie between two rows does not depend on that of the files.
    records = sorted(what.findings.records.items(), key=lambda item: item[0][2])
    try:
        await add_records(connection, scan_id, [record for _, record in records])
        await named_queries().check_imported_records(connection, scan_id=scan_id)
    except asyncpg.DataError as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{what.source}: a record is not as `verify` writes it: {reason}") from None
    await fill_locations(connection, what.findings.places, week_of(what.date), scan_id)


async def _store_responders(connection: Connection, scan_id: int, findings: Findings, when: datetime) -> None:
    rows = [
        (scan_id, 0, ip, port, storable(probe), storable(reply), storable(versions), when)
        for (ip, port, probe), (reply, versions) in findings.responders.items()
    ]
    await add_responders(connection, rows)
    if names := findings.names:
        ips, ports = zip(*names, strict=True)
        await named_queries().add_imported_names(
            connection, scan_id=scan_id, ips=ips, ports=ports, names=storable(list(names.values()))
        )
