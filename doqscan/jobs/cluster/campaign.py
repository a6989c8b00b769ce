"""Runs a campaign on workers: each vantage point takes its own rounds, and each round schedules the next."""

import logging
from collections.abc import Mapping
from typing import Any

from doqscan.exclusions.gate import opened
from doqscan.inventory.connection import Inventory
from doqscan.inventory.lease import leased
from doqscan.jobs.cluster.distribute import Machine
from doqscan.jobs.cluster.queue import Queue
from doqscan.measure.campaigns import Campaign, Cancelled, load_campaign, measuring
from doqscan.measure.rounds import next_due

log = logging.getLogger(__name__)

_LEASES = -1  # a shard's lease starts with its scan's id, which is never negative


def round_kind(vantage: str) -> str:
    """The kind of job that only the workers at this vantage point take."""
    return f"round at {vantage}"


async def start_campaign(inventory: Inventory, campaign: Campaign) -> None:
    for vantage in campaign.vantages:
        await _schedule(inventory, campaign, vantage, 1, None)


async def take_round(inventory: Inventory, machine: Machine, payload: Mapping[str, Any]) -> None:
    """Can be repeated: it measures only what has no sample yet, and schedules the next round once."""
    number, queries = payload["round"], inventory.queries
    key = {"campaign_id": payload["campaign"], "vantage": machine.vantage, "round": number}
    campaign = await load_campaign(inventory, payload["campaign"])
    row = campaign and await queries.start_round(inventory.pool, **key)
    if not campaign or not row:
        log.info("campaign %d was cancelled", payload["campaign"])
        return
    async with leased(inventory, (_LEASES, row["id"]), f"another worker is running round {number}"):
        try:
            if not row["finished"]:
                await _measure(inventory, machine, campaign, key)
        except Cancelled as cancelled:
            log.info("%s", cancelled)
            return
        await queries.finish_round(inventory.pool, id=row["id"])
        if number < campaign.settings.rounds:
            due = next_due(row["due"], row["started"], campaign.settings.every)
            await _schedule(inventory, campaign, machine.vantage, number + 1, due)


async def _measure(
    inventory: Inventory, machine: Machine, campaign: Campaign, key: Mapping[str, Any]
) -> None:
    gate = await machine.gate_for(campaign.gate, inventory.location)
    async with opened(gate), measuring(inventory, campaign, gate, machine.vantage) as measurement:
        done = {(ip, protocol) for ip, protocol in await inventory.fetch("measured_in_round", **key)}
        await measurement.run_round(key["round"], done)


async def _schedule(
    inventory: Inventory, campaign: Campaign, vantage: str, number: int, due: float | None
) -> None:
    delay = await inventory.queries.schedule_round(
        inventory.pool, campaign_id=campaign.id, vantage=vantage, round=number, due=due
    )
    queue = Queue(inventory)
    try:
        await queue.put(round_kind(vantage), [{"campaign": campaign.id, "round": number}], delay)
    finally:
        queue.close()
