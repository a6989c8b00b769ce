"""`doqscan targets`: picks resolvers to measure."""

import logging
from collections.abc import Sequence
from typing import Any

import click

from doqscan.cli.base import command, location, run_async, typed
from doqscan.cli.config import FlagOnly
from doqscan.cli.export_flags import (
    POSITIVE,
    all_option,
    columns_option,
    filter_options,
    shown_columns,
    stable_option,
)
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.options import Output, output_options
from doqscan.inventory.reading.export import LINE_FORMATS, Export
from doqscan.inventory.reading.selection import Filters, Resolver
from doqscan.inventory.reading.targets import GROUPS, Criteria, load_target_set, pick_targets, save_target_set
from doqscan.inventory.reading.trends import open_for_reading

log = logging.getLogger(__name__)

_flag = flags_of(Criteria, "Picking")
_PRINTING = ("saved", "columns", "everything", "format", "output")


def _picking_flags() -> list[str]:
    """The flags on the command line that shape a pick."""
    flags = click.get_current_context().command.params
    return [p.opts[0] for p in flags if typed(str(p.name)) and p.expose_value and p.name not in _PRINTING]


@command(
    "targets",
    example="doqscan targets --stable-weeks 4 --count 20 --per continent --max-per-asn 3 --save spring\n"
    "doqscan targets --saved spring --format list",
)
@filter_options(
    status={"default": str(Criteria.filters.status), "show_default": True},
    dox={"default": Criteria.filters.dox, "show_default": True},
)
@bundle(
    "picking",
    dict,
    stable_option,
    _flag("--count", "N", "How many to pick.  [default: all]", type=POSITIVE),
    _flag("--per", None, "Pick --count in each of these.", type=click.Choice(GROUPS)),
    _flag("--max-per-asn", "N", "At most N from one AS.", type=POSITIVE),
    _flag("--seed", "N", "The same seed gives the same pick."),
)
@click.option("--save", cls=FlagOnly, metavar="NAME", help="Store the pick, for `measure --targets NAME`.")
@click.option("--replace", cls=FlagOnly, is_flag=True, help="Let --save replace a set of that name.")
@click.option("--saved", cls=FlagOnly, metavar="NAME", help="Print this stored set instead of picking.")
@columns_option
@all_option
@output_options(*LINE_FORMATS)
def cli(
    filters: Filters,
    picking: dict[str, Any],
    save: str | None,
    replace: bool,
    saved: str | None,
    columns: Sequence[str] | None,
    everything: bool,
    output: Output,
) -> None:
    """Pick resolvers to measure.

    By default these are the latest week's resolvers that support all five protocols and resolve, one
    endpoint for each address. Opted-out addresses are left out, of saved sets too.
    """
    if saved is not None and (flags := _picking_flags()):
        raise click.UsageError(f"--saved prints a set as it was picked, so {flags[0]} does not apply")
    criteria = Criteria(filters, **picking)
    columns = shown_columns(columns, output)
    export = Export(output.format, Filters(trusted=filters.trusted), everything, columns=columns)

    async def targets() -> list[Resolver]:
        async with open_for_reading(location()) as inventory:
            if saved is not None:
                return await load_target_set(inventory, saved)
            picked = await pick_targets(inventory, criteria)
            if save is not None:
                await save_target_set(inventory, save, picked, criteria, replace)
                log.info("saved %d targets as %r", len(picked.resolvers), save)
            return picked.resolvers

    resolvers = run_async(targets())
    with output.open() as stream:
        export.write_usable(resolvers, stream)
