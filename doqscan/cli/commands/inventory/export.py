"""`doqscan export`: a week's verified resolvers."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Any, TypeVar

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import DATE, Decorator, Output, bundle, output_options
from doqscan.formats.continents import CONTINENT_OF
from doqscan.formats.places import parse_asn
from doqscan.inventory.reading.export import LINE_FORMATS, Filters, select_resolvers, write_resolvers
from doqscan.inventory.reading.trends import open_for_reading
from verifier.record import PROTOCOLS, Status

_Value = TypeVar("_Value")


def _listed(flag: str, metavar: str, parse: Callable[[str], _Value], help: str) -> Decorator:
    """An option that takes values with commas between them, and may be repeated."""

    def values(ctx: click.Context, option: click.Parameter, given: Sequence[str]) -> list[_Value]:
        return [parse(word.strip()) for words in given for word in words.split(",")]

    return click.option(flag, metavar=f"{metavar},...", multiple=True, callback=values, help=help)


def _country(text: str) -> str:
    if text.upper() not in CONTINENT_OF:
        raise click.BadParameter(f"{text!r} is not an ISO 3166 country code such as DE or GB")
    return text.upper()


def _asn(text: str) -> int:
    if (number := parse_asn(text)) is None:
        raise click.BadParameter(f"{text!r} is not an AS number such as 64500 or AS64500")
    return number


def _filters(
    week: date | None,
    status: str | None,
    port: list[int],
    protocol: list[str],
    dox: bool,
    country: list[str],
    asn: list[int],
    trusted: bool,
) -> Filters:
    return Filters(week, status, port, protocol, dox, country, asn, trusted)


def filter_options(status: dict[str, Any], dox: dict[str, Any]) -> Decorator:
    """Passes `filters`. The arguments hold the defaults, in which commands differ."""
    verified = click.Choice([each.value for each in Status if each is not Status.FAILED])
    return bundle(
        "filters",
        _filters,
        click.option("--week", type=DATE, help="Any day of the week.  [default: the latest]"),
        click.option("--status", type=verified, help="This status or a higher one.", **status),
        _listed("--port", "PORT", click.IntRange(1, 65535), "On one of these ports."),
        _listed(
            "--protocol", "NAME", click.Choice(PROTOCOLS), f"Supports all of these: {', '.join(PROTOCOLS)}."
        ),
        click.option(
            "--dox/--no-dox", help="Whether to require all of DoQ, Do53 (UDP, TCP), DoT and DoH.", **dox
        ),
        _listed("--country", "CODE", _country, "In one of these countries."),
        _listed("--asn", "NUMBER", _asn, "In one of these ASes."),
        click.option("--trusted", is_flag=True, help="Has a trusted certificate."),
    )


@command("export", example="doqscan export --dox --country DE,NL\ndoqscan export --format dnsproxy --trusted")
@filter_options(status={"show_default": "resolves for dnsproxy and stamps"}, dox={"default": False})
@output_options(*LINE_FORMATS)
def cli(filters: Filters, output: Output) -> None:
    """Print the verified resolvers of a week.

    Rows are in order of address and port, and opted-out addresses are left out. `list` is one address a
    line; `dnsproxy` and `stamps` are upstreams for DNS clients.
    """

    async def export() -> None:
        async with open_for_reading(location()) as inventory:
            resolvers = await select_resolvers(inventory, output.format, filters)
        # Opened last, so that Ctrl-C during the query leaves an earlier export as it is.
        with output.open() as stream:
            write_resolvers(resolvers, stream, output.format)

    run_async(export())
