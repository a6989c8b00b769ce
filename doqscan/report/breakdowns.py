"""The sections that split the resolvers by port, version, ALPN, QUIC library and place."""

from collections import Counter
from dataclasses import dataclass, replace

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
    remark: str = ""  # for each caption, which travels with its figure

    def label(self, value: str | None) -> str:
        if value is None:
            return "Unknown"
        if self.key == "continent":
            return CONTINENTS.get(value, value)
        if self.key == "family":
            return value.replace("ip", "IP")
        return f"AS{value}" if self.key == "asn" else value


_WIRE = (
    _Dimension("port", "Port", "port"),
    _Dimension("version", "Version", "QUIC version"),
    _Dimension("alpn", "ALPN", "ALPN"),
)
_FAMILY = _Dimension("family", "Family", "address family")
_LIBRARY = _Dimension("library", "Library", "QUIC library")
_REGIONS = (_Dimension("continent", "Continent", "continent"), _Dimension("country", "Country", "country"))
_AS = _Dimension("asn", "AS", "autonomous system")
_PLACES = "Countries and ASes"
_OF_AS = " Places from iptoasn are where the AS is registered, not where the server is."


async def wire(snapshot: Snapshot) -> Section | None:
    introduction = (
        "Version and ALPN are the negotiated ones. An address counts under each of its values, "
        "so shares can add up to more than 100%."
    )
    # With IPv4 alone there is nothing to compare.
    has_ipv6 = snapshot.weeks and await snapshot.fetch("report_ipv6", **snapshot.span)
    blocks = await _blocks(snapshot, (*_WIRE, _FAMILY) if has_ipv6 else _WIRE)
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
    [found] = await snapshot.fetch("report_countries_of_as", **snapshot.span)
    doubted = [replace(each, remark=_OF_AS) for each in _REGIONS] if found["of_as"] else _REGIONS
    if not (blocks := await _blocks(snapshot, (*doubted, _AS))):
        return Section(
            _PLACES, "No resolver has a location yet. “doqscan enrich” adds them from offline databases."
        )
    introduction = "Each week keeps the locations that it was given at the time."
    if found["of_as"]:
        introduction += (
            f" Of the {found['located']:,} weekly locations, {found['of_as']:,} have a country "
            "from iptoasn. It gives the "
            "country in which the AS is registered, so all of an American cloud's servers count as US. "
            "“doqscan enrich” with a .mmdb file replaces them."
        )
    return Section(_PLACES, introduction, blocks)


async def _blocks(snapshot: Snapshot, dimensions: tuple[_Dimension, ...]) -> list[Table | Figure]:
    blocks: list[Table | Figure | None] = []
    for dimension in dimensions if snapshot.weeks else ():
        blocks += [await _trend(snapshot, dimension), await _table(snapshot, dimension)]
    return [block for block in blocks if block]


async def _trend(snapshot: Snapshot, dimension: _Dimension) -> Figure | None:
    rows = await snapshot.fetch(
        "report_leading_keys", dimension=dimension.key, most=MAX_LINES, **snapshot.span
    )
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
    caption = f"Share of resolvers by {dimension.noun}{limited}.{dimension.remark}"
    return weekly_lines(caption, series, snapshot.incomplete, shares=True)


async def _table(snapshot: Snapshot, dimension: _Dimension) -> Table | None:
    if not (week := snapshot.latest):
        return None
    rows = await snapshot.fetch("report_breakdown", dimension=dimension.key, week=week["week"])
    if all(row["key"] is None for row in rows):
        return None
    return Table(
        f"Resolvers by {dimension.noun} in {week_phrase(week)}.{dimension.remark}",
        [dimension.heading, "Resolvers", "Share"],
        [_row(dimension, row) for row in rows],
        shown=8,
    )


def _row(dimension: _Dimension, row: Record) -> list[Cell]:
    name = " ".join(filter(None, (dimension.label(row["key"]), row["as_name"])))
    return [name, row["resolvers"], Share(row["share"])]
