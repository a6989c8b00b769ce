"""Reads who came, went, moved or changed between two weeks, and the history of an address or a name."""

import logging
from collections.abc import AsyncIterator
from datetime import date
from typing import Any

from blocklists.addresses import Address
from blocklists.errors import InputError
from doqscan.formats.servers import parse_server
from doqscan.inventory.connection import Inventory
from doqscan.inventory.weeks import week_of

log = logging.getLogger(__name__)

CHANGE_COLUMNS = ("ip", "change", "operator", "detail")
HISTORY_COLUMNS = (
    *("week", "ip", "port", "state", "status", "quic_version", "alpn"),
    *("do53_udp", "do53_tcp", "dot", "doh", "doh3", "trusted", "honest", "operator"),
)
_ADDRESSES_AT_ONCE = 100  # each has a row for every week


async def read_changes(
    inventory: Inventory, week: date | None = None, since: date | None = None
) -> list[dict[str, Any]]:
    """By default of the latest week, since the one that its churn is counted against."""
    weeks = {row["week"]: row for row in await inventory.fetch("compared_weeks")}
    if not weeks:
        return []
    week = week_of(week) if week else max(weeks)
    for monday in (week, week_of(since or week)):
        if monday not in weeks:
            nearest = min(weeks, key=lambda each: abs(each - monday))
            raise InputError(
                f"no scan looked for resolvers in the week of {monday}; the nearest is {nearest}"
            )
    since = week_of(since) if since else weeks[week]["previous"]
    if since is None:
        log.warning("there is no week before that of %s to compare with, so every resolver appeared", week)
    elif since >= week:
        raise InputError(f"--since must name a week before that of {week}")
    elif not weeks[since]["complete"]:
        log.warning(
            "the week of %s is not complete, so resolvers that it left out count as appeared; "
            "--since names another week",
            since,
        )
    if not weeks[week]["complete"]:
        log.warning("the week of %s is not complete, so changes may be missing", week)
    return [dict(row) for row in await inventory.fetch("changes", since=since, week=week)]


async def read_history(
    inventory: Inventory, who: Address | str, port: int | None = None
) -> AsyncIterator[dict[str, Any]]:
    """The weeks of each endpoint of what `parse_subject` gave, in order of address and port."""
    queries = inventory.queries
    if isinstance(who, str):
        ips = await queries.addresses_named(inventory.pool, name=who)
    elif await queries.is_opted_out(inventory.pool, ip=who):
        log.warning("%s has opted out, so its history is not shown", who)
        return
    else:
        ips = [who]
    found = False
    for start in range(0, len(ips), _ADDRESSES_AT_ONCE):
        for row in await inventory.fetch("history", ips=ips[start : start + _ADDRESSES_AT_ONCE]):
            if port in (None, row["port"]):
                found = True
                yield dict(row)
    if not found:
        log.warning("the inventory has no resolver to show for %s", f"{who}, port {port}" if port else who)


def parse_subject(text: str) -> tuple[Address | str, int | None]:
    """An address or a name, and the port if one is given."""
    text = text.strip()
    if text.lower().startswith("key:") and text[4:].isalnum() and text.isascii():
        return text.lower(), None
    server = parse_server(text.removeprefix("*."))
    if server.ip is not None:
        return server.ip, server.port
    assert server.name is not None
    return "*." * text.startswith("*.") + server.name, server.port
