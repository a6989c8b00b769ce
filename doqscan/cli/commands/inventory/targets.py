"""`doqscan targets`: picks resolvers to measure."""

import logging

import click
from click.core import ParameterSource

from doqscan.cli.base import command, location, run_async
from doqscan.cli.commands.inventory.export import all_option, filter_options
from doqscan.cli.config import FlagOnly
from doqscan.cli.options import Output, bundle, output_options
from doqscan.inventory.reading.export import LINE_FORMATS, write_resolvers
from doqscan.inventory.reading.selection import Resolver
from doqscan.inventory.reading.targets import GROUPS, Criteria, load_target_set, pick_targets, save_target_set
from doqscan.inventory.reading.trends import open_for_reading

log = logging.getLogger(__name__)

_STUDY = Criteria()
_POSITIVE = click.IntRange(1)
_PRINTING = ("saved", "everything", "format", "output")


def _picking_flags() -> list[str]:
    """The flags on the command line that shape a pick."""
    ctx = click.get_current_context()
    typed = (
        p for p in ctx.command.params if ctx.get_parameter_source(str(p.name)) is ParameterSource.COMMANDLINE
    )
    return [p.opts[0] for p in typed if p.expose_value and p.name not in _PRINTING]


@command(
    "targets",
    example="doqscan targets --stable-weeks 4 --count 20 --per continent --max-per-asn 3 --save spring\n"
    "doqscan targets --saved spring --format list",
)
@filter_options(
    status={"default": str(_STUDY.filters.status), "show_default": True},
    dox={"default": _STUDY.filters.dox, "show_default": True},
)
@bundle(
    "criteria",
    Criteria,
    click.option(
        "--stable-weeks",
        type=_POSITIVE,
        default=_STUDY.stable_weeks,
        metavar="N",
        help="Verified in each of the last N scanned weeks.",
    ),
    click.option("--count", type=_POSITIVE, metavar="N", help="How many to pick.  [default: all]"),
    click.option("--per", type=click.Choice(GROUPS), help="Pick --count in each of these."),
    click.option("--max-per-asn", type=_POSITIVE, metavar="N", help="At most N from one AS."),
    click.option("--seed", type=int, default=_STUDY.seed, help="The same seed gives the same pick."),
)
@click.option("--save", cls=FlagOnly, metavar="NAME", help="Store the pick, for `measure --targets NAME`.")
@click.option("--replace", cls=FlagOnly, is_flag=True, help="Let --save replace a set of that name.")
@click.option("--saved", cls=FlagOnly, metavar="NAME", help="Print this stored set instead of picking.")
@all_option
@output_options(*LINE_FORMATS)
def cli(
    criteria: Criteria, save: str | None, replace: bool, saved: str | None, everything: bool, output: Output
) -> None:
    """Pick resolvers to measure.

    By default these are the latest week's resolvers that support all five protocols and resolve, one
    endpoint for each address. Opted-out addresses are left out, of saved sets too.
    """
    if saved is not None and (flags := _picking_flags()):
        raise click.UsageError(f"--saved prints a set as it was picked, so {flags[0]} does not apply")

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
        write_resolvers(
            resolvers, stream, output.format, everything=everything, trusted=criteria.filters.trusted
        )
