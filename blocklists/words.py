"""Finds the addresses and the numbers on a line of text, and the note beside them."""

import re
from contextlib import suppress
from typing import NamedTuple

from blocklists.addresses import DASHES, Interval, parse_interval, quoted
from blocklists.errors import InputError

COMMENT_MARKS = ("#", ";", "//")
COMMENT = re.compile(r"#|(?<!:)//")
DELIMITERS = "\t;,|"

BARE = re.compile(r"[0-9a-fA-F.:]+(?:/[0-9]+)?")

# Long lists consist of rows like these, which need none of the work that free text does.
_SIMPLE_ROW = re.compile(r"([0-9a-f.:]+)[ ,;\t](\d{1,9}|(?:\d{1,3}\.){3}\d{1,3})(?:[,;\t]([A-Z]{2}))?", re.A)
_PLAIN_FORMS: dict[int, int | None] = {
    **dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\u202a\u202c\x1a\xad")),
    **{wide: wide - 0xFEE0 for wide in range(0xFF0C, 0xFF1C)},  # full-width digits and punctuation
}
_DEFANGED = re.compile(r"(?<=[\w:\])}])[\[({](?:([.:/]|::)|dot)[\])}]", re.I)
_BULLET = re.compile(rf"(?:(?:[{DASHES}*+>\u2022\u00b7\u25e6\u25aa]|\d{{1,3}}[.)]\s)\s*){{1,8}}")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}\b(?!\.\d)|\d{4}\.\d\d?\.\d\d?\b(?!\.\d)")
_CLOCK = re.compile(r"\d\d?:\d\d:\d\d(?![\w:]*:)")
# Generous on purpose: a mistyped address must be an error, and never pass for a note or a title.
_ADDRESS = re.compile(
    r"(?<![\w.:])(\d+\.([\w*]*|\d+-\d+)\.[\w*]+|\d+\.(\d+/\d|\*)"
    r"|(?=[\w:]{0,45}\d)[0-9a-f]{0,4}:\w{0,5}:|::/|[a-f]{4}::)",
    re.I,
)
# Eight groups of two digits each are a hardware address, and more groups are a fingerprint.
_WHOLE_IPV6 = r"(?!(?:\w\w:){7})(?:[0-9a-f]{1,4}:){7}[0-9a-f]{1,4}(?![\w:])"
SURELY_ADDRESS = re.compile(rf"\d+\.\d+\.\d+[./][\d*]|[0-9a-f:]*::|{_WHOLE_IPV6}", re.I)
_FULL = r"(?<![\w.:])(\d{1,3}(?:\.\d{1,3}){3}|\[?[0-9a-f]{0,4}:[0-9a-f:.]{1,40}\]?)"
_TO = rf"(?:\s*(?:[{DASHES}~\u2026]|\.\.\.?)\s*|\s+(?:to|through|thru|until|bis)\s+)"
_RANGE = re.compile(
    rf"{_FULL}(/\d+)?{_TO}(?!{_DATE.pattern}|{_CLOCK.pattern})(?=\d*\.\d|\[?\w{{0,4}}:\w{{0,4}}:)", re.I
)
_TO_OCTET = re.compile(rf"{_FULL}(?=[{DASHES}]?\s){_TO}(?=\d{{1,3}}(?![\w.:/-]))", re.I)
_SLASH = re.compile(rf"{_FULL}\s*/\s*(?=\d)", re.I)
_OPEN_RANGE = re.compile(rf"{_FULL} +([{DASHES}]|to)$", re.I)
_DIGIT = re.compile(r"\d")
_CELL = re.compile(f"[{DELIMITERS}]")
_NUMBER = re.compile(r"(/?\d{1,39})(?:\.0)?|(0x[0-9a-f]{8})", re.I | re.A)
_HEX_MASK = re.compile(r"ff[0-9a-f]{6}", re.I)
_GROUPED_NUMBER = re.compile(r"[0-9]{1,3}(?:[,.'\u2019\s][0-9]{3})+")
# Its commas would otherwise be taken to part cells.
_NUMBER_WITH_COMMAS = re.compile(
    r'(?<=["\t;|(])\d{1,3}(?:,\d{3})+(?![\d,.])|(?<= )\d{1,3}(?:,\d{3})+(?= [a-z])', re.I
)
_EXPONENT = re.compile(r"[0-9](\.[0-9]{1,16})?e\+?[0-9]{1,2}", re.I)
_AROUND = "()[]{}<>'.!?\u2018\u2019\u201c\u201d\u201e"


