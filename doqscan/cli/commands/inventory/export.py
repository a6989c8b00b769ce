"""`doqscan export`: a week's verified resolvers."""

from typing import Any

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import DATE, Decorator, Output, bundle, output_options
from doqscan.inventory.reading.export import LINE_FORMATS, Filters, select_resolvers, write_resolvers
from doqscan.inventory.reading.options import STATUSES, read_filters
from doqscan.inventory.reading.trends import open_for_reading
from verifier.record import PROTOCOLS


def _listed(flag: str, metavar: str, help: str) -> Decorator:
    """An option that takes values with commas between them, and may be repeated."""
    return click.option(flag, metavar=f"{metavar},...", multiple=True, help=help)


all_option = click.option(
    "--all",
    "everything",
    is_flag=True,
    help="In dnsproxy and stamps, keep what today's clients cannot talk to.",
)


def filter_options(status: dict[str, Any], dox: dict[str, Any]) -> Decorator:
    """Passes `filters`. The arguments hold the defaults, in which commands differ."""
    return bundle(
        "filters",
        read_filters,
        click.option("--week", type=DATE, help="Any day of the week.  [default: the latest]"),
        click.option("--status", type=click.Choice(STATUSES), help="This status or a higher one.", **status),
        _listed("--port", "PORT", "On one of these ports."),
        _listed("--protocol", "NAME", f"Supports all of these: {', '.join(PROTOCOLS)}."),
        click.option(
            "--dox/--no-dox", help="Whether to require all of DoQ, Do53 (UDP, TCP), DoT and DoH.", **dox
        ),
        _listed("--country", "CODE", "In one of these countries."),
        _listed("--asn", "NUMBER", "In one of these ASes."),
        click.option(
            "--trusted",
            is_flag=True,
            help="Has a trusted certificate, which in dnsproxy and stamps also fits the host.",
        ),
    )


@command("export", example="doqscan export --dox --country DE,NL\ndoqscan export --format dnsproxy --trusted")
@filter_options(status={"show_default": "resolves for dnsproxy and stamps"}, dox={"default": False})
@all_option
@output_options(*LINE_FORMATS)
def cli(filters: Filters, everything: bool, output: Output) -> None:
    """Print the verified resolvers of a week.

    Rows are in order of address and port, and opted-out addresses are left out. `list` is one address a
    line; `dnsproxy` and `stamps` are upstreams for DNS clients.
    """

    async def export() -> None:
        async with open_for_reading(location()) as inventory:
            resolvers = await select_resolvers(inventory, output.format, filters)
        # Opened last, so that Ctrl-C during the query leaves an earlier export as it is.
        with output.open() as stream:
            write_resolvers(resolvers, stream, output.format, everything=everything, trusted=filters.trusted)

    run_async(export())
