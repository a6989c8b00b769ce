"""Runs a campaign on workers: each vantage point takes its own rounds, and each round schedules the next."""

import logging
from collections.abc import Mapping
from typing import Any

from doqscan.campaigns.kind import Campaign, Kind
from doqscan.campaigns.rounds import next_due
from doqscan.campaigns.running import Run
from doqscan.campaigns.storage import (
    Cancelled,
    load_campaign,
    recording,
    share_exclusions,
    shared_exclusions,
)
from doqscan.exclusions.gate import opened
from doqscan.inventory.connection import Inventory
from doqscan.inventory.lease import leased
from doqscan.jobs.cluster.distribute import Machine
from doqscan.jobs.cluster.queue import Queue

log = logging.getLogger(__name__)

_LEASES = -1  # a shard's lease starts with its scan's id, which is never negative


def round_kind(vantage: str, kind: Kind[Any, Any]) -> str:
    """The kind of job that only the workers at this vantage point take, if they can run the campaign."""
    return f"{kind.job} at {vantage}"


async def leave_to_workers(run: Run[Any, Any]) -> None:
    if run.kind.follows_answers:
        await share_exclusions(run.inventory, run.campaign.id, run.gate)
    await start_campaign(run.inventory, run.campaign, run.kind)


async def start_campaign(inventory: Inventory, campaign: Campaign[Any], kind: Kind[Any, Any]) -> None:
    for vantage in campaign.vantages:
        await _schedule(inventory, campaign, kind, vantage, 1, None)


async def take_round(
    inventory: Inventory, machine: Machine, payload: Mapping[str, Any], kind: Kind[Any, Any]
) -> None:
    """Can be repeated: it does only what has no row yet, and the next round is scheduled once."""
    number, vantage, queries = payload["round"], machine.vantage, inventory.queries
    key = {"campaign_id": payload["campaign"], "vantage": vantage, "round": number}
    campaign = await load_campaign(inventory, payload["campaign"], kind.settings)
    row = campaign and await queries.start_round(inventory.pool, **key)
    if not campaign or not row:
        log.info("campaign %d was cancelled", payload["campaign"])
        return
    async with leased(inventory, (_LEASES, row["id"]), f"another worker is running round {number}"):
        if not row["finished"]:
            shared = [await shared_exclusions(inventory, campaign.id)] if kind.follows_answers else []
            gate = await machine.gate_for(campaign.gate, inventory.location, *shared)
            try:
                async with opened(gate), recording(inventory, kind, campaign, gate, vantage) as rounds:
                    await rounds.run_round(number, set(map(tuple, await inventory.fetch(kind.done, **key))))
            except Cancelled as cancelled:
                log.info("%s", cancelled)
                return
        await queries.finish_round(inventory.pool, id=row["id"])
        if number < campaign.settings.rounds:
            due = next_due(row["due"], row["started"], campaign.settings.every)
            await _schedule(inventory, campaign, kind, vantage, number + 1, due)


async def _schedule(
    inventory: Inventory,
    campaign: Campaign[Any],
    kind: Kind[Any, Any],
    vantage: str,
    number: int,
    due: float | None,
) -> None:
    delay = await inventory.queries.schedule_round(
        inventory.pool, campaign_id=campaign.id, vantage=vantage, round=number, due=due
    )
    queue = Queue(inventory)
    try:
        await queue.put(round_kind(vantage, kind), [{"campaign": campaign.id, "round": number}], delay)
    finally:
        queue.close()
