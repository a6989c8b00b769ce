"""Reads lines that start with an address, a block or a range, as ZMap, masscan and people write them."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from blocklists.addresses import DASHES, Interval, parse_interval, plain_range
from blocklists.errors import InputError
from blocklists.listing import Entry, Listing
from blocklists.rows.headings import Role, role_of
from blocklists.rows.verdicts import Verdicts
from blocklists.text import Line
from blocklists.words import BARE, COMMENT_MARKS, Word, clean, read_line

# Another format's own lines: their entries, or None for a line that is read as usual.
OwnLines = Callable[[int, str], Iterable[Entry] | None]

# Most lines with a note are like these, whose note cannot change the entry.
_COMMENTED = re.compile(r"([0-9a-fA-F.:]+(?:/[0-9]+)?) *#\s*(.*)")
_BLOCK_AND_LABEL = re.compile(r"([0-9a-fA-F.:]+/[0-9]+)[\s,;]+(\w[\w\s,;-]*)")
_ADDRESS_AND_LABEL = re.compile(r"([0-9a-fA-F.:]+)[\s,;]+(?!to$|.*class)([a-z][a-z ,]*)", re.I)
# The same holds of a start and an end, where a number after the end can only be an AS.
_START_AND_END = re.compile(
    r'"?([0-9a-f.:]+)"?[,;\t|] ?"?([0-9a-f.:]+)"?(?:[,;\t|] ?((?:\d{1,6}[,;\t|])?[^\d#/:]*))?'
)
_WRAPPED = re.compile(rf"[> ]*[{DASHES}]\s*([0-9a-fA-F.:]+)\s*")
_OCTET_LIST = re.compile(r"(\d+\.\d+\.\d+\.)\d+(?:-\d+)?,(\d+(?:[,-]\d+)+)(?![^\s#])")  # nmap's


def read(
    listing: Listing, lines: Iterable[Line], headings: Sequence[str] = (), own: OwnLines | None = None
) -> Iterator[Entry]:
    reader = Lines(listing, headings)
    above = ""
    for number, raw in lines:
        try:
            if BARE.fullmatch(raw):
                yield Entry(parse_interval(raw), "", number)
            elif not own and reader.add_range(number, raw):
                pass
            elif (line := clean(raw)) and not line.startswith(COMMENT_MARKS):
                if _WRAPPED.fullmatch(raw) and BARE.fullmatch(above.strip("> ")) and "/" not in above:
                    raise InputError(f"{line} may be the end of a range; write both addresses on one line")
                entries = own(number, line) if own else None
                yield from reader.add(number, line) if entries is None else entries
        except InputError as error:
            raise listing.error(number, error) from None
        above = raw
    yield from reader.finish()


class Lines:
    """Takes the lines that are no comments. Those that can be read in two ways come out at the end."""

    def __init__(self, listing: Listing, headings: Sequence[str] = ()) -> None:
        self._listing = listing
        self._verdicts = Verdicts(listing)
        self._headings = headings
        self.finish = self._verdicts.finish

    def add_range(self, number: int, line: str) -> bool:
        """Whether it took the line, quickly, as one of a long table of ranges."""
        if self._headings or not (row := _START_AND_END.fullmatch(line)):
            return False
        start, end, note = row.groups("")
        ends = plain_range(start, end)
        return ends is not None and self._verdicts.add_range(number, ends, note.strip('" '))

    def add(self, number: int, line: str) -> list[Entry]:
        if (
            simple := _COMMENTED.fullmatch(line)
            or _BLOCK_AND_LABEL.fullmatch(line)
            or _ADDRESS_AND_LABEL.fullmatch(line)
        ):
            return [Entry(parse_interval(simple[1]), simple[2], number)]
        words, note = read_line(line)
        in_cells = any(word.place[0] for word in words)
        entries = self._verdicts.add(number, words, note, partial(self._role, in_cells))
        if listed := _OCTET_LIST.match(line):
            for other in _other_octets(listed[1], listed[2].split(","), words[0]):
                if self._listing.doubt(number, other, "may be meant, as nmap would read the numbers"):
                    entries.append(Entry(other, "", number))
        return entries

    def _role(self, in_cells: bool, word: Word) -> Role:
        column = word.place[0 if in_cells else 1]
        return role_of(self._headings[column]) if column < len(self._headings) else Role.NONE


def _other_octets(prefix: str, octets: list[str], first: Word) -> list[Interval]:
    """`127.0.0.1,5,9` is three addresses to nmap, and an address with two numbers to others."""
    assert first.interval is not None
    numbers = [first.interval.last % 256, *(int(end[:4]) for octet in octets for end in octet.split("-"))]
    if numbers != sorted(set(numbers)) or numbers[-1] > 255 or any(octet.count("-") > 1 for octet in octets):
        return []
    return [parse_interval(prefix + octet) for octet in octets]
