"""The `optout` commands."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Any, TypeVar

import click

from blocklists.addresses import format_range, parse_address, parse_range
from blocklists.lists import read_entries
from blocklists.sets import AddressSet
from doqscan.cli.base import group, location, run_async
from doqscan.cli.column import column_option
from doqscan.cli.config import FlagOnly
from doqscan.cli.messages import counted
from doqscan.cli.options import FILE, Output, gate_options, output_options, publish_option
from doqscan.exclusions.gate import listed_exclusions
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory import optouts
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.jobs.weekly.withdraw import withdraw_optouts

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

CHECK_COLUMNS = (
    "ip",
    "excluded",
    "by",
    "range",
    "note",
    "last_probed",
    "last_scan",
    "last_reply",
    "last_measured",
)


def _using(work: Callable[[Inventory], Awaitable[_Result]], create: bool = True) -> _Result:
    if create and not location().exists():
        # Scans that run under another user or DOQSCAN_HOME would never see this opt-out.
        log.warning("there was no inventory in %s, so this starts a new one", location().home)

    async def opened() -> _Result:
        async with open_inventory(location(), create) as inventory:
            return await work(inventory)

    return run_async(opened())


def _reading(work: Callable[[Inventory], Awaitable[_Result]]) -> _Result | None:
    return _using(work) if location().exists() else None


async def _withdraw(inventory: Inventory, publish: Path) -> None:
    if publish.is_dir():
        if not await withdraw_optouts(inventory, publish):
            log.info("nothing in %s had to change", publish)
    elif await inventory.queries.has_published(inventory.pool):
        log.warning("there is no folder %s; give --publish, or the next `weekly` cleans its own", publish)


def _end(ctx: click.Context, _: click.Parameter, text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        if len(text) <= len("2026-01-05"):  # the whole of that day
            return datetime.combine(date.fromisoformat(text) + timedelta(days=1), time(), UTC)
        moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise click.BadParameter(f"{text!r} is not a date such as 2030-01-05 or 2030-01-05T12:00Z") from None
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


note_option = click.option("--note", cls=FlagOnly, help="Why, or a ticket number.")
contact_option = click.option("--contact", cls=FlagOnly, help="Who asked. It is never exported.")
until_option = click.option(
    "--until",
    cls=FlagOnly,
    callback=_end,
    metavar="DATE",
    help="The last day, or a time. [default: for good]",
)


@group("optout", example='doqscan optout add 127.53.9.0/24 --note "asked by mail"')
def cli() -> None:
    """Keep the register of ranges that are never probed."""


@cli.command("add", example='doqscan optout add 127.53.9.0/24 --note "ticket 17" --contact noc@example.org')
@click.argument("ranges", metavar="RANGE...", nargs=-1, required=True)
@note_option
@contact_option
@until_option
@publish_option
def add(
    ranges: Sequence[str], note: str | None, contact: str | None, until: datetime | None, publish: Path
) -> None:
    """Stop all packets to a range within 5 s, and take it out of the published lists."""
    notes = {parse_range(text): note for text in ranges}

    async def enter(inventory: Inventory) -> None:
        await optouts.add_optouts(inventory, notes, contact=contact, until=until)
        ending = f" until {until:%Y-%m-%dT%H:%M:%SZ}" if until else ""
        for first, last in notes:
            size = counted(int(last) - int(first) + 1, "address", "addresses")
            log.info("%s (%s) is opted out%s", format_range(first, last), size, ending)
        await _withdraw(inventory, publish)

    _using(enter)


@cli.command("remove", example="doqscan optout remove 127.53.9.0/24")
@click.argument("ranges", metavar="RANGE...", nargs=-1, required=True)
@note_option
def remove(ranges: Sequence[str], note: str | None) -> None:
    """Lift an opt-out. Its history stays."""
    parsed = [parse_range(text) for text in ranges]

    async def lift(inventory: Inventory) -> None:
        await optouts.remove_optouts(inventory, parsed, note)
        for ends in parsed:
            others = [entry["range"] for entry in await optouts.overlapping(inventory, ends)]
            still = f"; still opted out: {', '.join(others[:5])}" if others else ""
            log.info("the opt-out %s is removed%s", format_range(*ends), still)

    _using(lift, create=False)


@cli.command("list", example="doqscan optout list --all")
@click.option(
    "--all", "ended_too", cls=FlagOnly, is_flag=True, help="Also those that were removed or expired."
)
@click.option("--log", "changes", cls=FlagOnly, is_flag=True, help="Every change instead, and who made it.")
@output_options()
def list_(ended_too: bool, changes: bool, output: Output) -> None:
    """Show the opt-outs in force."""
    rows = _reading(optouts.optout_changes if changes else lambda db: optouts.list_optouts(db, ended_too))
    output.write(optouts.LOG_COLUMNS if changes else optouts.COLUMNS, rows or ())
    if not rows:
        log.info("there are no opt-outs; `doqscan optout add RANGE` enters one")


@cli.command("check", example="doqscan optout check 127.53.9.1")
@click.argument("address")
@gate_options
@output_options()
def check(address: str, gate_settings: GateSettings, output: Output) -> None:
    """Say whether an address is excluded, by which entries, and when it was last probed."""
    from doqscan.inventory.probed import last_contact  # the scanner, which `optout add` should not wait for

    ip = parse_address(address)

    async def ask(inventory: Inventory) -> tuple[list[dict[str, Any]], dict[str, Any]]:
        entries = await optouts.overlapping(inventory, (ip, ip))
        contact = await last_contact(inventory, ip)
        return [entry | {"by": f"opt-out {entry['id']}"} for entry in entries], contact

    entries, contact = _reading(ask) or ([], {})
    gate = gate_settings.build(location())
    entries += listed_exclusions(gate, ip)
    with gate:
        excluded = not gate.allows(ip)
    entries = entries or [{"by": "not in the allowlist" if excluded else None}]
    known = contact | {"ip": ip, "excluded": excluded}
    output.write(CHECK_COLUMNS, (dict.fromkeys(CHECK_COLUMNS) | entry | known for entry in entries))


@cli.command("import", example="doqscan optout import optouts.txt")
@click.argument("file", type=FILE)
@note_option
@contact_option
@until_option
@publish_option
@column_option()
def import_(
    file: str,
    column: str | None,
    note: str | None,
    contact: str | None,
    until: datetime | None,
    publish: Path,
) -> None:
    """Enter every range of a list. Comments become notes; one bad line stops it all."""
    notes: dict[optouts.Range, str | None] = {}
    for entry in read_entries(file, excluding=True, column=column):
        ends = entry.interval.addresses()
        notes[ends] = notes.get(ends) or entry.note or note

    async def enter(inventory: Inventory) -> None:
        done = await optouts.add_optouts(inventory, notes, contact=contact, until=until, amend=False)
        log.info("%d added, %d already in the register", done["add"], done["same"])
        await _withdraw(inventory, publish)

    _using(enter)


@cli.command("export", example="doqscan optout export -o blocklist.conf")
@click.option(
    "--ipv6", is_flag=True, help="Also list IPv6 blocks, which ZMap 2 refuses. Otherwise they are comments."
)
@click.option("-o", "--output", type=FILE, help="Write to this file instead of standard output.")
def export(ipv6: bool, output: str | None) -> None:
    """Write the opt-outs as CIDR blocks for ZMap and masscan, without notes or contacts."""
    addresses = _reading(optouts.opted_out) or AddressSet()
    with Output("list", output).open() as stream:
        for network in addresses.networks():
            stream.write(f"{network}\n" if ipv6 or network.version == 4 else f"# {network}\n")
    if addresses.v6.size and not ipv6:
        log.warning("the IPv6 opt-outs are only comments in this list; --ipv6 includes them")
