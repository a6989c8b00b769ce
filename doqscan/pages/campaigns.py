"""Runs a campaign of page loads into the inventory."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.inventory.connection import Inventory
from doqscan.measure.campaigns import Campaign, recording
from doqscan.pages.load import Load
from doqscan.pages.programs import Programs
from doqscan.pages.rounds import PageLoads
from doqscan.pages.settings import PageSettings


@asynccontextmanager
async def loading(
    inventory: Inventory,
    campaign: Campaign[PageSettings],
    gate: Gate,
    vantage: str,
    programs: Programs,
    emit: Callable[[Load], None] = lambda load: None,
) -> AsyncIterator[PageLoads]:
    """Page loads that go to the inventory, and to `emit`. Raises Cancelled in the block."""
    from doqscan.pages.browser import browsing  # needs the extra `web`

    async with recording(inventory, campaign, "page_loads") as writer:

        def keep(load: Load) -> None:
            writer.add([load.to_json()])
            emit(load)

        yield PageLoads(
            campaign.targets, campaign.settings, gate, vantage, lambda: browsing(programs, gate.contact), keep
        )


@dataclass(frozen=True)
class CampaignExclusions:
    """For a worker's gate: what was excluded where the campaign was started."""

    addresses: AddressSet

    def load(self) -> AddressSet:
        return self.addresses

    def close(self) -> None:
        pass


async def share_exclusions(inventory: Inventory, campaign_id: int, gate: Gate) -> None:
    if (excluded := gate.current()) is None:
        raise DoqscanError(f"cannot tell what is excluded: {gate.trouble}")
    await inventory.queries.add_campaign_exclusions(
        inventory.pool, campaign_id=campaign_id, excluded=excluded.to_bytes()
    )


async def shared_exclusions(inventory: Inventory, campaign_id: int) -> CampaignExclusions:
    stored = await inventory.queries.campaign_exclusions(inventory.pool, campaign_id=campaign_id)
    if stored is None:
        raise DoqscanError(
            f"the exclusions of campaign {campaign_id} are missing; cancel it, and start another"
        )
    return CampaignExclusions(AddressSet.from_bytes(stored))
