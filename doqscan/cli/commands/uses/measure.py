"""The `measure` command."""

from __future__ import annotations

import logging
import socket
import sys
from collections.abc import Sequence
from contextlib import AsyncExitStack, nullcontext
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.cli.base import command, location, progress, run_async
from doqscan.cli.config import FlagOnly
from doqscan.cli.endpoints import EndpointInput, endpoint_options
from doqscan.cli.messages import counted
from doqscan.cli.options import DURATION, Output, bundle, gate_options, output_options
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.targets import load_target_set
from doqscan.measure.plan import Plan, make_plan
from doqscan.measure.sample import COLUMNS, Sample
from doqscan.measure.settings import MODES, MeasureSettings
from doqscan.measure.summary import Summary
from doqscan.measure.targets import Target, targets_at, targets_of

if TYPE_CHECKING:
    from doqscan.measure.campaigns import Campaign

log = logging.getLogger(__name__)

_DEFAULTS = MeasureSettings()
_MUCH_DISTURBED = 0.2


def _settings(
    protocols: str | None,
    query: Sequence[str],
    mode: str,
    no_0rtt: bool,
    batch: int,
    cache_miss: str | None,
    rounds: int,
    every: float,
    timeout: float,
    concurrency: int,
    max_lag: float,
    seed: int | None,
    sni: str | None,
    do53_port: int,
    dot_port: int,
    doh_port: int,
    doh_path: str,
) -> MeasureSettings:
    given = dict(locals())
    given |= {"queries": given.pop("query"), "zero_rtt": not given.pop("no_0rtt")}
    given["protocols"] = None if protocols is None else tuple(protocols.replace(",", " ").split())
    return MeasureSettings(**given)


def _option(flag: str, metavar: str | None, help: str, **more: Any) -> Any:
    default = getattr(_DEFAULTS, flag.removeprefix("--").replace("-", "_"))
    return click.option(flag, metavar=metavar, help=help, default=default, show_default=True, **more)


_measure_options = bundle(
    "settings",
    _settings,
    _option("--protocols", "LIST", "By default all six, less those that a saved target is known to lack."),
    click.option(
        "--query",
        metavar="NAME",
        multiple=True,
        default=_DEFAULTS.queries,
        show_default=True,
        help="The name whose A record is asked for. Repeatable with --mode reused.",
    ),
    _option(
        "--mode",
        None,
        "What the timed connection takes over from the first.",
        type=click.Choice(MODES, case_sensitive=False),
    ),
    click.option("--no-0rtt", is_flag=True, help="Resume DoQ and DoH3 sessions without early data."),
    _option("--batch", "N", "Queries on each connection, with --mode reused."),
    _option("--cache-miss", "ZONE", "Ask for a new name under this zone of yours each time."),
    _option("--rounds", "N", "How often each target is measured."),
    _option("--every", "DURATION", "From the start of a round to the next, such as 2h.", type=DURATION),
    _option("--timeout", "SECONDS", "From a connection's first packet to its answer."),
    _option("--concurrency", "N", "The most resolvers that are measured at a time."),
    _option("--max-lag", "MS", "A sample that our own delays may have lengthened by more is disturbed."),
    _option("--seed", "N", "Makes the shuffled order repeatable.", type=int),
    _option("--sni", "NAME", "The server name to send."),
    _option("--do53-port", "PORT", "The port of Do53, where verification found none."),
    _option("--dot-port", "PORT", "The same for DoT."),
    _option("--doh-port", "PORT", "The same for DoH and DoH3."),
    _option("--doh-path", "PATH", "The path of DoH and DoH3, where verification found none."),
)


@command(
    "measure",
    example="""
    doqscan measure 127.0.1.1 --allow-reserved --rounds 10
    doqscan measure --targets study --rounds 84 --every 2h --distribute --vantage eu --vantage asia
    """,
)
@click.argument("addresses", nargs=-1, metavar="[TARGET]...")
@click.option("--targets", "saved", cls=FlagOnly, metavar="NAME", help="A set that `targets --save` stored.")
@endpoint_options(
    "Addresses from a list or an export.",
    "Where to look for DoQ at an address without a port. One that answers is measured.",
)
@_measure_options
@click.option(
    "--vantage", metavar="NAME", multiple=True, help="Where this is measured from.  [default: host name]"
)
@click.option(
    "--distribute", cls=FlagOnly, is_flag=True, help="Leave the rounds to each --vantage's workers."
)
@click.option("--cancel", cls=FlagOnly, type=int, metavar="ID", help="Stop a campaign, wherever it runs.")
@click.option("--samples", is_flag=True, help="Print each sample in any format, and not only in jsonl.")
@click.option("--dry-run", is_flag=True, help="Print the plan and send nothing.")
@gate_options
@output_options()
def cli(
    addresses: Sequence[str],
    saved: str | None,
    files: Sequence[str],
    ports: Sequence[int],
    vantage: Sequence[str],
    distribute: bool,
    cancel: int | None,
    **rest: Any,
) -> None:
    """Time single queries over DoQ, Do53, DoT and DoH.

    A TARGET is an address, ip:port with the port of DoQ, a block or a range. The samples go to the inventory.
    It prints the medians of each protocol, or with --format jsonl each sample.
    """
    if [bool(addresses or files), saved is not None, cancel is not None].count(True) != 1:
        raise InputError("give one of these: --targets NAME, addresses or -i FILE, or --cancel ID")
    if distribute and not vantage:
        raise InputError("--distribute needs a --vantage for each place whose workers are to measure")
    if len(vantage) > 1 and not distribute:
        raise InputError("one machine is one vantage point; add --distribute to use the workers of several")
    if cancel is not None:
        run_async(_cancel(cancel, rest["dry_run"]))
        return
    source = EndpointInput(addresses, files, ports) if saved is None else saved
    run_async(_run(source, vantage or [socket.gethostname()], distribute, **rest))


