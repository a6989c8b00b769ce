"""Picks measurement targets, and saves and loads named sets of them."""

import hashlib
import json
import logging
from collections import Counter
from dataclasses import asdict, dataclass

from blocklists.errors import InputError
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.selection import Filters, Resolver, Selection
from doqscan.inventory.reading.shortlist import keep_stable
from scanner.quic import STANDARD_PORT
from verifier.record import Status

log = logging.getLogger(__name__)

GROUPS = ("continent", "country", "asn")


@dataclass(frozen=True)
class Criteria:
    """The default is the study's rule: all five protocols, and of those the resolvers that resolve."""

    filters: Filters = Filters(dox=True, status=Status.RESOLVES)  # noqa: RUF009 (it is frozen)
    stable_weeks: int = 1
    count: int | None = None  # in all, or in each group of `per`
    per: str | None = None
    max_per_asn: int | None = None
    seed: int = 0


async def pick_targets(inventory: Inventory, criteria: Criteria) -> Selection:
    """One endpoint for each picked address. Warns, with the reasons, if there are too few."""
    if criteria.per and not criteria.count:
        raise InputError(f"--per {criteria.per} needs --count, the number to pick in each")
    selection = await Selection.of(inventory, criteria.filters, "candidates_of_week")
    if selection.week is None:
        return selection
    await keep_stable(inventory, selection, criteria.stable_weeks)
    if per := criteria.per:
        selection.keep(f"an unknown {per} (see `doqscan enrich`)", lambda row: row[per] is not None)
    if criteria.max_per_asn and (unknown := {row["ip"] for row in selection.resolvers if row["asn"] is None}):
        log.warning(
            "--max-per-asn cannot limit %d addresses of unknown AS; see `doqscan enrich`", len(unknown)
        )
    groups: set[object] = {row[per] for row in selection.resolvers} if per else {None}
    picked = _draw(selection, criteria)
    _warn_if_short(selection, criteria, groups, picked)
    ids = [row["verification_id"] for row in picked.values()]
    records = await inventory.queries.records_of_picked(inventory.pool, ids=ids)
    described = await inventory.fetch("described_targets", records=records)
    selection.resolvers = [dict(row) for row in described if not row["opted_out"]]
    return selection


def _draw(selection: Selection, criteria: Criteria) -> dict[object, Resolver]:
    """Each address draws its own lot, so that others coming and going leave most of a pick as it was."""

    def lot(row: Resolver) -> tuple[bytes, bool]:
        return hashlib.sha256(f"{criteria.seed} {row['ip']}".encode()).digest(), row["port"] != STANDARD_PORT

    picked: dict[object, Resolver] = {}
    capped = set()
    in_group: Counter[object] = Counter()
    in_as: Counter[object] = Counter()
    for row in sorted(selection.resolvers, key=lot):
        group = row[criteria.per] if criteria.per else None
        if row["ip"] in picked or in_group[group] == criteria.count:
            continue
        if row["asn"] is not None and in_as[row["asn"]] == criteria.max_per_asn:
            capped.add(row["ip"])
            continue
        picked[row["ip"]] = row
        in_group[group] += 1
        in_as[row["asn"]] += 1
    selection.keep(f"--max-per-asn {criteria.max_per_asn}", lambda row: row["ip"] not in capped)
    return picked


def _warn_if_short(
    selection: Selection, criteria: Criteria, groups: set[object], picked: dict[object, Resolver]
) -> None:
    sizes = Counter(row[criteria.per] if criteria.per else None for row in picked.values())
    short = sorted((str(group), sizes[group]) for group in groups if sizes[group] < (criteria.count or 1))
    if not picked:
        log.warning("no candidates: %s", selection.account())
    elif short and criteria.per:
        some = ", ".join(f"{group} has {size}" for group, size in short[:10])
        more = f" and {len(short) - 10} more have too few" if len(short) > 10 else ""
        log.warning(
            "too few candidates for %s each (%s%s): %s", criteria.count, some, more, selection.account()
        )
    elif short:
        log.warning("too few candidates, %d of %s: %s", len(picked), criteria.count, selection.account())


async def save_target_set(
    inventory: Inventory, name: str, picked: Selection, criteria: Criteria, replace: bool = False
) -> None:
    """Saving the same endpoints again changes nothing. Others take the name only with `replace`."""
    if not name.strip() or not name.isprintable() or len(name) > 100:
        raise InputError("the name of a target set is 1 to 100 printable characters")
    if not picked.resolvers:
        raise InputError(f"there are no targets to save as {name!r}")
    queries, ids = inventory.queries, [row["verification_id"] for row in picked.resolvers]
    described = json.loads(json.dumps(asdict(criteria), default=str))
    async with inventory.pool.acquire() as connection, connection.transaction():
        if replace:
            await queries.remove_target_set(connection, name=name)
        if await queries.add_target_set(connection, name=name, week=picked.week, criteria=described):
            await queries.add_target_set_members(connection, name=name, ids=ids)
        elif set(await queries.target_set_member_ids(connection, name=name) or ()) != set(ids):
            raise InputError(f"another target set is saved as {name!r}; choose a new name, or add --replace")


async def load_target_set(inventory: Inventory, name: str) -> list[Resolver]:
    """The set's endpoints as they were when it was saved, less those that are opted out now.

    Each has the columns of the view `resolvers`, and its whole verification record as "record".
    """
    names = [saved for (saved,) in await inventory.fetch("target_set_names")]
    if name not in names:
        there = f"there are: {', '.join(names)}" if names else "save one with `doqscan targets --save NAME`"
        raise InputError(f"no target set is saved as {name!r}; {there}")
    records = await inventory.queries.records_of_saved(inventory.pool, name=name)
    members = await inventory.fetch("described_targets", records=records)
    allowed: list[Resolver] = [dict(row) for row in members if not row["opted_out"]]
    if len(allowed) < len(members):
        log.info(
            "left out %d of the %d targets in %r: opted out", len(members) - len(allowed), len(members), name
        )
    return allowed
