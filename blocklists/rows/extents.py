"""Finds the words of one row that say, or may say, how far an address reaches."""

from collections.abc import Callable, Iterator
from enum import StrEnum
from itertools import chain, pairwise
from typing import NamedTuple

from blocklists.addresses import BITS, Interval, block_at, masked_bits, quoted
from blocklists.errors import InputError
from blocklists.rows.headings import Role, role_of
from blocklists.words import Word

CONVINCING = 8  # bits of evidence: chance would give as good a fit once in 256 times

_CLOSE = {4: 1 << 24, 6: 1 << 96}  # two addresses further apart make a range only if its ends are round
_REACH = 64  # words between an address and one that speaks of it
_ALL_ONES = 0xFFFFFFFF


class Kind(StrEnum):
    END = "the end of a range"
    LENGTH = "a prefix length"
    SIZE = "a number of addresses"
    MASK = "a mask"


class Claim(NamedTuple):
    """One row's part in the case that a column holds extents."""

    column: tuple[Kind, tuple[int, int]]
    text: str
    wide: Interval | None  # the entry if the column does; None if this value cannot be such an extent
    bits: int | None  # how well the value fits its address; None if it does not
    likely: bool = False  # enough for an exclusion, whatever the other rows hold
    provable: bool = True  # the other rows can make it enough for a target
    guessed: bool = False  # a number with no heading, of which it takes several to prove anything


class Address(NamedTuple):
    interval: Interval
    sure: bool
    claims: list[Claim]


RoleOf = Callable[[Word], Role]


def weigh(words: list[Word], role: RoleOf) -> tuple[list[Address], list[str]]:
    """The row's addresses, widened where the row itself says so, and the words that were used up for that."""
    found = {at: Address(word.interval, word.sure, []) for at, word in enumerate(words) if word.interval}
    if len(words) == 1:
        return list(found.values()), []
    used = _apply_ends(words, found, role) + _apply_masks(words, found, role) if len(found) > 1 else []
    for at, word in enumerate(words):
        if word.interval is None and (anchor := _anchor(found, at)) is not None:
            start, sure, claims = found[anchor]
            if start.first != start.last:
                continue
            heading = role(word)
            if heading is Role.COUNT:  # after a start it counts addresses, and after an address often hits
                heading = Role.SIZE if role(words[anchor]) is Role.FIRST else Role.UNKNOWN
            if (stated := _stated_block(start, word, heading)) is None:
                claims.extend(_number_claims(start, word, heading, follows=anchor < at))
            else:
                found[anchor] = Address(stated, sure, [])
                used.append(word.text)
    if len(found) > 1:
        _claim_ends(words, found, role)
    return list(found.values()), used


def _anchor(found: dict[int, Address], at: int) -> int | None:
    """The address that the word at this index speaks of: the one before it, or else the one after."""
    if at - 1 in found:
        return at - 1
    nearest = chain(range(at - 1, at - _REACH, -1), range(at + 1, at + _REACH))
    return next((other for other in nearest if other in found), None)


def _apply_ends(words: list[Word], found: dict[int, Address], role: RoleOf) -> list[str]:
    """Ranges that the headings give, or whose bounds the row repeats as integers."""
    firsts, lasts = ([at for at in found if role(words[at]) is end] for end in (Role.FIRST, Role.LAST))
    if not (firsts and lasts) and len(found) == 2:
        start, end = (address.interval for address in found.values())
        numbers = {word.text for word in words}
        if start.first < end.last and {str(start.first), str(end.last)} <= numbers:
            firsts, lasts = ([at] for at in found)
    used: list[str] = []
    for at in lasts:
        if not firsts:
            break
        before = [other for other in firsts if other < at]
        anchor = firsts[0] if len(firsts) == len(lasts) - len(used) or not before else before[-1]
        firsts.remove(anchor)
        start, end = found[anchor].interval, found.pop(at).interval
        if start.version != end.version or start.first > end.last:
            fault = "mixes IPv4 and IPv6" if start.version != end.version else "runs backwards"
            raise InputError(
                f"the range from {quoted(words[anchor].text)} to {quoted(words[at].text)} {fault}"
            )
        found[anchor] = Address(Interval(start.version, start.first, end.last), True, [])
        used.append(words[at].text)
    return used


def _apply_masks(words: list[Word], found: dict[int, Address], role: RoleOf) -> list[str]:
    """No host has an address in 0/8 or 255/8, so beside another address such a word is a mask."""
    used = []
    for at, (interval, *_) in list(found.items()):
        version, mask, last = interval
        if (
            version != 4
            or mask != last
            or (at == 0 and mask >> 24 != 255 and role(words[0]) is not Role.MASK)
        ):
            continue
        if (anchor := _anchor(found, at)) is None:
            continue
        start, sure, claims = found[anchor]
        named = Role.MASK in (role(words[at]), role_of(words[at].before))
        hosts = masked_bits(mask) if mask or not start.first else 0  # to a router, 0.0.0.0 is one host
        evident = mask >> 24 == 255 or (mask >> 24 == 0 and anchor < at)
        if not named and (start.version != 4 or start.first >> 24 == mask >> 24):
            continue
        if not named and mask == _ALL_ONES and start.first % (1 << 24) == 0:
            continue  # the last row of a file that covers all addresses
        if named or evident:
            if hosts is None or start.version != 4:
                raise InputError(f"{quoted(words[at].text)} is not a mask for {quoted(words[anchor].text)}")
            if start.first == start.last:
                found[anchor] = Address(block_at(4, start.first, hosts), sure, [])
            used.append(words[at].text)
            del found[at]
        elif hosts and start.first and anchor < at and start.first % (1 << hosts) == 0:
            wide = block_at(4, start.first, hosts)
            claims.append(Claim((Kind.MASK, words[at].place), words[at].text, wide, 0, True, False))
            found[at] = found[at]._replace(sure=False)
    return used