class Word(NamedTuple):
    """An address, block or range, or else a number."""

    text: str
    interval: Interval | None
    place: tuple[int, int]  # its cell, and its position there
    sure: bool  # an address: it is an entry, and no part of a note. A number: no prose is beside it
    before: str = ""  # the words on either side, in a note
    after: str = ""


def clean(text: str) -> str:
    """Without invisible characters, a bullet before an address, or the brackets that defang one."""
    text = (text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN_FORMS)).strip()
    if "[" in text or "(" in text or "{" in text:
        text = _DEFANGED.sub(lambda found: found[1] or ".", text)
    if (bullet := _BULLET.match(text)) and starts_with_address(text[bullet.end() :].lstrip('"')):
        return text[bullet.end() :]
    return text


def mentions_address(text: str) -> bool:
    """Whether anything in the text looks like an address, valid or not."""
    return any(_is_address_at(text, found.start()) for found in _ADDRESS.finditer(text))


def starts_with_address(text: str) -> bool:
    start = 1 if text.startswith("[") else 0
    return _ADDRESS.match(text, start) is not None and _is_address_at(text, start)


def _is_address_at(text: str, start: int) -> bool:
    return not (_DATE.match(text, start) or _CLOCK.match(text, start))


def read_line(line: str) -> tuple[list[Word], str]:
    """The words and the note of a line that starts with an entry."""
    if BARE.fullmatch(line):
        return [Word(line, parse_interval(line), (0, 0), True)], ""
    if row := _SIMPLE_ROW.fullmatch(line):
        first, second, note = row.groups("")
        interval = None if second.isdigit() else parse_interval(second)
        place = (0, 1) if line[len(first)] == " " else (1, 0)
        pair = [Word(first, parse_interval(first), (0, 0), True), Word(second, interval, place, True)]
        return pair, note if interval else line[len(first) + 1 :]
    body, *comment = COMMENT.split(line, maxsplit=1)
    if body.rstrip().endswith((*DASHES, "to")) and _OPEN_RANGE.search(body.rstrip()):
        raise InputError(f"{quoted(body.strip())} is an incomplete range; write both addresses on one line")
    body = _NUMBER_WITH_COMMAS.sub(lambda found: found[0].replace(",", ""), joined(body))
    words: list[Word] = []
    note_start, position = len(body), 0
    semicolon = body.find(";")  # what follows one is a comment in many lists
    cells = _CELL.split(body)
    for column, cell in enumerate(cells):
        tokens = cell.replace('"', " ").split()
        if words and len(tokens) > 1 and _GROUPED_NUMBER.fullmatch(" ".join(tokens)):
            tokens = ["".join(tokens)]
        if note_start < len(body):
            entries, found = 0, _in_note(tokens, column, 0, own_cell=True)
        else:
            entries = _count_entries(tokens, at_least=0 if words else 1)
            words += [
                Word(text, parse_interval(text), (column, at), True)
                for at, text in enumerate(tokens[:entries])
            ]
            found = _in_note(tokens, column, entries)
            if entries < len(tokens):
                note_start = position + _end_of(cell, tokens[:entries])
        prose = " ".join(tokens[entries:])
        if (
            len(tokens) > 1
            and not 0 <= semicolon < position
            and not _only_masks(found)
            and mentions_address(prose)
        ):
            raise InputError(
                f"there is an address in the note '{quoted(prose)}'; "
                "give it a line of its own, or start the note with #"
            )
        words += found
        position += len(cell) + 1
    if comment and len(cells) > 1:  # the mark may be part of a cell, as in a ticket's number
        for column, cell in enumerate(_CELL.split(comment[0])[1:], len(cells)):
            if len(tokens := cell.replace('"', " ").split()) == 1:
                words += [word._replace(sure=False) for word in _in_note(tokens, column, 0)]
    note = body[note_start:].lstrip(f'{DASHES}{DELIMITERS} "').strip()
    return words, " ".join(filter(None, [note, *map(str.strip, comment)]))


