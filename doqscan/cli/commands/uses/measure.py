"""The `measure` command."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.cli.base import command, location, progress, run_async, typed
from doqscan.cli.campaign import (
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
from doqscan.cli.endpoints import EndpointInput, endpoint_options, resolver_option
from doqscan.cli.messages import counted
from doqscan.cli.options import FILE, Output, bundle, gate_options, output_options
from doqscan.exclusions.accounts import warn_of_exclusions
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.measure.plan import Plan, make_plan
from doqscan.measure.sample import COLUMNS, Sample
from doqscan.measure.settings import MODES, MeasureSettings
from doqscan.measure.summary import Summary
from verifier.record import Endpoint

if TYPE_CHECKING:
    from doqscan.measure.campaigns import Campaign
    from doqscan.proxies.proxy import Proxy

log = logging.getLogger(__name__)

_MUCH_DISTURBED = 0.2


def _settings(
    shared: Mapping[str, Any],
    query: Sequence[str],
    mode: str,
    batch: int,
    cache_miss: str | None,
    timeout: float,
    concurrency: int,
    max_lag: float,
) -> MeasureSettings:
    given = dict(locals())
    return MeasureSettings(**given.pop("shared"), queries=given.pop("query"), **given)


_option = partial(setting_option, MeasureSettings)
_measure_options = bundle(
    "settings",
    _settings,
    shared_settings,
    click.option(
        "--query",
        metavar="NAME",
        multiple=True,
        default=MeasureSettings.queries,
        show_default=True,
        help="The name whose A record is asked for. Repeatable with --mode reused.",
    ),
    _option(
        "--mode",
        None,
        "What the timed connection takes over from the first.",
        type=click.Choice(MODES, case_sensitive=False),
    ),
    _option("--batch", "N", "Queries on each connection, with --mode reused."),
    _option("--cache-miss", "ZONE", "Ask for a new name under this zone of yours each time."),
    _option("--timeout", "SECONDS", "From a connection's first packet to its answer."),
    _option("--concurrency", "N", "The most resolvers that are measured at a time."),
    _option("--max-lag", "MS", "A sample that our own delays may have lengthened by more is disturbed."),
)


@command(
    "measure",
    example="""
    doqscan measure 127.0.1.1 --allow-reserved --rounds 10
    doqscan measure --targets study --rounds 84 --every 2h --distribute --vantage eu --vantage asia
    doqscan measure --targets study --via-file proxies.txt
    """,
)
@click.argument("addresses", nargs=-1, metavar="[TARGET]...")
@targets_option
@endpoint_options(
    "Addresses from a list or an export.",
    "Where to look for DoQ at an address without a port. One that answers is measured.",
)
@resolver_option
@_measure_options
@vantages_option
@click.option(
    "--via",
    metavar="URL",
    multiple=True,
    help="Estimate the times at a proxy's exit: http:// or socks5://[USER:PASSWORD@]HOST:PORT. Repeatable.",
)
@click.option(
    "--via-file",
    type=FILE,
    multiple=True,
    help="Proxies: on each line a URL, and a vantage name if you like.",
)
@distribute_option
@cancel_option
@click.option("--samples", is_flag=True, help="Print each sample in any format, and not only in jsonl.")
@click.option("--dry-run", is_flag=True, help="Print the plan and send nothing.")
@gate_options
@output_options()
def cli(
    addresses: Sequence[str],
    saved: str | None,
    files: Sequence[str],
    ports: Sequence[int],
    resolver: Endpoint | None,
    vantage: Sequence[str],
    via: Sequence[str],
    via_file: Sequence[str],
    distribute: bool,
    cancel: int | None,
    **rest: Any,
) -> None:
    """Time single queries over DoQ, Do53, DoT and DoH.

    A TARGET is an address, ip:port with the port of DoQ, a block, a range, a host name, quic://HOST[:PORT]
    or an sdns:// stamp. The samples go to the inventory. It prints the medians of each protocol, or with
    --format jsonl each sample.
    """
    if [bool(addresses or files), saved is not None, cancel is not None].count(True) != 1:
        raise InputError("give one of these: --targets NAME, addresses or -i FILE, or --cancel ID")
    if cancel is not None:
        run_async(cancel_running(cancel, rest["dry_run"]))
        return
    source = EndpointInput(addresses, files, ports, resolver) if saved is None else saved
    if via or via_file:
        proxies = _read_proxies(via, via_file, vantage, distribute)
        run_async(_run(source, (), proxies, resolver, distribute, **rest))
    else:
        run_async(_run(source, vantage_points(vantage, distribute), (), resolver, distribute, **rest))


def _read_proxies(
    urls: Sequence[str], files: Sequence[str], vantages: Sequence[str], distribute: bool
) -> list[Proxy]:
    from doqscan.proxies.listing import read_proxies

    if distribute:
        raise InputError("--distribute takes no proxy: workers read the inventory, which keeps no password")
    given = click.get_current_context().params
    if "-" in files and "-" in (*given["files"], *given["blocklist"], *given["allowlist"]):
        raise InputError("only one list can come from standard input")
    # A vantage name from the environment or the configuration is this machine's, and no proxy's.
    return read_proxies(urls, files, vantages if typed("vantage") else ())


async def _run(
    source: str | EndpointInput,
    vantages: Sequence[str],
    proxies: Sequence[Proxy],
    resolver: Endpoint | None,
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
        await stack.enter_async_context(opened(gate))
        if isinstance(source, EndpointInput):
            await source.check(gate, contact=False)
        inventory, targets = await read_targets(stack, source, settings)
        plan = make_plan(targets, settings, gate)
        if plan.excluded:
            warn_of_exclusions(gate, (target.ip for target in targets))
        if proxies:
            from doqscan.proxies.plan import plan_through, usable

            proxies, settings = usable(proxies, targets, gate), replace(settings, proxied=True)
            plan, vantages = plan_through(proxies, targets, settings, gate), [p.vantage for p in proxies]
        if dry_run:
            with output.table(list(asdict(plan))) as table:
                table.write(asdict(plan))
            return
        _show_plan(plan, settings, len(proxies))
        gate.require_contact(plan.public)
        if not plan.addresses:
            return
        inventory = inventory or await stack.enter_async_context(open_inventory(location()))
        name = source if isinstance(source, str) else None
        campaign = await create_campaign(inventory, targets, settings, gate, vantages, name)
        if distribute:
            await start_campaign(inventory, campaign)
            show_distributed(campaign, output)
        else:
            each_sample = samples or output.format == "jsonl"
            await _measure(inventory, campaign, gate, proxies, resolver, plan, output, each_sample)


def _show_plan(plan: Plan, settings: MeasureSettings, proxies: int) -> None:
    through = f" through {counted(proxies, 'proxy', 'proxies')}" if proxies else ""
    log.info(
        f"{counted(plan.addresses, 'resolver')}{through}, {counted(plan.rounds, 'round')} "
        f"({settings.method}): {counted(plan.measurements, 'measurement')} with {plan.queries:,} queries",
        extra={"fields": asdict(plan)},
    )


async def _measure(
    inventory: Inventory,
    campaign: Campaign[MeasureSettings],
    gate: Gate,
    proxies: Sequence[Proxy],
    resolver: Endpoint | None,
    plan: Plan,
    output: Output,
    each_sample: bool,
) -> None:
    from doqscan.measure.campaigns import Cancelled, recording
    from doqscan.measure.rounds import Measurement

    targets, settings = campaign.targets, campaign.settings
    summary = Summary(settings)
    with (
        output.table(COLUMNS if each_sample else summary.columns) as table,
        progress(plan.measurements, unit="measurement", desc="measuring") as bar,
    ):

        def emit(samples: Sequence[Sample]) -> None:
            writer.add(sample.to_json() for sample in samples)
            summary.add(samples)
            bar.update()
            if each_sample:
                print_now(table, output, (sample.to_json() for sample in samples))

        if proxies:
            from doqscan.proxies.rounds import ProxyMeasurement

            measurement: Measurement = ProxyMeasurement(targets, settings, gate, proxies, emit, resolver)
        else:
            measurement = Measurement(targets, settings, gate, campaign.vantages[0], emit)
        try:
            async with recording(inventory, campaign, "samples") as writer:
                await measurement.run()
        except Cancelled as cancelled:
            log.warning("%s", cancelled)
        finally:
            bar.close()
            for row in () if each_sample else summary.rows():
                table.write(row)
            _remark(summary, campaign)
    if measurement.local_errors and not summary.count("samples"):
        raise DoqscanError(
            f"nothing could be measured {'through a proxy' if proxies else 'from this machine'}"
        )


def _remark(summary: Summary, campaign: Campaign[MeasureSettings]) -> None:
    samples, failed, other, disturbed = map(summary.count, ("samples", "failed", "other_rcode", "disturbed"))
    log.info(
        f"campaign {campaign.id}: {counted(samples, 'sample')}, {failed:,} failed, {disturbed:,} disturbed"
    )
    if other and other + failed == samples:
        advice = (
            "give the zone a wildcard A record" if campaign.settings.cache_miss else "try another --query"
        )
        log.warning("no answer was NOERROR, and only those are summed up; %s", advice)
    if disturbed > _MUCH_DISTURBED * samples and campaign.settings.proxied:
        log.warning(
            "many estimates are disturbed; see leg_spread_ms for the proxy, and lag_ms for this machine"
        )
    elif disturbed > _MUCH_DISTURBED * samples:
        log.warning("this machine was too busy to time many of the samples; see lag_ms, and --max-lag")
