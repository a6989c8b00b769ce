"""Turns rows into entries. A row that can be read in two ways waits until its columns have been seen whole.

A column is proved if every value fits its address, better than chance would make it: then all take the wide
reading. If it is only plausible, exclusions take that reading and targets do not. Bare numbers prove it only
on several IPv4 rows: one row fits by chance, and so does any IPv6 address that ends in `::`.
"""

import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO, Any, Generic, TypeVar

from blocklists.addresses import Interval, quoted
from blocklists.listing import Entry, Listing
from blocklists.rows.extents import CONVINCING, Address, Claim, Kind, RoleOf, end_bits, weigh
from blocklists.words import DELIMITERS, Word

_IN_MEMORY = 10_000  # rows that wait; earlier ones wait in a temporary file

_Row = tuple[int, object, list[Address], str, bool]  # line, table, addresses, note, whether it is a list
_Range = tuple[int, int, int, int, int, str]  # line, version, first, last, bits, note
_T = TypeVar("_T")
_END = (Kind.END, (1, 0))
_FURTHER = "is in a further column of blocks (--column, or a line of its own, would settle it)"


@dataclass
class _Column:
    fits: int = 0
    misfits: int = 0
    bits: int = 0
    widest: int = 0  # of the entries that fit
    provable: bool = True
    proof: int = 0  # the bits that count for a target
    witness: Interval | None = None  # the first guess that fitted
    confirmed: bool = False  # by a second one, or it needs none

    def add(self, claim: Claim) -> None:
        self.provable &= claim.provable
        if claim.bits is None or claim.wide is None:
            self.misfits += 1
            return
        if span := claim.wide.last - claim.wide.first:
            self.fits += 1
            self.bits += claim.bits
            self.widest = max(self.widest, span)
        if not claim.guessed or claim.wide.version == 4:
            self.proof += claim.bits if span else 0
            self.witness = self.witness or claim.wide
            self.confirmed |= not claim.guessed or claim.wide != self.witness

    @property
    def proved(self) -> bool:
        return (
            self.provable and self.confirmed and not self.misfits and self.proof >= max(CONVINCING, self.fits)
        )

    def plausible(self, claim: Claim, wide: Interval) -> bool:
        if claim.likely or (claim.bits is not None and self.fits > self.misfits):
            return True
        return self.fits >= self.misfits and self.bits >= CONVINCING and wide.last - wide.first <= self.widest


class _Waiting(Generic[_T]):
    """Rows in their order. All but the last few are in a temporary file, as `pack` gives them."""

    def __init__(
        self, pack: Callable[[_T], Any] | None = None, unpack: Callable[[Any], _T] | None = None
    ) -> None:
        self._pack, self._unpack = pack, unpack
        self._rows: list[_T] = []
        self._file: IO[bytes] | None = None
        self._batches = 0

    def add(self, row: _T) -> None:
        self._rows.append(row)
        if len(self._rows) >= _IN_MEMORY:
            self._file = self._file or TemporaryFile()  # noqa: SIM115
            pickle.dump(list(map(self._pack, self._rows)) if self._pack else self._rows, self._file)
            self._rows, self._batches = [], self._batches + 1

    def __iter__(self) -> Iterator[_T]:
        if self._file:
            with self._file:
                self._file.seek(0)
                for _ in range(self._batches):
                    batch = pickle.load(self._file)
                    yield from map(self._unpack, batch) if self._unpack else batch
        yield from self._rows


