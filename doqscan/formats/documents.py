"""Picks the servers out of a document or a configuration: URLs, stamps, `ADDRESS@PORT` and `ADDRESS#NAME`."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from blocklists.cells import content_lines
from blocklists.errors import InputError
from blocklists.listing import Listing
from blocklists.text import Line
from blocklists.words import clean, mentions_address, starts_with_address
from doqscan.formats.server_lines import is_name, without_domains
from doqscan.formats.servers import SCHEMES, Server, UnreadStamp, parse_server

_ADDRESS = r"(?:\d{1,3}(?:\.\d{1,3}){3}|\[[0-9a-f:.]+\]|[0-9a-f]{0,4}:[0-9a-f:]{2,38})"
_NAME = r"\#(?:[\w-]+\.)+[a-z][\w-]*"
_SERVER = re.compile(
    # After = only as a setting's value, since in a link's query it is another program's business.
    rf"""(?:(?<![^\s"'`,;|(\[\]<>*=])|(?<=\w:))
    (?: (?P<url>(?:{"|".join(SCHEMES)}|doq|sdns)://(?:\[[0-9a-f:.]+\])?(?:[^\s"'`,;|()\[\]<>*\\]|(?<=\w)\*(?=[\w.]))*)
      | {_ADDRESS}(?:@\d+(?:{_NAME})?|(?::\d+)?{_NAME}) )""",
    re.I | re.X,
)
_BARE = re.compile(rf"""(?<![^\s"'\[,=]){_ADDRESS}(?::\d+)?(?![^\s"'\],;])""", re.I)
_LINK = re.compile(r"\]\((?!sdns:|quic:|tls:)[^()\s]*\)|\bhref=\S+", re.I)
_DOH = re.compile(r"https://[^/]+(/\S*)?/dns-query([/#{]\S*)?|https://\S+\{\?dns\}", re.I)
_STRUCK_OUT = re.compile(r"<!--|(?<!\S)/\*|~~(?=[^~\s])")
_CLOSING = {"<!--": "-->", "/*": "*/", "~~": "~~"}
_KEY = re.compile(r"""[\s-]*["']?([a-z][\w-]*)["']?\s*(?::(?!/|[0-9a-f]*:)|=)""", re.I)
_UPSTREAMS = re.compile(r"upstreams?([_-]dns)?|fallback([_-]dns)?|forward-addr|(fallback)?dns", re.I)
_NO_UPSTREAMS = re.compile(r"(listen|interface|bind|bootstrap|outgoing).*", re.I)
_MAX_TITLE = 2  # lines of text above a list


class Picked(NamedTuple):
    server: Server
    for_some_domains: bool  # after dnsproxy's [/domain/]


def recognises(listing: Listing) -> bool:
    """Whether servers stand among other text. A list with a bad line has more entries than other lines."""
    head = listing.whole_head
    if not re.search(r"://|[\d:\]][@#]|upstream|forward-addr", head):
        return False
    with_servers = [number for number, _, texts in _found(enumerate(head.split("\n"))) if texts]
    lines = listing.head.split("\n")  # only those in its code fences, if it has any
    if not all(lines[number] for number in with_servers):
        return True
    kinds = [_kind(line) for _, line in content_lines(enumerate(lines))]
    titles = len(list(takewhile("text".__eq__, kinds)))
    count = Counter(kinds[titles:] if titles <= _MAX_TITLE else kinds)
    others = count["text"] + count["setting"]
    is_marked = count["setting"] or re.search("^## ", head, re.M)
    return bool(with_servers) and others > count["host"] and bool(is_marked or others > count["url"])


def read(listing: Listing) -> Iterator[tuple[int, Picked]]:
    listing.say(logging.INFO, f"{listing.name} is a document or a configuration; only its servers are read")
    seen = set()
    for number, line, texts in _found(listing.all_lines()):
        if not texts and mentions_address(line):
            why = "an address in a document is not taken unless it is written as a server, such as quic://ADDRESS"
            listing.remark(number, why, level=logging.WARNING)
        elif not texts and "://" in line:
            listing.leave_out(number, "it has a link, and no server")
        for text in texts:
            try:
                server = parse_server(text)
            except UnreadStamp:
                listing.leave_out(number, UnreadStamp.WHY)
            except InputError as error:  # documents have placeholders, such as quic://YOUR_ID.example
                listing.remark(number, "unread", f"left out: {error}", logging.WARNING)
            else:
                if server not in seen:
                    yield number, Picked(server, without_domains(line) != line)
                seen.add(server)


def lone_server(text: str) -> Picked | None:
    """The server in a value of JSON, if it is nothing else."""
    if "://" in text and _SERVER.fullmatch(text) and _is_no_link(text):
        with suppress(InputError):
            return Picked(parse_server(text), False)
    return None


def _is_no_link(text: str) -> bool:
    return not text.lower().startswith("https:") or _DOH.fullmatch(text) is not None


def _kind(line: str) -> str:
    """A list's line starts with a `url` or a `host`. Text with a server in it counts as a `setting`."""
    first = re.split(r'[\s,;|"#]+', without_domains(clean(line)).lstrip('"'))[0]
    if re.match(r"\w+://", first) or (line.lstrip().startswith("[/") and not starts_with_address(first)):
        return "url"
    if (starts_with_address(first) or is_name(first)) and not re.match(r"\s+-", line):
        return "host"
    return "setting" if _SERVER.search(line) or _KEY.match(line) or "=" in line else "text"


def _found(lines: Iterable[Line]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line that is no comment, with the text of its servers."""
    key = ""
    for number, line in content_lines(_not_struck_out(lines)):
        setting = _KEY.match(line)
        if setting or not line.lstrip().startswith(("-", '"', "'")):  # an item belongs to the key above it
            key = setting[1] if setting else ""
        if _NO_UPSTREAMS.fullmatch(key):
            continue
        visible = _LINK.sub("]", line)
        found = (each[0].rstrip(".:!?") for each in _SERVER.finditer(visible))
        texts = list(filter(_is_no_link, found))
        if _UPSTREAMS.fullmatch(key):  # whatever stands here is a server
            texts += re.findall(r"""https://[^\s"',\]]+""", visible) + _BARE.findall(without_domains(visible))
        yield number, line, [text for text in dict.fromkeys(texts) if not text.endswith("//")]


def _not_struck_out(lines: Iterable[Line]) -> Iterator[Line]:
    """Without the comments that have an end, which may be lines further on."""
    closing = ""
    for number, line in lines:
        kept = []
        while line:
            if closing:
                _, closed, line = line.partition(closing)
                closing = "" if closed else closing
            elif opening := _STRUCK_OUT.search(line):
                kept.append(line[: opening.start()])
                closing, line = _CLOSING[opening[0]], line[opening.end() :]
            else:
                kept.append(line)
                break
        closing = "" if closing == "~~" else closing
        yield number, " ".join(kept)
