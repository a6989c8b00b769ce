"""Writes a week's resolvers in each export format."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import IO

from doqscan.formats import upstreams
from doqscan.formats.tables import TableWriter
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.selection import Filters, Resolver, Selection
from verifier.record import OTHER_PROTOCOLS, Status

__all__ = ["COLUMNS", "LINE_FORMATS", "Filters", "export_resolvers", "select_resolvers", "write_resolvers"]

log = logging.getLogger(__name__)

COLUMNS = (
    *("ip", "port", "status", "quic_version", "alpn", *OTHER_PROTOCOLS, "dox"),
    *("country", "continent", "asn", "first_seen", "last_seen"),
    *("as_name", "certificate", "trusted", "resumption", "zero_rtt", "ddr", "verification_id"),
)
CLIENT_FORMATS = {"dnsproxy": upstreams.dnsproxy, "stamps": upstreams.stamp}
LINE_FORMATS = ("list", *CLIENT_FORMATS)


async def export_resolvers(
    inventory: Inventory, stream: IO[str], format: str, filters: Filters | None = None
) -> int:
    """Writes the resolvers that pass the filters and have not opted out, and returns the number of rows."""
    return write_resolvers(await select_resolvers(inventory, format, filters or Filters()), stream, format)


async def select_resolvers(inventory: Inventory, format: str, filters: Filters) -> list[Resolver]:
    if format in CLIENT_FORMATS:
        filters = replace(filters, status=filters.status or Status.RESOLVES)
    selection = await Selection.of(inventory, filters)
    if selection.removed and not selection.resolvers:
        log.warning("nothing to export: %s", selection.account())
    return selection.resolvers


def write_resolvers(resolvers: Sequence[Resolver], stream: IO[str], format: str) -> int:
    if format in LINE_FORMATS:
        lines = _client_lines(resolvers, format) if format != "list" else [row["ip"] for row in resolvers]
        distinct = dict.fromkeys(lines)
        stream.writelines(f"{line}\n" for line in distinct)
        return len(distinct)
    with TableWriter(stream, format, COLUMNS) as table:
        for row in resolvers:
            table.write(row)
    return len(resolvers)


def _client_lines(resolvers: Sequence[Resolver], format: str) -> list[str]:
    usable = [row for row in resolvers if row["port"]]
    if missing := len(resolvers) - len(usable):
        log.warning("left out %d resolvers that were imported without a port", missing)
    spell = CLIENT_FORMATS[format]
    return [spell(row["ip"], row["port"], upstreams.host_name(*row["naming"])) for row in usable]
