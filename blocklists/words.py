"""Tells the addresses on a line of text from the note beside them."""

import re

from blocklists.addresses import DASHES, Interval, parse_interval, quoted
from blocklists.errors import InputError

COMMENT_MARKS = ("#", ";", "//")

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\u202a\u202c\x1a"))
_COMMENT = re.compile(r"#|(?<!:)//")
_WORD = re.compile(r"""[^\s,;"]+""")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}\b(?!\.\d)|\d{4}\.\d\d?\.\d\d?\b(?!\.\d)")
_CLOCK = re.compile(r"\d\d?:\d\d:\d\d(?![\w:]*:)")
# Generous on purpose: a mistyped address must be an error, and never pass for a note or a title.
_ADDRESS = re.compile(
    r"(?<![\w.:])(\d+\.[\w*]*\.[\w*]+|\d+\.\d+/\d|(?=[\w:]*\d)[0-9a-f]{0,4}:\w{0,5}:|::/|[a-f]{4}::)", re.I
)
_JOINT = re.compile(rf"\s*(?:/\s*(?=\d)|[{DASHES}]\s*(?=\d+\.\d+\.|\d{{1,3}}\s*$|\[?\w{{0,4}}:\w{{0,4}}:))")


def clean(text: str) -> str:
    return (text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)).strip()


def mentions_address(text: str) -> bool:
    """Whether anything in the text looks like an address, valid or not."""
    return any(_is_address_at(text, found.start()) for found in _ADDRESS.finditer(text))


def starts_with_address(text: str) -> bool:
    start = 1 if text.startswith("[") else 0
    return _ADDRESS.match(text, start) is not None and _is_address_at(text, start)


def _is_address_at(text: str, start: int) -> bool:
    return not (_DATE.match(text, start) or _CLOCK.match(text, start))


def split_line(line: str) -> tuple[list[str], str]:
    """The words that must be addresses, blocks or ranges, and the note that follows them."""
    body, *comment = _COMMENT.split(line, maxsplit=1)
    words: list[str] = []
    position = 0
    while found := _WORD.search(body, position):
        if words and not starts_with_address(found[0]):
            break
        word, position = _whole_word(body, found)
        words.append(word)
    note = body[position:].lstrip(f'{DASHES} \t,;"').strip()
    if mentions_address(note) and not body[position:].lstrip().startswith(";"):
        raise InputError(
            f"there is an address in the note '{quoted(note)}'; "
            "give it a line of its own, or start the note with #"
        )
    return words, " ".join(filter(None, [note, *map(str.strip, comment)]))


def _whole_word(body: str, found: re.Match[str]) -> tuple[str, int]:
    """Joins what spaces around a dash or a slash have split."""
    word, end = found[0], found.end()
    joint = _JOINT.match(body, end - 1 if word[-1] in DASHES + "/" else end)
    if joint and "/" not in word[:-1] and (second := _WORD.match(body, joint.end())):
        return body[found.start() : second.end()], second.end()
    return word, end


def parse_line(line: str) -> tuple[list[Interval], str]:
    """The entries and the note of a line that is not a comment."""
    words, note = split_line(line)
    intervals = [parse_interval(word) for word in words]
    if len(words) == 2 and re.fullmatch(r"255\.[\d.]+(?<!\.255)", words[1]):
        raise InputError(f"{words[1]} looks like a netmask; write {words[0]}/{words[1]}")
    return intervals, note
