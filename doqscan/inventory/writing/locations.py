"""Stores where resolvers are, in such a way that what an import said can be taken back."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

from blocklists.addresses import Address
from doqscan.formats.places import Place
from doqscan.inventory.connection import named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.writing.observations import storable

_Key = tuple[date, Address]
_LOCK = b"locations"


async def fill_locations(
    connection: Connection, places: Mapping[Address, Place], week: date | None, scan_id: int | None = None
) -> int:
    """Completes the places of addresses in the weeks that verified them. Returns how many gained a value.

    `scan_id` is the import that they came with, if any.
    """
    queries = named_queries()
    places = {ip: Place(*storable(place)) for ip, place in places.items() if any(place)}
    claims: list[dict[str, Any]] = []
    changed: dict[_Key, Place] = {}
    async with connection.transaction():
        await queries.lock_digest(connection, digest=_LOCK)
        for row in [row async for row in queries.stored_places(connection, ips=list(places), week=week)]:
            key, stored, offered = (row["week"], row["ip"]), _place(row), places[row["ip"]]
            if (place := stored.completed_by(offered)) != stored:
                changed[key] = place
            if scan_id and not row["claimed"] and any(stored):
                claims.append(_row(key, stored))
            if scan_id or (row["claimed"] and key in changed):
                claims.append(_row(key, offered) | {"scan_id": scan_id})
        await _write(connection, changed)
        await queries.add_location_claims(connection, claims=claims)
    return len({ip for _, ip in changed})


async def withdraw_locations(connection: Connection, scan_id: int) -> int:
    """Call before a scan is deleted, in that transaction. Returns how many addresses lose a value."""
    queries = named_queries()
    await queries.lock_digest(connection, digest=_LOCK)
    orphans = {ip async for (ip,) in queries.remove_locations_of_scan(connection, scan_id=scan_id)}
    before: dict[_Key, Place] = {}
    after: dict[_Key, Place] = {}
    async for row in queries.places_claimed_by(connection, scan_id=scan_id):
        key = (row["week"], row["ip"])
        before[key], after[key] = _place(row), _settled(row["other_claims"])
    changed = {key: place for key, place in after.items() if place != before[key]}
    await _write(connection, changed)
    await queries.remove_empty_locations(connection, scan_id=scan_id)
    return len(orphans | {ip for _, ip in changed})


def _settled(claims: Iterable[Mapping[str, Any]]) -> Place:
    place = Place()
    for claim in claims:
        place = place.completed_by(_place(claim))
    return place


async def _write(connection: Connection, places: Mapping[_Key, Place]) -> None:
    if places:
        await named_queries().write_locations(connection, places=[_row(*each) for each in places.items()])


def _place(row: Mapping[str, Any]) -> Place:
    return Place(*(row[name] for name in Place._fields))


def _row(key: _Key, place: Place) -> dict[str, Any]:
    return {"week": str(key[0]), "ip": str(key[1]), **place._asdict()}
