"""Reads endpoints from lists of servers, from documents, from our own output and from other scanners'."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.formats.plain import Lines
from blocklists.listing import Entry, Listing, Say
from blocklists.results.fields import first_of, reply_in, results_of
from blocklists.results.result import Reply, Result
from blocklists.rows.sheets import SCANNERS_HEADER
from blocklists.text import FileName
from blocklists.words import DELIMITERS, clean
from doqscan.formats import documents
from doqscan.formats.fields import Fields, Usage
from doqscan.formats.items import HOST_KEYS, NAME_KEYS, Cells, Item, items_of, numbered
from doqscan.formats.server_lines import is_name, line_servers, parse_targets, servers_in, without_note
from doqscan.formats.servers import Server, UnreadStamp, parse_port
from verifier.text import is_hostname

log = logging.getLogger(__name__)

# These may hold anything, so only a host name counts. `name`, `hostnames` and `ptr` are often reverse DNS.
_LIKELY_NAME_KEYS = (
    "hostname",
    "host_name",
    "domain",
    "domain_name",
    "fqdn",
    "host",
    "tls_name",
    "auth_name",
)
_BLOCK = re.compile(r"/\d+$")  # beside one, a name is a note


class Listed(NamedTuple):
    server: Server
    line: int
    item: Item
    reply: Reply = Reply.UDP
    unclear: str = ""  # a cell that may record a failure

    @property
    def fields(self) -> Fields:
        return self.item.fields if isinstance(self.item, Cells) else Fields({}, set())


@dataclass(frozen=True)
class Row:
    ip: Address
    port: int | None
    fields: Fields  # the whole CSV row (as text) or JSON object
    where: str = ""  # file and line


def read_rows(
    path: FileName, verified: bool = False, column: str | None = None, usage: Usage | None = None
) -> Iterator[Row]:
    """The file's DoQ endpoints that have an address and replied, or with `verified` succeeded.

    A name is kept as the field `server_name`.
    """
    listing = Listing(path, column=column)
    for found in listed(listing, usage or Usage()):
        server, line, fields = found.server, found.line, found.fields
        reply = _reply_in_cells(found.item) or found.reply
        if reply is Reply.ERROR or reply is Reply.NONE or (verified and reply is Reply.NO_DOQ):
            listing.leave_out(line, reply)
        elif found.unclear:
            raise listing.error(
                line,
                f"{found.unclear} may say that this row is no result, and doqscan cannot judge it; "
                "remove such rows, and then give --ignore-column with that heading",
            )
        elif server.ip is None:
            listing.leave_out(line, "it has a name and no address; `verify` looks names up")
        elif server.protocol not in (None, "doq"):
            listing.leave_out(line, "its URL or stamp is not one of DoQ")
        else:
            fields.unnoted |= {"server_name": server.name} if server.name else {}
            yield Row(server.ip, server.port, fields, f"{listing.name}:{line}")
    listing.finish()


def read_servers(path: FileName, say: Say = log.log, column: str | None = None) -> Iterator[Server]:
    """The file's servers as they arrive. Of a scanner's results, only UDP replies count."""
    listing, usage = Listing(path, say=say, live=True, column=column), Usage()
    yield from (each.server for each in listed(listing, usage))
    if usage.has_unread and not SCANNERS_HEADER.match(",".join(usage.headings)):
        say(logging.INFO, f"{listing.name}: {usage}")
    listing.finish()


def listed(listing: Listing, usage: Usage) -> Iterator[Listed]:
    """Each server that the file names, but for those that did not reply over UDP."""
    lines = Lines(listing)  # for those that only an address list has, such as a start and an end
    for number, item in chain(items_of(listing, usage), numbered(lines.finish())):
        try:
            yield from _servers(listing, lines, number, item)
        except UnreadStamp:
            listing.leave_out(number, UnreadStamp.WHY)
        except InputError as error:
            raise listing.error(number, error) from None


def _servers(listing: Listing, lines: Lines, number: int, item: Item) -> Iterator[Listed]:
    if isinstance(item, documents.Picked):
        yield Listed(item.server, number, item)
    elif isinstance(item, Entry):
        yield from (Listed(server, number, item) for server in servers_in(item.interval))
    elif isinstance(item, Result):
        if item.reply in (Reply.NONE, Reply.OTHER):
            listing.leave_out(number, item.reply)
            return
        for server in parse_targets(without_note(clean(item.address))):
            port = server.port if item.port is None else parse_port(item.port)
            yield Listed(replace(server, port=port), number, item, item.reply, item.unclear)
    elif isinstance(item, str):
        found = line_servers(item)
        if isinstance(found, list):
            yield from (Listed(server, number, item) for server in found)
            return
        for inner in lines.add(number, item) if found is None else [found]:
            yield from (each._replace(item=item) for each in _servers(listing, lines, number, inner))
    else:
        fields = item.fields
        name = _server_name(fields)
        hosts = [fields[key] for key in item.keys if fields.get(key) not in (None, "")]
        for host in hosts or [first_of(fields, HOST_KEYS)]:
            for result in results_of(fields, host):
                for each in _servers(listing, lines, number, result):
                    named = name and each.server.ip is not None and not _BLOCK.search(result.address)
                    yield each._replace(
                        server=replace(each.server, name=name) if named else each.server, item=item
                    )


def _reply_in_cells(item: Item) -> Reply | None:
    """Without headings, any cell of a line may say that it failed."""
    cells = re.split(f"[{DELIMITERS}]", without_note(item))[1:] if isinstance(item, str) else []
    replies = {reply_in(cell.strip('" ')) for cell in cells if len(cell.strip('" ')) > 2}  # NO is Norway
    return next((reply for reply in (Reply.NONE, Reply.ERROR, Reply.NO_DOQ) if reply in replies), None)


def _server_name(fields: Fields) -> str | None:
    if (given := first_of(fields, NAME_KEYS)) is not None:
        if not isinstance(given, str) or not is_hostname(name := given.lower().removesuffix(".")):
            raise InputError(f"the server_name {ascii(given)[:100]} is not a host name")
        return name
    for key in filter(fields.__contains__, _LIKELY_NAME_KEYS):
        if is_name(name := str(fields[key]).lower().removesuffix(".")) and is_hostname(name):
            return name
    return None
