"""What `measure` and `pages` share: a campaign's flags, and how its plan and its rows are shown."""

import logging
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import click
from tqdm import tqdm

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.campaigns.kind import Kind, Row
from doqscan.campaigns.running import Run, Source, planned
from doqscan.campaigns.settings import CampaignSettings
from doqscan.campaigns.storage import cancel_campaign
from doqscan.cli.base import location, progress
from doqscan.cli.config import FlagOnly
from doqscan.cli.endpoints import EndpointInput
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.messages import warn_of_refusals
from doqscan.cli.options import DURATION, WORDS, Output
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.database import open_inventory
from verifier.target import Target

log = logging.getLogger(__name__)

_flag = flags_of(CampaignSettings, "Method")
CAMPAIGN_FLAGS = (
    _flag(
        "--protocols",
        "LIST",
        "By default all six, less those that a saved target is known to lack.",
        type=WORDS,
    ),
    _flag("--no-0rtt zero_rtt", None, "Resume DoQ and DoH3 sessions without early data."),
    _flag("--rounds", "N", "How often each target is measured."),
    _flag("--every", "DURATION", "From the start of a round to the next, such as 2h.", type=DURATION),
    _flag("--seed", "N", "Makes the shuffled order repeatable.", type=int),
    _flag("--sni", "NAME", "The server name to send."),
    _flag("--do53-port", "PORT", "The port of Do53, where verification found none."),
    _flag("--dot-port", "PORT", "The same for DoT."),
    _flag("--doh-port", "PORT", "The same for DoH and DoH3."),
    _flag("--doh-path", "PATH", "The path of DoH and DoH3, where verification found none."),
)
targets_option = click.option(
    "--targets", "saved", cls=FlagOnly, metavar="NAME", help="A set that `targets --save` stored."
)
browser_option = click.option(
    "--browser", metavar="PATH", help="The Chromium that loads pages.  [default: from PATH]"
)


@dataclass(frozen=True)
class Orders:
    """What is to be done with a campaign."""

    vantage: Sequence[str] = ()
    distribute: bool = False
    cancel: int | None = None
    samples: bool = False
    dry_run: bool = False

    def check_vantages(self) -> None:
        if self.distribute and not self.vantage:
            raise InputError("--distribute needs a --vantage for each place whose workers are to measure")
        if len(self.vantage) > 1 and not self.distribute:
            raise InputError(
                "one machine is one vantage point; add --distribute to use the workers of several"
            )


_order = flags_of(Orders, "The campaign")
order_options = bundle(
    "orders",
    Orders,
    _order("--vantage", "NAME", "Where this is measured from.  [default: host name]", multiple=True),
    _order("--distribute", None, "Leave the rounds to each --vantage's workers.", cls=FlagOnly),
    _order("--cancel", "ID", "Stop a campaign, wherever it runs.", cls=FlagOnly, type=int),
    _order("--samples", None, "Print each result and not the medians, as jsonl does by default."),
    _order("--dry-run", None, "Print the plan and send nothing."),
)


class _Summary(Protocol):
    columns: Sequence[str]

    def add(self, row: Any, /) -> None: ...

    def rows(self) -> Iterable[Mapping[str, Any]]: ...


class Display(ABC):
    """How one kind is shown. It is made from the plan, the settings and the number of proxies."""

    unit: str  # of the progress bar
    columns: Sequence[str]  # of a row
    steps: int
    announcement: str
    summary: _Summary
    prefers_summary = False  # even in jsonl

    @abstractmethod
    def remark(self, campaign_id: int) -> None:
        """Says how it went."""


def given_in(endpoints: EndpointInput) -> Source:
    async def find(gate: Gate) -> list[Target]:
        await endpoints.check(gate, contact=False)
        return [target async for target in endpoints.targets()]

    return find


async def cancel_running(campaign_id: int, dry_run: bool) -> None:
    if dry_run:
        raise InputError("--cancel has no dry run")
    async with open_inventory(location(), create=False) as inventory:
        await cancel_campaign(inventory, campaign_id)
    log.info("cancelled campaign %d; its samples stay", campaign_id)


async def run_campaign(
    kind: Kind[Any, Any],
    source: Source,
    settings: CampaignSettings,
    display: Callable[[Any, Any, int], Display],
    orders: Orders,
    gate_settings: GateSettings,
    output: Output,
) -> None:
    if orders.distribute and not orders.dry_run:
        from doqscan.jobs.cluster.campaign import leave_to_workers  # fails early without the extra `cluster`
    async with planned(kind, source, settings, gate_settings, location()) as campaign:
        plan = asdict(campaign.plan)
        if orders.dry_run:
            warn_of_refusals(campaign.checks)
            output.write(list(plan), [plan])
            return
        shown = display(campaign.plan, campaign.settings, len(kind.exits))
        log.info(shown.announcement, extra={"fields": plan})
        if not campaign.plan.addresses:
            return
        async with campaign.stored(orders.vantage) as run:
            if not orders.distribute:
                each_row = orders.samples or (output.format == "jsonl" and not shown.prefers_summary)
                await _watch(run, shown, output, each_row)
                return
            await leave_to_workers(run)
        log.info("the workers take it from here; the view campaign_overview shows how far they are")
        rows = ({"campaign": run.campaign.id, "vantage": vantage} for vantage in run.campaign.vantages)
        output.write(["campaign", "vantage"], rows)


async def _watch(run: Run[Any, Any], shown: Display, output: Output, each_row: bool) -> None:
    with (
        output.table(shown.columns if each_row else shown.summary.columns) as table,
        progress(shown.steps, unit=shown.unit, desc="measuring") as bar,
    ):

        def emit(rows: Sequence[Row]) -> None:
            bar.update()
            for row in rows:
                shown.summary.add(row)
            if each_row:
                with tqdm.external_write_mode() if sys.stdout.isatty() else nullcontext():  # above the bar
                    for row in rows:
                        table.write(row.to_json())
                    if output.format != "table":  # held back, to size its columns
                        table.flush()

        try:
            await run.here(emit)
        finally:
            bar.close()
            for line in () if each_row else shown.summary.rows():
                table.write(line)
            shown.remark(run.campaign.id)