class Verdicts:
    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._columns: defaultdict[object, _Column] = defaultdict(_Column)
        self._crowded: Counter[object] = Counter()  # each table's rows with more than one address
        self._waiting: _Waiting[_Row] = _Waiting(_packed, _unpacked)
        self._ranges: _Waiting[_Range] = _Waiting()
        self._range_count = self._range_bits = 0

    def add(
        self,
        line: int,
        words: list[Word],
        note: str,
        role: RoleOf,
        table: object = None,
        listed: bool = False,
    ) -> list[Entry]:
        """The row's entries, unless it has to wait. Rows of one `table` share their columns.

        With `listed`, the row is known to be a list, whose further blocks are entries like its first.
        """
        if (
            words
            and (block := words[0].interval)
            and words[0].sure
            and block.first != block.last
            and not any(word.interval for word in words[1:])
        ):
            return [Entry(block, note, line)]
        addresses, used = weigh(words, role)
        for text in used:
            note = _without(text, note)
        listed |= self._listing.excluding
        self._crowded[table] += len(addresses) > 1
        waits = not listed and any(each.interval.first != each.interval.last for each in addresses[1:])
        for interval, _, claims in addresses:
            for claim in claims:
                self._columns[table, claim.column].add(claim)
                waits |= claim.wide not in (None, interval)
            claims[:] = [claim for claim in claims if claim.wide]
        if not waits:
            return self._entries(line, table, addresses, note, listed)
        self._waiting.add((line, table, addresses, note, listed))
        return []

    def add_range(self, line: int, ends: Interval, note: str) -> bool:
        """A quick `add` for a line of two cells with an address each. False if it needs the full one."""
        if (bits := end_bits(*ends)) is None:
            return False
        self._range_count += 1
        self._range_bits += bits
        self._ranges.add((line, *ends, bits, note))
        return True

    def finish(self) -> Iterator[Entry]:
        """The entries of the rows that waited."""
        yield from self._range_entries() if self._range_count else ()
        for row in self._waiting:
            yield from self._entries(*row)

    def _range_entries(self) -> Iterator[Entry]:
        column = self._columns[None, _END]
        column.fits += self._range_count
        column.bits += self._range_bits
        column.proof += self._range_bits
        column.confirmed = True
        self._crowded[None] += self._range_count
        proved = column.proved
        for count, (line, version, first, last, bits, note) in enumerate(self._ranges):
            wide = Interval(version, first, last)
            if proved and count:
                yield Entry(wide, note, line)
                continue
            claim = Claim(_END, str(wide.addresses()[1]), wide, bits, True)
            ends = (
                Address(wide._replace(last=first), True, [claim]),
                Address(wide._replace(first=last), True, []),
            )
            yield from self._entries(line, None, list(ends), note, True)
        if proved:
            self._listing.count(Kind.END, self._range_count - 1)

    def _entries(
        self, line: int, table: object, addresses: list[Address], note: str, listed: bool
    ) -> list[Entry]:
        taken: list[Interval] = []
        for interval, sure, claims in addresses:
            if any(earlier.holds(interval) for earlier in taken[-2:]) and not any(c.likely for c in claims):
                continue
            if not sure and not self._listing.doubt(line, interval, "may be only part of a note"):
                continue
            wider = self._chosen(line, table, interval, claims) if claims else []
            for claim in wider:
                note = _without(claim.text, note)
            for entry in [claim.wide for claim in wider if claim.wide] or [interval]:
                if listed or not taken or not self._is_further_block(table, entry, taken, note):
                    taken.append(entry)
                elif not taken[0].holds(entry):
                    self._listing.doubt(line, entry, _FURTHER)
        return [Entry(interval, note, line) for interval in dict.fromkeys(taken)]

    def _is_further_block(self, table: object, entry: Interval, taken: list[Interval], note: str) -> bool:
        """A single line with nothing but entries is a list, and not a table."""
        return entry.first != entry.last and (self._crowded[table] > 1 or bool(note) or entry.holds(taken[0]))

    def _chosen(self, line: int, table: object, start: Interval, claims: list[Claim]) -> list[Claim]:
        if proved := [claim for claim in claims if self._columns[table, claim.column].proved]:
            kind, text = proved[0].column[0], proved[0].text
            self._listing.remark(line, kind, f"{quoted(text)} is read as {kind}")
            return proved
        wider = [
            (claim.wide, claim)
            for claim in claims
            if claim.wide
            and claim.wide != start
            and self._columns[table, claim.column].plausible(claim, claim.wide)
        ]
        wider.sort(key=lambda pair: pair[0].first - pair[0].last)
        chosen: list[Claim] = []
        for wide, claim in wider:
            kind = claim.column[0]
            if (chosen and wider[0][0].holds(wide)) or (kind is Kind.END and _is_two_addresses(wide, claim)):
                continue
            why = f"may be {kind} (a header, a / or a - would settle it)"
            if not self._listing.doubt(line, wide, why, claim.text):
                break
            chosen.append(claim)
        return chosen


def _packed(row: _Row) -> Any:
    """Plain tuples, which pickle several times faster than named ones."""
    line, table, addresses, *rest = row
    plain = [
        (*a.interval, a.sure, [(*c[:2], tuple(c.wide or ()), *c[3:]) for c in a.claims]) for a in addresses
    ]
    return line, table, plain, *rest


def _unpacked(row: Any) -> _Row:
    line, table, plain, note, listed = row
    addresses = [
        Address(
            Interval(*ends),
            sure,
            [Claim(column, text, Interval(*wide), *rest) for column, text, wide, *rest in claims],
        )
        for *ends, sure, claims in plain
    ]
    return line, table, addresses, note, listed


def _is_two_addresses(wide: Interval, claim: Claim) -> bool:
    return wide.last - wide.first == 1 and not claim.text.isdigit()


def _without(text: str, note: str) -> str:
    around = DELIMITERS + ' "'
    if note.startswith(text) and note[len(text) : len(text) + 1] in around:
        return note[len(text) :].lstrip(around)
    return note[: -len(text)].rstrip(around) if note.endswith(f", {text}") else note
