"""Turns rows into entries. A row that can be read in two ways waits until its columns have been seen whole.

A column is proved if every value fits its address, better than chance would make it: then all take the wide
reading. If it is only plausible, exclusions take that reading and targets do not.
"""

import pickle
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO, Any

from blocklists.addresses import Interval, quoted
from blocklists.listing import Entry, Listing
from blocklists.rows.extents import CONVINCING, Address, Claim, Kind, RoleOf, weigh
from blocklists.words import DELIMITERS, Word

_IN_MEMORY = 10_000  # rows that wait; earlier ones wait in a temporary file

_Row = tuple[int, object, list[Address], str]  # line, table, addresses, note


@dataclass
class _Column:
    fits: int = 0
    misfits: int = 0
    bits: int = 0
    widest: int = 0  # of the entries that fit
    provable: bool = True

    def add(self, claim: Claim) -> None:
        self.provable &= claim.provable
        if claim.bits is None or claim.wide is None:
            self.misfits += 1
        elif span := claim.wide.last - claim.wide.first:
            self.fits += 1
            self.bits += claim.bits
            self.widest = max(self.widest, span)

    @property
    def proved(self) -> bool:
        return self.provable and not self.misfits and self.bits >= max(CONVINCING, self.fits)

    def plausible(self, claim: Claim, wide: Interval) -> bool:
        if claim.likely or (claim.bits is not None and self.fits > self.misfits):
            return True
        return self.fits >= self.misfits and self.bits >= CONVINCING and wide.last - wide.first <= self.widest


class Verdicts:
    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._columns: defaultdict[object, _Column] = defaultdict(_Column)
        self._waiting: list[_Row] = []
        self._file: IO[bytes] | None = None
        self._batches = 0

    def add(self, line: int, words: list[Word], note: str, role: RoleOf, table: object = None) -> list[Entry]:
        """The row's entries, unless it has to wait. Rows of one `table` share their columns."""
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
        waits = False
        for interval, _, claims in addresses:
            for claim in claims:
                self._columns[table, claim.column].add(claim)
                waits |= claim.wide not in (None, interval)
            claims[:] = [claim for claim in claims if claim.wide]
        if not waits:
            return self._entries(line, table, addresses, note)
        self._waiting.append((line, table, addresses, note))
        if len(self._waiting) >= _IN_MEMORY:
            self._file = self._file or TemporaryFile()  # noqa: SIM115
            pickle.dump(list(map(_packed, self._waiting)), self._file)
            self._waiting, self._batches = [], self._batches + 1
        return []

    def finish(self) -> Iterator[Entry]:
        """The entries of the rows that waited."""
        if self._file:
            with self._file:
                self._file.seek(0)
                for _ in range(self._batches):
                    for row in pickle.load(self._file):
                        yield from self._entries(*_unpacked(row))
        for row in self._waiting:
            yield from self._entries(*row)

    def _entries(self, line: int, table: object, addresses: list[Address], note: str) -> list[Entry]:
        taken: list[Interval] = []
        for interval, sure, claims in addresses:
            if any(_holds(earlier, interval) for earlier in taken[-2:]) and not any(c.likely for c in claims):
                continue
            if not sure and not self._listing.doubt(line, interval, "may be only part of a note"):
                continue
            wider = self._chosen(line, table, interval, claims) if claims else []
            for claim in wider:
                note = _without(claim.text, note)
            taken += [claim.wide for claim in wider if claim.wide] or [interval]
        return [Entry(interval, note, line) for interval in dict.fromkeys(taken)]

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
            if (chosen and _holds(wider[0][0], wide)) or (
                kind is Kind.END and _is_two_addresses(wide, claim)
            ):
                continue
            why = f"may be {kind} (a header, a / or a - would settle it)"
            if not self._listing.doubt(line, wide, why, claim.text):
                break
            chosen.append(claim)
        return chosen


def _packed(row: _Row) -> Any:
    """Plain tuples, which pickle several times faster than named ones."""
    line, table, addresses, note = row
    plain = [
        (*a.interval, a.sure, [(*c[:2], tuple(c.wide or ()), *c[3:]) for c in a.claims]) for a in addresses
    ]
    return line, table, plain, note


def _unpacked(row: Any) -> _Row:
    line, table, plain, note = row
    addresses = [
        Address(
            Interval(*ends),
            sure,
            [Claim(column, text, Interval(*wide), *rest) for column, text, wide, *rest in claims],
        )
        for *ends, sure, claims in plain
    ]
    return line, table, addresses, note


def _holds(outer: Interval, inner: Interval) -> bool:
    return outer.version == inner.version and outer.first <= inner.first and inner.last <= outer.last


def _is_two_addresses(wide: Interval, claim: Claim) -> bool:
    return wide.last - wide.first == 1 and not claim.text.isdigit()


def _without(text: str, note: str) -> str:
    around = DELIMITERS + ' "'
    if note.startswith(text) and note[len(text) : len(text) + 1] in around:
        return note[len(text) :].lstrip(around)
    return note[: -len(text)].rstrip(around) if note.endswith(f", {text}") else note
