"""Chooses a table's address column and its extent, by their headings or as --column says."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from blocklists.addresses import Interval, first_few, parse_interval, quoted
from blocklists.errors import InputError
from blocklists.rows.headings import ADDRESS_HEADING, Role, names_addresses, normal, only_role, role_of
from blocklists.words import starts_with_address

Rows = Sequence[Sequence[str]]

MASK = re.compile(r"(255|0)(\.\d+){3}")
_FAMILY = re.compile("(?<![0-9])[46](?![0-9])")
_ONLY_ADDRESSES = re.compile(r"ip|cidr|prefix")  # an `address` or a `network` may be another thing


class Choice(NamedTuple):
    addresses: tuple[int, ...]
    extents: tuple[int, ...]  # the end of a range, a mask, a length or a size
    others: tuple[int, ...] = ()  # columns that hold addresses too

    @property
    def columns(self) -> tuple[int, ...]:
        return self.addresses + self.extents


def choose(headings: Sequence[str], sample: Rows, column: str | None = None) -> Choice | None:
    """None if no heading names a column of addresses. Raises if two do, and neither is the narrower."""
    width = max(len(headings), *map(len, sample), 0)
    names = [normal(cell_of(headings, at)) for at in range(width)]
    values = [[cell for row in sample if (cell := cell_of(row, at))] for at in range(width)]
    holding = [at for at in range(width) if any(map(starts_with_address, values[at]))]
    if len(holding) > 1:
        holding = [at for at in holding if not _holds_masks(values[at])] or holding[:1]
    roles = list(map(only_role, names))
    if column:
        chosen = named_columns(headings, width, column)
    elif not (chosen := _by_heading(names, values, holding)):
        return None
    elif len(chosen) > 1 and len({tuple(_FAMILY.findall(names[at])) for at in chosen}) < len(chosen):
        chosen = [_narrowest(headings, sample, chosen)]
    starts = any(roles[at] is Role.FIRST for at in chosen)
    has_other_start = not starts and any(roles[at] is Role.FIRST for at in holding)

    def is_extent(at: int) -> bool:
        if roles[at] is Role.LAST:
            return starts or (at in holding and not has_other_start)
        if roles[at] is Role.COUNT:
            return starts
        return roles[at] in (Role.MASK, Role.PREFIX, Role.LENGTH, Role.SIZE) and at not in holding

    extents = [at for at in range(width) if at not in chosen and is_extent(at)]
    others = [at for at in holding if at not in chosen + extents and all(map(_interval, values[at]))]
    return Choice(tuple(chosen), tuple(extents), tuple(others))


def choose_in_object(keys: Sequence[str], cells: Sequence[str], column: str | None) -> Choice | None:
    """`choose` for one object of JSON. With a single address in it, its other values do not matter."""
    holding = [at for at, cell in enumerate(cells) if starts_with_address(cell)]
    if len(holding) > 1:
        return choose(keys, [cells], column)
    shape = tuple("::1" if at in holding else cell and "x" for at, cell in enumerate(cells))
    return _choose_by_shape(tuple(keys), shape, column)


@lru_cache(maxsize=256)
def _choose_by_shape(keys: tuple[str, ...], cells: tuple[str, ...], column: str | None) -> Choice | None:
    return choose(keys, [cells], column)


def named_columns(headings: Sequence[str], width: int, column: str) -> list[int]:
    """Where the headings or numbers of --column stand."""
    names = [normal(heading).replace("_", "") for heading in headings]
    found = []
    for wanted in [column] if column in headings else column.split(","):
        if (name := normal(wanted).replace("_", "")) and name in names:
            found.append(names.index(name))
        elif name.isdecimal() and len(name) < 9 and 0 < int(name) <= width:
            found.append(int(name) - 1)
        else:
            known = f"one of {listed(headings, range(width))}, or " if headings else ""
            raise InputError(
                f"it has no column {quoted(wanted)}; give --column {known}a number from 1 to {width}"
            )
    return found


def listed(headings: Sequence[str], columns: Sequence[int]) -> str:
    """Columns as a message names them."""
    return first_few([quoted(cell_of(headings, at) or str(at + 1)) for at in columns], 60)


def told(headings: Sequence[str], read: Sequence[int], width: int) -> str:
    unread = [at for at in range(width) if at not in read]
    return f"columns read: {listed(headings, sorted(read))}; not read: {listed(headings, unread) or 'none'}"


def cell_of(row: Sequence[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _holds_masks(cells: Sequence[str]) -> bool:
    return all(map(MASK.fullmatch, filter(starts_with_address, cells)))


def _by_heading(names: list[str], values: Rows, holding: list[int]) -> list[int]:
    """`ip` wins over `start`, and both over `scanner_ip`, even in a row in which `ip` is empty."""
    plain = [at for at, name in enumerate(names) if names_addresses(name)]
    empty = [at for at in plain if not values[at] and _ONLY_ADDRESSES.search(names[at])]
    if found := [at for at in plain if at in holding]:
        return sorted(found + [at for at in empty if _FAMILY.search(names[at])])
    starts = [at for at in holding if only_role(names[at]) is Role.FIRST]
    loose = [
        at for at in holding if ADDRESS_HEADING.search(names[at]) and role_of(names[at]) is not Role.LAST
    ]
    return starts or (holding and empty[:1]) or loose


def _narrowest(headings: Sequence[str], sample: Rows, columns: list[int]) -> int:
    """The column that lies inside the others in every row, as an address does in its network."""

    def inside(row: Sequence[str], inner: int, outer: int) -> bool:
        part, whole = _interval(cell_of(row, inner)), _interval(cell_of(row, outer))
        return not cell_of(row, outer) or bool(part and whole and whole.holds(part))

    for at in columns:
        if all(inside(row, at, other) for row in sample for other in columns if other != at):
            return at
    raise InputError(
        f"the addresses may be in any of the columns {listed(headings, columns)}; "
        "give --column NAME, or several names with commas"
    )


def _interval(cell: str) -> Interval | None:
    with suppress(InputError):
        return parse_interval(cell)
    return None
