"""A campaign as the inventory holds it: settings, targets, vantage points, exclusions and rows."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import Pinned
from doqscan.background import beside
from doqscan.campaigns.kind import Campaign, Emit, Kind, R
from doqscan.campaigns.rounds import Rounds
from doqscan.campaigns.settings import Settings
from doqscan.campaigns.targets import Target, count_public
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import DATABASE_ERRORS
from doqscan.inventory.writing.samples import SampleWriter

LOOK_SECONDS = 2.0


async def create_campaign(
    inventory: Inventory,
    targets: Sequence[Target],
    settings: Settings,
    gate: Gate,
    vantages: Sequence[str],
    target_set: str | None = None,
) -> Campaign[Settings]:
    """What the gate excludes now stays out for good, also on workers that lack its files."""
    vantages = list(dict.fromkeys(vantages))
    if not vantages or not all(name.strip() and name.isprintable() and len(name) <= 100 for name in vantages):
        raise InputError("the name of a vantage point is 1 to 100 printable characters")
    if gate.trouble:
        raise DoqscanError(f"cannot tell which targets are excluded: {gate.trouble}")
    targets = [target for target in targets if gate.allows(target.ip)]
    gate.require_contact(count_public(targets))
    async with inventory.pool.acquire() as connection, connection.transaction():
        row = await inventory.queries.add_campaign(
            connection,
            target_set=target_set,
            method=settings.method,
            vantages=vantages,
            settings=settings.to_json(),
            gate={"allow_reserved": gate.allow_reserved, "contact": gate.contact},
        )
        described = [{"ip": str(target.ip), "routes": target.routes_json()} for target in targets]
        await inventory.queries.add_campaign_targets(connection, campaign_id=row["id"], targets=described)
    return Campaign(row["id"], row["token"], settings, targets, vantages, GateSettings.from_json(row["gate"]))


async def load_campaign(
    inventory: Inventory, campaign_id: int, kind: type[Settings]
) -> Campaign[Settings] | None:
    """None if it was cancelled or deleted."""
    row = await inventory.queries.campaign(inventory.pool, campaign_id=campaign_id)
    if row is None or row["cancelled"]:
        return None
    targets = [
        Target.from_json(*each)
        for each in await inventory.fetch("targets_of_campaign", campaign_id=campaign_id)
    ]
    settings = kind.from_json(row["settings"])
    return Campaign(
        campaign_id, row["token"], settings, targets, row["vantages"], GateSettings.from_json(row["gate"])
    )


async def cancel_campaign(inventory: Inventory, campaign_id: int) -> None:
    """Stops it wherever it runs. Its samples stay."""
    known = 0 < campaign_id < 1 << 63
    if not known or not await inventory.queries.cancel_campaign(inventory.pool, campaign_id=campaign_id):
        raise InputError(f"there is no campaign {campaign_id}; the view campaign_overview lists them")


async def share_exclusions(inventory: Inventory, campaign_id: int, gate: Gate) -> None:
    if (excluded := gate.current()) is None:
        raise DoqscanError(f"cannot tell what is excluded: {gate.trouble}")
    await inventory.queries.add_campaign_exclusions(
        inventory.pool, campaign_id=campaign_id, excluded=excluded.to_bytes()
    )


async def shared_exclusions(inventory: Inventory, campaign_id: int) -> Pinned:
    """For a worker's gate: what was excluded where the campaign was started."""
    stored = await inventory.queries.campaign_exclusions(inventory.pool, campaign_id=campaign_id)
    if stored is None:
        raise DoqscanError(
            f"the exclusions of campaign {campaign_id} are missing; cancel it, and start another"
        )
    return Pinned(AddressSet.from_bytes(stored))


class Cancelled(DoqscanError):
    """Somebody cancelled the campaign."""


@asynccontextmanager
async def recording(
    inventory: Inventory,
    kind: Kind[Settings, R],
    campaign: Campaign[Settings],
    gate: Gate,
    vantage: str,
    emit: Emit[R] = lambda rows: None,
) -> AsyncIterator[Rounds[Settings]]:
    """Rounds whose rows go to the inventory, and to `emit`. Raises Cancelled in the block."""
    async with (
        SampleWriter(inventory, campaign.id, campaign.token, table=kind.table) as writer,
        beside(_watch_for_cancellation(inventory, campaign.id)),
    ):

        def keep(rows: Sequence[R]) -> None:
            writer.add(row.to_json() for row in rows)
            emit(rows)

        yield kind.rounds(campaign, gate, vantage, keep)


async def _watch_for_cancellation(inventory: Inventory, campaign_id: int) -> None:
    while True:
        await asyncio.sleep(LOOK_SECONDS)
        with suppress(*DATABASE_ERRORS):
            row = await inventory.queries.campaign(inventory.pool, campaign_id=campaign_id)
            if row is None or row["cancelled"]:
                raise Cancelled(f"campaign {campaign_id} was cancelled")
