"""`doqscan export`: a week's verified resolvers."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import click

from blocklists.addresses import Address
from doqscan.cli.base import command, location, run_async, typed
from doqscan.cli.export_flags import export_filters, listing_options, shown_columns
from doqscan.cli.options import Output, allow_reserved_option, blocklist_option, output_options, source_option
from doqscan.inventory.reading.export import LINE_FORMATS, Export
from doqscan.inventory.reading.selection import Filters, Resolver
from doqscan.inventory.reading.trends import open_for_reading


@command(
    "export",
    example="doqscan export --dox --country DE,NL\n"
    "doqscan export --format dnsproxy --trusted --honest --stable-weeks 4 --max-per-operator 3",
)
@export_filters
@listing_options
@click.option(
    "--resolver", metavar="ADDRESS", help="Where --check-names asks.  [default: the system's resolver]"
)
@blocklist_option
@allow_reserved_option
@source_option
@output_options(*LINE_FORMATS)
def cli(
    filters: Filters,
    listing: dict[str, Any],
    resolver: str | None,
    blocklist: Sequence[str],
    allow_reserved: bool,
    source_ip: Sequence[str],
    output: Output,
) -> None:
    """Print the verified resolvers of a week.

    Rows are in order of address and port, and opted-out addresses are left out. `list` is one address a
    line; `dnsproxy` and `stamps` are upstreams for DNS clients. Exclusions and -S are only for --resolver.
    """
    listing["columns"] = shown_columns(listing["columns"], output)
    export = Export(output.format, filters, **listing)
    if not (export.check_names and resolver) and typed("blocklist"):
        raise click.UsageError("-b does not filter an export; it is for --check-names with --resolver")

    async def look_up(names: Collection[str]) -> Mapping[str, Sequence[Address]]:
        # These bring in numpy, which a plain export should not wait for.
        from doqscan.exclusions.gate import opened
        from doqscan.exclusions.settings import GateSettings
        from doqscan.lookup import Names, parse_resolver

        settings = GateSettings(allow_reserved=allow_reserved, blocklists=blocklist, source_ip=source_ip)
        async with opened(settings.build(location())) as gate:
            return await Names(gate, parse_resolver(resolver) if resolver else None).all(names)

    async def select() -> list[Resolver]:
        async with open_for_reading(location()) as inventory:
            return await export.select(inventory, look_up)

    resolvers = run_async(select())
    # Opened last, so that Ctrl-C during the query leaves an earlier export as it is.
    with output.open() as stream:
        export.write(resolvers, stream)
