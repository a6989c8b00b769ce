"""The conditions that look beyond a resolver's own row: earlier weeks, names, times and its operator."""

import logging
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Collection, Hashable, Mapping, Sequence

from blocklists.addresses import Address, first_few
from doqscan.formats import upstreams
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.selection import Resolver, Selection
from scanner.quic import STANDARD_PORT

log = logging.getLogger(__name__)


# Gives the addresses of each name.
LookUp = Callable[[Collection[str]], Awaitable[Mapping[str, Sequence[Address]]]]
# What a row prints. Rows that print the same are one entry of a list.
Entry = Callable[[Resolver], Hashable]


def host_of(row: Resolver) -> str | None:
    """The name under which clients are given this resolver."""
    record = row["client"]
    return upstreams.host_name(record["server_name"], record["valid_for_name"], record["names"])


async def keep_stable(inventory: Inventory, selection: Selection, count: int) -> None:
    if count == 1:
        return
    weeks = [week for (week,) in await inventory.fetch("trusted_weeks", week=selection.week)][-count:]
    if len(weeks) < count:
        selection.keep(f"--stable-weeks {count}, with only {len(weeks)} scanned,", lambda row: False)
        return
    stable = {ip for (ip,) in await inventory.fetch("verified_in_all_weeks", weeks=weeks)}
    selection.keep(f"--stable-weeks {count}", lambda row: row["ip"] in stable)


async def keep_reachable_by_name(selection: Selection, look_up: LookUp, unfit: Sequence[Resolver]) -> None:
    """A name must lead to an address that is listed under it with that port, and to none that is `unfit`."""
    shunned = selection.liars | {row["ip"] for row in unfit}
    listed = defaultdict(set)
    for row in selection.resolvers:
        if name := host_of(row):
            listed[name, row["port"]].add(row["ip"])
    leads = await look_up(sorted({name for name, _ in listed}))
    astray = {
        (name, port)
        for (name, port), addresses in listed.items()
        if addresses.isdisjoint(leads[name]) or not shunned.isdisjoint(leads[name])
    }
    selection.keep("--check-names", lambda row: (host_of(row), row["port"]) not in astray)
    if names := sorted({name for name, _ in astray}):
        log.warning("left out the names that lead nowhere, or elsewhere: %s", first_few(names, 5))


async def keep_best(
    inventory: Inventory, selection: Selection, entry: Entry, per_operator: int | None, fastest: int | None
) -> None:
    """One endpoint of each address. Without times, those known longest win, which keeps a list steady."""
    if fastest:
        medians = dict(map(tuple, await inventory.fetch("latest_doq_medians")))
        lack = "a DoQ time in the latest campaign" if medians else "a DoQ time (run `doqscan measure`)"
        selection.keep(lack, lambda row: row["ip"] in medians)
        ranked = sorted(
            selection.resolvers, key=lambda row: (medians[row["ip"]], row["port"] != STANDARD_PORT)
        )
        selection.resolvers = ranked
    else:
        ranked = sorted(
            selection.resolvers, key=lambda row: (row["first_seen"], row["port"] != STANDARD_PORT)
        )

    standard = {row["ip"] for row in ranked if row["port"] == STANDARD_PORT}
    chosen: dict[Address, Resolver] = {}
    entries = set()
    of_operator: Counter[str] = Counter()
    for row in ranked:
        if row["ip"] in chosen or (row["ip"] in standard and row["port"] != STANDARD_PORT):
            continue
        if entry(row) not in entries:
            if row["operator"] and of_operator[row["operator"]] == per_operator:
                continue
            entries.add(entry(row))
            of_operator[row["operator"]] += 1
        chosen[row["ip"]] = row
    selection.keep(f"--max-per-operator {per_operator}", lambda row: chosen.get(row["ip"]) is row)
    if fastest:
        first = set(list(dict.fromkeys(map(entry, selection.resolvers)))[:fastest])
        selection.keep(f"--fastest {fastest}", lambda row: entry(row) in first)
