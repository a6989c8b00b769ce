"""Reads a list of sites: a ranking such as Tranco's `rank,domain`, or one site on each line."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from blocklists.addresses import quoted
from blocklists.cells import content_lines, split_cells
from blocklists.errors import InputError
from blocklists.listing import Listing
from blocklists.rows.choice import named_columns, told
from blocklists.text import FileName, display_name
from blocklists.words import clean
from verifier.text import is_hostname

log = logging.getLogger(__name__)

_DELIMITERS = "\t;,"
_MAX_TITLE = 8  # lines above the first site that are neither empty nor comments
_RANK = re.compile(r"#?(\d{1,3}(?:[,. \xa0\u202f]\d{3})+|\d+)(?:[.,]0{0,2})?", re.ASCII)
# Generous on purpose: a mistyped site must be an error, and never pass for a title.
_SITE = re.compile(r"\w+://.*|[a-z][\w+.-]*:\S+|\S*[^\W\d]\S*\.\S+|\S+\.[^\W\d]\S*|(\d+\.){3}\d\S*|\[.+\]\S*")
_SITE_HEADING = re.compile(r"(domain|url|origin|(web ?)?site|host|page|name)s?([ _-]?name)?", re.I)
_RANK_HEADING = re.compile(r"(\w+[ _-]?)?rank(ing)?|position|#", re.I)


def domain_name(text: str) -> str:
    """In lower case and ASCII, without the final dot. Of a URL, its host."""
    name = re.sub(r"^https?://([^/:]*).*", r"\1", text.lower()).removesuffix(".")
    with suppress(UnicodeError):
        name = name if name.isascii() else name.encode("idna").decode()
    if not is_hostname(name):
        raise InputError(f"{quoted(text)} is not a domain name")
    return name


def read_ranking(
    path: FileName,
    top: int | None = None,
    parse: Callable[[str], str] = domain_name,
    column: str | None = None,
) -> list[str]:
    """The first `top` sites, each once, by rank where there are ranks. `parse` checks and spells a site."""
    ranks: dict[str, int] = {}
    in_order = True
    for count, (number, rank, text) in enumerate(_entries(listing := Listing(path, column=column)), 1):
        try:
            site = parse(text)
        except InputError as error:
            raise InputError(f"{display_name(path)}:{number}: {error}") from None
        rank = count if rank is None else rank
        ranks[site] = min(rank, ranks.get(site, rank))
        in_order &= rank == count
        if in_order and len(ranks) == top:  # no later line can rank higher, and there may be millions
            break
    listing.finish()
    return sorted(ranks, key=ranks.__getitem__)[:top]


def _entries(listing: Listing) -> Iterator[tuple[int, int | None, str]]:
    """The line number, the rank and the site of each row."""
    name, lines = listing.name, content_lines(listing.lines())
    above: list[tuple[int, str]] = []
    for number, line in lines:
        delimiter = _delimiter(above[-1][1] if above else "", line)
        cells = _cells(line, delimiter)
        if any(map(_SITE.fullmatch, cells)) or len(above) == _MAX_TITLE:
            break
        above.append((number, line))
    else:
        cells = []
    if not any(map(_SITE.fullmatch, cells)):
        if above and not (
            len(above) == 1 and any(map(_SITE_HEADING.fullmatch, re.split(r"\W", above[0][1])))
        ):
            raise InputError(f"{name}:{above[0][0]}: there is no site in '{quoted(above[0][1].strip())}'")
        return
    for title_number, title in above:
        log.info("%s:%d: skipped as a title or header: %s", name, title_number, ascii(title.strip()[:60]))
    headings = _cells(above[-1][1], delimiter) if above else []
    try:
        site_at, rank_at = _columns(headings, cells, listing.column if delimiter else None)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if len(read := [at for at in (site_at, rank_at) if at is not None]) < len(headings):
        log.info("%s: %s", name, told(headings, read, len(headings)))
    while True:
        cells = _cells(line, delimiter)
        if site_at >= len(cells) or not cells[site_at]:
            raise InputError(f"{name}:{number}: column {site_at + 1} has no site")
        rank = None
        if rank_at is not None:
            if not (found := _RANK.fullmatch("".join(cells[rank_at : rank_at + 1]))):
                raise InputError(f"{name}:{number}: column {rank_at + 1} has no rank")
            rank = int(re.sub(r"\D", "", found[1])[:18])
        yield number, rank, cells[site_at]
        if not (following := next(lines, None)):
            return
        number, line = following


def _delimiter(header: str, row: str) -> str | None:
    """None for a plain list, where a comma or a semicolon may belong to a URL."""
    if "://" in re.split(f"[{_DELIMITERS}]", row)[0] and not re.search(f"[{_DELIMITERS}]", header):
        return "\t" if "\t" in row else None
    if re.fullmatch(r"\s*\d+\.? +[^\s,;]+\s*", row):
        return " "
    # The first one outside quotation marks, since any of them may stand inside a cell.
    unquoted = re.sub(r'"[^"]*"|://[^\t]*', "", row)
    return next((delimiter for delimiter in _DELIMITERS if delimiter in unquoted), None) or next(
        (delimiter for delimiter in _DELIMITERS if delimiter in header and delimiter in row), None
    )


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [clean(line).rstrip(",;").strip('"')]
    return split_cells(line, delimiter)


def _columns(headings: list[str], first: list[str], column: str | None) -> tuple[int, int | None]:
    """Where the site and the rank are: by their headings, or else by the look of the first row."""
    sites = [at for at, cell in enumerate(first) if _SITE.fullmatch(cell)]
    ranks = [at for at, cell in enumerate(first) if _RANK.fullmatch(cell) and at not in sites]
    named = dict(enumerate(headings))
    site_at = next((at for at in sites if _SITE_HEADING.fullmatch(named.get(at, ""))), sites[0])
    site_at = named_columns(headings, len(first), column)[0] if column else site_at
    # A number after the site is a rank only under that heading: it may count visits.
    unnamed = next((at for at in ranks if at < site_at), None)
    return site_at, next((at for at in ranks if _RANK_HEADING.fullmatch(named.get(at, ""))), unnamed)
