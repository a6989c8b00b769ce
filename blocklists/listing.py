"""A list that is being read: its text, the side on which to err, and what its reader has to say."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from blocklists.addresses import Interval, format_range, quoted
from blocklists.errors import InputError
from blocklists.text import FileName, Line, display_name, is_piped, read_blocks, split_lines
from blocklists.words import clean, mentions_address

log = logging.getLogger(__name__)

Say = Callable[[int, str], None]  # a logging level and a message

HEAD = 1 << 18  # characters from which a format is recognised

_OTHER_LINE_ENDS = re.compile("[\v\f\x85\u2028\u2029]")
_FENCE = re.compile(r"""^[ \t"]*(?:```+|~~~+)[\w+ -]*[",;\t ]*$""", re.M)


class Entry(NamedTuple):
    interval: Interval
    note: str
    line: int


def silent(level: int, message: str) -> None:
    """The `say` for a file that is read more than once."""


class Listing:
    """`excluding` takes the wider of two readings. With `live`, a pipe is recognised by its first line.

    `column` is the heading or the number of a table's address column, or several with commas between them.
    """

    def __init__(
        self,
        path: FileName,
        excluding: bool = False,
        say: Say = log.log,
        live: bool = False,
        column: str | None = None,
    ) -> None:
        self.name = display_name(path)
        self.excluding = excluding
        self.say = say
        self.column = column
        self._remarks: dict[str, tuple[int, int, str]] = {}
        self._counts: dict[str, int] = {}
        self._left_out: dict[str, list[int]] = {}  # by reason: the first line, and how many
        self._rest = read_blocks(path)
        self._head = ""
        self.live = live and is_piped(path)
        for block in self._rest:
            self._head += block
            if len(self._head) >= HEAD or (self.live and _first_line(self._head.rpartition("\n")[0])):
                break
        self.whole_head = self.head = _with_plain_line_ends(self._head)
        self._fenced = ("```" in self.head or "~~~" in self.head) and _FENCE.search(self.head) is not None
        if self._fenced:
            self.head = "\n".join(line for _, line in self._unfenced(enumerate(self.head.split("\n")), False))
        self.first = _first_line(self.head)  # that is neither empty nor a comment

    def blocks(self) -> Iterator[str]:
        """The text. Only one of `blocks`, `lines` and `all_lines` can be used, once."""
        return (line + "\n" for _, line in self.lines()) if self._fenced else chain([self._head], self._rest)

    def lines(self) -> Iterator[Line]:
        """Of a text with Markdown's code fences, what they enclose."""
        return self._unfenced(self.all_lines(), True) if self._fenced else self.all_lines()

    def all_lines(self) -> Iterator[Line]:
        return split_lines(self.name, map(_with_plain_line_ends, chain([self._head], self._rest)))

    def _unfenced(self, lines: Iterable[Line], tell: bool) -> Iterator[Line]:
        inside = False
        for number, line in lines:
            if _FENCE.fullmatch(line):
                inside, line = not inside, ""
            elif not inside and _first_line(line) and not (self.excluding and mentions_address(line)):
                if tell:
                    level = logging.WARNING if mentions_address(line) else logging.INFO
                    self.remark(
                        number, f"fence {level}", "this line outside the code fence is not read", level
                    )
                line = ""
            yield number, line

    def error(self, line: int, cause: object) -> InputError:
        return InputError(f"{self.name}:{line}: {cause}")

    def remark(self, line: int, kind: str, message: str = "", level: int = logging.INFO) -> None:
        """Kept for `finish`, which gives the first message of each kind and counts the others."""
        if kind not in self._remarks:
            self._remarks[kind] = level, line, message or kind
        self.count(kind, 1)

    def count(self, kind: str, more: int) -> None:
        self._counts[kind] = self._counts.get(kind, 0) + more

    def doubt(self, line: int, interval: Interval, why: str, text: str = "") -> bool:
        """Whether to take an entry that the author may not have meant. `text` is what `why` speaks of."""
        message = ""
        if why not in self._remarks:
            entry = format_range(*interval.addresses())
            outcome = "is excluded" if self.excluding else "is not taken"
            message = f"{quoted(text or entry)} {why}; to be safe, {entry if text else 'it'} {outcome}"
        self.remark(line, why, message, logging.WARNING)
        return self.excluding

    def leave_out(self, line: int, why: str) -> None:
        self._left_out.setdefault(why, [line, 0])[1] += 1

    def finish(self) -> None:
        for why, (line, count) in self._left_out.items():
            rows = "1 row" if count == 1 else f"{count:,} rows like this one"
            self.say(logging.INFO, f"{self.name}:{line}: left out {rows}: {why}")
        for kind, (level, line, message) in self._remarks.items():
            more = f" (and {self._counts[kind] - 1:,} more like it)" if self._counts[kind] > 1 else ""
            self.say(level, f"{self.name}:{line}: {message}{more}")


def _with_plain_line_ends(text: str) -> str:
    # Left alone, they would make the entries after a comment part of it.
    plain = text.isascii() and "\v" not in text and "\f" not in text
    return text if plain else _OTHER_LINE_ENDS.sub("\n", text)


def _first_line(text: str) -> str:
    lines = (clean(line[0]) for line in re.finditer(".+", text))
    return next((line for line in lines if line and not line.startswith(("#", "//", "```", "~~~"))), "")
