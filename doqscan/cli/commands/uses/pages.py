"""The `pages` command."""

import logging
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import click

from blocklists.errors import InputError
from doqscan.campaigns.pages.kind import PagePlan, Pages
from doqscan.campaigns.pages.load import COLUMNS
from doqscan.campaigns.pages.programs import find_programs
from doqscan.campaigns.pages.settings import MAX_PAGES, PageSettings, page_url
from doqscan.campaigns.pages.summary import Summary
from doqscan.cli import campaign
from doqscan.cli.base import command, run_async
from doqscan.cli.column import given_column
from doqscan.cli.config import FlagOnly
from doqscan.cli.endpoints import EndpointInput
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.messages import counted, warn_of_refusals
from doqscan.cli.options import DURATION, FILE, PORTS, gate_options, output_options
from doqscan.formats.rankings import read_ranking
from scanner.quic import DOQ_PORTS

log = logging.getLogger(__name__)

_flag = flags_of(PageSettings, "Method")
_method_options = bundle(
    "method",
    dict,
    _flag("--loads", "N", "Timed loads of each page, resolver and protocol in a round."),
    _flag("--timeout deadline", "DURATION", "A load that takes longer has failed.", type=DURATION),
    *campaign.CAMPAIGN_FLAGS,
)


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
@campaign.targets_option
@click.option(
    "--resolver",
    "resolvers",
    cls=FlagOnly,
    multiple=True,
    metavar="ADDRESS[:PORT]",
    help="A resolver to load the pages through, with its port of DoQ. Repeatable.",
)
@click.option(
    "--resolver-file",
    cls=FlagOnly,
    type=FILE,
    multiple=True,
    help="Resolvers from a list, an export, a document or a configuration.",
)
@click.option(
    "-p",
    "--ports",
    type=PORTS,
    default=",".join(map(str, DOQ_PORTS)),
    show_default=True,
    help="Where to look for DoQ at a resolver without a port.",
)
@campaign.browser_option
@click.option("--ca-file", type=FILE, help="Roots in PEM that the browser is to trust beside its own.")
@_method_options
@campaign.order_options
@gate_options
@output_options()
def cli(
    urls: Sequence[str],
    file: str | None,
    top: int | None,
    saved: str | None,
    resolvers: Sequence[str],
    resolver_file: Sequence[str],
    ports: Sequence[int],
    browser: str | None,
    ca_file: str | None,
    method: Mapping[str, Any],
    orders: campaign.Orders,
    **rest: Any,
) -> None:
    """Time page loads in Chromium over each DNS protocol.

    The loads go to the inventory. It prints the medians of each page and protocol, or with --format jsonl
    each load.
    """
    if orders.cancel is not None:
        if urls or file or resolvers or resolver_file or saved:
            raise InputError("--cancel takes no pages and no resolvers")
        run_async(campaign.cancel_running(orders.cancel, orders.dry_run))
        return
    if not urls and file is None:
        raise InputError("give the pages to load: URLs, or -i FILE")
    if bool(resolvers or resolver_file) == (saved is not None):
        raise InputError("give one of these: --targets NAME, or --resolver ADDRESS or --resolver-file FILE")
    orders.check_vantages()
    listed = [] if file is None else read_ranking(file, top or MAX_PAGES + 1, page_url, given_column())
    settings = PageSettings(pages=(*urls, *listed), **method)
    if orders.dry_run and not orders.distribute:
        warn_of_refusals([lambda: find_programs(browser, ca_file)])
    kind = Pages(None if orders.distribute or orders.dry_run else find_programs(browser, ca_file))
    given = EndpointInput(resolvers, resolver_file, ports, by_column=False)
    source = campaign.given_in(given) if saved is None else saved
    run_async(campaign.run_campaign(kind, source, settings, _Display, orders, **rest))


class _Display(campaign.Display):
    unit, columns = "load", COLUMNS
    summary: Summary

    def __init__(self, plan: PagePlan, settings: PageSettings, _proxies: int) -> None:
        self.summary, self.steps = Summary(settings.pages), plan.loads
        self.announcement = (
            f"{counted(plan.pages, 'page')}, {counted(plan.addresses, 'resolver')}, "
            f"{counted(plan.rounds, 'round')} ({settings.method}): {counted(plan.loads, 'timed load')}, "
            f"in about {timedelta(seconds=round(plan.seconds))}"
        )

    def remark(self, campaign_id: int) -> None:
        total = self.summary
        log.info(f"campaign {campaign_id}: {counted(total.loads, 'load')}, {total.failures.total():,} failed")
        for cause, count in total.failures.most_common():
            first = total.examples[cause]
            log.warning(f"{count:,} with {cause}, such as {first.url} over {first.protocol}: {first.detail}")
