"""Reads a TARGET of `verify` or `measure`, and a line that lists such targets."""

import re
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address

from blocklists.addresses import Interval, format_range, parse_interval, quoted
from blocklists.cells import without_comment
from blocklists.errors import InputError
from blocklists.results.fields import reply_in
from blocklists.results.result import Reply, Result
from blocklists.words import COMMENT, mentions_address, starts_with_address
from doqscan.formats.servers import Server, is_meant_as_address, parse_server
from scanner.quic import DOQ_PORTS

MAX_BLOCK = 1 << 24  # addresses that one block or range may stand for

_WITH_PORT = re.compile(r"([0-9.]+|\[.*\]):\w*")
_TRANSPORT = r"udp|tcp|quic|doq|tls|dot|doh3?|https|h3"
_PAIR = re.compile(rf"(\S+)(?: ({_TRANSPORT}))? (\d+)(?:\.0)?(?:/(\w+))?(?: (.*))?", re.I)
_DOMAINS = re.compile(r"\[/[^\[\]\s]*/\]")
_NAMED = re.compile(
    r"((?:\w+://)?(?:[0-9.]+|\[?[0-9a-fA-F:.]+\]?)(?:[:@]\d+)?(?:(?<=[\d\]])/[a-z][\w/-]*)?)#([\w.-]+)"
)
_DOTTED_NAME = re.compile(r"([\w-]+\.)+[^\W\d][\w-]+\.?([:@]\w*)?|localhost([:@]\w*)?")


def parse_targets(text: str) -> Iterator[Server]:
    """A server in any spelling, or each address of a block or range. Raises before it yields."""
    text = text.strip()
    if _is_server(text) or not (is_meant_as_address(text) or (starts_with_address(text) and "/" in text)):
        return iter([parse_server(text)])
    return servers_in(parse_interval(text))


def servers_in(interval: Interval) -> Iterator[Server]:
    if interval.last - interval.first >= MAX_BLOCK:
        raise InputError(
            f"{format_range(*interval.addresses())} is more than {MAX_BLOCK:,} addresses; "
            "find the responders with `scan`"
        )
    family = IPv4Address if interval.version == 4 else IPv6Address
    return (Server(family(number)) for number in range(interval.first, interval.last + 1))


def without_domains(line: str) -> str:
    """Without dnsproxy's `[/domain/]`, which says for which names an upstream is asked."""
    return _DOMAINS.sub(" ", line).lstrip() if "[/" in line else line


def without_note(line: str) -> str:
    """Even without a space before it, a # starts a comment unless it joins an address and a name."""
    line = without_comment(line)
    for word in re.finditer(r'[^\s,;|"]+', line) if "#" in line or "//" in line else ():
        named = _NAMED.fullmatch(word[0])
        if (mark := COMMENT.search(word[0])) and not (named and (is_name(named[2]) or "://" in word[0])):
            return line[: word.start() + mark.start()]
    return line


def line_servers(line: str) -> list[Server] | Result | None:
    """The servers of a line, or its host and port. None if it is a line of an address list."""
    words = re.findall(r'[^\s,;|"]+', without_note(without_domains(line)))
    if not words:
        return []
    if result := _host_and_port(" ".join(words)):
        return result
    count = next((at for at, word in enumerate(words) if not _is_entry(word, at)), len(words))
    if not any(_is_server(word) for word in words[:count]):
        return None
    note = " ".join(words[count:])
    if ";" not in line and (
        mentions_address(note) or (is_name(words[0]) and is_name(note.partition(" ")[0]))
    ):
        raise InputError(
            f"there is a server in the note '{quoted(note)}'; "
            "give it a line of its own, or start the note with #"
        )
    return [server for word in words[:count] for server in parse_targets(word)]


def _host_and_port(words: str) -> Result | None:
    if not (pair := _PAIR.fullmatch(words)):
        return None
    host, before, port, after, rest = pair.groups()
    transport = reply_in(before or after or "")
    if (
        "@" in host
        or _WITH_PORT.fullmatch(host)
        or not (starts_with_address(host) or (is_name(host) and ":" not in host))
    ):
        return None
    if transport is not None:
        return Result(host, port, transport)
    # ZMap writes no header unless it is asked to.
    word = (rest or "").partition(" ")[0]
    reply = Reply.NONE if word == "other" else reply_in(word) if len(word) > 2 else None
    # Before other cells, the number may as well be an AS or a count.
    said = reply in (Reply.NONE, Reply.OTHER) or re.match(rf"({_TRANSPORT})\b", word, re.I)
    known = rest is None or said or port in map(str, DOQ_PORTS)
    return Result(host, port, reply or Reply.UDP) if known and not (rest and mentions_address(rest)) else None


def _is_entry(word: str, at: int) -> bool:
    """A name counts only at the start of a line, so that none in a note is ever looked up."""
    if is_name(word):
        return at == 0
    if "://" in word:
        return at == 0 or not word.lower().startswith("http")
    return starts_with_address(word)


def is_name(word: str) -> bool:
    return _DOTTED_NAME.fullmatch(word) is not None


def _is_server(word: str) -> bool:
    """Whether it says more than an address does."""
    return (
        any(mark in word for mark in ("://", "@", "#")) or bool(_WITH_PORT.fullmatch(word)) or is_name(word)
    )
