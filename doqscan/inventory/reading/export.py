"""Writes a week's resolvers in each export format."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import IO, TypedDict

from blocklists.addresses import Address
from doqscan.formats import upstreams
from doqscan.formats.tables import TableWriter
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.selection import Filters, Resolver, Selection
from verifier.record import Status

__all__ = [
    "COLUMNS",
    "LINE_FORMATS",
    "Filters",
    "ResolverRow",
    "export_resolvers",
    "select_resolvers",
    "write_resolvers",
]

log = logging.getLogger(__name__)


class ResolverRow(TypedDict):
    """A row of the view `resolvers`. None is "not probed" or "not known"."""

    ip: Address
    port: int | None
    status: str
    quic_version: str | None
    alpn: str | None
    do53_udp: bool | None
    do53_tcp: bool | None
    dot: bool | None
    doh: bool | None
    doh3: bool | None
    dox: bool | None
    country: str | None
    continent: str | None
    asn: int | None
    first_seen: datetime
    last_seen: datetime
    as_name: str | None
    certificate: str | None
    trusted: bool | None
    resumption: bool | None
    zero_rtt: bool | None
    ddr: bool | None
    verification_id: int
    quic_library: str | None
    quic_fingerprint: str | None
    server_name: str | None


COLUMNS = tuple(ResolverRow.__annotations__)
CLIENT_FORMATS = {"dnsproxy": upstreams.dnsproxy, "stamps": upstreams.stamp}
LINE_FORMATS = ("list", *CLIENT_FORMATS)


async def export_resolvers(
    inventory: Inventory,
    stream: IO[str],
    format: str,
    filters: Filters | None = None,
    everything: bool = False,
) -> int:
    """Writes the resolvers that pass the filters and have not opted out, and returns the number of rows."""
    filters = filters or Filters()
    resolvers = await select_resolvers(inventory, format, filters)
    return write_resolvers(resolvers, stream, format, everything=everything, trusted=filters.trusted)


async def select_resolvers(inventory: Inventory, format: str, filters: Filters) -> list[Resolver]:
    if format in CLIENT_FORMATS:
        filters = replace(filters, status=filters.status or Status.RESOLVES)
    selection = await Selection.of(inventory, filters)
    if selection.removed and not selection.resolvers:
        log.warning("nothing to export: %s", selection.account())
    return selection.resolvers


def write_resolvers(
    resolvers: Sequence[Resolver],
    stream: IO[str],
    format: str,
    *,
    everything: bool = False,
    trusted: bool = False,
) -> int:
    """The formats for clients leave out the servers that those cannot talk to, unless `everything` is set.

    With `trusted` they also leave out each line that would fail a client's check of the certificate.
    """
    if format in LINE_FORMATS:
        if format in CLIENT_FORMATS:
            lines = _client_lines(resolvers, format, everything, trusted)
        else:
            lines = [row["ip"] for row in resolvers]
        distinct = dict.fromkeys(lines)
        stream.writelines(f"{line}\n" for line in distinct)
        return len(distinct)
    with TableWriter(stream, format, COLUMNS) as table:
        for row in resolvers:
            table.write(row)
    return len(resolvers)


def _client_lines(resolvers: Sequence[Resolver], format: str, everything: bool, trusted: bool) -> list[str]:
    lines, now = [], datetime.now(UTC)
    unusable: Counter[str] = Counter()  # whatever the flags
    outdated: Counter[str] = Counter()
    for row in resolvers:
        record = row["client"]
        name = upstreams.host_name(record["server_name"], record["valid_for_name"], record["names"])
        if not row["port"]:
            unusable["imported without a port"] += 1
        elif trusted and (why := upstreams.certificate_obstacle(name, record, now)):
            unusable[why] += 1
        elif not everything and (why := upstreams.obstacle(row["quic_version"], row["alpn"], record)):
            outdated[why] += 1
        else:
            lines.append(CLIENT_FORMATS[format](row["ip"], row["port"], name))
    for reasons, advice in ((unusable, ""), (outdated, "; `export --all` keeps them")):
        if reasons:
            told = ", ".join(f"{count:,} {why}" for why, count in reasons.most_common())
            log.warning(
                "%s: left out %s of %s endpoints: %s%s",
                format,
                f"{reasons.total():,}",
                f"{len(resolvers):,}",
                told,
                advice,
            )
    return lines
