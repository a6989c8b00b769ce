"""The `measure` command."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from blocklists.errors import InputError
from doqscan.campaigns.queries.kind import MeasurePlan, Queries
from doqscan.campaigns.queries.sample import COLUMNS
from doqscan.campaigns.queries.settings import MODES, MeasureSettings
from doqscan.campaigns.queries.summary import Summary
from doqscan.cli import campaign
from doqscan.cli.base import command, run_async, typed
from doqscan.cli.endpoints import EndpointInput, endpoint_options, resolver_option
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.messages import counted
from doqscan.cli.options import FILE, gate_options, output_options
from verifier.record import Endpoint

log = logging.getLogger(__name__)

_MUCH_DISTURBED = 0.2

_flag = flags_of(MeasureSettings, "Method")
_measure_options = bundle(
    "settings",
    MeasureSettings,
    _flag(
        "--query queries",
        "NAME",
        "The name whose A record is asked for. Repeatable with --mode reused.",
        multiple=True,
    ),
    _flag(
        "--mode",
        None,
        "What the timed connection takes over from the first.",
        type=click.Choice(MODES, case_sensitive=False),
    ),
    _flag("--batch", "N", "Queries on each connection, with --mode reused."),
    _flag("--cache-miss", "ZONE", "Ask for a new name under this zone of yours each time."),
    _flag("--timeout", "SECONDS", "From a connection's first packet to its answer, then for each query."),
    _flag("--concurrency", "N", "The most resolvers that are measured at a time."),
    _flag("--max-lag", "MS", "A sample that our own delays may have lengthened by more is disturbed."),
    *campaign.CAMPAIGN_FLAGS,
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
@campaign.targets_option
@endpoint_options(
    "Addresses from a list or an export.",
    "Where to look for DoQ at an address without a port. One that answers is measured.",
)
@resolver_option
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
@click.option("--per-resolver", is_flag=True, help="Print the medians of each resolver and protocol.")
@_measure_options
@campaign.order_options
@gate_options
@output_options()
def cli(
    addresses: Sequence[str],
    saved: str | None,
    files: Sequence[str],
    ports: Sequence[int],
    resolver: Endpoint | None,
    via: Sequence[str],
    via_file: Sequence[str],
    per_resolver: bool,
    settings: MeasureSettings,
    orders: campaign.Orders,
    **rest: Any,
) -> None:
    """Time single queries over DoQ, Do53, DoT and DoH.

    A TARGET is an address, ip:port with the port of DoQ, a block, a range, a host name, quic://HOST[:PORT]
    or an sdns:// stamp. The samples go to the inventory. It prints the medians of each protocol, or with
    --format jsonl each sample.
    """
    if [bool(addresses or files), saved is not None, orders.cancel is not None].count(True) != 1:
        raise InputError("give one of these: --targets NAME, addresses or -i FILE, or --cancel ID")
    if orders.cancel is not None:
        run_async(campaign.cancel_running(orders.cancel, orders.dry_run))
        return
    source = campaign.given_in(EndpointInput(addresses, files, ports, resolver)) if saved is None else saved
    if per_resolver and (orders.samples or orders.distribute):
        raise InputError("--per-resolver prints medians, which --samples and --distribute do not")
    if not via and not via_file:
        orders.check_vantages()
    kind = _through_proxies(via, via_file, resolver, orders) if via or via_file else Queries()
    run_async(campaign.run_campaign(kind, source, settings, partial(_Display, per_resolver), orders, **rest))


def _through_proxies(
    urls: Sequence[str], files: Sequence[str], resolver: Endpoint | None, orders: campaign.Orders
) -> Queries:
    from doqscan.campaigns.queries.proxies.kind import ThroughProxies
    from doqscan.campaigns.queries.proxies.listing import read_proxies

    if orders.distribute:
        raise InputError("--distribute takes no proxy: workers read the inventory, which keeps no password")
    # A vantage name from the environment or the configuration is this machine's, and no proxy's.
    return ThroughProxies(read_proxies(urls, files, orders.vantage if typed("vantage") else ()), resolver)


class _Display(campaign.Display):
    unit, columns = "measurement", COLUMNS
    summary: Summary

    def __init__(
        self, per_resolver: bool, plan: MeasurePlan, settings: MeasureSettings, proxies: int
    ) -> None:
        self.prefers_summary = per_resolver
        self._settings, self.summary, self.steps = (
            settings,
            Summary(settings, per_resolver),
            plan.measurements,
        )
        through = f" through {counted(proxies, 'proxy', 'proxies')}" if proxies else ""
        self.announcement = (
            f"{counted(plan.addresses, 'resolver')}{through}, {counted(plan.rounds, 'round')} "
            f"({settings.method}): {counted(plan.measurements, 'measurement')} with {plan.queries:,} queries"
        )

    def remark(self, campaign_id: int) -> None:
        total, failed, other, disturbed = map(
            self.summary.count, ("samples", "failed", "other_rcode", "disturbed")
        )
        log.info(
            f"campaign {campaign_id}: {counted(total, 'sample')}, {failed:,} failed, {disturbed:,} disturbed"
        )
        if other and other + failed == total:
            advice = (
                "give the zone a wildcard A record" if self._settings.cache_miss else "try another --query"
            )
            log.warning("no answer was NOERROR, and only those are summed up; %s", advice)
        if disturbed > _MUCH_DISTURBED * total:
            log.warning(
                "many estimates are disturbed; see leg_spread_ms for the proxy, and lag_ms for this machine"
                if self._settings.proxied
                else "this machine was too busy to time many of the samples; see lag_ms, and --max-lag"
            )
