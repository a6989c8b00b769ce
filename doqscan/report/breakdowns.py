"""The sections that split the resolvers by port, version, ALPN, QUIC library and place."""

from collections import Counter
from dataclasses import dataclass

from asyncpg import Record

from doqscan.report.blocks import Cell, Figure, Section, Share, Table
from doqscan.report.charts import weekly_lines
from doqscan.report.snapshot import Snapshot, week_phrase

MAX_LINES = 6
CONTINENTS = {
    "AF": "Africa",
    "AN": "Antarctica",
    "AS": "Asia",
    "EU": "Europe",
    "NA": "North America",
    "OC": "Oceania",
    "SA": "South America",
}


@dataclass(frozen=True)
class _Dimension:
    key: str  # in the view `breakdowns`
    heading: str
    noun: str

    def label(self, value: str | None) -> str:
        if value is None:
            return "Unknown"
        if self.key == "continent":
            return CONTINENTS.get(value, value)
        return f"AS{value}" if self.key == "asn" else value


_WIRE = (
    _Dimension("port", "Port", "port"),
    _Dimension("version", "Version", "QUIC version"),
    _Dimension("alpn", "ALPN", "ALPN"),
)
_LIBRARY = _Dimension("library", "Library", "QUIC library")
_PLACES = (
    _Dimension("continent", "Continent", "continent"),
    _Dimension("country", "Country", "country"),
    _Dimension("asn", "AS", "autonomous system"),
)


async def wire(snapshot: Snapshot) -> Section | None:
    introduction = (
        "Version and ALPN are the negotiated ones. An address counts under each of its values, "
        "so shares can add up to more than 100%."
    )
    blocks = await _blocks(snapshot, _WIRE)
    return Section("Ports, versions and ALPNs", introduction, blocks) if blocks else None


async def software(snapshot: Snapshot) -> Section | None:
    introduction = (
        "The QUIC library is told from the server's handshake, and is unknown where the evidence is not "
        "clear. One library serves several products."
    )
    blocks = await _blocks(snapshot, (_LIBRARY,))
    return Section("Software", introduction, blocks) if blocks else None


async def places(snapshot: Snapshot) -> Section | None:
    if not any(week["doq"] for week in snapshot.weeks):
        return None
    blocks = await _blocks(snapshot, _PLACES)
    introduction = (
        "Each week keeps the locations that it was given at the time."
        if blocks
        else "No resolver has a location yet. “doqscan enrich” adds them from offline databases."
    )
    return Section("Countries and ASes", introduction, blocks)


async def _blocks(snapshot: Snapshot, dimensions: tuple[_Dimension, ...]) -> list[Table | Figure]:
    blocks: list[Table | Figure | None] = []
    for dimension in dimensions:
        blocks += [await _trend(snapshot, dimension), await _table(snapshot, dimension)]
    return [block for block in blocks if block]


async def _trend(snapshot: Snapshot, dimension: _Dimension) -> Figure | None:
    rows = await snapshot.fetch("report_leading_keys", dimension=dimension.key, most=MAX_LINES)
    # A week in which no value is known at all is a gap in the lines, not a zero.
    known = {row["week"] for row in rows}
    if len(known) < 2:
        return None
    counts = Counter({(row["key"], row["week"]): row["resolvers"] for row in rows})
    series = {
        dimension.label(key): {
            week["week"]: counts[key, week["week"]] / week["doq"] if week["week"] in known else None
            for week in snapshot.verified_weeks
        }
        for key in dict.fromkeys(row["key"] for row in rows if row["key"] is not None)
    }
    limited = f", for the {MAX_LINES} most common" if any(row["key"] is None for row in rows) else ""
    caption = f"Share of resolvers by {dimension.noun}{limited}."
    return weekly_lines(caption, series, snapshot.incomplete, shares=True)


async def _table(snapshot: Snapshot, dimension: _Dimension) -> Table | None:
    if not (week := snapshot.latest):
        return None
    rows = await snapshot.fetch("report_breakdown", dimension=dimension.key, week=week["week"])
    if all(row["key"] is None for row in rows):
        return None
    return Table(
        f"Resolvers by {dimension.noun} in {week_phrase(week)}.",
        [dimension.heading, "Resolvers", "Share"],
        [_row(dimension, row) for row in rows],
        shown=8,
    )


def _row(dimension: _Dimension, row: Record) -> list[Cell]:
    name = " ".join(filter(None, (dimension.label(row["key"]), row["as_name"])))
    return [name, row["resolvers"], Share(row["share"])]
