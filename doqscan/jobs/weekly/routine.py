"""Plans a week's scans."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.exclusions.accounts import all_excluded
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.export import NamedList
from doqscan.inventory.scans import known_endpoints
from doqscan.inventory.suspicion import MAX_FALL
from doqscan.inventory.weeks import week_of
from doqscan.jobs.known import Known, near_known, only_known
from doqscan.location import Location
from doqscan.operations.infopage import Identity
from scanner.plan import Plan, make_plan
from scanner.settings import ScanSettings
from verifier.record import Endpoint

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 8  # with workers


@dataclass(frozen=True)
class Routine:
    publish: Path
    vantage: str
    identity: Identity = field(default_factory=Identity)
    full_every: int = 1  # weeks; 0 is never
    near_known: int = 16  # prefix length
    period: float = 7 * 86400  # seconds
    max_fall: float = MAX_FALL
    distribute: bool = False  # workers do the scanning
    metrics_file: str | None = None
    lists: Sequence[NamedList] = ()  # the user's own
    check_names: bool = False  # of dnsproxy.txt
    resolver: Endpoint | None = None  # where those are looked up

    def scan_of(self, scan: ScanSettings) -> ScanSettings:
        """The configured scan, checked, with its shards and their seed."""
        if not scan.targets:
            raise InputError(
                "no target; list them under `targets` in the [weekly] table of the --config file"
            )
        if scan.shard or scan.max_targets:
            raise InputError("a week takes every shard and every target; leave out --shard and --max-targets")
        if not self.full_every and not scan.scout:
            raise InputError(
                "with no full sweep, only --scout finds new resolvers; add it, or raise --full-every"
            )
        if self.full_every == 1 and scan.scout:
            log.warning("every week is a full sweep, so none is scouted; set full_every to 0, or above 1")
        shards = DEFAULT_SHARDS if self.distribute and scan.shards == 1 else scan.shards
        return replace(scan.unsharded(), shards=shards)  # which picks a seed, if there is none

    def checks(self, stages: Iterable["Stage"], gate: Gate) -> list[Callable[[], None]]:
        """Each raises if people could not find out who sends these scans."""
        public = max((stage.plan.public for stage in stages), default=0)
        return [partial(gate.require_contact, public), partial(self.identity.require_names, public)]

    def is_full(self, week: date, last_full: date | None) -> bool:
        """Whether a full sweep is due."""
        return self.full_every > 0 and (last_full is None or (week - last_full).days >= 7 * self.full_every)


@dataclass(frozen=True)
class Stage:
    name: str
    scan: ScanSettings
    partial: bool
    plan: Plan  # of all shards together


def plan_stages(scan: ScanSettings, routine: Routine, gate: Gate, known: Known, full: bool) -> list[Stage]:
    """The week's scans. Raises if they cannot finish in the period."""

    def stage(name: str, settings: ScanSettings, partial: bool) -> Stage:
        return Stage(name, settings, partial, make_plan(settings.unsharded(), gate))

    def if_any(name: str, settings: ScanSettings) -> list[Stage]:
        stages = [stage(name, settings, True)] if settings.targets else []
        return [each for each in stages if each.plan.addresses]

    direct = replace(scan, scout=False)
    sweep = stage("sweep", direct, False)
    if not sweep.plan.addresses:  # it would be published as a week without resolvers
        raise InputError(all_excluded(gate, scan.targets))
    recheck = if_any("recheck", only_known(direct, known).unsharded())
    if routine.full_every:  # a full sweep that is too slow is refused in every week, and not first in the Nth
        _refuse_if_too_slow([*recheck, sweep], routine.period)
    if full:
        return [*recheck, sweep]
    between = if_any("sweep", near_known(direct, known, routine.near_known))
    if scan.scout:
        between.append(stage("scout", scan, True))
        _refuse_if_too_slow([*recheck, *between], routine.period)
    return recheck + (between or [sweep])


def _refuse_if_too_slow(stages: Iterable[Stage], period: float) -> None:
    plans = [stage.plan for stage in stages]
    seconds, probes = sum(plan.seconds or 0 for plan in plans), sum(plan.probes for plan in plans)
    if seconds <= period:
        return
    others = sum(plan.seconds or 0 for plan in plans[:-1] if plan.prefix_limited)
    needed = math.ceil(probes / max(period - others, period / 100))
    megabits = needed * sum(plan.bytes for plan in plans) / max(probes, 1) * 8 / 1e6
    also = ", and a higher --prefix-rate" if plans[-1].prefix_limited else ""
    raise InputError(
        f"{probes:,} probes at {plans[-1].rate:,.0f} a second take {timedelta(seconds=round(seconds))}, "
        f"and the period is {timedelta(seconds=round(period))}; "
        f"that needs a rate of at least {needed} ({megabits:,.1f} Mbit/s){also}"
    )


async def due_stages(
    inventory: Inventory, scan: ScanSettings, routine: Routine, gate: Gate, week: date
) -> list[Stage]:
    last_full = await inventory.queries.last_full_sweep(inventory.pool, week=week)
    return plan_stages(
        scan, routine, gate, await known_endpoints(inventory), routine.is_full(week, last_full)
    )


async def plan_week(
    location: Location, scan: ScanSettings, routine: Routine, gate: Gate, day: date | None = None
) -> list[Stage]:
    """Sends nothing, and makes no inventory. The gate must be open."""
    week = week_of(day or datetime.now(UTC))
    if not location.exists():
        return plan_stages(scan, routine, gate, {}, routine.is_full(week, None))
    async with open_inventory(location) as inventory:
        return await due_stages(inventory, scan, routine, gate, week)
