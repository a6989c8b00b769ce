"""Takes a campaign of any kind from its targets to its plan, and on to its rows."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.campaigns.kind import Campaign, Emit, Kind, Plan, R
from doqscan.campaigns.settings import Settings
from doqscan.campaigns.storage import Cancelled, create_campaign, recording
from doqscan.campaigns.targets import Target, targets_at, targets_of
from doqscan.exclusions.accounts import warn_of_exclusions
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.liars import warn_of_liars
from doqscan.inventory.reading.targets import load_target_set
from doqscan.location import Location
from verifier.target import Target as NamedTarget

log = logging.getLogger(__name__)

# The name of a saved set, or what finds the targets once the gate is open.
Source = str | Callable[[Gate], Awaitable[Sequence[NamedTarget]]]


@dataclass(frozen=True)
class Planned(Generic[Settings, R]):
    """A campaign that has stored nothing yet, and sent its targets nothing."""

    kind: Kind[Settings, R]
    settings: Settings
    targets: Sequence[Target]
    saved_as: str | None
    plan: Plan
    gate: Gate
    location: Location

    @property
    def checks(self) -> list[Callable[[], None]]:
        """Each raises if the campaign may not start."""
        return [partial(self.gate.require_contact, self.plan.public), self.gate.require_source_ips]

    @asynccontextmanager
    async def stored(self, vantages: Sequence[str]) -> AsyncIterator["Run[Settings, R]"]:
        """Without `vantages`, this machine goes by its host name."""
        for check in self.checks:
            check()
        names = self.kind.exits or vantages or [socket.gethostname()]
        async with open_inventory(self.location) as inventory:
            if self.kind.follows_answers:
                await warn_of_liars(inventory, (target.ip for target in self.targets))
            made = create_campaign(inventory, self.targets, self.settings, self.gate, names, self.saved_as)
            yield Run(self.kind, await made, self.gate, inventory)


@dataclass
class Run(Generic[Settings, R]):
    """A stored campaign, to be run here or left to workers."""

    kind: Kind[Settings, R]
    campaign: Campaign[Settings]
    gate: Gate
    inventory: Inventory

    async def here(self, emit: Emit[R]) -> None:
        """Runs all rounds, or until somebody cancels the campaign."""
        measured, vantage = False, self.campaign.vantages[0]

        def note(rows: Sequence[R]) -> None:
            nonlocal measured
            measured = True
            emit(rows)

        try:
            async with recording(
                self.inventory, self.kind, self.campaign, self.gate, vantage, note
            ) as rounds:
                await rounds.run()
        except Cancelled as cancelled:
            log.warning("%s", cancelled)
        if rounds.local_errors and not measured:
            place = "through a proxy" if self.kind.exits else "from this machine"
            raise DoqscanError(f"nothing could be measured {place}")


@asynccontextmanager
async def planned(
    kind: Kind[Settings, R], source: Source, settings: Settings, gate: GateSettings, location: Location
) -> AsyncIterator[Planned[Settings, R]]:
    """The inventory is opened only for a saved set, so that a dry run creates none."""
    location = replace(location, url=gate.db or location.url)
    async with opened(await asyncio.to_thread(gate.build, location)) as open_gate:
        if isinstance(source, str):
            async with open_inventory(location, create=False) as inventory:
                targets = targets_of(await load_target_set(inventory, source), settings)
        else:
            given = await source(open_gate)
            names = [(target.ip, target.server_name) for target in given if target.server_name]
            if not (targets := targets_at([target.endpoint for target in given], settings, names)):
                raise InputError("the input has no address to measure")
        if (plan := kind.plan(targets, settings, open_gate)).excluded:
            warn_of_exclusions(open_gate, (target.ip for target in targets))
        name = source if isinstance(source, str) else None
        yield Planned(
            kind, replace(settings, proxied=bool(kind.exits)), targets, name, plan, open_gate, location
        )
