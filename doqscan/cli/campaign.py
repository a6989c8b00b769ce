"""What `measure` and `pages` share: a campaign's flags, its resolvers, and how its rows are printed."""

from __future__ import annotations

import logging
import socket
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, nullcontext
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from blocklists.errors import InputError
from doqscan.cli.base import location
from doqscan.cli.config import FlagOnly
from doqscan.cli.endpoints import EndpointInput
from doqscan.cli.options import DURATION, Decorator, Output, bundle
from doqscan.formats.tables import TableWriter
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.targets import load_target_set
from doqscan.measure.settings import CampaignSettings
from doqscan.measure.targets import Target, targets_at, targets_of

if TYPE_CHECKING:
    from doqscan.measure.campaigns import Campaign

log = logging.getLogger(__name__)


def setting_option(
    settings: type[CampaignSettings], flag: str, metavar: str | None, help: str, **more: Any
) -> Decorator:
    """The flag for the field of the same name, with that field's default."""
    default = getattr(settings, flag.removeprefix("--").replace("-", "_"))
    return click.option(flag, metavar=metavar, help=help, default=default, show_default=True, **more)


def _shared(
    protocols: str | None,
    no_0rtt: bool,
    rounds: int,
    every: float,
    seed: int | None,
    sni: str | None,
    do53_port: int,
    dot_port: int,
    doh_port: int,
    doh_path: str,
) -> dict[str, Any]:
    given = dict(locals())
    given["zero_rtt"] = not given.pop("no_0rtt")
    given["protocols"] = None if protocols is None else tuple(protocols.replace(",", " ").split())
    return given


def _option(flag: str, metavar: str | None, help: str, **more: Any) -> Decorator:
    return setting_option(CampaignSettings, flag, metavar, help, **more)


# Passes `shared`, the fields of CampaignSettings, to the `bundle` that it is an option of.
shared_settings = bundle(
    "shared",
    _shared,
    _option("--protocols", "LIST", "By default all six, less those that a saved target is known to lack."),
    click.option("--no-0rtt", is_flag=True, help="Resume DoQ and DoH3 sessions without early data."),
    _option("--rounds", "N", "How often each target is measured."),
    _option("--every", "DURATION", "From the start of a round to the next, such as 2h.", type=DURATION),
    _option("--seed", "N", "Makes the shuffled order repeatable.", type=int),
    _option("--sni", "NAME", "The server name to send."),
    _option("--do53-port", "PORT", "The port of Do53, where verification found none."),
    _option("--dot-port", "PORT", "The same for DoT."),
    _option("--doh-port", "PORT", "The same for DoH and DoH3."),
    _option("--doh-path", "PATH", "The path of DoH and DoH3, where verification found none."),
)
targets_option = click.option(
    "--targets", "saved", cls=FlagOnly, metavar="NAME", help="A set that `targets --save` stored."
)
vantages_option = click.option(
    "--vantage", metavar="NAME", multiple=True, help="Where this is measured from.  [default: host name]"
)
distribute_option = click.option(
    "--distribute", cls=FlagOnly, is_flag=True, help="Leave the rounds to each --vantage's workers."
)
cancel_option = click.option(
    "--cancel", cls=FlagOnly, type=int, metavar="ID", help="Stop a campaign, wherever it runs."
)
browser_option = click.option(
    "--browser", metavar="PATH", help="The Chromium that loads pages.  [default: from PATH]"
)


def vantage_points(given: Sequence[str], distribute: bool) -> Sequence[str]:
    if distribute and not given:
        raise InputError("--distribute needs a --vantage for each place whose workers are to measure")
    if len(given) > 1 and not distribute:
        raise InputError("one machine is one vantage point; add --distribute to use the workers of several")
    return given or [socket.gethostname()]


async def cancel_running(campaign_id: int, dry_run: bool) -> None:
    from doqscan.measure.campaigns import cancel_campaign  # aioquic, which `--help` should not wait for

    if dry_run:
        raise InputError("--cancel has no dry run")
    async with open_inventory(location(), create=False) as inventory:
        await cancel_campaign(inventory, campaign_id)
    log.info("cancelled campaign %d; its samples stay", campaign_id)


async def read_targets(
    stack: AsyncExitStack, source: str | EndpointInput, settings: CampaignSettings
) -> tuple[Inventory | None, list[Target]]:
    """The inventory is opened only for a saved set, so that a dry run creates none."""
    if isinstance(source, str):
        inventory = await stack.enter_async_context(open_inventory(location(), create=False))
        return inventory, targets_of(await load_target_set(inventory, source), settings)
    given = [target async for target in source.targets()]
    names = [(target.ip, target.server_name) for target in given if target.server_name]
    if not (targets := targets_at([target.endpoint for target in given], settings, names)):
        raise InputError("the input has no address to measure")
    return None, targets


def show_distributed(campaign: Campaign[Any], output: Output) -> None:
    log.info("the workers take it from here; the view campaign_overview shows how far they are")
    with output.table(["campaign", "vantage"]) as table:
        for vantage in campaign.vantages:
            table.write({"campaign": campaign.id, "vantage": vantage})


def print_now(table: TableWriter, output: Output, rows: Iterable[Mapping[str, Any]]) -> None:
    """Above the progress bar."""
    with tqdm.external_write_mode() if sys.stdout.isatty() else nullcontext():
        for row in rows:
            table.write(row)
        if output.format != "table":  # held back, to size its columns
            table.flush()
