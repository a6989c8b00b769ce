"""Runs a campaign on workers: each vantage point takes its own rounds, and each round schedules the next."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from doqscan.exclusions.gate import opened
from doqscan.inventory.connection import Inventory
from doqscan.inventory.lease import leased
from doqscan.jobs.cluster.distribute import Machine
from doqscan.jobs.cluster.queue import Queue
from doqscan.measure.campaigns import Campaign, Cancelled, Settings, load_campaign, measuring
from doqscan.measure.rounds import next_due
from doqscan.measure.settings import MeasureSettings
from doqscan.pages.campaigns import loading, shared_exclusions
from doqscan.pages.programs import Programs
from doqscan.pages.settings import PageSettings

log = logging.getLogger(__name__)

_LEASES = -1  # a shard's lease starts with its scan's id, which is never negative

Key = Mapping[str, Any]  # of a round: campaign_id, vantage and round


def round_kind(vantage: str, *, pages: bool = False) -> str:
    """The kind of job that only the workers at this vantage point take; for pages, those with a browser."""
    return f"{'pages' if pages else 'round'} at {vantage}"


async def start_campaign(inventory: Inventory, campaign: Campaign[Settings]) -> None:
    for vantage in campaign.vantages:
        await _schedule(inventory, campaign, vantage, 1, None)


async def take_round(inventory: Inventory, machine: Machine, payload: Mapping[str, Any]) -> None:
    async def measure(campaign: Campaign[MeasureSettings], key: Key) -> None:
        gate = await machine.gate_for(campaign.gate, inventory.location)
        async with opened(gate), measuring(inventory, campaign, gate, machine.vantage) as measurement:
            done = {(ip, protocol) for ip, protocol in await inventory.fetch("measured_in_round", **key)}
            await measurement.run_round(key["round"], done)

    await _take(inventory, machine.vantage, payload, MeasureSettings, measure)


async def take_page_round(
    programs: Programs, inventory: Inventory, machine: Machine, payload: Mapping[str, Any]
) -> None:
    async def load(campaign: Campaign[PageSettings], key: Key) -> None:
        exclusions = await shared_exclusions(inventory, campaign.id)
        gate = await machine.gate_for(campaign.gate, inventory.location, exclusions)
        async with opened(gate), loading(inventory, campaign, gate, machine.vantage, programs) as loads:
            done = {tuple(row) for row in await inventory.fetch("loaded_in_round", **key)}
            await loads.run_round(key["round"], done)

    await _take(inventory, machine.vantage, payload, PageSettings, load)


async def _take(
    inventory: Inventory,
    vantage: str,
    payload: Mapping[str, Any],
    kind: type[Settings],
    run: Callable[[Campaign[Settings], Key], Awaitable[None]],
) -> None:
    """Can be repeated: `run` does only what has no row yet, and the next round is scheduled once."""
    number, queries = payload["round"], inventory.queries
    key = {"campaign_id": payload["campaign"], "vantage": vantage, "round": number}
    campaign = await load_campaign(inventory, payload["campaign"], kind)
    row = campaign and await queries.start_round(inventory.pool, **key)
    if not campaign or not row:
        log.info("campaign %d was cancelled", payload["campaign"])
        return
    async with leased(inventory, (_LEASES, row["id"]), f"another worker is running round {number}"):
        try:
            if not row["finished"]:
                await run(campaign, key)
        except Cancelled as cancelled:
            log.info("%s", cancelled)
            return
        await queries.finish_round(inventory.pool, id=row["id"])
        if number < campaign.settings.rounds:
            due = next_due(row["due"], row["started"], campaign.settings.every)
            await _schedule(inventory, campaign, vantage, number + 1, due)


async def _schedule(
    inventory: Inventory, campaign: Campaign[Settings], vantage: str, number: int, due: float | None
) -> None:
    delay = await inventory.queries.schedule_round(
        inventory.pool, campaign_id=campaign.id, vantage=vantage, round=number, due=due
    )
    kind = round_kind(vantage, pages=isinstance(campaign.settings, PageSettings))
    queue = Queue(inventory)
    try:
        await queue.put(kind, [{"campaign": campaign.id, "round": number}], delay)
    finally:
        queue.close()