def read_note(text: str, column: int = 0) -> list[Word]:
    """The words of a cell or a line that is not known to hold entries."""
    if not _DIGIT.search(text) and not text.lower().startswith("class"):
        return []
    if text.isalnum():
        number = _NUMBER.fullmatch(_spelled_out(text, ""))
        return [Word(number[1] or number[2], None, (column, 0), True)] if number else []
    if _GROUPED_NUMBER.fullmatch(text) and text.count(".") != 3:
        return [Word(re.sub(r"\D", "", text), None, (column, 0), True)]
    return _in_note(_CELL.sub(" ", joined(text)).replace('"', " ").split(), column, 0)


def joined(text: str) -> str:
    """Joins what spaces around a dash or a slash have split."""
    text = _SLASH.sub(r"\1/", text) if "/" in text else text
    text = _RANGE.sub(lambda found: f"{found[1]}{found[2] or ''}-", text)
    return _TO_OCTET.sub(r"\1 - ", text)


def _count_entries(tokens: list[str], at_least: int) -> int:
    others = (at for at, text in enumerate(tokens) if at >= at_least and not starts_with_address(text))
    return next(others, len(tokens))


def _end_of(cell: str, tokens: list[str]) -> int:
    end = 0
    for text in tokens:
        end = cell.index(text, end) + len(text)
    return end


def _in_note(tokens: list[str], column: int, start: int, own_cell: bool = False) -> list[Word]:
    """With `own_cell`, what fills a cell and looks like an address must be one, and a block is an entry."""
    words = []
    alone = own_cell and len(tokens) == 1
    only_numbers = all(_NUMBER.fullmatch(text) or _EXPONENT.fullmatch(text) for text in tokens[start:])
    for at in range(start, len(tokens)):
        label, _, text = tokens[at].rpartition("=")
        if not starts_with_address(text.lstrip(_AROUND)):
            label, _, text = text.partition(":") if ":" in text else (label, "", text)
        text = text.strip(_AROUND)
        text = _spelled_out(text, label or (tokens[at - 1] if at else ""))
        beside = label or (tokens[at - 1] if at > start else ""), "".join(tokens[at + 1 : at + 2])
        if number := _NUMBER.fullmatch(text):
            if not label[-1:].isdigit():  # as in a time of day
                words.append(Word(number[1] or number[2], None, (column, at), only_numbers, *beside))
        elif alone and SURELY_ADDRESS.match(text):
            interval = parse_interval(text)
            words.append(Word(text, interval, (column, at), interval.first != interval.last and not label))
        elif starts_with_address(text):
            with suppress(InputError):
                bare = re.sub(r"(?<=\.\d)(\d*):\d*$|\]:\d+$", r"\1", text)  # without a port
                words.append(Word(text, parse_interval(bare), (column, at), False, *beside))
    return words


def _spelled_out(text: str, before: str) -> str:
    """The rarer ways to give a block's size, in the usual ones."""
    if before.lower() == "class":
        return {"a": "/8", "b": "/16", "c": "/24"}.get(text.lower(), text)
    if _EXPONENT.fullmatch(text):
        return str(round(float(text)))
    return f"0x{text}" if _HEX_MASK.fullmatch(text) else text


def _only_masks(words: list[Word]) -> bool:
    addresses = [word for word in words if word.interval]
    return bool(addresses) and all(re.search("mask|wildcard", word.before, re.I) for word in addresses)
