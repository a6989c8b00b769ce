"""Writes a week's resolvers in each export format."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import IO, TypedDict

from blocklists.addresses import Address
from blocklists.errors import InputError
from doqscan.formats import upstreams
from doqscan.formats.tables import TableWriter
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.selection import Filters, Resolver, Selection
from doqscan.inventory.reading.shortlist import (
    LookUp,
    host_of,
    keep_best,
    keep_reachable_by_name,
    keep_stable,
)
from verifier.record import Status

log = logging.getLogger(__name__)


class ResolverRow(TypedDict):
    """A row of the view `resolvers`. None is "not probed" or "not known"."""

    ip: Address
    port: int | None
    status: str
    quic_version: str | None
    alpn: str | None
    do53_udp: bool | None
    do53_tcp: bool | None
    dot: bool | None
    doh: bool | None
    doh3: bool | None
    dox: bool | None
    country: str | None
    continent: str | None
    asn: int | None
    first_seen: datetime
    last_seen: datetime
    as_name: str | None
    certificate: str | None
    trusted: bool | None
    resumption: bool | None
    zero_rtt: bool | None
    ddr: bool | None
    verification_id: int
    quic_library: str | None
    quic_fingerprint: str | None
    server_name: str | None
    operator: str | None
    honest: bool | None
    dnssec: bool | None
    filters: list[str] | None
    egress: Address | None


COLUMNS = tuple(ResolverRow.__annotations__)
CLIENT_FORMATS = {"dnsproxy": upstreams.dnsproxy, "stamps": upstreams.stamp}
LINE_FORMATS = ("list", *CLIENT_FORMATS)


@dataclass(frozen=True)
class Export:
    """A list of resolvers: who is in it, and how it is written. The fields are the flags of `export`."""

    format: str = "csv"
    filters: Filters = Filters()  # noqa: RUF009 (it is frozen)
    everything: bool = False
    stable_weeks: int = 1
    max_per_operator: int | None = None
    fastest: int | None = None
    check_names: bool = False
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.columns and self.format in LINE_FORMATS:
            raise InputError(f"--columns is for tables, and the format {self.format} has none")
        for place, name in enumerate(self.columns or ()):
            if name not in COLUMNS:
                raise InputError(f"there is no column {name!r}; choose from {', '.join(COLUMNS)}")
            if name in list(self.columns or ())[:place]:
                raise InputError(f"--columns has {name} twice")

    @property
    def _filters(self) -> Filters:
        least = Status.RESOLVES if self.format in CLIENT_FORMATS else None
        return replace(self.filters, status=self.filters.status or least)

    def conditions(self) -> list[str]:
        """In words, for those who read the list."""
        more = {
            f"{self.stable_weeks} weeks in a row": self.stable_weeks > 1,
            "a name that leads to the server": self.check_names,
            f"at most {self.max_per_operator} of an operator": self.max_per_operator,
            f"a place among the fastest {self.fastest}": self.fastest,
        }
        return [name for name, _ in self._filters.conditions()] + [name for name, on in more.items() if on]

    async def select(self, inventory: Inventory, look_up: LookUp | None = None) -> list[Resolver]:
        week = await Selection.of(inventory, Filters(self.filters.week))
        selection = await self.narrowed(inventory, week, look_up, self.format)
        if selection.removed and not selection.resolvers:
            log.warning("nothing to export: %s", selection.account())
        return selection.resolvers

    async def narrowed(
        self, inventory: Inventory, week: Selection, look_up: LookUp | None, label: str
    ) -> Selection:
        """The limits come last, so that no place goes to a resolver that is then left out."""
        selection = week.where(self._filters)
        if selection.week is None:
            return selection
        await keep_stable(inventory, selection, self.stable_weeks)
        unfit = week.unfit(self.filters)
        self._keep_usable(selection, label, unfit)
        if self.check_names:
            assert look_up is not None
            await keep_reachable_by_name(selection, look_up, unfit)
        if self.max_per_operator or self.fastest:
            await keep_best(inventory, selection, self._entry, self.max_per_operator, self.fastest)
        return selection

    def write(self, resolvers: Sequence[Resolver], stream: IO[str]) -> int:
        """Returns the number of rows."""
        if self.format in LINE_FORMATS:
            distinct = dict.fromkeys(map(self._entry, resolvers))
            stream.writelines(f"{line}\n" for line in distinct)
            return len(distinct)
        with TableWriter(stream, self.format, self.columns or COLUMNS) as table:
            for row in resolvers:
                table.write(row)
        return len(resolvers)

    def write_usable(self, resolvers: Sequence[Resolver], stream: IO[str]) -> int:
        """Writes resolvers that were chosen elsewhere, less those that the format's clients cannot use."""
        selection = Selection.among(resolvers)
        self._keep_usable(selection, self.format, selection.unfit(self.filters))
        return self.write(selection.resolvers, stream)

    def _entry(self, row: Resolver) -> str:
        spell = CLIENT_FORMATS.get(self.format)
        return spell(row["ip"], row["port"], host_of(row), row) if spell else str(row["ip"])

    def _keep_usable(self, selection: Selection, label: str, unfit: Sequence[Resolver]) -> None:
        """With `trusted`, each line that is left also passes a client's check of the certificate."""
        if self.format not in CLIENT_FORMATS:
            return
        total, now = len(selection.resolvers), datetime.now(UTC)

        def unusable(row: Resolver) -> str | None:
            if not row["port"]:
                return "imported without a port"
            if row["ip"] in selection.liars:
                return "that the audit caught lying"
            return (
                upstreams.certificate_obstacle(host_of(row), row["client"], now)
                if self.filters.trusted
                else None
            )

        def outdated(row: Resolver) -> str | None:
            return (
                None
                if self.everything
                else upstreams.obstacle(row["quic_version"], row["alpn"], row["client"])
            )

        # Only a trusted certificate ties a server to a name, or anyone could push another's name off a list.
        unfit_lines = {self._entry(row) for row in unfit if row["trusted"] and row["port"]}

        def ambiguous(row: Resolver) -> str | None:
            if self.check_names or self._entry(row) not in unfit_lines:
                return None
            return "with the same line as a server that the audit rules out"

        for condition, obstacle, advice in (
            ("being of use to a client", unusable, ""),
            ("today's protocol", outdated, "; `export --all` keeps them"),
            ("a name of its own", ambiguous, "; `--check-names` finds out where each name leads"),
        ):
            found = {id(row): why for row in selection.resolvers if (why := obstacle(row))}
            if found:
                selection.keep(condition, lambda row: id(row) not in found)  # noqa: B023 (it is called at once)
                told = ", ".join(f"{count:,} {why}" for why, count in Counter(found.values()).most_common())
                log.warning(f"{label}: left out {len(found):,} of {total:,} endpoints: {told}{advice}")


@dataclass(frozen=True)
class NamedList:
    """One that `weekly` publishes."""

    file: str
    export: Export
    description: str | None = None  # for the site
