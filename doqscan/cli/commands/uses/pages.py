"""The `pages` command."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import asdict
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.cli.base import command, location, progress, run_async
from doqscan.cli.campaign import (
    browser_option,
    cancel_option,
    cancel_running,
    distribute_option,
    print_now,
    read_targets,
    setting_option,
    shared_settings,
    show_distributed,
    targets_option,
    vantage_points,
    vantages_option,
)
from doqscan.cli.config import FlagOnly
from doqscan.cli.endpoints import EndpointInput
from doqscan.cli.messages import counted
from doqscan.cli.options import DURATION, FILE, PORTS, Output, gate_options, output_options
from doqscan.exclusions.accounts import warn_of_exclusions
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.formats.rankings import read_ranking
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.pages import load, summary
from doqscan.pages.plan import Plan, make_plan
from doqscan.pages.programs import Programs, find_programs
from doqscan.pages.settings import MAX_PAGES, PageSettings, page_url
from scanner.quic import DOQ_PORTS

if TYPE_CHECKING:
    from doqscan.measure.campaigns import Campaign

log = logging.getLogger(__name__)


@command(
    "pages",
    example="""
    doqscan pages https://example.org/ --resolver 192.0.2.53
    doqscan pages -i tranco.csv --top 10 --targets study --distribute --vantage eu --vantage asia
    """,
)
@click.argument("urls", nargs=-1, metavar="[URL]...")
@click.option("-i", "--input", "file", cls=FlagOnly, type=FILE, help="Pages from a list or a Tranco file.")
@click.option("--top", type=click.IntRange(1, MAX_PAGES), metavar="N", help="Only the first N of that file.")
@targets_option
@click.option(
    "--resolver",
    "resolvers",
    cls=FlagOnly,
    multiple=True,
    metavar="ADDRESS[:PORT]",
    help="A resolver to load the pages through, with its port of DoQ. Repeatable.",
)
@click.option(
    "-p",
    "--ports",
    type=PORTS,
    default=",".join(map(str, DOQ_PORTS)),
    show_default=True,
    help="Where to look for DoQ at a resolver without a port.",
)
@setting_option(PageSettings, "--loads", "N", "Timed loads of each page, resolver and protocol.")
@click.option(
    "--timeout",
    type=DURATION,
    default=f"{PageSettings.deadline:g}s",
    show_default=True,
    help="A load that takes longer has failed.",
)
@shared_settings
@browser_option
@click.option("--ca-file", type=FILE, help="Roots in PEM that the browser is to trust beside its own.")
@vantages_option
@distribute_option
@cancel_option
@click.option("--samples", is_flag=True, help="Print each load in any format, and not only in jsonl.")
@click.option("--dry-run", is_flag=True, help="Print the plan and send nothing.")
@gate_options
@output_options()
def cli(
    urls: Sequence[str],
    file: str | None,
    top: int | None,
    saved: str | None,
    resolvers: Sequence[str],
    ports: Sequence[int],
    loads: int,
    timeout: float,
    shared: Mapping[str, Any],
    browser: str | None,
    ca_file: str | None,
    vantage: Sequence[str],
    distribute: bool,
    cancel: int | None,
    **rest: Any,
) -> None:
    """Time page loads in Chromium over each DNS protocol.

    The loads go to the inventory. It prints the medians of each page and protocol, or with --format jsonl
    each load.
    """
    if cancel is not None:
        if urls or file or resolvers or saved:
            raise InputError("--cancel takes no pages and no resolvers")
        run_async(cancel_running(cancel, rest["dry_run"]))
        return
    if not urls and file is None:
        raise InputError("give the pages to load: URLs, or -i FILE")
    if bool(resolvers) == (saved is not None):
        raise InputError("give one of these: --targets NAME, or --resolver ADDRESS")
    vantages = vantage_points(vantage, distribute)
    listed = [] if file is None else read_ranking(file, top or MAX_PAGES + 1, page_url)
    settings = PageSettings(pages=(*urls, *listed), loads=loads, deadline=timeout, **shared)
    programs = None if distribute or rest["dry_run"] else find_programs(browser, ca_file)
    source = EndpointInput(resolvers, (), ports) if saved is None else saved
    run_async(_run(source, settings, vantages, programs, **rest))


async def _run(
    source: str | EndpointInput,
    settings: PageSettings,
    vantages: Sequence[str],
    programs: Programs | None,
    samples: bool,
    dry_run: bool,
    gate_settings: GateSettings,
    output: Output,
) -> None:
    """Without `programs`, workers load the pages."""
    # These bring in aioquic, which `--help` should not wait for.
    from doqscan.measure.campaigns import create_campaign
    from doqscan.pages.campaigns import share_exclusions

    if not programs and not dry_run:
        from doqscan.jobs.cluster.campaign import start_campaign  # fails early without the extra `cluster`
    gate = gate_settings.build(location())
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(opened(gate))
        if isinstance(source, EndpointInput):
            await source.check(gate, contact=False)
        inventory, targets = await read_targets(stack, source, settings)
        plan = make_plan(targets, settings, gate)
        if plan.excluded:
            warn_of_exclusions(gate, (target.ip for target in targets))
        if dry_run:
            with output.table(list(asdict(plan))) as table:
                table.write(asdict(plan))
            return
        _show_plan(plan, settings)
        gate.require_contact(plan.public)
        if not plan.loads:
            return
        inventory = inventory or await stack.enter_async_context(open_inventory(location()))
        name = source if isinstance(source, str) else None
        campaign = await create_campaign(inventory, targets, settings, gate, vantages, name)
        if programs:
            await _load(
                inventory, campaign, gate, programs, plan, output, samples or output.format == "jsonl"
            )
        else:
            await share_exclusions(inventory, campaign.id, gate)
            await start_campaign(inventory, campaign)
            show_distributed(campaign, output)


def _show_plan(plan: Plan, settings: PageSettings) -> None:
    log.info(
        f"{counted(plan.pages, 'page')}, {counted(plan.addresses, 'resolver')}, "
        f"{counted(plan.rounds, 'round')} ({settings.method}): {counted(plan.loads, 'timed load')}, "
        f"in about {timedelta(seconds=round(plan.seconds))}",
        extra={"fields": asdict(plan)},
    )


async def _load(
    inventory: Inventory,
    campaign: Campaign[PageSettings],
    gate: Gate,
    programs: Programs,
    plan: Plan,
    output: Output,
    each_load: bool,
) -> None:
    from doqscan.measure.campaigns import Cancelled
    from doqscan.pages.campaigns import loading

    total = summary.Summary(campaign.settings.pages)
    with (
        output.table(load.COLUMNS if each_load else summary.COLUMNS) as table,
        progress(plan.loads, unit="load", desc="loading") as bar,
    ):

        def emit(loaded: load.Load) -> None:
            total.add(loaded)
            bar.update()
            if each_load:
                print_now(table, output, [loaded.to_json()])

        try:
            async with loading(inventory, campaign, gate, campaign.vantages[0], programs, emit) as loads:
                await loads.run()
        except Cancelled as cancelled:
            log.warning("%s", cancelled)
        finally:
            bar.close()
            for row in () if each_load else total.rows():
                table.write(row)
            _remark(total, campaign.id)
    if loads.local_errors and not total.loads:
        raise DoqscanError("no resolver could be asked from this machine")


def _remark(total: summary.Summary, campaign_id: int) -> None:
    log.info(f"campaign {campaign_id}: {counted(total.loads, 'load')}, {total.failures.total():,} failed")
    for cause, count in total.failures.most_common():
        first = total.examples[cause]
        log.warning(f"{count:,} with {cause}, such as {first.url} over {first.protocol}: {first.detail}")
