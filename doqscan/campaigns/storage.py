"""A campaign as the inventory holds it: settings, targets and vantage points."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Generic, TypeVar
from uuid import UUID

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from blocklists.reserved import RESERVED
from doqscan.background import beside
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import DATABASE_ERRORS, Inventory
from doqscan.inventory.writing.samples import SampleWriter
from doqscan.measure.rounds import Measurement
from doqscan.measure.sample import Sample
from doqscan.measure.settings import CampaignSettings, MeasureSettings
from doqscan.measure.targets import Target

LOOK_SECONDS = 2.0

Settings = TypeVar("Settings", bound=CampaignSettings)


@dataclass(frozen=True)
class Campaign(Generic[Settings]):
    id: int
    token: UUID
    settings: Settings
    targets: Sequence[Target]
    vantages: Sequence[str]
    gate: GateSettings  # without lists: what they excluded is not among the targets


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
    gate.require_contact(sum(target.ip not in RESERVED for target in targets))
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


class Cancelled(DoqscanError):
    """Somebody cancelled the campaign."""


@asynccontextmanager
async def recording(
    inventory: Inventory, campaign: Campaign[Settings], table: str
) -> AsyncIterator[SampleWriter]:
    """Stores the campaign's rows in `table`. Raises Cancelled in the block."""
    async with (
        SampleWriter(inventory, campaign.id, campaign.token, table=table) as writer,
        beside(_watch_for_cancellation(inventory, campaign.id)),
    ):
        yield writer


@asynccontextmanager
async def measuring(
    inventory: Inventory,
    campaign: Campaign[MeasureSettings],
    gate: Gate,
    vantage: str,
    emit: Callable[[Sequence[Sample]], None] = lambda samples: None,
) -> AsyncIterator[Measurement]:
    """A measurement whose samples go to the inventory, and to `emit`. Raises Cancelled in the block."""
    async with recording(inventory, campaign, "samples") as writer:

        def keep(samples: Sequence[Sample]) -> None:
            writer.add(sample.to_json() for sample in samples)
            emit(samples)

        yield Measurement(campaign.targets, campaign.settings, gate, vantage, keep)


async def _watch_for_cancellation(inventory: Inventory, campaign_id: int) -> None:
    while True:
        await asyncio.sleep(LOOK_SECONDS)
        with suppress(*DATABASE_ERRORS):
            row = await inventory.queries.campaign(inventory.pool, campaign_id=campaign_id)
            if row is None or row["cancelled"]:
                raise Cancelled(f"campaign {campaign_id} was cancelled")