def _stated_block(start: Interval, word: Word, role: Role) -> Interval | None:
    if word.text[:2].lower() == "0x":
        mask = int(word.text, 16)
        hosts = masked_bits(mask) if start.version == 4 and mask >> 24 == 255 else None
        return None if hosts is None else block_at(4, start.first, hosts)
    if not word.sure or not (role in (Role.MASK, Role.PREFIX) or word.text.startswith("/")):
        return None
    if (hosts := BITS[start.version] - int(word.text.lstrip("/"))) < 0:
        raise InputError(f"{quoted(word.text)} is not a prefix length from 0 to {BITS[start.version]}")
    return block_at(start.version, start.first, hosts)


def _number_claims(start: Interval, word: Word, heading: Role, follows: bool) -> Iterator[Claim]:
    roles = {heading, role_of(word.before), role_of(word.after)} if not word.sure else {heading}
    if Role.OTHER in (heading, role_of(word.before)) or "x" in word.text.lower():
        return
    version, first, _ = start
    number = int(word.text.lstrip("/"))

    def claim(kind: Kind, wide: Interval | None, bits: int | None, named: bool, provable: bool) -> Claim:
        if named and bits:
            bits = max(bits, CONVINCING)
        likely = named or (bits or 0) >= CONVINCING
        return Claim((kind, word.place), word.text, wide, bits, likely, provable and word.sure, not named)

    named = bool(roles & {Role.LENGTH, Role.PREFIX, Role.MASK}) or word.text.startswith("/")
    hosts = BITS[version] - number
    wide = block_at(version, first, hosts) if hosts >= 0 and (number or named or not first) else None
    fit = hosts if wide and wide.first == first else None
    yield claim(Kind.LENGTH, wide, fit, named, named or (heading is Role.NONE and follows))

    named = Role.SIZE in roles
    # A count of hosts leaves out the first and the last address of its block.
    size = number + -number % 256 if number % 256 >= 254 and first % 256 == 0 else number
    unit = size & -size  # 768 addresses are three blocks of 256
    fit = None
    if size and first % unit == 0 and (size == unit or (unit >= 256 and (named or size < 8 * unit))):
        fit = min(unit.bit_length() - 1, CONVINCING)
    possible = 0 < size <= (1 << BITS[version]) - first and (version == 4 or named)
    if possible and (named or fit is not None or size.bit_count() == 1):
        yield claim(
            Kind.SIZE, Interval(version, first, first + size - 1), fit, named, named and size == number
        )
    else:
        yield claim(Kind.SIZE, None, None, False, False)

    if Role.LAST in (heading, role_of(word.before)) and first % 256 < number < 256:
        yield claim(Kind.END, Interval(version, first, first - first % 256 + number), 0, True, False)
    elif (
        first >= 1 << 24
        and 0 < number - first < _CLOSE[version]
        and (Role.LAST in roles or number % 256 == 255)
    ):
        yield claim(Kind.END, Interval(version, first, number), 0, True, False)


def _roundness(first: int, last: int) -> int:
    bounds = first | (last + 1)
    return min((bounds & -bounds).bit_length() - 1, 2 * CONVINCING)


def end_bits(version: int, first: int, last: int) -> int | None:
    """The `bits` of the one claim that `weigh` makes for these two addresses. None if it may make others."""
    top = first // _CLOSE[version]  # with the same first octet, the second is no mask
    if not top or top != last // _CLOSE[version] or top == 255 or not last % 256 or first == last:
        return None
    return zeros if (zeros := _roundness(first, last)) >= 2 else 0


def _claim_ends(words: list[Word], found: dict[int, Address], role: RoleOf) -> None:
    single = [at for at, address in found.items() if address.interval.first == address.interval.last]
    for before, at in pairwise(single):
        (version, first, _), end = found[before].interval, found[at].interval
        wide = Interval(version, first, end.last) if version == end.version and first <= end.last else None
        bits, close = None, False
        if wide:
            zeros = _roundness(first, end.last)
            close = end.last - first < _CLOSE[version]
            # The first and the last host of a block are round too, but prove nothing.
            is_round = (first % 256 <= 1 and end.last % 256 >= 254) or (close and zeros >= 2)
            if len(single) > 2 and not is_round:
                continue  # a line that lists several addresses
            if close or is_round or role(words[at]) is Role.LAST:
                bits = zeros if close and zeros >= 2 else 0
        elif len(single) > 2:
            continue
        found[before].claims.append(
            Claim((Kind.END, words[at].place), words[at].text, wide, bits, bits is not None)
        )