async def _cancel(campaign_id: int, dry_run: bool) -> None:
    from doqscan.measure.campaigns import cancel_campaign

    if dry_run:
        raise InputError("--cancel has no dry run")
    async with open_inventory(location(), create=False) as inventory:
        await cancel_campaign(inventory, campaign_id)
    log.info("cancelled campaign %d; its samples stay", campaign_id)


async def _run(
    source: str | EndpointInput,
    vantages: Sequence[str],
    distribute: bool,
    settings: MeasureSettings,
    samples: bool,
    dry_run: bool,
    gate_settings: GateSettings,
    output: Output,
) -> None:
    from doqscan.measure.campaigns import create_campaign  # aioquic, which `--help` should not wait for

    if distribute:
        from doqscan.jobs.cluster.campaign import start_campaign  # fails early without the extra `cluster`
    gate = gate_settings.build(location())
    async with AsyncExitStack() as stack:
        inventory, targets = await _read_targets(stack, source, settings)
        plan = make_plan(targets, settings, await stack.enter_async_context(opened(gate)))
        if dry_run:
            with output.table(list(asdict(plan))) as table:
                table.write(asdict(plan))
            return
        _show_plan(plan, settings)
        gate.require_contact(plan.public)
        if not plan.addresses:
            return
        inventory = inventory or await stack.enter_async_context(open_inventory(location()))
        name = source if isinstance(source, str) else None
        campaign = await create_campaign(inventory, targets, settings, gate, vantages, name)
        if distribute:
            await start_campaign(inventory, campaign)
            _show_campaign(campaign, output)
        else:
            await _measure(inventory, campaign, gate, plan, output, samples or output.format == "jsonl")


async def _read_targets(
    stack: AsyncExitStack, source: str | EndpointInput, settings: MeasureSettings
) -> tuple[Inventory | None, list[Target]]:
    if isinstance(source, str):
        inventory = await stack.enter_async_context(open_inventory(location(), create=False))
        return inventory, targets_of(await load_target_set(inventory, source), settings)
    if not (targets := targets_at([endpoint async for endpoint in source.stream()], settings)):
        raise InputError("the input has no address to measure")
    return None, targets


def _show_plan(plan: Plan, settings: MeasureSettings) -> None:
    if plan.excluded:
        log.warning(
            f"{plan.excluded:,} excluded by an opt-out, a list or the reserved ranges (see --allow-reserved)"
        )
    log.info(
        f"{counted(plan.addresses, 'resolver')}, {counted(plan.rounds, 'round')} ({settings.method}): "
        f"{counted(plan.measurements, 'measurement')} with {plan.queries:,} queries",
        extra={"fields": asdict(plan)},
    )


def _show_campaign(campaign: Campaign, output: Output) -> None:
    log.info("the workers take it from here; the view campaign_overview shows how far they are")
    with output.table(["campaign", "vantage"]) as table:
        for vantage in campaign.vantages:
            table.write({"campaign": campaign.id, "vantage": vantage})


async def _measure(
    inventory: Inventory, campaign: Campaign, gate: Gate, plan: Plan, output: Output, each_sample: bool
) -> None:
    from doqscan.measure.campaigns import Cancelled, measuring

    summary = Summary(campaign.settings)
    with (
        output.table(COLUMNS if each_sample else summary.columns) as table,
        progress(plan.measurements, unit="measurement", desc="measuring") as bar,
    ):

        def emit(samples: Sequence[Sample]) -> None:
            summary.add(samples)
            bar.update()
            if each_sample:
                with tqdm.external_write_mode() if sys.stdout.isatty() else nullcontext():
                    for sample in samples:
                        table.write(sample.to_json())
                    if output.format != "table":  # held back, to size its columns
                        table.flush()

        try:
            async with measuring(inventory, campaign, gate, campaign.vantages[0], emit) as measurement:
                await measurement.run()
        except Cancelled as cancelled:
            log.warning("%s", cancelled)
        finally:
            bar.close()
            for row in () if each_sample else summary.rows():
                table.write(row)
            _remark(summary, campaign)
    if measurement.local_errors and not summary.count("samples"):
        raise DoqscanError("nothing could be measured from this machine")


def _remark(summary: Summary, campaign: Campaign) -> None:
    samples, failed, other, disturbed = map(summary.count, ("samples", "failed", "other_rcode", "disturbed"))
    log.info(
        f"campaign {campaign.id}: {counted(samples, 'sample')}, {failed:,} failed, {disturbed:,} disturbed"
    )
    if other and other + failed == samples:
        advice = (
            "give the zone a wildcard A record" if campaign.settings.cache_miss else "try another --query"
        )
        log.warning("no answer was NOERROR, and only those are summed up; %s", advice)
    if disturbed > _MUCH_DISTURBED * samples:
        log.warning("this machine was too busy to time many of the samples; see lag_ms, and --max-lag")
