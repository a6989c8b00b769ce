"""Keeps the register of those who asked not to be probed."""

import getpass
import os
import socket
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from blocklists.addresses import Address, format_range
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.inventory.connection import Inventory
from doqscan.inventory.held_optouts import held_optouts
from doqscan.inventory.writing.observations import storable

Range = tuple[Address, Address]

COLUMNS = ("id", "range", "addresses", "note", "contact", "added", "until", "removed", "state")
LOG_COLUMNS = ("time", "action", "id", "range", "actor", "note", "contact", "until")


async def add_optouts(
    inventory: Inventory,
    notes: Mapping[Range, str | None],
    *,
    contact: str | None = None,
    until: datetime | None = None,
    amend: bool = True,
) -> Counter[str]:
    """Enters each range with its note, and counts what that did: "add", "change" or "same".

    A range that is there already takes the new values if `amend` is set, and is left alone otherwise.
    """
    if until is not None and until <= datetime.now(UTC):
        raise InputError(f"--until {until:%Y-%m-%d %H:%M} UTC is in the past, so nothing would be excluded")
    queries = inventory.queries
    async with inventory.pool.acquire() as connection, connection.transaction():
        await queries.lock_optouts(connection)
        await queries.retire_expired_optouts(connection)
        written = queries.add_optouts(
            connection,
            firsts=[first for first, _ in notes],
            lasts=[last for _, last in notes],
            notes=[storable(note) or None for note in notes.values()],
            contact=storable(contact),
            until=until,
            actor=_actor(),
            amend=amend,
        )
        actions = Counter([row["action"] async for row in written])
    actions["same"] = len(notes) - actions.total()
    return actions


async def remove_optouts(inventory: Inventory, ranges: Sequence[Range], note: str | None = None) -> None:
    """Lifts all these entries or none. Each must match in full, so that a slip lifts no neighbour."""
    async with inventory.pool.acquire() as connection, connection.transaction():
        for first, last in dict.fromkeys(ranges):
            if not await inventory.queries.remove_optout(
                connection, first_ip=first, last_ip=last, actor=_actor(), note=storable(note)
            ):
                near = [entry["range"] for entry in await overlapping(inventory, (first, last))]
                hint = f"remove a whole entry: {', '.join(near[:5])}" if near else "see `doqscan optout list`"
                raise InputError(f"no opt-out is exactly {format_range(first, last)}; {hint}")


async def overlapping(inventory: Inventory, ends: Range) -> list[dict[str, Any]]:
    return _with_ranges(await inventory.fetch("optouts_overlapping", first_ip=ends[0], last_ip=ends[1]))


async def list_optouts(inventory: Inventory, ended_too: bool = False) -> list[dict[str, Any]]:
    return _with_ranges(await inventory.fetch("list_optouts", ended_too=ended_too))


async def optout_changes(inventory: Inventory) -> list[dict[str, Any]]:
    return _with_ranges(await inventory.fetch("optout_changes"))


async def opted_out(inventory: Inventory) -> AddressSet:
    async with inventory.pool.acquire() as connection:
        return await held_optouts(connection)


def _with_ranges(rows: Sequence[Any]) -> list[dict[str, Any]]:
    return [
        dict(row)
        | {
            "range": format_range(row["first_ip"], row["last_ip"]),
            "addresses": int(row["last_ip"]) - int(row["first_ip"]) + 1,
        }
        for row in rows
    ]


def _actor() -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return f"{user}@{socket.gethostname()}"
