"""Writes the report: one HTML file that loads nothing else."""

import base64
import os
import re
from collections.abc import Awaitable, Callable
from datetime import UTC, date, datetime
from importlib.metadata import version

import jinja2
from markupsafe import Markup, escape

from doqscan.files import replacing
from doqscan.formats.tables import printable
from doqscan.inventory.connection import Inventory
from doqscan.report.adoption import adoption
from doqscan.report.answers import answers
from doqscan.report.blind_spots import blind_spots
from doqscan.report.blocks import Cell, Figure, Flagged, Section, Share
from doqscan.report.breakdowns import places, software, wire
from doqscan.report.churn import churn
from doqscan.report.coverage import coverage
from doqscan.report.findings import findings
from doqscan.report.latency import latency
from doqscan.report.latency_proxies import proxies
from doqscan.report.methods import methods
from doqscan.report.operators import operators
from doqscan.report.pages import pages
from doqscan.report.snapshot import Snapshot, take_snapshot, week_phrase
from doqscan.report.support import support
from doqscan.report.survival import survival

# In the page's order. To add one, write its function in a module here and its query in sql/queries/.
# A section with nothing to show returns None.
SECTIONS: list[Callable[[Snapshot], Awaitable[Section | None]]] = [
    adoption,
    operators,
    churn,
    survival,
    support,
    answers,
    findings,
    wire,
    software,
    places,
    latency,
    methods,
    proxies,
    pages,
    blind_spots,
    coverage,
]
MAX_CELL = 200
# Only an IPv6 range has more addresses than this, and nobody reads their digits.
MAX_IN_FULL = 10**15


async def write_report(inventory: Inventory, path: str | os.PathLike[str]) -> None:
    """Replaces the file at `path` atomically."""
    with replacing(path) as stream:
        stream.write(await render_report(inventory))


async def render_report(inventory: Inventory) -> str:
    return as_html(*await read_report(inventory))


async def read_report(
    inventory: Inventory, first: date | None = None, last: date | None = None
) -> tuple[Snapshot, list[Section]]:
    """Of the weeks from that of `first` to that of `last`. Campaigns are shown whatever their dates."""
    async with take_snapshot(inventory, first, last) as snapshot:
        return snapshot, [section for build in SECTIONS if (section := await build(snapshot))]


def as_html(snapshot: Snapshot, sections: list[Section]) -> str:
    return _template().render(
        sections=sections,
        weeks=snapshot.weeks,
        latest=snapshot.latest,
        complete=[week for week in snapshot.verified_weeks if week["complete"]],
        incomplete=snapshot.incomplete,
        written=datetime.now(UTC),
        version=version("doqscan"),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("doqscan.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "text": _text,
        "data_url": _data_url,
        "phrase": week_phrase,
        "whole_dates": _whole_dates,
    }
    environment.tests |= {
        "figure": lambda block: isinstance(block, Figure),
        "flagged": lambda cell: isinstance(cell, Flagged),
        "share": lambda cell: isinstance(cell, Share),
    }
    return environment.get_template("page.html.j2")


def _text(cell: Cell) -> str:
    match cell:
        case None:
            return "\N{EN DASH}"
        case Share(fraction):
            return "<0.1%" if 0 < fraction < 0.0005 else f"{fraction:.1%}"
        case int():
            return f"{cell:,}" if cell < MAX_IN_FULL else f"{cell:.2e}"
        case float():
            return f"{cell:,.1f}"
    text = printable(str(cell))
    return text if len(text) <= MAX_CELL else f"{text[:MAX_CELL]}…"


def _whole_dates(text: object) -> Markup:
    """The text, escaped, with no line break inside a date."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r'<time class="unbroken">\g<0></time>', str(escape(text))))


def _data_url(figure: Figure) -> str:
    # As an image, a figure can be saved for a paper, and nothing in it can run or restyle the page.
    return f"data:image/svg+xml;base64,{base64.b64encode(figure.svg).decode()}"
