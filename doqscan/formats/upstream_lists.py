"""Reads the stub's upstreams. It gets real queries, so an entry must leave no doubt about its protocol."""

from collections.abc import Iterator
from dataclasses import replace

from blocklists.listing import Listing
from blocklists.text import FileName
from doqscan.formats.documents import Picked
from doqscan.formats.endpoints import listed
from doqscan.formats.fields import Usage
from doqscan.formats.server_lines import without_domains
from doqscan.formats.servers import SCHEMES, Server

NO_DOMAINS = "the stub has no upstreams for single domains, as dnsproxy's [/domain/] gives them"


def read_upstream_servers(path: FileName, limit: int, column: str | None = None) -> Iterator[Server]:
    listing = Listing(path, column=column)
    for count, (server, line, item, *_) in enumerate(listed(listing, Usage()), 1):
        if count > limit:
            raise listing.error(line, f"there are more than the limit of {limit:,} upstreams")
        if isinstance(item, Picked | str):
            if item.for_some_domains if isinstance(item, Picked) else without_domains(item) != item:
                raise listing.error(line, NO_DOMAINS)
        elif server.protocol is None:
            raise listing.error(line, "this names no protocol; give URLs, as `export --format dnsproxy` does")
        if server.protocol is None and _means_tls(server, isinstance(item, Picked)):
            listing.remark(line, "this upstream has no scheme, and is taken to be DoT")
            server = replace(server, protocol="dot")
        yield server
    listing.finish()


def _means_tls(server: Server, in_settings: bool) -> bool:
    """As Unbound and systemd write DoT. In a plain list, a bare address and port is dnsproxy's UDP."""
    signs = server.ip is not None and server.name is not None, server.port == SCHEMES["tls"][1]
    return any(signs) if in_settings else all(signs)
