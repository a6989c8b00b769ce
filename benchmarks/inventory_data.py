"""Fills an inventory with years of weekly scans, for the inventory's benchmark."""

from datetime import UTC, date, datetime, timedelta
from ipaddress import IPv4Address
from typing import Any

from blocklists.addresses import Interval
from blocklists.sets import AddressSet
from doqscan.inventory.connection import Inventory
from doqscan.inventory.scans import create_scan
from doqscan.inventory.writing.domains import add_domains
from scanner.quic import DOQ_PORTS
from verifier.record import OTHER_PROTOCOLS, Certificate, ProtocolResult, Record, Status

FIRST_WEEK = date(2023, 1, 2)
NETWORK = "127.0.0.0/8"
BLOCKLIST_ENTRIES = 100_000

# Host n is a resolver if n is a multiple of 5. Each week the window of hosts moves on by a tenth.
# As on the internet, one operator has 68% of the resolvers. Each other one has four.
_HOSTS = """
CREATE TEMPORARY TABLE hosts ON COMMIT DROP AS
SELECT n, '127.0.0.0'::inet + n::bigint * 2654435761 % 16777216 AS ip, n % 5 = 0 AS is_resolver,
       (ARRAY[784, 8853, 853, 853, 853, 853, 853])[n % 7 + 1] AS port,
       CASE WHEN n / 20 % 25 < 17 THEN 'large' ELSE 'small-' || n / 20 END || '.test' AS operator
FROM generate_series($1::int * $2::int / 10, $1 * $2 / 10 + $2 - 1) AS n
"""
_RESPONDERS = "INSERT INTO responders SELECT $1, 0, ip, port, 'initial', 'initial', '{}', now() FROM hosts"
_VERIFICATIONS = """
INSERT INTO verifications (scan_id, week, seen, imported, ip, port, time, record)
SELECT id, week, started, false, ip, port, started,
       CASE WHEN is_resolver
            THEN jsonb_set($2::jsonb, '{certificate}', $2::jsonb -> 'certificate' || jsonb_build_object(
                     'sha256', md5((n / 20)::text), 'spki_sha256', md5(n::text),
                     'names', ARRAY['dns.' || operator]
                 ))
                 || jsonb_build_object('status', (ARRAY['resolves', 'resolves', 'answered'])[n % 3 + 1])
            ELSE '{"status": "failed", "failure": "no_common_alpn"}'
       END
FROM scans, hosts WHERE id = $1
"""
_RESOLVERS = "SELECT array_agg(host(ip)) FROM hosts WHERE is_resolver"
_LOCATIONS = """
INSERT INTO locations
SELECT week, ip, chr(65 + n % 11) || chr(65 + n % 13), (ARRAY['EU', 'AS', 'NA'])[n % 3 + 1], n % 499, 'AS'
FROM scans, hosts WHERE id = $1 AND is_resolver
"""


def blocklist(week: int) -> AddressSet:
    """Another one for each week, so that none is stored only once."""
    start = int(IPv4Address("127.0.0.0")) + week
    numbers = range(start, start + 160 * BLOCKLIST_ENTRIES, 160)
    return AddressSet.from_intervals(Interval(4, number, number) for number in numbers)


def whole_record() -> dict[str, Any]:
    now = datetime.now(UTC)
    leaf = Certificate(
        sha256="0" * 64, names=("dns.example.test",), issuer="CN=CA", not_after=now, trusted=True
    )
    result = ProtocolResult(port=853, status=Status.RESOLVES, certificate=leaf, tls_version="1.3")
    return Record(
        ip=IPv4Address("127.0.0.1"),
        port=853,
        time=now,
        status=Status.RESOLVES,
        quic_version="v1",
        alpn="doq",
        certificate=leaf,
        protocols=dict.fromkeys(OTHER_PROTOCOLS, result),
    ).to_json()


async def new_scan(inventory: Inventory, week: int, excluded: AddressSet) -> int:
    targets = AddressSet.of(NETWORK)
    return await create_scan(
        inventory,
        vantage="benchmark",
        started=FIRST_WEEK + timedelta(weeks=week),
        settings={},
        seed=week,
        targets=targets,
        coverage=dict.fromkeys(DOQ_PORTS, targets - excluded),
        probes=["initial"],
    )


async def add_week(inventory: Inventory, week: int, responders: int, whole: bool) -> None:
    """A fifth of the responders are resolvers.

    Without `whole`, records hold only the fields that have columns, and the blocklist is the first week's.
    """
    record = whole_record()
    if not whole:
        record = {key: record[key] for key in ("quic_version", "alpn")} | {
            "certificate": {"trusted": True},
            "protocols": {name: {"status": "answered"} for name in OTHER_PROTOCOLS},
        }
    scan_id = await new_scan(inventory, week, blocklist(week if whole else 0))
    async with inventory.pool.acquire() as connection, connection.transaction():
        await connection.execute(_HOSTS, week, responders)
        await connection.execute(_RESPONDERS, scan_id)
        await connection.execute(_VERIFICATIONS, scan_id, record)
        await add_domains(connection, scan_id, await connection.fetchval(_RESOLVERS))
        await connection.execute(_LOCATIONS, scan_id)
        await connection.execute("UPDATE shards SET state = 'finished' WHERE scan_id = $1", scan_id)
